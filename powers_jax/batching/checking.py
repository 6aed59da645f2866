"""Comparing a batch's program with plain JAX on one run."""

from typing import NamedTuple

from powers_jax.errors import InputError


class Fault(NamedTuple):
    """A form of a program that did not give what plain JAX gives."""

    form: str
    message: str


class Unsound(InputError):
    """No form of a program passed its check."""

    def __init__(self, message: str, faults: tuple[Fault, ...] = ()) -> None:
        super().__init__(message)
        self.faults = faults
