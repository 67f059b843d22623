"""What the priors on a function space share: the layout, the mean and the grid."""

from collections.abc import Callable

import basix.ufl
import numpy as np
from dolfinx import fem

from dili_fem.bayes.checks import finite
from dili_fem.bayes.grid import Grid
from dili_fem.errors import InputError
from dili_fem.fem.assembly import Ghosts
from dili_fem.parallel.failures import together
from dili_fem.parallel.layout import Array, Layout

type FieldValues = float | fem.Function | Callable[[Array], Array]


class OnSpace:
    """What the priors on a scalar Lagrange space share: `space`, `layout`, `mean` and `grid()`."""

    def __init__(self, space: fem.FunctionSpace, mean: FieldValues) -> None:
        name = type(self).__name__
        if not isinstance(space, fem.FunctionSpace):
            raise InputError(
                f"{name} takes a DOLFINx function space, not a {type(space).__name__}."
            )
        element = space.ufl_element()
        lagrange = not element.is_mixed and element.element_family == basix.ElementFamily.P
        if space.value_shape or not lagrange or (element.discontinuous and element.degree > 0):
            raise InputError(
                f"{name} needs a scalar space of continuous Lagrange elements, or of one value "
                "a cell. Give each component of a vector its own unknown."
            )
        self.space = space
        self._points = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local]
        self.layout = self.white = Layout.from_points(space.mesh.comm, self._points)
        self.mean = self._values("The prior mean", mean)

    def _values(self, name: str, given: FieldValues) -> Array:
        """A number, a Function or a function of `x`, at this rank's dofs."""
        if isinstance(given, fem.Function):
            function = fem.Function(self.space)
            function.interpolate(given)
            given = function.x.array[: self.layout.local_size]
        with together(self.layout.comm):
            return finite(
                name, given(self._points.T) if callable(given) else given, len(self._points)
            )

    def grid(self) -> Grid | None:
        """The mesh and the dofs of each cell, on rank 0."""
        mesh = self.space.mesh
        geometry, owned = mesh.geometry, mesh.topology.index_map(mesh.topology.dim).size_local
        nodes = geometry.index_map().local_to_global(np.arange(len(geometry.x), dtype=np.int32))
        canonical = Ghosts(self.space).spread(self.layout.indices.astype(float)).astype(np.int64)
        parts = mesh.comm.gather(
            (
                geometry.x[: geometry.index_map().size_local, : geometry.dim],
                nodes[geometry.dofmaps[0][:owned]],
                canonical[self.space.dofmap.list[:owned]],
            )
        )
        if parts is None:
            return None
        points, cells, dofs = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        degrees = self.space.ufl_element().degree, geometry.cmaps[0].degree
        return Grid(mesh.topology.cell_name(), points, cells, dofs, *degrees)
