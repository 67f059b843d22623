"""Warm-up: the chains start around the MAP point, and adapt the subspace and the step sizes."""

from dili_fem.runs.ensemble import Ensemble
from dili_fem.runs.phase import Status, Work
from dili_fem.runs.phases.map_point import MapPoint
from dili_fem.storage.checkpoint import Entry, Reader


class Warmup:
    name = account = "warmup"

    def __init__(self, work: Work, found: MapPoint) -> None:
        self._found = found
        self.ensemble = Ensemble(work, found.posterior)

    def begin(self) -> None:
        self.ensemble.start(self._found.mode)

    def finished(self) -> bool:
        return self.ensemble.draws >= 0

    def status(self) -> Status:
        step, adaptation = self.ensemble.step, self.ensemble.adaptation
        remark = f"LIS rank {adaptation.gaussian.rank}"
        return Status("Warm-up", step, adaptation.schedule.end, remark)

    def advance(self) -> None:
        self.ensemble.warm()

    def save(self) -> list[Entry]:
        return self.ensemble.save()

    def restore(self, reader: Reader) -> None:
        self.ensemble.restore(reader)
