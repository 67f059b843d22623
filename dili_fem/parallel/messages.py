"""Messages of any size. Open MPI counts in 32 bits, so an object sent as bytes ends at 2 GB."""

from mpi4py import MPI
from mpi4py.util import pkl5


def large(comm: MPI.Comm) -> MPI.Comm:
    """`comm`, for `send`, `recv`, `bcast`, `gather` and `scatter` of whatever grows with the mesh.

    Both ends must use it.
    """
    return pkl5.Intracomm(comm)
