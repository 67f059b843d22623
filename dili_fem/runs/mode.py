"""The MAP point and the Laplace approximation there, as a run keeps them."""

from dataclasses import dataclass, fields

import numpy as np

from dili_fem.bayes.posterior import Posterior, State
from dili_fem.parallel.layout import Array
from dili_fem.runs.options import Options
from dili_fem.storage.checkpoint import Placed, Section
from dili_fem.subspace.gaussian import Gaussian
from dili_fem.subspace.laplace import laplace_sd
from dili_fem.subspace.local import local_lis
from dili_fem.subspace.optimise import finish

_SHOWN_FUNCTIONS = 5
_PLACES = {"v": "white", "basis": "white", "m": "field", "sd": "field", "functions": "field"}


@dataclass(eq=False)
class Mode:
    v: Array
    m: Array
    predicted: Array
    cost: float
    misfit: float
    distance: float  # from the true minimum, in posterior standard deviations
    quantities: dict[str, float | list[float]]
    eigenvalues: Array
    basis: Array  # dropped once the chains have started
    sd: Array
    functions: Array

    @classmethod
    def near(cls, posterior: Posterior, state: State, options: Options) -> "Mode":
        """Finish the search from a point near the minimum."""
        limits = options.threshold, options.lis_storage
        rough = local_lis(posterior, state, max(options.threshold, 0.3), options.lis_storage)
        state, distance = finish(
            posterior, state, Gaussian.from_hessian(posterior.layout, *rough, state.v)
        )
        spectrum = local_lis(posterior, state, *limits, expected=2 * len(rough.values))
        quantities = {name: value.tolist() for name, value in posterior.quantities(state).items()}
        return cls(
            state.v,
            state.m,
            state.predicted,
            posterior.omf(state),
            state.misfit,
            distance,
            quantities,
            *spectrum,
            laplace_sd(posterior, spectrum),
            leading_functions(posterior, spectrum.basis),
        )

    def section(self) -> Section:
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        return {k: Placed(_PLACES[k], v) if k in _PLACES else v for k, v in values.items()}


def leading_functions(posterior: Posterior, basis: Array) -> Array:
    """The first directions as fields `L ψ`, with signs that do not depend on the partition."""
    layout = posterior.prior.layout
    functions = np.empty((min(len(basis), _SHOWN_FUNCTIONS), layout.local_size))
    for function, vector in zip(functions, basis, strict=False):
        function[:] = posterior.to_parameter(vector)
        function *= np.copysign(1.0, layout.dot(function**3, 1 + layout.indices / layout.size))
    return functions
