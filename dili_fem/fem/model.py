"""The forward map of a PDE: a sweep over each experiment's stages, and its exact derivatives."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from numbers import Integral
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from dili_fem.bayes.checks import finite
from dili_fem.bayes.protocols import Prior
from dili_fem.errors import InputError
from dili_fem.fem.assembly import local_scalar
from dili_fem.fem.conditions import Conditions, Dirichlet
from dili_fem.fem.equation import Equation, Stage, Symbols
from dili_fem.fem.experiments import (
    Experiment,
    Observer,
    Sources,
    listed,
    readings,
    stage_positions,
)
from dili_fem.fem.forms import checked, compiled
from dili_fem.fem.observers import Functionals, PointSensors
from dili_fem.fem.spaces import Unknowns, numbers, same_dofs
from dili_fem.fem.watch import Watch
from dili_fem.linalg.solvers import PetscOptions
from dili_fem.parallel.failures import together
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
        if state_space.mesh.geometry.x.dtype != np.float64:
            raise InputError("The mesh is in single precision. Create it with `dtype=np.float64`.")
        if (observe is None) == (not experiments):
            raise InputError("Give either `observe` or `experiments`.")
        self._experiments = listed(experiments) if observe is None else [Experiment(observe)]
        if not all(isinstance(experiment, Experiment) for experiment in self._experiments):
            raise InputError("`experiments` takes a list of Experiment objects.")
        self._comm, self._unknowns = state_space.mesh.comm, Unknowns(parameter_space)
        self._symbols = Symbols(state_space, self._unknowns)
        self._guess = np.zeros(self._symbols.ghosts.local)
        self._runs: list[list[Stage]] = []
        self._times = times
        self._drives: list[tuple[Sources, Dirichlet]] = []
        self._prepared = self._solved = False
        self.sensor_labels: list[str] = []

        self._readings, observers = [], list[Observer]()
        for index, experiment in enumerate(self._experiments):
            own = listed(experiment.observe)
            if not own or not all(isinstance(item, PointSensors | Functionals) for item in own):
                raise InputError("`observe` takes PointSensors, Functionals, or a list of them.")
            first = sum(len(observer.points) for observer in observers)
            self._readings.append(readings(own, first, times, self._symbols.u, self._unknowns))
            observers += own
            where = f" in experiment {index}" if len(self._experiments) > 1 else ""
            self.sensor_labels += [label + where for observer in own for label in observer.labels]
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

    def _equations(
        self,
        residual: ufl.Form,
        bcs: Conditions,
        times: list[float],
        options: PetscOptions | None,
        mean_weights: Array | None = None,
    ) -> list[Equation]:
        """Each experiment's equation. Those that constrain the same dofs have the same one."""
        symbols, equations = self._symbols, list[Equation]()
        default = None
        for experiment in self._experiments:
            if experiment.bcs is None:
                dirichlet = default = default or Dirichlet(symbols, bcs, times)
            else:
                dirichlet = Dirichlet(symbols, experiment.bcs, times)
            marks = dirichlet.constrained
            differences = [(marks != other.constrained).sum() for _, other in self._drives]
            alike = np.flatnonzero(summed(self._comm, differences) == 0)
            if alike.size:
                equations.append(equations[alike[0]])
            else:
                equations.append(Equation(symbols, residual, marks, options, mean_weights))
            sources = Sources(symbols.space, symbols.ghosts, experiment.source)
            self._drives.append((sources, dirichlet))
        return equations

    def _drive(self) -> None:
        """Gives the stages their sources and Dirichlet values, and notes what all these rest on."""
        terms = [term for equation in self._first_stages() for term in equation.terms]
        for stages, (sources, dirichlet) in zip(self._runs, self._drives, strict=True):
            source = sources.vector()
            driven = stages[-len(dirichlet.values) :]  # all but an initial state
            for stage, fixed in zip(driven, dirichlet.values, strict=True):
                stage.source, stage.fixed = source, fixed
            terms += [*self._symbols.others(*sources.forms), *dirichlet.terms]
        self._watch = Watch(terms)

    def _refresh(self) -> None:
        for dirichlet in dict.fromkeys(dirichlet for _, dirichlet in self._drives):
            dirichlet.evaluate()
        for equation in self._first_stages():
            equation.forget()
        self._drive()

    def _first_stages(self) -> dict[Equation, Stage]:
        first: dict[Equation, Stage] = {}
        for stages in self._runs:
            for stage in stages:
                first.setdefault(stage.equation, stage)
        return first

    def _accepted(self, read: Callable[..., Array], *arguments: Any) -> tuple[Array, bool]:
        """A caller's vector, and whether the forms' values have changed. One vote settles both."""
        error, changed = None, self._watch.changed()
        try:
            vector = read(*arguments)
        except InputError as caught:
            error = caught
        refused = error is not None
        if self._comm.size > 1:
            refused, changed = summed(self._comm, (refused, changed)) > 0
        if refused:
            with together(self._comm):
                if error:
                    raise error
        return vector, changed

    def _require_solution(self, method: str, changed: bool = False) -> None:
        if not self._solved:
            raise InputError(f"`{method}` works at the last solution, so call `solve` first.")
        if changed:
            raise InputError(
                "A Constant or a Function of the model has changed since the last solution. "
                f"Call `solve` again before `{method}`."
            )

    @property
    def state(self) -> fem.Function:
        """The first experiment's solution, at the final time, for the last parameter."""
        self._symbols.u.x.array[:] = self._runs[0][-1].u
        return self._symbols.u

    @property
    def parameter(self) -> Any:
        """The unknowns' functions as the residual gets them, holding the last parameter."""
        return self._unknowns.argument

    def state_at(self, experiment: int = 0, time: float | None = None) -> fem.Function:
        """An experiment's state for the last parameter, as a new Function.

        The default time is the final one. Between steps the state is interpolated linearly.
        """
        self._require_solution("state_at")
        if not isinstance(experiment, Integral) or not 0 <= int(experiment) < len(self._runs):
            raise InputError(f"The experiments are 0 to {len(self._runs) - 1}, not {experiment!r}.")
        stages = self._runs[experiment]
        position = len(stages) - 1.0
        if time is not None:
            if self._times is None:
                raise InputError("The model is steady, so its state has no `time`.")
            position = stage_positions(
                finite("time", time, 1), self._times, lambda _: "`state_at`"
            )[0]
        before, after, share = stages[int(position)], stages[math.ceil(position)], position % 1
        state = fem.Function(self._symbols.space, name="state")
        state.x.array[:] = (1 - share) * before.u + share * after.u
        return state

    def solve(self, m: Any) -> Array:
        """The predictions. `m` is this rank's entries, or a Function or number for each unknown."""
        m, changed = self._accepted(self._unknowns.vector, "the parameter", m)
        self._solved = False
        if changed:
            self._refresh()
        if not self._prepared:
            m = m.copy()  # it may be a view of the function that preparing overwrites
            self._prepare(self._unknowns.nudged(m))
        self._unknowns.set(m)
        self._symbols.version += 1
        data = np.zeros(self._size)
        for stages, by_stage in zip(self._runs, self._readings, strict=True):
            for stage, found in zip(stages, by_stage, strict=True):
                stage.equation.solve(stage, self._guess)
                for reading in found:
                    reading.add_to(data, reading.probes.values(stage.u))
        self._solved = True
        return summed(self._comm, data)

    def jacobian(self, dm: Any) -> Array:
        dm, changed = self._accepted(self._unknowns.vector, "the direction", dm)
        self._require_solution("jacobian", changed)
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
        data = self._size, f"the model predicts {self._size} data"
        weights, changed = self._accepted(numbers, "`weights`", weights, *data)
        self._require_solution("adjoint", changed)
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
        """Set the solvers up at `m`, which is off any special value at which a term vanishes."""
        self._solved = False
        self._unknowns.set(m)
        self._symbols.version += 1
        for equation, stage in self._first_stages().items():
            equation.prepare(stage, self._guess)
        self._prepared = True

    def prepare_for(self, priors: Sequence[Prior] | Mapping[str, Prior]) -> None:
        """A dict gives the unknowns their names, too."""
        names = list(priors) if isinstance(priors, Mapping) else []
        priors = list(priors.values()) if isinstance(priors, Mapping) else priors
        spaces = self._unknowns.spaces
        if len(priors) != len(spaces):
            raise InputError(f"The model has {len(spaces)} unknown(s), but {len(priors)} prior(s).")
        for index, (prior, space) in enumerate(zip(priors, spaces, strict=True)):
            same = same_dofs(getattr(prior, "space", space), space)
            size = space.dofmap.index_map.size_local * space.dofmap.index_map_bs
            if not self._comm.allreduce(same and size == prior.layout.local_size, MPI.LAND):
                raise InputError(
                    f"Prior {index + 1} is not on the space of the model's unknown {index + 1}. "
                    "Give the priors in the order of the spaces."
                )
        self._unknowns.names, near_mean = names, []
        for prior in priors:  # the prior's deviation is the unknown's natural unit
            near_mean.append(prior.mean + 1e-3 * prior.apply(1 + np.cos(prior.white.indices) / 2))
        if self._comm.allreduce(self._watch.changed(), MPI.LOR):
            self._refresh()
        self._prepare(np.concatenate(near_mean))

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
