"""A coarse model, corrected so that it predicts a finer one: another problem, on fewer unknowns.

With `z = Q v` the coarse noise `w` and a few extra coordinates, `F(v) ≈ F_coarse(w) + b + C z`.
"""

from contextlib import AbstractContextManager, nullcontext

import numpy as np
from scipy.special import expit

from dili_fem.bayes.misfit import DataMisfit
from dili_fem.bayes.protocols import BatchesAdjoints, Prior, offers
from dili_fem.bayes.restriction import Restriction
from dili_fem.parallel.layout import Array, Layout


class Link:
    """`Q`: the restriction, and below it the rows `extra`. All its rows are orthonormal.

    The finer white vector may itself end in extra coordinates, which the restriction leaves out.
    """

    def __init__(self, restriction: Restriction, extra: Array) -> None:
        self._restriction, self.extra = restriction, extra
        self.extras = Layout.split(restriction.coarse.comm, len(extra))
        self.white = Layout.stack([restriction.coarse, self.extras])

    def down(self, v: Array) -> Array:
        """`Q v`."""
        w = self._restriction.apply(v[: self._restriction.fine_size])
        return np.concatenate([w, self.extras.sum(self.extra @ v)[self.extras.indices]])

    def up(self, z: Array) -> Array:
        """`Qᵀ z`."""
        w, extras = np.split(z, [self._restriction.coarse.local_size])
        v = self.extras.whole(extras) @ self.extra
        v[: self._restriction.fine_size] += self._restriction.apply_transpose(w)
        return v

    def completed(self, z: Array, noise: Array) -> Array:
        """The vector with `Q v = z` that has the rest of `noise`."""
        return noise + self.up(z - self.down(noise))


class CorrectedPrior:
    """Maps `z` to the coarse parameter, followed by `rows z`: the factor of `C` that sees `z`."""

    def __init__(self, coarse: Prior, white: Layout, rows: Array) -> None:
        self._coarse, self.white, self.rows = coarse, white, rows
        self.terms = Layout.split(white.comm, len(rows))
        self.layout = Layout.stack([coarse.layout, self.terms])
        self.mean = np.concatenate([coarse.mean, np.zeros(self.terms.local_size)])

    def apply(self, v: Array) -> Array:
        field = self._coarse.apply(v[: self._coarse.white.local_size])
        return np.concatenate([field, self.white.sum(self.rows @ v)[self.terms.indices]])

    def apply_transpose(self, g: Array) -> Array:
        of_field, of_terms = np.split(g, [self._coarse.layout.local_size])
        result = self.terms.whole(of_terms) @ self.rows
        result[: self._coarse.white.local_size] += self._coarse.apply_transpose(of_field)
        return result


class CorrectedForward:
    """The coarse predictions, plus `offset`, plus a row of `shapes` for each of the prior's terms.

    Where the likelihood needs positive predictions, they are bent to stay so, within about `floor`
    of zero. The corrected posterior would otherwise rule out points that the fine one does not.
    """

    distributed = True

    def __init__(
        self, coarse: DataMisfit, terms: Layout, shapes: Array, offset: Array, floor: Array | None
    ) -> None:
        self._coarse, self._terms = coarse, terms
        self.shapes, self.offset, self.floor = shapes, offset, floor
        self._slope: Array | float = 1.0

    def solve(self, m: Array) -> Array:
        field, linear = self._split(m)
        predicted = self._coarse.predict(field) + self.offset + linear
        if self.floor is None:
            return predicted
        self._slope = expit(predicted / self.floor)
        return self.floor * np.logaddexp(0.0, predicted / self.floor)

    def jacobian(self, dm: Array) -> Array:
        field, linear = self._split(dm)
        return self._slope * (self._coarse.jacobian(field) + linear)

    def adjoint(self, weights: Array) -> Array:
        weights = self._slope * weights
        of_terms = self.shapes[self._terms.indices] @ weights
        return np.concatenate([self._coarse.adjoint(weights), of_terms])

    def linear_term(self, m: Array) -> Array:
        """`C z`."""
        return self._split(m)[1]

    def many_adjoints(self) -> AbstractContextManager[None]:
        forward = self._coarse.forward
        return forward.many_adjoints() if offers(forward, BatchesAdjoints) else nullcontext()

    def _split(self, m: Array) -> tuple[Array, Array]:
        field, terms = np.split(m, [len(m) - self._terms.local_size])
        return field, self._terms.whole(terms) @ self.shapes
