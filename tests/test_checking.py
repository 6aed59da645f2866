"""The fast path never changes an answer: ordinary JAX is right, and a fault is caught."""

import math
import os
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import small_mdp
from jax import lax
from jax.custom_batching import custom_vmap
from test_layouts import OPTIONS

import powers_jax as pj
from powers_jax.batching import checking, lockstep, programs
from powers_jax.batching.layouts import Layout
from powers_jax.batching.runner import Batch, Recipe, Runner, numbers_of
from powers_jax.compiler import fusion, indexing, jaxprs, values
from powers_jax.experiments.kinds import LEARNERS
from powers_jax.simulation.problem import Problem

MDP = pj.river_swim(3, 4)


def learner_of(body, first=lambda: jnp.zeros(())):
    """It plays at random, and its state is whatever `body` makes of it."""

    class Mine(pj.Learner):
        def init(self, task):
            return {"count": jnp.int32(0), "kept": first()}

        def policy(self, task, state):
            return pj.parts.uniform_policy(task)

        def update(self, task, state, episode):
            kept = body(state["kept"], episode, state["count"])
            return {"count": state["count"] + 1, "kept": kept}, None

    return Mine()


def total(run):
    return sum(leaf.astype(float).sum() for leaf in jax.tree.leaves(run.state["kept"]))


def swept(learner, seeds=3, episodes=4, out=None, mdp=MDP, metric=total, **options):
    """The metric of each seed, and the notices."""
    given = {"episodes": episodes, "seeds": seeds, "records": 1, "metrics": {"kept": metric}}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pj.Notice)
        results = pj.run(pj.Experiment(mdp, learner, **given), out, progress=False, **options)
    return results.final("kept")[0], [str(w.message) for w in caught if w.category is pj.Notice]


def simulated(learner, seed, episodes=4, mdp=MDP, metric=total):
    *_, last = pj.simulate(mdp, learner, episodes=episodes, seed=seed, metrics={"kept": metric})
    return last.metrics["kept"]


def forget():
    programs._cached_program.cache_clear()
    checking.known_faults.cache_clear()


@pytest.fixture
def afresh(monkeypatch):
    """No program or verdict comes from another test, or is left for one."""
    forget()
    yield monkeypatch
    forget()


def applied(kept, episode, count):
    return (kept + 1).at[episode.actions[0]].apply(lambda x: 0.5 * x)


def narrow_index(kept, episode, count):
    return jax.random.uniform(episode.key, (40,))[episode.actions[0].astype(jnp.int8)]


def bfloat_product(kept, episode, count):
    ones = jnp.ones(30, jnp.bfloat16) + (episode.states[0] > 9)
    return (ones.at[0].set(256) @ ones).astype(float)


def rbg_draw(kept, episode, count):
    seed = jax.random.randint(episode.key, (), 0, 10**6)
    return jax.random.uniform(jax.random.key(seed, impl="rbg"))


def queued(kept, episode, count):
    arrived, queue = kept
    queue = queue.at[0].set(1.0 + episode.actions[0])
    return arrived + queue[-1], queue.at[1:].set(queue[:-1])


def nested(kept, episode, count):
    def inner(i, x):
        return lax.fori_loop(0, 3, lambda j, y: y + episode.rewards * (i + j) / 18, x)

    return lax.fori_loop(0, 3, inner, kept)


def scatter_that_drops_its_function(patch):
    def rule(lanes, equation, inputs, right=indexing.RULES["scatter"]):
        plain = equation.replace(params=equation.params | {"update_jaxpr": None})
        return right(lanes, plain, inputs)

    patch.setitem(sys.modules["powers_jax.compiler.lanes"].RULES, "scatter", rule)


def axis_inside_the_loop(patch):
    def batched(self, jaxpr, varying, wanted, right=programs.Program._batched):
        def alone(*arrays):
            own = (x[0] if flag else x for x, flag in zip(arrays, varying, strict=True))
            results = jax.extend.core.jaxpr_as_fun(jaxpr)(*own)
            return [x[None] if flag else x for x, flag in zip(results, wanted, strict=True)]

        return right(self, jaxpr, varying, wanted) if self.plain else alone

    for name in ("_entered", "_left"):
        right = getattr(programs.Program, name)
        patch.setattr(
            programs.Program, name, lambda s, x, *a, f=right: f(s, x, *a) if s.plain else list(x)
        )
    patch.setattr(programs.Program, "_batched", batched)
    patch.setattr("powers_jax.batching.layouts._best_on_cpu", lambda *_: Layout(1, lanes=False))


def region_analysis(patch):
    patch.setitem(fusion._CPU_OPTIONS, "xla_cpu_copy_insertion_use_region_analysis", True)


def any_type(patch):
    patch.setattr(values.names_all, "__defaults__", (values.NUMBERS | {"bfloat16"},))
    patch.setattr("powers_jax.compiler.products.np.can_cast", lambda *_: True)


# Each kind of code, its first state, the sweep's options, and how to put its fault back.
ONCE_WRONG = {
    "apply": (applied, lambda: jnp.ones(2), {}, scatter_that_drops_its_function),
    "int8": (
        narrow_index,
        lambda: 0.0,
        {"seeds": 200, "batch_size": 200},
        lambda patch: patch.setattr(indexing, "_numbers_lanes", lambda index: True),
    ),
    "bfloat16": (bfloat_product, lambda: 0.0, {}, any_type),
    "rbg": (rbg_draw, lambda: 0.0, {}, lambda p: p.setattr(jaxprs, "mixes_runs", lambda _: False)),
    "queue": (
        queued,
        lambda: (jnp.zeros((20, 50, 2)), jnp.zeros((30, 20, 50, 2))),
        {"batch_size": 1},
        axis_inside_the_loop,
    ),
    "nested": (nested, lambda: jnp.zeros((4, 3, 2)), {}, region_analysis),
}
IN_XLA = ("queue", "nested")  # Whether these show depends on XLA's version.


@pytest.mark.slow
@pytest.mark.parametrize("name", ONCE_WRONG)
def test_what_was_wrong_is_right_and_would_be_caught(name, afresh):
    body, first, options, put_back = ONCE_WRONG[name]
    learner = learner_of(body, first)
    right, notices = swept(learner, **options)
    assert right[-1] == pytest.approx(simulated(learner, len(right) - 1), rel=0.01) and not notices
    if name in IN_XLA and jax.__version__ != "0.10.2":
        return
    forget()
    put_back(afresh)
    found, notices = swept(learner, **options)
    np.testing.assert_allclose(found, right, rtol=0.01)
    assert notices and "the learner's state['kept']" in notices[0]


def wrong_from(episode, error=0.001):
    """x + 1, with a batching rule that is wrong whenever `episode` says so."""

    @custom_vmap
    def step(x, count):
        return x + 1

    @step.def_vmap
    def rule(size, batched, x, count):
        return x + 1 + error * episode(count), batched[0]

    return step


@pytest.mark.parametrize(
    ("when", "episodes"),
    [
        (lambda k: k >= 0, 4),
        pytest.param(lambda k: k >= 2900, 3000, marks=pytest.mark.slow),
    ],
    ids=["always", "late"],
)
@pytest.mark.quick
def test_a_wrong_batching_rule_is_caught(when, episodes, tmp_path, afresh):
    step = wrong_from(when)
    learner = learner_of(lambda kept, e, count: step(kept * 0 + e.actions[0], count))
    found, notices = swept(learner, episodes=episodes, out=tmp_path)
    assert set(found) <= {1, 2} and len(notices) == 1
    assert "the learner's state['kept'] is" in notices[0] and "after episode" in notices[0]
    np.testing.assert_array_equal(pj.load_results(tmp_path).final("kept")[0], found)


@pytest.mark.slow
def test_a_fault_between_the_milestones_is_found_and_placed(afresh):
    afresh.setattr(checking, "_FIRST_SECONDS", math.inf)  # However slow this machine is.
    step = wrong_from(lambda k: k == 211, 0.25)
    learner = learner_of(lambda kept, e, count: step(kept + e.actions[0], count))
    found, notices = swept(learner, episodes=300)
    assert (found == found.round()).all() and "after episode 211 " in notices[0]


@pytest.mark.slow
def test_a_fault_in_one_setting_of_a_program_that_has_passed(afresh):
    step = wrong_from(lambda rate: rate == 7)

    class Rated(type(learner_of(None))):
        rate: float = 0.0

        def update(self, task, state, episode):
            return state | {"kept": step(1.0 * episode.actions[0], self.rate)}, None

    afresh.setattr(checking, "_FIRST_SECONDS", 0)
    assert not swept(pj.grid(Rated, rate=[1, 2, 3, 4, 5, 6]))[1]
    (message,) = swept(pj.grid(Rated, rate=[1, 7, 3, 4, 5, 6]))[1]
    assert "with rate=7" in message


@pytest.mark.slow
def test_a_fault_found_by_luck_is_sought_in_the_next_form_and_in_other_folders(tmp_path, afresh):
    step = wrong_from(lambda k: k == 11, 0.25)
    learner = learner_of(lambda kept, e, count: step(kept + e.actions[0], count))
    afresh.setattr(checking, "_FIRST_SECONDS", -math.inf)  # Only the milestones are compared.
    missed, notices = swept(learner, episodes=20, out=tmp_path)
    assert (missed % 1 == 0.25).all() and not notices
    # With K = 12, episode 11 is a milestone.
    afresh.setattr(checking.Watched, "advance", only_in_fast(checking.Watched.advance))
    assert (swept(learner, episodes=12)[0] % 1 == 0).all()
    found, (message,) = swept(learner, episodes=20, out=tmp_path)
    assert (found == missed - 0.25).all() and "in an earlier sweep, after episode 11" in message


def only_in_fast(advance):
    def either(self, *given):
        return (checking.Timed.advance if self._batched.program.plain else advance)(self, *given)

    return either


@pytest.mark.slow
def test_a_mended_batching_rule_is_not_held_to_its_old_verdict(afresh):
    def learner(error):
        step = wrong_from(lambda k: k >= 0, error)
        return learner_of(lambda kept, e, count: step(kept + e.actions[0], count))

    assert swept(learner(0.5))[1] and not swept(learner(0.0))[1]


@pytest.mark.slow
def test_a_wrong_metric_is_caught(afresh):
    step = wrong_from(lambda k: k >= 0)
    learner = learner_of(lambda kept, e, count: kept + e.actions[0])
    found, notices = swept(learner, metric=lambda run: step(total(run), run.episode))
    assert (found == found.round()).all() and "the metric 'kept' is" in notices[0]


@pytest.mark.slow
def test_if_no_form_passes_it_stops_and_stores_nothing(tmp_path, afresh):
    def advance(self, runs, progress, *bounds, right=programs.Program.advance):
        (count, kept, *others), metrics = right(self, runs, progress, *bounds)
        return [count, kept + 1, *others], metrics

    afresh.setattr(programs.Program, "advance", advance)
    with pytest.raises(pj.InputError, match=r"state\['kept'\] is .* No plainer form"):
        swept(learner_of(lambda kept, e, count: kept + e.actions[0]), out=tmp_path)
    assert not list(tmp_path.rglob("*.npz"))


def nearly_singular(kept, episode, count):
    rows = 1 + 0.01 * jax.random.normal(episode.key, (12, 4))
    gram = kept[0] + rows.T @ rows
    return gram, jnp.linalg.solve(gram, rows.sum(0) * 0.37)


def tied(kept, episode, count):
    terms = kept[0] * (1 + episode.actions[0])
    sums = jnp.stack([jnp.roll(terms, shift).sum() for shift in range(6)])
    return kept[0], jax.nn.one_hot(sums.argmax(), 6)


def own_kahan(kept, episode, count):
    total, excess = kept
    corrected = jax.random.uniform(episode.key, (50, 9)).sum(1) * 1e3 - excess
    return total + corrected, ((total + corrected) - total) - corrected


@pytest.mark.slow
def test_rounding_is_no_fault():
    bodies = (nearly_singular, tied, own_kahan)

    def first():
        regression = jnp.ones((4, 4)) + 1e-3 * jnp.eye(4), jnp.zeros(4)
        return regression, (jnp.linspace(0.1, 0.93, 23), jnp.zeros(6)), (jnp.zeros(50),) * 2

    learner = learner_of(
        lambda kept, *given: tuple(f(x, *given) for f, x in zip(bodies, kept, strict=True)), first
    )
    assert not swept(learner, episodes=40)[1]


@pytest.mark.slow
def test_a_users_own_nan_is_not_blamed_on_the_program():
    class Frail(pj.Oppo):
        def bonus(self, task, estimate, step):
            return jnp.where(self.learning_rate > 2, jnp.nan, pj.parts.elliptical_bonus(step))

    learners = pj.grid(Frail, beta=0.1, learning_rate=[1, 3])
    (message,) = swept(learners, metric="entropy")[1]
    assert "turned NaN" in message


def form_in(learner, problem, layout=None):
    runner = Runner(Recipe(problem, learner, (problem.episodes,)))
    numbers = np.array([numbers_of(learner)] * 3, float)
    batch = Batch(np.arange(3), numbers, layout or Layout(48, lanes=True))
    segment = runner.advance(batch, None, math.inf, jax.devices()[0])
    return segment.form, segment.faults


@pytest.mark.slow
@pytest.mark.parametrize("kind", sorted(set(LEARNERS) - {"restart"}))
def test_a_shipped_learner_passes_on_a_version_that_is_not_tested(kind, afresh):
    afresh.setattr(checking, "TESTED_JAX", ())
    learner, place = LEARNERS[kind](**OPTIONS.get(kind, {})), sorted(LEARNERS).index(kind)
    mdp = small_mdp() if place % 2 else pj.river_swim(3, 3, support="unknown")
    looks = []
    afresh.setattr(
        lockstep.Lockstep, "check", lambda *a, f=lockstep.Lockstep.check: looks.append(f(*a))
    )
    adversary = [pj.Fixed(), pj.Independent(), pj.AgainstPolicy()][place % 3]
    assert form_in(learner, Problem(mdp, adversary, 200)) == ("fast", ()) and len(looks) > 20


def test_a_shipped_learner_on_a_tested_cpu_is_not_compared(afresh):
    afresh.setattr(checking, "TESTED_JAX", (jax.__version__,))
    afresh.setattr(checking.platform, "machine", lambda: "x86_64")
    afresh.setattr(lockstep, "reference_for", lambda _: pytest.fail("it was compared"))
    assert form_in(pj.Random(), Problem(small_mdp(), pj.Fixed(), 5)) == ("fast", ())


def test_plain_rewrites_nothing(afresh):
    afresh.setattr(programs, "run_in_lanes", lambda *_: pytest.fail("it was rewritten"))
    afresh.setattr(programs, "cpu_options", lambda *_: pytest.fail("it was given hints"))
    experiment = pj.Experiment(small_mdp(), pj.Random(), episodes=5, seeds=2)
    regret = pj.run(experiment, plain=True, progress=False).final()
    np.testing.assert_allclose(
        regret, 5 * (small_mdp().optimal_value - small_mdp().uniform_value), 1e-5
    )


def test_a_callback_fires_once_for_each_run_and_episode():
    seen = []

    def body(kept, episode, count):
        jax.debug.callback(
            lambda *given: seen.append(tuple(map(int, given))), count, episode.actions[0]
        )
        return kept + episode.actions[0]

    found, notices = swept(learner_of(body))
    jax.effects_barrier()
    assert sorted(count for count, _ in seen) == sorted([*range(4)] * 3) and not notices
    assert sum(action for _, action in seen) == found.sum()


@pytest.mark.slow
def test_mutable_arrays_work_and_an_edit_to_one_is_noticed(tmp_path):
    def adding(amount):
        def body(kept, episode, count):
            cells = jax.new_ref(jnp.zeros(2))
            cells[episode.actions[0]] += amount
            return kept + cells[0]

        return learner_of(body)

    found, notices = swept(adding(1.0), out=tmp_path)
    assert found.tolist() == [simulated(adding(1.0), seed) for seed in range(3)] and not notices
    with pytest.raises(pj.InputError, match="changed"):
        swept(adding(2.0), out=tmp_path)
    outside = jax.new_ref(jnp.zeros(()))
    with pytest.raises(pj.InputError, match="from outside"):
        swept(learner_of(lambda kept, *_: outside[...]))


@pytest.mark.slow
def test_a_key_in_the_state_keeps_its_generator_from_slice_to_slice():
    def body(kept, episode, count):
        key, drawn = jax.random.split(jax.random.fold_in(kept[1], episode.actions[0]))
        return jax.random.uniform(drawn), key

    learner = learner_of(body, lambda: (0.0, jax.random.key(1, impl="rbg")))
    metrics = (("kept", lambda run: run.state["kept"][0]),)
    runner = Runner(Recipe(Problem(MDP, pj.Fixed(), 4), learner, (4,), metrics=metrics))
    batch, segment = Batch(np.arange(2), np.zeros((2, 0)), Layout(4, True)), None
    while segment is None or segment.episodes < 4:
        segment = runner.advance(batch, segment, 0, jax.devices()[0])
    found = segment.values[1, runner.traces.metrics.index("kept"), 0]
    assert found == simulated(learner, 1, metric=metrics[0][1])


LINEAR_ALGEBRA = """if True:
    import jax, jax.numpy as jnp, powers_jax as pj
    from powers_jax.batching import lockstep, programs, reference
    compiled, looks = [], []
    for module in (programs, reference):
        module.executable = lambda *a, f=module.executable, **k: compiled.append(1) or f(*a, **k)
    check = lockstep.Lockstep.check
    lockstep.Lockstep.check = lambda self, stretch, lane: (
        looks.append(stretch.first) or check(self, stretch, lane)
    )

    class TwoRegressions(pj.Learner):
        def init(self, task):
            return jnp.tile(jnp.eye(10), (2, 20, 1, 1)), 0.0
        def policy(self, task, state):
            return pj.parts.uniform_policy(task)
        def update(self, task, state, episode):
            x = jax.random.normal(episode.key, (2, 20, 10))
            first, second = grams = state[0] + x[..., None] * x[..., None, :]
            return (grams, jnp.linalg.inv(first).sum() + jnp.linalg.inv(second).sum()), None

    metrics = {
        "least": lambda run: jnp.linalg.eigvalsh(run.state[0][0]).min(),
        "sums": lambda run: run.state[1] + jnp.linalg.slogdet(run.state[0][1])[1].sum(),
    }
    options = {"episodes": 20, "seeds": 192, "records": 10, "metrics": metrics}
    experiment = pj.Experiment(pj.river_swim(3, 4), TwoRegressions(), **options)
    final = pj.run(experiment, progress=False).final
    print(final("least").sum() + final("sums").sum(), len(compiled), looks.count(1))"""


@pytest.mark.slow
def test_linear_algebra_twice_in_an_update_in_metrics_and_from_the_cache(tmp_path):
    """The second process also shows that the verdict is kept with the program."""
    usual = {key: value for key, value in os.environ.items() if not key.startswith("JAX_COMP")}
    command, environment = (
        [sys.executable, "-c", LINEAR_ALGEBRA],
        usual | {"POWERS_JAX_CACHE": str(tmp_path / "c")},
    )
    first, second = (
        list(map(float, subprocess.check_output(command, env=environment, timeout=300).split()))
        for _ in range(2)
    )
    assert first[0] == second[0] and math.isfinite(first[0])
    assert first[1] == 3 and second[1] == 0  # Start, advance, and the reference.
    assert first[2] >= 3 > second[2]
