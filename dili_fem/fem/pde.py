"""Steady and time-dependent PDEs, given as UFL residuals."""

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from dili_fem.bayes.checks import finite
from dili_fem.errors import InputError
from dili_fem.fem.conditions import Conditions
from dili_fem.fem.equation import Equation, Stage, Symbols
from dili_fem.fem.experiments import Experiment, Observer, Sources
from dili_fem.fem.forms import checked
from dili_fem.fem.model import StagedModel
from dili_fem.linalg.solvers import PetscOptions

type Spaces = fem.FunctionSpace | Sequence[fem.FunctionSpace]


class SteadyPDE(StagedModel):
    """The forward map of `residual(u, m, p) = 0`, linear or not, for all test functions `p`.

    With a list of parameter spaces, `m` is a tuple of functions. `zero_mean` is a measure, such
    as `ds`, over which the solution of a pure Neumann problem has mean zero. Newton's method
    starts from `guess`. `petsc_options` override the solvers' defaults.
    """

    def __init__(
        self,
        state_space: fem.FunctionSpace,
        parameter_space: Spaces,
        residual: Callable[[Any, Any, Any], ufl.Form],
        *,
        bcs: Sequence[fem.DirichletBC] = (),
        observe: Observer | Sequence[Observer] | None = None,
        experiments: Sequence[Experiment] | None = None,
        zero_mean: ufl.Measure | None = None,
        guess: float | fem.Function = 0.0,
        petsc_options: PetscOptions | None = None,
    ) -> None:
        super().__init__(state_space, parameter_space, observe, experiments, None)
        symbols, ghosts = self._symbols, self._symbols.ghosts
        if isinstance(guess, fem.Function) and guess.function_space == state_space:
            self._guess[:] = guess.x.array
        elif isinstance(guess, Real):
            self._guess[:] = finite("guess", float(guess))
        else:
            raise InputError("`guess` must be a number, or a Function on the state's space.")
        form = checked("The residual", residual(symbols.u, self._unknowns.argument, symbols.p), 1)
        if any(callable(given) for given in (bcs, *(e.bcs for e in self._experiments))):
            raise InputError("A steady model has no time: its `bcs` are a list, not a function.")
        weights = None
        if zero_mean is not None:
            if not isinstance(zero_mean, ufl.Measure) or state_space.value_shape:
                raise InputError(
                    "`zero_mean` must be a measure, such as ds, and the state a scalar."
                )
            weights = Sources(state_space, ghosts, lambda p: p * zero_mean).vector()
        zero = np.zeros(ghosts.local)
        for equation in self._equations(form, bcs, [0.0], petsc_options, weights):
            self._runs.append([Stage(equation, zero, zero)])
        self._drive()


class TransientPDE(StagedModel):
    """The forward map of the one-step scheme `residual(u, m, p, old, dt, t) = 0`.

    `u` is the state at time `t`, and `old` the one at `t - dt`. `times` starts with the initial
    time. `initial` is a number, a Function or a UFL expression, or a function of `m` that returns
    one; it is projected on the state space. `bcs` may be a function of time. The adjoint is that
    of the discrete scheme.
    """

    def __init__(
        self,
        state_space: fem.FunctionSpace,
        parameter_space: Spaces,
        residual: Callable[[Any, Any, Any, Any, Any, Any], ufl.Form],
        times: ArrayLike,
        *,
        initial: Any = 0.0,
        bcs: Conditions = (),
        observe: Observer | Sequence[Observer] | None = None,
        experiments: Sequence[Experiment] | None = None,
        petsc_options: PetscOptions | None = None,
    ) -> None:
        times = finite("times", times)
        if times.ndim != 1 or len(times) < 2 or (np.diff(times) <= 0).any():
            raise InputError("`times` must increase, from the initial time to the final one.")
        super().__init__(state_space, parameter_space, observe, experiments, times)
        symbols, ghosts, m = self._symbols, self._symbols.ghosts, self._unknowns.argument
        form = residual(symbols.u, m, symbols.p, symbols.old, symbols.dt, symbols.t)
        form = checked("The residual", form, 1)
        steps = self._equations(form, bcs, times[1:].tolist(), petsc_options)
        start = Equation(symbols, _projection(symbols, initial), np.zeros(ghosts.local, dtype=bool))

        zero = np.zeros(ghosts.local)
        lengths = [float(f"{dt:.11e}") for dt in np.diff(times)]  # equal steps share a matrix
        for step in steps:
            stages = [Stage(start, zero, zero)]
            for dt, t in zip(lengths, times[1:], strict=True):
                stages.append(Stage(step, zero, zero, stages[-1], dt, t))
            self._runs.append(stages)
        self._drive()


def _projection(symbols: Symbols, initial: Any) -> ufl.Form:
    if callable(initial) and not isinstance(initial, ufl.core.expr.Expr):
        initial = initial(symbols.unknowns.argument)
    shape = symbols.u.ufl_shape
    if not isinstance(initial, ufl.core.expr.Expr):
        values = finite("initial", initial)
        values = values if values.ndim else np.full(shape, values)
        initial = fem.Constant(symbols.space.mesh, values)
    if initial.ufl_shape != shape:
        raise InputError(f"`initial` has shape {initial.ufl_shape}, but the state has {shape}.")
    return checked("`initial`", ufl.inner(symbols.u - initial, symbols.p) * ufl.dx, 1)
