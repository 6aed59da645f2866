"""Falling back to a plainer form of a program when one fails its check, and saying so."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from powers_jax.batching.checking import Fault, Unsound, known_faults, remember_fault
from powers_jax.batching.forms import forms_for
from powers_jax.batching.lockstep import Mismatch
from powers_jax.batching.tracing import Traces
from powers_jax.compiler.executables import Uncompilable
from powers_jax.components import traced_of
from powers_jax.learners.base import Learner

_T = TypeVar("_T")


def _in_words(mismatch: Mismatch, seed: int, learner: Learner) -> str:
    setting = ", ".join(f"{name}={value!r:.40}" for name, value in traced_of(learner).items())
    when = f"after episode {mismatch.stretch.first}" if mismatch.stretch else "at the start"
    run = f"seed {seed}" + f" with {setting}" * bool(setting)
    return f"{when} of {run}, {mismatch}"


class Fallback:
    """The forms that are left for one kind of learner. Several threads may use it at once."""

    def __init__(self, traces: Traces, kind: str, plain: bool, avoid: Sequence[str]) -> None:
        self._traces, self._kind, self._forms = traces, kind, forms_for(traces, plain)
        self._dropped: dict[str, Fault | None] = dict.fromkeys(avoid)

    @property
    def faults(self) -> tuple[Fault, ...]:
        return tuple(fault for fault in list(self._dropped.values()) if fault)

    def recall(self, device: Any) -> tuple[Fault, ...]:
        """Drop the forms that have failed on this machine before."""
        for form, what in list(known_faults(self._traces, device).items()):
            self._drop(form, f"in an earlier sweep, {what}")
        return self.faults

    def first_sound(
        self,
        attempt: Callable[[str, Mismatch | None], _T],
        begun: str | None,
        run_in: Callable[[int], tuple[int, Learner]],
        device: Any,
    ) -> _T:
        """`attempt(form, the last mismatch)` in the form `begun`, or else the fastest that passes.

        `run_in` gives the seed and the learner of a lane.
        """
        self.recall(device)
        last: Mismatch | None = None
        while forms := [form for form in self._forms if form not in self._dropped]:
            form = begun if begun in forms else forms[0]
            try:
                reached = attempt(form, last)
            except Mismatch as mismatch:
                self._drop(form, what := _in_words(last := mismatch, *run_in(mismatch.lane)))
                if form != "single":  # That gets another chance, as there is no other way on.
                    remember_fault(self._traces, device, form, what)
            except Uncompilable:
                if form == forms[-1]:
                    raise
                self._dropped[form] = None
            else:
                if form not in self._dropped:  # Another thread may have found a fault.
                    return reached
        stops = " ".join(fault.message for fault in self.faults[-1:])
        raise Unsound(stops or "every form of the program has failed its check", self.faults)

    def _drop(self, form: str, what: str) -> None:
        way_on = (
            "No plainer form is left, so its runs cannot be trusted. `pj.simulate` plays one."
            if form == "single"
            else "Its runs are computed again in a plainer form, which is slower."
        )
        message = f"the batched program for {self._kind!r} is wrong: {what}. {way_on}"
        self._dropped.setdefault(form, Fault(form, message))
