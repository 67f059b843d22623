"""Checks that the stack under dili-fem is usable, each with a message that says what to do."""

import importlib
import os
import re
import shlex
import shutil
import sys
import sysconfig
import warnings
from pathlib import Path
from types import ModuleType
from typing import NoReturn

from dili_fem.errors import InputWarning, RunError
from dili_fem.leaving import before_starting_petsc, watch_exit

# The variables in which a launcher gives each process the size of the job and its place in it.
_LAUNCHERS = {
    "OMPI_COMM_WORLD_SIZE": "OMPI_COMM_WORLD_RANK",
    "PMI_SIZE": "PMI_RANK",
    "SLURM_STEP_NUM_TASKS": "SLURM_PROCID",
}
_OLDEST_DOLFINX, _NEWEST_DOLFINX = (0, 9), (0, 11)
_FOREIGN = (
    "the launcher belongs to another MPI than mpi4py's. Use the `mpiexec` that came with mpi4py "
    "(in a virtual environment, the one in its bin folder)"
)
_INSTALL = (
    'On Linux x86-64, install dili-fem with its extra: `pip install ".[dolfinx]"` in a clone. '
    "Elsewhere, install DOLFINx 0.9 to 0.11 with petsc4py and slepc4py by apt, conda or Spack."
)


def require_compiler() -> None:
    compiler, *_ = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    if not shutil.which(compiler):
        raise RunError(
            f"DOLFINx compiles forms at run time, but the C compiler {compiler!r} was not found. "
            "Install one (Debian: `apt-get install gcc`), or name yours in the variable CC."
        )
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        raise RunError(
            "DOLFINx compiles forms at run time, but Python's header Python.h was not found. "
            "Install it (Debian: `apt-get install python3-dev`)."
        )


def require_petsc() -> None:
    """MPI, PETSc and SLEPc import, and PETSc computes in real double precision."""
    try:
        if "OMPI_COMM_WORLD_SIZE" in os.environ and "mpi4py.MPI" not in sys.modules:
            _start_under_open_mpi()
        _require("mpi4py.MPI")
        before_starting_petsc()
        petsc, _ = map(_require, ("petsc4py.PETSc", "slepc4py.SLEPc"))
    except RunError as error:
        _refuse_once(str(error))
    if (scalar := petsc.ScalarType.__name__) != "float64":
        _refuse_once(
            f"This PETSc computes in {scalar}, and dili-fem needs float64. Load a real, "
            "double-precision build of PETSc and DOLFINx (see PETSC_DIR and PETSC_ARCH)."
        )


def require_dolfinx() -> None:
    version = _require("dolfinx").__version__
    if release(version) < _OLDEST_DOLFINX:
        raise RunError(f"DOLFINx {version} is too old. {_INSTALL}")
    if release(version) > _NEWEST_DOLFINX:
        warnings.warn(
            f"DOLFINx {version} is newer than {'.'.join(map(str, _NEWEST_DOLFINX))}, the newest "
            "with which this dili-fem was tested. Run `dili check` on your model first.",
            InputWarning,
            stacklevel=1,
        )


def release(version: str) -> tuple[int, ...]:
    """(0, 11) of "0.11.0.post0"."""
    return tuple(map(int, re.findall(r"\d+", version)[:2]))


def require_h5py() -> None:
    """Legacy DOLFIN makes its HDF5 global, which breaks a later import of an h5py with its own."""
    try:
        importlib.import_module("h5py")
    except ValueError:
        raise RunError(
            "h5py was built for another HDF5 than the one that DOLFIN has loaded. Put `import "
            "h5py` before `import dolfin`, or use the h5py that comes with your DOLFIN (Debian: "
            "`apt-get install python3-h5py` and `pip uninstall h5py`)."
        ) from None


def require_one_job(size: int) -> None:
    """Refuse the copies that an `mpiexec` from another MPI starts, each of them a rank 0."""
    if size == 1 and (count := _launcher()):
        _refuse_once(
            f"{os.environ[count]} processes were started ({count}), but MPI sees each alone: "
            f"{_FOREIGN}, or give `srun` the right --mpi. To run independent copies, unset {count}."
        )


def _start_under_open_mpi() -> None:
    """An MPICH without PMIx aborts as it starts under Open MPI's launcher, so look at it first."""
    settings = _require("mpi4py").rc
    if not settings.initialize:  # the caller starts MPI
        return
    settings.initialize, settings.finalize = False, settings.finalize is not False
    mpi = _require("mpi4py.MPI")
    library = mpi.Get_library_version().lower()
    if library.startswith("mpich") and "pmix" not in library:
        raise RunError(f"MPICH cannot start under Open MPI's `mpiexec`: {_FOREIGN}.")
    if not mpi.Is_initialized():
        mpi.Init_thread()


def _launcher() -> str | None:
    """The variable which says that this process is one of several."""
    return next((name for name in _LAUNCHERS if os.environ.get(name, "") not in ("", "1")), None)


def _refuse_once(message: str) -> NoReturn:
    """Where MPI cannot be used, the launcher's first process speaks, and fails, for all."""
    if (count := _launcher()) and os.environ.get(_LAUNCHERS[count], "0") != "0":
        raise SystemExit(0)  # on a failure, the launcher would end the first before it has spoken
    raise RunError(message) from None


def _require(module: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except (ImportError, RuntimeError) as error:
        reason = str(error).partition("\n")[0]
        package = module.partition(".")[0]
        raise RunError(f"{package} cannot be imported ({reason}). {_INSTALL}") from None


if _launcher():  # here, since `import dili_fem` may be all that a failing rank gets to
    watch_exit()
