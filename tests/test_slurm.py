"""cluster/study.sbatch, with stand-ins for Slurm's commands."""

import json
import os
import signal
import sys
import time
from pathlib import Path

import pytest

from support import ROOT, dili_command, read_summary, start

STAND_INS = {
    "srun": 'echo $$ > task; exec "$@"',
    "scancel": '[ "$*" = "--signal=TERM 7" ] && kill -TERM "$(cat task)"',
    "scontrol": 'echo "$*" >> requests',
}
SLOW_TO_STOP = (
    "trap 'sleep 0.2; touch written; exit 1' TERM; touch running; while :; do sleep 0.05; done"
)


@pytest.fixture
def job(tmp_path):
    """Runs the script, and signals it once a file has appeared. Gives its status and requests."""

    def run(*arguments, dili=None, send=None, when="running", **variables):
        for name, body in (STAND_INS | ({"dili": dili} if dili else {})).items():
            (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
            (tmp_path / name).chmod(0o755)
        path = os.pathsep.join([str(tmp_path), str(Path(sys.executable).parent), os.defpath])
        env = {"PATH": path, "SLURM_JOB_ID": "7", **variables}
        (requests := tmp_path / "requests").write_text("")
        script = start([ROOT / "cluster" / "study.sbatch", *arguments], env=env, cwd=tmp_path)
        try:
            deadline = time.monotonic() + 300
            while send and not any(tmp_path.glob(when)):
                assert script.poll() is None and time.monotonic() < deadline
                time.sleep(0.02)
            if send:
                send(script.pid)
            script.communicate(timeout=300)
        finally:
            if script.poll() is None:
                os.killpg(script.pid, signal.SIGKILL)
        return script.returncode, requests.read_text()

    return run


def warn(pid):
    os.kill(pid, signal.SIGUSR1)


def test_the_warning_requeues_once_the_checkpoint_is_written(job, tmp_path):
    assert job(dili=SLOW_TO_STOP, send=warn) == (0, "requeue 7\n")
    assert (tmp_path / "written").exists()


def test_a_cancelled_job_waits_for_the_checkpoint_and_ends(job, tmp_path):
    def cancel(pid):
        for target in (pid, int((tmp_path / "task").read_text())):
            os.kill(target, signal.SIGTERM)

    assert job(dili=SLOW_TO_STOP, send=cancel) == (1, "")
    assert (tmp_path / "written").exists()


def test_restarts_are_bounded(job):
    assert job(dili=SLOW_TO_STOP, send=warn, SLURM_RESTART_COUNT="20") == (1, "")


@pytest.mark.parametrize("status", [0, 1, 2])
def test_a_study_that_ends_by_itself_is_not_requeued(job, status):
    assert job(dili=f"exit {status}") == (status, "")


def test_overwrite_is_refused(job):
    assert job("--overwrite", dili="exit 0") == (2, "")


@pytest.mark.long
def test_a_requeued_study_ends_as_an_unbroken_one(job, tmp_path):
    study = ["elliptic", "--over", "n=6,8", "--chains", 2, "--warmup", 40, "--draws", 300]
    broken = [*study, "--checkpoint-seconds", 0.2, "--out", "broken"]
    assert job(*broken, send=warn, when="broken/n=8/*/checkpoint*") == (0, "requeue 7\n")
    assert not read_summary(tmp_path / "broken" / "n=8" / "li-hmc")["finished"]
    assert job(*broken, SLURM_RESTART_COUNT="1") == (0, "")
    assert dili_command("study", *study, "--out", tmp_path / "whole").returncode == 0
    first, second = (
        [run["quantities"] for run in json.loads(table.read_text())["runs"]]
        for table in (tmp_path / name / "study.json" for name in ("broken", "whole"))
    )
    assert len(first) == 2 and first == second
