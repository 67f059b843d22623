"""`Σ w A⁻¹` for constant, symmetric positive definite matrices: a prior's work at every step."""

from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from dili_fem.errors import SolveError
from dili_fem.linalg.factors import cholesky, definite, elimination_order, own_rows
from dili_fem.linalg.operators import Action
from dili_fem.linalg.solvers import LinearSolver, Traits, default_options, overridden, power_of_two
from dili_fem.linalg.substructure import Substructured, interface_rows
from dili_fem.parallel.failures import together
from dili_fem.parallel.layout import Array

_PREFIX = "dili_prior_"
_LARGEST_INTERFACE = 2000  # every rank holds a dense matrix of this size


def inverse(comm: MPI.Comm, matrix: PETSc.Mat, dimension: int) -> Action:
    return inverse_sum(comm, [1.0], lambda _: matrix, dimension)


def inverse_sum(
    comm: MPI.Comm, weights: Sequence[float], matrix_of: Callable[[int], PETSc.Mat], dimension: int
) -> Action:
    """The sum's action, by the fastest solvers. The matrices share a pattern.

    They are asked for one at a time, since most solvers keep only a factor. One that cannot be
    factored raises InputError on all ranks.
    """
    first, traits = matrix_of(0), Traits(dimension, reused=True)
    size = first.size[0]

    def matrix(index: int) -> PETSc.Mat:
        PETSc.garbage_cleanup(comm)  # the matrix before
        return matrix_of(index) if index else first

    if comm.size <= len(weights) and (ordering := _plain_ordering(traits, size)):
        return WholeFactors(comm, weights, matrix, ordering).apply
    ordering = _plain_ordering(traits, size // comm.size)
    interface = interface_rows(first) if ordering else np.empty(0, dtype=int)
    solvers = [
        Substructured(comm, matrix(index), interface, ordering)
        if 0 < len(interface) <= _LARGEST_INTERFACE
        else _Rescaled(matrix(index), traits)
        for index in range(len(weights))
    ]

    def apply(rhs: Array) -> Array:
        terms = (w * solver.solve(rhs) for w, solver in zip(weights, solvers, strict=True))
        return sum(terms, np.zeros_like(rhs))

    return apply


def _plain_ordering(traits: Traits, size: int) -> str:
    """The ordering for PETSc's own factor of `size` rows; empty if another solver is called for."""
    options = {} if overridden(_PREFIX) else default_options(traits, size, 1)
    return str(options.get("pc_factor_mat_ordering_type", ""))


class _Rescaled:
    """PETSc's solver for a copy of the matrix with entries near 1, as its tolerances expect."""

    def __init__(self, matrix: PETSc.Mat, traits: Traits) -> None:
        with definite():
            largest = matrix.norm(PETSc.NormType.INFINITY)
            if not (largest > 0 and np.isfinite(matrix.norm(PETSc.NormType.FROBENIUS))):
                raise SolveError("its entries are zero, or not finite")
            self._scale = float(power_of_two(-np.log2(largest)))
            copy = matrix.copy()
            copy.scale(self._scale)
            self._solver = LinearSolver(copy, _PREFIX, traits)
            self._solver.solve(np.ones(matrix.local_size[0]))  # a failure shows now, not in a draw

    def solve(self, rhs: Array) -> Array:
        return self._solver.solve(self._scale * rhs)


class WholeFactors:
    """The terms are dealt out to the ranks, and each rank factors the whole of its matrices.

    PETSc's whole solve is about twice as fast as the two separate sweeps of substructuring.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        weights: Sequence[float],
        matrix_of: Callable[[int], PETSc.Mat],
        ordering: str,
    ) -> None:
        self._comm, self._weights = comm, weights[comm.rank :: comm.size]
        mine = []
        for index in range(len(weights)):
            rows = own_rows(matrix_of(index))
            if parts := comm.gather(rows, index % comm.size):
                mine.append(scipy.sparse.vstack(parts, format="csr"))
        self._counts = comm.allgather(rows.shape[0])
        self._order = order = elimination_order(mine[0], ordering).astype(np.intp)
        self._places = np.argsort(order)
        with together(comm), definite():
            self._factors = [cholesky(mine.pop(0)[order][:, order]) for _ in self._weights]
        self._arrays = np.zeros((2, len(order)))
        self._vectors = [PETSc.Vec().createWithArray(a, comm=PETSc.COMM_SELF) for a in self._arrays]

    def apply(self, rhs: Array) -> Array:
        if self._comm.size == 1:
            return self._own_terms(rhs)
        whole, total = np.empty(len(self._order)), np.empty(len(rhs))
        self._comm.Allgatherv(np.ascontiguousarray(rhs), (whole, self._counts))
        self._comm.Reduce_scatter(self._own_terms(whole), total, self._counts)
        return total

    def _own_terms(self, rhs: Array) -> Array:
        self._arrays[0], total = rhs[self._order], np.zeros(len(rhs))
        for weight, factor in zip(self._weights, self._factors, strict=True):
            factor.solve(*self._vectors)
            total += weight * self._arrays[1]
        return total[self._places]
