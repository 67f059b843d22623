"""Tests of a model's derivatives and prior, with findings in plain words."""

from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from dili_fem.bayes.misfit import DataMisfit
from dili_fem.bayes.posterior import Posterior, State
from dili_fem.errors import SolveError
from dili_fem.jobs.environment import job
from dili_fem.jobs.models import Model, ModelLike, ranks_for
from dili_fem.parallel.layout import Array
from dili_fem.parallel.streams import Stream
from dili_fem.storage.description import probe

_STEPS = 10.0 ** -np.arange(1, 8)
_SLOPE_TOLERANCE, _TRANSPOSE_TOLERANCE = 1e-5, 1e-7
_PRIOR_DRAWS = 20


@dataclass(frozen=True)
class Finding:
    """One test's outcome. `error` is relative."""

    test: str
    passed: bool
    error: float
    message: str


def check(
    model: ModelLike, *, settings: Mapping[str, Any] | None = None, comm: MPI.Comm | None = None
) -> list[Finding]:
    """Test a model's prior, Jacobian, adjoint and gradient, as `dili check` does."""
    world = ranks_for(model, comm)
    with job(world), closing(Posterior(Model.of(model, settings).build(world))) as posterior:
        state, stream = probe(posterior), Stream(0, "check")
        findings = [*_prior(posterior, stream)]
        if isinstance(misfit := posterior.problem.misfit, DataMisfit):
            findings += _jacobian(posterior, misfit, state, stream)
        findings += [_gradient(posterior, state, stream), _hessian(posterior, state, stream)]
        return [*findings, *_history(posterior, state, stream)]


def _finding(test: str, error: float, tolerance: float, good: str, bad: str) -> Finding:
    passed = bool(error <= tolerance)
    return Finding(test, passed, float(error), good if passed else bad)


def _gap(a: Any, b: Any, scale: float = 0.0) -> float:
    size = max(float(np.linalg.norm(a)), float(np.linalg.norm(b)), scale, 1e-300)
    return float(np.linalg.norm(np.subtract(a, b))) / size


def _slope_error(function: Callable[[float], Any], slope: Any) -> float:
    """The Taylor test: the least error of central differences, which fall as the step squared."""
    errors = [np.inf]
    for step in _STEPS:
        try:
            errors.append(_gap((function(step) - function(-step)) / (2 * step), slope))
        except SolveError:
            continue
        if errors[-1] < 1e-3 * _SLOPE_TOLERANCE:
            break
    return min(errors)


def _prior(posterior: Posterior, stream: Stream) -> list[Finding]:
    prior = posterior.prior
    v, w, g = stream.normal(prior.white), stream.normal(prior.white), stream.normal(prior.layout)
    field = prior.apply(v)
    scale = prior.layout.norm(field)
    transpose = _gap(
        prior.layout.dot(field, g), prior.white.dot(v, prior.apply_transpose(g)), scale
    )
    linear = prior.layout.norm(prior.apply(v + 2 * w) - field - 2 * prior.apply(w)) / max(
        scale, 1e-300
    )
    sd = scale / np.sqrt(prior.layout.size)
    return [
        _finding(
            "prior",
            linear if scale > 0 else np.inf,
            _TRANSPOSE_TOLERANCE,
            f"The square root is linear; a draw strays about {sd:.2g} from the mean.",
            "The prior's `apply` is zero or not linear. It must give L v, without the mean.",
        ),
        _finding(
            "prior transpose",
            transpose,
            _TRANSPOSE_TOLERANCE,
            "`apply_transpose` is the transpose of `apply`.",
            "The prior's `apply_transpose` is not the transpose of its `apply`. If it solves "
            "iteratively, tighten the tolerance.",
        ),
    ]


def _jacobian(
    posterior: Posterior, misfit: DataMisfit, state: State, stream: Stream
) -> list[Finding]:
    dv = stream.normal(posterior.layout)
    dm = posterior.to_parameter(dv)
    weights: Array = np.random.default_rng(stream.word()).standard_normal(len(state.predicted))
    posterior.linearise(state)
    change = misfit.jacobian(dm)
    size = float(np.linalg.norm(change))
    transpose = _gap(
        weights @ change, posterior.prior.layout.dot(misfit.adjoint(weights), dm), size
    )
    slope = _slope_error(lambda h: posterior.evaluate(state.v + h * dv).predicted, change)
    return [
        _finding(
            "sensitivity",
            float(size == 0),
            0.0,
            "The predictions depend on the parameter.",
            "The predictions do not depend on the parameter here, so the data say nothing. Does "
            "the residual use m, and is there a source or a boundary value to drive it?",
        ),
        _finding(
            "jacobian",
            slope,
            _SLOPE_TOLERANCE,
            "The Jacobian matches finite differences of the predictions.",
            "The Jacobian does not match finite differences of the predictions: `jacobian` is "
            "wrong, the model is not smooth, or its solver's tolerance is too loose.",
        ),
        _finding(
            "transpose",
            transpose,
            _TRANSPOSE_TOLERANCE,
            "The adjoint is the transpose of the Jacobian.",
            "`adjoint` is not the transpose of `jacobian`. If the Jacobian passes its test, the "
            "adjoint is wrong, or its solver's tolerance is too loose.",
        ),
    ]


def _gradient(posterior: Posterior, state: State, stream: Stream) -> Finding:
    layout, gradient = posterior.layout, posterior.gradient(state)
    dv = stream.normal(layout)
    dv += np.copysign(1.0, layout.dot(gradient, dv)) * gradient / (layout.norm(gradient) or 1.0)
    error = _slope_error(
        lambda h: posterior.evaluate(state.v + h * dv).misfit, layout.dot(gradient, dv)
    )
    return _finding(
        "gradient",
        error,
        _SLOPE_TOLERANCE,
        "The misfit's gradient passes the Taylor test.",
        "The misfit's gradient fails the Taylor test. If the tests above pass, the likelihood's "
        "`gradient` is wrong.",
    )


def _hessian(posterior: Posterior, state: State, stream: Stream) -> Finding:
    layout = posterior.layout
    a, b = stream.normal(layout), stream.normal(layout)
    of_a, of_b = posterior.hessian(state, a), posterior.hessian(state, b)
    curvature = min(layout.dot(a, of_a), layout.dot(b, of_b))
    error = _gap(layout.dot(b, of_a), layout.dot(a, of_b), layout.norm(of_a))
    return _finding(
        "hessian",
        error if curvature >= 0 else np.inf,
        10 * _TRANSPOSE_TOLERANCE,
        "The Gauss-Newton Hessian is symmetric and positive.",
        "The Gauss-Newton Hessian is not symmetric and positive: one of its factors is not the "
        "transpose of the other.",
    )


def _history(posterior: Posterior, state: State, stream: Stream) -> list[Finding]:
    failures = 0
    for _ in range(_PRIOR_DRAWS):
        try:
            posterior.evaluate(stream.normal(posterior.layout))
        except SolveError:
            failures += 1
    return [
        _finding(
            "prior draws",
            failures / _PRIOR_DRAWS,
            0.5,
            f"The model solves at {_PRIOR_DRAWS - failures} of {_PRIOR_DRAWS} prior draws.",
            f"The model fails at {failures} of {_PRIOR_DRAWS} draws from the prior. Is the prior "
            "too wide, or does it allow values, such as negative ones, that the model does not?",
        ),
        _finding(
            "history",
            _gap(posterior.evaluate(state.v).misfit, state.misfit),
            1e-9,
            "The same parameter gives the same misfit after other solves.",
            "The same parameter gives another misfit after other solves, so the samples would "
            "not be exact. Does the model keep a warm start, or draw random numbers?",
        ),
    ]
