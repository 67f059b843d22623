"""Maps a run's ln T and prints its RMS residual: `python plot.py RUN_FOLDER PICTURE`."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure
from model import build
from well_data import read_wells

import dili_fem as dili


def residuals(result: dili.Result, field: str = "mean") -> np.ndarray:
    """At the posterior mean or the MAP point, for every cross-well row, fitted or not."""
    summary = result.summary
    files = {name: Path(summary["settings"][name]) for name in ("wells", "data")}
    problem = build(
        MPI.COMM_SELF, **summary["settings"] | files | {"per_series": 0, "scales": "known"}
    )
    if field == "map":
        ln_s = summary["map"]["quantities"]["ln_S"]
    else:
        ln_s = summary["quantities"]["ln_S"]["mean"]
    m = np.append(result.values(field), ln_s)[problem.prior.layout.indices]
    assert problem.likelihood is not None
    return problem.forward.solve(m) - problem.likelihood.values


def maps(result: dili.Result) -> Figure:
    wells = read_wells(Path(result.summary["settings"]["wells"]))
    places = np.array([*wells.values()])
    centre, half = places.mean(axis=0), 1.3 * np.ptp(places, axis=0).max()
    figure = Figure(figsize=(9, 3.7), layout="constrained")
    panels = [("mean", "Posterior mean", "viridis"), ("sd", "Posterior sd", "magma")]
    for axes, (name, title, colours) in zip(figure.subplots(1, 2), panels, strict=True):
        field = result.field(name)
        x, cells = field.function_space.tabulate_dof_coordinates(), field.function_space.dofmap.list
        cells = cells[(np.abs(x[cells, :2] - centre) < 1.1 * half).all(axis=2).any(axis=1)]
        levels = np.linspace(field.x.array[cells].min(), field.x.array[cells].max(), 21)
        shown = axes.tricontourf(x[:, 0], x[:, 1], cells, field.x.array, levels, cmap=colours)
        figure.colorbar(shown, format="%.2f")
        axes.plot(*places.T, "wo", markeredgecolor="black")
        for well, (east, north) in wells.items():
            label = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
            axes.annotate(well, (east, north), (5, 5), textcoords="offset points", bbox=label)
        axes.set(title=f"{title} of ln T", xlabel="x (m)", ylabel="y (m)", aspect="equal")
        axes.set(xlim=(centre[0] - half, centre[0] + half))
        axes.set(ylim=(centre[1] - half, centre[1] + half))
    return figure


def main(folder: str, picture: str) -> None:
    result = dili.load(folder)
    maps(result).savefig(picture, dpi=110)
    errors = residuals(result)
    print(f"RMS residual: {1000 * np.sqrt(np.mean(errors**2)):.1f} mm on {len(errors)} rows")


if __name__ == "__main__":
    main(*sys.argv[1:])
