"""Constrained MDPs, with costs from an array or a file."""

import os
import warnings
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from powers_jax import files
from powers_jax.arguments import Real, checked, real_array
from powers_jax.errors import InputError, Notice, located, notice
from powers_jax.mdp.altered import phases_of
from powers_jax.mdp.amounts import stage_table
from powers_jax.mdp.base import MDP, check_constrainable, with_constraint
from powers_jax.mdp.finite import LinearMixtureMDP
from powers_jax.readers import account, columns, ids
from powers_jax.readers.array_files import matlab_arrays
from powers_jax.readers.formats import format_of
from powers_jax.readers.layouts import dense, transitions_in
from powers_jax.readers.named_arrays import Naming, from_named, names_by_meaning
from powers_jax.readers.numbers import decimal_mark, read_numbers
from powers_jax.readers.reward_tables import check_distinct
from powers_jax.readers.spreadsheet import Grid, Sheet
from powers_jax.readers.tables import is_frame, path_of, table_of

_AXES = ("stage", "state", "action")
_FORM = columns.Form([*_AXES, "successor", "cost"], ["state or action", "cost"])


def _one_table(costs: Any) -> Any:
    """Nested lists of numbers are one table. To a grid, a list of tables or files is an axis."""
    if isinstance(costs, list | tuple):
        fits = not any(isinstance(x, str | os.PathLike) or getattr(x, "ndim", 0) > 1 for x in costs)
    else:
        fits = isinstance(costs, str | os.PathLike | None) or hasattr(costs, "__array__")
    if not fits:
        raise ValueError("should be one array [S, A] or [H, S, A], or a file")
    return costs


Costs = Annotated[Any, PlainValidator(_one_table)]


def _own_states(mdp: MDP) -> int:
    """A reader may have added a last state, in which episodes rest once they have ended."""
    ended = getattr(mdp, "ended", None)
    return len(mdp.initial) - int(ended is not None and ended[-1])


def _from_arrays(path: Path, matlab: bool) -> Any:
    arrays = matlab_arrays(path) if matlab else files.read_arrays(path)
    named = [name for name in arrays if Naming({}).meaning(name, arrays) == "costs"]
    if len(found := named or list(arrays)) != 1:
        raise InputError(f"it holds {account.listing(list(arrays))}; call just one of them costs")
    return dense("costs", arrays[found[0]])


def _from_matrix(grid: Grid, mdp: MDP) -> np.ndarray:
    """[S, A], from a table with no header but, perhaps, the numbers of the actions."""
    cells = {f"cost {number}": column for number, column in enumerate(grid.cells, 1)}
    sheet = Sheet(cells, grid.lines, grid.delimiter)
    mark = decimal_mark(sheet, None, list(cells))
    rows = np.stack([read_numbers(sheet, key, mark) for key in cells], 1)
    numbered = np.array_equal(rows[0], range(len(cells)))
    return rows[1:] if numbered and len(rows) == _own_states(mdp) + 1 else rows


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
            return _from_matrix(grid, mdp)
        found = columns.meanings_of(grid, _FORM, None, table.name)
        others = [(grid.header[n], grid.cells[n], n) for n, one in enumerate(found) if one is None]
        doubtful = not all(columns.is_harmless(*other) for other in others)
        if doubtful or "successor" in found or "cost" not in found:
            raise InputError(
                f"the header is {account.listing(grid.header)}, but a table of costs has just the "
                "columns state, action, cost and perhaps stage, or no header and a row for each "
                "state. A cost that depends on the next state goes in the transition list"
            )
        return _from_rows(columns.sheet_of(grid, _FORM, found, table.name), mdp, table.name)


def _on_all_states(costs: Any, mdp: MDP) -> np.ndarray:
    """[H, S, A]. An episode that has ended costs nothing, as it pays nothing."""
    table, own = real_array("costs", costs, finite=False), _own_states(mdp)
    short = table.ndim > 1 and table.shape[-2] == own < len(mdp.initial)
    table = np.insert(table, own, 0, axis=-2) if short else table
    table = stage_table("costs", table, mdp.reward_table.shape, mdp.mask)
    if not isinstance(mdp, LinearMixtureMDP) or mdp.ended is None:
        return table
    names, charged = np.array(mdp.state_names or range(len(mdp.ended)), str), table.any((0, 2))
    if (over := charged & mdp.ended).any():
        shown = account.listing(names[over].tolist())
        notice(f"an episode of {mdp.name} is over in the states {shown}, so they cost nothing")
    moves, entered = phases_of(mdp)[0], mdp.initial > 0
    entered[moves.successor[moves.successor != moves.state]] = True
    if (dead := charged & ~entered & ~mdp.ended).any():
        message = (
            f"no episode of {mdp.name} enters the states {account.listing(names[dead].tolist())}, "
            "so their costs are never charged. If a step towards one ends the episode, give that "
            "step the cost, times its chance of doing so"
        )
        if not (charged & entered & ~mdp.ended).any():
            raise InputError(message)
        notice(message)
    return np.where(mdp.ended[:, None], 0, table)


def budgeted(
    budget: float, arrays: dict[str, Any], naming: Naming, keys: dict[str, Any], *how: Any
) -> tuple[Any, dict[str, Any]]:
    """As `from_named`, for arrays with costs beside their rewards, in any layout of those."""
    names = names_by_meaning(arrays, naming)
    if not {"rewards", "costs"} <= names.keys():
        raise InputError(
            "a budget needs arrays of rewards and of costs; `arrays` can say which they are, or "
            "`pj.constrained` (in a file, the key 'costs') can add costs"
        )
    paid, spent = names["rewards"], names["costs"]
    given = naming.given | {spent: "ignore"}
    mdp, others = from_named(arrays, naming._replace(given=given), keys, *how)

    # The costs are read as the rewards of a twin, which has the same actions.
    given = naming.given | {paid: "ignore", spent: "rewards"}
    ended, mask = mdp.ended, mdp.mask
    if mask is not None and not names.keys() & {"mask", "state_indices"}:
        states = transitions_in(
            kind := "kernels" if "kernels" in names else "transitions",
            arrays[names[kind]],
            keys.get("layout", "SAS" if names[kind] == "Q" else None),
        )[0].shape[1]
        arrays, given = arrays | {"mask": mask[:, :states]}, given | {"mask": "mask"}
    with warnings.catch_warnings(), located(f"reading {spent} as it reads rewards"):
        warnings.simplefilter("ignore", Notice)
        twin = from_named(arrays, naming._replace(given=given), keys, *how)[0]
    # Either of the two may have needed a state of its own for the end of an episode.
    costs = np.pad(twin.rewards, ((0, 0), (0, 1), (0, 0)))[:, : len(mdp.initial)]
    costs = costs if ended is None else np.where(ended[:, None], 0, costs)
    return with_constraint(mdp, costs, budget), others


@checked
def constrained(mdp: MDP, costs: Costs = None, budget: Real | None = None) -> MDP:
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
    if mdp.constraint is not None:
        return with_constraint(mdp, mdp.constraint.costs, budget)
    check_constrainable(mdp)
    inputs = dict(mdp.inputs)
    if is_frame(costs):
        costs = _from_table(costs, mdp)
    elif isinstance(costs, str | os.PathLike):
        if (kind := format_of(path := path_of(costs, "costs"), "costs")) == "text":
            costs = _from_table(path, mdp)
        else:
            with located(path):
                costs = _from_arrays(path, kind == "matlab")
        inputs[str(path)] = files.sha256(path)
    made = with_constraint(mdp, _on_all_states(costs, mdp), budget)
    made.inputs = inputs
    return made
