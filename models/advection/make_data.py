"""The truth behind concentrations.csv. Run it for such data, from a finer mesh and time grid."""

import numpy as np
from model import build

import dili_fem as dili

FINER = {"n": 72, "steps": 60}


def truth(x: np.ndarray) -> np.ndarray:
    return np.exp(-((x[0] - 0.35) ** 2 + (x[1] - 0.7) ** 2) / 0.2**2)


if __name__ == "__main__":
    print(dili.simulate(build, truth=truth, settings=FINER, out="out/advection-data").data)
