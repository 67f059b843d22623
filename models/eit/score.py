"""Scores a `dili run` or `dili map` folder of this model against a true segmentation.

The score is that of the Kuopio Tomography Challenge 2023: the structural similarity of the two
images of the insulators and of the conductors, averaged. 1 is a perfect match.
"""

import argparse
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from matplotlib.tri import LinearTriInterpolator, Triangulation
from model import LEVEL, build
from tank import RADIUS

import dili_fem as dili

PIXELS = 256
WATER, INSULATOR, CONDUCTOR = range(3)
CENTRES = RADIUS * (2 * (np.arange(PIXELS) + 0.5) / PIXELS - 1)
X, Y = np.meshgrid(CENTRES, CENTRES[::-1])  # row 0 is at the top


def materials(m: np.ndarray) -> np.ndarray:
    return np.select([m < -LEVEL, m > LEVEL], [INSULATOR, CONDUCTOR], WATER)


def probabilities(result: dili.Result) -> np.ndarray:
    """Of each material at each pixel, from the kept draws, or else from the MAP point alone."""
    problem: Any = build(MPI.COMM_SELF, n=result.summary["settings"]["n"])  # for its mesh
    sampled = result.summary.get("draws")
    draws = result.draws(problem) if sampled else [result.unknowns(problem, "map")]
    space = problem.unknowns["m"].space
    x = space.tabulate_dof_coordinates()
    triangles, counts = Triangulation(x[:, 0], x[:, 1], space.dofmap.list), np.zeros((3, *X.shape))
    for draw in draws:
        level_set = LinearTriInterpolator(triangles, draw["m"].x.array)(X, Y)
        counts += materials(np.ma.filled(level_set, 0.0)) == np.arange(3)[:, None, None]
    return counts / len(draws)


def similarity(a: np.ndarray, b: np.ndarray) -> float:
    apart = np.subtract.outer(np.arange(PIXELS), np.arange(PIXELS))
    window = np.exp(-0.5 * (apart / 80) ** 2) * (np.abs(apart) <= 160)
    window /= window.sum(axis=1, keepdims=True)
    mean_a, mean_b, mean_aa, mean_bb, mean_ab = (
        window @ values @ window.T for values in (a, b, a * a, b * b, a * b)
    )
    squares, product = mean_a**2 + mean_b**2, mean_a * mean_b
    level = (2 * product + 1e-4) / (squares + 1e-4)
    structure = (2 * (mean_ab - product) + 9e-4) / (mean_aa + mean_bb - squares + 9e-4)
    return float(np.mean(level * structure))


def score(found: np.ndarray, truth: np.ndarray) -> float:
    return (
        sum(similarity(1.0 * (found == k), 1.0 * (truth == k)) for k in (INSULATOR, CONDUCTOR)) / 2
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("truth", type=Path, help="an .npz file whose `truth` is 256 × 256 labels")
    parser.add_argument("--labels", type=Path, help="an .npy file for the labels that were found")
    arguments = parser.parse_args()
    try:
        truth = np.load(arguments.truth)["truth"]
        found = probabilities(dili.load(arguments.run)).argmax(axis=0)
    except (OSError, KeyError, IndexError, ValueError) as error:
        parser.error(str(error))
    if truth.shape != found.shape:
        parser.error(f"the truth has shape {truth.shape}, not {found.shape}")
    if arguments.labels:
        np.save(arguments.labels, found)
    print(f"{score(found, truth):.4f}")


if __name__ == "__main__":
    main()
