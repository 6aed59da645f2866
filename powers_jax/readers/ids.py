"""Ids are names. Two spellings are one id only where that is sure, and numbers sort as numbers."""

import ast
import contextlib
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from powers_jax.errors import InputError, notice
from powers_jax.mdp.distributions import ROUNDING
from powers_jax.readers.account import listing
from powers_jax.readers.spreadsheet import Sheet

Start = int | float | str | tuple[Any, ...] | dict[Any, float]

_MOST_ROUNDING = 0.01
# 1.000 may be a thousand, so three zeros prove nothing.
_WHOLE = re.compile(r"(-?[1-9]\d*|-?0)(\.(0{1,2}|0{4,}))?|(-?0)\.000")
_SCIENTIFIC = re.compile(r"-?\d\.\d+e[+-]\d\d")  # As savetxt writes every number.
_NUMBER = re.compile(r"[+-]?(\d{1,30}\.?\d{0,30}|\.\d{1,30})(e[+-]?\d\d?)?")


def spelt(cell: Any) -> str:
    """One spelling for 7 and 7.0, as a program writes an id that passed through a float."""
    text = unicodedata.normalize("NFC", " ".join(str(cell).split()))
    if value_of(text) is not None:
        text = text.replace("−", "-")
    if _SCIENTIFIC.fullmatch(text):
        text = repr(float(text))
    whole = _WHOLE.fullmatch(text)
    return str(int(whole[1] or whole[4])) if whole and len(text) < 60 else text


def value_of(id: str, mark: str = ".") -> Decimal | None:
    text = id.replace("−", "-").replace(mark, ".")
    return Decimal(text) if _NUMBER.fullmatch(text) else None


def in_order(ids: Iterable[str], mark: str = ".") -> list[str]:
    """Numbers by their value, and then names by the alphabet."""

    def order(id: str) -> tuple[bool, Decimal, str, str]:
        value = value_of(id, mark)
        return value is None, value or Decimal(0), id.casefold(), id

    return sorted(ids, key=order)


def _sure(id: str) -> Any:
    """What all spellings of a tuple share: (0, 1), (0,1), [0 1] and (np.int64(0), 1.0)."""
    if id[:1] + id[-1:] in ("()", "[]"):
        text = re.sub(r"(?<=[\d.]) (?=[-\d])", ",", re.sub(r"np\.\w+\((.*?)\)", r"\1", id))
        with contextlib.suppress(ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
            with warnings.catch_warnings(action="ignore"):
                hash(value := as_key(ast.literal_eval(text)))
            if isinstance(value, tuple):
                return value
    return re.sub(r" ?([,()\[\]]) ?", r"\1", id)


def is_tuple(id: Any) -> bool:
    return isinstance(id, str) and isinstance(_sure(id), tuple)


def _likeness(id: str) -> Any:
    """What ids share that may be one: 01 and 1, 0.3 and 0.30000001, s_1 and S 1, 0,1 and (0, 1)."""
    if (value := value_of(id)) is not None:
        return value if value == value.to_integral_value() else Decimal(f"{value:.5e}")
    text = re.sub(r"^[(\[](.*?),?[)\]]$", r"\1", re.sub(r" ?, ?", ",", id.casefold()))
    text = re.sub(
        r"(?<=[a-z]{2})[ -](?=[a-z]{2})", "_", re.sub(r"^([a-z]+)[ _](?=\d)", r"\1", text)
    )
    text = re.sub(r"(?<=[a-z]{3})\.$", "", text) if id.islower() or id.istitle() else text
    return re.sub(r"(^|,)['\"](.*?)['\"](?=,|$)", r"\1\2", text)


def as_key(state: Any) -> Any:
    """JSON and NumPy turn tuples into lists and arrays."""
    if isinstance(state, np.ndarray | np.generic):
        state = state.tolist()
    return tuple(map(as_key, state)) if isinstance(state, list | tuple) else state


def numbered(sheet: Sheet, mark: str, *names: str) -> tuple[list[str], list[np.ndarray]]:
    """The ids in these columns, in order, and each row's index in them."""
    first: dict[Any, str] = {}
    spelling: dict[str, str] = {}
    for name in names:
        if (row := sheet.columns[name].first(lambda cell: not cell)) is not None:
            raise InputError(f"row {sheet.lines[row]}: no {name}")
        for cell in sorted(set(sheet.columns[name].distinct) - spelling.keys()):
            spelling[cell] = first.setdefault(_sure(id := spelt(cell)), id)
    for cell, id in [(cell, id) for cell, id in spelling.items() if spelt(cell) != id][:1]:
        notice(f"spellings such as {cell!r} and {id!r} were taken for one {names[0]}")
    ids = in_order(first.values(), mark)
    seen: dict[str, str] = {}
    for id in ids:
        if (other := seen.setdefault(id.casefold(), id)) != id:
            raise InputError(f"the {names[0]}s {other!r} and {id!r} differ only in letter case")
    places = {id: place for place, id in enumerate(ids)}
    return ids, [sheet.columns[n].map(lambda c: places[spelling[c]], np.int32) for n in names]


def check_look_alikes(ids: Sequence[str], kind: str, with_rows: np.ndarray | None = None) -> None:
    """Ids that look alike are two if each has rows of its own. Otherwise one may be a slip."""
    first: dict[Any, int] = {}
    keys = ((n, key) for n, id in enumerate(ids) for key in (_likeness(id), value_of(id, ",")))
    places = ((first.setdefault(key, n), n) for n, key in keys if key is not None)
    pairs = [[one, other] for one, other in places if one != other]
    for one, other in pairs:
        if with_rows is not None and not with_rows[[one, other]].all():
            what = "name" if value_of(ids[one], ",") is None else "number"
            raise InputError(
                f"the {kind}s {ids[one]!r} and {ids[other]!r} may be one {what} spelt in two ways, "
                "since one has no rows; spell it in one way, or give both rows"
            )
    for one, other in pairs[:1]:
        notice(f"{ids[one]!r} and {ids[other]!r} are taken as two {kind}s")


class Finder:
    """Finds an id that was written elsewhere: as it is, or else if only one is like it."""

    _KEYS: tuple[Callable[[str], Any], ...] = (
        str,
        _sure,
        lambda id: id.casefold() if (value := value_of(id)) is None else value,
    )

    def __init__(self, ids: Sequence[str]) -> None:
        self._ids, self._places = ids, [dict[Any, list[int]]() for _ in self._KEYS]
        for key, places in zip(self._KEYS, self._places, strict=True):
            for place, id in enumerate(ids):
                places.setdefault(key(spelt(id)), []).append(place)

    def get(self, given: Any) -> int | None:
        id = spelt(given)
        for key, places in zip(self._KEYS, self._places, strict=True):
            if len(found := places.get(key(id), [])) == 1:
                return found[0]
        return None

    def find(self, given: Any, what: str, kind: str) -> int:
        if (place := self.get(given)) is None:
            raise InputError(f"{what} {given!r} is not one of the {kind}s ({listing(self._ids)})")
        return place

    def column(self, sheet: Sheet, name: str, kind: str) -> np.ndarray:
        column = sheet.columns[name]
        if (row := column.first(lambda cell: self.get(cell) is None)) is not None:
            self.find(column[row], f"row {sheet.lines[row]}:", kind)
        return column.map(self.get, np.int64)


def start_of(start: Start, states: Sequence[str]) -> np.ndarray:
    """[S], from an id or from a table of ids and their probabilities."""
    initial, finder = np.zeros(len(states)), Finder(states)
    shares: Mapping[Any, float] = start if isinstance(start, dict) else {start: 1.0}
    for given, share in shares.items():
        initial[finder.find(given, "start =", "state")] += share
    if not (initial.min() >= 0 and abs(initial.sum() - 1) <= _MOST_ROUNDING + 1e-9):
        raise InputError(f"start must hold probabilities that sum to 1, not {initial.sum():.6g}")
    if abs(initial.sum() - 1) > ROUNDING:
        notice(f"start sums to {initial.sum():.6g}, and was renormalised")
    return initial / initial.sum()


def stages_of(sheet: Sheet, mark: str) -> tuple[list[str], np.ndarray]:
    """The stages in order, and each row's. They must be evenly spaced numbers, or ISO dates."""
    ids, (stage,) = numbered(sheet, mark, "stage")
    values = [value for id in ids if (value := value_of(id, mark)) is not None]
    dates = all(re.fullmatch(r"\d{4}-\d\d(-\d\d)?", id) for id in ids)
    steps = set(np.diff(np.array(values)))
    if len(ids) > 1 and not dates and (len(values) < len(ids) or len(steps) > 1):
        raise InputError(
            f"the stages ({listing(ids)}) should be numbers in order, with none left out"
        )
    return ids, stage
