"""Freeing PETSc's objects. In parallel, petsc4py only lists them for a collective clean-up."""

import gc
import weakref
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import compress

from mpi4py import MPI

from petsc4py import PETSc

from dili_fem.parallel.failures import world_ranks
from dili_fem.parallel.layout import summed


@contextmanager
def freed_afterwards(comm: MPI.Comm) -> Iterator[None]:
    """Frees what the block has left unreachable, with its PETSc objects on `comm`.

    `comm` may belong to a mesh that is freed too. PETSc's own duplicate, which holds the list,
    is therefore kept alive. After an exception, which some ranks may lack, nothing is done.
    """
    inner = PETSc.Comm(comm).duplicate()
    yield
    gc.collect()
    PETSc.garbage_cleanup(inner)
    inner.destroy()


@dataclass
class _Watched:
    """The meshes of one set of ranks, each with PETSc's duplicate of its communicator."""

    meshes: list[tuple[weakref.ref[object], PETSc.Comm]] = field(default_factory=list)
    calls: int = 0


_watched = defaultdict[tuple[int, ...], _Watched](_Watched)
_CALLS_PER_SWEEP = 100  # a problem makes about 10, and holds up to 30 of MPI's 2,000 communicators


def sweep_now_and_then(comm: MPI.Comm, mesh: object) -> None:
    """Notes that `mesh` is in use, and at times frees what earlier problems left. Collective."""
    watched = _watched[world_ranks(comm)]
    if comm.size > 1 and not any(known() is mesh for known, _ in watched.meshes):
        watched.meshes.append((weakref.ref(mesh), PETSc.Comm(comm).duplicate()))
    watched.calls += 1
    if watched.calls % _CALLS_PER_SWEEP:
        return
    gc.collect()
    in_use = summed(comm, [known() is not None for known, _ in watched.meshes])
    for (_, inner), used in zip(watched.meshes, in_use, strict=True):
        PETSc.garbage_cleanup(inner)
        if not used:
            inner.destroy()
    watched.meshes = list(compress(watched.meshes, in_use))
