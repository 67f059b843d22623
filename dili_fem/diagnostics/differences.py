"""What one step of refinement changes, from the finer run's draws and their coarser counterparts.

The draws follow the finer posterior. With `Δ` the finer misfit less the coarser, the weights
`exp(Δ)` make them follow the coarser one. The two means then share most of their Monte Carlo error.
"""

import math
from typing import Any

import numpy as np

from dili_fem.diagnostics.estimates import arviz, scalars, statistics
from dili_fem.parallel.layout import Array
from dili_fem.storage.record import Record

_HEAVY = 0.7  # Pareto k
_EVEN = 0.3  # a deviation of Δ below which no weight can stand out, whatever the tail's shape
_WIDE = 1.2  # one above which a run's draws hold too little of the weights' variance to judge it


def difference(record: Record, draws: int | None = None) -> dict[str, Any]:
    """From each chain's first `draws`. Where the weights are unreliable, the numbers are NaN."""
    fine, coarse = (
        scalars({name: values[:, :draws] for name, values in table.items()})
        for table in (record.quantities, record.pairs)
    )
    excess = fine["misfit"] - coarse["misfit"]
    solved = np.isfinite(excess)
    weights = np.where(solved, np.exp(excess - excess[solved].max(initial=-np.inf)), 0.0)
    weights /= weights.mean()
    spread, shape = float(excess[solved].std()), _pareto_k(weights)
    reliable = solved.all() and (spread < _EVEN or (spread < _WIDE and shape < _HEAVY))

    def estimate(mean: float, influence: Array) -> dict[str, float]:
        if not reliable:
            return {"mean": math.nan, "mcse": math.nan}
        return {"mean": mean, "mcse": statistics(influence)["mcse"] if np.ptp(influence) else 0.0}

    quantities = {}
    for name in (name for name in fine if name in coarse):
        centre = fine[name].mean()
        above, below = fine[name] - centre, coarse[name] - centre
        mean = float((weights * below).mean())
        quantities[name] = estimate(-mean, above - weights * (below - mean))
    logs = np.log(weights)
    return {
        "reliable": bool(reliable),
        "weights": {"log_sd": spread, "pareto_k": shape, "failed": int((~solved).sum())},
        "divergence": estimate(-float(logs.mean()), weights - logs),  # KL(finer ‖ coarser)
        "quantities": quantities,
    }


def _pareto_k(weights: Array) -> float:
    distinct = np.unique(weights)  # a rejection repeats a draw, and ties spoil the fit
    if len(distinct) < 50:
        return math.nan
    return float(arviz().pareto_khat(distinct[None], r_eff=1, tail="right"))
