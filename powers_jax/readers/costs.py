"""Constrained MDPs, with costs from an array or a file."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from powers_jax import files
from powers_jax.arguments import Real, checked, real_array
from powers_jax.errors import InputError, located, notice
from powers_jax.mdp.base import MDP, with_constraint
from powers_jax.readers import account, columns, ids
from powers_jax.readers.array_files import matlab_arrays
from powers_jax.readers.formats import format_of
from powers_jax.readers.layouts import dense
from powers_jax.readers.named_arrays import Naming
from powers_jax.readers.numbers import decimal_mark, read_numbers
from powers_jax.readers.reward_tables import check_distinct
from powers_jax.readers.spreadsheet import Grid, Sheet
from powers_jax.readers.tables import is_frame, path_of, table_of

_AXES = ("stage", "state", "action")
_FORM = columns.Form([*_AXES, "cost"], ["state or action", "cost"])


def _from_arrays(path: Path, matlab: bool) -> Any:
    arrays = matlab_arrays(path) if matlab else files.read_arrays(path)
    named = [name for name in arrays if Naming({}).meaning(name, arrays) == "costs"]
    if len(found := named or list(arrays)) != 1:
        raise InputError(f"it holds {account.listing(list(arrays))}; call just one of them costs")
    return dense("costs", arrays[found[0]])


def _from_matrix(grid: Grid) -> np.ndarray:
    """[S, A], from a table with no header."""
    cells = {f"cost {number}": column for number, column in enumerate(grid.cells, 1)}
    sheet = Sheet(cells, grid.lines, grid.delimiter)
    mark = decimal_mark(sheet, None, list(cells))
    return np.stack([read_numbers(sheet, key, mark) for key in cells], 1)


def _from_rows(sheet: Sheet, mdp: MDP, name: str) -> np.ndarray:
    """[H, S, A], from rows that name a state, an action or both, and perhaps a stage."""
    mark, shape = decimal_mark(sheet, None, ["cost"]), mdp.reward_table.shape
    places = {}
    for key, size in zip(_AXES, shape, strict=True):
        if key == "stage" and key in sheet.columns:
            stages, places[key] = ids.stages_of(sheet, mark)
            if len(stages) != size:
                raise InputError(f"it has {len(stages)} stages, but the horizon is {size}")
        elif key in sheet.columns:
            names = getattr(mdp, f"{key}_names", None) or list(map(str, range(size)))
            places[key] = ids.Finder(names).column(sheet, key, key)
    sizes = [size if key in places else 1 for key, size in zip(_AXES, shape, strict=True)]
    index: Any = [places.get(key, np.zeros(len(sheet.lines), int)) for key in _AXES]
    check_distinct(sheet, codes := np.ravel_multi_index(index, sizes), ", ".join(places))
    table = np.full(sizes, np.nan)
    table.flat[codes] = read_numbers(sheet, "cost", mark)
    table, ended = np.broadcast_to(table, shape), getattr(mdp, "ended", None)
    if ended is not None and "state" not in places:
        table = np.where(ended[:, None], 0, table)
    wanted = (True if mdp.mask is None else mdp.mask) & (True if ended is None else ~ended[:, None])
    if missing := (np.isnan(table) & wanted).any(0).sum():
        notice(f"{name} has no row for {missing:,} pairs of a state and an action, so they cost 0")
    return np.nan_to_num(table)


def _from_table(source: Any, mdp: MDP) -> np.ndarray:
    table = table_of(source, None)
    with located(table.place):
        grid = columns.grid_of(table, list(_FORM.known), None)
        if grid.header is None:
            return _from_matrix(grid)
        found = columns.meanings_of(grid, _FORM, None, table.name)
        if None in found or "cost" not in found:
            raise InputError(
                f"the header is {account.listing(grid.header)}, but a table of costs has only the "
                "columns state, action, cost and perhaps stage, or no header and a row for each "
                "state. A cost that depends on the next state goes in the transition list"
            )
        return _from_rows(columns.sheet_of(grid, _FORM, found, table.name), mdp, table.name)


def with_added_state(costs: Any, mdp: MDP) -> np.ndarray:
    """A reader may have added a last state, in which episodes rest once they have ended."""
    table, ended = real_array("costs", costs, finite=False), getattr(mdp, "ended", None)
    if ended is not None and ended[-1] and table.ndim > 1 and table.shape[-2] == len(ended) - 1:
        return np.insert(table, len(ended) - 1, 0, axis=-2)
    return table


@checked
def constrained(mdp: MDP, costs: Any = None, budget: Real | None = None) -> MDP:
    """The MDP with one constraint: the expected costs of each episode sum to at most `budget`.

    `optimal_value` and `regret` then refer to the best fixed policy that keeps it, which may be
    random, and runs record `violation` and `strong_violation`. Its `constraint` has the `costs`,
    the `budget`, the `least_cost`, whether it `binds`, and its `multiplier`.

    Args:
        mdp: Any finite MDP whose kernel does not change.
        costs: [S, A] or [H, S, A], in any units; a file or DataFrame with them; or None, to give
            another budget to an MDP that has costs.
        budget: For one episode, in the units of the costs.

    Example:
        >>> costs = np.tile([0.0, 1.0], (6, 1))  # To swim upstream costs 1.
        >>> mdps = pj.grid(pj.constrained, mdp=pj.river_swim(), costs=costs, budget=[5, 10])
    """
    if budget is None:
        raise InputError("the key 'budget' is missing")
    if (costs is None) == (mdp.constraint is None):
        raise InputError(
            "the key 'costs' is missing"
            if costs is None
            else f"{mdp.name} has a constraint already, and one is the limit"
        )
    inputs = dict(mdp.inputs)
    if mdp.constraint is not None:
        costs = mdp.constraint.costs
    elif is_frame(costs):
        costs = _from_table(costs, mdp)
    elif isinstance(costs, str | os.PathLike):
        if (kind := format_of(path := path_of(costs, "costs"), "costs")) == "text":
            costs = _from_table(path, mdp)
        else:
            with located(path):
                costs = _from_arrays(path, kind == "matlab")
        inputs[str(path)] = files.sha256(path)
    made = with_constraint(mdp, with_added_state(costs, mdp), budget)
    made.inputs = inputs
    return made
