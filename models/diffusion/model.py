"""The paper's conditioned diffusion: a path in a double well, from 20 positions (no UFL)."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from scipy.linalg.blas import dtbsv

import dili_fem as dili

HERE = Path(__file__).parent
BETA, END = 10.0, 10.0
# The times at which the path crosses between the wells need more than the usual 1,000 draws.
DILI_OPTIONS = {"ess": 400, "draws": 4000}


def drift(p: np.ndarray) -> np.ndarray:
    return BETA * p * (1 - p * p) / (1 + p * p)


class DoubleWell:
    """Euler-Maruyama, `p[k+1] = p[k] + dt drift(p[k]) + m[k+1] - m[k]`, for a Brownian path `m`.

    Any object with these three methods is a forward model. It sees whole vectors on every rank.
    """

    def __init__(self, steps: int, times: np.ndarray) -> None:
        self.dt = END / steps
        self.observed = np.rint(times / self.dt).astype(int) - 1
        self.sensor_times = times
        self.state = np.zeros(steps)  # p[1:], which the quantities receive
        self.band = np.ones((2, steps), order="F")  # the linearised recursion, a bidiagonal matrix

    def solve(self, m: np.ndarray) -> np.ndarray:
        p, pull = 0.0, BETA * self.dt
        linear, bend = 1 - pull, 2 * pull  # the step, in the fewest operations
        kicks = np.diff(m, prepend=0.0).tolist()
        self.state = np.array([p := p * (linear + bend / (1.0 + p * p)) + kick for kick in kicks])
        square = self.state**2
        self.band[1] = -1 - pull * (1 - 4 * square - square**2) / (1 + square) ** 2
        return self.state[self.observed]

    def jacobian(self, dm: np.ndarray) -> np.ndarray:
        return dtbsv(1, self.band, np.diff(dm, prepend=0.0), lower=1, diag=1)[self.observed]

    def adjoint(self, weights: np.ndarray) -> np.ndarray:
        forcing = np.bincount(self.observed, weights, len(self.state))
        return -np.diff(dtbsv(1, self.band, forcing, lower=1, diag=1, trans=1), append=0.0)


def build(
    comm: MPI.Comm, steps: int = 1000, data: Path = HERE / "observations.csv"
) -> dili.Problem:
    positions = dili.read_observations(data, sd=0.1)
    if steps < 200 or steps % 200:
        raise dili.InputError(f"steps must be a multiple of 200, not {steps}.")
    dt, seen = END / steps, positions.times
    times = dt * np.arange(steps + 1)
    if seen is None or not np.isclose(seen[:, None], times[1:]).any(axis=1).all():
        raise dili.InputError(
            f"{data.name} needs a column t of multiples of {dt:g}, up to {END:g}."
        )

    # The prior mean sits on the ridge between the wells, where the Jacobian is about 1e40. So
    # start from the noise that drives the path through the data.
    order = np.argsort(seen)
    guess = np.interp(times, [0.0, *seen[order]], [0.0, *positions.values[order]])
    start = (np.diff(guess) - dt * drift(guess[:-1])) / np.sqrt(dt)

    shown = slice(steps // 200 - 1, None, steps // 200)
    return dili.Problem(
        prior=dili.BrownianPrior(comm, steps, dt),
        forward=DoubleWell(steps, seen),
        likelihood=dili.GaussianNoise(positions.values, sd=positions.sd),
        quantities={
            "mean_position": lambda path, m: path.mean(),
            "path": dili.Quantity(lambda path, m: path[shown], over=times[1:][shown]),
        },
        start=start,
    )
