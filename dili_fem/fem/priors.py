"""Priors on a mesh that need no PDE: a dense kernel, zones of constant value, and a scalar."""

from collections.abc import Callable

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.sparse
from dolfinx import fem
from dolfinx import mesh as dmesh
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from dili_fem.bayes.checks import coarser_version, finite, positive
from dili_fem.bayes.priors import DenseRoot, refuse_large_dense
from dili_fem.bayes.protocols import Prior
from dili_fem.errors import InputError
from dili_fem.fem.fields import FieldValues, OnSpace
from dili_fem.parallel.failures import on_root
from dili_fem.parallel.layout import Array, Layout


class KernelPrior(OnSpace, DenseRoot):
    """The covariance `kernel(r)` between dofs a distance `r` apart, for up to 10,000 unknowns."""

    def __init__(
        self, space: fem.FunctionSpace, kernel: Callable[[Array], Array], mean: FieldValues = 0.0
    ) -> None:
        OnSpace.__init__(self, space, mean)
        refuse_large_dense(self.layout.size)
        self.kernel = kernel
        self.sites = np.column_stack([self.layout.whole(axis) for axis in self._points.T])
        DenseRoot.__init__(
            self, self.layout, self.mean, _covariance(kernel, self.sites, self.sites)
        )

    def noise_overlap(self, coarse: Prior) -> scipy.sparse.csr_array:
        """`L⁻¹ K L_c⁻ᵀ`, orthonormalised, with the covariance `K` between the two sets of dofs.

        Its transpose takes `v` to the whitened mean of the coarse field, given the fine one.
        """
        coarse = coarser_version(self, coarse)
        overlap = on_root(self.layout.comm, lambda: _dense_overlap(self, coarse))
        return scipy.sparse.csr_array(overlap[self.layout.indices])


def _covariance(kernel: Callable[[Array], Array], rows: Array, columns: Array) -> Array:
    distances = cdist(rows, columns)
    same = distances <= 1e-14 * np.abs(rows).max()
    distances[same] = 0.0
    covariance = np.array(kernel(distances), dtype=float)
    if covariance.shape != same.shape:
        raise InputError(
            f"The kernel must give a covariance for each distance, but for an array of shape "
            f"{same.shape} it gave one of shape {covariance.shape}."
        )
    covariance[same] *= 1 + 1e-11  # a smooth kernel's matrix is singular to round-off
    return covariance


def _dense_overlap(fine: KernelPrior, coarse: KernelPrior) -> Array:
    def whitened(sites: Array, columns: Array) -> Array:
        factor = np.linalg.cholesky(_covariance(fine.kernel, sites, sites))
        return solve_triangular(factor, columns, lower=True)

    spacing = cKDTree(coarse.sites).query(coarse.sites, 2)[0][:, 1].max()
    for one, other in ((fine.sites, coarse.sites), (coarse.sites, fine.sites)):
        if (gap := cKDTree(one).query(other)[0].max()) > 2 * spacing:
            raise InputError(
                "The coarse and the fine mesh cover different domains: one has an unknown "
                f"{gap:.3g} away from all of the other's."
            )
    between = _covariance(fine.kernel, coarse.sites, fine.sites)
    overlap = whitened(fine.sites, whitened(coarse.sites, between).T)
    squares, directions = np.linalg.eigh(overlap.T @ overlap)  # of the canonical correlations
    if squares[0] < 1e-6:
        raise InputError(
            "The fine field leaves part of the coarse one's noise undetermined: the kernel is too "
            "smooth for these meshes. Use MaternPrior, or nested meshes with values at the nodes."
        )
    overlap = overlap @ ((directions / np.sqrt(squares)) @ directions.T)
    return np.where(np.abs(overlap) > 1e-10, overlap, 0.0)


class ZonePrior(OnSpace):
    """A field that is constant in each zone, with independent normal values.

    `zones(x)` numbers the zones from 0. `mean` and `sd` are one number, or one for each zone.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        zones: Callable[[Array], Array] | fem.Function,
        mean: ArrayLike = 0.0,
        sd: ArrayLike = 1.0,
    ) -> None:
        super().__init__(space, 0.0)
        comm, numbers = self.layout.comm, self._values("The zones", zones)
        if comm.allreduce(bool(((numbers < 0) | (numbers % 1 != 0)).any()), MPI.LOR):
            raise InputError("The zones must be whole numbers from 0 up.")
        self._zones = numbers.astype(np.int64)
        self.white = Layout.split(
            comm, comm.allreduce(int(self._zones.max(initial=0)), MPI.MAX) + 1
        )
        self._sizes = self._totals(np.ones(len(numbers)))
        if not self._sizes.all():
            raise InputError(f"Zone {self._sizes.argmin()} holds no part of the mesh.")
        self._sd = positive("The prior sd", sd, self.white.size)
        self.mean = finite("The prior mean", mean, self.white.size)[self._zones]

    def apply(self, v: Array) -> Array:
        return (self._sd * self.white.whole(v))[self._zones]

    def apply_transpose(self, g: Array) -> Array:
        return (self._sd * self._totals(g))[self.white.indices]

    def values(self, m: fem.Function) -> Array:
        """The field's value in each zone."""
        return self._totals(m.x.array[: len(self._zones)]) / self._sizes

    def _totals(self, x: Array) -> Array:
        return self.white.sum(np.bincount(self._zones, x, self.white.size))


class ScalarPrior:
    """One normal number. Its `space` holds the constants on the mesh, for use in forms."""

    scalar = True

    def __init__(self, mesh: dmesh.Mesh, mean: float = 0.0, sd: float = 1.0) -> None:
        self.space = fem.functionspace(mesh, basix.ufl.real_element(mesh.basix_cell(), ()))
        owned = self.space.dofmap.index_map.size_local
        self.layout = self.white = Layout(mesh.comm, np.arange(owned))
        self.mean = finite("The prior mean", mean, 1)[:owned]
        self._sd = positive("The prior sd", sd, 1)

    def apply(self, v: Array) -> Array:
        return self._sd * v

    def apply_transpose(self, g: Array) -> Array:
        return self._sd * g
