"""Models of hIPPYlib and hIPPYlibx as problems, by their interfaces alone."""

from collections.abc import Callable, Mapping
from typing import Any

from dili_fem.bayes.problem import OpaqueProblem, Problem, Quantity
from dili_fem.errors import InputError
from dili_fem.interop.backends import Backend, Dolfin, Dolfinx
from dili_fem.interop.misfit import PARAMETER, AdaptedMisfit
from dili_fem.interop.prior import AdaptedPrior
from dili_fem.parallel.streams import Stream
from dili_fem.preflight import require_dolfinx

_INTERFACE = (
    "prior",
    "generate_vector",
    "cost",
    "solveFwd",
    "solveAdj",
    "evalGradientParameter",
    "setPointForHessianEvaluations",
    "applyC",
    "solveFwdIncremental",
    "applyWuu",
    "solveAdjIncremental",
    "applyCt",
)


def from_hippylib(
    model: Any, quantities: Mapping[str, Callable[[Any, Any], Any] | Quantity] | None = None
) -> Problem:
    """The `Model` of hIPPYlib 3.2 or hIPPYlibx as a Problem, with its own PDE, prior and misfit.

    A quantity takes the state and the parameter as `Function`s of the model's own library, and
    returns a UFL form, a list of forms, or numbers. The prior is read once, in this call.
    """
    if missing := [name for name in _INTERFACE if not hasattr(model, name)]:
        raise InputError(
            f"A {type(model).__name__} is no hIPPYlib Model: it has no {', '.join(missing)}."
        )
    pde = getattr(model, "problem", model)
    if not hasattr(pde, "Vh"):
        raise InputError(
            f"The {type(pde).__name__} needs `Vh`: its spaces of the state and the parameter."
        )
    on_dolfinx = any(
        kind.__module__.startswith("dolfinx") for kind in type(pde.Vh[PARAMETER]).mro()
    )
    if on_dolfinx:
        require_dolfinx()
    backend: Backend = Dolfinx(pde.Vh[PARAMETER]) if on_dolfinx else Dolfin(pde.Vh[PARAMETER])
    prior = AdaptedPrior(model.prior, backend, lambda: model.generate_vector(PARAMETER))
    misfit = AdaptedMisfit(model, backend)
    if on_dolfinx and not getattr(pde, "is_fwd_linear", True):
        near_mean = prior.mean + 0.01 * prior.apply(Stream(0, "probe").normal(prior.white))
        if misfit.leaves_state_zero(near_mean):
            raise InputError(
                "This model's `solveFwd` does nothing, because hIPPYlibx solves only linear PDEs. "
                "Pass `is_fwd_linear=True` to PDEVariationalProblem if yours is linear in the "
                "state. Otherwise override `solveFwd`, or write the model with dili.SteadyPDE."
            )
    return OpaqueProblem(prior, misfit, quantities)
