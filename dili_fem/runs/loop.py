"""A run from the MAP search to the last draw, with its pauses for checkpoints."""

import signal
import time
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

from mpi4py import MPI

import numpy as np

from dili_fem.bayes.posterior import Posterior
from dili_fem.errors import RunError, SolveError
from dili_fem.parallel.failures import on_root
from dili_fem.parallel.team import Team
from dili_fem.runs import targets
from dili_fem.runs.adaptation import Adaptation
from dili_fem.runs.chain import Chain
from dili_fem.runs.ledger import Ledger
from dili_fem.runs.mode import Mode
from dili_fem.runs.options import UNLIMITED
from dili_fem.runs.signals import Signals
from dili_fem.runs.traces import Recorder
from dili_fem.storage import checkpoint
from dili_fem.storage.checkpoint import Placed, Section
from dili_fem.storage.folder import CHECKPOINT
from dili_fem.storage.record import split_columns
from dili_fem.subspace.modes import prior_modes
from dili_fem.subspace.optimise import Search, gauss_newton

type Progress = Callable[[str, int, int | None, str], None]  # phase, done, total, remark

_ROUND_SECONDS = 1.5  # how long the chains run between looks at the clock and the signals


class _StopError(Exception):
    """Ends a run early, once its checkpoint is written."""


class Run:
    """The chains advance in rounds, and meet between rounds to adapt, to report and to stop.

    A round's length follows the clock, but no draw depends on it. Whatever decides a draw is in
    the checkpoint, so a resumed run repeats an unbroken one.
    """

    def __init__(
        self,
        recorder: Recorder,
        team: Team,
        folder: Path,
        signals: Signals,
        progress: Progress,
        began: float,
    ) -> None:
        self._recorder, self._team, self._path = recorder, team, folder / CHECKPOINT
        self._signals, self._progress, self._began = signals, progress, began
        self._posterior: Posterior = recorder.posterior
        self._options = recorder.options
        self._layouts = {"white": self._posterior.layout, "field": self._posterior.prior.layout}
        self._ledger = Ledger(self._posterior, team, began)
        self._saved = time.perf_counter()
        self._search = Search(self._posterior.problem.start)
        self._mode: Mode | None = None  # in group 0
        self._adaptation = Adaptation(self._posterior, team, self._options)
        self._chains: list[Chain] = []
        self._indices = [c for c in range(self._options.chains) if team.owner(c) == team.group]
        self._phase, self._step = "map", 0
        self._round = 0.0  # the seconds that a round of the present length takes
        self._check: int | None = None  # the number of draws at which targets are next checked
        self._ended = ""

    def execute(self, map_only: bool) -> str:
        """Returns how the run ended: "finished", "time limit" or a signal's name."""
        try:
            if self._phase == "map":
                self._find_mode()
            if not map_only:
                self._sample()
            self._ended = "finished"
            self._save()
        except _StopError:
            pass
        return self._ended

    def _find_mode(self) -> None:
        """Group 0 searches, and tells the others when to join in a pause."""
        team = self._team
        self._ledger.enter("map")

        def after_step(cost: float) -> None:
            self._progress("MAP point", self._search.steps, None, f"cost {cost:.6g}")
            team.share(True)
            self._pause()

        if team.leads:
            try:
                state = gauss_newton(self._posterior, self._search, after_step)
                self._progress("Laplace approximation", 0, None, "")
                self._mode = Mode.near(self._posterior, state, self._options)
            except SolveError as error:
                raise RunError(f"The model failed near the MAP point: {error}.") from error
            team.share(False)
        else:
            while team.share(False):
                self._pause()
        self._phase = "start"

    def _sample(self) -> None:
        options, schedule, length = self._options, self._adaptation.schedule, 1
        if self._phase == "start":
            self._pause()
            self._start_chains()
        self._ledger.enter(self._phase)
        while True:
            if self._phase == "warmup" and self._step == schedule.end:
                self._freeze()
            draws = self._step - schedule.end
            if self._phase == "sampling" and (draws >= options.draws or self._targets_met(draws)):
                return
            self._report()
            slowest = self._pause()
            if slowest:
                length = max(1, min(4 * length, int(length * _ROUND_SECONDS / max(slowest, 1e-3))))
            end = schedule.end + (min(options.draws, self._check or UNLIMITED) if draws >= 0 else 0)
            stop = schedule.next_stop(self._step)
            count = int(min(length, end - self._step, stop - self._step))
            began = time.perf_counter()
            self._advance(count, observing=stop < np.inf)
            self._round = (time.perf_counter() - began) * length / count
            if self._step == stop:
                self._adaptation.update(self._step, self._chains)
                self._pool_step_sizes(final=False)
                if self._step == schedule.review:
                    self._adaptation.review(self._chains[0])

    def _start_chains(self) -> None:
        team, mode, layout = self._team, self._mode, self._posterior.layout
        self._ledger.enter("warmup")
        laplace = self._adaptation.begin(mode)
        centre = team.share_rows(layout, mode.v[None] if mode else None)[0]
        misfit = team.share(mode.misfit if mode else 0.0)
        if self._options.modes:
            self._recorder.modes = team.share_rows(
                layout, prior_modes(self._posterior) if mode else None
            )
        self._chains = [
            Chain.dispersed(self._recorder, i, centre, laplace, misfit) for i in self._indices
        ]
        if mode:
            mode.basis = mode.basis[:0].copy()
        self._phase = "warmup"

    def _advance(self, count: int, observing: bool) -> None:
        schedule, gaussian = self._adaptation.schedule, self._adaptation.gaussian
        for chain in self._chains:
            for step in range(self._step, self._step + count):
                if self._phase == "warmup":
                    chain.warm(gaussian, averaging=step >= schedule.averaging_from)
                else:
                    chain.draw(gaussian)
                if observing and step >= schedule.settled:
                    chain.observe(gaussian)
        self._step += count

    def _pool_step_sizes(self, final: bool) -> None:
        if self._phase != "warmup":
            return
        tuners = self._team.pool({chain.index: chain.tuners for chain in self._chains})
        for name in tuners[0]:
            mean = np.mean([own[name].average if final else own[name].log_size for own in tuners])
            for chain in self._chains:
                chain.tuners[name].log_size = float(mean)

    def _freeze(self) -> None:
        self._pool_step_sizes(final=True)
        self._adaptation.freeze()
        for chain in self._chains:
            self._posterior.forget()
            chain.settle(chain.state, recording=True)
        self._phase, self._check = "sampling", self._first_check()
        self._ledger.enter("sampling")

    def _first_check(self) -> int | None:
        return targets.FIRST_CHECK if self._options.ess or self._options.calls else None

    def _targets_met(self, draws: int) -> bool:
        options, ess = self._options, 0.0
        if self._check is None or draws < self._check:
            return False
        if options.ess:
            traces = self._team.collect(
                {chain.index: chain.traces.trace.array for chain in self._chains}
            )
            columns = self._recorder.columns
            ess = on_root(
                self._team.world,
                lambda: targets.least_ess(split_columns(columns, np.array(traces)), options),
            )
        check = targets.next_check(
            draws, ess, sum(self._ledger.calls("sampling").values()), options
        )
        self._check = check or draws
        return check is None

    def _report(self) -> None:
        warmup, rank = self._adaptation.schedule.end, self._adaptation.gaussian.rank
        if self._phase == "warmup":
            self._progress("Warm-up", self._step, warmup, f"LIS rank {rank}")
        else:
            total = self._options.draws if self._options.draws < UNLIMITED else None
            self._progress("Sampling", self._step - warmup, total, "")

    def _pause(self) -> float:
        """Agree on whether to write a checkpoint, and to stop. Returns the slowest round."""
        now, signals, limit = time.perf_counter(), self._signals, self._options.max_seconds
        due = signals.checkpoint or now - self._saved >= self._options.checkpoint_seconds
        late = limit is not None and now - self._began + self._round >= limit
        signals.checkpoint = False
        flags = np.array([signals.stop, late, due, self._round], dtype=float)
        self._team.world.Allreduce(MPI.IN_PLACE, flags, MPI.MAX)
        if flags[0] or flags[1]:
            self._ended = signal.Signals(int(flags[0])).name if flags[0] else "time limit"
        if flags[:3].any():
            self._save()
        if self._ended:
            raise _StopError
        return float(flags[3])

    def _save(self) -> None:
        with self._ledger.aside("checkpoints"):
            sections = {f"chain_{chain.index}": chain.section() for chain in self._chains}
            ledger = self._ledger.section()
            if self._team.leads:
                sections |= self._shared_sections() | {"ledger": ledger}
            checkpoint.write(self._path, self._team, self._layouts, sections)
        self._saved = time.perf_counter()

    def _shared_sections(self) -> dict[str, Section]:
        run = {
            "phase": self._phase,
            "step": self._step,
            "check": self._check,
            "ended": self._ended,
            "ranks": self._team.world.size,
            "groups": self._team.groups,
            "columns": self._recorder.columns,
            "modes": Placed("white", self._recorder.modes),
        }
        if self._mode is None:
            return {
                "run": run,
                "search": asdict(self._search) | {"v": Placed("white", self._search.v)},
            }
        subspace = {"subspace": self._adaptation.section()} if self._chains else {}
        return {"run": run, "mode": self._mode.section(), **subspace}

    def restore(self, new_end: bool) -> None:
        def read(name: str) -> Section:
            return checkpoint.read(self._path, self._layouts, name)

        run = read("run")
        self._phase, self._step, self._recorder.modes = run["phase"], run["step"], run["modes"]
        self._ledger.restore(read("ledger"))
        if self._phase == "map":
            self._search = Search(**read("search"))
        elif self._team.leads:
            self._mode = Mode(**read("mode"))
        if self._phase in ("warmup", "sampling"):
            self._adaptation.restore(read("subspace"))
            self._chains = [
                Chain.restored(self._recorder, i, read(f"chain_{i}")) for i in self._indices
            ]
        if self._phase == "sampling":
            self._adaptation.freeze()
            self._check = self._first_check() if new_end else run["check"]
