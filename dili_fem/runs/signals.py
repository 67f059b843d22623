"""Signals, noted when they arrive and acted on between steps."""

import os
import signal
import threading
import time
from types import FrameType
from typing import Any, Self

_IMPATIENT = 2.0  # seconds; a launcher may deliver one Ctrl-C twice

# Open MPI's launcher answers SIGTERM with SIGCONT at once, and with SIGKILL 0.5 to 2 s later.
HURRIED = "OMPI_COMM_WORLD_SIZE" in os.environ
_CHECKPOINTS = (signal.SIGUSR1, signal.SIGCONT) if HURRIED else (signal.SIGUSR1,)


class Signals:
    """SIGUSR1 asks for a checkpoint; SIGTERM and SIGINT for a checkpoint and the end.

    A second Ctrl-C interrupts at once.
    """

    def __init__(self) -> None:
        self.checkpoint, self.stop = False, 0
        self._since = 0.0
        self._previous: dict[int, Any] = {}

    def __enter__(self) -> Self:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGTERM, signal.SIGINT, *_CHECKPOINTS):
                self._previous[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _note(self, number: int, _: FrameType | None) -> None:
        if number in _CHECKPOINTS:
            self.checkpoint = True
        elif not self.stop:
            self.stop, self._since = number, time.monotonic()
        elif number == signal.SIGINT and time.monotonic() - self._since > _IMPATIENT:
            raise KeyboardInterrupt
