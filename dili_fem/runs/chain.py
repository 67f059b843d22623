"""One Markov chain: its state, its random stream and its step sizes."""

from dataclasses import asdict, replace

import numpy as np

from dili_fem.bayes.posterior import Posterior, State
from dili_fem.errors import SolveError
from dili_fem.parallel.layout import Array
from dili_fem.parallel.streams import Stream
from dili_fem.runs.options import Options
from dili_fem.runs.traces import Rows
from dili_fem.samplers.catalogue import SAMPLERS
from dili_fem.samplers.move import Move, Outcome
from dili_fem.samplers.tuning import Tuner
from dili_fem.storage.checkpoint import Entry, Reader
from dili_fem.storage.records import ChainRecord, StateRecord
from dili_fem.storage.sections import values_of
from dili_fem.subspace.gaussian import Gaussian


def state_record(state: State) -> StateRecord:
    quantities = state.quantities and {k: v.tolist() for k, v in state.quantities.items()}
    return replace(StateRecord(**values_of(state)), quantities=quantities)


def stored_state(record: StateRecord) -> State:
    quantities = record.quantities and {k: np.array(v) for k, v in record.quantities.items()}
    return replace(State(**values_of(record)), quantities=quantities)


class Chain:
    """Everything that decides a chain's next draws, given the Gaussian that all chains share."""

    def __init__(self, posterior: Posterior, options: Options, index: int, state: State) -> None:
        self._posterior, self.index, self.state = posterior, index, state
        self._moves = SAMPLERS[options.sampler].moves
        self._uses_gradient = SAMPLERS[options.sampler].uses_gradient
        self.stream = Stream(options.seed, "chain", index)
        self.tuners = {move.tunes: Tuner() for move in self._moves}
        # Since the adaptation last looked: the coordinates in the LIS. Since the start: Σ v.
        self.window, self.total = Rows(np.empty((0, 0))), np.zeros_like(state.v)

    @classmethod
    def dispersed(
        cls,
        posterior: Posterior,
        options: Options,
        index: int,
        mode: Array,
        laplace: Gaussian,
        misfit: float,
    ) -> "Chain":
        """A chain that starts at a draw from the Laplace approximation.

        Such a draw can fit the data far worse than any posterior sample, or lie in another
        basin. It is pulled towards the MAP point until its misfit is plausible.
        """
        offset = laplace.power(Stream(options.seed, "start", index).normal(laplace.layout), 0.5)
        plausible = misfit + 20 + 3 * (1 - laplace.variances).sum()
        for scale in (*0.75 ** np.arange(30), 0.0):
            try:
                chain = cls(posterior, options, index, posterior.evaluate(mode + scale * offset))
                if chain.state.misfit <= plausible:
                    chain.settle(chain.state, recording=False)
                    break
            except SolveError:
                continue
        return chain

    @classmethod
    def restored(
        cls, posterior: Posterior, options: Options, index: int, reader: Reader, section: str
    ) -> "Chain":
        state = stored_state(reader.read(section, StateRecord, posterior.prior))
        chain = cls(posterior, options, index, state)
        stored = reader.read(section, ChainRecord, posterior.prior)
        chain.stream.position, chain.total = stored.position, stored.total
        chain.tuners = {name: Tuner(**tuner) for name, tuner in stored.tuners.items()}
        chain.window = Rows(stored.window)
        return chain

    def warm(self, gaussian: Gaussian, averaging: bool) -> None:
        """A warm-up step, which tunes the step sizes."""
        for move in self._moves:
            outcome = self._move(move, gaussian, recording=False)
            self.tuners[move.tunes].update(move, outcome.probability, averaging)

    def draw(self, gaussian: Gaussian) -> list[Outcome]:
        return [self._move(move, gaussian, True) for move in self._moves if not move.warmup_only]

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
        state, outcome = move(self._posterior, gaussian, self.state, sizes, self.stream)
        try:
            self.settle(state, recording)
        except SolveError:
            return Outcome(0.0, False, True)
        self.state = state
        return outcome

    def save(self, section: str) -> list[Entry]:
        tuners = {name: asdict(tuner) for name, tuner in self.tuners.items()}
        own = ChainRecord(self.stream.position, tuners, self.window.array, self.total)
        return [Entry(section, r, self._posterior.prior) for r in (state_record(self.state), own)]
