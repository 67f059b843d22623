"""PETSc's sequential Cholesky factors of SciPy matrices."""

import scipy.sparse
from petsc4py import PETSc

from dili_fem.parallel.layout import Indices

type Sparse = scipy.sparse.csr_array


def own_rows(matrix: PETSc.Mat) -> Sparse:
    """This rank's rows, with global columns."""
    starts, columns, values = matrix.getValuesCSR()
    return scipy.sparse.csr_array((values, columns, starts), (len(starts) - 1, matrix.size[1]))


def elimination_order(matrix: Sparse, ordering: str) -> Indices:
    """An order of the rows that keeps the factor sparse, by PETSc's method of that name."""
    return _sequential(matrix).getOrdering(ordering)[0].indices


def cholesky(matrix: Sparse) -> PETSc.Mat:
    """The factor alone, in the matrix's own order."""
    pc = PETSc.PC().create(PETSc.COMM_SELF)
    pc.setOperators(_sequential(matrix))
    pc.setType("cholesky")
    pc.setFactorSolverType("petsc")
    pc.setFactorOrdering("natural")
    pc.setUp()
    return pc.getFactorMatrix()


def _sequential(matrix: Sparse) -> PETSc.Mat:
    matrix.sort_indices()
    csr = (matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data)
    return PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF)
