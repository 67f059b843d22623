"""The coarse models are corrected, at the coarsest one's MAP point, to predict the finest."""

from dataclasses import replace

import numpy as np

from dili_fem.bayes.posterior import Posterior
from dili_fem.errors import RunError, SolveError
from dili_fem.parallel.layout import Array
from dili_fem.parallel.streams import Stream
from dili_fem.runs.chain import plausible_draw
from dili_fem.runs.ladder import Ladder
from dili_fem.runs.mode import lifted_mode, mode_entries, mode_near, stored_modes
from dili_fem.runs.phase import Status, Work
from dili_fem.runs.phases.map_point import MapPoint
from dili_fem.storage.checkpoint import Entry, Reader
from dili_fem.storage.records import CorrectionRecord, LinkRecord, Mode
from dili_fem.subspace.discrepancy import Discrepancy, discrepancy
from dili_fem.subspace.gaussian import Gaussian
from dili_fem.subspace.optimise import Search, gauss_newton_step

_DRAWS = 10  # from the Laplace approximation, for a first offset
_FLOOR = 0.02  # of a prediction that must be positive


class Correction:
    """Group 0 corrects a level at a time, and then finds the `modes` of the corrected posterior."""

    name, account = "correction", "warmup"

    def __init__(self, work: Work, ladder: Ladder, found: MapPoint) -> None:
        self._work, self._ladder, self._found = work, ladder, found
        self.modes: list[Mode] = []
        self._lifted: list[Mode] = []  # the same on the finest mesh, for the results

    @property
    def posterior(self) -> Posterior:
        return self._ladder.corrected[0]

    def begin(self) -> None:
        pass

    def finished(self) -> bool:
        return self._work.team.share(len(self.modes) == len(self._found.modes))

    def status(self) -> Status:
        ladder = self._ladder
        return Status("Correcting the coarse model", len(ladder.links), len(ladder.restrictions))

    def advance(self) -> None:
        try:
            if self._ladder.uncorrected:
                self._correct(self._ladder.uncorrected - 1)
            elif self._work.team.leads:
                self._find_mode(self._found.modes[len(self.modes)])
        except SolveError as error:
            raise RunError(
                f"A finer model failed near the coarsest one's MAP point: {error}. Try a finer "
                "--coarse, or none."
            ) from error

    def _correct(self, level: int) -> None:
        team, ladder = self._work.team, self._ladder
        above, plain, floor = ladder.corrected[0], ladder.plain[level], None
        if team.leads:
            anchor = self._raised(self._found.modes[0].v, level, None)
            restriction, most = ladder.restrictions[level], self._work.options.lis_storage
            found, offset = discrepancy(above, plain, restriction, anchor, most)
            predicted, likelihood = self._found.modes[0].predicted, above.problem.likelihood
            if likelihood and (predicted > 0).all() and np.isinf(likelihood.misfit(-predicted)):
                floor = _FLOOR * predicted
            ladder.add(found, offset, floor)
            self._try_out(level)
        if team.groups > 1:
            self._share(level, above)

    def _raised(self, v: Array, level: int, stream: Stream | None) -> Array:
        """From the coarsest white space to the one above `level`, with the rest zero or noise."""
        ladder = self._ladder
        layouts = [
            posterior.layout
            for posterior in (
                *ladder.plain[1 : level + 1],
                ladder.corrected[level + 1 - ladder.uncorrected],
            )
        ]
        for restriction, layout in zip(ladder.restrictions, layouts, strict=False):
            finer = stream.normal(layout) if stream else np.zeros(layout.local_size)
            seen = finer[: restriction.fine_size]
            seen += restriction.apply_transpose(v - restriction.apply(seen))
            v = finer
        return v

    def _try_out(self, level: int) -> None:
        """Take the offset from draws around all modes. Drop the linear term if it does harm."""
        ladder, coarsest, modes = self._ladder, self._found.posterior, self._found.modes
        (corrected, above, *_), forward = ladder.corrected, ladder.forward(level)
        stream, likelihood = (
            Stream(self._work.options.seed, "correction", level),
            above.problem.likelihood,
        )
        assert likelihood
        errors, linear = [], []
        for number in range(_DRAWS):
            mode = modes[number % len(modes)]
            laplace = Gaussian.from_hessian(coarsest.layout, mode.eigenvalues, mode.basis, mode.v)
            try:
                draw = plausible_draw(coarsest, mode.v, laplace, mode.misfit, stream)
                truth = above.evaluate(self._raised(draw.v, level, stream))
                guess = corrected.evaluate(ladder.links[0].down(truth.v))
            except SolveError:
                continue
            errors.append(truth.predicted - guess.predicted)
            linear.append(forward.linear_term(guess.m))
        if len(errors) < 2:
            return

        def spread(rows: Array) -> float:
            white = [likelihood.fisher_root(modes[0].predicted, row) for row in rows]
            return float(np.var(white, axis=0).sum())

        left, without = np.array(errors), np.add(errors, linear)
        if spread(without) < spread(left):
            left, forward.shapes = without, np.zeros_like(forward.shapes)
        forward.offset = forward.offset + left.mean(axis=0)

    def _share(self, level: int, above: Posterior) -> None:
        team, ladder = self._work.team, self._ladder
        mine = ladder.discrepancies[0] if team.leads else None
        extra = team.share_rows(above.layout, mine.extra if mine else None)
        inside = team.share_rows(ladder.plain[level].layout, mine.inside if mine else None)
        small = team.share(mine and replace(self._record(level), inside=np.empty(0)))
        if small and not team.leads:
            self._add(LinkRecord(extra), replace(small, inside=inside))

    def _find_mode(self, plain: Mode) -> None:
        posterior = self.posterior
        search = Search(np.pad(plain.v, (0, posterior.layout.local_size - len(plain.v))))
        state = posterior.evaluate(search.v)
        while not search.over:
            state = gauss_newton_step(posterior, search, state)
        self.modes.append(mode_near(posterior, state, self._work.options))
        self._lifted.append(lifted_mode(self._work.posterior, self._ladder.links, self.modes[-1]))
        plain.basis = plain.basis[:0].copy()

    def _record(self, level: int) -> CorrectionRecord:
        ladder = self._ladder
        found, forward = ladder.discrepancies[level - ladder.uncorrected], ladder.forward(level)
        return CorrectionRecord(
            found.inside, found.outside, forward.shapes, forward.offset, forward.floor
        )

    def _add(self, link: LinkRecord, stored: CorrectionRecord) -> None:
        found = Discrepancy(link.extra, stored.inside, stored.outside, stored.shapes)
        self._ladder.add(found, stored.offset, stored.floor)

    def save(self) -> list[Entry]:
        ladder, entries = self._ladder, []
        for place, link in enumerate(ladder.links if self._work.team.leads else ()):
            level = place + ladder.uncorrected
            above, plain = ladder.corrected[place + 1], ladder.plain[level]
            entries.append(Entry(f"correction_{level}", LinkRecord(link.extra), above.prior))
            entries.append(Entry(f"correction_{level}", self._record(level), plain.prior))
        entries += mode_entries("corrected_mode", self.modes, self.posterior.prior)
        return entries + mode_entries("mode", self._lifted, self._work.posterior.prior)

    def restore(self, reader: Reader) -> None:
        ladder = self._ladder
        while reader.has(section := f"correction_{ladder.uncorrected - 1}"):
            plain = ladder.plain[ladder.uncorrected - 1]
            link = reader.read(section, LinkRecord, ladder.corrected[0].prior)
            self._add(link, reader.read(section, CorrectionRecord, plain.prior))
        if self._work.team.leads:
            self.modes = stored_modes(reader, "corrected_mode", self.posterior.prior)
            self._lifted = stored_modes(reader, "mode", self._work.posterior.prior)
