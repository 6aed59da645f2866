"""The plan of a sweep: which settings share a program, and what their runs are called.

It is made once, and joining a store, replaying it and dividing the work all take it from there.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from powers_jax.batching.runner import Recipe, Runner
from powers_jax.compiler.fingerprints import OPAQUE
from powers_jax.components import has_own_code, is_builtin
from powers_jax.experiments.experiment import Sweep
from powers_jax.mdp.factored_mdp import FactoredMDP
from powers_jax.simulation.feedback import in_full
from powers_jax.store.chunks import Store
from powers_jax.store.manifest import Manifest, Traced, manifest_of


class Group:
    """Settings whose runs can share a batch. It is traced when that is first needed."""

    def __init__(self, recipe: Recipe, rows: np.ndarray) -> None:
        self.recipe, self.rows, self._checked = recipe, rows, False

    def __reduce__(self) -> tuple[Any, ...]:
        """Traces cannot travel, so another process makes its own."""
        return Group, (self.recipe, self.rows)

    @functools.cached_property
    def runner(self) -> Runner:
        return Runner(self.recipe)

    def check(self) -> None:
        if not self._checked:
            self.runner.check()
            self._checked = True

    def avoid(self, form: str) -> None:
        if form not in self.recipe.avoid:
            self.recipe = dataclasses.replace(self.recipe, avoid=(*self.recipe.avoid, form))
            vars(self).pop("runner", None)

    def traced(self) -> Traced | None:
        """What names its runs if they execute a user's code. No other group is traced for that."""
        recipe, problem = self.recipe, self.recipe.problem
        own_parts = any(
            map(has_own_code, (recipe.learner, problem.adversary, in_full(problem.feedback)))
        )
        own_metrics = not all(is_builtin(metric) for _, metric in recipe.metrics)
        possible = own_parts or own_metrics or isinstance(problem.example, FactoredMDP)
        if not (possible and self.runner.has_user_code):
            return None
        _, learner, adversary, world = self.runner.run
        hosted = [world.arena.low, world.arena.high, world.task.features]
        hosted += [world.task.survey] * has_own_code(learner)
        program = self.runner.traces.fingerprint
        return Traced(self.rows.tolist(), program, OPAQUE in program, hosted, adversary)


def _nothing() -> None:
    """The claim of a plan whose manifest another process stores."""


class Plan(NamedTuple):
    sweep: Sweep
    groups: list[Group]
    manifest: Manifest
    store: Store
    claim: Callable[[], None] = _nothing  # stores the manifest, once every check has passed

    def episodes(self, runs: np.ndarray) -> int:
        """In all of these runs [settings, seeds]."""
        counts = zip(self.sweep.settings, runs.sum(1).tolist(), strict=True)
        return sum(setting.problem.episodes * count for setting, count in counts)


def groups_of(sweep: Sweep, plain: bool = False, earlier: Sequence[Group] = ()) -> list[Group]:
    """`earlier` are those of this sweep before it gained more settings, and keep their traces."""
    known = {int(group.rows[0]): group for group in earlier}
    alike: dict[Any, list[int]] = {}
    for row, (problem, learner, _) in enumerate(sweep.settings):
        leaves, structure = jax.tree.flatten(learner)
        shared = tuple(type(leaf) if np.isscalar(leaf) else id(leaf) for leaf in leaves)
        alike.setdefault((problem, structure, shared), []).append(row)
    groups, options = [], sweep.options
    for rows in alike.values():
        problem, learner, _ = sweep.settings[rows[0]]
        how = options.recorded(problem.episodes), options.precision, options.diagnostics
        recipe = Recipe(problem, learner, *how, metrics=sweep.metrics, plain=plain)
        groups.append(known.get(rows[0]) or Group(recipe, np.array(rows)))
        groups[-1].rows = np.array(rows)
    return groups


def plan_of(
    sweep: Sweep,
    store: Store | None = None,
    *,
    plain: bool = False,
    keep_states: bool = False,
    earlier: Sequence[Group] = (),
) -> Plan:
    groups = groups_of(sweep, plain, earlier)
    traced = [found for group in groups if (found := group.traced())]
    return Plan(sweep, groups, manifest_of(sweep, traced, keep_states), store or Store())
