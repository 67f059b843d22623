"""The truth behind drawdowns.csv. Run it for such data, from a finer mesh and time grid."""

import numpy as np
from model import build

import dili_fem as dili

FINER = {"spokes": 32, "split": 4}
LN_S = -3.4


def truth(x: np.ndarray) -> np.ndarray:
    """ln T: a body of gravel in the west, and one of silt in the east."""
    gravel = np.exp(-((x[0] + 2) ** 2 + (x[1] - 8) ** 2) / 14**2)
    silt = np.exp(-((x[0] - 22) ** 2 + (x[1] - 8) ** 2) / 12**2)
    return -4.0 + 1.2 * gravel - 1.4 * silt


if __name__ == "__main__":
    unknowns = {"ln_T": truth, "ln_S": LN_S}
    print(dili.simulate(build, truth=unknowns, settings=FINER, out="out/pumping-data").data)
