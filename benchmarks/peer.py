"""The benchmark's section on hIPPYlib. The two sides take turns, since a machine's speed drifts."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
from arviz_stats.base import array_stats

from benchmarks.launching import HERE, dili, in_turns, run, verdict

PYTHON, SCRIPT = os.environ.get("DILI_PEER_PYTHON", "/usr/bin/python3"), HERE / "hippylib_peer.py"
PEER_STEPS, OUR_DRAWS, JOB_ESS = 12_000, 525, 400
SEEDS = {"hIPPYlib": (1, 2), "dili-fem": (1, 2, 3, 4, 5)}  # about as long on each side
_BATCH = 75  # draws: some 25 autocorrelation times


class Sampled(NamedTuple):
    draws: np.ndarray  # of log_flux, a chain a row
    steps: int
    sampling: float  # seconds
    other: float  # seconds: hIPPYlib's set-up, or our whole job

    @property
    def ess(self) -> float:
        return float(array_stats.ess(self.draws, method="bulk"))

    def __str__(self) -> str:
        return (
            f"{1e3 * self.sampling / self.steps:.2f} ms a step, mean {self.draws.mean():.3f}, "
            f"ESS {self.ess:.0f}, {self.ess / self.sampling:.3g} a second"
        )


def _theirs(seed: int, scratch: Path) -> Sampled:
    file = scratch / "peer.json"
    run(PYTHON, SCRIPT, "--steps", PEER_STEPS, "--seed", seed, "--out", file)
    found = json.loads(file.read_text())
    seconds = found["seconds"]
    return Sampled(np.array([found["log_flux"]]), PEER_STEPS, seconds["sampling"], seconds["setup"])


def _ours(seed: int, scratch: Path) -> Sampled:
    out, began = scratch / "ours", time.perf_counter()
    flags = ("--ess", JOB_ESS, "--ess-of", "log_flux", "--seed", seed)
    summary = dili("run", "subsurface", *flags, out=out)
    job = time.perf_counter() - began
    summary = dili("resume", "--draws", max(OUR_DRAWS, summary["draws"]), out=out)
    with h5py.File(out / "posterior.nc") as file:
        draws = file["posterior/log_flux"][:, :OUR_DRAWS]
    share = OUR_DRAWS / summary["draws"]  # below 1 if the job itself took more draws
    steps = round(share * summary["calls"]["sampling"]["forward"])
    return Sampled(draws, steps, share * summary["seconds"]["sampling"], job)


def _run_side(side: str, scratch: Path) -> None:
    for seed in SEEDS[side]:
        sampled = (_ours if side == "dili-fem" else _theirs)(seed, scratch)
        np.savez(scratch / f"{side}-{seed}.npz", **sampled._asdict())


def _read_side(side: str, scratch: Path) -> list[Sampled]:
    """A side's runs, with the seconds of its own turns."""
    files = [np.load(scratch / f"{side}-{seed}.npz") for seed in SEEDS[side]]
    return [
        Sampled(f["draws"], int(f["steps"]), f["sampling"] / len(SEEDS), f["other"] / len(SEEDS))
        for f in files
    ]


def _pooled(runs: list[Sampled]) -> Sampled:
    draws, steps, sampling, other = zip(*runs, strict=True)
    return Sampled(np.concatenate(draws), sum(steps), sum(sampling), float(np.mean(other)))


def compare(scratch: Path) -> Iterator[str]:
    """effective samples of log_flux on `subsurface`, against hIPPYlib's gpCN"""
    trial = [PYTHON, SCRIPT, "--steps", "2", "--out", scratch / "peer.json"]
    if subprocess.run(trial, capture_output=True).returncode:
        yield f"SKIPPED: {PYTHON} cannot run hIPPYlib; {SCRIPT.name} says how to install it"
        return
    dili("map", "subsurface", out=scratch / "ours")  # both sides have now compiled their forms
    in_turns(*([sys.executable, "-m", "benchmarks.peer", side, scratch] for side in SEEDS))
    their_runs, our_runs = (_read_side(side, scratch) for side in SEEDS)
    for theirs in their_runs:
        yield f"hIPPYlib: {theirs}"
    for ours in our_runs:
        yield f"dili-fem: {ours}; {ours.other:.0f} s from launch to ESS {JOB_ESS}"

    ours, theirs = _pooled(our_runs), _pooled(their_runs)
    our_rate, their_rate = ours.ess / ours.sampling, theirs.ess / theirs.sampling
    their_job = theirs.other + JOB_ESS / their_rate
    by_batches = ours.draws.var() / ours.draws.reshape(-1, _BATCH).mean(axis=1).var(ddof=1)
    yield f"hIPPYlib in all: {theirs}; {their_job:.0f} s to ESS {JOB_ESS} at that rate"
    yield f"dili-fem in all: {ours}; {ours.other:.0f} s to ESS {JOB_ESS}, with the report"
    yield f"dili-fem's ESS by batch means: {by_batches * ours.draws.size / _BATCH:.0f}"
    yield verdict("effective samples a second, over hIPPYlib's", our_rate / their_rate, least=30)
    yield verdict("speed of the whole job, over hIPPYlib's", their_job / ours.other, least=15)


if __name__ == "__main__":
    _run_side(sys.argv[1], Path(sys.argv[2]))
