"""cluster/study.sbatch on a real Slurm of one node, which the tests start on 127.0.0.1.

On Debian: `apt-get install --no-install-recommends slurmctld slurmd slurm-client`.
"""

import getpass
import json
import os
import re
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

from mpi4py import MPI

import pytest

from support import ROOT, dili_command, kill, launch, read_summary, start

SCRIPT = ROOT / "cluster" / "study.sbatch"
PATH = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
AuthType=auth/none
CredType=cred/none
AuthInfo=cred_expire=10  # a requeued job waits this long
SlurmUser={user}
SlurmdUser={user}
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
SlurmdParameters=config_overrides
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault={pmi}
MailProg=/bin/true
ReturnToService=2
KillWait=120
SchedulerParameters=sched_interval=2
SelectType=select/cons_tres
PreemptType=preempt/partition_prio
PreemptMode=REQUEUE
NodeName={host} NodeAddr=127.0.0.1 CPUs=2
PartitionName=usual Nodes={host} Default=YES PriorityTier=1
PartitionName=urgent Nodes={host} PriorityTier=2
"""
MODEL = """
import time
from pathlib import Path
import numpy as np
import dili_fem as dili

class First:
    def __init__(self, n):
        self.n = n
    def solve(self, m):
        time.sleep(0.1 * Path("slow").exists())
        return m[:1]
    def jacobian(self, dm):
        return dm[:1]
    def adjoint(self, weights):
        return np.pad(weights, (0, self.n - 1))

def build(comm, n: int = 4):
    prior, noise = dili.GaussianPrior(comm, 0.0, np.eye(n)), dili.GaussianNoise([-3.0], sd=0.1)
    return dili.Problem(prior, First(n), noise, {"first": lambda u, m: m[0]})
"""
STUDY = "toy.py --over n=3,4 --sampler li-prior --chains 2 --warmup 20 --draws 5000".split()  # noqa: SIM905
STUDY += ["--checkpoint-seconds", "10000"]  # so that each checkpoint is a signal's


class Slurm:
    def __init__(self, folder):
        self.folder = folder
        self.env = {"PATH": PATH, "SLURM_CONF": str(folder / "slurm.conf")}

    def __call__(self, *command, **variables):
        done = launch(command, env=self.env | variables, cwd=self.folder)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def submit(self, *words, **variables):
        return self("sbatch", "--parsable", "--ntasks", 2, *words, **variables)

    def job(self, number):
        return dict(re.findall(r"(\w+)=(\S*)", self("scontrol", "show", "job", number)))

    def log(self, number):
        path = self.folder / f"slurm-{number}.out"
        return path.read_text() if path.exists() else ""

    def wait(self, number, condition):
        deadline = time.monotonic() + 600
        while not condition():
            assert time.monotonic() < deadline, (self.job(number), self.log(number))
            time.sleep(1)

    def until_logged(self, number, text, times=1):
        self.wait(number, lambda: self.log(number).count(text) >= times)

    def outcome(self, number):
        ends = ("COMPLETED", "FAILED", "CANCELLED", "TIMEOUT")
        self.wait(number, lambda: self.job(number)["JobState"] in ends)
        return tuple(self.job(number)[key] for key in ("JobState", "ExitCode", "Restarts"))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    if not all(shutil.which(name, path=PATH) for name in ("slurmctld", "slurmd", "sbatch")):
        pytest.skip("needs slurmctld, slurmd and slurm-client")
    # This Slurm asks for no credentials, and listens on the address of the host's name.
    if socket.gethostbyname(socket.gethostname()) != "127.0.0.1":
        pytest.skip("needs a host name that stands for 127.0.0.1")
    slurm = Slurm(folder := tmp_path_factory.mktemp("slurm"))
    configuration = CONFIGURATION.format(
        host=socket.gethostname().partition(".")[0],
        ports=(free_port(), free_port()),
        user=getpass.getuser(),
        folder=folder,
        pmi="pmix" if MPI.get_vendor()[0] == "Open MPI" else "pmi2",
    )
    (folder / "slurm.conf").write_text(configuration)
    (folder / "toy.py").write_text(MODEL)
    for name in ("state", "spool"):
        (folder / name).mkdir()
    with (folder / "daemons.log").open("a") as log:
        daemons = [
            start([name, "-D"], env=slurm.env, stdout=log, stderr=subprocess.STDOUT)
            for name in ("slurmctld", "slurmd")
        ]
    try:
        slurm("srun", "--immediate=60", "true")
        yield slurm
        slurm("scancel", "--signal=KILL", "--full", "--user", getpass.getuser())
    finally:
        for daemon in daemons:
            kill(daemon)


def test_overwrite_is_refused():
    done = launch([SCRIPT, "elliptic", "--overwrite"])
    assert done.returncode == 2 and "every restart would discard the study" in done.stderr


@pytest.mark.long
def test_a_study_outlives_its_time_limit_pre_emption_and_scancel(slurm):
    def draws_at_stop(count):
        slurm.until_logged(job, "The checkpoint is written", count)
        summary = read_summary(slurm.folder / "broken" / "n=3" / "li-prior")
        assert (summary["ranks"], summary["finished"]) == (2, False)
        return summary["draws"]

    def let_it_sample(count):
        slurm.until_logged(job, "resuming", count)
        slurm.wait(job, lambda: "Sampling" in slurm.log(job).rpartition("resuming")[2])
        time.sleep(3)

    (slow := slurm.folder / "slow").touch()
    study = [SCRIPT, *STUDY, "--groups", 2, "--out", "broken"]
    job = slurm.submit("--time", 7, *study)  # the script's own lines ask for a warning at 2 minutes
    warned = draws_at_stop(1)

    let_it_sample(1)
    assert slurm.job(job)["Restarts"] == "1"
    urgent = slurm.submit("--partition", "urgent", "--wrap", "true")
    pre_empted = draws_at_stop(2)
    assert slurm.outcome(urgent)[0] == "COMPLETED"

    let_it_sample(2)
    slurm("scancel", job)
    assert 0 < warned < pre_empted < draws_at_stop(3)
    assert slurm.outcome(job)[::2] == ("CANCELLED", "2")

    slow.unlink()
    assert slurm.outcome(slurm.submit(*study)) == ("COMPLETED", "0:0", "0")
    assert dili_command("study", *STUDY, "--out", "whole", cwd=slurm.folder).returncode == 0
    first, second = (
        [run["quantities"] for run in json.loads(table.read_text())["runs"]]
        for table in (slurm.folder / name / "study.json" for name in ("broken", "whole"))
    )
    assert len(first) == 2 and first == second


@pytest.mark.long
def test_restarts_are_bounded_and_bad_input_is_not_requeued(slurm):
    (slow := slurm.folder / "slow").touch()
    job = slurm.submit(SCRIPT, *STUDY, "--groups", 2, "--out", "bounded", DILI_MAX_RESTARTS="0")
    slurm.until_logged(job, "Sampling")
    slurm("scancel", "--batch", "--signal=USR1", job)
    assert slurm.outcome(job) == ("FAILED", "1:0", "0")
    assert "Unfinished after 0 restarts" in slurm.log(job)
    slow.unlink()
    assert slurm.outcome(slurm.submit(SCRIPT, "toy.py", "--over", "m=1")) == ("FAILED", "2:0", "0")


@pytest.mark.long
def test_cores_works_in_a_batch_job_and_is_refused_under_srun(slurm):
    run = "dili run toy.py --warmup 20 --draws 20 --cores 2 --out cores"
    job = slurm.submit("--wrap", run)
    assert slurm.outcome(job)[0] == "COMPLETED", slurm.log(job)
    assert read_summary(slurm.folder / "cores")["groups"] == 2
    job = slurm.submit("--wrap", f"srun {run}")
    assert slurm.outcome(job)[:2] == ("FAILED", "2:0")
    assert "cannot be used under mpiexec or srun" in slurm.log(job)


@pytest.mark.long
@pytest.mark.parametrize(("leaves", "state"), [("pass", "COMPLETED"), ("1 / 0", "FAILED")])
def test_a_script_ends_under_srun(slurm, leaves, state):
    (slurm.folder / "script.py").write_text(
        "from mpi4py import MPI\nimport dili_fem as dili\ndili.Problem\n"
        f"if MPI.COMM_WORLD.rank: {leaves}\nMPI.COMM_WORLD.Barrier()\n"
    )
    job = slurm.submit("--wrap", "srun python script.py")
    assert slurm.outcome(job)[0] == state, slurm.log(job)
    assert "ZeroDivisionError" in slurm.log(job) if state == "FAILED" else not slurm.log(job)
