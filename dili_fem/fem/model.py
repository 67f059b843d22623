"""The forward map of a PDE: a sweep over each experiment's stages, and its exact derivatives."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dili_fem.bayes.protocols import Prior
from dili_fem.errors import InputError
from dili_fem.fem.assembly import local_scalar
from dili_fem.fem.equation import Stage, Symbols
from dili_fem.fem.experiments import Experiment, Observer, listed, readings
from dili_fem.fem.forms import checked, compiled
from dili_fem.fem.observers import Functionals, PointSensors
from dili_fem.fem.spaces import Unknowns
from dili_fem.parallel.layout import Array, summed


class StagedModel:
    """The `Forward` protocol for SteadyPDE and TransientPDE, which lay out the stages."""

    distributed = True

    def __init__(
        self,
        state_space: fem.FunctionSpace,
        parameter_space: fem.FunctionSpace | Sequence[fem.FunctionSpace],
        observe: Observer | Sequence[Observer] | None,
        experiments: Sequence[Experiment] | None,
        times: Array | None,
    ) -> None:
        for space in (state_space, *listed(parameter_space)):
            if not isinstance(space, fem.FunctionSpace) or space.mesh is not state_space.mesh:
                raise InputError("The state and the unknowns need function spaces on one mesh.")
        if (observe is None) == (not experiments):
            raise InputError("Give either `observe` or `experiments`.")
        self._experiments = listed(experiments) if observe is None else [Experiment(observe)]
        if not all(isinstance(experiment, Experiment) for experiment in self._experiments):
            raise InputError("`experiments` takes a list of Experiment objects.")
        self._comm, self._unknowns = state_space.mesh.comm, Unknowns(parameter_space)
        self._symbols = Symbols(state_space, self._unknowns)
        self._guess = np.zeros(self._symbols.ghosts.local)
        self._runs: list[list[Stage]] = []
        self._prepared = False

        self._readings, observers = [], list[Observer]()
        for experiment in self._experiments:
            own = listed(experiment.observe)
            if not own or not all(isinstance(item, PointSensors | Functionals) for item in own):
                raise InputError("`observe` takes PointSensors, Functionals, or a list of them.")
            first = sum(len(observer.points) for observer in observers)
            self._readings.append(readings(own, first, times, self._symbols.u, self._unknowns))
            observers += own
        self._size = sum(len(observer.points) for observer in observers)
        width = state_space.mesh.geometry.dim
        places = [
            o.points[:, :width] if o.points.size else np.full((len(o.points), width), np.nan)
            for o in observers
        ]
        self.sensor_points = np.concatenate(places)
        self.sensor_times = (
            None if times is None else np.hstack([np.asarray(o.times) for o in observers])
        )

    @property
    def state(self) -> fem.Function:
        """The first experiment's solution, at the final time, for the last parameter."""
        self._symbols.u.x.array[:] = self._runs[0][-1].u
        return self._symbols.u

    def solve(self, m: Array) -> Array:
        if not self._prepared:
            self._prepare(m)
        self._unknowns.set(m)
        self._symbols.version += 1
        data = np.zeros(self._size)
        for stages, by_stage in zip(self._runs, self._readings, strict=True):
            for stage, found in zip(stages, by_stage, strict=True):
                stage.equation.solve(stage, self._guess)
                for reading in found:
                    reading.add_to(data, reading.probes.values(stage.u))
        return summed(self._comm, data)

    def jacobian(self, dm: Array) -> Array:
        self._unknowns.set_direction(dm)
        data = np.zeros(self._size)
        for stages, by_stage in zip(self._runs, self._readings, strict=True):
            change = None
            for stage, found in zip(stages, by_stage, strict=True):
                change = stage.equation.linearised(stage, change)
                for reading in found:
                    reading.add_to(data, reading.probes.jacobian(stage.u, change))
        return summed(self._comm, data)

    def adjoint(self, weights: Array) -> Array:
        ghosts, gradient = self._symbols.ghosts, self._unknowns.zeros()
        for stages, by_stage in zip(self._runs, self._readings, strict=True):
            carried: Array | float | None = None
            for stage, found in zip(stages[::-1], by_stage[::-1], strict=True):
                if carried is None and not any(weights[reading.rows].any() for reading in found):
                    continue  # nothing that is weighed has been measured yet
                rhs = np.zeros(ghosts.local)
                for reading in found:
                    reading.probes.add_adjoint(stage.u, reading.transposed(weights), rhs, gradient)
                rhs = ghosts.accumulate(rhs) + (0.0 if carried is None else carried)
                carried = stage.equation.adjoint(stage, rhs, gradient)
        return self._unknowns.stacked(gradient)

    def many_adjoints(self) -> AbstractContextManager[None]:
        """A block in which adjoints at the last parameter are cheaper, if there is one stage."""
        first, *others = (stage for stages in self._runs for stage in stages)
        spaces = self._symbols.space, *self._unknowns.spaces
        blocked = any(space.dofmap.bs > 1 for space in spaces)  # DOLFINx needs square blocks
        return nullcontext() if others or blocked else first.equation.holding_sensitivity(first)

    def _prepare(self, m: Array) -> None:
        """Set the solvers up near `m`, off any special value at which a term would vanish."""
        jitter = np.random.default_rng(0).uniform(size=len(m))
        self._unknowns.set(m + jitter * (1e-3 * m + 1e-5))
        for equation, stage in {stage.equation: stage for stage in self._runs[0]}.items():
            equation.prepare(stage, self._guess)
        self._prepared = True

    def prepare_for(self, priors: Sequence[Prior]) -> None:
        spaces = self._unknowns.spaces
        if len(priors) != len(spaces):
            raise InputError(f"The model has {len(spaces)} unknown(s), but {len(priors)} prior(s).")
        for index, (prior, space) in enumerate(zip(priors, spaces, strict=True)):
            own = getattr(prior, "space", space)
            same = own.mesh is space.mesh and own.ufl_element() == space.ufl_element()
            size = space.dofmap.index_map.size_local * space.dofmap.index_map_bs
            if not self._comm.allreduce(same and size == prior.layout.local_size, MPI.LAND):
                raise InputError(
                    f"Prior {index + 1} is not on the space of the model's unknown {index + 1}. "
                    "Give the priors in the order of the spaces."
                )
        self._prepare(np.concatenate([prior.mean for prior in priors]))

    def bind_quantity(self, function: Callable[[Any, Any], Any]) -> Callable[[], Any]:
        """Compiles a quantity that gives forms; one that gives numbers is called at every draw."""
        argument = self._unknowns.argument
        with np.errstate(all="ignore"):
            given = function(self._symbols.u, argument)
        if not any(isinstance(item, ufl.Form | ufl.core.expr.Expr) for item in listed(given)):
            return lambda: function(self.state, argument)
        forms = [compiled(checked("A quantity", item, 0)) for item in listed(given)]

        def evaluate() -> Array:
            _ = self.state
            values = summed(self._comm, [local_scalar(form) for form in forms])
            return values if isinstance(given, Sequence) else values[0]

        return evaluate
