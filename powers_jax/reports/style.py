"""The look of every figure. Nothing here touches pyplot, or leaves a setting changed."""

import io
import math
import re
import textwrap
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter
from matplotlib.transforms import ScaledTranslation

from powers_jax import files
from powers_jax.errors import InputError
from powers_jax.reports import names

Size = Literal["column", "page"]
WIDTHS = {"column": 3.25, "page": 6.75}  # Inches, in the two-column styles of ICML and AISTATS.

# Okabe and Ito's colours, which stay distinct under the common forms of colour blindness.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
# Far from those and from each other, for all that is not a shipped learner.
_OTHER_COLOURS = ("#882255", "#332288", "#999933", "#888888", "#9966DD")
_OTHERS = 100  # the number of the first such line
_DASHES: tuple[Any, ...] = ("-", "--", "-.", ":", (0, (6, 1.5, 1, 1.5, 1, 1.5)))
_SPREAD = 6  # If the worst is this many times the runner-up, a linear axis hides the leaders.
_MARKERS = "osD^vPX"
GREY = "#777777"


class Picture(Figure):
    """A figure that a notebook shows without pyplot, and whose PDF a publisher accepts."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        legends = [ax.get_legend() for ax in self.axes if ax.get_legend()]
        # A shared legend is outside the layout, so bbox_inches="tight" would crop it.
        options.setdefault("bbox_extra_artists", [*self.get_default_bbox_extra_artists(), *legends])
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}):  # Not Type 3.
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        return encoded(self, "png")


def panels(
    count: int, columns: int = 3, size: tuple[float, float] = (4.4, 3.4)
) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Picture(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    axes = [figure.add_subplot(rows, columns, place + 1) for place in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(alpha=0.25)
        ax.tick_params(labelsize=8)
        for label in (ax.xaxis.label, ax.yaxis.label):
            label.set_fontsize(9)
    return figure, axes


def line(number: int) -> dict[str, Any]:
    if number < _OTHERS:
        colour, dash = _COLOURS[number % len(_COLOURS)], number % len(_DASHES)
    else:
        dash, place = divmod(number - _OTHERS, len(_OTHER_COLOURS))
        colour, dash = _OTHER_COLOURS[place], (dash + place) % len(_DASHES)
    return {"color": colour, "linestyle": _DASHES[dash]}


def other(number: int) -> int:
    """The number of a line that must not be taken for a shipped learner's."""
    return _OTHERS + number % (len(_OTHER_COLOURS) * len(_DASHES))


def spare(taken: Sequence[int], first: int = 0) -> Iterator[int]:
    """No shipped learner's lines, from `first` on. Unused lines and colours go first."""
    numbers = [other(first + step) for step in range(len(_OTHER_COLOURS) * len(_DASHES))]
    numbers += range(len(names.LEARNERS), len(_COLOURS) * len(_DASHES))
    lines, colours = Counter(taken), Counter(line(n)["color"] for n in taken)
    while True:
        yield (number := min(numbers, key=lambda n: (lines[n], colours[line(n)["color"]])))
        lines[number] += 1
        colours[line(number)["color"]] += 1


def looks(kinds: Mapping[str, str]) -> dict[str, int]:
    """The number of each label's line, given its kind of learner.

    It follows from the kind, so it is the same in every figure and under any label. Where labels
    share a kind, the plain one or else the first keeps it, and the others go by their own text.
    Only a shipped learner keeps a colour that another label has, while there are unused ones.
    """
    shipped, owned = list(names.LEARNERS), dict[str, str]()
    for label in sorted(kinds, key=lambda label: label != kinds[label]):
        owned.setdefault(kinds[label], label)
    keys = {label: label for label in kinds} | {label: kind for kind, label in owned.items()}
    found = {label: shipped.index(kind) for kind, label in owned.items() if kind in shipped}
    for label in sorted(kinds, key=keys.__getitem__):
        if label not in found:
            found[label] = next(spare(list(found.values()), zlib.crc32(keys[label].encode())))
    return {label: found[label] for label in kinds}


def plain(text: object, width: int = 60, lines: int = 3, maths: bool = False) -> str:
    """Text for a figure, wrapped. A user's stays text, unless `maths` lets $...$ be mathematics."""
    printable = "".join(sign if sign.isprintable() else " " for sign in names.shown(text))
    if maths and "$" in printable:
        try:
            MathTextParser("path").parse(printable)
        except ValueError:
            raise InputError(f"Matplotlib cannot set {printable!r} as mathematics") from None
        return printable
    broad = sum(sign.isupper() or sign in "mw" or ord(sign) > 0x2E00 for sign in printable)
    width = round(width / max(1.0, 0.85 + 1.1 * broad / max(len(printable), 12)))
    wrapped = textwrap.fill(printable, width, max_lines=lines, placeholder="...")
    # Fonts put combining accents beside a Greek letter rather than on it.
    accented = {text: f"${tex}$" for text, tex in names.SYMBOLS.values() if len(text) > 1}
    return re.sub("|".join(accented), lambda found: accented[found[0]], wrapped.replace("$", r"\$"))


def title(ax: Axes, text: object, width: int = 48, maths: bool = False) -> None:
    ax.set_title(plain(text, width, maths=maths), fontsize=9)


def legend(
    home: Any,
    entries: Sequence[tuple[Any, str]],
    *,
    width: int = 70,
    maths: bool = False,
    **place: Any,
) -> Any:
    """Of axes or a figure. It is given explicitly, since Matplotlib drops a label like _this."""
    handles = [handle for handle, _ in entries]
    box = home.legend(
        handles, ["x"] * len(entries), fontsize=8, frameon=False, handlelength=2.6, **place
    )
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set_text(plain(label, width, 4, maths))
    return box


def legend_below(
    axes: Sequence[Axes], entries: Sequence[tuple[Any, str]], inches: float, maths: bool = False
) -> None:
    """Under one panel, or several that share it, `inches` wide. The figure grows to hold it."""
    figure: Any = axes[0].figure
    # Slanted tick labels take a room that is known only once the figure is laid out.
    attached = len(axes) == 1 and not any(t.get_rotation() for t in axes[0].get_xticklabels())
    room = int(15 * (inches - 0.6 * attached))
    longest = max((len(names.shown(label)) for _, label in entries), default=1)
    place: dict[str, Any] = {"ncols": max(1, int(room // (1.2 * longest + 8))), "columnspacing": 1}
    if attached:
        drop = axes[0].transAxes + ScaledTranslation(0, -0.45, figure.dpi_scale_trans)
        place |= {
            "loc": "upper left",
            "bbox_to_anchor": (0, 0),
            "bbox_transform": drop,
            "borderaxespad": 0,
        }
    else:
        place |= {
            "loc": "lower center",
            "bbox_to_anchor": (0.5, 0),
            "bbox_transform": figure.transFigure,
        }
    box = legend(axes[0], entries, width=room - 8, maths=maths, **place)
    lines = sum(1 + text.get_text().count("\n") for text in box.get_texts())
    needed = 0.19 * -(-lines // place["ncols"])
    figure.set_figheight(figure.get_figheight() + needed)
    if not attached:
        # The first panel owns the legend, where programs look for it, but must not make its room.
        box.set_in_layout(False)
        share = (needed + 0.1) / figure.get_figheight()
        figure.get_layout_engine().set(rect=(0, share, 1, 1 - share))


def log_axis(ax: Axes, which: str) -> None:
    """A logarithmic axis with plain numbers. Call it after plotting."""
    getattr(ax, f"set_{which}scale")("log")
    axis, (low, high) = getattr(ax, f"{which}axis"), getattr(ax, f"get_{which}lim")()
    steps = (1,) if high > 300 * low else (1, 2, 5) if high > 4 * low else range(1, 10)
    axis.set_major_locator(LogLocator(subs=tuple(steps)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def spread_out(axes: Sequence[Axes], contests: Sequence[Sequence[float]]) -> bool:
    """Make every y axis logarithmic, if a linear one would hide the leaders of some contest.

    The panels of a figure change together, or a straight line in one would be bent in the next.
    """
    ranks = [sorted(filter(math.isfinite, finals)) for finals in contests]
    nears = [(max(map(abs, r[:2])), r[-1]) for r in ranks if len(r) > 2 and any(r[:2])]
    if not any(worst > _SPREAD * near for near, worst in nears):
        return False
    near, every = min(nears)[0], [final for ranked in ranks for final in ranked]
    for ax in axes:
        if min(every) > near / 1000:
            ax.set_ylim(max(ax.dataLim.y0 / 1.3, min(every) / 10), ax.dataLim.y1 * 1.3)
            log_axis(ax, "y")
        else:
            linear = 10 ** math.floor(math.log10(max(near, max(every) / 1e4)))
            ax.set_yscale("symlog", linthresh=linear)
            ax.autoscale(axis="y")
            ax.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
        ax.set_ylabel(f"{ax.get_ylabel()} (log)")
    return True


def with_bars(ax: Axes, x: Any, intervals: Sequence[Any], number: int, joined: bool = True) -> Any:
    """Points with their intervals. Categories are not `joined` by a line."""
    means = [interval.estimate for interval in intervals]
    errors = [interval.high - interval.estimate for interval in intervals]
    # Two learners of one colour get different markers, since there may be no dash to tell by.
    marker = _MARKERS[(number + number // len(_COLOURS)) % len(_MARKERS)]
    look: dict[str, Any] = line(number) | ({} if joined else {"linestyle": "none"})
    return ax.errorbar(x, means, errors, marker=marker, markersize=4, capsize=2, **look)


def encoded(figure: Figure, form: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=form, dpi=130)
    return buffer.getvalue()


def save(figure: Figure, folder: Path, name: str) -> bytes:
    """Write the figure as PNG and PDF, and return the PNG."""
    image = encoded(figure, "png")
    files.write_for_reading(folder / f"{name}.png", image)
    files.write_for_reading(folder / f"{name}.pdf", encoded(figure, "pdf"))
    return image
