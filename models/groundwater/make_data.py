"""The truth behind heads.csv. Run it for such data, from a finer mesh."""

import numpy as np
from model import build

import dili_fem as dili

FINER = {"refine": 2}


def truth(x: np.ndarray) -> np.ndarray:
    """A body of gravel, and a lens of clay that lies across the flow."""
    gravel = np.exp(-((x[0] - 0.27) ** 2 + (x[1] - 0.32) ** 2) / 0.22**2)
    clay = np.exp(-(((x[0] - 0.62) / 0.15) ** 2) - ((x[1] - 0.62) / 0.25) ** 2)
    return 1.8 * gravel - 2.2 * clay


if __name__ == "__main__":
    print(dili.simulate(build, truth=truth, settings=FINER, out="out/groundwater-data").data)
