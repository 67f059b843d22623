"""Small meshes of every kind, in any place and of any size."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh


def box(comm, n, cell="quadrilateral", size=1.0, origin=0.0):
    """`n` cells along each side, or `n[i]` along side `i`."""
    kind = mesh.CellType[cell]
    dimension = mesh.cell_dim(kind)
    counts, low = np.broadcast_to(n, dimension).tolist(), np.full(dimension, float(origin))
    if dimension == 1:
        return mesh.create_interval(comm, counts[0], [origin, origin + size])
    create = mesh.create_rectangle if dimension == 2 else mesh.create_box
    return create(comm, [low, low + size], counts, kind)


def mapped(comm, n, cell, warp, degree=1):
    """The unit box's image under `warp(x)`, with cells of a geometric `degree`."""
    space = fem.functionspace(box(MPI.COMM_SELF, n, cell), ("P", degree))
    points = np.array(warp(space.tabulate_dof_coordinates().T)).T.copy()
    cells = space.dofmap.list.astype(np.int64)
    element = basix.ufl.element("P", cell, degree, shape=(points.shape[1],))
    count = None if comm.rank == 0 else 0
    return mesh.create_mesh(comm, cells[:count], e=ufl.Mesh(element), x=points[:count])


def ring(x):
    """A quarter of a ring, in map coordinates."""
    radius, angle = 500 * (1 + x[0]), np.pi / 2 * x[1]
    return 5e5 + radius * np.cos(angle), 5e6 + radius * np.sin(angle)


def saddle(x):
    return x[0], x[1], (x[0] - 0.5) ** 2 - (x[1] - 0.5) ** 2


def helix(x):
    return np.cos(6 * x[0]), np.sin(6 * x[0]), x[0]
