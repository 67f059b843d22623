"""A broken stack gets one message that says what to do, and no traceback."""

import os
import shutil
import sys
import sysconfig
import types

from mpi4py import MPI

import pytest

from dili_fem import RunError, preflight
from support import dili_command, launch


def after(statements, *arguments):
    """The `dili` command, in a process that first runs the statements."""
    code = f"import sys; {statements}; from dili_fem.cli.main import main; sys.exit(main())"
    return [sys.executable, "-c", code, *arguments]


def assert_told_once(done, *advice):
    assert done.returncode == 1, done.stderr
    assert "Traceback" not in done.stderr
    assert [done.stderr.count(words) for words in advice] == [1] * len(advice), done.stderr


@pytest.mark.parametrize("package", ["mpi4py", "dolfinx"])
def test_missing_dolfinx(package, tmp_path):
    command = after(f"sys.modules[{package!r}] = None", "run", "elliptic", "--out", tmp_path)
    assert_told_once(launch(command, ranks=2), f"{package} cannot be imported", ".[dolfinx]")


def test_complex_petsc():
    complex_build = (
        "from mpi4py import MPI; from petsc4py import PETSc; import numpy; "
        "PETSc.ScalarType = numpy.complex128"
    )
    assert_told_once(launch(after(complex_build, "models"), ranks=2), "complex128", "PETSC_DIR")


def test_missing_compiler(tmp_path):
    pytest.importorskip("dolfinx")
    env = {"CC": "no-such-cc", "XDG_CACHE_HOME": str(tmp_path)}
    done = dili_command("check", "subsurface", "--set", "n=2", ranks=2, env=env)
    assert_told_once(done, "'no-such-cc' was not found", "apt-get install gcc")


def test_mpiexec_of_another_mpi():
    foreign = shutil.which("mpiexec.openmpi")
    if not foreign or MPI.get_vendor()[0] == "Open MPI":
        pytest.skip("needs Open MPI's mpiexec beside an mpi4py that uses another MPI")
    done = launch([foreign, "-n", 2, sys.executable, "-m", "dili_fem", "models"])
    assert_told_once(done, "belongs to another MPI", "the one in its bin folder")
    assert done.stdout == ""


@pytest.mark.parametrize(
    ("count", "rank"), [("PMI_SIZE", "PMI_RANK"), ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID")]
)
def test_only_the_first_lone_copy_speaks(count, rank, monkeypatch):
    monkeypatch.setattr(os, "environ", {count: "4", rank: "0"})
    preflight.require_one_job(4)
    with pytest.raises(RunError, match=f"4 processes were started .*unset {count}"):
        preflight.require_one_job(1)
    os.environ[rank] = "3"
    with pytest.raises(SystemExit):
        preflight.require_one_job(1)


def test_missing_python_headers(monkeypatch, tmp_path):
    monkeypatch.setenv("CC", sys.executable)
    monkeypatch.setattr(sysconfig, "get_path", lambda name: tmp_path)
    with pytest.raises(RunError, match="python3-dev"):
        preflight.require_compiler()


def test_old_dolfinx(monkeypatch):
    monkeypatch.setitem(sys.modules, "dolfinx", types.SimpleNamespace(__version__="0.8.0"))
    with pytest.raises(RunError, match=r"0\.8\.0 is too old"):
        preflight.require_dolfinx()


def test_only_a_dolfinx_newer_than_was_tested_draws_a_note(monkeypatch, recwarn):
    for version in ("0.11.3", "0.12.0.dev0"):
        monkeypatch.setitem(sys.modules, "dolfinx", types.SimpleNamespace(__version__=version))
        preflight.require_dolfinx()
    (note,) = recwarn
    assert "0.12.0.dev0 is newer than 0.11" in str(note.message)


def test_h5py_of_another_hdf5(monkeypatch, tmp_path):
    (tmp_path / "h5py.py").write_text("raise ValueError('Not a datatype')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "h5py", raising=False)
    with pytest.raises(RunError, match="`import h5py` before `import dolfin`"):
        preflight.require_h5py()
