"""How the entries of a vector are spread over ranks."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from dili_fem.parallel.messages import large

type Array = NDArray[np.float64]
type Indices = NDArray[np.int64]


def summed(comm: MPI.Comm, local: Any) -> Array:
    """The sum over ranks of a number or a small array: one reduction."""
    total = np.array(local, dtype=float, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, total)
    return total


class Layout:
    """The entries of a distributed vector that this rank owns.

    A vector is the array of its owned entries, in the order in which PETSc holds them, and a
    basis is an array with one such vector a row. `indices` gives each entry's place in a
    *canonical order* that ignores the partition. Noise and files go by that order.
    """

    def __init__(self, comm: MPI.Comm, indices: Indices) -> None:
        self.comm = comm
        self.indices = np.asarray(indices, dtype=np.int64)
        self.local_size = len(self.indices)
        self._counts = comm.allgather(self.local_size)
        self.size: int = sum(self._counts)

    @classmethod
    def split(cls, comm: MPI.Comm, size: int) -> Self:
        """`size` entries, in equal consecutive blocks."""
        first, last = (size * rank // comm.size for rank in (comm.rank, comm.rank + 1))
        return cls(comm, np.arange(first, last))

    @classmethod
    def from_points(cls, comm: MPI.Comm, points: Array) -> Self:
        """Entries that sit at these points (a row each), ordered with x running fastest."""
        parts = large(comm).gather(points)
        places = None
        if parts is not None:
            order = _sorted(np.concatenate(parts))
            places = np.split(np.argsort(order), np.cumsum([len(p) for p in parts])[:-1])
        return cls(comm, large(comm).scatter(places))

    @classmethod
    def stack(cls, parts: Sequence["Layout"]) -> Self:
        """The layout of several vectors, one after the other."""
        offsets = np.cumsum([0, *(part.size for part in parts)])
        indices = [part.indices + offset for part, offset in zip(parts, offsets, strict=False)]
        return cls(parts[0].comm, np.concatenate(indices))

    def sum(self, local: Any) -> Array:
        return summed(self.comm, local)

    def dot(self, a: Array, b: Array) -> float:
        return float(self.sum(a @ b))

    def norm(self, a: Array) -> float:
        return float(np.sqrt(self.dot(a, a)))

    def whole(self, local: Array) -> Array:
        """The whole vector in canonical order, on every rank. For small problems."""
        whole = np.zeros(self.size)
        whole[self.indices] = local
        return self.sum(whole)

    def gather(self, local: Array) -> Array:
        """The whole vector in canonical order on rank 0, and an empty one elsewhere."""
        received = np.empty(len(self._order))
        self.comm.Gatherv(np.ascontiguousarray(local), (received, self._counts))
        whole = np.empty_like(received)
        whole[self._order] = received
        return whole

    def scatter(self, whole: Array) -> Array:
        """This rank's entries of the whole vector that rank 0 passes."""
        local = np.empty(self.local_size)
        self.comm.Scatterv((whole[self._order], self._counts), local)
        return local

    @cached_property
    def _order(self) -> Indices:
        return np.concatenate(large(self.comm).gather(self.indices) or [self.indices[:0]])


def _sorted(points: Array) -> Indices:
    """The order of the points, whatever their round-off and the order in which they are given.

    Stored runs rest on the first tolerance. It cannot tell apart the points of cells that are
    tiny beside their distance from the origin, or beside the longest side of the domain.
    """
    extents, reaches = np.ptp(points, axis=0), np.abs(points).max(axis=0)
    tolerance = 1e-11 * extents.max() + 1e-14 * reaches.max()
    levels = np.array([_levels(axis, tolerance) for axis in points.T])
    order, round_off = np.lexsort(levels), 8 * np.spacing(reaches)
    tied = np.flatnonzero((np.diff(levels[:, order]) == 0).all(axis=0))
    if (np.abs(points[order[tied]] - points[order[tied + 1]]) <= round_off).all():
        return order
    finer = [_levels(*axis) for axis in zip(points.T, round_off, strict=True)]
    return np.lexsort([*points.T, *finer])


def _levels(values: Array, tolerance: float) -> Indices:
    """Ranks the values, with one rank for those that differ by round-off."""
    order = np.argsort(values)
    levels = np.zeros(len(values), dtype=np.int64)
    levels[order[1:]] = np.cumsum(np.diff(values[order]) > tolerance)
    return levels
