"""A rank that leaves a script while the others go on would wait for them, and they for it.

Nothing here sends a message, which a script's own `recv` could take for one of its own. A rank
says that it has left through MPI's name service.
"""

import atexit
import os
import sys
import time
import traceback
from contextlib import suppress
from dataclasses import dataclass
from types import CodeType
from typing import Any

PATIENCE = 4.0  # seconds that a failed rank waits for the others to fail too
_OWN_LAUNCHER = {"MPICH": "MPI_LOCALNRANKS", "Open MPI": "OMPI_COMM_WORLD_SIZE"}
_FREE_TOOLS = (4, 3)  # the ids of `sys.monitoring` that Python has not given a meaning


@dataclass
class _Script:
    """The outermost code of this process, and how it ended."""

    code: CodeType | None = None
    status: int = 0
    agrees: bool = False


_script = _Script()


def watch_exit() -> None:
    """From now on, an uncaught exception or `sys.exit(failure)` on this rank ends the whole job."""
    if _script.code is not None:
        return
    *_, (outermost, _) = traceback.walk_stack(None)
    _script.code = outermost.f_code
    # Python tells neither `sys.excepthook` nor `atexit` of a SystemExit.
    monitoring, events = sys.monitoring, sys.monitoring.events
    for tool in _FREE_TOOLS:
        if monitoring.get_tool(tool) is None:
            monitoring.use_tool_id(tool, "dili-fem")
            for event in (events.PY_UNWIND, events.PY_RETURN):
                monitoring.register_callback(tool, event, _code_ends)
            monitoring.set_events(tool, events.PY_UNWIND)
            monitoring.set_local_events(tool, _script.code, events.PY_RETURN)
            return


def stop_watching() -> None:
    """For a program whose ranks agree among themselves how to end."""
    _script.agrees = True


def status_of(leaving: SystemExit) -> int:
    """The exit status that Python makes of it."""
    return leaving.code if isinstance(leaving.code, int) else int(leaving.code is not None)


def has_left(world_rank: int) -> bool:
    """Whether that rank has reached the end of its script. False where MPI cannot tell."""
    return _is_posted(f"rank-{world_rank}-has-left")


def before_starting_petsc() -> None:
    """PETSc starts on all ranks together. Of that and a rank's end, the later sees the earlier."""
    if _watched() and "petsc4py.PETSc" not in sys.modules:
        _post("petsc-starts")
        if _is_posted("left-without-petsc"):
            end_without("A rank")


def end_without(rank: str) -> None:
    print(f"Error: {rank} has left, but others wait for it in dili-fem.", file=sys.stderr)
    end_job(1)


def end_job(status: int) -> None:
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(0.2)  # mpiexec drops output that is still on its way
    _mpi().COMM_WORLD.Abort(status)


def _code_ends(code: CodeType, _: int, outcome: object, script: _Script = _script) -> None:
    if code is not script.code:  # an argument, as this is still called while Python clears modules
        return
    if isinstance(outcome, BaseException):
        script.status = status_of(outcome) if isinstance(outcome, SystemExit) else 1
    atexit.register(_leave)  # last, to run before petsc4py's clean-up, which waits for all ranks


def _leave() -> None:
    if not _watched():
        return
    world, deadline = _mpi().COMM_WORLD, time.monotonic() + PATIENCE
    _post(f"rank-{world.rank}-has-left")
    if _script.status:
        for rank in range(world.size):
            while not has_left(rank):
                if time.monotonic() > deadline:
                    end_job(_script.status)
                time.sleep(0.05)
    elif "petsc4py.PETSc" not in sys.modules:
        _post("left-without-petsc")
        if _is_posted("petsc-starts"):
            end_without(f"Rank {world.rank}")


def _mpi() -> Any:
    return sys.modules.get("mpi4py.MPI")


def _watched() -> bool:
    running = _mpi() and _mpi().Is_initialized() and not _mpi().Is_finalized()
    return bool(running) and _mpi().COMM_WORLD.size > 1 and not _script.agrees


def _has_names() -> bool:
    """Only under an MPI's own `mpiexec`: under `srun`, MPICH crashes in its name service."""
    return _OWN_LAUNCHER.get(_mpi().get_vendor()[0], "") in os.environ


def _post(news: str) -> None:
    if _has_names():
        with suppress(_mpi().Exception):  # another rank has posted it
            _mpi().Publish_name(f"dili-fem-{news}", "posted")


def _is_posted(news: str) -> bool:
    if not _has_names():
        return False
    try:
        _mpi().Lookup_name(f"dili-fem-{news}")
    except _mpi().Exception:
        return False
    return True
