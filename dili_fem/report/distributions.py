"""Histograms of the quantities, beside the prior's."""

from collections.abc import Collection, Mapping

import numpy as np
from matplotlib.axes import Axes

from dili_fem.diagnostics.estimates import LONGEST_LISTED, scalars
from dili_fem.parallel.layout import Array
from dili_fem.report.canvas import BLUE, GREY, RED, Panel, finished, new_axes

_MOST = 12  # panels
_WIDEST = 12  # times the posterior's range: the prior's tails beyond it are cut off


def histogram_panels(
    quantities: Mapping[str, Array],
    curves: Collection[str],
    source: str,
    prior: Mapping[str, Array],
    truth: Mapping[str, float],
) -> list[Panel]:
    """Of arrays (chain, draw, ...): the numbers first, and then the entries of short vectors."""
    short = {
        name: draws
        for name, draws in sorted(quantities.items(), key=lambda item: item[1].ndim)
        if name not in curves and draws[0, 0].size <= LONGEST_LISTED
    }
    finite = {name: draws[np.isfinite(draws)] for name, draws in scalars(short).items()}
    return [
        _histogram(name, draws, source, prior.get(name, np.empty(0)), truth.get(name))
        for name, draws in [item for item in finite.items() if len(item[1]) > 1][:_MOST]
    ]


def _histogram(name: str, draws: Array, source: str, prior: Array, true: float | None) -> Panel:
    axes, prior = new_axes(name, "density"), prior[np.isfinite(prior)]
    low, high = _span(draws, 0.001)
    if len(prior) > 1:
        room, (left, right) = (high - low) * (_WIDEST - 1) / 2, _span(prior, 0.01)
        ends = np.clip([min(left, low), max(right, high)], low - room, high + room)
        _plot(axes, prior, (ends[0], ends[1]), GREY, "prior")
    _plot(axes, draws, (low, high), BLUE, source)
    if true is not None:
        axes.axvline(true, color=RED, lw=1.2, label="truth")
    axes.locator_params("x", nbins=5)
    return finished(axes, f"Distribution of {name}")


def _span(draws: Array, tail: float) -> tuple[float, float]:
    """Without the tails, and never of a width that round-off could swallow."""
    low, high = np.quantile(draws, [tail, 1 - tail])
    margin = 0.0 if high - low > 1e-12 * abs(high) else 0.01 * abs(high) or 1.0
    return low - margin, high + margin


def _plot(axes: Axes, draws: Array, span: tuple[float, float], colour: str, label: str) -> None:
    """The density is that of all draws, also where some lie outside the span."""
    counts, edges = np.histogram(draws, int(np.clip(len(draws) ** 0.5, 5, 40)), span)
    density = counts / (len(draws) * np.diff(edges))
    axes.stairs(density, edges, fill=True, color=colour, alpha=0.55, label=label)
