"""The matrices and factorisations of an equation's linearisation."""

from collections.abc import Hashable
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import ufl
from numpy.typing import NDArray
from petsc4py import PETSc

from dili_fem.errors import InputError, SolveError
from dili_fem.fem.assembly import MatrixAssembler
from dili_fem.fem.forms import is_own_adjoint
from dili_fem.linalg.operators import Operator
from dili_fem.linalg.solvers import LinearSolver, PetscOptions, Traits
from dili_fem.parallel.layout import Array

PREFIX = "dili_forward_"


class Blueprint:
    """What an equation's systems share: the assemblers, the solver's choice and a first matrix.

    `floating` says that the solution is fixed only up to a constant, and that one dof is pinned.
    """

    def __init__(
        self,
        by_state: ufl.Form,
        by_old: ufl.Form | None,
        constrained: NDArray[np.bool_],
        floating: bool,
        options: PetscOptions | None,
    ) -> None:
        self.space = by_state.arguments()[0].ufl_function_space()
        self._comm = self.space.mesh.comm
        self.state = MatrixAssembler(by_state, constrained)
        self.old = None if by_old is None else MatrixAssembler(by_old)
        self.options, self._floating = options, floating
        self.traits = Traits(self.space.mesh.topology.dim)
        self.always_symmetric = self.everywhere(is_own_adjoint(by_state))
        self.first = np.empty(0)

    def examine(self, affine: bool) -> "System":
        """Choose the solver by the matrix as the coefficients now stand; returns a first system."""
        self.first = np.nan_to_num(self.state.values(), nan=0.0, posinf=0.0, neginf=0.0)
        matrix = _Matrix(self.state.matrix(self.first))
        diagonal = matrix.diagonal()
        positive = self.everywhere(bool((diagonal > 1e-14 * diagonal.max(initial=0.0)).all()))
        elliptic = positive and affine and not self.space.value_shape
        self.traits = replace(self.traits, pivots=not positive, elliptic=elliptic)
        if not self.everywhere(matrix.is_symmetric()):
            self.give_up_symmetry()
        system = System(self, matrix)
        if system.solver.multigrid and not self.options:
            try:
                system.solver.solve(matrix.noise)
            except SolveError:  # indefinite after all
                self.traits = replace(self.traits, elliptic=False)
                system = System(self, matrix)
        return system

    def give_up_symmetry(self) -> None:
        if self._floating:
            raise InputError(
                "`zero_mean` needs a symmetric problem. Fix one value with `bcs` instead."
            )
        self.traits = replace(self.traits, symmetric=False, elliptic=False)

    def everywhere(self, true_here: bool) -> bool:
        return self._comm.allreduce(true_here, MPI.LAND) if self._comm.size > 1 else true_here


class _Matrix(Operator):
    """A matrix with cheap tests. They are collective, and answer for this rank's rows."""

    def __init__(self, matrix: PETSc.Mat) -> None:
        super().__init__(matrix)
        self._diagonal = matrix.createVecLeft()
        self.noise = np.random.default_rng(0).uniform(0.5, 1.5, self._diagonal.local_size)

    def diagonal(self) -> Array:
        self.matrix.getDiagonal(self._diagonal)
        return self._diagonal.array_r.copy()

    def vanishes(self, product: Array) -> bool:
        """Whether a product with a vector of about ones is no more than round-off."""
        diagonal = np.abs(self.diagonal())
        rows = np.where(diagonal > 0, diagonal, diagonal.max(initial=0.0))
        return bool((np.abs(product) <= 1e-11 * rows).all())

    def is_symmetric(self) -> bool:
        return self.vanishes(self.apply(self.noise) - self.apply_transpose(self.noise))


class System:
    """`∂F/∂u`, with its solver, and `∂F/∂old`, as they were at the state that `held` names."""

    def __init__(self, blueprint: Blueprint, state: _Matrix | None = None) -> None:
        self._blueprint = blueprint
        self.state = state or _Matrix(blueprint.state.matrix(blueprint.first))
        self.solver = self._new_solver()
        self.coupling = None if blueprint.old is None else Operator(blueprint.old.matrix())
        self.border = np.empty(0)
        self.held: Hashable = None

    def _new_solver(self) -> LinearSolver:
        blueprint = self._blueprint
        return LinearSolver(self.state.matrix, PREFIX, blueprint.traits, blueprint.options)

    def _replace_solver(self) -> None:
        self.solver.ksp.destroy()  # in parallel, the garbage collector would not free it
        self.solver = self._new_solver()

    def assemble(self) -> bool:
        """Takes the coefficients as they now stand. False if they overflow or underflow.

        Symmetry that the form does not prove is tested every time, since a term may vanish at
        some parameters only.
        """
        blueprint, matrix, self.held = self._blueprint, self.state.matrix, None
        values = blueprint.state.values()
        self.border = blueprint.state.border(values)
        matrix.setValuesCOO(values)
        usable = bool(np.isfinite(values @ values))
        if self.solver.multigrid:  # a smoother that met a zero diagonal would fail on one rank
            usable &= bool((np.abs(self.state.diagonal()) > 1e-150).all())
        in_doubt = self.solver.symmetric and not blueprint.always_symmetric
        as_assumed = not in_doubt or self.state.is_symmetric()
        if not blueprint.everywhere(usable and as_assumed):
            if not blueprint.everywhere(usable):
                return False
            blueprint.give_up_symmetry()
            self._replace_solver()
        elif self.solver.failed and self.solver.multigrid:  # its interpolation has no history
            matrix.setValuesCOO(blueprint.first)
            self._replace_solver()
            matrix.setValuesCOO(values)
        elif self.solver.failed:
            self._replace_solver()
        if self.coupling and blueprint.old:
            self.coupling.matrix.setValuesCOO(blueprint.old.values())
        return True
