"""Delay, noise and a user's own feedback, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import run
from scipy.special import softmax

import powers_jax as pj
from powers_jax.mdp.transitions import Transitions
from powers_jax.simulation.building import build_world

K = 24
GAINS = np.random.default_rng(0).random((K, 3))
REPLAY = pj.Replay(tables=GAINS[:, None, None])


def arms(rewards=(0, 0, 0), horizon=1):
    return pj.tabular_mdp(np.ones((1, len(rewards), 1)), np.array([rewards]), horizon=horizon)


def hedge_regret(arrivals, rate):
    """`arrivals[j]` is the episode after which episode j arrives."""
    sums = np.array([GAINS[arrivals < k].sum(0) for k in range(K)])
    return GAINS.sum(0).max() - (softmax(rate * sums, 1) * GAINS).sum()


class Witness(pj.Learner):
    """Hedge, which notes the order of arrivals and the policies that they name."""

    def init(self, task):
        return {"sum": jnp.zeros(task.shape), "order": jnp.full(K, -1), "chances": jnp.zeros(K)}

    def policy(self, task, state):
        return pj.parts.softmax_policy(task, state["sum"])

    def update(self, task, state, episode):
        return {
            "sum": state["sum"] + episode.rewards,
            "order": state["order"].at[(state["order"] >= 0).sum()].set(episode.number),
            "chances": state["chances"].at[episode.number].set(episode.policy[0, 0, 0]),
        }, None


class Total(pj.Feedback):
    def reveal(self, task, episode, key):
        visited = task.visited(episode.states, episode.actions)
        return visited * (visited * episode.rewards).sum() / task.horizon


class InFours(pj.Feedback):
    kind = "full"
    delay = 3

    def wait(self, number, key):
        return 3 - number % 4


@pytest.mark.slow
def test_delayed_hedge_has_its_closed_form():
    feedback = [*pj.grid(pj.Feedback, kind="full", delay=[0, 5]), InFours()]
    options = {"episodes": K, "seeds": 1, "adversary": REPLAY, "feedback": feedback}
    results = run(arms(), pj.MdpE(learning_rate=2), **options)
    every = np.arange(K)
    expected = [hedge_regret(arrivals, 2) for arrivals in (every, every + 5, every | 3)]
    np.testing.assert_allclose(results.final()[:, 0], expected, atol=1e-4)
    assert results.summary()["feedback.delay"].tolist() == [0, 5, 3]


@pytest.mark.slow
def test_random_delay_brings_episodes_together_and_out_of_order():
    feedback = pj.Feedback("full", delay=1, jitter=4)
    options = {"episodes": K, "adversary": REPLAY, "feedback": feedback}
    steps = list(pj.simulate(arms(), Witness(), seed=1, **options))
    order = np.asarray(steps[-1].state["order"])
    order, arrivals = order[order >= 0], np.full(K, 2 * K)
    for step in reversed(steps):
        arrivals[[n for n in step.state["order"].tolist() if n >= 0]] = step.number
    assert set((arrivals - np.arange(K))[: K - 5]) == {1, 2, 3, 4, 5}
    assert len(set(order)) == len(order) > len(set(arrivals[order])) and (np.diff(order) < 0).any()
    assert order.tolist() == sorted(order, key=lambda number: (arrivals[number], number))
    played = np.array([step.policy.table[0, 0, 0] for step in steps])
    np.testing.assert_array_equal(steps[-1].state["chances"][order], played[order])
    swept = run(arms(), Witness(), seeds=3, **options).final()[0]
    assert swept[1] == pytest.approx(hedge_regret(arrivals, 1), abs=1e-4) != swept[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "learner",
    [
        pj.Pomd(learning_rate=0.3, implicit_exploration=0.1),
        pj.OReps(learning_rate=0.3, implicit_exploration=0.1),
        pj.UobReps(learning_rate=0.3, implicit_exploration=0.1),
        pj.DilatedBonuses(learning_rate=0.3, implicit_exploration=0.1, bonus_scale=0),
    ],
    ids=lambda learner: learner.kind,
)
def test_delayed_exp3_weights_by_the_policy_that_played(learner):
    options = {"episodes": 12, "adversary": REPLAY, "feedback": pj.Feedback(delay=3)}
    steps, logits = list(pj.simulate(arms(), learner, **options)), np.zeros(3)
    for k, step in enumerate(steps):
        np.testing.assert_allclose(step.policy.table[0, 0], softmax(logits), atol=1e-4)
        if k >= 3:
            action = int((late := steps[k - 3]).episode.actions[0])
            chance = late.policy.table[0, 0, action]
            logits[action] -= 0.3 * (1 - GAINS[k - 3, action]) / (chance + 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "learner", [pj.Oppo(implicit_exploration=0.1), pj.Auto(implicit_exploration=0.1)]
)
def test_centred_estimates_weight_by_the_policy_that_played(learner):
    task, played = arms().task(9, "bandit"), np.array([[[0.7, 0.2, 0.1]]])
    episode = task.episode([0, 0], [1], [0.25], policy=played)
    state, _ = learner.update(task, learner.init(task), episode)
    gains = state.rewards.total if learner.kind == "auto" else state.rule.logits
    assert gains[0, 0, 1] - gains[0, 0, 0] == pytest.approx(-0.75 / (0.2 + 0.1), rel=1e-5)


def seen(mdp, feedback, episodes=2000, **options):
    """The mean and variance of the first reward shown for action 0, in the learner's units."""

    class Moments(pj.Learner):
        def init(self, task):
            return jnp.zeros(2)

        def policy(self, task, state):
            return pj.TablePolicy(jnp.zeros(task.shape).at[..., 0].set(1))

        def update(self, task, state, episode):
            return state + episode.rewards[0, 0, 0] ** jnp.array([1, 2]) / episodes, None

    metrics = {"mean": lambda run: run.state[0], "square": lambda run: run.state[1]}
    options |= {"episodes": episodes, "seeds": 4, "metrics": metrics, "feedback": feedback}
    results = run(mdp, Moments(), **options)
    mean, square = (results.final(name).mean(1) for name in metrics)
    return mean, square - mean**2, results


def coin_flip():
    """Action 0 pays 8 or 0 into state 0, or 4 into state 1; action 1 pays 3.5."""
    transitions = np.array([[[0.75, 0.25], [1, 0]]] * 2)
    mdp = pj.tabular_mdp(transitions, np.array([[3, 3.5]] * 2), horizon=1, layout="SAS")
    columns = [0] * 4, [0] * 4, [0, 0, 0, 1], [0, 1, 0, 0], [0.25, 0.25, 0.5, 1]
    mdp.outcomes = Transitions((1, 2, 2), *map(np.array, columns)), np.array([8, 4, 0, 3.5])
    return mdp


@pytest.mark.slow
def test_noise_has_the_right_law_and_leaves_regret_alone():
    feedback = [
        pj.Feedback(noise="bernoulli"),
        pj.Feedback("full", noise=0.7),
        pj.Feedback(noise="outcome"),
    ]
    mean, variance, results = seen(coin_flip(), feedback)
    share = 3 / 3.5
    np.testing.assert_allclose(mean, [share, share, 3 / 8], atol=0.015)
    np.testing.assert_allclose(variance, [share * (1 - share), 0.04, 11 / 64], rtol=0.07)
    np.testing.assert_allclose(results.final(), 1000, rtol=1e-5)


@pytest.mark.slow
def test_an_outcome_belongs_to_its_transition_and_means_get_a_notice():
    steps = pj.simulate(
        coin_flip(), pj.Random(), episodes=40, feedback=pj.Feedback(noise="outcome")
    )
    found = {(int(e.actions[0]), int(e.states[1]), 8 * float(e.rewards.sum())) for e, *_ in steps}
    assert found == {(0, 0, 8), (0, 0, 0), (0, 1, 4), (1, 0, 3.5)}
    for mdp in (coin_flip(), pj.misspecified(coin_flip())):
        with pytest.warns(pj.Notice, match="shows their means"):
            pj.simulate(mdp, pj.Random(), episodes=1, feedback="bandit")
    with pytest.raises(pj.InputError, match="plays other rewards"):
        options = {"adversary": pj.Switching(), "feedback": pj.Feedback(noise="outcome")}
        pj.simulate(coin_flip(), pj.Random(), episodes=1, **options)


def test_outcomes_are_shown_under_any_kernel_that_keeps_their_means():
    def outcomes(mdp):
        feedback = pj.Feedback(noise="outcome")
        return build_world(mdp, pj.Random(), pj.Fixed(), 1, feedback=feedback).outcomes

    shop, other = pj.inventory(2, 2), pj.inventory(2, 2, demand=0.3)
    for same in (pj.misspecified(shop, 0), pj.changing([shop, shop], smooth=True)):
        jax.tree.map(np.testing.assert_array_equal, outcomes(same), outcomes(shop))
    moved = pj.misspecified(shop, 0.01)
    for mdp in (moved, pj.changing([shop, other]), pj.misspecified(moved, 0)):
        with pytest.raises(pj.InputError, match="depends on where it leads"):
            outcomes(mdp)

    # A coin that is flipped in state 0 pays alike wherever the wrong kernel leads.
    coin = pj.tabular_mdp(np.eye(2)[:, None], np.array([[0.25], [0]]), horizon=1, layout="SAS")
    columns = [0] * 3, [0, 0, 1], [0] * 3, [0, 0, 1], [0.75, 0.25, 1]
    coin.outcomes = Transitions((1, 2, 1), *map(np.array, columns)), np.array([0, 1.0, 0])
    paid = jax.device_put(outcomes(pj.misspecified(coin, 0.5)))
    draw = jax.jit(jax.vmap(paid.draw, (None, None, 0)))
    uniforms = (np.arange(8)[:, None] + 0.5) / 8
    assert draw(np.array([0, 1]), np.array([0]), uniforms).mean() == 0.25


def test_a_feedback_of_ones_own():
    mdp = arms([0.1, 0.5, 0.9], horizon=2)
    for episode, *_ in pj.simulate(mdp, pj.Random(), episodes=4, feedback=Total()):
        mean = mdp.rewards[0, 0, np.asarray(episode.actions)].mean()
        np.testing.assert_allclose(episode.rewards[:, 0], mean * np.eye(3)[episode.actions], 1e-6)
    with pytest.raises(pj.InputError, match="ucrl_vtr needs full information"):
        pj.simulate(mdp, pj.UcrlVtr(), episodes=4, feedback=Total())


def keys(mdp, feedback):
    results = run(mdp, pj.Random(), episodes=1, seeds=1, feedback=feedback)
    return [setting["key"] for setting in results.metadata["settings"]]


@pytest.mark.slow
def test_names_of_runs(tmp_path):
    assert keys(arms(), pj.grid(pj.Feedback, kind=["full", "bandit"])) == keys(
        arms(), ["full", "bandit"]
    )
    varied = [pj.Feedback(delay=1), pj.Feedback(jitter=1), pj.Feedback(noise=1), Total(), "bandit"]
    assert len(set(keys(arms(), varied))) == 5
    other = coin_flip()
    other.outcomes = other.outcomes[0], np.array([4, 8, 0, 3.5])
    assert keys(coin_flip(), "full") == keys(other, "full")
    assert keys(coin_flip(), pj.Feedback(noise="outcome")) != keys(
        other, pj.Feedback(noise="outcome")
    )


def test_feedback_in_a_file(tmp_path):
    def load(line):
        (file := tmp_path / "late.toml").write_text(
            f'episodes = 9\n{line}\nmdp.kind = "river_swim"\nlearners.kind = "random"'
        )
        return [setting.problem.feedback for setting in pj.load_experiment(file)._settings]

    full, bandit, late = load('feedback = ["Full", { kind = "bandit", delay = [0, 1e1] }]')
    assert (full, bandit, late.kind, late.delay) == ("full", "bandit", "bandit", 10)
    spread = load("feedback = { delay = { log_grid = [1, 100, 3] } }")
    assert [one.delay for one in spread] == [1, 10, 100]
    for line, message in [
        ("feedback = { dealy = 1 }", "did you mean 'delay'"),
        ("feedback = { delay = -1 }", "delay = -1"),
        ('feedback = { noise = "gauss" }', "standard deviation"),
        ('feedback = "partial"', "'full' or 'bandit'"),
    ]:
        with pytest.raises(pj.InputError, match=message):
            load(line)


class Drawing(pj.Random):
    def init(self, task):
        return jax.random.uniform(task.key)


@pytest.mark.slow
def test_init_draws_from_the_seed_and_summed_metrics_see_every_episode():
    metrics = {
        "drawn": pj.Summed(lambda run: run.state.base),
        "numbers": pj.Summed(lambda run: run.episode),
        "earned": pj.Summed(lambda run: run.rewards[0, run.states[0], run.actions[0]]),
        "expected": pj.Summed(lambda run: run.value(run.rewards)),
        "entropy": pj.Summed("entropy"),
    }
    mdp, learner = arms([-1, 2, 5]), pj.Restart(Drawing(), every=2)
    results = run(mdp, learner, episodes=6, seeds=2, records=1, metrics=metrics)
    found = {name: results.final(name)[0] for name in (*metrics, "return")}
    states = [float(step.state.base) for step in pj.simulate(mdp, learner, episodes=5, seed=1)]
    assert len(set(states)) == 3 and found["drawn"][0] != found["drawn"][1]
    assert found["drawn"][1] == pytest.approx(2 * sum(set(states)))
    np.testing.assert_allclose(found["earned"], found["return"], atol=1e-5)
    expected = {"numbers": 15, "expected": 12, "entropy": 6 * np.log(3)}
    assert {name: found[name][0] for name in expected} == pytest.approx(expected)


def test_a_list_of_values_points_to_grid():
    with pytest.raises(pj.InputError, match=r"delay = \[0, 10\].*pj.grid"):
        pj.Feedback(delay=[0, 10])
    with pytest.raises(pj.InputError, match=r"valid integer$"):
        pj.Feedback(delay=["soon"])


def test_a_metric_of_the_path_points_to_summed():
    metrics = {"visits": lambda run: jnp.sum(run.states == 0)}
    with pytest.raises(pj.InputError, match=r"metric 'visits'.*pj.Summed"):
        pj.check(pj.Experiment(arms(), pj.Random(), episodes=1, metrics=metrics))


def test_slips_with_feedback_are_explained():
    class Misspelt(pj.Feedback):
        def reveals(self, task, episode, key):
            return episode.rewards

    with pytest.warns(pj.Notice, match="`reveals` is unused"):
        Misspelt()
    with pytest.raises(pj.InputError, match=r"feedback=pj.Feedback\(delay="):
        pj.Experiment(arms(), pj.Random(), episodes=9, delay=5)
    with pytest.raises(pj.InputError, match="default kind of a `Feedback`"):
        build_world(arms(), pj.MdpE(), pj.Fixed(), 9, feedback=pj.Feedback(delay=2))
