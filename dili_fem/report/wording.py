"""A run's figures as a reader wants them: rounded, named and in order."""

import math
from collections.abc import Mapping
from pathlib import PurePath
from typing import Any

from dili_fem.diagnostics.estimates import LONGEST_LISTED, by_vector

_PHASES = {
    "setup": "Building the model",
    "map": "MAP point, Laplace",
    "warmup": "Warm-up",
    "sampling": "Sampling",
    "checkpoints": "Checkpoints",
}
_ACTIVITIES = {
    "forward": "Forward solves",
    "adjoint": "Adjoint solves",
    "linearised": "Linearised solves",
    "prior": "Prior",
    "quantities": "Quantities",
    "subspace": "Updates of the LIS",
}


def number(value: float | None, digits: int = 4) -> str:
    if value is None or not math.isfinite(value):
        return "–"
    whole = isinstance(value, int) or 10**digits - 0.5 <= abs(value) < 1e9
    return f"{value:,.0f}" if whole else f"{value:.{digits}g}"


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def brief(value: Any) -> str:
    """A setting's value, in which a file goes by its name alone."""
    path = PurePath(str(value))
    return path.name if path.is_absolute() else str(value)


def name_with_settings(model: str, settings: Mapping[str, Any]) -> str:
    words = [f"{key} = {brief(value)}" for key, value in settings.items()]
    return f"{model} ({', '.join(words)})" if words else model


def headline(summary: Mapping[str, Any]) -> tuple[str, str]:
    """The verdict in a few words, and the size of the run in a sentence."""
    size = f"{summary['unknowns']:,} unknowns"
    if "converged" not in summary:
        verdict = "MAP point only" if summary["map"] else "The MAP search is unfinished"
        return verdict, f"{size}; no samples were drawn."
    facts = f"{size}; {summary['chains']} × {summary['draws']:,} draws of {summary['sampler']}"
    if ess := summary["field"]["ess_median"]:
        facts += f"; median ESS of the field {ess:,.0f}"
    return "Converged" if summary["converged"] else "Not converged", f"{facts}."


def quantity_tables(summary: Mapping[str, Any]) -> dict[str, dict[str, dict[str, Any]]]:
    """Rows by name: under "" those to show at once, and under its name each long vector's."""
    mode = summary["map"] or {}
    at_map = mode and {"misfit": mode["misfit"], "omf": mode["cost"], **mode["quantities"]}
    statistics = summary.get("quantities", {})
    tables: dict[str, dict[str, dict[str, Any]]] = {"": {}}
    for vector, names in by_vector({**at_map, **statistics}).items():
        table = tables.setdefault(vector if len(names) > LONGEST_LISTED else "", {})
        table |= {name: {**statistics.get(name, {}), "map": at_map.get(name)} for name in names}
    return tables


def phases(summary: Mapping[str, Any]) -> list[tuple[str, float, int | None]]:
    """Seconds and model calls, with the MAP search apart from the warm-up that includes it."""
    seconds = dict(summary["seconds"])
    calls = {phase: sum(counts.values()) for phase, counts in summary["calls"].items()}
    seconds["warmup"] -= seconds["map"]
    calls["warmup"] -= calls["map"]
    return [(_PHASES.get(key, key), value, calls.get(key)) for key, value in seconds.items()]


def activities(summary: Mapping[str, Any]) -> list[tuple[str, float, None]]:
    ordered = sorted(summary["activities"].items(), key=lambda item: -item[1])
    return [(_ACTIVITIES.get(key, key), seconds, None) for key, seconds in ordered]
