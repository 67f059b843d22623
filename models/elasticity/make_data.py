"""The truth behind displacements.csv. Run it for such data, from a finer mesh."""

import numpy as np
from model import build

import dili_fem as dili

FINER = {"n": 12}


def truth(x: np.ndarray) -> np.ndarray:
    return 0.15 - 0.8 * np.exp(-((x[0] - 0.8) ** 2 + (x[1] - 0.3) ** 2 + (x[2] - 0.5) ** 2) / 0.2)


if __name__ == "__main__":
    print(dili.simulate(build, truth=truth, settings=FINER, out="out/elasticity-data").data)
