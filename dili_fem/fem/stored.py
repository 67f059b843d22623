"""Stored fields as functions on a model's own spaces."""

from dolfinx import fem

from dili_fem.parallel.layout import Array


def function_on(space: fem.FunctionSpace, owned: Array, name: str) -> fem.Function:
    """Collective. The function with these values at this rank's dofs."""
    function = fem.Function(space, name=name)
    function.x.array[: len(owned)] = owned
    function.x.scatter_forward()
    return function
