"""The peer of the speed benchmark: hIPPYlib 3.2 samples `subsurface` on one thread.

It runs under the system's Python, with no part of dili-fem. On Debian 12 or 13:

    apt-get install python3-dolfin python3-matplotlib python3-pip python3-setuptools
    /usr/bin/python3 -m pip install --break-system-packages --no-deps hippylib==3.2.0
    /usr/bin/python3 benchmarks/hippylib_peer.py --steps 20000 --out peer.json

The first run compiles hIPPYlib's extensions and the forms, so time a later one.

The sampler is hIPPYlib's best: gpCN from the rank-100 Laplace approximation, started at a draw
from it, with no burn-in. Every solve is direct, and the flux is assembled only after a move.
"""

import os

if __name__ == "__main__":  # before any BLAS is loaded
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import argparse
import json
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dolfin as dl
import hippylib as hp
import numpy as np
from hippylib.mcmc import kernels
from hippylib.mcmc.chain import SampleStruct

DATA = Path(__file__).parent.parent / "models" / "subsurface" / "observations.csv"
NOISE, RANK, OVERSAMPLING, STEP = 0.005, 100, 20, 0.5
MAP_COST = 152.4258939


def subsurface(comm: Any, n: int = 32) -> tuple[hp.Model, Callable[[Any, Any], float]]:
    """The model, and `log_flux` as a function of the state and parameter vectors."""
    dl.set_log_active(False)
    mesh = dl.UnitSquareMesh(comm, n, n)
    states, parameters = (dl.FunctionSpace(mesh, "Lagrange", degree) for degree in (2, 1))
    dx, no_source = dl.dx(degree=4), dl.Constant(0.0)

    def residual(u: Any, m: Any, p: Any) -> Any:
        return dl.exp(m) * dl.inner(dl.grad(u), dl.grad(p)) * dx - no_source * p * dl.dx

    bottom, top = (dl.CompiledSubDomain("on_boundary && near(x[1], y)", y=y) for y in (0.0, 1.0))
    fixed = [dl.DirichletBC(states, 0.0, bottom), dl.DirichletBC(states, 1.0, top)]
    zeros = [dl.DirichletBC(states, 0.0, side) for side in (bottom, top)]
    pde = hp.PDEVariationalProblem(
        [states, parameters, states], residual, fixed, zeros, is_fwd_linear=True
    )
    method = "petsc" if comm.size == 1 else "mumps"
    pde.solver, pde.solver_fwd_inc, pde.solver_adj_inc = (_direct(comm, method) for _ in range(3))

    anisotropy = dl.Constant([[1.25, 0.75], [0.75, 1.25]])
    prior = hp.SqrtPrecisionPDE_Prior(
        parameters,
        lambda m, q: (
            (0.1 * dl.inner(anisotropy * dl.grad(m), dl.grad(q)) + 0.5 * m * q) * dl.dx
            + math.sqrt(0.05) / 1.42 * m * q * dl.ds
        ),
        solver_type="lu",
        lu_method=method,
    )

    table = np.loadtxt(DATA, delimiter=",", skiprows=1)
    sensors = hp.assemblePointwiseObservation(states, table[:, :2].copy())
    misfit = hp.DiscreteStateObservation(sensors, noise_variance=NOISE**2)
    # Not by `set_local`, which under MPI goes by the points that lie in this rank's cells.
    dl.as_backend_type(misfit.d).vec().array[:] = table[slice(*misfit.d.local_range()), 2]

    marks = dl.MeshFunction("size_t", mesh, 1, 0)
    bottom.mark(marks, 1)
    state, parameter = dl.Function(states), dl.Function(parameters)
    flux = dl.exp(parameter) * state.dx(1) * dl.ds(1, subdomain_data=marks, degree=4)

    def log_flux(u: Any, m: Any) -> float:
        for function, vector in ((state, u), (parameter, m)):
            function.vector().zero()
            function.vector().axpy(1.0, vector)
        return float(np.log(dl.assemble(flux)))

    return hp.Model(pde, prior, misfit), log_flux


def _direct(comm: Any, method: str) -> Any:
    """A forward solve takes 40% less by PETSc's own LU in AMD order than by DOLFIN's default."""
    solver = hp.PETScLUSolver(comm, method)
    if method == "petsc":
        solver.ksp().getPC().setFactorOrdering("amd")
    return solver


def laplace(
    model: hp.Model, random: hp.Random = hp.parRandom
) -> tuple[float, hp.GaussianLRPosterior]:
    """The cost at the MAP point, and the Gauss-Newton Laplace approximation there."""
    options = hp.ReducedSpaceNewtonCG_ParameterList()
    options["rel_tolerance"], options["max_iter"], options["print_level"] = 1e-8, 50, -1
    newton = hp.ReducedSpaceNewtonCG(model, options)
    point = newton.solve([None, model.prior.mean.copy(), None])
    model.setPointForHessianEvaluations(point, gauss_newton_approx=True)
    probes = hp.MultiVector(point[hp.PARAMETER], RANK + OVERSAMPLING)
    random.normal(1.0, probes)
    hessian, prior = hp.ReducedHessian(model, misfit_only=True), model.prior
    values, vectors = hp.doublePassG(hessian, prior.R, prior.Rsolver, probes, RANK)
    gaussian = hp.GaussianLRPosterior(prior, values, vectors)
    gaussian.mean = point[hp.PARAMETER]
    return newton.final_cost, gaussian


def sample(steps: int, seed: int, n: int) -> dict[str, Any]:
    np.random.seed(seed)  # hIPPYlib accepts and rejects by NumPy's global generator
    random = kernels.parRandom = hp.Random(seed=seed)  # and proposes by this one
    model, log_flux = subsurface(dl.MPI.comm_world, n)
    cost, gaussian = laplace(model, random)
    if n == 32 and not math.isclose(cost, MAP_COST, rel_tol=1e-7):
        raise SystemExit(f"The MAP cost is {cost}, and should be {MAP_COST}.")
    kernel = hp.gpCNKernel(model, gaussian)
    kernel.parameters["s"] = STEP
    current, proposed = SampleStruct(kernel), SampleStruct(kernel)
    random.normal(1.0, kernel.noise)
    gaussian.sample(kernel.noise, proposed.m, current.m)
    kernel.init_sample(current)
    value, trace, accepted = log_flux(current.u, current.m), [], 0

    setup, began = _process_age(), time.perf_counter()
    for _ in range(steps):
        if kernel.sample(current, proposed):
            value, accepted = log_flux(current.u, current.m), accepted + 1
        trace.append(value)
    return {
        "map_cost": cost,
        "acceptance": accepted / steps,
        "seconds": {"setup": setup, "sampling": time.perf_counter() - began},
        "log_flux": trace,
    }


def _process_age() -> float:
    """Seconds since this process started, imports included (Linux)."""
    ticks = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[19])
    return time.clock_gettime(time.CLOCK_BOOTTIME) - ticks / os.sysconf("SC_CLK_TCK")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, required=True)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--n", type=int, default=32, help="cells along a side")
    parser.add_argument("--out", type=Path, required=True, help="the JSON file to write")
    arguments = parser.parse_args()
    if arguments.steps < 1:
        parser.error("--steps must be at least 1")
    found = sample(arguments.steps, arguments.seed, arguments.n)
    arguments.out.write_text(json.dumps(found) + "\n")
