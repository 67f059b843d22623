"""The truth behind temperatures.csv. Run it for such data, from a finer mesh."""

import numpy as np
from model import build

import dili_fem as dili

FINER = {"n": 56}


def truth(x: np.ndarray) -> np.ndarray:
    return 0.7 * np.sin(4 * x[0] - 1) * np.cos(3 * x[1])


if __name__ == "__main__":
    print(dili.simulate(build, truth=truth, settings=FINER, out="out/nonlinear-data").data)
