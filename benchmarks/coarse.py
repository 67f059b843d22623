"""The benchmark's sections on coarse models, coupled studies and the search for modes."""

import json
import math
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from benchmarks.launching import dili, measure, run, verdict


def _timed(*arguments: Any, out: Path, ranks: int = 1) -> tuple[dict[str, Any], float]:
    began = time.perf_counter()
    return dili(*arguments, out=out, ranks=ranks), time.perf_counter() - began


def _calls_a_sample(summary: dict[str, Any], name: str) -> Iterator[str]:
    calls, levels = sum(summary["calls"]["sampling"].values()), summary["levels"]
    meshes = " through ".join(str(row["settings"]["n"]) for row in levels[::-1])
    yield (
        f"{summary['model']}, {meshes}: "
        f"misfit error {levels[-2]['misfit_error']:.2f}, accepted {levels[-1]['acceptance']:.2f}"
    )
    for what, ess in (
        ("the field", summary["field"]["ess_median"]),
        (name, summary["quantities"][name]["ess"]),
    ):
        yield verdict(f"fine calls for each effective sample of {what}", calls / ess, most=2)


def coarse(scratch: Path) -> Iterator[str]:
    """from launch to an ESS of 400, `elliptic` at n = 320: each side has a core, both at once"""
    job = ("run", "elliptic", "--set", "n=320", "--ess", 400, "--ess-of", "mean_log_kappa")
    with ThreadPoolExecutor() as pool:
        alone = pool.submit(_timed, *job, out=scratch / "alone")
        summary, seconds = _timed(*job, "--coarse", "n=40", out=scratch / "through")
        # The other core stays busy, so that the longer job does not have the machine to itself.
        other = dili(
            "run", "subsurface", "--set", "n=128", "--coarse", "n=32", out=scratch / "other"
        )
    yield from _calls_a_sample(summary, "mean_log_kappa")
    yield from _calls_a_sample(other, "log_flux")
    plain, longer = alone.result()
    calls = [
        sum(sum(run["calls"][phase].values()) for phase in ("warmup", "sampling"))
        for run in (plain, summary)
    ]
    what = f"{longer:.0f} s and {calls[0]} fine calls, over {seconds:.0f} s and {calls[1]}"
    yield verdict(what, longer / seconds, least=4)


def million(scratch: Path) -> Iterator[str]:
    """`elliptic` at n = 1000 through n = 80 to the verdict, on two ranks"""
    found = measure("converged", 1000, 80, scratch / "run", ranks=2)
    yield "{seconds:.0f} s, converged: {converged}; a call takes {call:.2f} s".format(**found)
    yield verdict("the time, in calls on that mesh", found["seconds"] / found["call"], most=2000)
    yield verdict("GB in total", sum(found["peaks"]) / 1e9, most=16)


def coupled(scratch: Path) -> Iterator[str]:
    """the last difference's error, `elliptic` at n = 40 to 320: separate runs over coupled"""

    def study(name: str, *flags: Any) -> tuple[dict[str, Any], float]:
        began, command = (
            time.perf_counter(),
            (sys.executable, "-m", "dili_fem", "study", "elliptic"),
        )
        run(*command, "--over", "n=40,80,160,320", *flags, "--out", scratch / name)
        return json.loads((scratch / name / "study.json").read_text()), time.perf_counter() - began

    with ThreadPoolExecutor() as pool:
        apart = pool.submit(study, "apart", "--draws", 100)
        together, seconds = study("together", "--coupled")
    (separate, longer), name = apart.result(), "mean_log_kappa"
    ours = together["differences"][-1]["quantities"][name]["mcse"]
    theirs = math.hypot(*(row["quantities"][name]["mcse"] for row in separate["runs"][-2:]))
    yield f"coupled: {ours:.2g} in {seconds:.0f} s; separate: {theirs:.2g} in {longer:.0f} s"
    # The separate runs are scaled to the same time as if their warm-up were free.
    sampling = sum(row["seconds"] for row in separate["runs"])
    yield verdict("at equal time", theirs * math.sqrt(sampling / seconds) / ours, least=5)


def search(scratch: Path) -> Iterator[str]:
    """the search for other modes, as a share of the rest of the same job"""
    for model in ("elliptic", "subsurface"):
        summary, seconds = _timed("run", model, out=scratch)
        modes = summary["modes"]
        what = f"{model}, {modes['starts']} starts, {modes['calls']} calls, in % of {seconds:.0f} s"
        yield verdict(what, 100 * modes["seconds"] / (seconds - modes["seconds"]), most=15)
