"""The benchmark's sections on dili-fem alone."""

import json
import statistics
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.launching import HERE, dili, measure, run, verdict


def steps(_: Path) -> Iterator[str]:
    """a step's cost, over a bare loop of assembly, factorisation and one solve"""
    for model, n, sampler, most in (
        ("subsurface", 32, "pcn", 1.3),
        ("elliptic", 40, "li-hmc", 2.5),
        ("elliptic", 120, "li-hmc", 2.5),
    ):
        times = measure("step", model, n, sampler)
        step, bare = (1e3 * statistics.median(times[key]) for key in ("step", "bare"))
        what = f"{sampler} on {model}, n = {n}, {step:.2f} ms over {bare:.2f} ms"
        yield _median_ratio(what, times["step"], times["bare"], most=most)


def eit(_: Path) -> Iterator[str]:
    """a forward and an adjoint solve of `eit`, over a bare loop with 15 right-hand sides twice"""
    times = json.loads(run(sys.executable, "-m", "benchmarks.tank"))
    ours, bare = (1e3 * statistics.median(times[key]) for key in ("ours", "bare"))
    yield _median_ratio(f"{ours:.2f} ms over {bare:.2f} ms", times["ours"], times["bare"], most=1.5)


def _median_ratio(what: str, above: list[float], below: list[float], **target: float) -> str:
    low, median, high = statistics.quantiles(a / b for a, b in zip(above, below, strict=True))
    return verdict(f"{what} (quartiles {_listed([low, high])})", median, **target)


def groups(scratch: Path) -> Iterator[str]:
    """two groups on two cores against one on one, `elliptic` at n = 40"""

    def rate(count: int) -> float:
        flags = ("--chains", 2, "--warmup", 60, "--draws", 400, "--groups", count)
        summary = dili("run", "elliptic", *flags, out=scratch, ranks=count)
        return summary["field"]["ess_median"] / summary["seconds"]["sampling"]

    ratios = [rate(2) / rate(1) for _ in range(3)]
    what = f"effective samples a second, median of {_listed(ratios)}"
    yield verdict(what, statistics.median(ratios), least=1.7)


def _listed(ratios: list[float]) -> str:
    return ", ".join(f"{ratio:.2f}" for ratio in ratios)


def _short_run(
    model: Any, n: int, ranks: int, steps: int, scratch: Path
) -> tuple[dict[str, Any], str]:
    found = measure("short", model, n, steps, scratch / "run", ranks=ranks)
    memory = " + ".join(f"{size / 1e9:.2f}" for size in found["peaks"])
    return found, (
        f"{found['unknowns']:,} unknowns on {ranks} rank(s): {1e3 * found['call']:.0f} ms a model "
        f"call, peak {memory} GB, LIS rank {found['rank']}, {found['seconds']:.0f} s in all"
    )


def calls(_: Path) -> Iterator[str]:
    """the time of a model call on `elliptic`, by size and rank count"""
    times = measure("calls", ranks=2)
    for name, seconds in times.items():
        yield f"n = {name}: {1e3 * statistics.median(seconds):.0f} ms"
    yield _median_ratio("time a call, n = 512 over 160", times["512"], times["160"], most=16)
    yield _median_ratio("speed of two ranks over one", times["320"], times["320 on 2"], least=1.4)


def peaks(scratch: Path) -> Iterator[str]:
    """peak memory in short runs of li-hmc on `elliptic`, at n = 160 and 512"""
    peak = {}
    for n, ranks, count in ((160, 1, 40), (512, 1, 8), (512, 2, 4)):
        found, line = _short_run("elliptic", n, ranks, count, scratch)
        peak[n, ranks] = max(found["peaks"])
        yield line
    yield verdict("peak memory, n = 512 over 160", peak[512, 1] / peak[160, 1], most=12)
    yield verdict(
        "larger rank's memory over one rank's, n = 512", peak[512, 2] / peak[512, 1], most=0.7
    )


def large(scratch: Path) -> Iterator[str]:
    """MAP point, LIS and 24 steps of li-hmc on two ranks, in 2D and in 3D"""
    for model, n in (("elliptic", 1000), (HERE / "cube.py", 46)):
        found, line = _short_run(model, n, 2, 24, scratch)
        yield line
        yield verdict("GB in total", sum(found["peaks"]) / 1e9, most=16)


def memory(_: Path) -> Iterator[str]:
    """growth from step 10,000 to step 100,000 of pcn-langevin, `elliptic` at n = 4"""
    for ranks in (1, 2):
        # With huge pages, each table would become resident in jumps of 2 MB.
        found = measure("growth", ranks=ranks, NUMPY_MADVISE_HUGEPAGE="0")
        growth = " and ".join(f"{size / 1e6:.1f}" for size in found["growth"])
        yield f"{ranks} rank(s): {growth} MB; rank 0's traces are {found['traces'] / 1e6:.1f} MB"
        beyond = max([found["growth"][0] - found["traces"], *found["growth"][1:]])
        yield verdict("bytes a step beyond the traces", beyond / 90_000, most=100)


def checkpoints(_: Path) -> Iterator[str]:
    """what a checkpoint during sampling writes, over the first one, `elliptic` at n = 512"""
    for chains, warmup in ((1, 22), (4, 6)):
        found = measure("checkpoints", 512, chains, warmup)
        what = f"{chains} chain(s), {found['written'] / 1e6:.0f} of {found['whole'] / 1e6:.0f} MB"
        yield verdict(what, found["written"] / found["whole"], most=0.1)
