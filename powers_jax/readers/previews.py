"""The first rows of a reward series under their actions, so that a person can see a misreading."""

from typing import Any

import numpy as np

from powers_jax.mdp.base import MDP
from powers_jax.readers.series import names_of

_ROWS, _COLUMNS, _WIDTH = 3, 12, 16


def preview(tables: Any, mdp: MDP) -> dict[str, Any] | None:
    """At the first stage and the likeliest start, if `tables` [N, H, S, A] tell those apart."""
    if not isinstance(tables, np.ndarray) or tables.ndim != 4 or mdp.rewards.ndim != 3:
        return None
    by_state, start = tables.shape[2] > 1, int(mdp.initial.argmax())
    return {
        "mdp": mdp.name,
        "length": len(tables),
        "by_stage": tables.shape[1] > 1,
        "state": names_of(mdp, 0)[start] if by_state else None,
        "actions": names_of(mdp, 1),
        "first_rows": tables[:_ROWS, 0, start * by_state].tolist(),
    }


def preview_text(series: dict[str, Any]) -> str:
    where = ", at the first stage" * series["by_stage"]
    where += "" if series["state"] is None else f", in state {series['state']}"
    rows = [["row", *(name[:_WIDTH] for name in series["actions"])]]
    rows += [[str(n), *(f"{x:.6g}" for x in row)] for n, row in enumerate(series["first_rows"])]
    if len(rows[0]) > _COLUMNS + 1:
        rows = [[*row[:_COLUMNS], "...", row[-1]] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  " + "  ".join(map(str.rjust, row, widths)) for row in rows]
    title = f"rewards for {series['mdp']}: the first of {series['length']:,} rows{where}"
    return "\n".join([title, *lines])
