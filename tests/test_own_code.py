"""A user's own learner, adversary and metrics: never stale, and never renumbered."""

import dataclasses
import functools
import gc
import pydoc
import re
import shutil
import time
import types
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import RADII, random_episodes, run, small_mdp

import powers_jax as pj
from powers_jax import parts
from powers_jax.batching.runner import Runner

STORED = Path(__file__).parent / "stored"
helper = types.ModuleType("helper")


@dataclasses.dataclass
class Config:
    rate: float = 1.0


CONFIG = Config()


class Mine(pj.Learner):
    def init(self, task):
        return jnp.int32(0), jnp.zeros(task.shape)

    def policy(self, task, state):
        return parts.softmax_policy(task, state[1])

    def update(self, task, state, episode):
        count, logits = state
        step = helper.step(episode.rewards) * helper.RATE * CONFIG.rate * helper.TABLE[0]
        return (count + 1, logits + jnp.where(count < helper.UNTIL, helper.bound(step), 0)), None


class Radius(pj.Oppo):
    def radius(self, task, estimate):
        return helper.RATE * super().radius(task, estimate)


@pytest.fixture(autouse=True)
def helpers_as_written():
    vars(helper).update(step=lambda r: r, RATE=1.0, TABLE=np.ones(2), UNTIL=99)
    helper.bound, CONFIG.rate = functools.partial(jnp.multiply, 1.0), 1.0


def sweep(out, learner=None, **options):
    experiment = pj.Experiment(small_mdp(), learner or Mine(), episodes=20, seeds=2)
    return pj.run(experiment, out, progress=False, **options).final()


def forbid_work(monkeypatch):
    monkeypatch.setattr(Runner, "advance", lambda *_: pytest.fail("stored runs were not reused"))


@pytest.mark.parametrize(
    "edit",
    [
        lambda: setattr(helper, "step", lambda r: r**2),
        lambda: setattr(helper, "RATE", 5.0),
        lambda: setattr(CONFIG, "rate", 0.5),
        lambda: setattr(helper, "bound", functools.partial(jnp.multiply, 2.0)),
        lambda: helper.TABLE.fill(3),
        lambda: setattr(helper, "UNTIL", 17),
    ],
    ids=["helper", "attribute", "config", "partial", "array", "late"],
)
@pytest.mark.slow
def test_no_edit_is_missed(edit, tmp_path):
    before = sweep(tmp_path)
    edit()
    with pytest.raises(pj.InputError, match=r"has changed.*--same-code"):
        sweep(tmp_path)
    assert (sweep(None) != before).all()


@pytest.mark.slow
def test_a_subclass_is_traced_afresh_in_the_same_process():
    before, helper.RATE = sweep(None, Radius(beta=0.1)), 30.0
    np.testing.assert_allclose(sweep(None, Radius(beta=0.1)), sweep(None, pj.Oppo(beta=3)), 1e-4)
    assert (before < sweep(None, pj.Oppo(beta=3))).all()


def test_other_bytecode_for_the_same_program_resumes(tmp_path, monkeypatch):
    before = sweep(tmp_path)

    def update(self, task, state, episode, original=Mine.update):
        unused = jnp.sin(episode.rewards)  # noqa: F841
        return original(self, task, state, episode)

    monkeypatch.setattr(Mine, "update", update)
    forbid_work(monkeypatch)
    np.testing.assert_array_equal(sweep(tmp_path), before)


def test_where_sameness_cannot_be_shown_there_is_a_way_on(tmp_path, monkeypatch):
    before, helper.step = sweep(tmp_path), lambda r: r * 2 / 2
    with pytest.raises(pj.InputError, match="has changed"):
        sweep(tmp_path)
    forbid_work(monkeypatch)
    np.testing.assert_array_equal(sweep(tmp_path, same_code=True), before)
    np.testing.assert_array_equal(sweep(tmp_path), before)


def test_a_python_callback_is_never_taken_to_be_the_same(tmp_path):
    helper.step = lambda r: jax.pure_callback(np.sqrt, r, r, vmap_method="expand_dims")
    sweep(tmp_path)
    with pytest.raises(pj.InputError, match="calls back into Python"):
        sweep(tmp_path)


def test_an_edit_to_one_seeds_instance(tmp_path):
    def attempt(third):
        fresh = pj.PerSeed(lambda seed: small_mdp(third if seed == 2 else seed))
        run(fresh, pj.Random(), tmp_path, episodes=3, seeds=3)

    attempt(2)
    attempt(2)
    with pytest.raises(pj.InputError, match="the MDP of seed 2 has changed"):
        attempt(7)


@pytest.mark.slow
def test_a_first_release_store_with_own_code(tmp_path, powers):
    shutil.copytree(STORED / "own_code_1", tmp_path, dirs_exist_ok=True)
    stored, words = (
        pj.load_results(tmp_path / "out").final(),
        ("run", tmp_path / "own.toml", "--out"),
    )
    shutil.copytree(tmp_path / "out", tmp_path / "copy")
    with pytest.warns(pj.Notice, match="4 runs of your own code have never been checked"):
        pj.load_results(tmp_path / "out")
    result = powers(*words, tmp_path / "out", "--seeds", 3)
    assert result.exit_code == 0 and "came out again" in result.stderr, result.stderr
    np.testing.assert_array_equal(pj.load_results(tmp_path / "out").final()[:, :2], stored)
    (tmp_path / "own_helpers.py").write_text("def step(rewards):\n    return 5 * rewards\n")
    for folder in ("out", "copy"):
        result = powers(*words, tmp_path / folder)
        assert result.exit_code == 2 and "--same-code" in result.stderr


@pytest.mark.slow
def test_pruning_is_not_inherited():
    class Pooled(pj.Oppo):
        def update(self, task, state, episode):
            mean = jnp.broadcast_to(episode.rewards.mean(0), episode.rewards.shape)
            return super().update(task, state, episode._replace(rewards=mean))

    class Everywhere(pj.AgainstPolicy):
        pass

    class Willing(pj.Oppo):
        prunable = True

    mdp = pj.hard_instance(2, 6, base_probability=0.3, gap=0.2)
    plain, pooled = run(mdp, [pj.Oppo(beta=1), Pooled(beta=1)], episodes=100, seeds=2).final()
    np.testing.assert_allclose(plain, pooled, rtol=1e-4)
    assert Willing().may_prune() and not Everywhere().may_prune()
    assert not Willing(optimizer="sm3").may_prune()


@pytest.mark.slow
def test_the_state_can_be_read_inside_update():
    names = ("sigma_hat", "b_hat", "theta_hat", "sigma_tilde", "b_tilde", "theta_tilde")
    for mdp in (small_mdp(), pj.river_swim(3, 2)):
        task, learner = mdp.task(9), pj.Powers(**RADII, share_stages=True)
        state = learner.init(task)
        for episode in random_episodes(mdp, 5):
            state, _ = learner.update(task, state, task.episode(*episode))
        traced = jax.jit(lambda state: [getattr(state, name) for name in names])(state)
        for name, found in zip(names, traced, strict=True):
            np.testing.assert_allclose(found, getattr(state, name), rtol=1e-4, atol=1e-5)


@pytest.mark.slow
def test_hyperparameters_act_as_numbers():
    class Doubled(pj.Oppo):
        def radius(self, task, estimate):
            same = jnp.sqrt(self.beta**2) + np.ones(1) * self.beta - self.beta / 1
            return jnp.ones(1) * self.beta * 2 * same / self.beta

    np.testing.assert_allclose(sweep(None, Doubled(beta=0.2)), sweep(None, pj.Oppo(beta=0.4)), 1e-4)
    with pytest.raises(pj.InputError, match="beta is a formula such as 'theory'"):
        sweep(None, Doubled())


@pytest.mark.slow
def test_a_subclass_written_for_the_first_release():
    class ByHand(pj.Powers):
        def update(self, task, state, episode):
            _, info = super().update(task, state, episode)
            ahead = info.values.ahead
            targets = ahead[jnp.arange(task.horizon), episode.states[1:]]
            estimate, _ = self.regress(task, state.estimate, episode, ahead, targets)
            return type(state)(estimate, self.descend(task, state.rule, info.values.q)), info

    np.testing.assert_allclose(sweep(None, ByHand(**RADII)), sweep(None, pj.Powers(**RADII)), 1e-4)


OPTIMIZERS = [
    n for n in dir(optax) if getattr(getattr(optax, n), "__module__", "").endswith("alias")
]


@pytest.mark.slow
def test_every_optimizer_is_refused_or_runs():
    schedule, accepted = optax.linear_schedule(1, 0.1, 5), []
    for name in OPTIMIZERS:
        try:
            learners = [pj.Oppo(optimizer=name, schedule=one) for one in (None, schedule)]
        except pj.InputError:
            continue
        accepted.append(name)
        pj.check(pj.Experiment(small_mdp(), learners, episodes=5, seeds=1))
    assert {"adam", "sm3", "rprop", "optimistic_adam"} <= set(accepted)


@pytest.mark.slow
def test_a_schedule_scales_an_optimizer_that_takes_only_a_number():
    halved = pj.Oppo(optimizer="sm3", learning_rate=0.4, schedule=lambda episode: 0.5)
    np.testing.assert_allclose(
        sweep(None, halved), sweep(None, pj.Oppo(optimizer="sm3", learning_rate=0.2)), 1e-4
    )


def test_a_ctrl_c_inside_garbage_collection_is_heard(monkeypatch):
    def interrupt(*_):
        gc.callbacks.remove(interrupt)
        raise KeyboardInterrupt

    def claim(*_):
        gc.callbacks.append(interrupt)
        gc.collect()
        for _ in range(200):
            time.sleep(0.05)  # The interrupt is raised between two calls, as it is in a sweep.
        pytest.fail("the interrupt was dropped")

    monkeypatch.setattr("powers_jax.store.chunks.Store.set_manifest", claim)
    with pytest.raises(KeyboardInterrupt):
        sweep(None, pj.Random())


def test_posterior_samples_have_the_inverse_covariance():
    ridge, random = (
        parts.at_stage(parts.new_regression(small_mdp().task(1), 0.5), 0),
        np.random.default_rng(0),
    )
    for row in random.normal(size=(4, 3)):
        ridge = parts.observe(ridge, jnp.asarray(row), 1.0)
    keys = jax.random.split(jax.random.key(0), 20_000)
    drawn = jax.vmap(lambda key: parts.sample(ridge, key, 2.0).theta)(keys)
    np.testing.assert_allclose(drawn.mean(0), ridge.theta, atol=0.06)
    np.testing.assert_allclose(np.cov(drawn.T), 4 * np.linalg.inv(ridge.covariance()), atol=0.15)


@pytest.mark.slow
def test_an_own_bonus_has_no_lazy_form():
    class Flat(pj.Oppo):
        def bonus(self, task, estimate, step):
            return step.radius

    with pytest.raises(pj.InputError, match="own bonus, has no lazy form"):
        run(pj.continuous(2, grid=8), Flat(), episodes=5)


@pytest.mark.slow
def test_metrics_reach_the_summary_and_the_report(tmp_path, powers):
    (tmp_path / "measures.py").write_text(
        "def size(run):\n    return run.theta.sum() + run.episode\n"
    )
    (file := tmp_path / "e.toml").write_text(
        """episodes = 30
        seeds = 2
        metrics = ["entropy", "theta_error", "measures.py:size"]
        mdp = { kind = "random_mixture", states = 3, actions = 2, dim = 3, horizon = 3 }
        learners = [{ kind = "oppo", beta = 0.3 }, { kind = "random" }]"""
    )
    assert powers("run", file, "--out", tmp_path / "out").exit_code == 0
    results, mdp = pj.load_results(tmp_path / "out"), small_mdp()
    summary = results.summary()
    assert summary.size_mean.tolist() == pytest.approx([mdp.theta.sum() + 30] * 2)
    assert summary.entropy_mean[1] == pytest.approx(np.log(2)) and summary.entropy_mean[0] < 0.5
    assert np.isnan(summary.theta_error_mean[1]) and not results.failed.any()
    assert 0 < summary.theta_error_mean[0] < np.linalg.norm(mdp.theta) / 3**0.5
    assert "<h2>size</h2>" in pj.report(results).read_text()


@pytest.mark.parametrize(
    ("metrics", "message"),
    [
        ({"regret": lambda run: 0}, "'regret' is taken"),
        (["entrpy"], "did you mean 'entropy'"),
        ({"wide": lambda run: run.theta}, r"shape \[3, 3\], not one number"),
        ({"broken": lambda run: run.nothing}, "test_own_code.py.*AttributeError"),
    ],
)
def test_bad_metrics(metrics, message):
    with pytest.raises(pj.InputError, match=message):
        run(small_mdp(), pj.Random(), episodes=5, metrics=metrics)


@pytest.mark.parametrize("name", pj.__all__)
def test_help_is_readable_and_has_an_example(name):
    page = pydoc.plain(pydoc.render_doc(getattr(pj, name)))
    assert not re.search(r"Annotated|Validator|FieldInfo|Field\(|docs/", page)
    assert ">>> " in getattr(pj, name).__doc__


@pytest.mark.slow
@pytest.mark.parametrize("name", pj.__all__)
def test_the_example_in_help_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lines = re.findall(r"^ *(?:>>>|\.\.\.) (.*)", getattr(pj, name).__doc__, re.M)
    space = {"pj": pj, "np": np, "jnp": jnp, "Path": Path, "__name__": __name__}
    exec(compile("\n".join(lines), name, "exec", dont_inherit=True), space)
    assert lines
