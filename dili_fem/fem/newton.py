"""Newton's method by PETSc's SNES."""

from collections.abc import Callable

from petsc4py import PETSc

from dili_fem.errors import SolveError
from dili_fem.fem.system import PREFIX, System
from dili_fem.linalg.solvers import PetscOptions, defaults_in_force
from dili_fem.parallel.layout import Array

_DEFAULTS: PetscOptions = {
    "snes_type": "newtonls",
    "snes_linesearch_type": "bt",
    "snes_rtol": 1e-12,
    "snes_stol": 1e-9,
    "snes_max_it": 50,
}


class Newton:
    """Solves `residual(u) = 0`. `load(u)` puts an iterate where the forms see it."""

    def __init__(
        self, system: System, load: Callable[[Array], None], options: PetscOptions | None
    ) -> None:
        self._system, self._load = system, load
        self._residual: Callable[[], Array] | None = None
        self._overflowed = False
        self._x, values = system.state.matrix.createVecs()
        self._snes = PETSc.SNES().create(system.state.matrix.comm)
        self._snes.setOptionsPrefix(PREFIX)
        self._snes.setKSP(system.solver.ksp)
        self._snes.setFunction(self._function, values)
        self._snes.setJacobian(self._jacobian, system.state.matrix)
        own = {key: value for key, value in (options or {}).items() if key.startswith("snes_")}
        with defaults_in_force(PREFIX, {**_DEFAULTS, **own}):
            self._snes.setFromOptions()

    def solve(self, residual: Callable[[], Array], guess: Array) -> Array:
        self._residual, self._overflowed = residual, False
        self._x.array_w[:] = guess
        self._snes.setKSP(self._system.solver.ksp)
        self._snes.solve(None, self._x)
        reason = self._snes.getConvergedReason()
        if reason < 0 or self._overflowed:
            raise SolveError(
                f"Newton's method diverged (PETSc's SNESConvergedReason {reason}); a closer "
                "`guess`, or shorter time steps, may help"
            )
        return self._x.array_r.copy()

    def _function(self, _: PETSc.SNES, x: PETSc.Vec, values: PETSc.Vec) -> None:
        assert self._residual is not None
        self._load(x.array_r)
        values.array_w[:] = self._residual()

    def _jacobian(self, _: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self._load(x.array_r)
        self._overflowed |= not self._system.assemble()
        self._snes.setKSP(self._system.solver.ksp)  # which that may have replaced
