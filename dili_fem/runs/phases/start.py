"""Between the MAP point and the chains: where `dili map` ends."""

from dili_fem.runs.phase import Status
from dili_fem.storage.checkpoint import Entry, Reader


class Start:
    name, account = "start", "warmup"

    def __init__(self) -> None:
        self._paused = False

    def begin(self) -> None:
        pass

    def finished(self) -> bool:
        return self._paused

    def status(self) -> Status:
        return Status("Starting the chains")

    def advance(self) -> None:
        self._paused = True

    def save(self) -> list[Entry]:
        return []

    def restore(self, reader: Reader) -> None:
        pass
