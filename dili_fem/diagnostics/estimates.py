"""Effective sample sizes, Monte Carlo errors, R-hat and the weight of tails."""

import re
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy.special import ndtri

from dili_fem.diagnostics.windows import window_ess
from dili_fem.parallel.layout import Array

LEAST_DRAWS = 8  # below this, nothing can be estimated
LONGEST_LISTED = 8  # entries; tables fold a longer vector away
_ROUND_OFF = 2e-14  # relative: draws that are closer than this are one value
_TAIL = 0.05
_LEAST_KURTOSIS = 10.0  # of draws whose tail is worth fitting; a Gaussian's is 3


def arviz() -> Any:
    """ArviZ's functions on arrays. The import takes seconds, and only rank 0 ever needs it."""
    from arviz_stats.base import array_stats

    return array_stats


def scalars(draws: dict[str, Array]) -> dict[str, Array]:
    """Arrays (chain, draw), with a vector's entries under NAME[0], NAME[1], ..."""
    flat = {}
    for name, values in draws.items():
        if values.ndim == 2:
            flat[name] = values
        else:
            flat |= {f"{name}[{index}]": values[..., index] for index in range(values.shape[2])}
    return flat


def by_vector(names: Iterable[str]) -> dict[str, list[str]]:
    """The names that `scalars` gives, grouped again under their quantities."""
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(re.sub(r"\[\d+\]$", "", name), []).append(name)
    return groups


def leading_names(names: Iterable[str], most: int) -> list[str]:
    """The quantities to follow under refinement, scalars first. The OMF has no limit to tend to."""
    distinct = dict.fromkeys(name for name in names if name != "omf")
    return sorted(distinct, key=lambda name: name.endswith("]"))[:most]


def varies(draws: Array) -> bool:
    """Whether there is anything to diagnose: enough finite draws, unequal beyond round-off."""
    enough = draws.shape[1] >= LEAST_DRAWS and bool(np.isfinite(draws).all())
    return enough and bool(np.ptp(draws) > _ROUND_OFF * np.abs(draws).max())


def _unit(draws: Array) -> Array:
    """With a range of 1, since ArviZ has absolute tolerances, and squares may overflow."""
    return (draws - np.median(draws)) / np.ptp(draws)


def _normal_scores(draws: Array) -> Array:
    """The Gaussian quantiles of the draws' ranks. Equal draws share their mean rank."""
    _, which, counts = np.unique(draws, return_inverse=True, return_counts=True)
    ranks = np.cumsum(counts) - (counts - 1) / 2
    return ndtri((ranks - 3 / 8) / (draws.size + 1 / 4))[which].reshape(draws.shape)


def _mean_ess(values: Array) -> float:
    """The stricter of ArviZ's estimate and one that needs no reversibility."""
    return min(window_ess(values), float(arviz().ess(values, method="mean")))


def bulk_ess(draws: Array) -> float:
    """As `_mean_ess`, of the normal scores."""
    if not varies(draws):
        return np.nan
    return min(window_ess(_normal_scores(draws)), float(arviz().ess(draws, method="bulk")))


def tail_ess(draws: Array) -> float:
    """Of the 5% and 95% quantiles: the smaller. A discrete quantity may have neither tail."""
    if not varies(draws):
        return np.nan
    low, high = np.quantile(draws, [_TAIL, 1 - _TAIL], method="nearest")
    tails = [tail for tail in (draws <= low, draws > high) if 0 < tail.sum() < tail.size]
    return min((_mean_ess(tail.astype(float)) for tail in tails), default=np.nan)


def pareto_k(draws: Array) -> float:
    """The shape of the heavier tail: moments of order `1 / k` and above do not exist.

    It is fitted to ArviZ's tail and to the outer quarter of that, and the smaller is taken, since
    a small second mode looks like a heavy tail until the fit starts within it. It is NaN where
    the extremes carry too little of the variance to matter.
    """
    if not varies(draws) or draws.size <= 225:  # ArviZ would fit a fifth of all draws
        return np.nan
    unit = _unit(draws)
    squares = (unit - unit.mean()) ** 2
    if np.mean(squares**2) < _LEAST_KURTOSIS * squares.mean() ** 2:
        return np.nan
    fits = []
    for side in (unit, -unit):
        distinct = np.unique(side)[None]  # a rejection repeats a draw, and ties spoil the fit
        if distinct.size > 225:
            with warnings.catch_warnings(action="ignore"):
                shapes = [arviz().pareto_khat(distinct, r_eff=r, tail="right") for r in (1, 16)]
            fits.append(float(min(shapes)))
    return max(fits, default=np.nan)


def statistics(draws: Array) -> dict[str, float]:
    """Of one quantity's draws (chain, draw). What cannot be estimated is NaN."""
    with warnings.catch_warnings(action="ignore"):
        result = {"mean": draws.mean(), "sd": draws.std(ddof=1), "mcse": np.nan}
        result |= {"ess": bulk_ess(draws), "ess_tail": tail_ess(draws), "r_hat": np.nan}
        if varies(draws):
            unit = _unit(draws)
            halves = draws if len(draws) > 1 else draws[0, : draws.size // 2 * 2].reshape(2, -1)
            sd = np.ptp(draws) * unit.std(ddof=1)
            result |= {"sd": sd, "mcse": sd / _mean_ess(unit) ** 0.5, "r_hat": arviz().rhat(halves)}
    return {key: float(value) for key, value in result.items()}
