"""Families of MDPs, MDPs from arrays, and their validation."""

import numpy as np
import pytest
from helpers import dense_features, run, small_mdp
from scipy import sparse

import powers_jax as pj

RANDOM = np.random.default_rng(0)
KERNEL = (
    RANDOM.dirichlet(np.ones(4), (4, 2)) * (RANDOM.random((4, 2, 4)) < 0.5)
    + 0.1 * np.eye(4)[:, None]
)
KERNEL /= KERNEL.sum(-1, keepdims=True)
PAID = RANDOM.normal(size=(4, 2, 4))


def test_the_hard_instance_follows_the_appendix():
    signs = np.array([[1, -1], [-1, -1], [1, 1], [-1, 1]])
    mdp = pj.hard_instance(3, 4, base_probability="theory", gap="theory", signs=signs, episodes=50)
    gap, actions = (
        np.sqrt(0.25 / 50) / (4 * np.sqrt(2)),
        np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]),
    )
    for stage, kernel in enumerate(mdp.transitions()):
        np.testing.assert_allclose(kernel[stage, :, 5], 0.25 + gap * actions @ signs[stage])
        np.testing.assert_allclose(kernel[stage, :, stage + 1], 1 - kernel[stage, :, 5])
        assert (kernel[4, :, 4] == 1).all() and (kernel[5, :, 5] == 1).all()
    assert mdp.theta_bound == pytest.approx(1 + 2 * gap)


def test_features_beyond_the_norm_bound_get_a_notice_and_sound_ones_none(recwarn):
    pj.hard_instance(), pj.uneven_noise(), small_mdp(), pj.river_swim(), pj.continuous()
    assert not recwarn.list
    with pytest.warns(pj.Notice, match="norm of phi_V"):
        authors = pj.authors_instance()
    assert len(np.unique(dense_features(authors)[0], axis=0)) == 9


def test_uneven_noise():
    goal = pj.uneven_noise(3, quiet=0.1).transitions()[0, :2, :, 2]
    np.testing.assert_allclose(goal, [[0.4, 0.5, 0.5, 0.6], [0.8, 0.9, 0.9, 1]])


def test_river_swim_and_the_grid_world():
    assert pj.river_swim().optimal_value == pytest.approx(3.3972639592, abs=1e-9)
    assert (pj.river_swim().dim, pj.river_swim(support="unknown").dim) == (22, 72)
    assert pj.grid_world(3, 2, 10, slip=0).optimal_value == 7
    assert pj.grid_world(3, 2, 10, slip=0.2).transitions()[0, 0, 2, :4] == pytest.approx(
        [0.1, 0.85, 0, 0.05]
    )


@pytest.mark.parametrize(
    ("form", "layout"),
    [
        (lambda array: array, None),
        (lambda array: array.swapaxes(0, 1).tolist(), None),
        (lambda array: [sparse.csr_matrix(array[:, a]) for a in range(2)], None),
        (lambda array: sparse.csr_array(array.reshape(8, 4)), "SAS"),
        (lambda array: sparse.csc_array(array.swapaxes(0, 1).reshape(8, 4)), "ASS"),
    ],
)
def test_array_layouts(form, layout):
    mdp = pj.tabular_mdp(form(KERNEL), form(PAID), horizon=3, layout=layout)
    np.testing.assert_allclose(mdp.transitions()[0], KERNEL)
    np.testing.assert_allclose(mdp.rewards[0], (KERNEL * PAID).sum(-1))


def test_a_square_array_needs_its_layout():
    kernel = RANDOM.dirichlet(np.ones(3), (3, 3))
    with pytest.raises(pj.InputError, match="layout = 'SAS'"):
        pj.tabular_mdp(kernel, np.zeros(3), horizon=2)
    mdp = pj.tabular_mdp(kernel, np.zeros(3), horizon=2, layout="ASS")
    np.testing.assert_allclose(mdp.transitions()[1], kernel.swapaxes(0, 1))


def test_a_mixture_of_kernels():
    other, weights = KERNEL[::-1], np.array([[0.3, 0.7], [1, 0]])
    mdp = pj.kernel_mixture([KERNEL, other], np.ones(4), horizon=2, weights=weights)
    np.testing.assert_allclose(mdp.transitions(), [0.3 * KERNEL + 0.7 * other, KERNEL])


def test_rounded_arrays_are_renormalised_and_wrong_ones_named():
    with pytest.warns(pj.Notice, match="renormalised"):
        pj.tabular_mdp(np.full((3, 2, 3), 0.333), np.zeros(3), horizon=2)
    wrong = KERNEL.copy()
    wrong[2, 1] *= 0.9
    with pytest.raises(pj.InputError, match=r"state 2, action 1 .* sum to 0\.9"):
        pj.tabular_mdp(wrong, np.zeros(4), horizon=2)


def spoil(name, index, change):
    mdp = small_mdp(concentration=5)
    arrays = {
        "features": dense_features(mdp),
        "theta": mdp.theta,
        "rewards": mdp.rewards,
        "initial": mdp.initial,
    }
    arrays[name] = arrays[name].copy()
    arrays[name][index] += change
    return arrays


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        (spoil("theta", 1, 0.1), "stage 1, state 0, action 0 .* sum to"),
        (spoil("features", (2, 1), [[-1], [1], [0]]), "stage 0, state 2, action 1 .* negative"),
        (spoil("rewards", (1, 2, 0), np.nan), r"rewards has a NaN .* \[1, 2, 0\]"),
        (spoil("initial", 1, 0.5), "initial sums to 1.5"),
        (spoil("theta", 0, 0) | {"theta": np.ones((3, 2))}, r"theta has shape \[3, 2\]"),
        (
            spoil("theta", 0, 0) | {"rewards": np.ones((2, 3, 2))},
            r"expected \[H, S, A\] = \[3, 3, 2\]",
        ),
        (spoil("theta", 0, 0) | {"theta_bound": 0.1}, "theta has norm"),
    ],
)
def test_what_breaks_definition_3_1_is_refused(arrays, message):
    with pytest.raises(pj.InputError, match=message):
        pj.LinearMixtureMDP(**arrays)


def test_float32_rounding_is_allowed():
    arrays = {name: array.astype(np.float32) for name, array in spoil("theta", 0, 0).items()}
    assert pj.LinearMixtureMDP(**arrays).optimal_value == pytest.approx(
        small_mdp(concentration=5).optimal_value
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda: pj.hard_instance(40, gap=0),
        lambda: pj.random_mixture(10**6),
        lambda: pj.grid_world(10**5, 10**5),
        lambda: pj.train(
            pj.tabular_mdp(
                [sparse.eye_array(10**5)] * 2, np.zeros(10**5), horizon=9, support="unknown"
            ),
            pj.Oppo(),
            episodes=1,
        ),
    ],
)
def test_what_is_too_large_is_refused_with_its_size(make):
    with pytest.raises(pj.InputError, match=r"too large: .* need [\d.e+]+ [GTP]B"):
        make()


def test_toolbox_layouts():
    expected = pj.tabular_mdp(KERNEL, PAID, horizon=3).optimal_value
    matrices, paid, vectors = np.empty((3, 2), object)
    matrices[:], paid[:] = list(KERNEL.swapaxes(0, 1)), list(PAID.swapaxes(0, 1))
    vectors[:] = list((KERNEL * PAID).sum(-1).T)
    forms = [(KERNEL.swapaxes(1, 2), PAID.swapaxes(1, 2)), (matrices, paid), (matrices, vectors)]
    for kernel, rewards in [*forms, (list(matrices), list(vectors))]:
        assert pj.tabular_mdp(kernel, rewards, horizon=3).optimal_value == pytest.approx(expected)


def test_minus_infinity_marks_or_lies_under_the_mask():
    mask, rewards = np.arange(8).reshape(4, 2) != 1, PAID[:, :, 0]
    expected = pj.tabular_mdp(KERNEL, rewards, horizon=3, mask=mask)
    for options in ({"mask": mask}, {}):
        mdp = pj.tabular_mdp(
            KERNEL * mask[..., None], np.where(mask, rewards, -np.inf), horizon=3, **options
        )
        assert (mdp.optimal_value, mdp.uniform_value) == (
            expected.optimal_value,
            expected.uniform_value,
        )
    with pytest.raises(pj.InputError, match="infinity"):
        pj.tabular_mdp(KERNEL, np.where(mask, rewards, np.inf), horizon=3)


@pytest.mark.slow
def test_a_list_of_transitions_runs_like_a_table(monkeypatch):
    def regrets():
        kernel = np.stack([np.eye(12), np.roll(np.eye(12), 1, 1)], 1)
        kernel[0, 1] = 1 / 12
        mdp = pj.tabular_mdp(kernel, np.random.default_rng(0).random((12, 2)), horizon=4)
        return mdp, run(mdp, pj.MdpE(), episodes=9, seeds=2, adversary=pj.AgainstHistory()).final()

    table, expected = regrets()
    monkeypatch.setattr("powers_jax.mdp.listed._MOST_PADDED", 0)
    listed, found = regrets()
    assert 4 * listed.kernel.probabilities.size < table.kernel.probabilities.size
    np.testing.assert_allclose(listed.transitions(), table.transitions())
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    with pytest.raises(pj.InputError, match="What would fit: auto"):
        run(listed, pj.Fpop(), episodes=9)
