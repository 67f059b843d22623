"""A direct solver for a constant matrix on a few ranks.

A prior solves with the same matrices at every step. The parallel packages spread the
factorisation well, but their solves are several times slower than PETSc's sequential ones.
Here each rank factors its own subdomain sequentially, and one reduction joins them.
"""

from mpi4py import MPI

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from petsc4py import PETSc

from dili_fem.errors import SolveError
from dili_fem.linalg.factors import (
    LOST_PIVOT,
    Sparse,
    cholesky,
    definite,
    elimination_order,
    own_rows,
)
from dili_fem.linalg.operators import through
from dili_fem.parallel.failures import together
from dili_fem.parallel.layout import Array, Indices


def interface_rows(matrix: PETSc.Mat) -> Indices:
    """The rows that couple to a higher rank's: without them the subdomains fall apart."""
    first, last = matrix.getOwnershipRange()
    starts, columns, _ = matrix.getValuesCSR()
    rows = np.repeat(np.arange(first, last), np.diff(starts))
    return np.concatenate(matrix.comm.tompi4py().allgather(np.unique(rows[columns >= last])))


class Substructured:
    """Cholesky by substructuring.

    A rank factors `[[A_II, A_IΓ], [A_ΓI, A_ΓΓ]] = L Lᵀ`, with its interior I first and the part Γ
    of the interface that it touches last. The trailing block `T` of `L` then gives its share of
    the Schur complement, `T Tᵀ - A_ΓΓ`. A solve is a forward sweep, a dense solve on the whole
    interface, and a backward sweep. If any factorisation fails, all ranks raise an error.
    """

    def __init__(
        self, comm: MPI.Comm, matrix: PETSc.Mat, interface: Indices, ordering: str
    ) -> None:
        self._comm = comm
        first, last = matrix.getOwnershipRange()
        rows = own_rows(matrix)
        self._mine = np.flatnonzero((interface >= first) & (interface < last))
        self._border = interface[self._mine] - first
        schur = np.zeros((len(interface), len(interface)))
        schur[self._mine] = rows[self._border][:, interface].toarray()
        self._comm.Allreduce(MPI.IN_PLACE, schur)

        interior = np.setdiff1d(np.arange(last - first), self._border)
        if len(interior):
            interior = interior[elimination_order(rows[interior][:, first + interior], ordering)]
        self._interior, rows = interior, rows[interior]
        coupling = rows[:, interface]
        self._touched = np.unique(coupling.indices)
        corner = np.ix_(self._touched, self._touched)
        coupling = coupling[:, self._touched]
        blocks = [
            [rows[:, first + interior], coupling],
            [coupling.T, scipy.sparse.csr_array(schur[corner])],
        ]
        subdomain = scipy.sparse.block_array(blocks, format="csr")
        with together(comm), definite():
            self._trailing = _trailing_block(subdomain, len(self._touched))
            self._factor = cholesky(subdomain)
        self._source, self._target = self._factor.createVecs()

        share = np.zeros_like(schur)
        share[corner] = self._trailing @ self._trailing.T - schur[corner]
        self._comm.Allreduce(MPI.IN_PLACE, share)
        with together(comm), definite():
            self._schur_inverse = _dense_inverse(schur + share, schur.diagonal())

    def solve(self, rhs: Array) -> Array:
        inside = len(self._interior)
        padded = np.concatenate([rhs[self._interior], np.zeros(len(self._touched))])
        halfway = through(self._factor.solveForward, self._source, self._target, padded)
        reduced = np.zeros(len(self._schur_inverse))
        reduced[self._touched] = self._trailing @ halfway[inside:]
        reduced[self._mine] += rhs[self._border]
        self._comm.Allreduce(MPI.IN_PLACE, reduced)
        on_interface = self._schur_inverse @ reduced
        halfway[inside:] = on_interface[self._touched] @ self._trailing
        solution = np.empty_like(rhs)
        swept = through(self._factor.solveBackward, self._source, self._target, halfway)
        solution[self._interior] = swept[:inside]
        solution[self._border] = on_interface[self._mine]
        return solution


def _trailing_block(matrix: Sparse, count: int) -> Array:
    """The last `count` rows and columns of the Cholesky factor `Uᵀ D^-½`, from `matrix = L U`.

    PETSc does not show its factor's entries, and SuperLU does. Its extra factorisation is several
    times cheaper than finding the block by a sweep for each column.
    """
    if not count:
        return np.empty((0, 0))
    try:
        factors = scipy.sparse.linalg.splu(
            matrix.T, "NATURAL", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
    except RuntimeError as error:
        raise SolveError("it is singular") from error
    last = factors.perm_c[-count:]
    upper = factors.U[:, last][last].toarray()
    if not (upper.diagonal() > 0).all():
        raise SolveError("it is not positive definite")
    return upper.T / np.sqrt(upper.diagonal())


def _dense_inverse(schur: Array, diagonal: Array) -> Array:
    """`diagonal` is that of the matrix before the interiors were eliminated."""
    factor, failed = scipy.linalg.lapack.dpotrf(schur)
    if failed or not (factor.diagonal() ** 2 > LOST_PIVOT * diagonal).all():
        raise SolveError("it is singular, or not positive definite")
    return scipy.linalg.cho_solve((factor, False), np.eye(len(schur)))
