"""Hydraulic tomography: a ln T field and a scalar ln S from transient pumping tests."""

from pathlib import Path
from typing import Any, Literal

from mpi4py import MPI

import numpy as np
from dolfinx.fem import Constant, Function, assemble_scalar, form, functionspace
from ufl import Form, conditional, dx, exp, grad, inner
from well_data import read_tests, read_wells
from well_mesh import well_mesh

import dili_fem as dili

HERE = Path(__file__).parent


def time_steps(first: float, last: float, split: int) -> np.ndarray:
    """Step lengths that come in threes and grow threefold, so that few matrices are factorised."""
    steps = [first / 11] * 2
    while sum(steps) < last:
        steps.append(steps[0] * 3 ** ((len(steps) + 1) // 3))
    return np.repeat(steps, split) / split


def build(
    comm: MPI.Comm,
    wells: Path = HERE / "wells.csv",  # well, x_m, y_m
    data: Path = HERE / "drawdowns.csv",  # pumping_well, obs_well, Q_m3_s, t_s, s_m
    earliest: float = 300.0,  # in s: earlier rows are left out
    per_series: int = 5,  # rows used of each pair of wells; 0 for all
    noise: float = 0.003,  # the noise sd is this, in m, ...
    relative_noise: float = 0.05,  # ... plus this share of the drawdown
    ln_t_mean: float = -4.0,  # the prior of ln T, with T in m²/s
    ln_t_sd: float = 1.0,
    length: float = 25.0,  # its correlation length, in m
    ln_s_mean: float = -3.0,  # the prior of ln S
    ln_s_sd: float = 1.0,
    scales: Literal["known", "unknown"] = "known",  # the noise, and the prior of ln T
    spokes: int = 16,  # nodes on each ring around a well
    split: int = 1,  # cuts each time step into this many
    rate: float | None = None,  # in m³/s: in place of every test's own, for predictions
) -> dili.Problem:
    if min(earliest, noise, split) <= 0 or min(per_series, relative_noise) < 0 or spokes < 8:
        raise dili.InputError(
            "earliest, noise and split must be positive, per_series and relative_noise 0 or more, "
            "and spokes at least 8."
        )
    named = read_wells(wells)
    tests, places = read_tests(data, named, earliest, per_series), np.array([*named.values()])
    drawdowns, times = np.hstack([t.drawdowns for t in tests]), np.hstack([t.times for t in tests])
    steps = time_steps(times.min(), times.max(), split)

    # The boundary stands far beyond the distance that the drawdown travels at the prior means.
    centre = places.mean(axis=0)
    radius = 1.25 * np.linalg.norm(places - centre, axis=1).max()
    reach = 4 * radius + 15 * np.sqrt(np.exp(ln_t_mean - ln_s_mean) * times.max())
    mesh = well_mesh(comm, places, reach, spokes)
    V = functionspace(mesh, ("P", 1))

    def scale(guess: float, name: str) -> Any:
        """If it is unknown, then probably within a factor of 5 of the setting."""
        return dili.Unknown(guess / 5, guess * 5, name) if scales == "unknown" and guess else guess

    mean: Any = dili.Unknown(ln_t_mean - 2, ln_t_mean + 2) if scales == "unknown" else ln_t_mean
    sd = scale(noise, "noise_sd") + scale(relative_noise, "relative_noise") * np.abs(drawdowns)
    ln_t_prior = dili.MaternPrior(
        V, scale(ln_t_sd, "ln_T_sd"), scale(length, "ln_T_length"), mean=mean
    )
    ln_s_prior = dili.ScalarPrior(mesh, mean=ln_s_mean, sd=ln_s_sd)

    def residual(s: Any, m: Any, p: Any, old: Any, dt: Any, t: Any) -> Form:
        """Crank-Nicolson, after short backward Euler steps that damp the pump's sudden start."""
        ln_t, ln_s = m
        theta = conditional(dt < Constant(mesh, 2 * steps[0]), 1.0, 0.5)
        flow = exp(ln_t) * inner(grad(theta * s + (1 - theta) * old), grad(p))
        return exp(ln_s) * (s - old) / dt * p * dx(degree=2) + flow * dx(degree=1)

    forward = dili.TransientPDE(
        V,
        [V, ln_s_prior.space],
        residual,
        np.cumsum([0.0, *steps]),
        bcs=[dili.Domain.from_mesh(mesh).dirichlet(V, "boundary", 0.0)],
        experiments=[
            dili.Experiment(
                dili.PointSensors(test.points, times=test.times),
                source=dili.PointSource(test.well, test.rate if rate is None else rate),
            )
            for test in tests
        ],
    )

    site = Function(functionspace(mesh, ("DG", 0)))  # averages over the disc around the wells
    site.interpolate(lambda x: np.hypot(x[0] - centre[0], x[1] - centre[1]) < radius)
    site.x.array[:] /= comm.allreduce(assemble_scalar(form(site * dx)))

    return dili.Problem(
        prior={"ln_T": ln_t_prior, "ln_S": ln_s_prior},
        forward=forward,
        likelihood=dili.GaussianNoise(drawdowns, sd=sd),
        quantities={
            "mean_ln_T": lambda s, m: m[0] * site * dx,
            "variance_ln_T": dili.Quantity(
                lambda s, m: [m[0] * site * dx, m[0] ** 2 * site * dx],
                transform=lambda moments: moments[1] - moments[0] ** 2,
            ),
        },
    )
