"""A triangle mesh that is fine at the wells and coarse far from them."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx.mesh import Mesh, create_mesh
from scipy.spatial import Delaunay


def well_mesh(comm: MPI.Comm, wells: np.ndarray, reach: float, spokes: int) -> Mesh:
    """Rings of `spokes` nodes around each well, from a fifth of the closest spacing to `reach`."""
    nodes, cells = wells, np.empty((0, 3), dtype=np.int64)
    if comm.rank == 0:
        angle = 2 * np.pi / spokes
        spacings = np.linalg.norm(wells[:, None] - wells, axis=2)
        nearest = spacings[spacings > 0].min() / 5
        rings = int(np.log(reach / nearest) / np.log(1 + angle)) + 2
        for ring, radius in enumerate(np.geomspace(nearest, reach, rings)):
            turns = angle * (np.arange(spokes) + ring / 2)
            circle = radius * np.column_stack([np.cos(turns), np.sin(turns)])
            for node in (wells[:, None] + circle).reshape(-1, 2):
                own = np.linalg.norm(wells - node, axis=1).min() > 0.9 * radius
                if own and np.linalg.norm(nodes - node, axis=1).min() > 0.6 * angle * radius:
                    nodes = np.vstack([nodes, node])
        cells = Delaunay(nodes - wells.mean(axis=0)).simplices.astype(np.int64)
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    return create_mesh(comm, cells, e=ufl.Mesh(element), x=nodes if comm.rank == 0 else nodes[:0])
