"""From a model and its options to a run in a folder."""

import shlex
import signal
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

from mpi4py import MPI

from dili_fem.bayes.posterior import Posterior
from dili_fem.bayes.problem import Problem
from dili_fem.diagnostics.estimates import scalars
from dili_fem.errors import InputError, RunError, unknown_name
from dili_fem.jobs.environment import job, versions
from dili_fem.jobs.models import Model, ModelLike, ranks_for
from dili_fem.jobs.progress import showing_progress
from dili_fem.jobs.result import Result
from dili_fem.jobs.settings import as_json
from dili_fem.parallel.failures import on_root
from dili_fem.parallel.garbage import freed_afterwards
from dili_fem.parallel.layout import Array
from dili_fem.parallel.team import Team
from dili_fem.runs.ledger import Ledger
from dili_fem.runs.loop import Run
from dili_fem.runs.options import UNLIMITED, Options
from dili_fem.runs.phase import Progress, Work
from dili_fem.runs.plan import phases
from dili_fem.runs.signals import Signals
from dili_fem.storage import folder as files
from dili_fem.storage.description import (
    Outline,
    fingerprint,
    outline_of,
    probe,
    refuse_changes,
    write_problem,
)
from dili_fem.storage.record import Record
from dili_fem.storage.records import Description

_ENDS = {"draws", "ess", "calls"}  # the options that end sampling
_WORTH_FREEING = 10_000  # unknowns; Python's collector takes a tenth of a second


class _Built(NamedTuple):
    """A problem that has been tried once, the options completed for it, and its fingerprint."""

    posterior: Posterior
    options: Options
    quantities: dict[str, Array]
    outline: Outline
    marks: dict[str, Any]


@contextmanager
def launched(
    model: ModelLike | None, comm: MPI.Comm | None, groups: int, progress: bool
) -> Iterator["Launch"]:
    world, began = ranks_for(model, comm, groups), time.perf_counter()
    with job(world), Signals() as signals, showing_progress(progress and world.rank == 0) as shown:
        team = Team(world, groups)
        yield Launch(team, signals, shown, began)
        team.close()


@dataclass(frozen=True)
class Launch:
    """One invocation: its ranks, its signals, its progress display and its clock."""

    team: Team
    signals: Signals
    progress: Progress
    began: float

    def start(
        self,
        model: Model,
        options: Options,
        out: str | Path | None,
        overwrite: bool,
        map_only: bool = False,
    ) -> Result:
        world = self.team.world
        temporary = TemporaryDirectory(prefix="dili-") if out is None and world.rank == 0 else None
        folder = Path(out or world.bcast(temporary and temporary.name))
        options.completed(1, self.team.groups)  # what is wrong with them shows before the long work
        if not overwrite:
            on_root(world, lambda: files.refuse_existing(folder))

        def begin(built: _Built) -> Run:
            lock.enter_context(files.locked(world, folder))
            prior = built.posterior.prior
            description: Description = {
                "format": files.FORMAT,
                "model": model.name,
                "source": model.source,
                "given": as_json(model.given),
                "settings": model.settings,
                "unknowns": min(prior.white.size, prior.layout.size),
                "map_only": map_only,
                "options": asdict(built.options),
                "versions": versions(),
                "fingerprint": built.marks,
            }

            def write() -> None:
                files.clear(folder) if overwrite else files.refuse_existing(folder)
                files.write_json(folder / files.DESCRIPTION, description)
                write_problem(folder / files.PROBLEM, built.outline)

            on_root(world, write)
            return self._new_run(built, folder)

        with ExitStack() as lock:
            ended = self._using(model, options, lambda built: begin(built).execute(map_only))
            return self._results(Result(folder, world, temporary), ended, keep=out is not None)

    def resume(
        self,
        folder: Path,
        given: ModelLike | None,
        settings: Mapping[str, Any],
        changes: dict[str, Any],
    ) -> Result:
        world = self.team.world
        description = on_root(world, lambda: files.read_description(folder))
        if (source := given or description["source"]) is None:
            raise InputError("This run began from Python. Pass its problem to `dili.resume` again.")
        options = _extended(Options.checked(description["options"]), changes)
        new_end = bool(changes.keys() & _ENDS)
        map_only = description["map_only"] and not new_end
        with files.locked(world, folder):
            stored = on_root(world, lambda: _stored_draws(folder))
            if stored is not None and options.draws < stored:
                raise InputError(
                    f"The run already has {stored} draws a chain, more than {options.draws}."
                )
            settings = {} if isinstance(given, Problem) else description["given"] | dict(settings)
            model = Model.of(source, settings, stored=given is None)

            def restore(built: _Built) -> Run:
                on_root(world, lambda: refuse_changes(description["fingerprint"], built.marks))
                on_root(world, lambda: model.refuse_other_settings(description["settings"]))
                if stored is None:  # the run may have been killed before it wrote this
                    on_root(world, lambda: write_problem(folder / files.PROBLEM, built.outline))
                run = self._new_run(built, folder, new_end)
                if stored is not None:
                    run.restore()
                description.update({"options": asdict(options), "map_only": map_only})
                if model.source:
                    description.update({"source": model.source, "given": as_json(model.given)})
                on_root(world, lambda: files.write_json(folder / files.DESCRIPTION, description))
                return run

            ended = self._using(model, options, lambda built: restore(built).execute(map_only))
            return self._results(Result(folder, world), ended, keep=True)

    def examine(self, model: Model, options: Options) -> tuple[int, dict[str, Any]]:
        """The size of a model's whitened vector, and its fingerprint."""
        return self._using(model, options, lambda built: (built.posterior.layout.size, built.marks))

    def _using[T](self, model: Model, options: Options, work: Callable[[_Built], T]) -> T:
        """Build the problem for `work`, and free it afterwards: the results need its memory."""
        self.progress(f"Building {model.name}", 0, None, "")
        problem = model.build(self.team.comm)
        large = problem.prior.layout.size > _WORTH_FREEING
        with freed_afterwards(problem.comm) if large else nullcontext():
            with closing(Posterior(problem)) as posterior:
                outcome = work(self._tried(posterior, model, options))
            del problem, posterior
        return outcome

    def _tried(self, posterior: Posterior, model: Model, options: Options) -> _Built:
        state, outline = probe(posterior), outline_of(posterior.problem)
        marks = fingerprint(posterior, state, outline)
        if model.code:
            marks["model file"] = model.code
        quantities = posterior.quantities(state)
        shaped = {name: value[None, None] for name, value in quantities.items()}
        known = dict.fromkeys(["misfit", "omf", *quantities, *scalars(shaped)])
        if options.ess_of and options.ess_of not in known:
            raise unknown_name("quantity", options.ess_of, ["misfit", "omf", *quantities])
        options = options.completed(posterior.layout.size, self.team.groups)
        return _Built(posterior, options, quantities, outline, marks)

    def _new_run(self, built: _Built, folder: Path, new_end: bool = False) -> Run:
        built.outline.grids.clear()  # they are written by now, and hold the whole mesh
        ledger = Ledger(built.posterior, self.team, self.began)
        work = Work(built.posterior, built.options, self.team, ledger, self.progress)
        return Run(work, phases(work, built.quantities, new_end), folder, self.signals, self.began)

    def _results(self, result: Result, ended: str, keep: bool) -> Result:
        self.progress("Writing the results", 0, None, "")
        signalled = ended.startswith("SIG")
        if keep:
            result.write(pictures=not signalled)
        # A signal that came in the last round, or later, must still stop a series of runs.
        if number := self.team.world.allreduce(int(self.signals.stop), MPI.MAX):
            command = f"dili resume {shlex.quote(str(result.folder))}"
            advice = f" The checkpoint is written: `{command}` continues." if keep else ""
            raise RunError(f"Stopped by {signal.Signals(number).name}.{advice}")
        return result


def _stored_draws(folder: Path) -> int | None:
    """The draws of each chain in the checkpoint, if there is one."""
    return Record(folder).count if (folder / files.CHECKPOINT).exists() else None


def _extended(options: Options, changes: dict[str, Any]) -> Options:
    """A new end replaces the old one, and a time limit holds for one invocation."""
    if changes.keys() & _ENDS:
        options = replace(options, draws=UNLIMITED, ess=None, ess_of=None, calls=None)
    return Options.checked(asdict(options) | {"max_seconds": None} | changes)
