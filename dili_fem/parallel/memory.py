"""How much memory, and how many cores, a job may use."""

import math
import os
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI


def node_memory() -> int:
    """The bytes of this machine, or the limit of a container or a batch job if that is lower."""
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min([physical, *(limit for (limit,) in _limits("memory.max"))])


def total_memory(comm: MPI.Comm) -> int:
    """The bytes of all the nodes that the communicator's ranks are on."""
    return sum(dict(comm.allgather((MPI.Get_processor_name(), node_memory()))).values())


def node_cores() -> int:
    """The cores that this process may run on, within a container's quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([allowed or 1, *(math.ceil(quota / period) for quota, period in _limits("cpu.max"))])


def _limits(name: str) -> list[list[int]]:
    """The numbers in that file of Linux's control groups, from this process's group upwards."""
    limits = []
    with suppress(OSError):
        group = Path(Path("/proc/self/cgroup").read_text().strip().rpartition(":")[2].lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # no such file, or "max"
                words = Path("/sys/fs/cgroup", folder, name).read_text().split()
                limits.append([int(word) for word in words])
    return limits
