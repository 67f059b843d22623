"""The functions that hold a model's unknowns, and those of a stored field."""

from collections.abc import Sequence
from typing import Any

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from dili_fem.bayes.grid import Grid
from dili_fem.fem.assembly import Ghosts, add_vector
from dili_fem.fem.fields import OnSpace as OnSpace
from dili_fem.fem.forms import compiled, derivative
from dili_fem.parallel.layout import Array


def mesh_of(comm: Any, grid: Grid) -> dmesh.Mesh:
    """A grid's mesh, spread over `comm`. Every rank passes the whole grid."""
    shape = (grid.points.shape[1],)
    element = basix.ufl.element("Lagrange", grid.cell_type, grid.geometry_degree, shape=shape)
    count = None if comm.rank == 0 else 0
    return dmesh.create_mesh(comm, grid.cells[:count], ufl.Mesh(element), grid.points[:count])


def function_of(mesh: dmesh.Mesh, grid: Grid, field: Array, name: str) -> fem.Function:
    """A whole field in canonical order, as a function on `mesh_of(grid)`."""
    space = fem.functionspace(mesh, ("Lagrange" if grid.degree else "DG", grid.degree))
    function = fem.Function(space, name=name)
    function.x.array[space.dofmap.list] = field[grid.dofs[mesh.topology.original_cell_index]]
    function.x.scatter_forward()
    return function


class Unknowns:
    """The functions that stand for a model's unknowns, and their stacked vector."""

    def __init__(self, spaces: fem.FunctionSpace | Sequence[fem.FunctionSpace]) -> None:
        self.spaces = list(spaces) if isinstance(spaces, Sequence) else [spaces]
        self.functions = [fem.Function(space) for space in self.spaces]
        self.argument = tuple(self.functions) if isinstance(spaces, Sequence) else self.functions[0]
        self._directions = [fem.Function(space) for space in self.spaces]
        self._ghosts = [Ghosts(space) for space in self.spaces]
        self._starts = np.cumsum([0, *(ghosts.owned for ghosts in self._ghosts)])

    def set(self, m: Array) -> None:
        self._fill(self.functions, m)

    def set_direction(self, dm: Array) -> None:
        self._fill(self._directions, dm)

    def _fill(self, functions: list[fem.Function], stacked: Array) -> None:
        for index, (function, ghosts) in enumerate(zip(functions, self._ghosts, strict=True)):
            function.x.array[:] = ghosts.spread(
                stacked[self._starts[index] : self._starts[index + 1]]
            )

    def directional(self, form: ufl.Form) -> ufl.Form | None:
        """A form's derivative in the direction that `set_direction` sets."""
        pairs = zip(self.functions, self._directions, strict=True)
        terms = [term for pair in pairs if (term := derivative(form, *pair)) is not None]
        return sum(terms[1:], terms[0]) if terms else None

    def gradient_forms(self, functional: ufl.Form) -> list[fem.Form | None]:
        return [compiled(derivative(functional, function)) for function in self.functions]

    def zeros(self) -> list[Array]:
        """Room for this rank's share of a gradient."""
        return [np.zeros(ghosts.local) for ghosts in self._ghosts]

    def add_gradient(self, forms: list[fem.Form | None], shares: list[Array]) -> None:
        for form, share in zip(forms, shares, strict=True):
            add_vector(form, share)

    def stacked(self, shares: list[Array]) -> Array:
        pairs = zip(self._ghosts, shares, strict=True)
        return np.concatenate([ghosts.accumulate(share) for ghosts, share in pairs])
