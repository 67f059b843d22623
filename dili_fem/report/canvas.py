"""Panels of one size and style, which a page shows one by one and a sheet side by side.

Fixed margins take the place of a layout engine, which would double the time to draw.
"""

import io
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import cast

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.rcsetup import cycler
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator
from numpy.typing import NDArray

from dili_fem.storage.folder import replacing

INK, GREY = "#1d2733", "#66717f"
BLUE, ORANGE, GREEN, RED = "#0b6bb5", "#e08a00", "#12805c", "#c8401e"
_WIDTH, _HEIGHT, _DPI = 4.4, 3.4, 140
_STYLE = {
    "text.parse_math": False,  # a name may hold a dollar sign
    "font.size": 9.5,
    "text.color": INK,
    "axes.prop_cycle": cycler(
        color=[BLUE, ORANGE, GREEN, RED, "#8e5bb5", "#56b4e9", "#7a5230", "#d879ad", GREY, INK]
    ),
    "axes.edgecolor": GREY,
    "axes.labelcolor": INK,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.limits": (-3, 5),
    "axes.titley": 1.0,  # fixed, so that nothing is measured to place it
    "xtick.color": GREY,
    "ytick.color": GREY,
    "lines.linewidth": 1.5,
    "lines.markersize": 4,
    "legend.fontsize": 8,
    "legend.edgecolor": "none",
}

type Pixels = NDArray[np.uint8]


@dataclass(frozen=True, eq=False)
class Panel:
    title: str
    pixels: Pixels
    figure: Figure


class _Shown(Figure):
    """A figure that a notebook displays, with or without pyplot."""

    def _repr_png_(self) -> bytes:
        return png(_pixels(self))


@contextmanager
def styled() -> Iterator[None]:
    """Our style, whatever the user's, with no warnings of NaNs or of letters the font lacks."""
    with (
        style.context(["default", _STYLE]),
        warnings.catch_warnings(action="ignore"),
        np.errstate(all="ignore"),
    ):
        yield


def new_axes(x: str = "", y: str = "", *, left: float = 0.185, right: float = 0.96) -> Axes:
    figure = _Shown((_WIDTH, _HEIGHT), _DPI)
    axes = figure.add_axes((left, 0.15, right - left, 0.71))
    axes.set(xlabel=shortened(x), ylabel=shortened(y))
    axes.locator_params("x", nbins=6, steps=[1, 2, 5, 10])
    axes.locator_params("y", nbins=8, steps=[1, 2, 5, 10])
    axes.xaxis.set_label_coords(0.5, -0.125)
    axes.yaxis.set_label_coords(0.05, 0.5, figure.transFigure)
    return axes


def finished(axes: Axes, title: str, legend: str | None = "best") -> Panel:
    if legend and axes.get_legend_handles_labels()[0]:
        axes.legend(loc=legend)  # type: ignore[call-overload]
    axes.figure.text(0.025, 0.935, shortened(title, 44), weight="bold", size=10)
    figure = cast(Figure, axes.figure)
    return Panel(title, _pixels(figure), figure)


def by_title(panels: Iterable[Panel]) -> dict[str, Figure]:
    figures: dict[str, Figure] = {}
    for panel in panels:
        titles = (f"{panel.title} ({n})" if n > 1 else panel.title for n in count(1))
        figures[next(title for title in titles if title not in figures)] = panel.figure
    return figures


def key_panel(labels: Sequence[str]) -> Panel:
    """One legend for a whole sheet, with the colours in the order in which lines take them."""
    axes = new_axes()
    axes.set_axis_off()
    for label in labels:
        axes.plot([], [], lw=3, label=shortened(label))
    axes.legend(loc="center left", fontsize=10)
    return finished(axes, "", None)


def shortened(text: str, most: int = 36) -> str:
    """A label that fits, and that a legend keeps: it leaves out those that begin with `_`."""
    text = f" {text}" if text.startswith("_") else text
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def logarithmic(axis: Axis) -> None:
    """Call it after plotting. Matplotlib's own labels on this scale need mathtext."""
    low, high = axis.get_data_interval()
    low = max(low, axis.get_minpos())
    if not 0 < low <= high < np.inf:
        return
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
    if high < 3 * low:
        axis.axes.set(**{f"{axis.axis_name}lim": (low / 2, high * 2)})  # type: ignore[attr-defined]
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,), numticks=8))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.5g}".replace("e+0", "e")))
    axis.set_minor_locator(NullLocator())


def png(pixels: Pixels) -> bytes:
    imsave(buffer := io.BytesIO(), pixels, format="png", metadata={"Software": "dili-fem"})
    return buffer.getvalue()


def write_sheet(
    path: Path, panels: Sequence[Panel], title: str, remark: str, colour: str = GREY, most: int = 3
) -> None:
    """A PNG file with a heading and the panels, `most` to a row."""
    columns = 2 if len(panels) == 4 and most == 3 else max(min(len(panels), most), 2)
    figure = Figure((_WIDTH * columns, 0.85), _DPI)
    figure.text(0.025 / columns, 0.56, shortened(title, 30 * columns), weight="bold", size=14)
    figure.text(0.025 / columns, 0.22, shortened(remark, 54 * columns), color=colour, size=10.5)
    width, height = round(_WIDTH * _DPI), round(_HEIGHT * _DPI)
    heading = _pixels(figure)[:, : width * columns]
    body = np.full((height * -(-len(panels) // columns), heading.shape[1], 4), 255, np.uint8)
    for index, panel in enumerate(panels):
        row, column = divmod(index, columns)
        body[row * height :, column * width :][:height, :width] = panel.pixels
    with replacing(path) as file:
        file.write(png(np.concatenate([heading, body])))


def write_sheets(
    folder: Path, title: str, sheets: Mapping[str, tuple[str, Sequence[Panel]]], most: int = 3
) -> None:
    """Each file name's remark and panels. A sheet with no panels is removed, if it was there."""
    for name, (remark, panels) in sheets.items():
        if panels:
            write_sheet(folder / name, panels, title, remark, most=most)
        else:
            (folder / name).unlink(missing_ok=True)


def _pixels(figure: Figure) -> Pixels:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.array(canvas.buffer_rgba())
    FigureCanvasAgg(figure)  # a blank one, in place of that which holds the pixels again
    return pixels
