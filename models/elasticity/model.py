"""Linear elasticity in 3D: a log Young's modulus from the displacements of a block's surface.

The unit cube is clamped at the bottom and pressed from above. Its modulus is exp(m).
"""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.fem import functionspace
from dolfinx.mesh import CellType, create_unit_cube
from ufl import Form, div, dx, exp, grad, inner, sym

import dili_fem as dili

HERE = Path(__file__).parent
POISSON, PRESSURE = 0.3, 0.01
SHEAR, LAME = 1 / (2 + 2 * POISSON), POISSON / (1 + POISSON) / (1 - 2 * POISSON)  # over exp(m)


def build(
    comm: MPI.Comm,
    n: int = 4,  # cells along an edge
    data: Path = HERE / "displacements.csv",  # columns x, y, z, ux, uy, uz
    noise: float = 4e-4,  # the sd of a measured displacement
) -> dili.Problem:
    if n < 2:
        raise dili.InputError(f"n must be at least 2, not {n}.")
    table = dili.read_table(data, numbers=["x", "y", "z", "ux", "uy", "uz"])
    points = np.column_stack([table["x"], table["y"], table["z"]])
    measured = np.concatenate([table["ux"], table["uy"], table["uz"]])
    cube = dili.Domain.from_mesh(create_unit_cube(comm, n, n, n, CellType.hexahedron))
    V, M = functionspace(cube.mesh, ("P", 1, (3,))), functionspace(cube.mesh, ("P", 1))
    top = cube.ds("top")

    def residual(u: Any, m: Any, p: Any) -> Form:
        work = 2 * SHEAR * inner(sym(grad(u)), sym(grad(p))) + LAME * div(u) * div(p)
        return exp(m) * work * dx(degree=2) + PRESSURE * p[2] * top(degree=1)

    return dili.Problem(
        prior=dili.MaternPrior(M, sd=0.3, length=0.5, nu=0.5),
        forward=dili.SteadyPDE(
            V,
            M,
            residual,
            bcs=[cube.dirichlet(V, "bottom", 0.0)],
            observe=[dili.PointSensors(points, component=axis) for axis in range(3)],
        ),
        likelihood=dili.GaussianNoise(measured, sd=noise),
        quantities={
            "settlement": lambda u, m: -u[2] * top,
            "mean_log_modulus": lambda u, m: m * dx(degree=1),
        },
    )
