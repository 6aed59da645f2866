"""Searches on a bowl whose bottom is known, choices by other metrics, and doubts about a choice."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import small_mdp

import powers_jax as pj
from powers_jax.experiments.experiment import sweep_of
from powers_jax.sweeps.contests import contests_of, eliminate
from powers_jax.sweeps.doubts import _edges
from powers_jax.sweeps.refining import refine


def searched(method, learners, loss, seeds=12):
    """The choice and the contest, when `loss(learner, seed)` stands in for the runs."""
    sweep = sweep_of(pj.Experiment(small_mdp(), learners, episodes=1, seeds=seeds))
    tuning = type(sweep.tuning)(seeds=seeds)
    (contest,) = contests_of(sweep)
    search = method(contest, tuning)
    try:
        while True:
            next(search)
            tried = map(contest.learner, range(len(contest.rows)))
            contest.losses = np.array([[loss(one, np.arange(seeds))] for one in tried])
    except StopIteration as end:
        return contest.learner(end.value), contest


def bowl(**bottom):
    def loss(learner, seeds):
        return 0 * seeds + sum(
            np.log10(float(getattr(learner, k)) / v) ** 2 for k, v in bottom.items()
        )

    return loss


def test_refining_beats_random_search_of_the_same_budget():
    loss = bowl(beta=0.3, learning_rate=2, regularization=0.05)
    ranges = {name: pj.LogUniform(0.01, 10) for name in ("beta", "learning_rate", "regularization")}
    refined, contest = searched(refine, pj.grid(pj.Oppo, **ranges, samples=24), loss, seeds=1)
    rivals = pj.grid(pj.Oppo, **ranges, samples=int(contest.met.sum()))
    assert loss(refined, 0) < loss(searched(eliminate, rivals, loss, seeds=1)[0], 0) / 2


@pytest.mark.parametrize("bottom", [1e-4, 5.0])
def test_refining_follows_the_best_past_an_edge(bottom):
    learners = pj.grid(pj.Oppo, beta=[0.01, 0.03, 0.1], learning_rate=3)
    best, contest = searched(refine, learners, bowl(beta=bottom))
    assert bottom / 1.5 < float(best.beta) < bottom * 1.5 and float(best.learning_rate) == 3
    assert contest.met.sum(1).max() == 12 and np.median(contest.met.sum(1)) == 1


def test_refining_keeps_to_valid_values_and_to_the_form_of_each():
    learners = pj.grid(pj.Oppo, beta=["theory", "0.1*theory"], fixed_share=[0.1, 0.5])
    best, contest = searched(refine, learners, bowl(fixed_share=3))
    tried = [contest.learner(one) for one in range(len(contest.rows))]
    assert 0.8 < best.fixed_share <= 1 and len({repr(one.beta) for one in tried}) > 5
    assert all("theory" in repr(one.beta) and one.fixed_share <= 1 for one in tried)


def test_refining_reaches_into_a_wrapper_and_keeps_counts_whole():
    inner = pj.grid(pj.Oppo, beta=[0.1, 1], optimizer="adam")
    best, _ = searched(
        refine,
        pj.grid(pj.Restart, base=inner, every=[10, 30]),
        lambda one, seeds: bowl(every=200)(one, seeds) + bowl(beta=0.3)(one.base, seeds),
    )
    assert type(best.every) is int and 100 < best.every < 400 and 0.15 < float(best.base.beta) < 0.6


def test_an_edge_that_the_search_looked_beyond_is_no_doubt():
    _, contest = searched(refine, pj.grid(pj.Oppo, beta=[0.1, 0.3, 1]), bowl(beta=1))
    tried = [{"beta": float(contest.learner(one).beta)} for one in range(len(contest.rows))]
    assert max(one["beta"] for one in tried) > 1 and not list(_edges(contest, tried, 2))


def test_a_leader_that_fails_on_a_later_seed_is_not_chosen():
    def loss(learner, seeds):
        return np.where((seeds == 9) & (float(learner.beta) < 1), np.nan, float(learner.beta))

    assert float(searched(refine, pj.grid(pj.Oppo, beta=[0.1, 0.5, 2, 4]), loss)[0].beta) >= 1


def tune(learners, out=None, metrics=None, **options):
    experiment = pj.Experiment(small_mdp(), learners, episodes=40, seeds=6, metrics=metrics)
    return pj.tune(experiment, out, progress=False, **options)


def test_a_refined_search_says_where_it_went_and_resumes(tmp_path):
    learners = [*pj.grid(pj.Oppo, beta=0.3, learning_rate=[0.001, 0.01]), pj.Random()]
    with pytest.warns(pj.Notice, match="past the upper edge"):
        first = tune(learners, tmp_path, method="refine", seeds=3)
    assert first.settings().label.tolist() == ["oppo", "random"]
    assert first.settings().learning_rate[0] > 0.3
    chunks = sorted(tmp_path.glob("tuning/chunks/*"))
    tried = first.tuning.summary()
    assert tried.seeds.sum() == first.metadata["tuning"]["runs"]
    for lost in chunks[::2]:
        lost.unlink()
    again = tune(learners, tmp_path, method="refine", seeds=3)
    assert again.tuning.summary().equals(tried) and again.summary().equals(first.summary())


def test_the_policy_of_a_drawn_setting(tmp_path):
    mdp = small_mdp()
    mdp.name = "mine"  # So that the stored names alone cannot make it again.
    learners = pj.grid(pj.Oppo, beta=0.3, learning_rate=[0.001, 0.01])
    experiment = pj.Experiment(mdp, learners, episodes=40, seeds=2)
    tuned = pj.tune(experiment, tmp_path, method="refine", rounds=1, seeds=1, progress=False)
    np.testing.assert_array_equal(
        pj.load_results(tmp_path).policy(0, 1, experiment).table, tuned.policy(0, 1).table
    )


def test_the_metric_and_its_direction():
    rates = [0.01, 0.3, 10]
    learners = pj.grid(pj.Oppo, beta=0.3, learning_rate=rates)
    by_return = tune(learners, metric="return", seeds=2)
    best = by_return.tuning.final("return").mean(1).argmax()
    assert best > 0 and by_return.settings().learning_rate[0] == rates[best]
    assert (
        tune(learners, metric="regret", better="more", seeds=2).settings().learning_rate[0] == 0.01
    )
    for options, message in [
        ({"metric": "entropy", "metrics": ["entropy"]}, "is more entropy better"),
        ({"metric": "retrun"}, "did you mean 'return'"),
        ({"metric": "entropy", "better": "more"}, "only with metrics = "),
        ({"metric": "coverage"}, "diagnostics = true"),
    ]:
        with pytest.raises(pj.InputError, match=message):
            tune(learners, **options)


def test_a_second_search_has_its_own_seeds():
    learners = pj.grid(pj.Oppo, beta=[0.1, 1])
    first, second = (tune(learners, seeds=2, search_seed=n).tuning.seeds for n in (0, 1))
    assert not set(first) & set(second)


class Unstable(pj.Oppo):
    chance: float = 0.0

    def update(self, task, state, episode):
        state, info = super().update(task, state, episode)
        fails = jax.random.uniform(episode.key) < self.chance
        logits = jnp.where(fails, jnp.nan, state.rule.logits)
        return state._replace(rule=state.rule._replace(logits=logits)), info


@pytest.mark.slow
def test_a_dropped_candidate_is_named_and_no_edge_points_away_from_it(tmp_path):
    mine = [Unstable(beta=0.1, learning_rate=rate) for rate in (0.01, 0.03)]
    mine += [Unstable(beta=0.1, learning_rate=10, chance=0.01)]
    (warning,) = tune({"mine": mine}, tmp_path, seeds=10).metadata["tuning"]["warnings"]
    assert "1 of 3 candidates was dropped" in warning and "learning_rate=10" in warning
    assert "1 of 3 candidates was dropped" in pj.report(tmp_path).read_text()


@pytest.mark.slow
def test_tuning_by_a_metric_of_ones_own():
    learners = pj.grid(pj.Oppo, beta=0.3, learning_rate=[0.01, 10])
    for better, rate in (("more", 0.01), ("less", 10)):
        tuned = tune(learners, metrics=["entropy"], metric="entropy", better=better, seeds=2)
        assert tuned.settings().learning_rate[0] == rate
