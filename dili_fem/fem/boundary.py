"""Dirichlet values that are UFL expressions, and so may depend on the unknowns."""

from dataclasses import dataclass
from typing import Any

from dolfinx import fem


@dataclass(frozen=True, eq=False)
class BoundaryValue:
    """The condition that functions of `space`, which may be a subspace, are `value` on `facets`."""

    space: fem.FunctionSpace
    facets: Any
    value: Any
