"""The benchmark's section on kept draws."""

from collections.abc import Iterator
from pathlib import Path

from benchmarks.launching import dili, verdict

_RUNS = (
    ("groundwater",),
    ("elliptic",),
    ("elliptic", "--set", "n=120", "--warmup", 40, "--draws", 128),  # where every draw is kept
    ("elliptic", "--set", "n=4", "--sampler", "pcn"),  # the cheapest steps
)


def keeping(scratch: Path) -> Iterator[str]:
    """the time spent on keeping draws, syncing included, as a share of the same run's"""
    for arguments in _RUNS:
        summary = dili("run", *arguments, out=scratch)
        seconds, spent = summary["seconds"], summary["activities"]["keeping"]
        total = sum(seconds.values()) - seconds["map"]  # which the warm-up includes
        size = sum(path.stat().st_size for path in scratch.glob("kept/*")) / 1e6
        what = (
            f"{' '.join(map(str, arguments))}, {size:.1f} MB, {spent:.2f} s of {total:.0f} s, in %"
        )
        yield verdict(what, 100 * spent / total, most=3)
