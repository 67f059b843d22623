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

from benchmarks.coarse import calls_a_sample
from benchmarks.launching import HERE, dili, in_turns, run, verdict
from dili_fem.diagnostics.estimates import bulk_ess

PYTHON, SCRIPT = os.environ.get("DILI_PEER_PYTHON", "/usr/bin/python3"), HERE / "hippylib_peer.py"
PEER_STEPS, OUR_DRAWS, JOB_ESS = 12_000, 525, 400
SEEDS = {"hIPPYlib": (1, 2), "dili-fem": (1, 2, 3, 4, 5)}  # about as long on each side
FINE, FINE_STEPS = 128, 200


class Sampled(NamedTuple):
    draws: np.ndarray  # of log_flux, a chain a row
    steps: int
    sampling: float  # seconds
    other: float  # seconds: hIPPYlib's set-up, or our whole job

    @property
    def ess(self) -> float:
        return bulk_ess(self.draws)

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


def _run_fine(side: str, scratch: Path) -> None:
    if side == "dili-fem":
        dili("run", "subsurface", "--set", f"n={FINE}", "--coarse", "n=32", out=scratch / "fine")
    else:
        run(PYTHON, SCRIPT, "--steps", FINE_STEPS, "--n", FINE, "--out", scratch / "fine.json")


def _take_turns(task: str, scratch: Path) -> None:
    in_turns(*([sys.executable, "-m", "benchmarks.peer", task, side, scratch] for side in SEEDS))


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
    _take_turns("coarse", scratch)
    their_runs, our_runs = (_read_side(side, scratch) for side in SEEDS)
    for theirs in their_runs:
        yield f"hIPPYlib: {theirs}"
    for ours in our_runs:
        yield f"dili-fem: {ours}; {ours.other:.0f} s from launch to ESS {JOB_ESS}"

    ours, theirs = _pooled(our_runs), _pooled(their_runs)
    our_rate, their_rate = ours.ess / ours.sampling, theirs.ess / theirs.sampling
    their_job = theirs.other + JOB_ESS / their_rate
    yield f"hIPPYlib in all: {theirs}; {their_job:.0f} s to ESS {JOB_ESS} at that rate"
    yield f"dili-fem in all: {ours}; {ours.other:.0f} s to ESS {JOB_ESS}, with the report"
    yield verdict("effective samples a second, over hIPPYlib's", our_rate / their_rate, least=30)
    yield verdict("speed of the whole job, over hIPPYlib's", their_job / ours.other, least=30)
    yield from _on_the_fine_mesh(scratch, theirs.steps / theirs.ess)


def _on_the_fine_mesh(scratch: Path, steps_a_sample: float) -> Iterator[str]:
    """hIPPYlib's step is timed there, but its steps for each effective sample are from n = 32."""
    _take_turns("fine", scratch)
    summary = json.loads((scratch / "fine/summary.json").read_text())
    yield from calls_a_sample(summary, "log_flux")
    turns = len(SEEDS)
    step = (
        json.loads((scratch / "fine.json").read_text())["seconds"]["sampling"] / FINE_STEPS / turns
    )
    ours = summary["seconds"]["sampling"] / turns / summary["quantities"]["log_flux"]["ess"]
    what = f"n = {FINE}, hIPPYlib's {steps_a_sample:.0f} steps of {step:.3f} s, over {ours:.3f} s"
    yield verdict(what, steps_a_sample * step / ours, least=100)


if __name__ == "__main__":
    {"coarse": _run_side, "fine": _run_fine}[sys.argv[1]](sys.argv[2], Path(sys.argv[3]))
