"""The truth behind deflections.csv. Run it for those data, from a 256 × 256 bicubic solve."""

from mpi4py import MPI

import numpy as np
from model import HERE, membrane, zone

import dili_fem as dili


def truth(x: np.ndarray) -> np.ndarray:
    theta = np.ones(64)
    theta[[9, 10, 17, 18]], theta[[45, 46, 53, 54]] = 0.1, 10.0
    return np.log(theta)[zone(x).astype(int)]


if __name__ == "__main__":
    known = dili.read_observations(HERE / "deflections.csv")
    M, forward = membrane(MPI.COMM_WORLD, 256, 3, known.points)
    fine = dili.Problem(dili.ZonePrior(M, zone), forward, dili.GaussianNoise(known.values, 0.05))
    print(dili.simulate(fine, truth=truth, noise=False, out="out/bangerth-data").data)
