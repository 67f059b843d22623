"""The plots of `dili study`."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from dili_fem.diagnostics.estimates import leading_names
from dili_fem.report import canvas, fields, subspace
from dili_fem.report.canvas import Panel
from dili_fem.report.comparison import ERROR_BARS
from dili_fem.report.sketch import Sketch
from dili_fem.report.wording import brief

type Row = dict[str, Any]
type Reading = Callable[[Row], tuple[float | None, float | None]]  # a value and its error

_MOST_QUANTITIES = 12
_LIS_FUNCTIONS = 5


@canvas.styled()
def draw_study(folder: Path, title: str, key: str, sketches: Sequence[Sketch]) -> None:
    rows = [sketch.row for sketch in sketches]
    labels = {repr(row["value"]): brief(row["value"]) for row in rows}
    if len(set(labels.values())) < len(labels):  # files of one name, in several folders
        labels = {repr(row["value"]): str(row["value"]) for row in rows}
    trend = partial(_trend, key, list(labels.values()), rows)
    calls, time = "calls per effective sample", "autocorrelation time, in steps"
    efficiency = [
        trend(f"Field: {calls}", partial(_figure, "field", "calls_per_ess"), logarithmic=True),
        trend(f"OMF: {calls}", partial(_figure, "omf", "calls_per_ess"), logarithmic=True),
        trend(
            f"Field: {time}", partial(_figure, "field", "autocorrelation_time"), logarithmic=True
        ),
        trend("Acceptance of the first move", lambda row: ([*row["acceptance"], None][0], None)),
        trend("Seconds per step", lambda row: (row["seconds_per_step"], None), logarithmic=True),
        trend("Rank of the LIS", lambda row: (row["lis_rank"], None)),
    ]
    shown = leading_names((name for row in rows for name in row["quantities"]), _MOST_QUANTITIES)
    quantities = [trend(name, partial(_quantity, name), from_zero=False) for name in shown]

    # One sampler stands for all: the first that builds a global LIS, or else that has any.
    leader = max(sketches, key=lambda s: (bool(s.lis["history"]), bool(s.lis["rank"]))).row
    own = {
        f"{key} = {labels[repr(sketch.row['value'])]}": sketch
        for sketch in sketches
        if sketch.row["sampler"] == leader["sampler"]
    }
    lis = subspace.growth_panels({label: sketch.lis["history"] for label, sketch in own.items()})
    lis += subspace.spectrum_panels({label: s.lis["eigenvalues"] for label, s in own.items()})
    sheets = {
        "efficiency.png": (ERROR_BARS, efficiency),
        "quantities.png": ("Posterior means ± 2 MCSE. Hollow: not converged.", quantities),
        "lis.png": (f"The LIS of {leader['sampler']}.", lis),
    }
    canvas.write_sheets(folder, title, sheets)

    functions = [
        fields.basis_panels(
            field, fields.Painter(field.grid, sketch.sensors), label, _LIS_FUNCTIONS
        )
        for label, sketch in own.items()
        for field in sketch.basis
    ]
    width = min(map(len, functions), default=0)
    basis = [panel for panels in functions for panel in panels[:width]]
    remark = f"The leading functions of the LIS of {leader['sampler']}. Signs are arbitrary."
    canvas.write_sheets(folder, title, {"basis.png": (remark, basis)}, width if width > 1 else 3)


def _figure(part: str, figure: str, row: Row) -> tuple[float | None, float | None]:
    return row[part][figure]["value"], row[part][figure]["error"]


def _quantity(name: str, row: Row) -> tuple[float | None, float | None]:
    found = row["quantities"].get(name, {})
    return found.get("mean"), found.get("mcse") and 2 * found["mcse"]


def _trend(
    key: str,
    values: list[str],
    rows: list[Row],
    title: str,
    read: Reading,
    logarithmic: bool = False,
    from_zero: bool = True,
) -> Panel:
    """A line for each sampler. The values are evenly spaced, as they need not be numbers."""
    axes = canvas.new_axes(key)
    samplers = list(dict.fromkeys(row["sampler"] for row in rows))
    for index, sampler in enumerate(samplers):
        own = [row for row in rows if row["sampler"] == sampler]
        x = np.arange(len(own)) + 0.04 * (index - (len(samplers) - 1) / 2)
        y, error = np.array([read(row) for row in own], dtype=float).T
        axes.errorbar(x, y, error, fmt=f"C{index}o-", ms=5, capsize=3, label=sampler)
        doubtful = np.array([not row["converged"] for row in own])
        axes.plot(x[doubtful], y[doubtful], f"C{index}o", ms=5, mfc="white", zorder=3)
    most = max(56 // len(values), 6)
    axes.set_xticks(range(len(values)), [canvas.shortened(value, most) for value in values])
    axes.set_xlim(-0.4, len(values) - 0.6)
    if logarithmic:
        canvas.logarithmic(axes.yaxis)
    elif from_zero:
        axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    return canvas.finished(axes, title)
