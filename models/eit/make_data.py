"""Writes the tables and truth.npz: an insulating disc and a conducting ellipse, on a finer mesh."""

from typing import Any

from mpi4py import MPI

import numpy as np
from model import HERE, LEVEL, build
from score import X, Y, materials
from tank import ELECTRODES, PITCH


def truth(x: np.ndarray) -> np.ndarray:
    """Its slopes are about those of the prior's draws."""
    disc = np.hypot(x[0] + 0.045, x[1] - 0.03) / 0.03
    ellipse = np.hypot((x[0] - 0.04) / 0.04, (x[1] + 0.04) / 0.022)
    insulator, conductor = (np.clip(1 + 2 * (1 - radius), 0, 2) for radius in (disc, ellipse))
    return LEVEL * (conductor - insulator)


def write(name: str, header: str, *columns: np.ndarray) -> None:
    np.savetxt(HERE / name, np.column_stack(columns), "%.6g", ",", header=header, comments="")


def main() -> None:
    sources = np.concatenate([np.arange(0, 32, 2), np.arange(0, 16, 2)])
    sinks = (sources + np.repeat([2, 16], [16, 8])) % ELECTRODES  # near ones, then opposite ones
    header, count = "pattern,source,sink,current", len(sources)
    write("currents.csv", header, 1 + np.arange(count), 1 + sources, 1 + sinks, np.full(count, 1.5))
    patterns, pairs = np.divmod(np.arange(count * (ELECTRODES - 1)), ELECTRODES - 1)

    def potential(electrodes: np.ndarray) -> np.ndarray:
        """Of narrow electrodes in water of conductivity 0.8, roughly."""
        apart = (abs(np.sin((electrodes - k[patterns]) * PITCH / 2)) for k in (sinks, sources))
        to_sink, to_source = (np.maximum(distance, PITCH / 16) for distance in apart)
        return 1.5 / (0.8 * np.pi) * np.log(to_sink / to_source)

    def voltages(name: str, values: np.ndarray) -> None:
        write(name, "pattern,pair,value", 1 + patterns, 1 + pairs, values)

    for name in ("empty.csv", "target.csv"):  # the model takes its rows and its water from these
        voltages(name, potential(pairs) - potential(pairs + 1))
    problem: Any = build(MPI.COMM_SELF, n=10)
    level_set = truth(problem.unknowns["m"].space.tabulate_dof_coordinates().T)
    empty, exact = problem.forward.solve(0 * level_set), problem.forward.solve(level_set)
    noise = (0.004 + 0.01 * np.abs(empty)) * np.random.default_rng(1).standard_normal(len(exact))
    voltages("empty.csv", empty)
    voltages("target.csv", exact + noise)
    np.savez_compressed(HERE / "truth.npz", truth=materials(truth(np.array([X, Y]))))


if __name__ == "__main__":
    main()
