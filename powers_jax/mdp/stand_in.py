"""Sparse data that users' code can read as the table it stands for."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class StandIn(abc.ABC):
    """Reads as the array `self.table()`, which is built only if something asks for it."""

    @abc.abstractmethod
    def table(self) -> Any:
        """The whole array."""

    def __jax_array__(self) -> Array:
        return jnp.asarray(self.table())

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.table(), dtype)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(jax.Array, name):
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}")
        return getattr(self.table(), name)

    def __len__(self) -> int:
        return len(self.table())


def _forward(name: str) -> None:
    def method(self: StandIn, *others: Any) -> Any:
        tables = (other.table() if isinstance(other, StandIn) else other for other in others)
        return getattr(self.table(), name)(*tables)

    setattr(StandIn, name, method)


for _name in "add sub mul truediv floordiv mod pow matmul".split():
    _forward(f"__{_name}__")
    _forward(f"__r{_name}__")
for _name in "getitem iter neg abs eq ne lt le gt ge".split():
    _forward(f"__{_name}__")
