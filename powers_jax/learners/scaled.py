"""Hyperparameters that are a number, or a multiple of a formula such as "0.1*theory"."""

import dataclasses
import math
from typing import Annotated, Any

import jax
from jax import Array
from jax.typing import ArrayLike
from pydantic import PlainValidator

from powers_jax.components import Traced


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Scaled(Traced):
    """constant + theory · (the paper's value) + log_det · (the log-determinant radius).

    They are traced, so a grid that mixes numbers and "theory" still compiles once. The determinant
    is costly, so its multiple is None unless asked for.
    """

    constant: Any = 0.0
    theory: Any = 0.0
    log_det: Any = None

    def as_written(self) -> float | str:
        for name in ("theory", "log_det"):
            if multiple := getattr(self, name):
                return name if multiple == 1 else f"{multiple!r}*{name}"
        return self.constant

    def __repr__(self) -> str:
        return repr(self.as_written() if isinstance(self.constant, float) else vars(self))


def resolve(value: Any, theory: ArrayLike, log_det: ArrayLike = 0.0) -> Array:
    if not isinstance(value, Scaled):  # A traced number, given inside a user's own vmap.
        value = Scaled(value)
    if value.log_det is not None:
        return value.log_det * log_det
    return value.constant + value.theory * theory


def _parser(*formulas: str, positive: bool = False, words: tuple[str, ...] = ()) -> PlainValidator:
    def parse(value: Any) -> Any:
        if isinstance(value, Scaled):
            value = value.as_written()
        name, multiple = "constant", value
        if isinstance(value, str):
            text = value.lower().replace(" ", "")
            if text in words:
                return text
            factor, _, name = text.rpartition("*")
            try:
                multiple = float(factor or 1) if name in formulas else None
            except ValueError:
                multiple = None
        if isinstance(multiple, bool) or not isinstance(multiple, int | float):
            choices = ", ".join(repr(word) for word in (*formulas, *words))
            raise ValueError(f"should be a number, {choices}, or a multiple such as '0.1*theory'")
        if not math.isfinite(multiple) or multiple < 0 or (positive and multiple == 0):
            raise ValueError(f"should be finite and {'greater than' if positive else 'at least'} 0")
        return Scaled(**{name: float(multiple)} if multiple else {})

    return PlainValidator(parse)


Radius = Annotated[float | str | Scaled, _parser("theory", "log_det")]
PositiveOrTheory = Annotated[float | str | Scaled, _parser("theory", positive=True)]
LearningRate = Annotated[float | str | Scaled, _parser("theory", words=("adahedge",))]
