"""A model that fails on request."""

import math
import sys

import numpy as np

import dili_fem as dili


class Faulty:
    def __init__(self, comm, fault):
        self.comm, self.fault, self.calls = comm, fault, 0

    def solve(self, m):
        self.calls += 1
        last = self.comm.rank == self.comm.size - 1
        if self.fault == "crash" and self.calls > 200 and last:
            raise KeyError("a fault in the model")
        if m[0] > 0.5:
            if self.fault == "diverge" or (self.fault == "diverge-alone" and last):
                raise dili.SolveError("no solution")
            if self.fault == "overflow":
                math.exp(1000)
            if self.fault == "infinite":
                return np.exp(1000 + m[1:])
        return m[1:]

    def jacobian(self, dm):
        return dm[1:]

    def adjoint(self, weights):
        return np.array([0.0, *weights])


def build(comm, fault: str = "none"):
    if fault == "build" and comm.rank == comm.size - 1:
        raise KeyError("a fault in the model")
    if fault == "exit" and comm.rank == 0:
        sys.exit("survey.csv is missing")
    prior = dili.GaussianPrior(comm, 0.0, np.eye(2))
    return dili.Problem(
        prior, Faulty(comm, fault), dili.GaussianNoise([1.0], 1.0), {"first": lambda u, m: m[0]}
    )
