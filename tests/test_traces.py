"""Replays of a separate float64 implementation of Algorithm 1."""

import numpy as np
import pytest

import powers_jax as pj
from numpy_oracle import Oracle, policy_value

pytestmark = pytest.mark.quick
TRACES = ["powers_tuned", "powers_theory", "oppo"]


def learner_for(name, trace):
    shared = {key: float(trace[key]) for key in ("regularization", "learning_rate")}
    hat, tilde, bar = trace["radii"][0]
    if name == "oppo":
        return pj.Oppo(beta=hat, **shared)
    radii = {"beta_hat": hat, "beta_tilde": tilde, "beta_bar": bar}
    return pj.Powers(**shared, **(radii if name == "powers_tuned" else {}))


@pytest.mark.parametrize(("precision", "tolerance"), [("float64", 1e-8), ("float32", 1e-4)])
@pytest.mark.parametrize("name", TRACES)
def test_replay(data, name, precision, tolerance):
    trace = dict(np.load(data / f"trace_{name}.npz"))
    learner = learner_for(name, trace)
    kernel = np.einsum("satd,hd->hsat", trace["features"], trace["theta"])

    def agree(ours, theirs):
        np.testing.assert_allclose(ours, theirs, 0, tolerance * max(1, abs(theirs).max()))

    with pj.use_precision(precision):
        features, bound = pj.mixture_features(trace["features"]), float(trace["theta_bound"])
        task = pj.make_task(features, horizon=5, episodes=60, theta_bound=bound)
        state = learner.init(task)
        for k, rewards in enumerate(trace["rewards"]):
            policy = np.asarray(learner.policy(task, state).table)
            assert policy.dtype == precision
            agree(policy, trace["policy"][k])
            agree(policy_value(kernel, trace["initial"], rewards, policy), trace["policy_value"][k])
            episode = task.episode(trace["states"][k], trace["actions"][k], rewards)
            state, info = learner.update(task, state, episode)
            agree(info.values.q, trace["q"][k])
            if name != "oppo":
                agree(info.variance.sigma_bar_squared, trace["sigma_bar_squared"][k])
        for key in ["sigma_hat", "b_hat"] + ["sigma_tilde", "b_tilde"] * (name != "oppo"):
            agree(getattr(state, key), trace[key])


@pytest.mark.parametrize("name", TRACES)
def test_the_numpy_oracle_agrees_with_the_traces_too(data, name):
    trace = dict(np.load(data / f"trace_{name}.npz"))
    shared = [float(trace[key]) for key in ("regularization", "learning_rate")]
    oracle = Oracle(
        trace["features"], 5, lambda k, _: trace["radii"][k - 1], *shared, name != "oppo"
    )
    for *episode, q in zip(
        *(trace[key] for key in ("states", "actions", "rewards", "q")), strict=True
    ):
        np.testing.assert_allclose(oracle.update(*episode), q, atol=1e-9)
