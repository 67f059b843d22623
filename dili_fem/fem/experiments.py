"""Experiments: the sources, boundary values and measurements that share one operator."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from dili_fem.bayes.checks import finite
from dili_fem.errors import InputError
from dili_fem.fem.assembly import Ghosts, add_vector
from dili_fem.fem.conditions import Conditions
from dili_fem.fem.forms import checked, compiled
from dili_fem.fem.observers import Functionals, PointSensors, Probes
from dili_fem.fem.points import evaluation_matrix
from dili_fem.fem.spaces import Unknowns
from dili_fem.parallel.layout import Array, Indices

type Observer = PointSensors | Functionals
type Source = PointSource | Callable[[ufl.Argument], ufl.Form]


@dataclass(frozen=True)
class PointSource:
    """The source `rate × δ(x - point)`."""

    point: ArrayLike
    rate: float = 1.0
    component: int | None = None


@dataclass(frozen=True)
class Experiment:
    """One solve of `residual = source`, and what is measured in it.

    `source` is a PointSource, a function of the test function that returns a form, or a list of
    them. `bcs` replaces the model's.
    """

    observe: Observer | Sequence[Observer]
    source: Source | Sequence[Source] = ()
    bcs: Conditions | None = None


def listed(given: Any) -> list[Any]:
    return list(given) if isinstance(given, Sequence) else [given]


class Sources:
    """An experiment's sources, with their forms compiled once."""

    def __init__(
        self, space: fem.FunctionSpace, ghosts: Ghosts, sources: Source | Sequence[Source]
    ) -> None:
        self._ghosts, self._points = ghosts, np.zeros(ghosts.local)
        self.forms: list[ufl.Form] = []
        for source in listed(sources):
            if isinstance(source, PointSource):
                point = finite("A source's point", source.point).reshape(1, -1)
                given = source.component
                component = None if given is None else finite("A source's component", given, 1)
                row = evaluation_matrix(space, point, component, lambda _: "a point source")
                self._points += row.T @ finite("A source's rate", source.rate, 1)
            elif isinstance(source, ufl.Form | ufl.core.expr.Expr) or not callable(source):
                raise InputError(
                    "A source must be a PointSource or a function, such as `lambda p: f * p * dx`."
                )
            else:
                self.forms.append(checked("A source", source(ufl.TestFunction(space)), 1))
        self._compiled = [compiled(form) for form in self.forms]

    def vector(self) -> Array:
        """Their sum (owned), as the forms' coefficients now stand."""
        local = self._points.copy()
        for form in self._compiled:
            add_vector(form, local)
        return self._ghosts.accumulate(local)


class Reading(NamedTuple):
    """What one stage's solution adds to the data: `data[rows] += weights × probes[which]`."""

    probes: Probes
    rows: Indices
    which: Indices
    weights: Array

    def add_to(self, data: Array, probed: Array) -> None:
        data[self.rows] += self.weights * probed[self.which]

    def transposed(self, data: Array) -> Array:
        return np.bincount(self.which, self.weights * data[self.rows], self.probes.count)


def readings(
    observers: Sequence[Observer],
    first: int,
    times: Array | None,
    u: fem.Function,
    unknowns: Unknowns,
) -> list[list[Reading]]:
    """For each stage, its readings. Between two stages' times the data are interpolated."""
    stages: list[list[Reading]] = [[] for _ in range(1 if times is None else len(times))]
    for observer in observers:
        position = _observed_positions(observer, times)
        probes = observer.bind(u, unknowns)
        for stage, found in enumerate(stages):
            weights = 1 - np.abs(position - stage)
            if (rows := np.flatnonzero(weights > 1e-12)).size:
                found.append(Reading(probes, first + rows, probes.of_datum[rows], weights[rows]))
        first += len(position)
    return stages


def _observed_positions(observer: Observer, times: Array | None) -> Array:
    if times is None:
        if observer.times is not None:
            raise InputError("The observations have times, but the model is steady.")
        return np.zeros(len(observer.points))
    if observer.times is None:
        raise InputError(f"A transient model's {type(observer).__name__} need `times`.")
    return stage_positions(observer.times, times, observer.label)


def stage_positions(wanted: Array, times: Array, label: Callable[[int], str]) -> Array:
    """Where some times fall among the stages': 2.5 is halfway from the third to the fourth."""
    slack = 1e-9 * (times[-1] - times[0]) + 4 * np.spacing(np.abs(times).max())
    beyond = np.flatnonzero((wanted < times[0] - slack) | (wanted > times[-1] + slack))
    if beyond.size:
        raise InputError(
            f"The time {wanted[beyond[0]]:.12g} of {label(beyond[0])} is outside "
            f"the model's, which run from {times[0]:.12g} to {times[-1]:.12g}."
        )
    return np.interp(wanted, times, np.arange(len(times)))
