"""Assembly into storage that is made once."""

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la
from numpy.typing import NDArray
from petsc4py import PETSc

from dili_fem.fem.forms import compiled
from dili_fem.linalg.balance import Balance
from dili_fem.parallel.layout import Array, Indices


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


def scalar_parts(space: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """The subspaces that have none of their own, in the order of the components."""
    if not space.num_sub_spaces:
        return [space]
    return [part for k in range(space.num_sub_spaces) for part in scalar_parts(space.sub(k))]


def _global_dofs(space: fem.FunctionSpace) -> Indices:
    """The global number of each local dof. A node has `block` consecutive dofs."""
    index_map, block = space.dofmap.index_map, space.dofmap.index_map_bs
    nodes = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    first_dofs = index_map.local_to_global(nodes) * block
    return np.add.outer(first_dofs, np.arange(block)).ravel()


def _entry_dofs(csr: la.MatrixCSR, block: int) -> tuple[Indices, Indices]:
    """The local row and column of each number in `csr.data`.

    The matrix stores a dense `block × block` tile, row by row, for each pair of nodes.
    """
    tiles_in_row = np.diff(csr.indptr)
    row_node = np.repeat(np.arange(len(tiles_in_row), dtype=np.int32), tiles_in_row)
    column_node = csr.indices
    row_in_tile, column_in_tile = np.divmod(np.arange(block**2, dtype=np.int32), block)
    rows = np.add.outer(row_node * block, row_in_tile)
    columns = np.add.outer(column_node * block, column_in_tile)
    return rows.ravel(), columns.ravel()


class MatrixAssembler:
    """Assembles a square bilinear form, with identity rows and columns at `constrained` dofs.

    DOLFINx fills its own CSR matrix, and PETSc takes the values through a map made once. That
    is about twice as fast as assembling into the PETSc matrix, which searches for every entry.
    """

    def __init__(self, form: ufl.Form, constrained: NDArray[np.bool_] | None = None) -> None:
        self._form = compiled(form)
        self._csr = fem.create_matrix(self._form)
        self._space = space = form.arguments()[0].ufl_function_space()
        index_map, block = space.dofmap.index_map, space.dofmap.index_map_bs
        numbers = _global_dofs(space).astype(PETSc.IntType)
        owned, self._local = index_map.size_local * block, len(numbers)
        fixed = np.zeros(self._local, dtype=bool) if constrained is None else constrained

        rows, columns, used = self._entries()
        ones = used & fixed[rows] & (rows == columns) & (rows < owned)
        border = used & ~fixed[rows] & fixed[columns]
        kept = ones | (used & ~fixed[rows] & ~fixed[columns])
        self._ones, self._border = np.flatnonzero(ones), np.flatnonzero(border)
        self._border_rows, self._border_columns = rows[border], columns[border]

        sizes = (owned, index_map.size_global * block)
        self._pattern = PETSc.Mat().create(space.mesh.comm)
        self._pattern.setSizes((sizes, sizes))
        self._pattern.setType("aij")
        self._pattern.setPreallocationCOO(  # PETSc skips negative indices
            np.where(kept, numbers[rows], -1), np.where(kept, numbers[columns], -1)
        )
        self._pattern_taken = False

    def _entries(self) -> tuple[Indices, Indices, NDArray[np.bool_]]:
        """Each value's local row and column, and whether this rank's cells can add to it."""
        rows, columns = _entry_dofs(self._csr, self._space.dofmap.index_map_bs)
        used = columns < self._local  # further columns are there for other ranks' shares
        return rows, np.where(used, columns, 0), used

    def balance(self, count: int, fields: Indices) -> Balance:
        """For the values of a state with `count` fields, given the field of each local dof."""
        return Balance(self._space.mesh.comm, count, fields, *self._entries()[:2])

    def values(self) -> Array:
        """Assembles the form as its coefficients now stand. The next call overwrites the result."""
        data = self._csr.data
        data[:] = 0.0
        fem.assemble_matrix(self._csr, self._form)
        return data

    def fill(self, matrix: PETSc.Mat, values: Array) -> None:
        values[self._ones] = 1.0
        matrix.setValuesCOO(values)

    def matrix(self, values: Array | None = None) -> PETSc.Mat:
        """A new matrix, with these values or freshly assembled ones."""
        matrix = self._pattern.duplicate() if self._pattern_taken else self._pattern
        self._pattern_taken = True
        self.fill(matrix, self.values() if values is None else values)
        return matrix

    def border(self, values: Array) -> Array:
        """The entries that couple free rows to constrained columns."""
        return values[self._border]

    def lifted(self, border: Array, fixed_values: Array) -> Array:
        """This rank's share of what the Dirichlet values add to the free rows."""
        products = border * fixed_values[self._border_columns]
        return np.bincount(self._border_rows, products, self._local).astype(float, copy=False)
