"""The named arrays of .mat files, and reward sequences in NumPy's files."""

from pathlib import Path
from typing import Any

import numpy as np

from powers_jax import files, limits
from powers_jax.arguments import real_array
from powers_jax.errors import InputError
from powers_jax.readers import account
from powers_jax.readers.leftovers import is_about, is_text
from powers_jax.readers.named_arrays import Naming
from powers_jax.readers.series_header import WHEN


def matlab_arrays(path: Path) -> dict[str, Any]:
    """Cell arrays become lists, and sparse matrices stay sparse. Nothing is unpickled."""
    from scipy import io

    try:
        with files.opened(path, limits.ARRAY_BYTES) as file:
            for name, shape, kind in io.whosmat(file):
                if kind != "sparse":
                    limits.check_array(name, *shape)
            file.seek(0)
            found = io.loadmat(file)
    except InputError:
        raise
    except Exception as error:  # SciPy raises a dozen kinds on a damaged file.
        raise InputError(f"{path} is not a whole MATLAB file ({error})") from None
    arrays: dict[str, Any] = {}
    waiting = [(name, "", value) for name, value in found.items() if not name.startswith("__")]
    for name, within, value in waiting:
        if value.dtype.names and value.size == 1:  # A struct's fields count as variables.
            waiting += [(field, name, value[field].item()) for field in value.dtype.names]
        else:
            name = f"{within}.{name}" if name in arrays else name
            arrays[name] = value.ravel() if value.dtype == object else value
    return arrays


def reward_array(
    arrays: dict[str, np.ndarray], given: dict[str, str], costs: bool, source: str
) -> np.ndarray:
    """The one array of rewards or costs, with an account of the others."""
    meanings = {name: Naming(given).meaning(name, arrays) for name in arrays}
    paying = [name for name in arrays if meanings[name] in ("rewards", "costs")]
    paying = paying or [name for name in arrays if meanings[name] != "ignore"]
    if len(paying) != 1 and "rewards" not in paying:
        raise InputError(
            f"it holds {len(arrays)} arrays ({account.listing(list(arrays))}); say which to play, "
            f"as in {account.line('arrays', dict.fromkeys(paying[:1], 'rewards'))}"
        )
    chosen = "rewards" if "rewards" in paying else paying[0]
    tables = real_array(chosen or "the array", arrays[chosen])

    def is_harmless(name: str, array: np.ndarray) -> bool:
        if account.plain(name).removesuffix("s") in WHEN and array.ndim == 1:
            return bool((array[1:] > array[:-1]).all())
        # Names for the columns of [N, A] may put them in another order than the MDP's.
        if is_text(array):
            return tables.ndim != 2 or array.size != tables.shape[1] or array.size == 1
        return is_about(name) or (array.size == 1 and not account.is_weighty(name))

    others = {
        n: is_harmless(n, a) for n, a in arrays.items() if n != chosen and meanings[n] != "ignore"
    }
    account.account_for(source, "array", others, lambda names: account.advice("arrays", names))
    if meanings[chosen] == "costs" and not costs:
        account.notice_costs(source)
    return 0 - tables if costs or meanings[chosen] == "costs" else tables
