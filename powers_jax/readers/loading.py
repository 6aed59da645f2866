"""MDPs and reward sequences from files."""

from pathlib import Path
from typing import Any

import numpy as np

from powers_jax import files
from powers_jax.arguments import Horizon, Real, checked
from powers_jax.errors import InputError, located
from powers_jax.mdp.finite import LinearMixtureMDP
from powers_jax.mdp.transitions import Support
from powers_jax.readers import leftovers
from powers_jax.readers.array_files import matlab_arrays, reward_array
from powers_jax.readers.columns import Columns
from powers_jax.readers.costs import budgeted
from powers_jax.readers.endings import EmptyRows
from powers_jax.readers.formats import format_of
from powers_jax.readers.ids import Start
from powers_jax.readers.layouts import ArrayLayout
from powers_jax.readers.named_arrays import Naming, from_named
from powers_jax.readers.series import RewardSeries
from powers_jax.readers.tables import is_frame, path_of, table_of
from powers_jax.readers.transition_list import read_transition_list, sheets_of


def _from_table(source: Any, options: dict[str, Any]) -> LinearMixtureMDP:
    encoding, second = options.pop("encoding", None), options.pop("rewards", None)
    if second is not None:
        if not is_frame(second) and format_of(path_of(second, "rewards"), "rewards") != "text":
            raise InputError(f"{second}: rewards beside a transition list must be text, with ids")
        second = table_of(second, encoding)
    table = table_of(source, encoding)
    with located(table.place):
        if "start" not in options:
            raise InputError("a transition list needs the key 'start'")
        for key in options.keys() & {"layout", "arrays"}:
            raise InputError(f"{key} does not apply to a transition list")
        if "reward_columns" in options and second is None:
            raise InputError("reward_columns is for a second file, which the key 'rewards' names")
        given, own = options.pop("columns", None), options.pop("reward_columns", None)
        sheets, name = (
            sheets_of(table, given, second, own, "budget" in options),
            Path(table.name).stem,
        )
        del table  # Its text may be large.
        return read_transition_list(*sheets, name, **options)


@checked
def load_mdp(
    path: Any,
    *,
    horizon: Horizon | None = None,
    start: Start | None = None,
    support: Support | None = None,
    layout: ArrayLayout | None = None,
    weights: list[float] | list[list[float]] | np.ndarray | None = None,
    rewards: Any = None,
    columns: Columns | None = None,
    encoding: str | None = None,
    reward_columns: Columns | None = None,
    arrays: dict[str, str] | None = None,
    empty_rows: EmptyRows | None = None,
    budget: Real | None = None,
) -> LinearMixtureMDP:
    """An MDP from a transition list or logged steps in CSV, or the arrays of an .npz or .mat file.

    Args:
        path: The file, or a pandas DataFrame in place of a CSV file.
        horizon: H, unless the file has stages of its own.
        start: A state id as the file spells it, or a table from ids to probabilities. For arrays,
            the start state's index, counted from 0.
        support: For a tabular MDP, whether the successors are "known" (the default) or "unknown".
        layout: For transition arrays whose shape does not tell, "SAS", "ASS" or "SSA".
        weights: For a mixture, the weights of its base kernels; equal by default.
        rewards: A second file or DataFrame with the rewards of a transition list.
        columns: What a transition list's columns mean: a list in their order, or a dict from
            headings to meanings, such as {"phase": "stage", "site": "ignore"}.
        encoding: For text that is neither Unicode nor Windows-1252, such as "shift_jis".
        reward_columns: Like `columns`, for the second file alone.
        arrays: What a file's arrays mean, such as {"legal": "mask", "noise": "ignore"}.
        empty_rows: Whether an action whose probabilities are all 0 is "missing", or an "exit" that
            pays and ends the episode. Needed only if it has a reward.
        budget: It makes the file's costs, beside its rewards, a constraint, as `constrained` does.

    Example:
        >>> Path("mdp.csv").write_text("state,action,next_state,probability,reward\\n0,stay,0,1,2")
        >>> mdp = pj.load_mdp("mdp.csv", horizon=5, start=0)
    """
    given: dict[str, Any] = {"horizon": horizon, "start": start, "support": support}
    given |= {"layout": layout, "weights": weights, "rewards": rewards, "columns": columns}
    given |= {"encoding": encoding, "reward_columns": reward_columns, "arrays": arrays}
    given |= {"empty_rows": empty_rows, "budget": budget}
    options = {key: value for key, value in given.items() if value is not None}
    kind = "text" if is_frame(path) else format_of(path := path_of(path, "path"), "MDP")
    if kind == "text":
        mdp = _from_table(path, dict(options))
    else:
        held = matlab_arrays(path) if kind == "matlab" else files.read_arrays(path)
        keys = {key: value for key, value in options.items() if key not in ("arrays", "budget")}
        with located(path):
            how = Naming(arrays or {}), keys, path.stem, kind == "matlab"
            mdp, others = from_named(held, *how) if budget is None else budgeted(budget, held, *how)
            harmless = {n: leftovers.changes_nothing(n, one, mdp) for n, one in others.items()}
            costly = any(how[0].meaning(name, held) == "costs" for name in others)
            hint = leftovers.MEANINGS + "; the key 'budget' makes the costs a constraint" * costly
            leftovers.account_for(mdp.name, harmless, "array", "arrays", hint)
    mdp.parameters = {k: v for k, v in options.items() if k not in ("support", "rewards")}
    read = [one for one in (path, rewards) if one is not None and not is_frame(one)]
    mdp.inputs = {str(one): files.sha256(Path(one)) for one in read}
    return mdp


@checked
def load_rewards(
    path: Any,
    *,
    columns: Columns | None = None,
    encoding: str | None = None,
    costs: bool = False,
    header: bool | None = None,
    arrays: dict[str, str] | None = None,
) -> Any:
    """A reward sequence, to give as `tables` to `Replay`, `Switching` or `Drifting`.

    An .npy file gives its array: [N, A], or [N, H, S, A] in which H, or H and S, may be 1. A CSV
    file gives a series whose ids are matched to the MDP's when it is run. It has a row for each
    episode and a column for each action, or else the columns episode, state, action and reward.

    Args:
        path: The file, a pandas DataFrame in place of a CSV file, or an array.
        columns: What a CSV file's columns mean, as for `load_mdp`.
        encoding: For text that is neither Unicode nor Windows-1252.
        costs: Whether the numbers are costs or losses, so that the rewards are their negatives.
        header: Whether a first row of numbers names the columns, where that is unclear.
        arrays: What the arrays of an .npz file mean, as for `load_mdp`.

    Example:
        >>> Path("prices.csv").write_text("date,0,1\\n2024-01-01,0.1,0.3\\n2024-01-02,0.4,0.0")
        >>> adversary = pj.Replay(tables=pj.load_rewards("prices.csv"))
    """
    bare = hasattr(path, "__array__") and not is_frame(path)
    if is_frame(path) or (not bare and format_of(path_of(path, "path"), "rewards") == "text"):
        if arrays is not None:
            raise InputError("arrays applies to .npz files only")
        return RewardSeries(table_of(path, encoding), columns, costs, header)
    held, name = ({"": path}, "the array") if bare else (files.read_arrays(Path(path)), str(path))
    with located(name):
        if (columns, encoding, header) != (None, None, None):
            raise InputError("columns, encoding and header apply to text files only")
        return reward_array(held, arrays or {}, costs, name)
