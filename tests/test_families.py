"""The tabular families against their definitions."""

import numpy as np
import pytest
from scipy import stats

import powers_jax as pj


@pytest.mark.parametrize("size", [1, 2, 7])
def test_deep_sea(size):
    mdp = pj.deep_sea(size, 3)
    assert mdp.optimal_value == pytest.approx(0.99)
    assert mdp.uniform_value == pytest.approx(2.0**-size - 0.005)
    assert set(np.unique(mdp.transitions())) <= {0, 1}


def test_the_seed_chooses_the_way_through():
    for family in (pj.deep_sea, pj.combination_lock):
        first, again, other = (family(6, seed=seed).transitions() for seed in (0, 0, 1))
        assert (first == again).all() and (first != other).any()
        assert (first[0] != first[1:]).any()


@pytest.mark.parametrize("decoy", [0, 0.1])
def test_combination_lock(decoy):
    mdp = pj.combination_lock(5, 3, decoy=decoy)
    assert mdp.optimal_value == pytest.approx(1)
    assert mdp.uniform_value == pytest.approx(3.0**-5 + decoy * (1 - 3.0**-5))
    kernel = mdp.transitions()
    assert (kernel[:, 2, :, 2] == 1).all() and ((kernel[:, :2, :, 2] == 0).sum(-1) == 1).all()


@pytest.mark.parametrize("support", ["known", "unknown"])
def test_garnet(support):
    kernel = pj.garnet(12, 3, 4, 5, support, 1).transitions()
    assert kernel.shape == (5, 12, 3, 12) and ((kernel > 0).sum(-1) == 4).all()
    large = pj.garnet(5000, 2, 3, 4, support)
    assert 0 < large.uniform_value < large.optimal_value < 4
    with pytest.raises(pj.InputError, match="only 3 states"):
        pj.garnet(3, successors=4)


def test_inventory_by_enumerating_the_demand():
    mdp, values = pj.inventory(4, 3, demand=1.5), np.zeros(5)
    demand = np.arange(60)
    chances = stats.poisson.pmf(demand, 1.5)

    def q(stock, order):
        sold = np.minimum(demand, stock + order)
        profit = 8 * sold - 4 * (order > 0) - 2 * order - (stock + order)
        return chances @ (profit + values[stock + order - sold])

    for _ in range(3):
        values = np.array([max(q(s, a) for a in range(5 - s)) for s in range(5)])
    assert mdp.optimal_value == pytest.approx(values[0]) and values[0] > 0


def test_river_swim_takes_its_probabilities():
    mdp = pj.river_swim(3, forward=0.3, back=0.1, first_forward=0.2, last_back=0.7)
    expected = [[0.8, 0.2, 0], [0.1, 0.6, 0.3], [0, 0.7, 0.3]]
    np.testing.assert_allclose(mdp.transitions()[0, :, 1], expected)
    assert mdp.parameters["forward"] == 0.3 and "forward" not in pj.river_swim().parameters
    assert pj.river_swim(forward=0.7, back=0.3).transitions()[0, 1, 1, 1] == 0
    with pytest.raises(pj.InputError, match="at most 1"):
        pj.river_swim(forward=0.7, back=0.4)
