"""Forms of a program that failed their check, and the runs that they computed.

A fault is a note in the store. From the moment that it is written, no reader sees those runs,
whichever process adds them and however late. They are deleted afterwards.
"""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np

FAULT = "fault"
Note = dict[str, Any]


def scope_of(environment: str) -> list[Any]:
    """Another kind of device or another version compiles another program, with its own check."""
    found = json.loads(environment)
    return [found.get(name) for name in ("platform", "powers-jax", "jaxlib")]


def voided(notes: Iterable[Note], keys: Iterable[str], form: str, environment: str) -> np.ndarray:
    """For each key, whether its runs are void if they were computed in this way."""
    named = {
        key
        for note in notes
        if note["form"] == form and note["scope"] == scope_of(environment)
        for key in note["keys"]
    }
    return np.array([key in named for key in keys], bool)
