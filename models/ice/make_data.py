"""The truth behind speeds.csv: a slippery and a sticky patch. Run it for such data."""

import numpy as np
from model import FRICTION, build

import dili_fem as dili

FINER = {"n": 96}


def truth(x: np.ndarray) -> np.ndarray:
    slippery, sticky = (np.exp(-(((x[0] - centre) / 4e3) ** 2)) for centre in (10e3, 21e3))
    return np.log(FRICTION) - 0.9 * slippery + 0.6 * sticky


if __name__ == "__main__":
    print(dili.simulate(build, truth=truth, settings=FINER, out="out/ice-data").data)
