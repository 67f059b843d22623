"""`summary.json`: a run's figures, and the verdict on them."""

import math
from typing import Any

import numpy as np

from dili_fem.diagnostics.estimates import scalars, statistics
from dili_fem.storage.folder import FORMAT, strict
from dili_fem.storage.record import Record
from dili_fem.storage.records import Mode

R_HAT_LIMIT = 1.05
_ESS_A_CHAIN, _LEAST_ESS = 50, 100
_COMMON_FAILURES = 0.01  # of the proposals
_MANY_MISSES = 0.15  # of the data


def summarise(record: Record) -> dict[str, Any]:
    description, options, ledger = record.description, record.options, record.ledger
    summary: dict[str, Any] = {
        "format": FORMAT,
        "model": description["model"],
        "settings": description["settings"],
        "unknowns": description["unknowns"],
        "versions": description["versions"],
        "ranks": record.run.ranks,
        "map": _map(record.mode) if record.mode else None,
    }
    seconds, calls = ledger.seconds, ledger.calls
    summary |= {
        "finished": record.run.ended == "finished",
        "seconds": seconds | {"warmup": seconds["map"] + seconds["warmup"]},
        "activities": ledger.activities,
        "calls": calls | {"warmup": {k: n + calls["map"][k] for k, n in calls["warmup"].items()}},
    }
    warnings = _search_warnings(record)
    if not description["map_only"]:
        quantities = {name: statistics(draws) for name, draws in scalars(record.quantities).items()}
        probes = {k: v for k, v in record.draws.items() if k == "field_values"}
        field = [statistics(draws) for draws in scalars(probes).values()]
        doubt = _doubt(
            record, quantities | {f"field value {k}": row for k, row in enumerate(field)}
        )
        stats, subspace, tuners = record.stats, record.subspace, record.tuners
        summary |= {key: options[key] for key in ("sampler", "seed", "chains")}
        summary |= {
            "warmup": (subspace and subspace.warmup) or options["warmup"],
            "groups": record.run.groups,
            "draws": record.count,
            "converged": doubt is None,
            "lis": {
                "rank": record.rank,
                "eigenvalues": subspace.eigenvalues[: record.rank] if subspace else [],
                "history": subspace.history if subspace else [],
            },
            "step_sizes": {name: math.exp(tuner["log_size"]) for name, tuner in tuners.items()},
            "acceptance": stats["accepted"].mean(axis=(0, 1)) if stats else [],
            "failed_proposals": int(stats["failed"].sum()) if stats else 0,
            "quantities": quantities,
            "field": {
                "ess_median": _over(field, "ess", np.median),
                "ess_min": _over(field, "ess", min),
                "r_hat_max": _over(field, "r_hat", max),
            },
        }
        warnings = [*([doubt] if doubt else []), *warnings, *_sampling_warnings(record)]
    return strict(summary | {"warnings": warnings})


def _map(mode: Mode) -> dict[str, Any]:
    values = {name: np.array(value)[None, None] for name, value in mode.quantities.items()}
    return {
        "cost": mode.cost,
        "misfit": mode.misfit,
        "eigenvalues": mode.eigenvalues,
        "eigensolver": mode.eigensolver,
        "quantities": {name: value.item() for name, value in scalars(values).items()},
    }


def _over(rows: list[dict[str, float]], key: str, reduce: Any) -> float:
    values = [row[key] for row in rows if not math.isnan(row[key])]
    return reduce(values) if values else math.nan


def _doubt(record: Record, rows: dict[str, dict[str, float]]) -> str | None:
    """Why the draws are not yet an answer, and what to do; None if they are."""
    known = {name: row for name, row in rows.items() if not math.isnan(row["ess"])}
    if "omf" not in known:
        advice = "Continue with `dili resume`, with --draws if the run has finished."
        if record.count > 100:
            return "Not converged: the chains do not move. Test the model with `dili check`."
        return f"Not converged: {record.count} draws a chain are too few to judge. {advice}"
    needed = max(_LEAST_ESS, _ESS_A_CHAIN * len(record.chains))
    slowest = min(known, key=lambda name: known[name]["ess"])
    worst = max(known, key=lambda name: np.nan_to_num(known[name]["r_hat"], nan=np.inf))
    ess, r_hat = known[slowest]["ess"], known[worst]["r_hat"]
    faults = []
    if not r_hat < R_HAT_LIMIT:
        faults.append(f"R-hat is {r_hat:.3f} for {worst} (it should be below {R_HAT_LIMIT})")
    if ess < needed:
        faults.append(f"the ESS is {ess:.0f} for {slowest} (it should be at least {needed})")
    if not faults:
        return None
    draws = float(f"{record.count * min(max(2 * needed / ess, 2), 50):.1e}")
    return (
        f"Not converged: {' and '.join(faults)}. Extend the run with `dili resume DIR --draws "
        f"{draws:.0f}`. If R-hat stays high, run again with a longer --warmup."
    )


def _search_warnings(record: Record) -> list[str]:
    warnings, mode, storage = [], record.mode, record.options["lis_storage"]
    if (ended := record.run.ended) != "finished":
        cause = f"was stopped ({ended})" if ended else "is still going, or was killed"
        warnings.append(f"The run {cause} before its end. `dili resume` continues it.")
    if mode and mode.distance > 0.01:
        warnings.append(
            f"The search for the MAP point ended about {mode.distance:.2g} posterior deviations "
            "from it. Samples are exact all the same. Test the gradient with `dili check`."
        )
    cut = record.subspace.largest_cut if record.subspace else 0.0
    if mode and len(mode.eigenvalues) == storage < record.description["unknowns"]:
        cut = max(cut, mode.eigenvalues[-1])
    if cut:
        warnings.append(
            f"The bound of {storage} stored vectors cut the Hessian's spectrum at {cut:.2g}. "
            "Samples are exact all the same, but may mix more slowly: raise --lis-storage."
        )
    return warnings


def _sampling_warnings(record: Record) -> list[str]:
    warnings = []
    if record.stats and (share := record.stats["failed"].mean()) > _COMMON_FAILURES:
        warnings.append(
            f"The model's solve failed for {share:.1%} of the proposals, which were rejected. The "
            "samples leave out the parameters at which it fails."
        )
    if record.per_datum and len(record.per_datum["draw"]) >= 100:
        low, high = np.quantile(record.per_datum["replicated"], [0.005, 0.995], axis=(0, 1))
        outside = (record.data["values"] < low) | (record.data["values"] > high)
        if outside.sum() > max(1, _MANY_MISSES * len(outside)):
            warnings.append(
                f"{outside.sum()} of {len(outside)} data lie outside their 99% predictive "
                "interval. The model, the prior or the noise level is probably wrong."
            )
    if broken := [
        name for name, draws in record.quantities.items() if not np.isfinite(draws).all()
    ]:
        warnings.append(f"Some draws are not finite for: {', '.join(broken)}.")
    return warnings
