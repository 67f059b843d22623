"""`--cores`: the command starts itself again under MPI's launcher, and stays to pass on signals.

The ranks connect to a socket of ours. Through it they get our terminal, for the progress bar, and
our signals, which a launcher may follow with SIGKILL before a checkpoint is written.
"""

import argparse
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory, TemporaryFile

from mpi4py import MPI

from dili_fem.errors import InputError, InputWarning, RunError
from dili_fem.parallel.memory import node_cores, node_memory
from dili_fem.runs.options import Options
from dili_fem.storage.folder import read_description

_SOCKET = "DILI_CORES_SOCKET"
_LAUNCHED = ("PMI_RANK", "PMIX_RANK", "OMPI_COMM_WORLD_RANK")
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
_PROCESS_BYTES = 10**8  # less than any rank takes
# All ranks on this machine, as whatever user we are, and not bound to cores that other runs use.
_LOCAL = {
    "MPICH": (("mpiexec.mpich", "mpiexec"), "-launcher fork -hosts localhost"),
    "Open MPI": (
        ("mpiexec.openmpi", "mpiexec"),
        "--host localhost:{ranks} --oversubscribe --bind-to none --allow-run-as-root "
        "--mca btl ^tcp",  # which complains in a container with no network
    ),
}


def add_flag(parser: argparse.ArgumentParser) -> None:
    meaning = "with no launcher, run the chains in N processes at once; auto: one for each core"
    parser.add_argument("--cores", type=_count, metavar="N", help=meaning)
    parser.set_defaults(groups=None)


def _count(text: str) -> int | str:
    if text != "auto" and not (text.isdecimal() and int(text)):
        raise argparse.ArgumentTypeError(f"give a whole number from 1 up, or auto, not {text!r}")
    return text if text == "auto" else int(text)


def ranks_to_start(given: argparse.Namespace) -> int:
    """1 if this process is to do the work itself."""
    if given.cores is None or _joined():
        return 1
    if MPI.COMM_WORLD.size > 1 or any(name in os.environ for name in _LAUNCHED):
        raise InputError(
            "--cores starts its own processes, so it cannot be used under mpiexec or srun. "
            "Leave the launcher out, or give --groups in place of --cores."
        )
    auto, available, chains = given.cores == "auto", node_cores(), _chains(given)
    ranks = available if auto else given.cores
    if given.groups is not None:
        if given.groups < 1 or (ranks % given.groups and not auto):
            raise InputError(f"--cores {ranks} cannot be split into --groups {given.groups}.")
        ranks = max(ranks - ranks % given.groups, given.groups)
    elif auto:
        ranks = min(ranks, chains or Options().completed(1, 1).chains)
    elif chains and chains < ranks:
        _warn(f"There are {chains} chain(s), so only {chains} of the {ranks} cores are used.")
        ranks = chains
    if ranks * _PROCESS_BYTES > node_memory():
        raise InputError(f"--cores {ranks} is beyond this machine, which has {available} core(s).")
    if ranks > available:
        _warn(f"{ranks} processes will share the {available} core(s) that are available.")
    return ranks


def _chains(given: argparse.Namespace) -> int | None:
    """How many chains there are to share out, if that is settled."""
    if given.command == "resume":
        return read_description(given.folder)["options"].get("chains")
    return max(getattr(given, "chains", None) or 0, 0) or None


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)


def relaunch(arguments: Sequence[str], ranks: int) -> None:
    """Runs the command on `ranks` ranks, one a group unless it says otherwise."""
    name, *rest = arguments
    python = [sys.executable] if sys.path[0] == str(Path.cwd()) else [sys.executable, "-P"]
    command = [*_launcher(ranks), *python, "-m", "dili_fem", name, f"--groups={ranks}", *rest]
    with ExitStack() as stack:
        folder = stack.enter_context(TemporaryDirectory(prefix="dili-", dir=_short_folder()))
        listener = stack.enter_context(socket.socket(socket.AF_UNIX))
        listener.bind(f"{folder}/socket")
        listener.listen(ranks)
        caught = stack.enter_context(_catching_signals())
        environment = os.environ | {_SOCKET: f"{folder}/socket"}
        said = stack.enter_context(TemporaryFile("w+", errors="replace"))
        job = subprocess.Popen(
            command, env=environment, stdin=subprocess.DEVNULL, stderr=said, start_new_session=True
        )
        joined = _attend(job, listener, ranks, caught)
        if not (joined and job.returncode in (1, 2)):  # or the ranks have given the reason
            said.seek(0)
            sys.stderr.write(said.read())
    if job.returncode:
        raise SystemExit(job.returncode if job.returncode in (1, 2) else 1)


def _short_folder() -> str | None:
    """A socket's path has at most 104 characters."""
    return "/tmp" if len(os.environ.get("TMPDIR", "")) > 70 else None


def _launcher(ranks: int) -> list[str]:
    names, options = _LOCAL.get(MPI.get_vendor()[0], (("mpiexec",), ""))
    beside = [shutil.which("mpiexec", path=Path(sys.executable).parent)]
    # Debian's mpiexec may be either MPI's, but a module's comes before Debian's on the path.
    plain = shutil.which("mpiexec")
    found = [shutil.which(name, path=plain and Path(plain).parent) for name in names]
    if not (launcher := next(filter(None, beside + found), None)):
        raise RunError("--cores needs MPI's `mpiexec`, and there is none on the PATH.")
    return [launcher, *options.format(ranks=ranks).split(), "-n", str(ranks)]


@contextmanager
def _catching_signals() -> Iterator[list[int]]:
    caught: list[int] = []
    usual = {n: signal.signal(n, lambda number, _: caught.append(number)) for n in _SIGNALS}
    broken_pipe = signal.signal(signal.SIGPIPE, signal.SIG_IGN)  # a rank may have ended
    try:
        yield caught
    finally:
        for number, handler in (*usual.items(), (signal.SIGPIPE, broken_pipe)):
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def _attend(job: subprocess.Popen, listener: socket.socket, ranks: int, caught: list[int]) -> bool:
    """Until the job ends. Returns whether all ranks have taken over our terminal."""
    lines: list[socket.socket] = []
    listener.settimeout(0.05)
    with ExitStack() as stack:
        while job.poll() is None:
            with suppress(TimeoutError):
                lines.append(stack.enter_context(listener.accept()[0]))
                socket.send_fds(lines[-1], [b"\0"], [1, 2])
            if caught and len(lines) < ranks and caught[0] != signal.SIGUSR1:
                job.terminate()  # no work has begun
                job.wait()
                raise RunError(f"Stopped by {signal.Signals(caught[0]).name}.")
            while caught and len(lines) == ranks:
                number = caught.pop(0)
                for line in lines:
                    with suppress(OSError):
                        line.send(bytes([number]))
    return len(lines) == ranks


def _joined() -> bool:
    """In a rank that `relaunch` has started, takes over its terminal and its signals."""
    if not (address := os.environ.pop(_SOCKET, None)):
        return False
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)  # until there is a run to write a checkpoint of
    line = socket.socket(socket.AF_UNIX)
    line.connect(address)
    _, streams, *_ = socket.recv_fds(line, 1, 2)
    for stream, number in zip(streams, (1, 2), strict=True):
        os.dup2(stream, number)
        os.close(stream)
    threading.Thread(target=_obey, args=(line,), daemon=True).start()
    return True


def _obey(line: socket.socket) -> None:
    with suppress(OSError):
        while number := line.recv(1):
            os.kill(os.getpid(), number[0])
    os.kill(os.getpid(), signal.SIGKILL)  # the command was killed, and its ranks go with it
