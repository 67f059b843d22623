"""What is measured: values at points, and UFL functionals."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from dili_fem.bayes.checks import finite
from dili_fem.errors import InputError, InputWarning
from dili_fem.fem.assembly import add_vector, local_scalar
from dili_fem.fem.forms import checked, compiled, derivative
from dili_fem.fem.points import evaluation_matrix
from dili_fem.fem.spaces import Unknowns
from dili_fem.parallel.layout import Array, Indices


class Probes(Protocol):
    """The distinct functionals behind some data. Results are this rank's share of a sum."""

    of_datum: Indices  # which of them each datum reads
    count: int

    def values(self, u: Array) -> Array: ...

    def jacobian(self, u: Array, du: Array) -> Array: ...

    def add_adjoint(
        self, u: Array, weights: Array, by_state: Array, by_unknowns: list[Array]
    ) -> None: ...


class PointSensors:
    """The state's value at `points`, one a row, anywhere in the closed domain.

    `component` picks from a vector or mixed state, and `times` goes with a transient model. Each
    is one number, or one for each point.
    """

    def __init__(
        self,
        points: ArrayLike,
        *,
        component: ArrayLike | None = None,
        times: ArrayLike | None = None,
    ) -> None:
        self._labels = getattr(points, "labels", None)
        self.points = finite("The sensors' points", points)
        if self.points.ndim == 1:
            self.points = self.points[:, None]
        if self.points.ndim != 2 or not self.points.size:
            raise InputError("PointSensors needs a row of coordinates (x, y, z) for each sensor.")
        count = len(self.points)
        self.times = None if times is None else finite("The sensors' times", times, count)
        self._components = None if component is None else finite("component", component, count)
        self.labels = list(self._labels or (f"sensor {index}" for index in range(count)))
        if self._components is not None:
            pairs = zip(self.labels, self._components, strict=True)
            self.labels = [f"{label}, component {component:g}" for label, component in pairs]
        if times is None and (text := getattr(points, "untimed", None)):
            warnings.warn(text, InputWarning, stacklevel=2)

    def label(self, index: int) -> str:
        return (
            f"the sensor in {self._labels[index]}" if self._labels else f"the sensor in row {index}"
        )

    def bind(self, u: fem.Function, unknowns: Unknowns) -> Probes:
        chosen = self._components
        keys = self.points if chosen is None else np.column_stack([self.points, chosen])
        _, first, inverse = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        order = np.argsort(first)  # so that an error names the first bad row
        first = first[order]
        components = None if chosen is None else chosen[first]
        matrix = evaluation_matrix(
            u.function_space,
            self.points[first],
            components,
            lambda index: self.label(first[index]),
        )
        return _PointProbes(matrix, np.argsort(order)[inverse.ravel()])


class _PointProbes:
    def __init__(self, matrix: Any, of_datum: Indices) -> None:
        self._matrix, self._transpose = matrix, matrix.T
        self.of_datum, self.count = of_datum, matrix.shape[0]

    def values(self, u: Array) -> Array:
        return self._matrix @ u

    def jacobian(self, u: Array, du: Array) -> Array:
        return self._matrix @ du

    def add_adjoint(
        self, u: Array, weights: Array, by_state: Array, by_unknowns: list[Array]
    ) -> None:
        by_state += self._transpose @ weights


class Functionals:
    """One datum for each function `(u, m) -> form`, which may be nonlinear in both.

    In a transient model `times` gives each datum's time; repeat a function to read it again.
    """

    def __init__(
        self, functions: Sequence[Callable[[Any, Any], ufl.Form]], *, times: ArrayLike | None = None
    ) -> None:
        self._functions = list(functions) if isinstance(functions, Sequence) else []
        usable = [callable(f) and not isinstance(f, ufl.Form) for f in self._functions]
        if not usable or not all(usable):
            raise InputError("Functionals needs a list of functions (u, m) that return UFL forms.")
        count = len(self._functions)
        self.points = np.empty((count, 0))
        self.times = None if times is None else finite("The functionals' times", times, count)
        self.labels = [self.label(index) for index in range(count)]

    def label(self, index: int) -> str:
        return f"functional {index}"

    def bind(self, u: fem.Function, unknowns: Unknowns) -> Probes:
        distinct = list(dict.fromkeys(self._functions))
        forms = [
            checked("A functional", function(u, unknowns.argument), 0) for function in distinct
        ]
        return _FormProbes(
            forms, np.array([distinct.index(f) for f in self._functions]), u, unknowns
        )


class _FormProbes:
    def __init__(
        self, forms: list[ufl.Form], of_datum: Indices, u: fem.Function, unknowns: Unknowns
    ) -> None:
        self.of_datum, self.count = of_datum, len(forms)
        self._u, self._du, self._unknowns = u, fem.Function(u.function_space), unknowns
        self._weights = fem.Constant(u.function_space.mesh, np.zeros(len(forms)))
        self._values = [compiled(form) for form in forms]
        self._slopes = [
            (compiled(derivative(form, u, self._du)), compiled(unknowns.directional(form)))
            for form in forms
        ]
        total = sum((self._weights[k] * form for k, form in enumerate(forms)), ufl.Form([]))
        self._by_state = compiled(derivative(total, u))
        self._by_unknowns = unknowns.gradient_forms(total)

    def values(self, u: Array) -> Array:
        self._u.x.array[:] = u
        return np.array([local_scalar(form) for form in self._values])

    def jacobian(self, u: Array, du: Array) -> Array:
        self._u.x.array[:], self._du.x.array[:] = u, du
        return np.array([sum(map(local_scalar, pair)) for pair in self._slopes])

    def add_adjoint(
        self, u: Array, weights: Array, by_state: Array, by_unknowns: list[Array]
    ) -> None:
        self._u.x.array[:], self._weights.value[:] = u, weights
        add_vector(self._by_state, by_state)
        self._unknowns.add_gradient(self._by_unknowns, by_unknowns)
