"""Gaussian fields defined by an elliptic PDE: the Matérn family, and hIPPYlib's form of it."""

import math
from functools import cached_property

from mpi4py import MPI

import basix
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from petsc4py import PETSc

from dili_fem.bayes.checks import cholesky, coarser_version, positive
from dili_fem.bayes.functions import MassRoot, partial_fractions
from dili_fem.bayes.protocols import Prior
from dili_fem.errors import InputError
from dili_fem.fem.assembly import MatrixAssembler
from dili_fem.fem.fields import FieldValues, OnSpace
from dili_fem.fem.transfers import prolongation, shown
from dili_fem.linalg.inverses import inverse, inverse_sum
from dili_fem.linalg.operators import Action, Operator, shell_matrix
from dili_fem.parallel.failures import on_root, together
from dili_fem.parallel.layout import Array

_FRACTIONAL_ERROR = 3e-3  # relative, in the deviation of every mode


class SpdeField(OnSpace):
    """The solution of `(1 - ∇·H∇)^power m = scale × white noise`, with Robin boundaries.

    With the mass matrix `M = G Gᵀ` and the operator's matrix `A`, the square root is
    `L = scale (M⁻¹A)^-power M⁻¹ G`. A whole power is that many solves with `A`; a fraction is a
    short sum of solves with `A + sM`.
    """

    _MASS_ERROR = 1e-3  # relative, in G

    def _discretise(
        self, metric: Array, robin: float | ufl.core.expr.Expr, power: float, scale: float
    ) -> None:
        mesh, element = self.space.mesh, self.space.ufl_element()
        if element.discontinuous:
            raise InputError(f"{type(self).__name__} needs a continuous space, such as ('P', 1).")
        m, q = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        shift, tensor = fem.Constant(mesh, 0.0), fem.Constant(mesh, metric)
        dx, ds = (
            ufl.Measure(name, mesh, metadata={"quadrature_degree": 2 * element.degree})
            for name in ("dx", "ds")
        )
        form = (ufl.dot(tensor * ufl.grad(m), ufl.grad(q)) + (1 + shift) * m * q) * dx
        assembler = MatrixAssembler(form + robin * m * q * ds)
        mass, operator = MatrixAssembler(m * q * dx).matrix(), assembler.matrix()
        whole, fraction = divmod(round(power, 9), 1)
        bounds = _mass_bounds(element.basix_element)

        dimension = mesh.topology.dim
        self._stages: list[Action] = []
        if whole:
            self._stages += [inverse(mesh.comm, operator, dimension)] * int(whole)
        if fraction:
            largest = _largest_eigenvalue(operator, mass, bounds[0])
            weights, shifts = on_root(
                mesh.comm, lambda: partial_fractions(fraction, largest, _FRACTIONAL_ERROR)
            )

            def shifted(index: int) -> PETSc.Mat:
                shift.value = shifts[index]
                return assembler.matrix()

            self._stages.append(inverse_sum(mesh.comm, weights.tolist(), shifted, dimension))
        self._root = MassRoot(mass, self.layout, bounds, self._MASS_ERROR)
        self._mass, self._scale = Operator(mass), scale

    def apply(self, v: Array) -> Array:
        return self._solve(self._root.apply(v), self._stages)

    def apply_transpose(self, g: Array) -> Array:
        return self._root.apply_transpose(self._solve(g, self._stages[::-1]))

    @cached_property
    def sqrt(self) -> PETSc.Mat:
        """`L` as a matrix-free PETSc matrix, with `mult` and `multTranspose`."""
        return shell_matrix(self.layout, self.apply, self.apply_transpose)

    def noise_overlap(self, coarse: Prior) -> scipy.sparse.csr_array:
        """`diag(Gᵀ1) P`, with the coarse basis functions at these dofs in `P`.

        The load `G v` gives the coarse space the load `Pᵀ G v`, and this is `Gᵀ P` with `G` lumped.
        """
        coarse, comm = coarser_version(self, coarse), self.layout.comm
        grid, mesh = coarse.layout.comm.bcast(coarse.grid()), coarse.space.mesh
        dimensions = [(m.topology.dim, m.geometry.dim) for m in (mesh, self.space.mesh)]
        if dimensions[0] != dimensions[1]:
            raise InputError("The coarse and the fine mesh have different dimensions.")
        variants = (
            coarse.space.ufl_element().basix_element.lagrange_variant,
            basix.LagrangeVariant(mesh.geometry.cmaps[0].variant),
        )
        with together(comm):
            try:
                basis = prolongation(grid, self._points, variants)
            except InputError as error:
                raise InputError(
                    f"The coarse and the fine mesh cover different domains: of the fine one, "
                    f"{error} of the coarse one."
                ) from None
        unseen = self.layout.sum(abs(basis).sum(axis=0)) == 0
        if unseen.any():
            cell = np.flatnonzero(unseen[grid.dofs].any(axis=1))
            centre = min(grid.points[grid.cells[cell]].mean(axis=1).tolist())
            raise InputError(
                f"No fine unknown lies near {unseen.sum()} of the coarse ones, as around "
                f"{shown(centre)}. The meshes cover different domains, or the coarse one is the "
                "finer there."
            )
        weights = self._root.apply_transpose(np.ones(self.layout.local_size))
        if coarse.white.size == self.white.size:
            weights = np.abs(weights)  # negative at the corners of quadratic tetrahedra
        return scipy.sparse.csr_array(basis * weights[:, None])

    def _solve(self, x: Array, stages: list[Action]) -> Array:
        for index, stage in enumerate(stages):
            x = stage(self._mass.apply(x) if index else self._scale * x)
        return x


class MaternPrior(SpdeField):
    """A Matérn field of deviation `sd` and smoothness `nu`; `nu=0.5` is `exp(-r / length)`.

    The correlation is a function of `√(2ν) r / length`. `length` is one number or one for each
    axis, and the matrix `anisotropy` multiplies the squared lengths along its eigenvectors.
    `boundary_correction` removes most of the variance that a boundary would add.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        sd: float,
        length: ArrayLike,
        nu: float = 1.0,
        *,
        mean: FieldValues = 0.0,
        anisotropy: ArrayLike | None = None,
        boundary_correction: bool = True,
    ) -> None:
        super().__init__(space, mean)
        mesh = space.mesh
        size, dimension = mesh.geometry.dim, mesh.topology.dim
        sd, nu = float(positive("The prior sd", sd)), float(positive("The smoothness nu", nu))
        root = _metric_root("anisotropy", anisotropy, size)
        root = positive("The prior length", length, size)[:, None] * root / math.sqrt(2 * nu)
        metric, alpha = root @ root.T, nu + dimension / 2
        volume = np.linalg.det(4 * np.pi * metric) ** (dimension / size / 2)
        scale = sd * math.sqrt(volume * math.exp(math.lgamma(alpha) - math.lgamma(nu)))
        # The factor 1 / √(2ν) is exact for ν = ½ at a flat boundary, and hIPPYlib's for ν = 1.
        normal = ufl.FacetNormal(mesh)
        tensor = fem.Constant(mesh, metric / (2 * nu))
        robin = ufl.sqrt(ufl.dot(normal, tensor * normal)) if boundary_correction else 0.0
        self._discretise(metric, robin, alpha / 2, scale)


class BiLaplacianPrior(SpdeField):
    """hIPPYlib's prior: the covariance `A⁻¹ M A⁻¹`, with `A = delta - gamma ∇·Theta∇`.

    `robin` adds its boundary term, with the coefficient `√(gamma delta) / 1.42`.
    """

    _MASS_ERROR = 1e-9  # so that results agree with hIPPYlib's to many digits

    def __init__(
        self,
        space: fem.FunctionSpace,
        gamma: float,
        delta: float,
        Theta: ArrayLike | None = None,
        *,
        mean: FieldValues = 0.0,
        robin: bool = True,
    ) -> None:
        super().__init__(space, mean)
        ratio = float(positive("gamma", gamma) / positive("delta", delta))
        root = _metric_root("Theta", Theta, space.mesh.geometry.dim)
        coefficient = fem.Constant(space.mesh, robin * math.sqrt(ratio) / 1.42)
        self._discretise(ratio * root @ root.T, coefficient, 1.0, 1 / delta)


def _metric_root(name: str, matrix: ArrayLike | None, size: int) -> Array:
    return np.eye(size) if matrix is None else cholesky(name, matrix, size)


def _mass_bounds(element: basix.finite_element.FiniteElement) -> tuple[float, float]:
    """Bounds on the eigenvalues of the diagonally scaled mass matrix: one cell's (Wathen, 1987)."""
    points, weights = basix.make_quadrature(element.cell_type, 2 * element.degree)
    values = element.tabulate(0, points)[0, :, :, 0] * np.sqrt(weights)[:, None]
    values /= np.linalg.norm(values, axis=0)
    eigenvalues = np.linalg.eigvalsh(values.T @ values)
    return float(eigenvalues[0]), float(eigenvalues[-1])


def _largest_eigenvalue(operator: PETSc.Mat, mass: PETSc.Mat, lowest_of_mass: float) -> float:
    """A bound on the spectrum of `M⁻¹A`, rounded so that it is the same on any partition."""
    starts, _, values = operator.getValuesCSR()
    sums = np.add.reduceat(np.abs(values), starts[:-1]) if len(values) else values
    local = float((sums / mass.getDiagonal().array_r).max(initial=1.0))
    gershgorin = operator.comm.tompi4py().allreduce(local, MPI.MAX) / lowest_of_mass
    return 2.0 ** math.ceil(math.log2(gershgorin) + 1e-3)
