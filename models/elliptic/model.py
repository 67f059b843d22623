"""The paper's elliptic problem: a log-permeability field from 25 pressures."""

from pathlib import Path
from typing import Any, Literal

from mpi4py import MPI

import numpy as np
from dolfinx.fem import functionspace
from dolfinx.mesh import CellType, create_unit_square
from ufl import Form, SpatialCoordinate, ds, dx, exp, grad, inner

import dili_fem as dili

HERE = Path(__file__).parent
PLUMES = [(2, 0.3, 0.3), (-3, 0.7, 0.3), (-2, 0.7, 0.7), (3, 0.3, 0.7)]  # weight, x, y


def build(
    comm: MPI.Comm,
    n: int = 40,
    snr: Literal[10, 50] = 10,
    prior: Literal["spde", "kernel"] = "spde",
    data: Path | None = None,  # in place of the paper's data at `snr`
) -> dili.Problem:
    if n < 2:
        raise dili.InputError(f"n must be at least 2, not {n}.")
    pressures = dili.read_observations(data or HERE / f"snr{snr}.csv")
    mesh = create_unit_square(comm, n, n, CellType.quadrilateral)
    V = functionspace(mesh, ("Q", 1))
    if prior == "kernel":
        M = functionspace(mesh, ("DG", 0))
        field = dili.KernelPrior(M, lambda r: 1.25**2 * np.exp(-r / 0.125))
    else:
        M = V
        field = dili.MaternPrior(M, sd=1.25, length=0.125, nu=0.5)

    x, y = SpatialCoordinate(mesh)
    source = sum(w * exp(-((x - a) ** 2 + (y - b) ** 2) / (2 * 0.05**2)) for w, a, b in PLUMES)

    def residual(u: Any, m: Any, p: Any) -> Form:
        return exp(m) * inner(grad(u), grad(p)) * dx(degree=2) - source * p * dx(degree=8)

    sensors = dili.PointSensors(pressures.points)
    return dili.Problem(
        prior=field,
        forward=dili.SteadyPDE(V, M, residual, zero_mean=ds, observe=sensors),
        likelihood=dili.GaussianNoise(pressures.values, sd=pressures.sd),
        quantities={"mean_log_kappa": lambda u, m: m * dx(degree=1)},
    )
