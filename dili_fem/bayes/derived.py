"""Fields that follow from the unknowns and the state, and what a model offers to compute them."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol

from numpy.typing import ArrayLike


@dataclass(frozen=True)
class DerivedField:
    """A field with more to it than a function `(u, m)`.

    For each level in `above`, the probability of exceeding it is mapped too. `u` is the state
    of `experiment` at `time`, by default the final one.
    """

    function: Callable[[Any, Any], Any]
    above: ArrayLike = ()
    experiment: int = 0
    time: float | None = None


class OnFunctionSpace(Protocol):
    """A prior whose entries are the owned dofs of a DOLFINx function space."""

    space: Any


class GivesStates(Protocol):
    """A forward map whose unknowns and states are DOLFINx functions."""

    parameter: Any

    def state_at(self, experiment: int = 0, time: float | None = None) -> Any:
        """A new function, or one for each part of the state, for the last parameter."""

    def constants_of(self, experiment: int) -> AbstractContextManager[None]:
        """A block in which the forms' constants have their values of this experiment."""
