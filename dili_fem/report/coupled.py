"""`report.html` of a coupled study."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dili_fem.diagnostics.convergence import SMALL
from dili_fem.diagnostics.estimates import leading_names
from dili_fem.report.canvas import (
    BLUE,
    GREY,
    Panel,
    finished,
    logarithmic,
    new_axes,
    shortened,
    styled,
)
from dili_fem.report.page import rendered
from dili_fem.report.wording import brief
from dili_fem.storage.folder import REPORT, replacing

_MOST_QUANTITIES = 6


@styled()
def write_coupled_report(folder: Path, title: str, study: Mapping[str, Any]) -> None:
    """`study` is the content of `study.json`."""
    key, estimates = study["over"], study.get("estimates", {})
    labels = [brief(run["value"]) for run in study["runs"]]
    names = leading_names(estimates, _MOST_QUANTITIES)
    pictures = [_errors(key, labels, {name: estimates[name] for name in names})] if names else []
    pictures += [_changes(key, study["differences"], name) for name in names]
    page = rendered("coupled.html", title=title, study=study, pictures=pictures, brief=brief)
    with replacing(folder / REPORT) as file:
        file.write(page.encode(errors="replace"))


def _errors(key: str, labels: list[str], estimates: Mapping[str, Any]) -> Panel:
    axes = new_axes(key, "posterior deviations")
    for name, estimate in estimates.items():
        axes.plot(np.array(estimate["errors"], dtype=float), "o-", label=shortened(name, 24))
    axes.axhline(SMALL, color=GREY, lw=0.7, ls="--")
    axes.set_xticks(range(len(labels)), [shortened(label, 10) for label in labels])
    logarithmic(axes.yaxis)
    return finished(axes, "Bound on each mesh's error")


def _changes(key: str, steps: list[dict[str, Any]], name: str) -> Panel:
    axes = new_axes(key, "finer less coarser, ± 2 MCSE")
    rows = [step["quantities"][name] for step in steps]
    means, errors = (
        np.array([row[part] for row in rows], dtype=float) for part in ("mean", "mcse")
    )
    axes.errorbar(range(len(steps)), means, 2 * errors, fmt="o", color=BLUE, capsize=3)
    axes.axhline(0, color=GREY, lw=0.7)
    labels = [shortened(f"{brief(step['from'])} → {brief(step['to'])}", 14) for step in steps]
    axes.set_xticks(range(len(steps)), labels)
    axes.set_xlim(-0.5, len(steps) - 0.5)
    return finished(axes, f"Change in {name}")
