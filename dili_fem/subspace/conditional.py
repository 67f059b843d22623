"""A Gaussian that was fitted at the anchor, carried over to other values of the held scales."""

from weakref import WeakKeyDictionary

import numpy as np

from dili_fem.bayes.posterior import Posterior
from dili_fem.linalg.bases import descending_eigh
from dili_fem.parallel.layout import Array
from dili_fem.subspace.gaussian import Gaussian

_ROOM = 2**23  # numbers for the bases at other lengths, of each Gaussian
_RECENT = 3


class Conditionals:
    """`N(Ψc, Σ)` is the prior times a likelihood `exp(hᵀx - ½ xᵀΛx)` of `x = Ψᵀv`.

    There `Λ = 1 / D - 1` and `h = c / D`. At other scales the same data see `x = ΨᵀR v`, with
    `R = L(anchor)⁻¹ L`, and the exponent has the factor `τ = (anchor's noise / noise)²`. That is
    exact for a linear model with one noise level, and only efficiency depends on it.
    """

    def __init__(self, posterior: Posterior) -> None:
        self._posterior, self._scales = posterior, posterior.scales
        self._recent = WeakKeyDictionary[Gaussian, dict[bytes, Gaussian]]()
        self._shapes = WeakKeyDictionary[Gaussian, dict[tuple[float, ...], Array]]()

    def given(self, gaussian: Gaussian, values: Array) -> Gaussian:
        if not gaussian.rank:
            return gaussian
        recent, key = self._recent.setdefault(gaussian, {}), values.tobytes()
        recent[key] = found = recent.pop(key, None) or self._carried(gaussian, values)
        if len(recent) > _RECENT:
            del recent[next(iter(recent))]
        return found

    def weight(self, values: Array) -> float:
        """`τ`, from the geometric mean of the data's levels."""
        likelihood, scales = self._posterior.problem.likelihood, self._scales
        reference = scales.set_noise(likelihood, scales.anchor)
        return float(np.exp(2 * np.log(reference / scales.set_noise(likelihood, values)).mean()))

    def _carried(self, gaussian: Gaussian, values: Array) -> Gaussian:
        layout, weight, basis = gaussian.layout, self.weight(values), gaussian.basis
        variances = np.minimum(gaussian.variances, 1.0)
        precisions, pull = weight * (1 / variances - 1), weight * gaussian.centre / variances
        if len(self._scales.noise) < len(values):
            rows = self._reshaped(gaussian, values)
            rows = rows * self._scales.amplitudes(values, layout.local_size)
            squares, axes = descending_eigh(layout, layout.sum(rows @ rows.T))
            kept = squares > 1e-8 * squares[0]  # any other would not be orthogonal to the rest
            sizes, axes = np.sqrt(squares[kept, None]), axes[kept]
            root = sizes * axes  # the rows' coordinates in an orthonormal basis, as columns
            precisions, turn = descending_eigh(layout, (root * precisions) @ root.T)
            basis, pull = turn @ (axes / sizes) @ rows, turn @ root @ pull
        variances = 1 / (1 + np.maximum(precisions, 0.0))
        return Gaussian(layout, basis, variances, variances * pull, stretch=gaussian.stretch)

    def _reshaped(self, gaussian: Gaussian, values: Array) -> Array:
        shapes, key = self._shapes.setdefault(gaussian, {}), self._scales.lengths(values)
        if key == self._scales.lengths(self._scales.anchor):
            return gaussian.basis
        if key not in shapes:
            shapes[key] = self._posterior.timed(
                "prior", self._scales.reshaped, gaussian.basis, values
            )
        shapes[key] = rows = shapes.pop(key)
        if len(shapes) > max(2, _ROOM // (gaussian.rank * gaussian.layout.size)):
            del shapes[next(iter(shapes))]
        return rows


def transported(v: Array, here: Gaussian, there: Gaussian) -> tuple[Array, float]:
    """`Ψ'c' + Σ'^½ Σ^-½ (v - Ψc)`, and the logarithm of that map's Jacobian."""
    white = here.power(v - here.centre @ here.basis, -0.5)
    growth = 0.5 * float(np.log(there.variances).sum() - np.log(here.variances).sum())
    return there.centre @ there.basis + there.power(white, 0.5), growth
