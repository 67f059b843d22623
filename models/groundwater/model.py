"""Steady groundwater flow in 2D or 3D: a log-conductivity field from measured heads.

The head u solves -div(exp(m) grad u) = recharge. It is given on the boundaries that `fixed` names,
and no water crosses the others. On a surface in 3D, the water flows within the surface.
The parameters of `build` are the settings: change one with `--set`,
as in `--set fixed=left:12.5,right:9`.
"""

import math
import warnings
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx.fem import Constant, Function, assemble_scalar, form, functionspace
from ufl import Form, dx, exp, grad, inner

import dili_fem as dili

HERE = Path(__file__).parent
AQUIFER = dili.example_mesh("aquifer.msh")
NO_FLOW = (
    "No water flows, so the heads say nothing of m and the result is the prior. "
    "Give two different heads in `fixed`, or a `recharge`."
)


def build(
    comm: MPI.Comm,
    mesh: Path = AQUIFER,  # Gmsh, XDMF, VTU, MED, Abaqus, Exodus and others
    data: Path = HERE / "heads.csv",  # columns x, y, value; z in 3D; sd if you have it
    fixed: str = "left:1,right:0",  # heads on boundaries, by name or number
    recharge: float = 0.0,  # water added everywhere, for each unit of area or volume
    refine: int = 0,  # how often to halve the mesh's edges
    decimal: str | None = None,  # "." or ",", if the data leave it open
    noise: float = 0.01,  # the sd of a measured head, if the data have no column sd
    prior_mean: float = 0.0,  # of m, the natural logarithm of the conductivity
    prior_sd: float = 1.0,
    prior_length: float | None = None,  # the correlation length; by default, 0.3 × the mesh's size
    columns: str | None = None,  # the data's own names, as in value:level,x:east,y:north,sd:sigma
    missing: str | None = None,  # a code for no data, such as -9999, whose rows are left out
    sheet: str | None = None,  # of a workbook that has data in several
) -> dili.Problem:
    heads = dili.read_observations(
        data, sd=noise, columns=columns, missing=missing, decimal=decimal, sheet=sheet
    )
    domain = dili.read_mesh(comm, mesh, refine=refine)
    check_coordinates(heads, domain)
    V = functionspace(domain.mesh, ("P", 1))  # holds both the head u and the unknown m

    # The PDE. Every derivative that the sampler needs is taken from its weak form.
    levels = boundary_heads(fixed)
    bcs = [domain.dirichlet(V, boundary, head) for boundary, head in levels.items()]
    source = Constant(domain.mesh, float(recharge))
    if len(set(levels.values())) == 1 and recharge == 0 and comm.rank == 0:
        warnings.warn(NO_FLOW, dili.InputWarning, stacklevel=1)

    def residual(u: Any, m: Any, p: Any) -> Form:  # state, unknown, test function
        return (exp(m) * inner(grad(u), grad(p)) - source * p) * dx(degree=2)

    # What is known of m before the data. This smoothness nu is the cheapest: 1 in 2D, ½ in 3D.
    dimension = domain.mesh.topology.dim
    volume = comm.allreduce(assemble_scalar(form(1 * dx(domain.mesh))))
    length = 0.3 * volume ** (1 / dimension) if prior_length is None else prior_length
    prior = dili.MaternPrior(V, sd=prior_sd, length=length, nu=2 - dimension / 2, mean=prior_mean)

    # Tested with a function that is 1 on the lowest boundary, the residual is the flow through it.
    outlet = Function(V)
    domain.dirichlet(V, min(levels, key=lambda name: levels[name]), 1.0).set(outlet.x.array)

    return dili.Problem(
        prior=prior,
        forward=dili.SteadyPDE(V, V, residual, bcs=bcs, observe=dili.PointSensors(heads.points)),
        likelihood=dili.GaussianNoise(heads.values, sd=heads.sd),
        quantities={  # recorded at every draw
            "outflow": lambda u, m: -residual(u, m, outlet),
            "mean_log_conductivity": lambda u, m: m / Constant(domain.mesh, volume) * dx,
        },
        fields={"conductivity": lambda u, m: exp(m), "head": lambda u, m: u},  # mapped at the end
    )


def check_coordinates(heads: Any, domain: dili.Domain) -> None:
    given, needed = heads.points.shape[1], domain.mesh.geometry.dim
    if given < needed or heads.points[:, needed:].any():
        bent = " It is not flat, so a well needs them all." * (domain.mesh.topology.dim < needed)
        raise dili.InputError(
            f"The mesh has {needed} coordinate(s), but {heads.path.name} has {given}.{bent} "
            "Choose the columns as in columns=x:NAME,y:NAME,z:none."
        )


def boundary_heads(text: str) -> dict[str, float]:
    """Turns "left:1,right:0" into {"left": 1.0, "right": 0.0}."""
    heads: dict[str, float] = {}
    for item in text.split(","):
        name, _, value = (part.strip() for part in item.rpartition(":"))
        try:
            head = float(value)
        except ValueError:
            head = math.nan
        if not name or ":" in name or not math.isfinite(head):
            raise dili.InputError(
                f"In fixed={text!r}, {item.strip()!r} is not BOUNDARY:HEAD. "
                "Write it like left:1.5,right:0, with decimal points."
            )
        if name in heads:
            raise dili.InputError(f"fixed={text!r} gives the boundary {name!r} twice.")
        heads[name] = head
    return heads
