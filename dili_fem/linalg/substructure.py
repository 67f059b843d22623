"""A direct solver for a constant matrix on a few ranks.

A prior solves with the same matrices at every step. The parallel packages spread the
factorisation well, but their solves are several times slower than PETSc's sequential ones.
Here each rank factors its own subdomain sequentially, and one reduction joins them.
"""

from contextlib import suppress

from mpi4py import MPI

import numpy as np
import scipy.linalg
import scipy.sparse
from petsc4py import PETSc

from dili_fem.linalg.factors import cholesky, elimination_order, own_rows
from dili_fem.linalg.operators import through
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
    interface, and a backward sweep.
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
        self._factor = cholesky(scipy.sparse.block_array(blocks, format="csr"))
        self._source, self._target = self._factor.createVecs()
        self._trailing = self._trailing_block()

        share = np.zeros_like(schur)
        share[corner] = self._trailing @ self._trailing.T - schur[corner]
        self._comm.Allreduce(MPI.IN_PLACE, share)
        self._schur_inverse = scipy.linalg.inv(schur + share)

    def _trailing_block(self) -> Array:
        """`T`: as PETSc has stored it, if one sweep confirms that, or else by a sweep a column."""
        inside, count = len(self._interior), len(self._touched)

        def inverse_times(x: Array) -> Array:
            padded = np.concatenate([np.zeros(inside), x])
            return through(self._factor.solveForward, self._source, self._target, padded)[inside:]

        trial = 2 + np.cos(np.arange(count))
        with suppress(PETSc.Error, IndexError):
            stored = _stored_corner(self._factor, count)
            if np.allclose(stored @ inverse_times(trial), trial, rtol=1e-10, atol=0):
                return stored
        return np.linalg.inv(np.column_stack([inverse_times(unit) for unit in np.eye(count)]))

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


def _stored_corner(factor: PETSc.Mat, count: int) -> Array:
    """The last rows and columns of `L = Uᵀ D^½`.

    PETSc keeps `-U` above the diagonal and `1 / D` on it, but does not promise to.
    """
    first, rows = factor.size[0] - count, np.zeros((count, count))
    factor.setUnfactored()  # only then does it show its rows; the sweeps still work
    factor.setOption(PETSc.Mat.Option.GETROW_UPPERTRIANGULAR, True)
    for index, row in enumerate(rows):
        columns, values = factor.getRow(first + index)
        row[columns - first] = values
    return (np.eye(count) - np.triu(rows, 1)).T / np.sqrt(np.diag(rows))
