"""The look of every figure. Nothing here touches pyplot or Matplotlib's settings."""

import io
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from powers_jax import files

# Okabe and Ito's colours, which stay distinct under the common forms of colour blindness.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
MARKERS = "osD^vPX"
GREY = "#777777"


class Picture(Figure):
    """A figure that a notebook shows without pyplot."""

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
    return figure, axes


def line(number: int) -> dict[str, Any]:
    return {"color": _COLOURS[number % len(_COLOURS)], "linestyle": _DASHES[number % len(_DASHES)]}


def plain(text: object, width: int = 60, lines: int = 3) -> str:
    """A user's text, wrapped, and safe from Matplotlib's mathematics."""
    printable = "".join(sign if sign.isprintable() else " " for sign in str(text))
    return textwrap.fill(printable, width, max_lines=lines, placeholder="...").replace("$", r"\$")


def title(ax: Axes, text: object, width: int = 48) -> None:
    ax.set_title(plain(text, width), fontsize=10)


def legend(ax: Axes, entries: Sequence[tuple[Any, str]], *, below: bool = False) -> None:
    """Given explicitly, since Matplotlib would drop a label that starts with an underscore."""
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (0, -0.17)} if below else {}
    box = ax.legend(
        [h for h, _ in entries], ["x"] * len(entries), fontsize=8, frameon=False, **place
    )
    for text, (_, label) in zip(box.get_texts(), entries, strict=True):
        text.set_text(plain(label, 70, 2))


def log_axis(ax: Axes, which: str) -> None:
    """A logarithmic axis with plain numbers. Call it after plotting."""
    getattr(ax, f"set_{which}scale")("log")
    axis, (low, high) = getattr(ax, f"{which}axis"), getattr(ax, f"get_{which}lim")()
    steps = (1,) if high > 300 * low else (1, 2, 5) if high > 4 * low else range(1, 10)
    axis.set_major_locator(LogLocator(subs=tuple(steps)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())


def with_bars(ax: Axes, x: Any, intervals: Sequence[Any], number: int) -> Any:
    """Points joined by a line, with their intervals."""
    means = [interval.estimate for interval in intervals]
    errors = [interval.high - interval.estimate for interval in intervals]
    marker = MARKERS[number % len(MARKERS)]
    return ax.errorbar(x, means, errors, marker=marker, markersize=4, capsize=2, **line(number))


def encoded(figure: Figure, form: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=form, dpi=130)
    return buffer.getvalue()


def save(figure: Figure, folder: Path, name: str) -> bytes:
    """Write the figure as PNG and PDF, and return the PNG."""
    image = encoded(figure, "png")
    files.write_whole(folder / f"{name}.png", image)
    files.write_whole(folder / f"{name}.pdf", encoded(figure, "pdf"))
    return image
