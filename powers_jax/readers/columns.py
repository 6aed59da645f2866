"""What each column of a table means. A column that could change the meaning is never ignored."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from powers_jax.errors import InputError, notice, unknown
from powers_jax.readers import account
from powers_jax.readers.account import plain
from powers_jax.readers.cells import Column
from powers_jax.readers.spreadsheet import Grid, Sheet, is_number
from powers_jax.readers.tables import Table

Columns = list[str] | dict[str, str]

HEADINGS = {
    "state": "idstatefrom statefrom fromstate state s from source src currentstate stateid st s1 "
    "startstate sourcestate origin originstate curstate current oldstate prevstate previousstate "
    "obs observation start sfrom state1 stateindex stateidx begin",
    "action": "idaction action a act actionid at decision control choice move u actionindex "
    "actionidx arm",
    "successor": "idstateto stateto tostate nextstate statenext next to s' state' sprime snext "
    "nexts s2 sp successor target destination dest dst newstate nextstateid endstate st1 ns "
    "targetstate destinationstate deststate successorstate resultstate resultingstate nextobs "
    "nextobservation end sto state2 stateprime nextstateindex nextstateidx succ",
    "probability": "probability prob p pr proba transitionprobability transitionprob transprob "
    "probabilities probs likelihood ptrans transitionproba",
    "reward": "reward rewards r rew payoff profit gain utility immediatereward expectedreward rt",
    "cost": "cost costs c loss losses immediatecost expectedcost stagecost",
    "outcome": "idoutcome outcome model idmodel",
    "terminal": "terminal terminated done isterminal isdone",
    "stage": "stage period step timestep time t h epoch decisionepoch idstage timeperiod",
    "episode": "episode ep round k date day week month year datetime timestamp",
    "count": "count counts n frequency freq visits",
}
# What a heading means only where no other column does.
_SECOND_MEANINGS = {"successor": "idoutcome outcome model idmodel", "reward": "value values"}
_NOTHING = {"", "0", "0.0", "false", "no"}


class Form(NamedTuple):
    """What a kind of table may and must hold."""

    meanings: Sequence[str]
    required: Sequence[str]
    assumed: Mapping[int, Sequence[str]] = {}  # for a file with no header, by its width
    key: str = "columns"  # by which a user says what its columns are
    budgeted: bool = False  # whether a cost may stand beside a reward, as a constraint

    @property
    def known(self) -> dict[str, str]:
        """From headings to meanings."""
        return {heading: name for name in self.meanings for heading in HEADINGS[name].split()}


def grid_of(table: Table, words: Sequence[str], columns: Columns | None) -> Grid:
    """The header is sought by these words, and by those in `columns`."""
    own = [word for pair in columns.items() for word in pair] if isinstance(columns, dict) else []
    known = {plain(word) for word in (*words, *own)} - {""}
    return table.grid(lambda heading: plain(heading) in known)


def headings_of(grid: Grid) -> list[str]:
    return list(grid.header or [""] * len(grid.cells))


def given_for(header: Sequence[str], columns: Columns | None, key: str) -> list[str | None]:
    """What the user says of each column."""
    if isinstance(columns, list):
        if len(columns) != len(header):
            raise InputError(f"{key} lists {len(columns)} meanings for {len(header)} columns")
        return list(columns)
    folded, words = [heading.casefold() for heading in header], {}
    for heading, word in (columns or {}).items():
        if heading.casefold() not in folded and word.casefold() in folded:
            heading, word = word, heading  # Written the other way round.
        if heading.casefold() not in folded:
            raise unknown(f"heading in {key}:", heading, filter(None, header))
        words[heading if heading in header else header[folded.index(heading.casefold())]] = word
    return [words.get(heading) for heading in header]


def meanings_of(grid: Grid, form: Form, columns: Columns | None, name: str) -> list[str | None]:
    """Each column's meaning, "ignore", or None where nothing tells."""
    known, header = form.known, headings_of(grid)
    if grid.header is None and not isinstance(columns, list):
        if (guess := form.assumed.get(len(header))) is None:
            raise InputError(
                f"there is no header, and {len(header)} columns could mean several things; name "
                f"them in order with `{form.key}`, from: {', '.join(form.meanings)}"
            )
        columns = list(guess)
        notice(
            f"{name} has no header, so its columns were taken to be {', '.join(guess)}; "
            f"`{form.key}` overrides that"
        )
    given = given_for(header, columns, form.key)
    for word in given:
        if word is not None and plain(word) not in (*known, "", "ignore"):
            raise unknown(f"meaning in {form.key}:", word, {*form.meanings, "ignore"})
    found = [
        known.get(plain(heading)) if word is None else known.get(plain(word), "ignore")
        for heading, word in zip(header, given, strict=True)
    ]
    for need in (need.split(" or ") for need in form.required):
        words = _SECOND_MEANINGS.get(need[0], "").split()
        for place, heading in enumerate(header):
            if plain(heading) in words and given[place] is None and not set(need) & set(found):
                found[place] = need[0]
                notice(f"{name}: the column {heading!r} was taken for the {need[0]}")
    return found


def is_text(column: Column) -> bool:
    return not any(map(is_number, column.distinct))


def is_harmless(heading: str, column: Column, place: int) -> bool:
    """Remarks, row numbers and columns of one value are, unless their heading says otherwise."""
    cells = column.distinct
    if account.is_weighty(heading) and not (account.is_remark(heading) and is_text(column)):
        words = {cell.lower() for cell in cells}
        unit = len(words) == 1 and is_text(column) and not words & {"true", "yes", "t", "y"}
        return cells == [""] or (account.adds(heading) and (words <= _NOTHING or unit))
    counts = place == 0 and len(cells) == len(column) and all(map(str.isdigit, cells))
    return account.is_remark(heading) or len(cells) == 1 or (counts and not heading)


def account_for_others(grid: Grid, harmless: Mapping[int, bool], name: str, key: str) -> None:
    """For the columns at these places, which were not used."""
    header, by_heading = headings_of(grid), dict[str, bool]()
    for place, fine in harmless.items():
        by_heading[header[place]] = fine and by_heading.get(header[place], True)
    account.account_for(name, "column", by_heading, lambda others: account.advice(key, others))


def account_for_rows(rows: Mapping[int, list[str]], name: str) -> None:
    """For titles, other levels of the header, and rows with no values."""
    shown = [f"row {line} ({', '.join(filter(None, row))[:60]})" for line, row in rows.items()]
    if shown:
        notice(f"{name}: skipping {', '.join(shown[:5])}{', ...' * (len(shown) > 5)}")


def sheet_of(grid: Grid, form: Form, found: Sequence[str | None], name: str) -> Sheet:
    """The columns by their meanings, with an account of all else in the table."""
    header, places = headings_of(grid), dict[str, int]()
    for place, meaning in enumerate(found):
        if meaning in places:
            raise InputError(
                f"the columns {header[places[meaning]]!r} and {header[place]!r} mean the same; "
                f'`{form.key}` can say what each one is, or "ignore"'
            )
        if meaning not in (None, "ignore"):
            places[str(meaning)] = place
    others = [place for place, meaning in enumerate(found) if meaning is None]
    if missing := [need for need in form.required if not places.keys() & need.split(" or ")]:
        heading = header[others[0]] if len(others) == 1 else "its heading"
        raise InputError(
            f"no column {', '.join(missing)} in the header ({', '.join(header)[:120]}); if it is "
            f"there, say so, as in {account.line(form.key, {heading: missing[0].split()[0]})}"
        )
    harmless = {place: is_harmless(header[place], grid.cells[place], place) for place in others}
    account_for_others(grid, harmless, name, form.key)
    if "reward" in places and "cost" in places and not form.budgeted:
        skip = account.line(form.key, {header[places["cost"]]: "ignore"})
        raise InputError(
            f"there is both a reward and a cost; {skip} reads the reward alone, and the key "
            "'budget' makes the cost a constraint"
        )
    account_for_rows({n: row for n, row in grid.above.items() if row != grid.header}, name)
    cells = {meaning: grid.cells[place] for meaning, place in places.items()}
    return Sheet(cells, grid.lines, grid.delimiter)
