"""PETSc matrices applied to arrays, and array functions offered to PETSc as matrices."""

from collections.abc import Callable

from petsc4py import PETSc

from dili_fem.parallel.layout import Array, Layout

type Action = Callable[[Array], Array]


class Operator:
    """A PETSc matrix with work vectors of its own, so that no product creates a PETSc object."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        self.matrix = matrix
        self._right, self._left = matrix.createVecs()

    def apply(self, x: Array) -> Array:
        return through(self.matrix.mult, self._right, self._left, x)

    def apply_transpose(self, y: Array) -> Array:
        return through(self.matrix.multTranspose, self._left, self._right, y)


def through(
    call: Callable[[PETSc.Vec, PETSc.Vec], None], source: PETSc.Vec, target: PETSc.Vec, x: Array
) -> Array:
    """Pass an array through a PETSc routine that reads `source` and writes `target`."""
    source.array_w[:] = x
    call(source, target)
    return target.array_r.copy()


class _Shell:
    def __init__(self, action: Action, transpose: Action) -> None:
        self._action, self._transpose = action, transpose

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._action(x.array_r)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._transpose(x.array_r)


def shell_matrix(layout: Layout, action: Action, transpose: Action) -> PETSc.Mat:
    """A square matrix-free PETSc matrix."""
    sizes = (layout.local_size, layout.size)
    matrix = PETSc.Mat().createPython((sizes, sizes), _Shell(action, transpose), comm=layout.comm)
    return matrix.setUp()
