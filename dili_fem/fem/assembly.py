"""Assembly into storage that is made once."""

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la
from numpy.typing import NDArray
from petsc4py import PETSc

from dili_fem.fem.forms import compiled
from dili_fem.parallel.layout import Array


class Ghosts:
    """Moves vectors of a space between their *owned* entries and *local* ones, ghosts included."""

    def __init__(self, space: fem.FunctionSpace) -> None:
        index_map, block = space.dofmap.index_map, space.dofmap.index_map_bs
        self._work = la.vector(index_map, block)
        self._serial = space.mesh.comm.size == 1
        self.owned = index_map.size_local * block
        self.local = len(self._work.array)

    def spread(self, owned: Array) -> Array:
        if self._serial:
            return owned
        self._work.array[: self.owned] = owned
        self._work.scatter_forward()
        return self._work.array.copy()

    def accumulate(self, local: Array) -> Array:
        if self._serial:
            return local
        self._work.array[:] = local
        self._work.scatter_reverse(la.InsertMode.add)
        return self._work.array[: self.owned].copy()


def add_vector(form: fem.Form | None, local: Array) -> Array:
    """Adds this rank's cells' share of a linear form to `local`."""
    if form is not None:
        fem.assemble_vector(local, form)
    return local


def local_matrix(form: fem.Form) -> scipy.sparse.csr_array:
    """This rank's cells' share of a bilinear form, between local vectors."""
    rows, columns = (Ghosts(space).local for space in form.function_spaces)
    # Columns past this rank's dofs are there for other ranks' shares, and stay zero.
    return scipy.sparse.csr_array(fem.assemble_matrix(form).to_scipy(ghosted=True))[:rows, :columns]


def local_scalar(form: fem.Form | None) -> float:
    return 0.0 if form is None else fem.assemble_scalar(form)


class MatrixAssembler:
    """Assembles a square bilinear form, with identity rows and columns at `constrained` dofs.

    DOLFINx fills its own CSR matrix, and PETSc takes the values through a map made once. That
    is about twice as fast as assembling into the PETSc matrix, which searches for every entry.
    """

    def __init__(self, form: ufl.Form, constrained: NDArray[np.bool_] | None = None) -> None:
        self._form = compiled(form)
        self._csr = fem.create_matrix(self._form)
        space = form.arguments()[0].ufl_function_space()
        self._comm, index_map = space.mesh.comm, space.dofmap.index_map
        block = space.dofmap.index_map_bs
        nodes = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        within = np.arange(block, dtype=np.int32)
        numbers = (index_map.local_to_global(nodes)[:, None] * block + within).ravel()
        self._owned, self._local = index_map.size_local * block, len(numbers)

        # The data are dense blocks, row by row. Columns past this rank's dofs stay zero.
        starts = np.repeat(nodes, np.diff(self._csr.indptr))[:, None, None] * block
        ends = np.minimum(self._csr.indices, len(nodes))[:, None, None] * block
        rows, columns = (
            a.ravel() for a in np.broadcast_arrays(starts + within[:, None], ends + within)
        )
        fixed = np.zeros(self._local + block, dtype=bool)
        if constrained is not None:
            fixed[: self._local] = constrained
        self._ones = np.flatnonzero(fixed[rows] & (rows == columns) & (rows < self._owned))
        self._border = np.flatnonzero(~fixed[rows] & fixed[columns])
        self._border_rows, self._border_columns = rows[self._border], columns[self._border]

        numbers = np.concatenate([numbers, np.full(block, -1)]).astype(PETSc.IntType)
        free = np.where(fixed, -1, numbers).astype(PETSc.IntType)  # PETSc skips negative indices
        i, j = free[rows], free[columns]
        i[self._ones] = j[self._ones] = numbers[rows[self._ones]]
        sizes = (self._owned, index_map.size_global * block)
        self._pattern = PETSc.Mat().create(self._comm)
        self._pattern.setSizes((sizes, sizes))
        self._pattern.setType("aij")
        self._pattern.setPreallocationCOO(i, j)
        self._pattern_taken = False

    def values(self) -> Array:
        """Assembles the form as its coefficients now stand. The next call overwrites the result."""
        data = self._csr.data
        data[:] = 0.0
        fem.assemble_matrix(self._csr, self._form)
        data[self._ones] = 1.0
        return data

    def matrix(self, values: Array | None = None) -> PETSc.Mat:
        """A new matrix, with these values or freshly assembled ones."""
        matrix = self._pattern.duplicate() if self._pattern_taken else self._pattern
        self._pattern_taken = True
        matrix.setValuesCOO(self.values() if values is None else values)
        return matrix

    def border(self, values: Array) -> Array:
        """The entries that couple free rows to constrained columns."""
        return values[self._border]

    def lifted(self, border: Array, fixed_values: Array) -> Array:
        """This rank's share of what the Dirichlet values add to the free rows."""
        products = border * fixed_values[self._border_columns]
        return np.bincount(self._border_rows, products, self._local).astype(float, copy=False)
