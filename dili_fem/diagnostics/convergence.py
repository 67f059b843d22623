"""From the differences between meshes to each mesh's error."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

SMALL = 0.1  # posterior deviations
_ORDERS = 0.4, 6.0  # that an extrapolation may rest on
_CLEAR = 3.0  # standard errors


class Estimate(NamedTuple):
    mean: float
    mcse: float

    @classmethod
    def of(cls, row: Mapping[str, Any]) -> "Estimate":
        return cls(*(math.nan if row[key] is None else row[key] for key in cls._fields))


UNKNOWN = Estimate(math.nan, math.nan)


def total(terms: Sequence[Estimate]) -> Estimate:
    """Of independent estimates."""
    return Estimate(sum(term.mean for term in terms), math.hypot(*(term.mcse for term in terms)))


def observed_order(sizes: Sequence[float], first: Estimate, second: Estimate) -> Estimate:
    """The `p` with which errors `C hᵖ` on three meshes of cell size `h` give these two differences.

    It is unknown unless both stand clear of their errors, and have one sign.
    """
    clear = all(abs(d.mean) > _CLEAR * d.mcse for d in (first, second))
    if not (clear and first.mean * second.mean > 0 and sizes[0] > sizes[1] > sizes[2]):
        return UNKNOWN

    def log_ratio(p: float) -> float:
        return math.log(
            _rest(sizes[1:], p) * ((sizes[0] / sizes[2]) ** p - (sizes[1] / sizes[2]) ** p)
        )

    seen, low, high = math.log(first.mean / second.mean), 0.01, 12.0
    if not log_ratio(low) < seen < log_ratio(high):
        return UNKNOWN
    from scipy.optimize import brentq  # slow to import, and every command would pay

    p = brentq(lambda p: log_ratio(p) - seen, low, high)
    slope = (log_ratio(p + 1e-3) - log_ratio(p - 1e-3)) / 2e-3
    return Estimate(p, math.hypot(first.mcse / first.mean, second.mcse / second.mean) / slope)


def _rest(sizes: Sequence[float], p: float) -> float:
    """The error that is left on the last mesh, over the last difference."""
    return 1 / ((sizes[-2] / sizes[-1]) ** p - 1)


def convergence(
    sizes: Sequence[float], own: Sequence[Estimate], steps: Sequence[Estimate], sd: float
) -> dict[str, Any]:
    """Of one quantity: `own` is each run's mean, and `steps` the differences, NaN if unreliable.

    `errors` bounds each mesh's, with two standard errors, in posterior deviations `sd`. Beyond
    the finest mesh it takes the observed order, or else the first.
    """
    base = max((k + 1 for k, step in enumerate(steps) if math.isnan(step.mean)), default=0)
    finest, last = total([own[base], *steps[base:]]), steps[-1]
    order = observed_order(sizes[-3:], *steps[-2:]) if len(steps) > 1 else UNKNOWN
    extrapolated, rest = UNKNOWN, _rest(sizes, 1.0) if sizes[-2] > sizes[-1] else 1.0
    if _ORDERS[0] + 2 * order.mcse < order.mean < _ORDERS[1]:
        rest = _rest(sizes, order.mean)
        by_order = last.mean * (_rest(sizes, order.mean - order.mcse) - rest)
        before = total([own[base], *steps[base:-1]])
        beyond = Estimate((1 + rest) * last.mean, (1 + rest) * last.mcse + abs(by_order))
        extrapolated = total([before, beyond])
    errors = []
    for level in range(len(own)):
        ahead = total(steps[level:])
        errors.append(abs(ahead.mean) + 2 * ahead.mcse + rest * (abs(last.mean) + 2 * last.mcse))
    return {
        "finest": finest._asdict(),
        "sd": sd,
        "order": order._asdict(),
        "extrapolated": extrapolated._asdict(),
        "errors": [error / sd if sd else math.nan for error in errors],
    }


def conclusion(
    labels: Sequence[str], errors: Mapping[str, Sequence[float]]
) -> tuple[int | None, str]:
    """The first mesh from which on all errors are small, and that in words."""
    table = np.array([*errors.values()]).reshape(len(errors), len(labels))
    small = (table < SMALL).all(axis=0)
    if not errors or np.isnan(table[:, -1]).any():
        return None, "The last step's change could not be measured, so no mesh's error is known."
    level = next((k for k in range(len(labels)) if small[k:].all()), None)
    shown = len(labels) - 1 if level is None else level
    name = list(errors)[int(table[:, shown].argmax())]
    worst = f"up to {table[:, shown].max():.2g} deviations, for {name}"
    if level is None:
        return None, (
            f"No mesh is shown to be fine enough: at {labels[-1]} the error may still be {worst}. "
            "Add a finer mesh, or raise --ess if the changes are within their error bars."
        )
    return level, (
        f"{labels[level]} is fine enough: from there on, the mesh moves every posterior mean by "
        f"less than a tenth of the posterior's deviation ({worst})."
    )
