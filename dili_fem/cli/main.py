"""The entry point: checks the stack, runs a command, and shows an error once."""

import os
import signal
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from dili_fem.errors import InputError, InputWarning, RunError, describe, users_frame
from dili_fem.leaving import stop_watching
from dili_fem.preflight import require_one_job, require_petsc


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0 done, 2 bad input, 1 any other failure."""
    stop_watching()
    try:
        require_petsc()
        from mpi4py import MPI

        require_one_job(MPI.COMM_WORLD.size)
    except RunError as error:
        _show(error)
        return 1

    from dili_fem.cli.parser import parse
    from dili_fem.parallel.failures import all_or_abort, exit_status

    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # PETSc's handler would report a crash
    world = MPI.COMM_WORLD
    try:
        with all_or_abort(world, _show), _plain_warnings(world.rank == 0):
            parse(sys.argv[1:] if arguments is None else arguments)()
    except BaseException as error:
        leaves = isinstance(error, SystemExit) and not isinstance(error.code, str)
        if world.allreduce(leaves, MPI.LAND):  # as after --help
            raise
        if world.rank == 0:
            _show(error)
        world.Barrier()  # mpiexec may end the job as soon as one rank leaves with a failure
        return exit_status(error)
    return 0


def _show(error: BaseException) -> None:
    """One message, with a traceback only for a fault of our own, or if DILI_TRACEBACK is set."""
    expected = InputError | RunError | KeyboardInterrupt | MemoryError | SystemExit
    understood = isinstance(error, expected) or users_frame(error)
    if not understood or os.environ.get("DILI_TRACEBACK"):
        traceback.print_exception(error)
    print(f"Error: {describe(error)}", file=sys.stderr, flush=True)


@contextmanager
def _plain_warnings(speaks: bool) -> Iterator[None]:
    """Shows each warning about the input once, without its place in the code."""
    usual, shown = warnings.showwarning, set()

    def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
        if not issubclass(category, InputWarning):
            usual(message, category, *place, **more)
        elif speaks and str(message) not in shown:
            shown.add(str(message))
            print(f"Warning: {message}", file=sys.stderr, flush=True)

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield
