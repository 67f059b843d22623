"""An experiment's Dirichlet conditions: the dofs that they fix, and their values in time."""

from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from numpy.typing import NDArray

from dili_fem.errors import InputError
from dili_fem.fem.equation import Symbols
from dili_fem.parallel.layout import Array

type Conditions = Sequence[fem.DirichletBC] | Callable[[float], Sequence[fem.DirichletBC]]


class Dirichlet:
    """`constrained` marks the local dofs, and `values` has a local vector for each of `times`."""

    def __init__(self, symbols: Symbols, bcs: Conditions, times: Sequence[float]) -> None:
        self._symbols, self._bcs, self._times = symbols, bcs, times
        self.terms: list[Any] = []  # the Constants and Functions that hold the values
        self.evaluate()

    def evaluate(self) -> None:
        if callable(self._bcs):
            found = [self._data(self._bcs(t)) for t in self._times]
        else:
            found = [self._data(self._bcs)] * len(self._times)
        self.constrained, self.values = found[0][0], [values for _, values in found]
        same = all(np.array_equal(marks, self.constrained) for marks, _ in found)
        if not self._symbols.space.mesh.comm.allreduce(same, MPI.LAND):
            raise InputError("`bcs` must constrain the same dofs at every time.")

    def _data(self, given: Any) -> tuple[NDArray[np.bool_], Array]:
        space, ghosts = self._symbols.space, self._symbols.ghosts
        bcs = given if isinstance(given, Sequence) else [given]
        marks, values = np.zeros(ghosts.local), np.zeros(ghosts.local)
        for bc in bcs:
            if not isinstance(bc, fem.DirichletBC):
                raise InputError(f"`bcs` must hold DirichletBC objects, not a {type(bc).__name__}.")
            own = bc.function_space
            if not isinstance(own, fem.FunctionSpace):  # up to DOLFINx 0.11, it comes unwrapped
                own = fem.FunctionSpace(space.mesh, space.ufl_element(), own)
            if not space.contains(own):
                raise InputError("One of `bcs` is not on the state's space or a part of it.")
            marks[bc.dof_indices()[0]] = 1.0
            bc.set(values)
        self.terms = [bc.g for bc in bcs]
        return ghosts.spread(marks[: ghosts.owned]) > 0, ghosts.spread(values[: ghosts.owned])
