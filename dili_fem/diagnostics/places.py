"""Where the recorded values of the field lie."""

import math

import numpy as np

from dili_fem.bayes.grid import Grid
from dili_fem.parallel.layout import Array
from dili_fem.storage.record import Record

_FIELD_VALUES = 50


def recorded_entries(size: int) -> Array:
    """The canonical indices of `field_values` in a parameter of this size."""
    return np.unique(np.linspace(0, size - 1, _FIELD_VALUES).round())


def place_of(record: Record, number: int) -> str:
    """Words for one of the `field_values`: "the field near (0.3, 0.7)"."""
    entry = int(recorded_entries(len(record.chains[0].mean))[number])
    for unknown, field in zip(record.problem.fields, record.fields, strict=True):
        index = entry - unknown["offset"]
        if 0 <= index < unknown["size"]:
            name = f"the field {field.name}" if len(record.fields) > 1 else "the field"
            grid = field.grid
            if np.array_equal(grid.points.ravel(), np.arange(unknown["size"])):  # it has no mesh
                return f"entry {index} of {name}"
            return f"{name} near {_written(_position(grid, index), grid)}"
    return f"entry {entry} of the parameter"


def _position(grid: Grid, index: int) -> Array:
    """The vertex that holds a value, or else the centre of a cell that does."""
    points, cells = grid.straight
    cell, local = np.argwhere(grid.dofs == index)[0]
    corners = points[cells[cell]]
    return corners[local] if grid.degree and local < len(corners) else corners.mean(axis=0)


def _written(point: Array, grid: Grid) -> str:
    """To about a hundredth of the domain along each axis, wherever the origin is."""
    words = []
    for value, extent in zip(point, np.ptp(grid.points, axis=0), strict=True):
        if extent:
            decimals = 2 - math.floor(math.log10(extent * (1 + 1e-9)))
            words.append(f"{round(float(value), decimals) + 0.0:.12g}")
    return words[0] if len(words) == 1 else f"({', '.join(words)})"
