"""Acting on a program that failed its check: say so, remove its runs, and never use it again."""

import time
from collections.abc import Iterable

import jax

from powers_jax.batching.checking import Fault
from powers_jax.errors import notice
from powers_jax.store import states
from powers_jax.store.faults import FAULT, Note, scope_of
from powers_jax.sweeps.engines.base import local_environment
from powers_jax.sweeps.planning import Group, Plan

_LOOK_SECONDS = 5.0  # Between looks for what other processes have found.


class Faults:
    """What the store knows of the faults of a plan's programs, kept up to date."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._store = plan, plan.store.root
        self._environment: str | None = None
        self._told: set[str] = set()  # One notice for a program, however many forms fail.
        self._looked = time.monotonic()
        self.notes: list[Note] = []
        self.removed: set[tuple[str, int]] = set()  # The runs that this process has to make good.
        self.look()

    def _names(self, group: Group) -> set[str]:
        settings = (self._plan.manifest["settings"][row] for row in group.rows)
        return {one[name] for one in settings for name in ("key", "lineage") if name in one}

    def _reach(self, note: Note) -> tuple[list[Group], Note]:
        """The groups that run a note's program, and the note with all of their settings."""
        named = set(note["keys"])
        groups = [
            group
            for group in self._plan.groups
            if group.runner.traces.fingerprint == note["program"] or named & self._names(group)
        ]
        return groups, note | {"keys": sorted(named.union(*map(self._names, groups)))}

    def computing_in(self, environment: str) -> None:
        """From now on, the groups avoid the forms that have failed there."""
        self._environment, self.notes = environment, []
        self.look()

    def recall(self) -> None:
        """Act on what other sweeps on this machine have found in the programs of a user's code."""
        for group in self._plan.groups:
            own = "program" in self._plan.manifest["settings"][group.rows[0]]
            if own and (known := group.runner.fallback.recall(jax.local_devices()[0])):
                self.computing_in(local_environment())
                self.found(group, known)

    def look(self) -> None:
        self._looked = time.monotonic()
        if not (news := [note for note in self._store.notes(FAULT) if note not in self.notes]):
            return
        for note in news:
            groups, wider = self._reach(note)
            self.notes += [note, wider]
            if wider != note:
                self._store.add_note(FAULT, wider)
            if groups and note["program"] not in self._told:
                self._told.add(note["program"])
                notice(note["message"])
            if self._environment and scope_of(self._environment) == note["scope"]:
                for group in groups:
                    group.avoid(note["form"])
        for store in self._store.family():
            self.removed |= store.remove_voided()
            for folder in states.folders(store.folder):
                states.remove_voided(folder, self.notes)

    def look_if_due(self) -> None:
        if time.monotonic() - self._looked >= _LOOK_SECONDS:
            self.look()

    def found(self, group: Group, faults: Iterable[Fault]) -> None:
        assert self._environment is not None
        if not (news := [fault for fault in faults if fault.form not in group.recipe.avoid]):
            return
        about = {"program": group.runner.traces.fingerprint, "scope": scope_of(self._environment)}
        about["keys"] = sorted(self._names(group))
        for fault in news:
            self._store.add_note(FAULT, self._reach(about | fault._asdict())[1])
        self.look()
