"""One Markov chain: its state, its random stream and its step sizes."""

from dataclasses import asdict

import numpy as np

from dili_fem.bayes.posterior import State
from dili_fem.errors import SolveError
from dili_fem.parallel.layout import Array
from dili_fem.parallel.streams import Stream
from dili_fem.runs.traces import Recorder, Rows, Traces
from dili_fem.samplers.catalogue import SAMPLERS
from dili_fem.samplers.move import Move, Outcome
from dili_fem.samplers.tuning import Tuner
from dili_fem.storage.checkpoint import Placed, Section
from dili_fem.subspace.gaussian import Gaussian

_STATE_PLACES = {
    "v": "white",
    "gradient": "white",
    "momentum": "white",
    "m": "field",
    "parameter_gradient": "field",
}


class Chain:
    """Everything that decides a chain's next draws, given the Gaussian that all chains share."""

    def __init__(
        self, recorder: Recorder, index: int, state: State, stored: Section | None = None
    ) -> None:
        self.index, self.state = index, state
        self._posterior, options = recorder.posterior, recorder.options
        self._moves = SAMPLERS[options.sampler].moves
        self._uses_gradient = SAMPLERS[options.sampler].uses_gradient
        self._stream = Stream(options.seed, "chain", index)
        self.traces = Traces(recorder, index, stored)
        stored = stored or {}
        self._stream.position = stored.get("position", 0)
        tuners = stored.get("tuners", {})
        self.tuners = {move.tunes: Tuner(**tuners.get(move.tunes, {})) for move in self._moves}
        # Since the adaptation last looked: the coordinates in the LIS. Since the start: Σ v.
        self.window = Rows(stored.get("window", np.empty((0, 0))))
        self.total: Array = stored.get("total", np.zeros_like(state.v))

    @classmethod
    def dispersed(
        cls, recorder: Recorder, index: int, mode: Array, laplace: Gaussian, misfit: float
    ) -> "Chain":
        """A chain that starts at a draw from the Laplace approximation.

        Such a draw can fit the data far worse than any posterior sample, or lie in another
        basin. It is pulled towards the MAP point until its misfit is plausible.
        """
        posterior = recorder.posterior
        offset = laplace.power(
            Stream(recorder.options.seed, "start", index).normal(laplace.layout), 0.5
        )
        plausible = misfit + 20 + 3 * (1 - laplace.variances).sum()
        for scale in (*0.75 ** np.arange(30), 0.0):
            try:
                chain = cls(recorder, index, posterior.evaluate(mode + scale * offset))
                if chain.state.misfit <= plausible:
                    chain.settle(chain.state, recording=False)
                    break
            except SolveError:
                continue
        return chain

    @classmethod
    def restored(cls, recorder: Recorder, index: int, stored: Section) -> "Chain":
        quantities = stored["quantities"] and {
            k: np.array(v) for k, v in stored["quantities"].items()
        }
        vectors = {name: stored[name] for name in _STATE_PLACES if name in stored}
        state = State(
            misfit=stored["misfit"], predicted=stored["predicted"], quantities=quantities, **vectors
        )
        return cls(recorder, index, state, stored)

    def warm(self, gaussian: Gaussian, averaging: bool) -> None:
        """A warm-up step, which tunes the step sizes."""
        for move in self._moves:
            outcome = self._move(move, gaussian, recording=False)
            self.tuners[move.tunes].update(move, outcome.probability, averaging)

    def draw(self, gaussian: Gaussian) -> None:
        before = self._posterior.calls.total()
        outcomes = [
            self._move(move, gaussian, True) for move in self._moves if not move.warmup_only
        ]
        self.traces.record(self.state, outcomes, self._posterior.calls.total() - before)

    def observe(self, gaussian: Gaussian) -> None:
        """Keep what the adaptation needs of the present state."""
        self.window.append(gaussian.project(self.state.v))
        self.total += self.state.v

    def settle(self, state: State, recording: bool) -> None:
        """Take all that later steps need from a state, while the model still holds its solution."""
        if self._uses_gradient:
            self._posterior.parameter_gradient(state)
        if recording:
            self._posterior.quantities(state)

    def _move(self, move: Move, gaussian: Gaussian, recording: bool) -> Outcome:
        sizes = {name: tuner.size for name, tuner in self.tuners.items()}
        state, outcome = move(self._posterior, gaussian, self.state, sizes, self._stream)
        try:
            self.settle(state, recording)
        except SolveError:
            return Outcome(0.0, False, True)
        self.state = state
        return outcome

    def section(self) -> Section:
        state = self.state
        vectors = {name: getattr(state, name) for name in _STATE_PLACES}
        return {
            **{k: v if v is None else Placed(_STATE_PLACES[k], v) for k, v in vectors.items()},
            "misfit": state.misfit,
            "predicted": state.predicted,
            "quantities": state.quantities and {k: v.tolist() for k, v in state.quantities.items()},
            "position": self._stream.position,
            "tuners": {name: asdict(tuner) for name, tuner in self.tuners.items()},
            "window": self.window.array,
            "total": Placed("white", self.total),
            **self.traces.section(),
        }
