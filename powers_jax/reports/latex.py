"""Tables for pdflatex, at their natural width. They need no package, but use booktabs if loaded."""

import math
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

from powers_jax.reports.names import SYMBOLS

# In points, with a little to spare: an article's line, and one of two columns of 3.25 inches.
LINE, COLUMN = 340.0, 232.0
_GAP, _PAGE_LINES = 8.0, 48
_TEXT_WIDTHS = (200.0, 130.0, 100.0, 75.0, 58.0, 45.0)
_START = r"""{\fontsize{8}{10}\selectfont\setlength{\tabcolsep}{4pt}
\providecommand{\toprule}{\hline\noalign{\vskip2pt}}
\providecommand{\midrule}{\noalign{\vskip1pt}\hline\noalign{\vskip2pt}}
\providecommand{\bottomrule}{\noalign{\vskip1pt}\hline}"""
# Only what is wider than the line shrinks, and only if the document has graphicx.
_PLACED = (
    r"\noindent\ifdim\wd0>\linewidth\ifdefined\resizebox\resizebox{\linewidth}{!}{\usebox0}"
    r"\else\usebox0\fi\else\usebox0\fi\par"
)
_ESCAPES = {sign: "\\" + sign for sign in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': "''",
    "[": "{[}",  # After a line break it would start an argument.
    "*": "{*}",
    "–": "--",
    "—": "---",
    "‘": "`",
    "’": "'",
    "“": "``",
    "”": "''",
}
_ESCAPES |= {
    sign: rf"\{word}{{}}"
    for sign, word in zip("ßøØåæÆœłŁ", "ss o O aa ae AE oe l L".split(), strict=True)
}
_MATHS = "pm times cdot leq geq neq approx infty surd rightarrow prime mu epsilon phi ell".split()
_ESCAPES |= {sign: f"$\\{word}$" for sign, word in zip("±×·≤≥≠≈∞√→′µϵϕℓ", _MATHS, strict=True)}
_ESCAPES |= {"−": "$-$", "°": r"$^\circ$", "†": r"$^\dagger$"}
_ESCAPES |= {text: f"${tex}$" for text, tex in SYMBOLS.values()}
_ESCAPES |= {sign: f"$^{n}$" for n, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")}
_ESCAPES |= {sign: rf"$\sb{n}$" for n, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
_MATHS_ACCENTS = {"\u0302": "hat", "\u0303": "tilde", "\u0304": "bar"}
_GREEK_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega".split()


def _letter(sign: str) -> str:
    """One letter with its accents. One that pdflatex cannot set is given by its number."""
    if sign in _ESCAPES or sign.isascii():
        return _ESCAPES.get(sign, sign)
    base, *accents = list(unicodedata.normalize("NFD", sign))
    if base.isascii() and base.isalpha() and set(accents) <= _ACCENTS.keys():
        for accent in accents:
            base = f"\\{_ACCENTS[accent]}{{{base}}}"
        return base
    if greek := re.fullmatch(r"GREEK (\w+) LETTER (\w+)", unicodedata.name(base, "")):
        word = greek[2].lower().replace("lamda", "lambda")
        word = word if greek[1] == "SMALL" else word.capitalize()
        if (greek[1] == "SMALL" and "α" <= base <= "ω" and base != "ο") or word in _GREEK_CAPITALS:
            return (
                "$"
                + "".join(f"\\{_MATHS_ACCENTS[a]}" for a in accents[:1] if a in _MATHS_ACCENTS)
                + f"\\{word}$"
            )
    return f"{{[}}U+{ord(sign[0]):04X}]"


def _letters(text: str) -> list[str]:
    return re.findall(r".[\u0300-\u036f]*", text, re.S)


def _points(text: str) -> float:
    """A little more than its width in 8-point Computer Modern."""

    def one(sign: str) -> float:
        if "U+" in _letter(sign):
            return 42
        if sign in " .,:;'il()[]!|" or sign.isdigit():
            return 4.3 if sign.isdigit() else 3.4 if sign in "()" else 2.9
        return 8.8 if sign in "mwMW%&@#—∞→" else 4.8 if sign.isascii() and sign.islower() else 6.8

    return sum(map(one, _letters(text))) + 6 * bool(re.search(r"e[+-]\d+†?$", text))


def escaped(text: str, room: float = LINE, maths: bool = False) -> str:
    """`room` is the column's width: a longer word may break anywhere."""
    parts = re.split(r"(\$[^$]+\$)", text) if maths else [text]
    for place in range(0, len(parts), 2):
        parts[place] = " ".join(
            (r"\allowbreak{}" if _points(word) > room else "").join(map(_letter, _letters(word)))
            for word in parts[place].split(" ")
        )
    return "".join(parts)


class Cells(NamedTuple):
    """A table's text."""

    grid: list[list[str]]  # the header, and then each row
    numeric: list[bool]  # of each column
    bold: set[tuple[int, int]]  # (row, column) in the grid
    groups: dict[int, str]  # the heading that stands above a row of the grid

    def transposed(self) -> "Cells":
        grid = [list(column) for column in zip(*self.grid, strict=True)]
        numeric = [False] + [True] * (len(self.grid) - 1)
        return Cells(grid, numeric, {(column, row) for row, column in self.bold}, {})


class _Column(NamedTuple):
    place: int
    width: float
    wraps: bool


def _columns(cells: Cells, most: float) -> list[_Column]:
    """Numbers stay on one line. Text wraps at `most` points, but not within ordinary words."""
    columns, bold = [], {column for _, column in cells.bold}
    for place, (heading, *body) in enumerate(zip(*cells.grid, strict=True)):
        widest = max(map(_points, body), default=0) * (1.16 if place in bold else 1)
        natural, words = max(widest, _points(heading)), " ".join([heading, *body]).split()
        word = min(max(map(_points, words), default=0), 2 * _TEXT_WIDTHS[-1])
        least = max(widest, word) if cells.numeric[place] else word
        width = max(least, min(natural, most / 2 if cells.numeric[place] else most))
        columns.append(_Column(place, math.ceil(width), width < natural))
    return columns


def _width(columns: list[_Column]) -> float:
    return sum(column.width + _GAP for column in columns) - _GAP


def fits(cells: Cells, line: float) -> bool:
    return _width(_columns(cells, _TEXT_WIDTHS[-1])) <= line


def _parts(cells: Cells, line: float) -> list[list[_Column]]:
    """The fewest that fit, with the least wrapping. Each repeats the first columns of text."""
    tries = [_columns(cells, most) for most in _TEXT_WIDTHS]
    keys = min(3, next((c for c, number in enumerate(cells.numeric) if number and c), 1))
    while keys > 1 and _width(tries[-1][:keys]) > line / 2:
        keys -= 1

    def divided(columns: list[_Column]) -> list[list[_Column]]:
        parts = [columns[:keys]]
        for column in columns[keys:]:
            if len(parts[-1]) > keys and _width([*parts[-1], column]) > line:
                parts.append(columns[:keys])
            parts[-1].append(column)
        return parts

    return min(map(divided, tries), key=lambda parts: (max(map(_width, parts)) > line, len(parts)))


def _row(cells: Cells, number: int, columns: list[_Column], maths: bool) -> str:
    texts = []
    for place, width, wraps in columns:
        text, right = escaped(cells.grid[number][place], width, maths), cells.numeric[place]
        if right and number:
            text = re.sub(r"^(\(?)-", r"\1$-$", text)
            text = re.sub(r"e([+-]\d+)", lambda e: rf"${{}}\times10^{{{int(e[1])}}}$", text)
        text = rf"\textbf{{\boldmath {text}}}" if (number, place) in cells.bold else text
        texts.append(rf"\ragged{'left' if right else 'right'} {text}" if wraps else text)
    return " & ".join(texts) + (r" \tabularnewline" if columns[-1].wraps else r" \\")


def _group(name: str, columns: list[_Column], maths: bool) -> str:
    width = max(_width(columns), 0.9 * COLUMN)
    form = "l" if _points(name) <= 0.9 * width else f"p{{{width:.0f}pt}}"
    text = escaped(name, 0.9 * width, maths)
    return rf"\multicolumn{{{len(columns)}}}{{@{{}}{form}@{{}}}}{{\textit{{{text}}}}} \\"


def _pages(cells: Cells, columns: list[_Column], maths: bool) -> Iterator[list[str]]:
    """The lines below the header, a page at a time."""
    lines, used, group = list[str](), 3.0, None
    for number, row in enumerate(cells.grid[1:], 1):
        height = max(1 + 1.3 * _points(row[c.place]) // c.width * c.wraps for c in columns)
        group = cells.groups.get(number, group)
        if lines and used + height > _PAGE_LINES:
            yield lines
            lines, used = [], 3.0
        if group is not None and (number in cells.groups or not lines):
            lines += [r"\noalign{\vskip4pt}"] * bool(lines) + [_group(group, columns, maths)]
            used += 1.4 + _points(group) // COLUMN
        lines.append(_row(cells, number, columns, maths))
        used += height
    yield lines


def tabular(cells: Cells, maths: bool, line: float = LINE, note: str = "") -> str:
    """A table too wide for the line, or too long for a page, is set in several parts."""
    tables = []
    for columns in _parts(cells, line):
        forms = "".join(
            f"p{{{width:.0f}pt}}" if wraps else "r" if cells.numeric[place] else "l"
            for place, width, wraps in columns
        )
        start = [rf"\sbox0{{\begin{{tabular}}{{@{{}}{forms}@{{}}}}", r"\toprule"]
        start += [_row(cells, 0, columns, maths), r"\midrule"]
        end = [r"\bottomrule", r"\end{tabular}}", _PLACED]
        tables += ["\n".join([*start, *lines, *end]) for lines in _pages(cells, columns, maths)]
    below = [rf"\smallskip\noindent {escaped(note)}\par"] * bool(note)
    return "\n".join([_START, "\n\\medskip\n".join(tables), *below, "}", ""])
