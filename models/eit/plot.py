"""Draws runs beside their truths: `python plot.py PICTURE RUN TRUTH.npz [RUN TRUTH.npz ...]`.

It also prints how often a pixel's most probable material is right, by that probability.
"""

import sys
from itertools import pairwise

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from score import X, Y, probabilities, score
from tank import RADIUS

import dili_fem as dili

OUTSIDE = np.hypot(X, Y) > RADIUS
MATERIALS = ListedColormap(["#dbe9f4", "#22456b", "#d9772b"])  # water, insulator, conductor
BANDS = [0.0, 0.7, 0.85, 0.95, 0.99, 1.0]


def picture(chances: np.ndarray, truths: np.ndarray) -> Figure:
    """A column for each run."""
    figure = Figure(figsize=(2.1 * len(truths) + 1.2, 6.6), layout="compressed")
    panels = figure.subplots(3, len(truths), squeeze=False, subplot_kw={"xticks": [], "yticks": []})
    for column, chance, truth in zip(panels.T, chances, truths, strict=True):
        found = chance.argmax(axis=0)
        for axes, labels in zip(column, (truth, found), strict=False):
            axes.imshow(np.ma.array(labels, mask=OUTSIDE), MATERIALS, vmin=0, vmax=2)
        doubt = np.ma.array(1 - chance.max(axis=0), mask=OUTSIDE)
        shown = column[2].imshow(doubt, "magma", vmin=0, vmax=0.5)
        column[1].set_xlabel(f"score {score(found, truth):.2f}")
    for axes, title in zip(panels[:, 0], ("Truth", "Most probable", "Uncertainty"), strict=True):
        axes.set_ylabel(title)
    figure.colorbar(shown, ax=panels, shrink=0.3, anchor=(0, 0.02), label="P(another material)")
    return figure


def main(name: str, *pairs: str) -> None:
    chances = np.array([probabilities(dili.load(run)) for run in pairs[::2]])
    truths = np.array([np.load(truth)["truth"] for truth in pairs[1::2]])
    picture(chances, truths).savefig(name, dpi=100)
    given, right = chances.max(axis=1)[:, ~OUTSIDE], (chances.argmax(axis=1) == truths)[:, ~OUTSIDE]
    for low, high in pairwise(BANDS):
        if (band := (low < given) & (given <= high)).any():
            print(
                f"given {low:.0%} to {high:.0%} (mean {given[band].mean():.1%}): "
                f"{band.mean():.1%} of the pixels, {right[band].mean():.1%} right"
            )


if __name__ == "__main__":
    if len(sys.argv) < 4 or len(sys.argv) % 2:
        sys.exit(__doc__)
    main(*sys.argv[1:])
