"""How much memory a job may use."""

import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI


def node_memory() -> int:
    """The bytes of this machine, or the limit of a container or a batch job if that is lower."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    with suppress(OSError):
        group = Path(Path("/proc/self/cgroup").read_text().strip().rpartition(":")[2].lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # no such file, or "max"
                limits.append(int(Path("/sys/fs/cgroup", folder, "memory.max").read_text()))
    return min(limits)


def total_memory(comm: MPI.Comm) -> int:
    """The bytes of all the nodes that the communicator's ranks are on."""
    return sum(dict(comm.allgather((MPI.Get_processor_name(), node_memory()))).values())
