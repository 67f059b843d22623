"""Ice flow along a flowline: the friction on the bed, from the speed of the surface.

A slab of ice on a slope obeys Stokes's equations with Glen's law, and slides against a friction
exp(m) × speed. The axis x runs down the bed, and y is normal to it. The pressure leaves out the
weight of the ice above, which is also what holds the slab's two ends. Units: m, Pa and years.
"""

import math
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx.fem import Function, functionspace
from dolfinx.mesh import DiagonalType, create_rectangle
from ufl import Form, div, dx, exp, grad, inner, sym

import dili_fem as dili

HERE = Path(__file__).parent
LENGTH, THICKNESS = 30e3, 1e3
DRIVE = 910 * 9.81 * math.sin(math.radians(0.5))  # gravity along the slope, in Pa/m
SOFTNESS = 1e-16  # Glen's A, in 1/(Pa³ year)
SLOWEST = 1e-3  # a strain rate, in 1/year, below which the viscosity grows no more
FRICTION = 1e3  # the prior's median, in Pa year/m


def build(
    comm: MPI.Comm,
    n: int = 24,  # cells along the bed; an eighth as many through the ice
    data: Path = HERE / "speeds.csv",  # columns x, value (m/year); sd if you have it
    noise: float = 2.0,  # the sd of a measured speed, if the data have no column sd
    prior_sd: float = 0.5,  # of m, the natural logarithm of the friction
    prior_length: float = 6e3,
) -> dili.Problem:
    if n < 8:
        raise dili.InputError(f"n must be at least 8, not {n}.")
    speeds = dili.read_observations(data, sd=noise)
    corners = [[0.0, 0.0], [LENGTH, THICKNESS]]
    mesh = create_rectangle(comm, corners, [n, n // 8], diagonal=DiagonalType.left_right)
    ice = dili.Domain.from_mesh(mesh)
    V, P = functionspace(mesh, ("P", 2, (2,))), functionspace(mesh, ("P", 1))
    M, bed = functionspace(ice.submesh("bottom")[0], ("P", 1)), ice.ds("bottom")(degree=4)

    def residual(state: Any, m: Any, test: Any) -> Form:
        (u, pressure), (v, q) = state, test
        rate = sym(grad(u))
        viscosity = (SOFTNESS * (inner(rate, rate) / 2 + SLOWEST**2)) ** (-1 / 3) / 2
        inside = 2 * viscosity * inner(rate, grad(v)) - pressure * div(v) - q * div(u)
        return (inside - DRIVE * v[0]) * dx(degree=3) + exp(m) * u[0] * v[0] * bed

    guess = Function(V)  # Newton's method starts from the flow of an endless, uniform slab
    guess.interpolate(lambda x: np.array([uniform_flow(x[1]), 0 * x[1]]))
    surface = np.column_stack([speeds.points[:, 0], np.full(len(speeds.values), THICKNESS)])
    forward = dili.SteadyPDE(
        [V, P],
        M,
        residual,
        bcs=[ice.dirichlet(V.sub(1), "bottom", 0.0)],
        observe=dili.PointSensors(surface, component=0),
        guess=[guess, 0.0],
    )
    return dili.Problem(
        prior=dili.MaternPrior(M, prior_sd, prior_length, nu=1.5, mean=math.log(FRICTION)),
        forward=forward,
        likelihood=dili.GaussianNoise(speeds.values, sd=speeds.sd),
        quantities={
            "mean_sliding_speed": lambda state, m: state[0][0] / LENGTH * bed,
            "mean_log_friction": lambda state, m: m / LENGTH * bed,
        },
    )


def uniform_flow(height: np.ndarray) -> np.ndarray:
    shearing = SOFTNESS * DRIVE**3 * (THICKNESS**4 - (THICKNESS - height) ** 4) / 2
    return DRIVE * THICKNESS / FRICTION + shearing
