"""A mesh whose boundaries and regions have names."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import (
    Mesh,
    MeshTags,
    create_submesh,
    exterior_facet_indices,
    locate_entities_boundary,
    meshtags,
)

from dili_fem.errors import InputError, unknown_name

_EXTERIOR = "boundary"
_SIDES = {
    1: [("left", "right")],
    2: [("left", "right"), ("bottom", "top")],
    3: [("left", "right"), ("front", "back"), ("bottom", "top")],
}


@dataclass(frozen=True)
class Groups:
    """Groups of cells or of facets: the values of `tags` that make up each, by name and number."""

    tags: MeshTags
    named: dict[str, tuple[int, ...]]
    numbered: dict[int, tuple[int, ...]]

    def find(self, name: str | int) -> tuple[int, ...] | None:
        text = str(name).strip()
        return self.named.get(text) or (self.numbered.get(int(text)) if text.isdecimal() else None)


class Domain:
    """A mesh with its boundaries and regions. Get one from `read_mesh` or `Domain.from_mesh`.

    Every method takes a name, or the number that the file gives it, and is collective.
    """

    def __init__(self, mesh: Mesh, boundaries: Groups | None, regions: Groups | None) -> None:
        mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
        self.mesh = mesh
        self._boundaries = boundaries or _box_sides(mesh)
        self._regions = regions
        self.facet_tags: MeshTags = self._boundaries.tags
        self.cell_tags: MeshTags | None = regions.tags if regions else None
        self.boundaries = tuple(dict.fromkeys([*self._boundaries.named, _EXTERIOR]))
        self.regions = tuple(regions.named if regions else ())
        self._submeshes: dict[tuple[int, tuple[int, ...] | None], tuple[Mesh, Any]] = {}

    @classmethod
    def from_mesh(cls, mesh: Mesh) -> Self:
        """Name the sides of a mesh's bounding box: left, right, bottom, top, front and back."""
        return cls(mesh, None, None)

    def facets(self, boundary: str | int) -> np.ndarray:
        """This rank's indices of the facets of a boundary."""
        values = self._values(boundary)
        if values is None:
            return exterior_facet_indices(self.mesh.topology)
        return _tagged(self.facet_tags, values)

    def ds(self, boundary: str | int) -> ufl.Measure:
        """The measure on a boundary."""
        outside = np.isin(self.facets(boundary), exterior_facet_indices(self.mesh.topology))
        if not self.mesh.comm.allreduce(bool(outside.any()), MPI.LOR):
            raise InputError(f"Boundary {boundary!r} lies inside the mesh, where ds is zero.")
        values = self._values(boundary) or "everywhere"
        return ufl.Measure("ds", self.mesh, values, subdomain_data=self.facet_tags)

    def dx(self, region: str | int) -> ufl.Measure:
        """The measure on a region."""
        values = self._regions.find(region) if self._regions else None
        if values is None:
            raise unknown_name("region", region, self.regions)
        return ufl.Measure("dx", self.mesh, values, subdomain_data=self.cell_tags)

    def submesh(self, name: str | int, dim: int | None = None) -> tuple[Mesh, Any]:
        """A boundary or a region as a mesh of its own, and DOLFINx's entity map to this mesh.

        `dim`, the submesh's dimension, is needed only where a boundary and a region share a name.
        """
        top = self.mesh.topology.dim
        known = {}
        if (values := self._boundaries.find(name)) or name == _EXTERIOR:
            known[top - 1] = values
        if self._regions and (values := self._regions.find(name)):
            known[top] = values
        if not known:
            raise unknown_name("boundary or region", name, self.boundaries + self.regions)
        if dim is None and len(known) > 1:
            raise InputError(
                f"{name!r} is both a boundary and a region. Give dim={top - 1} or dim={top}."
            )
        dim = min(known) if dim is None else dim
        if dim not in known:
            raise InputError(f"{name!r} has dimension {min(known)}, but dim is {dim!r}.")
        if dim == 0:
            raise InputError(f"Boundary {name!r} of a 1D mesh is only points, which make no mesh.")
        key = (dim, known[dim])
        if key not in self._submeshes:
            entities = _tagged(self.cell_tags, known[dim]) if dim == top else self.facets(name)
            self._submeshes[key] = create_submesh(self.mesh, dim, entities)[:2]
        return self._submeshes[key]

    def dirichlet(
        self,
        V: fem.FunctionSpace,
        boundary: str | int,
        value: float | Sequence[float] | Callable[[np.ndarray], Any],
    ) -> fem.DirichletBC:
        """Fix functions of `V`, which may be a subspace, on a boundary.

        `value` is a number, a number for each component, or a function of the 3 × n points `x`.
        """
        facets, dim = self.facets(boundary), self.facet_tags.dim
        is_subspace = len(V.component()) > 0
        space = V.collapse()[0] if is_subspace else V
        size = int(np.prod(space.value_shape))

        def values(x: np.ndarray) -> np.ndarray:
            given: Any = value(x) if callable(value) else value
            one_component = 1 if callable(value) else 0  # its number of array dimensions
            if not isinstance(given, tuple | list) and np.ndim(given) <= one_component:
                given = [given] * size
            if len(given) != size:
                raise InputError(
                    f"The value on boundary {boundary!r} has {len(given)} components, "
                    f"but the space has {size}."
                )
            return np.array([np.broadcast_to(part, x.shape[1]) for part in given], dtype=float)

        function = fem.Function(space)
        function.interpolate(values)
        if is_subspace:
            dofs = fem.locate_dofs_topological((V, space), dim, facets)
            return fem.dirichletbc(function, dofs, V)
        return fem.dirichletbc(function, fem.locate_dofs_topological(V, dim, facets))

    def _values(self, boundary: str | int) -> tuple[int, ...] | None:
        """The tags of a boundary, or None for the whole exterior."""
        values = self._boundaries.find(boundary)
        if values is None and boundary != _EXTERIOR:
            raise unknown_name("boundary", boundary, self.boundaries)
        return values


def _tagged(tags: MeshTags, values: Any) -> np.ndarray:
    return tags.indices[np.isin(tags.values, values)]


def _box_sides(mesh: Mesh) -> Groups:
    """The sides have no numbers: a number meant for a lost tag must not find one by chance."""
    x, dim = mesh.geometry.x, mesh.topology.dim - 1
    low = np.min(mesh.comm.allgather(x.min(axis=0, initial=np.inf)), axis=0)
    high = np.max(mesh.comm.allgather(x.max(axis=0, initial=-np.inf)), axis=0)
    tolerance = 1e-7 * (high - low) + 4 * np.spacing(np.maximum(abs(low), abs(high)))
    facet_map = mesh.topology.index_map(dim)
    values = np.zeros(facet_map.size_local + facet_map.num_ghosts, dtype=np.int32)
    named: dict[str, tuple[int, ...]] = {}
    for axis, pair in enumerate(_SIDES[mesh.geometry.dim]):
        for name, level in zip(pair, (low[axis], high[axis]), strict=True):
            facets = locate_entities_boundary(
                mesh, dim, lambda x, i=axis, level=level: abs(x[i] - level) <= tolerance[i]
            )
            if mesh.comm.allreduce(len(facets)):
                values[facets] = len(named) + 1
                named[name] = (len(named) + 1,)
    tagged = np.flatnonzero(values).astype(np.int32)
    return Groups(meshtags(mesh, dim, tagged, values[tagged]), named, {})
