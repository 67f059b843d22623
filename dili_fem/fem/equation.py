"""One discrete equation `F(u, old, m) = source`: its solution and its linearisations."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import NDArray

from dili_fem.errors import InputError, SolveError
from dili_fem.fem.assembly import Ghosts, add_vector, local_matrix
from dili_fem.fem.forms import compiled, depends, derivative, simplified, switches
from dili_fem.fem.newton import Newton
from dili_fem.fem.spaces import Unknowns
from dili_fem.fem.system import Blueprint, System
from dili_fem.linalg.solvers import PetscOptions
from dili_fem.parallel.layout import Array, summed

_KEPT_SYSTEMS = 32  # factorisations held at once; further stages share one and repeat theirs


class Symbols:
    """The functions and constants in which a model's forms are written."""

    def __init__(self, space: fem.FunctionSpace, unknowns: Unknowns) -> None:
        self.space, self.unknowns, self.ghosts = space, unknowns, Ghosts(space)
        self.u, self.old, self.multiplier = (fem.Function(space) for _ in range(3))
        self.p = ufl.TestFunction(space)
        self.dt, self.t = fem.Constant(space.mesh, 1.0), fem.Constant(space.mesh, 0.0)
        self.version = 0  # counts the parameters that have been set

    def others(self, *forms: ufl.Form) -> list[Any]:
        """The user's own Constants and Functions in these forms."""
        own = [self.u, self.old, self.dt, self.t, *self.unknowns.functions]
        terms = [term for form in forms for term in (*form.coefficients(), *form.constants())]
        return [term for term in terms if not any(term is symbol for symbol in own)]


@dataclass(eq=False)
class Stage:
    """One solve: an experiment's steady state, its initial state, or one of its time steps."""

    equation: "Equation"
    u: Array  # local: the solution at the present parameter
    fixed: Array  # local: the Dirichlet values, and zero elsewhere
    previous: "Stage | None" = None
    dt: float = 1.0
    t: float = 0.0
    source: Array | float = 0.0  # owned


class Equation:
    """The forms of a residual, and the systems of the stages that solve it.

    If the residual is affine in `u` and `old`, stages with the same `dt` share a factorisation,
    across experiments too, and what does not depend on the unknowns is assembled only once.
    `mean_weights` (owned) asks for the solution with `weights · u = 0`.
    """

    def __init__(
        self,
        symbols: Symbols,
        residual: ufl.Form,
        constrained: NDArray[np.bool_],
        options: PetscOptions | None = None,
        mean_weights: Array | None = None,
    ) -> None:
        self._symbols, self._options, self._ghosts = symbols, options, symbols.ghosts
        self._comm = symbols.space.mesh.comm
        u, old, unknowns = symbols.u, symbols.old, symbols.unknowns
        by_state, by_old = derivative(residual, u), derivative(residual, old)
        if by_state is None:
            raise InputError("The residual does not depend on the state u.")
        self._matrices = (by_state, by_old)
        self._affine = not self._matrices_depend(u, old) and not switches(residual, u, old)
        self._by_parameter, self._by_dt, self._by_t = (
            self._matrices_depend(*terms)
            for terms in (unknowns.functions, [symbols.dt], [symbols.t])
        )
        self._constrained = self._comm.allreduce(bool(constrained.any()), MPI.LOR)
        self._weights = mean_weights
        if mean_weights is not None:
            if self._constrained or not self._affine or u.ufl_shape:
                raise InputError("`zero_mean` needs a linear, scalar problem with no `bcs`.")
            self._weights = mean_weights / self._comm.allreduce(mean_weights.sum())
            constrained = self._pinned()
        self._fixed = np.flatnonzero(constrained[: self._ghosts.owned])
        self._blueprint = Blueprint(
            by_state, by_old, constrained, mean_weights is not None, options
        )
        self._systems: dict[Hashable, System] = {}
        self._shared: System | None = None
        self._newton: Newton | None = None

        self._slope = compiled(unknowns.directional(residual))
        self._gradient = unknowns.gradient_forms(ufl.action(residual, symbols.multiplier))
        self._whole_residual = residual
        self._held: list[Any] | None = None  # (∂F/∂m)ᵀ for each unknown, on this rank's cells
        if self._affine:
            zero = ufl.zero(*u.ufl_shape)
            residual = simplified(ufl.replace(residual, {u: zero, old: zero}))
        self._residual = compiled(residual)
        self._varies = not self._affine or depends(
            residual, *unknowns.functions, symbols.dt, symbols.t
        )
        self._constant: Array | None = None
        self.has_unknowns = self._slope is not None
        self.terms = symbols.others(self._whole_residual)

    def _matrices_depend(self, *terms: object) -> bool:
        return any(depends(form, *terms) for form in self._matrices)

    def _pinned(self) -> NDArray[np.bool_]:
        marks = np.zeros(self._ghosts.owned)
        marks[:1] = self._comm.exscan(len(marks)) in (None, 0)
        return self._ghosts.spread(marks) > 0

    def prepare(self, stage: Stage, guess: Array) -> None:
        """Choose and set up the solver, at the present parameter.

        A nonlinear equation is solved once: its Jacobian may be special where Newton starts.
        """
        if not self._affine and stage.previous:
            with suppress(SolveError):
                stage.previous.equation.solve(stage.previous, guess)
        self._load(stage)
        self._load_iterate(self._start(stage, guess))
        self._shared, self._systems = self._blueprint.examine(self._affine), {}
        if not self._affine:
            self._newton = Newton(self._shared, self._load_iterate, self._options)
            with suppress(SolveError):
                self.solve(stage, guess)
        elif not self._constrained:
            self._check_constants(self._shared)

    def forget(self) -> None:
        """Drop all that was assembled, since a Constant or a Function of the form has changed."""
        self._constant = None
        for system in self._systems.values():
            system.held = None
        if self._weights is not None and self._shared and self._shared.assemble():
            self._check_constants(self._shared)

    def _start(self, stage: Stage, guess: Array) -> Array:
        start = (guess if stage.previous is None else stage.previous.u)[: self._ghosts.owned].copy()
        start[self._fixed] = stage.fixed[self._fixed]
        return start

    def _check_constants(self, system: System) -> None:
        """`zero_mean` is needed, and right, exactly where the operator sends constants to zero."""
        ones = np.ones(self._ghosts.owned)
        if self._weights is None:
            floats = system.state.vanishes(system.state.apply(ones))
            if self._blueprint.everywhere(floats) and system.state.matrix.norm() > 0:
                raise InputError(
                    "The solution is fixed only up to a constant. Give Dirichlet conditions in "
                    "`bcs`, or a measure such as `ds` in `zero_mean`."
                )
            return
        self._symbols.multiplier.x.array[:] = 1.0
        action = compiled(ufl.action(self._matrices[0], self._symbols.multiplier))
        product = self._ghosts.accumulate(add_vector(action, np.zeros(self._ghosts.local)))
        if not self._blueprint.everywhere(system.state.vanishes(system.left * product)):
            raise InputError(
                "`zero_mean` is for a solution that is fixed only up to a constant. This one has "
                "a term in u itself, such as a reaction or a Robin condition: drop `zero_mean`."
            )

    def solve(self, stage: Stage, guess: Array) -> None:
        owned = self._ghosts.owned
        if self._newton:
            self._load(stage)
            solution = self._newton.solve(
                lambda: self._free(self._assembled() - stage.source), self._start(stage, guess)
            )
        else:
            system = self._system(stage)
            if self._varies or self._constant is None:
                self._load(stage)
                self._constant = self._assembled()
            rhs = stage.source - self._constant
            if self._constrained:
                lifted = self._blueprint.state.lifted(system.border, stage.fixed)
                rhs -= self._ghosts.accumulate(lifted)
            if system.coupling and stage.previous:
                rhs -= system.coupling.apply(stage.previous.u[:owned])
            solution = self._invert(system, rhs) + stage.fixed[:owned]
        stage.u = self._ghosts.spread(solution)

    def linearised(self, stage: Stage, d_old: Array | None) -> Array:
        """The state's change (local) for the unknowns' direction and the old state's change."""
        system = self._system(stage)
        self._load(stage)
        rhs = self._ghosts.accumulate(add_vector(self._slope, np.zeros(self._ghosts.local)))
        if system.coupling and d_old is not None:
            rhs += system.coupling.apply(d_old[: self._ghosts.owned])
        return self._ghosts.spread(-self._invert(system, rhs))

    def adjoint(self, stage: Stage, rhs: Array, gradient: list[Array]) -> Array | float:
        """Adds this stage's part to the gradient; returns what it adds to the previous `rhs`."""
        system = self._system(stage)
        multiplier = -self._invert(system, rhs, transpose=True)
        if self._held is not None:
            local = self._ghosts.spread(multiplier)
            for matrix, share in zip(self._held, gradient, strict=True):
                if matrix is not None:
                    share += matrix @ local
        elif self.has_unknowns:
            self._load(stage)
            self._symbols.multiplier.x.array[:] = self._ghosts.spread(multiplier)
            self._symbols.unknowns.add_gradient(self._gradient, gradient)
        return system.coupling.apply_transpose(multiplier) if system.coupling else 0.0

    @contextmanager
    def holding_sensitivity(self, stage: Stage) -> Iterator[None]:
        """For many adjoints of one stage: assemble `∂F/∂m` once, not a vector for each."""
        self._load(stage)
        self._held = [None if form is None else local_matrix(form).T for form in self._sensitivity]
        try:
            yield
        finally:
            self._held = None

    @cached_property
    def _sensitivity(self) -> list[fem.Form | None]:
        return self._symbols.unknowns.gradient_forms(self._whole_residual)

    def _system(self, stage: Stage) -> System:
        assert self._shared is not None
        moment = (self._by_dt and stage.dt, self._by_t and stage.t)
        key: Hashable = moment if self._affine else stage
        if key not in self._systems and len(self._systems) < _KEPT_SYSTEMS:
            self._systems[key] = System(self._blueprint) if self._systems else self._shared
        system = self._systems.get(key, self._shared)
        wanted = (key, (self._by_parameter or not self._affine) and self._symbols.version)
        if system.held != wanted:
            self._load(stage)
            if not system.assemble():
                raise SolveError("the matrix overflows or underflows")
            system.held = wanted
        return system

    def _invert(self, system: System, rhs: Array, transpose: bool = False) -> Array:
        """Solve on the free dofs. With a zero mean, project as a Lagrange multiplier would."""
        if self._weights is None:
            return system.solve(self._free(rhs), transpose)
        balanced = rhs - self._weights * summed(self._comm, rhs.sum())
        solution = system.solve(self._free(balanced), transpose)
        return solution - summed(self._comm, self._weights @ solution)

    def _free(self, x: Array) -> Array:
        x[self._fixed] = 0.0
        return x

    def _assembled(self) -> Array:
        return self._ghosts.accumulate(add_vector(self._residual, np.zeros(self._ghosts.local)))

    def _load(self, stage: Stage) -> None:
        symbols = self._symbols
        symbols.u.x.array[:] = stage.u
        if stage.previous:
            symbols.old.x.array[:] = stage.previous.u
            symbols.dt.value, symbols.t.value = stage.dt, stage.t

    def _load_iterate(self, owned: Array) -> None:
        self._symbols.u.x.array[:] = self._ghosts.spread(owned)
