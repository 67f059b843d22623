"""Moves for a posterior with held scales: the sampler's own, given them, and the scales'."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from dili_fem.bayes.posterior import Posterior, State
from dili_fem.parallel.layout import Array
from dili_fem.parallel.streams import Stream
from dili_fem.samplers.jumps import Atlas
from dili_fem.samplers.move import Move, Propose, StepSizes
from dili_fem.subspace.conditional import Conditionals, transported
from dili_fem.subspace.gaussian import Gaussian

_TARGET = 0.35  # the acceptance rate to aim for
_RARELY = 0.2  # the share of short steps in which the lengths move
_SLICE = 4.0  # prior deviations
_FITTED = 0.25  # the share of the data that the field can fit, from which noise moves it too


class ScaleMoves:
    """All take the Gaussian that was fitted at the anchor, and each is reversible."""

    def __init__(self, posterior: Posterior, long_steps: bool) -> None:
        self._long_steps = long_steps  # whether the sampler's step is a whole trajectory
        self._posterior, self._scales = posterior, posterior.scales
        self._conditionals, scales = Conditionals(posterior), posterior.scales
        self.shifts = [
            Move(partial(self._shift, number), name, _TARGET, 3 * scales.spreads[number])
            for number, name in enumerate(f"ln {name}" for name in scales.names)
        ]

    def holding(self, move: Move) -> Move:
        """A sampler's move, at the state's scales."""
        retry = move.retry and partial(self._held, move.retry)
        return replace(move, propose=partial(self._held, move.propose), retry=retry)

    def own(self, gaussian: Gaussian, backwards: bool, stream: Stream) -> list[Move]:
        """The scales' moves in one step. Lengths cost the most, and noise levels mix best."""
        noise, order = self._scales.noise, -1 if backwards else 1
        moves = [Move(partial(self._redraw, noise[::order]), "", 0.0)] if noise else []
        lengths = [self.shifts[number] for number in sorted(self._scales.length_numbers)]
        others = [move for move in self.needed_shifts(gaussian) if move not in lengths]
        if self._long_steps:
            deviations = [move for move in others if self.shifts.index(move) not in noise]
            moves += [*lengths, *others, *lengths, *deviations]
        else:
            moves += [*others, *lengths] if stream.uniform() < _RARELY else others
        return moves[::order]

    def needed_shifts(self, gaussian: Gaussian) -> list[Move]:
        """Given the field, a noise level is free to move, unless the field fits much noise."""
        fitted = np.maximum(1 - gaussian.variances, 0.0).sum()
        tied = fitted > _FITTED * (self._posterior.data_count or 0)
        return [move for k, move in enumerate(self.shifts) if tied or k not in self._scales.noise]

    def atlas_at(self, atlas: Atlas, state: State) -> Atlas:
        values = self._scales.of(state.m)
        return atlas.of([self._conditionals.given(g, values) for g in atlas.gaussians])

    def at_anchor(self, gaussian: Gaussian, state: State) -> Array:
        """The state's white vector, carried to the posterior at the anchor."""
        here = self._conditionals.given(gaussian, self._scales.of(state.m))
        there = self._conditionals.given(gaussian, self._scales.anchor)
        return transported(state.v, here, there)[0]

    def _held(
        self,
        propose: Propose,
        posterior: Posterior,
        gaussian: Gaussian,
        state: State,
        sizes: StepSizes,
        stream: Stream,
    ) -> tuple[State, float]:
        values = self._scales.of(state.m)
        with posterior.holding(values):
            given = self._conditionals.given(gaussian, values)
            return propose(posterior, given, state, sizes, stream)

    def _shift(
        self,
        number: int,
        posterior: Posterior,
        gaussian: Gaussian,
        state: State,
        sizes: StepSizes,
        stream: Stream,
    ) -> tuple[State, float]:
        """A step in one scale, which takes `v` from its Gaussian before to that after.

        So the field stays where the data fix it, as in a centred update, and its white noise stays
        where they do not, as in a non-centred one. Short steps gain little, and are not tried.
        """
        sign = math.copysign(1.0, stream.uniform() - 0.5)
        step = sign * (0.6 + 0.8 * stream.uniform()) * sizes[self.shifts[number].tunes]
        before = self._scales.of(state.m)
        after = before * np.exp(step * self._scales.directions[number])
        if np.isinf(self._scales.log_prior(after)):
            return state, -math.inf
        here, there = (self._conditionals.given(gaussian, values) for values in (before, after))
        v, log_ratio = transported(state.v, here, there)
        with posterior.holding(after):
            proposal = posterior.evaluate(v)
        proposal.momentum = state.momentum
        log_ratio += posterior.log_joint(proposal.predicted, after)
        log_ratio -= posterior.log_joint(state.predicted, before)
        return proposal, log_ratio - 0.5 * posterior.layout.dot(v - state.v, v + state.v)

    def _redraw(
        self,
        numbers: list[int],
        posterior: Posterior,
        _: Gaussian,
        state: State,
        __: StepSizes,
        stream: Stream,
    ) -> tuple[State, float]:
        """Each noise level in turn, given the predictions, by slice sampling: no model call."""
        values = self._scales.of(state.m)
        density = posterior.log_joint(state.predicted, values)
        for number in numbers:
            floor, width = density + math.log(stream.uniform()), self._scales.spreads[number]
            left = -_SLICE * width * stream.uniform()
            right, start = left + _SLICE * width, values[number]
            while True:
                step = left + (right - left) * stream.uniform()
                values[number] = start * math.exp(step)
                density = posterior.log_joint(state.predicted, values)
                if posterior.layout.comm.bcast(density >= floor):
                    break
                left, right = (step, right) if step < 0 else (left, step)
        return posterior.with_noise(state, values), 0.0
