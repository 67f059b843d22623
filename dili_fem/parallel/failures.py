"""Errors that reach every rank, so that none is left waiting."""

import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mpi4py import MPI

from dili_fem.errors import InputError, RunError, describe
from dili_fem.leaving import PATIENCE, end_job, end_without, has_left, status_of, watch_exit

_guarded = ContextVar("guarded", default=False)

if MPI.Is_initialized() and MPI.COMM_WORLD.size > 1:
    watch_exit()


@contextmanager
def together(comm: MPI.Comm) -> Iterator[None]:
    """Raise on all ranks if the block raises on any. The block itself must not communicate."""
    error: Exception | None = None
    try:
        yield
    except Exception as caught:
        error = caught
    mine = None if error is None else (isinstance(error, InputError), describe(error))
    failures = [failure for failure in comm.allgather(mine) if failure is not None]
    if error is not None:
        raise error
    if failures:
        bad_input, message = failures[0]
        raise InputError(message) if bad_input else RunError(message)


def on_root[T](comm: MPI.Comm, work: Callable[[], T]) -> T:
    """Run `work` on rank 0, and give its small result or its error to all ranks."""
    with together(comm):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result)


def world_ranks(comm: MPI.Comm) -> tuple[int, ...]:
    """The place in the whole job of each of the communicator's ranks."""
    group, world = comm.Get_group(), MPI.COMM_WORLD.Get_group()
    ranks = group.Translate_ranks(range(comm.size), world)
    group.Free()
    world.Free()
    return tuple(ranks)


def exit_status(error: BaseException) -> int:
    """2 for bad input and 1 for any other failure."""
    if isinstance(error, SystemExit):
        return status_of(error) or 1
    return 2 if isinstance(error, InputError) else 1


def completes(request: MPI.Request, seconds: float) -> bool:
    """Whether a non-blocking operation ends within `seconds`."""
    deadline = time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(1e-4)
    return True


@contextmanager
def all_or_abort(
    comm: MPI.Comm, show: Callable[[BaseException], None] = traceback.print_exception
) -> Iterator[None]:
    """Let an exception through if every rank has one; otherwise show it once and end the job.

    Ranks that did not fail may be inside a collective call, where only `Abort` reaches them.
    Of nested uses, the outermost acts.
    """
    if comm.size == 1 or _guarded.get():
        yield
        return
    private, token = _once_all_are_here(comm), _guarded.set(True)
    try:
        yield
    except BaseException as error:
        if not completes(private.Ibarrier(), PATIENCE):
            _abort(private, error, show)
        raise
    finally:
        _guarded.reset(token)
        private.Free()


def _once_all_are_here(comm: MPI.Comm) -> MPI.Comm:
    """A duplicate of `comm`. If any of its ranks has left, one that is here is next to it."""
    private, arrival = comm.Idup()
    _wait_for_all(comm, arrival)
    # In Open MPI, the duplicate that PETSc makes as a leaving rank ends can answer ours.
    _wait_for_all(comm, private.Ibarrier())
    return private


def _wait_for_all(comm: MPI.Comm, arrival: MPI.Request) -> None:
    while not completes(arrival, PATIENCE):
        neighbour = world_ranks(comm)[(comm.rank + 1) % comm.size]
        if has_left(neighbour) and not completes(arrival, 1.0):
            end_without(f"Rank {neighbour}")


def _abort(comm: MPI.Comm, error: BaseException, show: Callable[[BaseException], None]) -> None:
    for rank in range(comm.rank + 1, comm.size):
        comm.Isend(b"", dest=rank)
    time.sleep(0.5)
    if any(comm.Iprobe() for _ in range(100)):  # a lower rank has failed too, and will speak
        time.sleep(2 * PATIENCE)
    show(error)
    end_job(exit_status(error))
