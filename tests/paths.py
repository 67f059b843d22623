"""Problems on a Brownian path, whose `steps` are a mesh and whose answers are known."""

import numpy as np
from toys import Linear

import dili_fem as dili

WAVES = np.array([0.5, 1.5, 3.0, 9.0])
VALUES, NOISE = np.array([0.4, -0.1, 0.15, 0.02]), np.array([0.15, 0.08, 0.05, 0.02])


def weights(steps):
    """Rows that integrate the path against some waves."""
    return np.sin(np.pi * WAVES[:, None] * np.arange(1, steps + 1) / steps) / steps


def covariance(steps):
    times = np.arange(1, steps + 1) / steps
    return np.minimum.outer(times, times)


class Warped(Linear):
    """`A m`, with the slope `1 - warp` far from the data: no linear correction removes that."""

    def __init__(self, matrix, warp):
        self.plain, self.warp = matrix, warp

    def solve(self, m):
        u = (self.plain @ m - VALUES) / NOISE
        self.matrix = (1 - self.warp * np.tanh(u) ** 2)[:, None] * self.plain
        return VALUES + NOISE * (u - self.warp * (u - np.tanh(u)))


def linear(comm, steps: int = 32, warp: float = 0.0):
    return dili.Problem(
        dili.BrownianPrior(comm, steps, 1 / steps),
        Warped(weights(steps), warp),
        dili.GaussianNoise(VALUES, NOISE),
        quantities={"end": lambda u, m: m[-1]},
    )


def linear_posterior(steps):
    prior, matrix = covariance(steps), weights(steps)
    gain = prior @ matrix.T @ np.linalg.inv(matrix @ prior @ matrix.T + np.diag(NOISE**2))
    return gain @ VALUES, prior - gain @ matrix @ prior


class Folded(Linear):
    """`y₀²`, and then `y₀` and the others themselves."""

    def __init__(self, matrix):
        self.plain = matrix

    def solve(self, m):
        y = self.plain @ m
        self.matrix = np.vstack([2 * y[0] * self.plain[0], self.plain])
        return np.array([y[0] ** 2, *y])


def folded(comm, steps: int = 16, sharpness: float = 0.01):
    """Two modes of unequal weight, at `y₀ = ±½`."""
    likelihood = dili.GaussianNoise([0.25, 0.1, 0.05, 0.0, 0.0], [sharpness, 0.4, 0.1, 0.1, 0.1])
    matrix = weights(steps)
    return dili.Problem(
        dili.BrownianPrior(comm, steps, 1 / steps),
        Folded(matrix),
        likelihood,
        quantities={"first": lambda u, m: matrix[0] @ m},
    )


def folded_answers(steps, sharpness=0.01):
    """`P(y₀ > 0)` and `E[y₀]`: the linear data in closed form, and then quadrature."""
    prior = weights(steps) @ covariance(steps) @ weights(steps).T
    gain = prior @ np.linalg.inv(prior + np.diag([0.4, 0.1, 0.1, 0.1]) ** 2)
    mean, variance = (gain @ [0.1, 0.05, 0.0, 0.0])[0], (prior - gain @ prior)[0, 0]
    y = np.linspace(-2, 2, 40_000)
    density = np.exp(-0.5 * (y - mean) ** 2 / variance - 0.5 * ((y**2 - 0.25) / sharpness) ** 2)
    return density[y > 0].sum() / density.sum(), y @ density / density.sum()
