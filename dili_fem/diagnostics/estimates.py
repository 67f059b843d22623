"""Effective sample sizes and R-hat, by ArviZ."""

import re
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from dili_fem.parallel.layout import Array

LEAST_DRAWS = 8  # below this, nothing can be estimated
LONGEST_LISTED = 8  # entries; tables fold a longer vector away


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
    return enough and bool(np.ptp(draws) > 1e-12 * np.abs(draws).max())


def bulk_ess(draws: Array) -> float:
    return float(arviz().ess(draws, method="bulk")) if varies(draws) else np.nan


def statistics(draws: Array) -> dict[str, float]:
    """Of one quantity's draws (chain, draw). What cannot be estimated is NaN."""
    with warnings.catch_warnings(action="ignore"):
        result = {"mean": draws.mean(), "sd": draws.std(ddof=1), "mcse": np.nan}
        result |= {"ess": bulk_ess(draws), "r_hat": np.nan}
        if varies(draws):
            halves = draws if len(draws) > 1 else draws[0, : draws.size // 2 * 2].reshape(2, -1)
            result |= {"mcse": arviz().mcse(draws), "r_hat": arviz().rhat(halves)}
    return {key: float(value) for key, value in result.items()}
