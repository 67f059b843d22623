"""A small model with hIPPYlibx's interface and its traps, for where neither package is installed.

At each node `u + u³ = exp(m)`, except that `u = 0` on the left edge.
"""

from mpi4py import MPI

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

import dili_fem as dili


class Prior:
    def __init__(self, space):
        m, q = ufl.TrialFunction(space), ufl.TestFunction(space)
        stiffness = ufl.inner(ufl.grad(m), ufl.grad(q)) * ufl.dx
        self.M = assemble_matrix(fem.form(m * q * ufl.dx))
        self.A = assemble_matrix(fem.form(0.3 * stiffness + 3 * m * q * ufl.dx))
        self.M.assemble(), self.A.assemble()
        self.mean = fem.Function(space).x
        self.mean.array[:] = 0.5 * space.tabulate_dof_coordinates()[:, 1]
        self._mass = PETSc.KSP().create(space.mesh.comm)
        self._mass.setOperators(self.M)
        self._mass.setTolerances(rtol=1e-13)

    def grad(self, m, out):
        self.A.mult(self._mass(self.A * (m.petsc_vec - self.mean.petsc_vec)), out.petsc_vec)


class Model:
    is_fwd_linear = False

    def __init__(self, comm, n):
        space = fem.functionspace(mesh.create_unit_square(comm, n, n), ("P", 1))
        self.Vh, self.prior, self.comm = [space] * 3, Prior(space), comm
        x, y, _ = space.tabulate_dof_coordinates().T
        self.free, self.owned = x > 1e-9, slice(space.dofmap.index_map.size_local)
        self.bc0 = [fem.dirichletbc(0.0, np.flatnonzero(~self.free).astype(np.int32), space)]
        self.data, self.weights = 0.5 + 0.4 * x * y, 100.0 * np.isclose(y, 0.5)

    def generate_vector(self, component):
        return fem.Function(self.Vh[component]).x

    def cost(self, x):
        misfit = 0.5 * (self.weights * (x[0].array - self.data) ** 2)[self.owned].sum()
        return [np.nan, np.nan, self.comm.allreduce(misfit)]

    def solveFwd(self, out, x):
        """Needs a state with no history and fresh ghosts, and fails for a large m."""
        m, u = x[1].array, x[0].array.copy()
        fresh = self.generate_vector(1)
        fresh.array[:] = m
        fresh.scatter_forward()
        assert np.array_equal(fresh.array, m) and not u.any()
        if self.comm.allreduce(m.max(), MPI.MAX) > 4:
            raise RuntimeError("***\n*** Error: Unable to solve.\n*** Reason: It diverged.\n***")
        for _ in range(14):
            u -= (u + u**3 - np.exp(m)) / (1 + 3 * u**2)
        out.array[:] = u * self.free

    def solveAdj(self, out, x):
        u = x[0].array
        out.array[:] = -self.weights * (u - self.data) / (1 + 3 * u**2)

    def evalGradientParameter(self, x, out, misfit_only=False):
        assert misfit_only
        out.array[:] -= np.exp(x[1].array) * x[2].array

    def setPointForHessianEvaluations(self, x, gauss_newton_approx=False):
        assert gauss_newton_approx
        self._by_u, self._by_m = 1 + 3 * x[0].array ** 2, -np.exp(x[1].array) * self.free

    def applyC(self, dm, out):
        out.array[:] = self._by_m * dm.array

    def solveFwdIncremental(self, out, rhs):
        out.array[:] = rhs.array / self._by_u

    def applyWuu(self, du, out):
        out.array[:] = self.weights * du.array

    applyCt, solveAdjIncremental = applyC, solveFwdIncremental


def build(comm, n: int = 4):
    return dili.from_hippylib(Model(comm, n), {"mean_m": lambda u, m: m * ufl.dx})


def own_laplace(comm):
    """The MAP cost and the eigenvalues, by dense Gauss-Newton steps on one rank."""
    model = Model(MPI.COMM_SELF, 4)
    A, M, mean = model.prior.A[:, :], model.prior.M[:, :], model.prior.mean.array
    R, x = A @ np.linalg.solve(M, A), [model.generate_vector(part) for part in range(3)]
    u, m = x[0].array, x[1].array
    for _ in range(50):
        u[:] = 0
        model.solveFwd(x[0], x)
        J = model.free * np.exp(m) / (1 + 3 * u**2)
        H = np.diag(model.weights * J**2)
        m -= np.linalg.solve(H + R, J * model.weights * (u - model.data) + R @ (m - mean))
    cost = model.cost(x)[2] + 0.5 * (m - mean) @ R @ (m - mean)
    return cost, scipy.linalg.eigvalsh(H, R)[::-1]
