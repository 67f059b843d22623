"""A linear problem with unknown scales, and their posterior by dense quadrature."""

from itertools import product

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from toys import Linear, z_scores

import dili_fem as dili

DATA = 14
RANGES = {"m_sd": (0.3, 3.0), "m_length": (0.08, 0.8), "noise_sd": (0.02, 0.5)}
KNOWN = {"m_sd": 1.0, "m_length": 0.25, "noise_sd": 0.1}
MEAN = (-2.0, 4.0)
PLACES = np.linspace(0.03, 0.97, DATA)
VALUES = 1.5 + 1.6 * np.sin(8 * PLACES) + 0.15 * np.random.default_rng(2).standard_normal(DATA)


def observation(n):
    """Linear interpolation between the nodes."""
    return np.maximum(1 - np.abs(n * PLACES[:, None] - np.arange(n + 1)), 0.0)


def space(comm, n):
    return fem.functionspace(mesh.create_unit_interval(comm, n), ("P", 1))


def build(comm, unknown: str = "m_sd m_length noise_sd", n: int = 24, nu: float = 1.5):
    given = KNOWN | {name: dili.Unknown(*RANGES[name]) for name in RANGES if name in unknown}
    mean = dili.Unknown(*MEAN) if "m_mean" in unknown else 1.0
    return dili.Problem(
        dili.MaternPrior(space(comm, n), given["m_sd"], given["m_length"], nu, mean=mean),
        Linear(observation(n)),
        dili.GaussianNoise(VALUES, given["noise_sd"]),
        {"middle": lambda u, m: m[len(m) // 2]},
    )


def nodes(low, high, count=41):
    """Values and log weights for a log-normal with 95% between the two."""
    z = np.linspace(-5, 5, count)
    return np.sqrt(low * high) * (high / low) ** (z / 3.919928), -0.5 * z**2


def exact(unknown, n=24, nu=1.5):
    """The mean and variance of each scale's logarithm, of `m_mean` and of `middle`.

    Each length's covariance comes from a prior that was given it as a number.
    """
    sds, lengths, noises = (
        nodes(*RANGES[name], 21 if name == "m_length" else 31)
        if name in unknown
        else ([KNOWN[name]], [0.0])
        for name in RANGES
    )
    spread = (MEAN[1] - MEAN[0]) / 3.919928 if "m_mean" in unknown else 0.0
    V, seen, rows, logs = space(MPI.COMM_SELF, n), observation(n), [], []
    seen = np.vstack([seen, np.eye(n + 1)[(n + 1) // 2], np.zeros(n + 1)])  # and the two wanted
    for length, of_length in zip(*lengths, strict=True):
        prior = dili.MaternPrior(V, 1.0, length, nu)
        root = seen @ np.array([prior.layout.whole(prior.apply(x)) for x in np.eye(n + 1)]).T
        for (sd, of_sd), (noise, of_noise) in product(
            *(zip(*a, strict=True) for a in (sds, noises))
        ):
            joint = sd**2 * root @ root.T + spread**2
            data, cross = joint[:DATA, :DATA] + noise**2 * np.eye(DATA), joint[:DATA, DATA:]
            solved = np.linalg.solve(data, np.column_stack([VALUES - 1, cross]))
            evidence = -0.5 * ((VALUES - 1) @ solved[:, 0] + np.linalg.slogdet(data)[1])
            logs.append(evidence + of_length + of_sd + of_noise)
            variances = np.diag(joint[DATA:, DATA:] - cross.T @ solved[:, 1:])
            rows.append(
                [[*np.log([sd, length, noise]), *1 + solved[:, 0] @ cross], [0, 0, 0, *variances]]
            )
    weights = np.exp(logs - np.logaddexp.reduce(logs))
    means, variances = np.swapaxes(rows, 0, 1)
    mean = weights @ means
    moments = zip(mean, weights @ (variances + (means - mean) ** 2), strict=True)
    named = dict(zip([*RANGES, "middle", "m_mean"], moments, strict=True))
    return {name: pair for name, pair in named.items() if name in f"{unknown} middle"}


def errors(result, moments):
    """Of the means and variances, in Monte Carlo errors. Positive scales go by their logarithms."""
    columns = []
    for name, (mean, variance) in moments.items():
        draws = result.data.posterior[name].values
        linear = name in ("middle", "m_mean")
        columns.append(((draws if linear else np.log(draws)) - mean) / variance**0.5)
    standard = np.stack(columns, axis=-1)
    return np.abs([z_scores(standard, 0.0), z_scores(standard**2, 1.0)])
