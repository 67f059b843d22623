"""The benchmark's section on unknown scales. It counts model calls, so any machine will do."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.launching import HERE, dili, verdict


def _calls(summary: dict[str, Any], ess: float) -> float:
    return float(sum(summary["calls"]["sampling"].values()) / ess)


def scales(scratch: Path) -> Iterator[str]:
    """model calls for each effective sample, with unknown noise levels and prior scales"""
    costs = []
    for noise in ("known", "unknown"):
        summary = dili("run", "subsurface", "--set", f"noise={noise}", out=scratch)
        least = min(row["ess"] for row in summary["quantities"].values())
        costs.append([_calls(summary, ess) for ess in (least, summary["field"]["ess_median"])])
    level = summary["quantities"]["noise_sd"]
    yield f"subsurface: noise_sd {level['mean']:.3g} ± {level['sd']:.2g}"
    for what, known, unknown in zip(("slowest quantity", "field"), *costs, strict=True):
        yield verdict(f"{what}, {unknown:.1f} calls over {known:.1f}", unknown / known, most=1.5)

    slowest = []
    for n, draws in ((20, 1000), (80, 500)):
        flags = ("--set", f"n={n}", "--draws", draws)
        summary = dili("run", HERE / "unknown_elliptic.py", *flags, out=scratch)
        rows = {name: summary["quantities"][name] for name in ("noise_factor", "m_sd", "m_length")}
        calls = {name: _calls(summary, row["ess"]) for name, row in rows.items()}
        slowest.append(max(calls.values()))
        listed = ", ".join(f"{name} {count:.0f}" for name, count in calls.items())
        yield verdict(f"elliptic, n = {n}, the slowest of {listed}", slowest[-1], most=150)
    yield verdict("its growth from n = 20 to 80", slowest[1] / slowest[0], most=1.5)
