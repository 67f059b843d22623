"""A hIPPYlib prior as `m = mean + L v`.

hIPPYlib can draw from its priors, but has no transpose of the draw, and its noise depends on the
partition. So `L` is built from the prior's matrices, and tested against the prior's own gradient.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from dili_fem.bayes.functions import MassRoot
from dili_fem.bayes.priors import DENSE_LIMIT, DenseRoot
from dili_fem.errors import InputError, SolveError
from dili_fem.interop.backends import Backend
from dili_fem.linalg.inverses import inverse
from dili_fem.linalg.operators import Action, Operator
from dili_fem.parallel.layout import Array, Layout
from dili_fem.parallel.streams import Stream

_MASS_BOUNDS = (0.25, 2.5)  # hold for the usual elements; MassRoot widens them for the others
_ROUND_OFF, _TOLERANCE = 1e-9, 1e-5


class _Root(NamedTuple):
    white: Layout
    apply: Action
    apply_transpose: Action


class AdaptedPrior:
    """The first square root that reproduces the prior's precision `R`."""

    def __init__(self, prior: Any, backend: Backend, new_vector: Callable[[], Any]) -> None:
        name = type(prior).__name__
        if getattr(prior, "mean", None) is None:
            raise InputError(
                f"The model's {name} has no `mean`. Sampling needs a Gaussian prior, such as "
                "BiLaplacianPrior, and a regularisation is not enough."
            )
        self._prior, self._backend = prior, backend
        self._point, self._gradient = new_vector(), new_vector()
        self.layout, self.grid, self.mean = backend.layout, backend.grid, backend.read(prior.mean)
        for build in (self._squared_operator, self._factored_precision, self._dense):
            with suppress(SolveError):
                if (root := build()) and self._whitens(root):
                    self.white, self.apply, self.apply_transpose = root
                    return
        raise InputError(
            f"The model's {name} is not supported. Its `grad` must be `R (m - mean)`, where the "
            "precision R is `A M⁻¹ A` with a symmetric `A`, or `sqrtR sqrtRᵀ`, or, for up to "
            f"{DENSE_LIMIT:,} unknowns, any symmetric positive definite matrix. If it is one of "
            "these, tighten the tolerance of the prior's solvers."
        )

    def _precision(self, x: Array) -> Array:
        self._backend.write(self._point, self.mean + x)
        self._backend.zero(self._gradient)
        self._prior.grad(self._point, self._gradient)
        return self._backend.read(self._gradient)

    def _whitens(self, root: _Root) -> bool:
        """Whether `Lᵀ R L` is the identity on the range of `Lᵀ`."""
        v = Stream(0, "prior").normal(root.white)
        if root.white.size > self.layout.size:
            v = root.apply_transpose(self._precision(root.apply(v)))
        error = root.apply_transpose(self._precision(root.apply(v))) - v
        return root.white.norm(error) < _TOLERANCE * root.white.norm(v)

    def _matrices(self, *names: str) -> list[Any]:
        found = [self._backend.matrix(getattr(self._prior, name, None)) for name in names]
        return [] if any(matrix is None for matrix in found) else found

    def _solved(self, matrix: Any, white: Layout, factor: MassRoot | Operator) -> _Root:
        solve = inverse(self.layout.comm, matrix, self._backend.dimension)
        return _Root(
            white, lambda v: solve(factor.apply(v)), lambda g: factor.apply_transpose(solve(g))
        )

    def _squared_operator(self) -> _Root | None:
        """`L = A⁻¹ G`, for `R = A M⁻¹ A` and `M = G Gᵀ`: the bi-Laplacian priors."""
        if not (matrices := self._matrices("A", "M")):
            return None
        operator, mass = matrices
        factor = MassRoot(mass, self.layout, _MASS_BOUNDS, _ROUND_OFF)
        return self._solved(operator, self.layout, factor)

    def _factored_precision(self) -> _Root | None:
        """`L = R⁻¹ S`, for `R = S Sᵀ`: the Laplacian prior, whose `S` is wider than it is tall.

        The columns of `S` are put in the order of their products with fixed vectors, which is
        the same on any partition. Columns that tie are equal, so their order does not matter.
        """
        if not (matrices := self._matrices("R", "sqrtR")):
            return None
        precision, factor = matrices[0], Operator(matrices[1])
        stream = Stream(0, "columns")
        marks = [factor.apply_transpose(stream.normal(self.layout)) for _ in range(2)]
        white = Layout.from_points(self.layout.comm, np.column_stack(marks))
        return self._solved(precision, white, factor)

    def _dense(self) -> _Root | None:
        """The Cholesky factor of `R⁻¹`, with `R` found column by column."""
        layout = self.layout
        if layout.size > DENSE_LIMIT:
            return None
        units = ((layout.indices == index).astype(float) for index in range(layout.size))
        precision = np.array([layout.whole(self._precision(unit)) for unit in units])
        try:
            covariance = np.linalg.inv(precision)
            root = DenseRoot(layout, self.mean, (covariance + covariance.T) / 2)
        except (InputError, np.linalg.LinAlgError):
            return None
        return _Root(layout, root.apply, root.apply_transpose)
