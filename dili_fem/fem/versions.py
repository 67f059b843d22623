"""Where DOLFINx 0.9, 0.10 and 0.11 differ."""

from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from dolfinx import mesh as dmesh

from dili_fem.errors import InputError
from dili_fem.preflight import release

_RELEASE = release(dolfinx.__version__)


def require_version(oldest: str, feature: str) -> None:
    if release(oldest) > _RELEASE:
        raise InputError(f"{feature} needs DOLFINx {oldest} or newer, not {dolfinx.__version__}.")


def cell_nodes(geometry: Any) -> np.ndarray:
    """A row for each local cell: its nodes' rows in `geometry.x`."""
    return geometry.dofmaps[0] if _RELEASE >= (0, 11) else geometry.dofmap


def cell_map(geometry: Any) -> Any:
    """The element that maps the reference cell to each cell."""
    return geometry.cmaps[0] if _RELEASE >= (0, 11) else geometry.cmap


def pull_back(element: Any, points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Before 0.11, Newton's method ends with a step below 10⁻⁶, which leaves an error of 10⁻¹²."""
    limits = (1e-12, 30) if _RELEASE >= (0, 11) else ()
    return element.pull_back(points, nodes, *limits)


def ghosted_mesh(comm: MPI.Comm, cells: np.ndarray, element: Any, points: np.ndarray) -> dmesh.Mesh:
    """A mesh in which each rank also has the cells across its own cells' facets."""
    cells_at_a_facet = (2,) if _RELEASE >= (0, 11) else ()
    partitioner = dmesh.create_cell_partitioner(dmesh.GhostMode.shared_facet, *cells_at_a_facet)
    return dmesh.create_mesh(comm, cells, e=ufl.Mesh(element), x=points, partitioner=partitioner)
