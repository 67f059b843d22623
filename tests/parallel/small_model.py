"""A tiny heat problem. The part that `vary` names depends on the rank."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.fem import Constant, functionspace
from dolfinx.mesh import create_unit_square

import dili_fem as dili


def build(comm, vary: str = "nothing", noise: float = 0.02, n: int = 4, nonlinear: bool = False):
    def more(part):
        return MPI.COMM_WORLD.rank * (part == vary)

    n += more("mesh")
    square = dili.Domain.from_mesh(create_unit_square(comm, n, n))
    V = functionspace(square.mesh, ("P", 1))
    source = Constant(square.mesh, 1.0 + more("source"))

    def residual(u, m, p):
        flux = ufl.exp(m) * (1 + u**2 if nonlinear else 1) * ufl.grad(u)
        flux *= 1 + 0.5 * more("factor")
        return (ufl.inner(flux, ufl.grad(p)) - source * p) * ufl.dx(degree=2 - more("form"))

    count = 2 + more("count")
    points = np.array([[0.3, 0.5 + more("points") / 9], [1.0, 1.0], [0.7, 0.2]])[:count]
    values = np.array([0.21, 0.48 + 1e-5 * more("values"), 0.4])[:count]
    bcs = [square.dirichlet(V, "left", 0.1 * more("boundary"))]
    return dili.Problem(
        dili.MaternPrior(V, sd=0.5 + more("sd"), length=0.3, mean=more("mean") / 10),
        dili.SteadyPDE(V, V, residual, bcs=bcs, observe=dili.PointSensors(points)),
        dili.GaussianNoise(values, sd=noise * (1 + more("noise"))),
    )
