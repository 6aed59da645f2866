"""Projections, best cases and confidence sets, against generic solvers and the truth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import dense_mixture, run
from scipy import optimize, special

import powers_jax as pj
from powers_jax import parts
from powers_jax.mdp.support import expand

pytestmark = pytest.mark.usefixtures("float64")
H, S, A = 3, 4, 2
project = jax.jit(parts.project)


def instance(seed, sparse):
    """With zeros in the kernel and the start, a mask, and counts that have seen little."""
    random = np.random.default_rng(seed)
    kernel = np.zeros((S, A, S))
    for row in kernel.reshape(-1, S):
        row[random.choice(S, 2, replace=False)] = random.dirichlet([1, 1])
    mask = np.arange(S * A).reshape(S, A) != random.integers(S * A)
    options = {
        "mask": mask,
        "initial": [0.3, 0, 0.7, 0],
        "support": "known" if sparse else "unknown",
    }
    mdp = pj.tabular_mdp(kernel, np.zeros(S), horizon=H, **options)
    task, truth = mdp.task(9), mdp.kernel.probabilities
    counts = random.multinomial(random.integers(0, 12, (H, S, A)), truth[0])
    return mdp, task, parts.support_of(task), jnp.asarray(counts), random


def dense(support, entries):
    successors = None if support.successors is None else np.asarray(support.successors)
    return expand(successors, np.asarray(entries, float)[:, :, :, None], S)[:, :, :, 0]


def by_slsqp(kind, kernels, initial, weights):
    """The primal problem, with each constraint written out."""
    support, live = kernels.support, dense(kernels.support, weights) > 0
    target, count = dense(support, weights)[live], live.sum()

    def table(x):
        q = np.zeros(live.shape)
        q[live] = x
        return q

    def flow(x):
        q = table(x[:count])
        balance = (np.vstack([initial, q[:-1].sum((1, 2))]) - q.sum((2, 3)))[live.any((2, 3))]
        if kind != "known":
            return balance
        gap = q - q.sum(-1, keepdims=True) * dense(support, kernels.probabilities)
        return np.concatenate([balance, gap[live & (live.cumsum(-1) > 1)]])

    def inside(x):
        q = table(x[:count])
        mass = q.sum(-1, keepdims=True)
        if kind == "ball":  # The second half of x bounds |q − mass·centre|.
            gap, bound = q - mass * dense(support, kernels.centre), table(x[count:])
            room = (mass[..., 0] * np.asarray(kernels.radius) - bound.sum(-1))[live.any(-1)]
            return np.concatenate([(bound - gap)[live], (bound + gap)[live], room])
        low, high = (dense(support, side) for side in (kernels.low, kernels.high))
        return np.concatenate([(q - mass * low)[live], (mass * high - q)[live]]) + 1e-12

    start = np.full(count * (1 + (kind == "ball")), 0.05)
    found = optimize.minimize(
        lambda x: special.kl_div(x[:count], target).sum(),
        start,
        jac=lambda x: np.pad(np.log(x[:count] / target), (0, len(x) - count)),
        method="SLSQP",
        bounds=[(1e-12, 2)] * len(start),
        constraints=[{"type": "eq", "fun": flow}, {"type": "ineq", "fun": inside}][
            : 1 + (kind != "known")
        ],
        options={"ftol": 1e-13, "maxiter": 1000},
    )
    return table(found.x[:count])


@pytest.mark.slow
@pytest.mark.parametrize("sparse", [True, False])
@pytest.mark.parametrize("kind", ["known", "box", "ball"])
def test_projections_agree_with_scipy(kind, sparse):
    for seed in range(3):
        mdp, task, support, counts, random = instance(seed, sparse)
        if kind == "known":
            truth = jnp.asarray(mdp.kernel.probabilities)
            kernels = parts.KnownSet(support := support._replace(possible=truth > 0), truth)
        else:
            make = parts.bernstein_box if kind == "box" else parts.l1_ball
            kernels = make(support, counts, 2.0, 0.15)
        logs = parts.reachable_logs(task, support, task.initial) + random.normal(size=counts.shape)
        ours = dense(support, np.exp(project(kernels, task.initial, logs)))
        np.testing.assert_allclose(
            ours, by_slsqp(kind, kernels, mdp.initial, np.exp(logs)), atol=2e-5
        )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("count", [2, 3, 4, 6, 7])
def test_the_nearest_in_a_box_where_several_bounds_are_met_at_once(count, dtype):
    """As in every box of two successors: when one is at its least, the other is at its most."""
    random = np.random.default_rng(count)
    corner = random.dirichlet(np.ones(count), 2000).astype(dtype)
    above = random.permuted(np.broadcast_to(np.arange(count) % 2 == 0, corner.shape), axis=1)
    low, high = np.where(above, corner / 2, corner), np.where(above, corner, (1 + corner) / 2)
    logs = (np.log(corner) + np.where(above, 1, -1) * random.normal(1, 1, corner.shape)).astype(
        dtype
    )
    least, most = np.full((2, len(corner), 1), [[[-40.0]], [[40.0]]])
    for _ in range(60):
        middle = (least + most) / 2
        expected = np.exp(logs + middle).clip(low, high)
        little = expected.sum(1, keepdims=True) < 1
        least, most = np.where(little, middle, least), np.where(little, most, middle)
    with pj.use_precision(dtype.__name__):
        found = jax.jit(lambda *box: parts.BoxSet(None, *box[1:]).nearest(box[0]))(logs, low, high)
    np.testing.assert_allclose(np.exp(found.log_p), expected, atol=30 * np.finfo(dtype).eps)


@pytest.mark.parametrize("states", [4, 15])
@pytest.mark.slow
def test_best_cases_agree_with_a_linear_programme(states):
    random, ones = np.random.default_rng(states), np.ones(states)
    support = parts.Support(jnp.ones((1, 2, 2, states), bool), None)
    counts = jnp.asarray(random.multinomial(30, random.dirichlet(ones / 2, (1, 2, 2))))
    values = random.normal(size=states).round(1)
    box, ball = parts.bernstein_box(support, counts, 0.1), parts.l1_ball(support, counts, 0.1)
    for place in np.ndindex(2, 2):
        bounds = np.stack([box.low[0][place], box.high[0][place]], 1)
        best = optimize.linprog(-values, A_eq=[ones], b_eq=[1], bounds=bounds)
        assert box.best(0, jnp.asarray(values))[place] == pytest.approx(-best.fun)
        # What is added to the centre, and then what is taken from it.
        centre, radius = np.asarray(ball.centre[0][place]), float(ball.radius[0][place])
        bounds = [(0, 1)] * states + [(0, share) for share in centre]
        rows = [np.r_[ones, ones]], [radius], [np.r_[ones, -ones]], [0]
        best = optimize.linprog(np.r_[-values, values], *rows, bounds)
        assert ball.best(0, jnp.asarray(values))[place] == pytest.approx(centre @ values - best.fun)


@pytest.mark.slow
def test_upper_and_lower_occupancies_bracket_the_truth():
    every = jnp.indices((H, S), jnp.int32)[1]
    for seed in range(4):
        mdp, task, support, _, random = instance(seed, True)
        truth = jnp.asarray(mdp.kernel.probabilities)
        policy = parts.proportional_to(task, jnp.asarray(random.random((H, S, A)))).table
        exact = [mdp.initial]
        for stage, kernel in enumerate(mdp.transitions()[:-1]):
            exact.append(np.einsum("s,sa,sat->t", exact[-1], policy[stage], kernel))
        for width, gap in ((0.1, 0.02), (0, 0)):
            box = parts.BoxSet.around(
                support, truth + width * random.uniform(-1, 1, truth.shape), width
            )
            upper, lower = (
                parts.reach_bound(box, task.initial, policy, every, u) for u in (True, False)
            )
            assert (lower <= np.array(exact) + 1e-9).all() and (
                upper >= np.array(exact) - 1e-9
            ).all()
            assert gap <= (upper - lower).max() < 4 * width + 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("kind", [pj.UobReps, pj.UcOReps, pj.VlsuobReps])
def test_confidence_sets_cover_at_their_level(kind):
    mdp = dense_mixture()
    truth = mdp.transitions()

    def covered(run):
        kernels = run.learner.kernels(run.task, run.state.model)
        if kind is pj.UcOReps:
            return (abs(truth - kernels.centre).sum(-1) <= kernels.radius).all()
        return ((kernels.low <= truth) & (truth <= kernels.high)).all()

    learners = pj.grid(kind, delta=0.1, radius_scale=[1, 0.03])
    results = run(mdp, learners, episodes=300, seeds=96, records=300, metrics={"in": covered})
    stated, shrunk = (results.curves(row, "in").min().mean() for row in (0, 1))
    assert stated >= 0.9 and shrunk < 0.5


@pytest.mark.slow
def test_large_steps_across_a_switch_converge():
    """Newton's steps can cycle here, if their merit is weighed anew each time."""
    mdp = pj.random_mixture(4, 3, 3, 4, concentration=0.05, reward_power=4, seed=2)
    learner, adversary = (
        pj.UcOReps(learning_rate=3.69, radius_scale=0.1528),
        pj.Switching(period=400),
    )
    assert not run(
        mdp, learner, adversary=adversary, episodes=800, seeds=[26, 47, 57, 78]
    ).failed.any()


@pytest.mark.parametrize("kind", ["known", pytest.param("ball", marks=pytest.mark.slow)])
def test_a_projection_on_many_states_is_the_nearest_occupancy(kind):
    """It must balance, and be no further from the weights than other occupancies in the set."""
    mdp, random = pj.grid_world(5, 5, 4, slip=0.4), np.random.default_rng(0)
    task, truth = mdp.task(9), jnp.asarray(mdp.kernel.probabilities)
    support, initial = parts.support_of(task), jnp.full(25, 1 / 25)
    ball = parts.BallSet(support, truth, jnp.full(truth.shape[:3], 0.2))
    kernels = parts.KnownSet(support, truth) if kind == "known" else ball
    ones = parts.reachable_logs(task, support, initial)
    logs = ones + random.normal(size=ones.shape)
    ours, *others = (
        np.exp(project(kernels, initial, logs + size * random.normal(size=ones.shape)))
        for size in (0, 0.01, 0.01, 1)
    )
    flows = expand(np.asarray(support.successors), ours[:, :, :, None], 25)[:, :, :, 0]
    arriving = np.vstack([initial, flows[:-1].sum((1, 2))])
    np.testing.assert_allclose(flows.sum((2, 3)), arriving, atol=1e-9)
    # At the optimum the gradient of the divergence is orthogonal to, or points along, every move.
    live = ours > 0
    gradient = np.log(ours[live]) - np.asarray(logs)[live]
    slopes = np.array([gradient @ (other - ours)[live] for other in others])
    assert (slopes > -1e-7).all() and (kind == "ball" or (slopes < 1e-7).all())


@pytest.mark.parametrize(
    "mdp",
    [
        pj.river_swim(),
        *(
            pytest.param(mdp, marks=pytest.mark.slow)
            for mdp in (pj.river_swim(support="unknown"), pj.grid_world(5, 5, 12, slip=0.4))
        ),
    ],
)
def test_newtons_method_needs_few_iterations(mdp, monkeypatch):
    """With a wrong derivative it still converges, but on a long horizon not in time."""
    monkeypatch.setattr("powers_jax.parts.projection.MOST_ITERATIONS", 10)
    task = mdp.task(9)
    support = parts.support_of(task)
    anything = parts.bernstein_box(support, parts.new_counts(task), 1.0)
    ones = parts.reachable_logs(task, support, task.initial)
    found = jax.jit(lambda logs: parts.project(anything, task.initial, logs))(ones)
    np.testing.assert_allclose(np.exp(found).sum((1, 2, 3)), 1)


def test_a_failed_projection_gives_no_policy_under_a_users_own_jit():
    """On large arrays, XLA's CPU library takes the maximum of NaN and a number for that number."""
    failed = jnp.full((48, 20, 6, 2, 3), jnp.nan, jnp.float32)
    assert np.isnan(jax.jit(parts.action_logits)(failed)).all()


@pytest.mark.slow
def test_a_grid_of_many_states_runs_one_run_at_a_time():
    mdp, learner = pj.grid_world(6, 6, 12), pj.UcOReps(learning_rate=1, radius_scale=0.01)
    regret = run(mdp, learner, episodes=30, seeds=1).final()
    assert 0 < np.ravel(regret)[0] < 30 * (mdp.optimal_value - mdp.uniform_value)
