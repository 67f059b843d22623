"""The linear part of what a coarse model misses of a finer one: `D = J_fine - J_coarse R`."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from dili_fem.bayes.corrected import Link
from dili_fem.bayes.posterior import Posterior, State
from dili_fem.bayes.restriction import Restriction
from dili_fem.linalg.bases import principal_axes
from dili_fem.parallel.layout import Array, Layout
from dili_fem.parallel.streams import Stream

_BATCH = 12  # random directions
_MOST_TERMS = 300
# Squared errors of the predictions, in units of the noise, that may be left: in all, and by one
# direction. They add up to the variance of the log weight of a proposal.
_LEFT, _LEFT_BY_ONE = 0.01, 1e-4


class Discrepancy(NamedTuple):
    """`D v ≈ shapesᵀ (inside R v + outside extra v)`."""

    extra: Array  # orthonormal rows of the finer white space, orthogonal to those of R
    inside: Array  # rows of the coarse white space
    outside: Array
    shapes: Array  # rows of predictions


def discrepancy(
    fine: Posterior, coarse: Posterior, restriction: Restriction, anchor: Array, most: int
) -> tuple[Discrepancy, Array]:
    """At the fine white vector `anchor`. Also returns the offset that makes the two agree there."""
    plain = Link(restriction, np.empty((0, len(anchor))))
    above, below = fine.evaluate(anchor), coarse.evaluate(plain.down(anchor))
    shapes, weights = _range(fine, coarse, plain, above, below, min(most, _MOST_TERMS))
    rows, inside = fine.adjoint_rows(above, weights), -coarse.adjoint_rows(below, weights)
    along_anchor = fine.layout.sum(rows @ anchor) + coarse.layout.sum(inside @ below.v)
    for row, within in zip(rows, inside, strict=True):
        restricted = plain.down(row)
        within += restricted
        row -= plain.up(restricted)
    _, extra = principal_axes(fine.layout, rows, _LEFT_BY_ONE, most)
    for row in extra:  # a weak direction has magnified the round-off
        row -= plain.up(plain.down(row))
    extra = _canonical(fine.layout, extra)
    found = Discrepancy(extra, inside, fine.layout.sum(rows @ extra.T), shapes)
    return found, above.predicted - below.predicted - along_anchor @ shapes


def _range(
    fine: Posterior, coarse: Posterior, plain: Link, above: State, below: State, most: int
) -> tuple[Array, Array]:
    """`Y` and `Z` with `D ≈ Yᵀ Z D`, from `D` at random vectors; `W Yᵀ` has orthonormal columns."""
    likelihood, stream = fine.problem.likelihood, Stream(0, "discrepancy")
    assert likelihood
    changes, white = list[Array](), list[Array]()
    axes = np.empty((0, len(above.predicted)))
    while len(changes) < most and len(axes) < len(above.predicted):
        for _ in range(_BATCH):
            v = stream.normal(fine.layout)
            changes.append(fine.jacobian(above, v) - coarse.jacobian(below, plain.down(v)))
            white.append(likelihood.fisher_root(above.predicted, changes[-1]))
        new = np.array(white[-_BATCH:])
        left = ((new - new @ axes.T @ axes) ** 2).sum() / _BATCH
        # Unlike processors could disagree on a sign.
        mixes, sizes, axes = fine.layout.comm.bcast(np.linalg.svd(white, full_matrices=False))
        kept = sizes**2 > 1e-2 * _LEFT_BY_ONE * len(white)
        mixes, axes = mixes[:, kept] / sizes[kept], axes[kept]
        if fine.layout.comm.bcast(left < _LEFT):
            break
    weights = [likelihood.fisher_root(above.predicted, axis, transpose=True) for axis in axes]
    return mixes.T @ changes, np.reshape(weights, axes.shape)


def _canonical(layout: Layout, rows: Array) -> Array:
    """The orthonormal basis of the rows' span that is nearest to fixed random vectors.

    It depends on the span alone, and so not on the partition.
    """
    if not len(rows):
        return rows
    stream = Stream(0, "extra coordinates")
    overlaps = layout.sum([rows @ stream.normal(layout) for _ in rows])
    whitening = np.linalg.inv(np.linalg.cholesky(layout.sum(rows @ rows.T)))
    rotation, _ = scipy.linalg.polar(overlaps @ whitening.T)
    return layout.comm.bcast(rotation @ whitening) @ rows
