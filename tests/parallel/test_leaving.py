"""A rank that leaves a user's script, outside any call of ours, leaves no other waiting."""

import sys

from mpi4py import MPI

import pytest

from support import launch

SCRIPT = """
import sys, time
from mpi4py import MPI
import dili_fem as dili
dili.leaving.PATIENCE = {patience}
comm = MPI.COMM_WORLD
if comm.rank == 1:
    {leaves}
else:
    {stays}
"""


def run(leaves, stays, patience=0.3):
    script = SCRIPT.format(leaves=leaves, stays=stays, patience=patience)
    return launch([sys.executable, "-c", script], ranks=2, timeout=60)


@pytest.mark.parametrize(
    ("leaves", "status", "message"),
    [
        ("open('survey.csv')", 1, "FileNotFoundError"),
        ("sys.exit('no survey')", 1, "no survey"),
        ("raise SystemExit(7)", 7, ""),
    ],
)
def test_a_failure_ends_the_job(leaves, status, message):
    done = run(
        f"from petsc4py import PETSc; {leaves}", "from petsc4py import PETSc; comm.Barrier()"
    )
    assert done.returncode == status
    assert message in done.stderr


@pytest.mark.parametrize("leaves", ["sys.exit()", "time.sleep(1)", "from petsc4py import PETSc"])
def test_a_call_that_a_rank_will_never_join_ends_the_job(leaves):
    done = run(leaves, "dili.sample('diffusion')")
    assert done.returncode == 1
    assert "has left, but others wait for it" in done.stderr


def test_a_rank_may_end_early_and_catch_its_own_errors():
    caught = "\n    ".join(["try: sys.exit(3)", "except SystemExit: sys.exit(0)"])
    done = run(caught, "time.sleep(1); print(comm.iprobe())")
    assert (done.returncode, done.stdout, done.stderr) == (0, "False\n", "")


def test_ranks_that_all_fail_end_as_usual():
    done = run("sys.exit(3)", "sys.exit(3)", patience=30)
    assert done.returncode == 3
    assert "abort" not in done.stderr.lower() and "Error" not in done.stderr
    assert not done.stderr or MPI.get_vendor()[0] == "Open MPI"  # which remarks on the status
