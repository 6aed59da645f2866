"""Running batches of one kind of learner on one problem, a slice of time at a go."""

import bisect
import dataclasses
import math
import time
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from powers_jax.arrays import to_device
from powers_jax.batching.checking import Fault, Timed, Watched, is_tested
from powers_jax.batching.fallback import Fallback
from powers_jax.batching.forms import FORMS, batched, copied, lane_of
from powers_jax.batching.layouts import MOST_LEGS, Layout
from powers_jax.batching.lockstep import Lockstep, Mismatch
from powers_jax.batching.tracing import Signature, Traces, traces_for
from powers_jax.compiler.executables import executable
from powers_jax.compiler.jaxprs import varies
from powers_jax.components import is_builtin
from powers_jax.errors import InputError, notice
from powers_jax.learners.base import Learner
from powers_jax.parts.policies import Policy, TablePolicy
from powers_jax.precision import Precision, use_precision
from powers_jax.simulation import preflight
from powers_jax.simulation.building import build_world
from powers_jax.simulation.episodes import Run, begin, measure, play
from powers_jax.simulation.failures import first_fault
from powers_jax.simulation.metrics import Metrics
from powers_jax.simulation.problem import PerSeed, Problem
from powers_jax.simulation.world import World

_CALL_SECONDS, _CALL_BYTES = 0.25, 5e6
_COPY_SHARE = 0.04


@dataclasses.dataclass(frozen=True)
class Recipe:
    """Runs that can share a batch: they differ only in seed and in the learner's numbers."""

    problem: Problem
    learner: Learner
    records: tuple[int, ...]  # the episode counts at which metrics are read
    precision: Precision = "float32"
    diagnose: bool = False
    may_prune: bool = True
    metrics: Metrics = ()
    own_adversaries: bool = False  # whether each run has its own parameters of the adversary
    plain: bool = False  # no rewriting and no hints: `jit` and `vmap` alone
    avoid: tuple[str, ...] = ()  # forms of the program that are known to have failed their check


class Batch(NamedTuple):
    seeds: np.ndarray  # [runs]
    numbers: np.ndarray  # [runs, n]: each learner's `numbers_of`
    layout: Layout
    adversaries: tuple[np.ndarray, ...] = ()  # [runs, ...] for each leaf, with `own_adversaries`


class Timing(NamedTuple):
    """Sums for a line through the calls' times. Long calls count most: short ones are overhead."""

    products: float = 0.0
    squares: float = 0.0

    def after(self, episodes: int, seconds: float) -> "Timing":
        return Timing(self.products + episodes * seconds, self.squares + episodes**2)

    @property
    def seconds(self) -> float:
        """For one episode."""
        return self.products / self.squares if self.squares else math.nan


class Segment(NamedTuple):
    """A batch after `episodes` episodes."""

    episodes: int
    values: np.ndarray  # [runs, metrics, records so far]
    state: list[Any]
    form: str = "fast"  # of the program that has computed it, from episode 0 on
    faults: tuple[Fault, ...] = ()  # the forms of this runner's program that have failed so far
    timing: Timing = Timing()  # of one run's share of the compiled calls


def numbers_of(learner: Learner) -> list[Any]:
    """The hyperparameters that may differ within a batch. Arrays are shared by all its runs."""
    return [leaf for leaf in jax.tree.leaves(learner) if np.isscalar(leaf)]


def _with_numbers(learner: Learner, numbers: Iterable[Any]) -> Any:
    given = iter(numbers)
    return jax.tree.map(lambda leaf: next(given) if np.isscalar(leaf) else leaf, learner)


def _shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
    array = np.asarray(leaf)
    return jax.ShapeDtypeStruct(array.shape, jax.dtypes.canonicalize_dtype(array.dtype))


def on_host(segment: Segment) -> Segment:
    """With plain NumPy arrays, to store or send."""
    return segment._replace(state=[np.asarray(leaf) for leaf in segment.state])


class Runner:
    """A checked and traced recipe. Several threads may use it at once."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe, problem = recipe, recipe.problem
        self._per_seed = isinstance(problem.mdp, PerSeed)
        self.run = run = Run(np.uint32(0), recipe.learner, problem.adversary, self._world(None))
        self.has_user_code = preflight.has_user_code(run, recipe.metrics)
        varying = Run(
            seed=True,
            learner=jax.tree.map(np.isscalar, run.learner),
            adversary=jax.tree.map(lambda _: recipe.own_adversaries, run.adversary),
            world=jax.tree.map(lambda _: self._per_seed, run.world),
        )
        with use_precision(recipe.precision), preflight.blaming_user_code(run, recipe.metrics):
            leaves, structure = jax.tree.flatten(run)
            shapes, flags = tuple(map(_shape_of, leaves)), tuple(jax.tree.leaves(varying))
            x64, partitionable = recipe.precision == "float64", jax.threefry_partitionable.value
            signature = Signature(
                structure, shapes, flags, recipe.diagnose, x64, partitionable, recipe.metrics
            )
            self.traces = (Traces if self.has_user_code else traces_for)(signature)
        self.fallback = Fallback(self.traces, recipe.learner.kind, recipe.plain, recipe.avoid)
        self._compared: set[tuple[str, bytes]] = set()  # Forms and hyperparameters, to their end.
        self._strides = dict.fromkeys(FORMS, 1)

    def check(self) -> None:
        """Try any code of the user's, and give notices. Call it once the run is known to fit."""
        recipe = self.recipe
        with use_precision(recipe.precision), preflight.blaming_user_code(self.run, recipe.metrics):
            preflight.check_first_episode(self.run)
        preflight.give_notices(recipe.problem, self.run, recipe.precision == "float32")

    def _world(self, seed: int | None) -> World:
        recipe, problem = self.recipe, self.recipe.problem
        fresh = isinstance(problem.mdp, PerSeed) and seed is not None
        mdp = problem.mdp(seed) if fresh else problem.example  # type: ignore[operator, arg-type]
        # Fresh instances may differ in the states they reach, and would then differ in shape.
        prune = recipe.may_prune and not self._per_seed
        prune &= all(is_builtin(f) or getattr(f, "prunable", False) for _, f in recipe.metrics)
        options: dict[str, Any] = {"may_prune": prune, "feedback": problem.feedback}
        options["metrics"] = recipe.metrics
        return build_world(mdp, recipe.learner, problem.adversary, problem.episodes, **options)

    def _worlds(self, seeds: Sequence[int]) -> World:
        """One world for each seed, stacked on a first axis."""
        worlds = {seed: self._world(seed) for seed in set(seeds)}
        shapes = jax.tree.map(np.shape, self.run.world)
        for seed, world in worlds.items():
            if jax.tree.flatten(jax.tree.map(np.shape, world)) != jax.tree.flatten(shapes):
                raise InputError(
                    f"the MDPs of seeds 0 and {seed} differ in shape or in functions. Tabular ones "
                    "with known support also need equally many transitions; 'unknown' lifts that"
                )
        return jax.tree.map(lambda *leaves: np.stack(leaves), *(worlds[seed] for seed in seeds))

    def inputs(self, batch: Batch) -> list[np.ndarray]:
        """The leaves of a batch of `Run`s, padded to the layout's width with its last run."""
        rows = np.minimum(np.arange(batch.layout.width), len(batch.seeds) - 1)
        seeds, learner = batch.seeds[rows], _with_numbers(self.run.learner, batch.numbers[rows].T)
        world = self._worlds(seeds.tolist()) if self._per_seed else self.run.world
        adversary: Any = [leaf[rows] for leaf in batch.adversaries] or self.run.adversary
        leaves = jax.tree.leaves(Run(seeds, learner, adversary, world))
        signature = self.traces.signature
        return [
            np.asarray(np.moveaxis(leaf, 0, batch.layout.axis) if varies else leaf, shape.dtype)
            for leaf, shape, varies in zip(leaves, signature.leaves, signature.varying, strict=True)
        ]

    def advance(
        self, batch: Batch, segment: Segment | None, seconds: float, device: Any
    ) -> Segment:
        """Go on from `segment`, or from the start, until the end or for about `seconds`.

        If the form of the program fails its check, the batch starts again in a plainer one.
        """

        def attempt(form: str, failure: Mismatch | None) -> Segment:
            start = segment if segment and segment.form == form else None
            return self._advance(form, batch, start, seconds, device, failure)

        def run_in(lane: int) -> tuple[int, Learner]:
            return batch.seeds[lane], _with_numbers(self.run.learner, batch.numbers[lane].tolist())

        with use_precision(self.recipe.precision), jax.default_device(device):
            begun = segment.form if segment else None
            reached = self.fallback.first_sound(attempt, begun, run_in, device)
        return reached._replace(faults=self.fallback.faults)

    def _advance(
        self,
        form: str,
        batch: Batch,
        segment: Segment | None,
        seconds: float,
        device: Any,
        failure: Mismatch | None,
    ) -> Segment:
        inputs, traces, layout = self.inputs(batch), self.traces, batch.layout
        program = batched(form, traces, layout, inputs, len(batch.seeds), device)
        # A callback would fire again in the reference, and its form is plain JAX on one run.
        if (is_tested(device) and not self.has_user_code) or traces.calls_back:
            return self._played(Timed(program), form, batch, segment, seconds)
        if failure is not None:  # A plainer form may have the same fault.
            Lockstep(program, layout, inputs).check_where(failure)
        settings = {(form, numbers.tobytes()): lane for lane, numbers in enumerate(batch.numbers)}
        newcomers = [lane for setting, lane in settings.items() if setting not in self._compared]
        episodes = self.recipe.records[-1]
        watched = Watched(program, layout, inputs, len(batch.seeds), episodes, newcomers)
        reached = self._played(watched, form, batch, segment, seconds)
        self._compared.update(settings if reached.episodes == episodes else ())
        return reached

    def _played(
        self, program: Timed, form: str, batch: Batch, segment: Segment | None, seconds: float
    ) -> Segment:
        records, count, began = self.recipe.records, len(batch.seeds), time.monotonic()
        # A copy, since the program overwrites it and the segment may yet be saved.
        state = program.start() if segment is None else copied(segment.state, program.device)
        jax.block_until_ready(state)
        # Every slice copies the state, so a large one gets longer slices.
        seconds = min(max(seconds, (time.monotonic() - began) / _COPY_SHARE), 5 * seconds)
        # Every call maps its working memory afresh, so a large state gets longer calls too.
        held = sum(leaf.nbytes for leaf in jax.tree.leaves(state))
        call_seconds = _CALL_SECONDS * min(max(1, held / _CALL_BYTES), 8)
        empty = np.empty((count, len(self.traces.metrics), 0), self.recipe.precision)
        done, values = (segment.episodes, [segment.values]) if segment else (0, [empty])
        recorded, deadline = values[0].shape[2], time.monotonic() + seconds
        timing = segment.timing if segment else Timing()
        lanes = count if form == "single" else batch.layout.width
        while recorded < len(records):
            began, ahead = time.monotonic(), records[recorded : recorded + MOST_LEGS]
            furthest = min(ahead[-1], done + self._strides[form])
            stop = program.stop_before(done, furthest)
            stops = [done, *(mark for mark in ahead if mark < stop), stop]
            state, metrics = program.advance(state, stops)
            timing = timing.after(stop - done, program.seconds / lanes)
            reached = bisect.bisect(ahead, stop)
            values.append(metrics[:count, :, :reached].copy())
            if stop == furthest:  # Calls stay short, so that progress shows and Ctrl-C is heard.
                pace = (stop - done) / max(time.monotonic() - began, 1e-6)
                self._strides[form] = max(1, int(pace * call_seconds))
            done, recorded = stop, recorded + reached
            if time.monotonic() >= deadline:
                break
        return Segment(done, np.concatenate(values, axis=2), state, form, timing=timing)

    def finish(self, batch: Batch) -> Segment:
        """All its episodes on the first device, with a notice of any new fault."""
        known = self.fallback.faults
        segment = self.advance(batch, None, math.inf, jax.local_devices()[0])
        if segment.faults and not known:
            notice(segment.faults[0].message)
        return segment

    def first_fault(self, learner: Learner, seed: int) -> str | None:
        """Where a run that turned NaN first went wrong, in words."""
        run = Run(np.uint32(seed), learner, self.run.adversary, self._world(seed))

        def call(function: Any, *given: Any) -> Any:
            return executable(function, given, jax.local_devices()[0])()(*given)

        with use_precision(self.recipe.precision):
            return first_fault(to_device(run), self.recipe.records[-1], call)

    def policy(self, segment: Segment, batch: Batch, learner: Learner) -> Policy:
        """The policy that a batch's first run would play next, in the MDP's own states."""
        with use_precision(self.recipe.precision):
            leaves = to_device(lane_of(segment.state, self.traces.carried, batch.layout, 0))
            bare = jax.tree.unflatten(jax.tree.structure(self.traces.progress), leaves)
            progress = self.traces.with_keys(bare)
            world = to_device(
                self._world(int(batch.seeds[0])) if self._per_seed else self.run.world
            )
            policy = learner.policy(world.seeded(np.uint32(batch.seeds[0])).task, progress.learner)
            return policy if world.rows is None else TablePolicy(world.unpruned(policy.table))

    def uses_episodes(self, learner: Learner) -> bool:
        """Whether what this learner does can depend on K, with its numbers as they are."""
        run = self.run._replace(learner=None)  # type: ignore[arg-type]

        def both(episodes: Any, run: Run, progress: Any, index: Any) -> Any:
            task = dataclasses.replace(run.world.task, episodes=episodes)
            run = run._replace(learner=learner, world=run.world._replace(task=task))
            progress = self.traces.with_keys(progress)
            read = measure(run, progress, index, self.recipe.metrics)
            return begin(run, self.recipe.diagnose), play(run, progress, index), read

        with use_precision(self.recipe.precision):
            given = (1.0, jax.tree.map(_shape_of, run), self.traces.progress, np.int32(0))
            traced = jax.make_jaxpr(both)(*given)
        return any(varies(traced, [place == 0 for place in range(len(traced.in_avals))]))
