"""A hIPPYlib model's PDE and misfit, as the misfit that the samplers call."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from dili_fem.errors import SolveError
from dili_fem.interop.backends import Backend
from dili_fem.parallel.layout import Array

STATE, PARAMETER, ADJOINT = range(3)

# PETSc's codes for a zero pivot (71, 81), overflow, a failure in MUMPS, and divergence (82, 91).
_NUMERICAL = (71, 72, 76, 81, 82, 91)
_NO_SOLUTION = re.compile(r"(not|failed to) converge|diverge[dn]|singular|zero pivot", re.I)


class AdaptedMisfit:
    """Calls the methods of the `Model`, so that a subclass's own are the ones that run.

    Every vector is zeroed before it is filled. A solver that starts from what it finds, as
    Newton's method does, then gives a result that does not depend on the chain's history.
    """

    def __init__(self, model: Any, backend: Backend) -> None:
        self._model, self._backend = model, backend
        self._pde = getattr(model, "problem", model)
        self._point, self._change, self._work = (
            [model.generate_vector(part) for part in (STATE, PARAMETER, ADJOINT)] for _ in range(3)
        )
        self._linearised = False
        self.predicted: Array = np.empty(0)

    def value(self, m: Array) -> float:
        self._linearised = False
        self._backend.write(self._point[PARAMETER], m)
        with self._solving("solver"):
            self._model.solveFwd(self._zeroed(self._point[STATE]), self._point)
            _total, _prior, misfit = self._model.cost(self._point)
        return float(misfit)

    def gradient(self) -> Array:
        adjoint, result = self._zeroed(self._point[ADJOINT]), self._zeroed(self._work[PARAMETER])
        with self._solving("solver"):
            self._model.solveAdj(adjoint, self._point)
            # A sensor in a cell at a Dirichlet boundary leaves its residual in the adjoint there.
            for condition in getattr(self._pde, "bc0", None) or ():
                self._backend.constrain(adjoint, condition)
            self._model.evalGradientParameter(self._point, result, misfit_only=True)
        return self._backend.read(result)

    def hessian(self, dm: Array) -> Array:
        """`Cᵀ A⁻ᵀ W A⁻¹ C dm`, where `A` and `C` are the residual's derivatives by u and m."""
        model, change, work = self._model, self._change, self._work
        self._backend.write(change[PARAMETER], dm)
        with self._solving("solver_fwd_inc", "solver_adj_inc"):
            if not self._linearised:
                model.setPointForHessianEvaluations(self._point, gauss_newton_approx=True)
                self._linearised = True
            model.applyC(change[PARAMETER], self._zeroed(work[STATE]))
            model.solveFwdIncremental(self._zeroed(change[STATE]), work[STATE])
            model.applyWuu(change[STATE], self._zeroed(work[ADJOINT]))
            model.solveAdjIncremental(self._zeroed(change[ADJOINT]), work[ADJOINT])
            model.applyCt(change[ADJOINT], self._zeroed(work[PARAMETER]))
        return self._backend.read(work[PARAMETER])

    def leaves_state_zero(self, m: Array) -> bool:
        try:
            self.value(m)
        except SolveError:
            return False
        return not self._backend.layout.norm(self._backend.read(self._point[STATE]))

    def _zeroed(self, vector: Any) -> Any:
        self._backend.zero(vector)
        return vector

    @contextmanager
    def _solving(self, *solvers: str) -> Iterator[None]:
        """DOLFIN and PETSc raise RuntimeError when a solve fails, and a bare KSP raises nothing."""
        try:
            yield
        except Exception as error:
            if not _is_failed_solve(error):
                raise
            raise SolveError(_reason(error)) from error
        for name in solvers:
            solver: Any = getattr(self._pde, name, None)
            if hasattr(solver, "getConvergedReason") and (code := solver.getConvergedReason()) < 0:
                raise SolveError(f"the model's `{name}` failed (PETSc's KSPConvergedReason {code})")

    @cached_property
    def _functions(self) -> list[tuple[Any, Callable[[], None]]]:
        spaces = self._pde.Vh
        return [self._backend.function(spaces[i], self._point[i]) for i in (STATE, PARAMETER)]

    def bind_quantity(self, function: Callable[[Any, Any], Any]) -> Callable[[], Any]:
        """Compiles a quantity that gives forms; one that gives numbers is called at every draw."""
        u, m = (holder for holder, _ in self._functions)
        integrals: list[Callable[[], float]] = []
        single = False

        def evaluate() -> Any:
            nonlocal single
            for _, update in self._functions:
                update()
            if not integrals:
                given = function(u, m)
                single = not isinstance(given, list | tuple)
                items = [given] if single else given
                if not any(hasattr(item, "integrals") for item in items):
                    return given
                integrals.extend(map(self._backend.integral, items))
            values = [integral() for integral in integrals]
            return values[0] if single else values

        return evaluate


def _is_failed_solve(error: Exception) -> bool:
    """Any other error is a fault, and to reject its proposal would cut the posterior short."""
    if isinstance(error, PETSc.Error):
        return error.ierr in _NUMERICAL
    if any(kind.__name__ == "ModelConvergenceError" for kind in type(error).__mro__):
        return True
    if type(error) is not RuntimeError:
        return False
    if code := re.search(r"PETSc error code is: (\d+)", str(error)):
        return int(code[1]) in _NUMERICAL
    return bool(_NO_SOLUTION.search(_reason(error)))


def _reason(error: Exception) -> str:
    """One line: DOLFIN puts its reason in the middle of a page of stars."""
    lines = [" ".join(line.strip("* ").split()) for line in str(error).splitlines()]
    chosen = [line for line in lines if line.startswith(("Error:", "Reason:"))] or lines
    return " ".join(chosen).strip(" .") or type(error).__name__
