"""hIPPYlib's tutorial problem: a log-permeability field from 300 pressures."""

from pathlib import Path
from typing import Any, Literal

from mpi4py import MPI

import numpy as np
from dolfinx.fem import functionspace
from dolfinx.mesh import create_unit_square
from ufl import Form, dx, exp, grad, inner

import dili_fem as dili

HERE = Path(__file__).parent


def build(
    comm: MPI.Comm,
    n: int = 32,
    data: Path = HERE / "observations.csv",
    noise: Literal["known", "unknown"] = "known",  # the data's sd, or one level to infer
) -> dili.Problem:
    if n < 2:
        raise dili.InputError(f"n must be at least 2, not {n}.")
    pressures = dili.read_observations(data, sd=0.005)
    sd = pressures.sd if noise == "known" else dili.Unknown(0.001, 0.1)
    square = dili.Domain.from_mesh(create_unit_square(comm, n, n))
    V, M = functionspace(square.mesh, ("P", 2)), functionspace(square.mesh, ("P", 1))
    bcs = [square.dirichlet(V, "bottom", 0.0), square.dirichlet(V, "top", 1.0)]

    def residual(u: Any, m: Any, p: Any) -> Form:
        return exp(m) * inner(grad(u), grad(p)) * dx(degree=4)

    def flux(u: Any, m: Any) -> Form:
        return exp(m) * u.dx(1) * square.ds("bottom")(degree=4)

    return dili.Problem(
        prior=dili.BiLaplacianPrior(M, gamma=0.1, delta=0.5, Theta=[[1.25, 0.75], [0.75, 1.25]]),
        forward=dili.SteadyPDE(
            V, M, residual, bcs=bcs, observe=dili.PointSensors(pressures.points)
        ),
        likelihood=dili.GaussianNoise(pressures.values, sd=sd),
        quantities={"log_flux": dili.Quantity(flux, transform=np.log)},
    )
