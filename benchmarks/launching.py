"""Each measurement has a process of its own, with one thread a rank."""

import json
import math
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from itertools import cycle
from pathlib import Path
from typing import Any

HERE = Path(__file__).parent
TURN = 0.5  # seconds


def run(*command: Any, ranks: int = 1, **variables: str) -> str:
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    launcher = [shutil.which("mpiexec", path=path), "-n", ranks] if ranks > 1 else []
    words = [str(word) for word in (*launcher, *command)]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"} | variables
    done = subprocess.run(words, capture_output=True, text=True, env=environment, cwd=HERE.parent)
    if done.returncode:
        raise SystemExit(f"{' '.join(words)} failed:\n{done.stderr}")
    return done.stdout


def in_turns(*commands: list[Any]) -> None:
    """Runs the commands, and their children, one at a time in equal turns until all have ended.

    They meet the same drift of the machine's speed. A command that has ended keeps its turns, so
    the others' clocks always show `len(commands)` times the seconds that they were given.
    """
    processes: list[subprocess.Popen[bytes]] = []

    def send(process: subprocess.Popen[bytes], number: int) -> None:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, number)

    try:
        for command in commands:
            words = [str(word) for word in command]
            processes.append(subprocess.Popen(words, cwd=HERE.parent, process_group=0))
            send(processes[-1], signal.SIGSTOP)
        for process in cycle(processes):
            send(process, signal.SIGCONT)
            time.sleep(TURN)
            send(process, signal.SIGSTOP)
            if process.poll():
                raise SystemExit(f"{process.args!r} failed.")
            if all(other.returncode == 0 for other in processes):
                return
    finally:
        for process in processes:
            if process.poll() is None:
                send(process, signal.SIGKILL)


def dili(*arguments: Any, out: Path, ranks: int = 1) -> dict[str, Any]:
    where = (out,) if arguments[0] == "resume" else ("--out", out, "--overwrite")
    run(sys.executable, "-m", "dili_fem", *arguments, *where, ranks=ranks)
    return json.loads((out / "summary.json").read_text())


def measure(task: str, *arguments: Any, ranks: int = 1, **variables: str) -> dict[str, Any]:
    command = (sys.executable, "-m", "benchmarks.measure", task, *arguments)
    output = run(*command, ranks=ranks, **variables)
    return json.loads(output.splitlines()[-1])


def verdict(what: str, value: float, *, least: float = -math.inf, most: float = math.inf) -> str:
    target = f"at least {least:g}" if most == math.inf else f"at most {most:g}"
    return f"{what}: {value:.3g} (target: {target}) {'met' if least <= value <= most else 'MISSED'}"
