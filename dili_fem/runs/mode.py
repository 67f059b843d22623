"""The MAP point and the Laplace approximation there, as a run keeps them."""

import numpy as np

from dili_fem.bayes.posterior import Posterior, State
from dili_fem.parallel.layout import Array
from dili_fem.runs.options import Options
from dili_fem.storage.records import Mode
from dili_fem.subspace.gaussian import Gaussian
from dili_fem.subspace.laplace import laplace_sd
from dili_fem.subspace.local import eigensolver, local_lis
from dili_fem.subspace.optimise import finish

_SHOWN_FUNCTIONS = 5


def mode_near(posterior: Posterior, state: State, options: Options) -> Mode:
    """Finish the search from a point near the minimum."""
    most, slepc = options.lis_storage, options.slepc
    rough = local_lis(posterior, state, max(options.threshold, 0.3), most, 0, slepc)
    state, distance = finish(
        posterior, state, Gaussian.from_hessian(posterior.layout, *rough, state.v)
    )
    expected = 2 * len(rough.values)
    spectrum = local_lis(posterior, state, options.threshold, most, expected, slepc)
    quantities = {name: value.tolist() for name, value in posterior.quantities(state).items()}
    return Mode(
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
        eigensolver(posterior, most, expected, slepc),
    )


def leading_functions(posterior: Posterior, basis: Array) -> Array:
    """The first directions as fields `L ψ`, with signs that do not depend on the partition."""
    layout = posterior.prior.layout
    functions = np.empty((min(len(basis), _SHOWN_FUNCTIONS), layout.local_size))
    for function, vector in zip(functions, basis, strict=False):
        function[:] = posterior.to_parameter(vector)
        function *= np.copysign(1.0, layout.dot(function**3, 1 + layout.indices / layout.size))
    return functions
