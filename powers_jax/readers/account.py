"""The rule of every reader: each part of the input is used, named in a notice, or refused.

A reader takes the columns, arrays or attributes that it knows, and brings the rest here.
"""

import re
from collections.abc import Callable, Mapping, Sequence

from powers_jax.errors import InputError, notice

# Words by which a name shows that its part is there for people only.
_REMARKS = re.compile(
    r"name|label|note|comment|remark|desc|author|citation|reference|url|^(index|idx|id|row|no)$"
)
# Words by which a name shows that its part belongs to the model, whatever else it says.
_ADDING = (
    r"cost|penalt|fees?$|toll|bonus|reward|(?<!de)termin|done|absorb|trunc|^(is)?(final|goal)$"
)
_WEIGHTY = (
    rf"discount|gamma|weight|duration|mask|avail|allow|valid|legal|feasib|init|scale|{_ADDING}"
)


def plain(name: str) -> str:
    """Lower case, without a unit in brackets, spaces or punctuation; s' keeps its prime."""
    return re.sub(r"\(.*?\)|\[.*?\]|[^a-z0-9']", "", re.sub("[’′]", "'", name.lower()))


def is_remark(name: str) -> bool:
    return bool(_REMARKS.search(plain(name)))


def is_weighty(name: str) -> bool:
    return bool(re.search(_WEIGHTY, plain(name)))


def adds(name: str) -> bool:
    """Whether it names a payment or an ending, so that zeros in it would change nothing."""
    return bool(re.search(_ADDING, plain(name)))


def listing(names: Sequence[str], most: int = 8) -> str:
    shown = [repr(name) if "," in name else name for name in names]
    return ", ".join(shown if len(names) <= most else [*shown[: most - 3], "...", *shown[-2:]])


def line(key: str, meanings: Mapping[str, str]) -> str:
    """The line of an experiment file that gives these meanings."""
    pairs = ", ".join(f'"{name}" = "{meaning}"' for name, meaning in meanings.items())
    return f"{key} = {{ {pairs} }}"


def advice(key: str, doubtful: list[str]) -> str:
    return f"say what it is, as in {line(key, dict.fromkeys(doubtful, 'ignore'))}"


def notice_costs(source: str) -> None:
    notice(f"{source} holds costs, so rewards and values are their negatives; regret is extra cost")


def account_for(
    source: str, kind: str, harmless: Mapping[str, bool], remedy: Callable[[list[str]], str]
) -> None:
    """`harmless` says of each part that was not used whether it cannot change the meaning.

    `remedy` gives the line that settles what the others are.
    """
    if doubtful := [name for name, fine in harmless.items() if not fine]:
        raise InputError(
            f"the {kind}{'s' * (len(doubtful) > 1)} {', '.join(map(repr, doubtful))} could change "
            f"the meaning, and would not be read; {remedy(doubtful)}"
        )
    if harmless:
        notice(f"{source}: ignoring the {kind}s {', '.join(map(repr, harmless))}")
