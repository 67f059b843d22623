"""Priors on a mesh that need no PDE: a dense kernel, zones of constant value, and a scalar."""

from collections.abc import Callable

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx import mesh as dmesh
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from dili_fem.bayes.checks import finite, positive
from dili_fem.bayes.priors import DenseRoot, refuse_large_dense
from dili_fem.errors import InputError
from dili_fem.fem.fields import FieldValues, OnSpace
from dili_fem.parallel.layout import Array, Layout


class KernelPrior(OnSpace, DenseRoot):
    """The covariance `kernel(r)` between dofs a distance `r` apart, for up to 10,000 unknowns."""

    def __init__(
        self, space: fem.FunctionSpace, kernel: Callable[[Array], Array], mean: FieldValues = 0.0
    ) -> None:
        OnSpace.__init__(self, space, mean)
        refuse_large_dense(self.layout.size)
        points = np.column_stack([self.layout.whole(axis) for axis in self._points.T])
        covariance = np.array(kernel(cdist(points, points)), dtype=float)
        if covariance.ndim == 2:  # a smooth kernel's matrix is singular to round-off
            covariance[np.diag_indices(len(covariance))] *= 1 + 1e-11
        DenseRoot.__init__(self, self.layout, self.mean, covariance)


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
