"""Rewards in a file of their own, beside a transition list."""

from collections.abc import Sequence

import numpy as np

from powers_jax.errors import InputError, notice
from powers_jax.mdp.transitions import Transitions
from powers_jax.readers import columns, ids
from powers_jax.readers.account import notice_costs, plain
from powers_jax.readers.numbers import decimal_mark, read_numbers
from powers_jax.readers.spreadsheet import Grid, Sheet
from powers_jax.readers.tables import Table

_FORM = columns.Form(
    ["state", "action", "successor", "stage", "reward", "cost"],
    ["state", "reward or cost"],
    {
        2: ["state", "reward"],
        3: ["state", "action", "reward"],
        4: ["state", "action", "successor", "reward"],
    },
    "reward_columns",
)


def paid(sheet: Sheet, mark: str, name: str, column: str = "reward") -> np.ndarray:
    """Each row's amount in that column. Where there is no reward, it is minus the cost."""
    if column in sheet.columns:
        return read_numbers(sheet, column, mark)
    notice_costs(name)
    return 0 - read_numbers(sheet, "cost", mark)


def check_distinct(sheet: Sheet, codes: np.ndarray, what: str) -> None:
    order = np.argsort(codes, kind="stable")
    if len(twice := np.flatnonzero(np.diff(codes[order]) == 0)):
        first, second = (sheet.lines[row] for row in order[twice[0] : twice[0] + 2])
        raise InputError(f"row {first} and row {second} are for the same {what}")


def shared_out(
    given: columns.Columns | None,
    first: Grid,
    table: Table,
    own: columns.Columns | None,
    budgeted: bool,
) -> tuple[columns.Columns | None, Sheet]:
    """The part of `columns` that is for the transition list, and the second file's columns.

    A heading in both files is meant for both, unless the second has no use for it.
    """
    both, known = given if isinstance(given, dict) else {}, _FORM.known
    grid = columns.grid_of(table, [*known, "value", *both], own)
    here, there = ({h.casefold() for h in one.header or ()} for one in (first, grid))
    theirs = {
        heading: word
        for heading, word in both.items()
        if heading.casefold() in there
        and (
            heading.casefold() not in here
            or (plain(heading) not in (*known, "value") and plain(word) in (*known, "ignore"))
        )
    }
    own = own if isinstance(own, list) else theirs | (own or {})
    found = columns.meanings_of(grid, _FORM, own, table.name)
    sheet = columns.sheet_of(grid, _FORM._replace(budgeted=budgeted), found, table.name)
    ours = {h: word for h, word in both.items() if h not in theirs or h.casefold() in here}
    return ours if both else given, sheet


def rewards_of(
    name: str,
    sheet: Sheet,
    moves: Transitions,
    states: Sequence[str],
    actions: Sequence[str],
    stages: Sequence[str] | None,
    column: str = "reward",
) -> np.ndarray:
    """[stages or 1, transitions]: the reward of each of `moves`, at each of the file's stages."""
    mark, layers = decimal_mark(sheet, None, ["reward", "cost"]), 1
    axes = {"state": states, "action": actions, "successor": states}
    keys = [key for key in axes if key in sheet.columns]
    sizes = [len(axes[key]) for key in keys]
    given = [
        ids.Finder(axes[k]).column(sheet, k, "action" if k == "action" else "state") for k in keys
    ]
    codes = np.ravel_multi_index(given, sizes)
    wanted = np.ravel_multi_index([getattr(moves, key) for key in keys], sizes)[None]
    if "stage" in sheet.columns:
        own, stage = ids.stages_of(sheet, mark)
        if stages is not None:
            own, stage = list(stages), ids.Finder(stages).column(sheet, "stage", "stage")
        layers, size = len(own), int(np.prod(sizes))
        offsets = moves.layer.astype(np.int64) if stages is not None else np.arange(layers)[:, None]
        codes, wanted = codes + stage * size, wanted + offsets * size
    check_distinct(sheet, codes, ", ".join(["stage"] * (layers > 1) + keys))
    order, values = np.argsort(codes), paid(sheet, mark, name, column)
    places = order[np.searchsorted(codes[order], wanted).clip(max=len(codes) - 1)]
    found = codes[places] == wanted
    if not found.all():
        notice(f"{name} has no row for {(~found).sum():,} of the transitions, so they pay 0")
    if unused := len(codes) - len(np.unique(places[found])):
        notice(
            f"{name}: {unused:,} rows are for no transition, such as a final state's, and pay "
            "nothing"
        )
    return np.where(found, values[places], 0)
