"""Dense algebra on tall bases, each held as an array with one distributed vector a row."""

import numpy as np
import scipy.linalg

from dili_fem.parallel.layout import Array, Layout


def descending_eigh(layout: Layout, matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues, largest first, and eigenvectors (rows) of a small symmetric matrix.

    All ranks take rank 0's result: unlike processors could disagree on a sign.
    """
    values, vectors = np.empty(len(matrix)), np.empty(matrix.shape)
    if layout.comm.rank == 0:
        ascending, columns = np.linalg.eigh(matrix)
        values[:], vectors[:] = ascending[::-1], columns.T[::-1]
    layout.comm.Bcast(values)
    layout.comm.Bcast(vectors)
    return values, vectors


def principal_axes(layout: Layout, rows: Array, floor: float, most: int) -> tuple[Array, Array]:
    """The eigenvalues of `rowsᵀ rows` above `floor`, and the first `most` eigenvectors (rows)."""
    values, vectors = descending_eigh(layout, layout.sum(rows @ rows.T))
    values = values[values > max(floor, 1e-14 * values.max(initial=0.0))]
    count = min(len(values), most)
    return values, _polished(layout, (vectors[:count] / np.sqrt(values[:count, None])) @ rows)


def _polished(layout: Layout, rows: Array) -> Array:
    """Nearly orthonormal rows made orthonormal to round-off, by a Cholesky QR step in place."""
    factor = np.linalg.cholesky(layout.sum(rows @ rows.T))
    if not rows.size:
        return rows
    return scipy.linalg.blas.dtrsm(1.0, factor.T, rows.T, side=1, overwrite_b=True).T
