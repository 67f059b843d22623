"""Finds cells on which a PDE would give wrong answers with no other sign of trouble."""

import basix
import numpy as np

from dili_fem.errors import InputError
from dili_fem.fem.meshes.content import UNMESHED
from dili_fem.fem.meshes.whole import WholeMesh, fingerprints, lagrange, local_facets

_FLAT = 1e-12  # a degenerate cell's volume, against that of a cube of its width


def check(grid: WholeMesh) -> None:
    """Raise for degenerate, inverted or overlapping cells, and for tags on no cell or facet.

    The order of a cell's vertices is free. A cell is inverted if its Jacobian changes sign
    within it, or if it lies on the same side of a facet as its neighbour. A curve or surface
    in space may bend by any angle, so the second test is not made there.
    """
    orientation = _orientation(grid)
    prints = fingerprints(len(grid.points))
    corners = grid.cells[:, : grid.regions.vertices.shape[1]]
    keys = prints[corners][:, local_facets(grid.shape)].sum(axis=2)
    facets, index, count = np.unique(keys.ravel(), return_inverse=True, return_counts=True)
    index = index.reshape(keys.shape)
    crowded = (count[index] > 2).sum(axis=1)
    if grid.dim < grid.points.shape[1]:
        _refuse(grid, "at a branch", crowded, counted=False)
    else:
        _refuse(grid, "overlapping", crowded)
        balance = np.bincount(index.ravel(), (orientation[:, None] * _sides(grid)).ravel())
        _refuse(grid, "inverted", (np.abs(balance[index]) > 1).sum(axis=1), counted=False)

    for kind, marks, known in (
        ("boundary", grid.boundaries, facets),
        ("region", grid.regions, prints[corners].sum(axis=1)),
    ):
        stray = ~np.isin(prints[marks.vertices].sum(axis=1), known) | (marks.vertices < 0).any(1)
        if stray.any():
            tag = int(marks.tags[stray][0])
            raise InputError(
                f"{kind} {marks.names.get(tag, tag)!r} does not follow the cells of the mesh. "
                "In Gmsh, embed it in a surface or volume that is in a physical group."
            )


def _orientation(grid: WholeMesh) -> np.ndarray:
    """The sign of each cell's Jacobian, which is tested at the cell's nodes."""
    element = lagrange(grid.shape, grid.degree)
    x = grid.points[grid.cells]
    rounding = 4 * np.spacing(np.abs(x).max(axis=(1, 2)))
    x -= x[:, :1].copy()
    affine = element.dim == grid.dim + 1
    gradients = element.tabulate(1, element.points[: 1 if affine else None])[1:, :, :, 0]
    jacobians = (gradient @ x for gradient in gradients.swapaxes(0, 1))
    if grid.dim == x.shape[2]:
        volumes = np.array([np.linalg.det(jacobian) for jacobian in jacobians])
    else:  # tangents of a curve or normals of a surface, measured along their mean in the cell
        arrows = np.array(
            [j[:, 0] if grid.dim == 1 else np.cross(j[:, 0], j[:, 1]) for j in jacobians]
        )
        mean = arrows.mean(axis=0)
        length = np.linalg.norm(mean, axis=1)
        volumes = (arrows * mean).sum(axis=2) / np.where(length, length, 1)
    width = np.abs(x).max(axis=(1, 2))
    small = (_FLAT * width + rounding) * width ** (grid.dim - 1)
    positive, negative = (volumes > small).any(axis=0), (volumes < -small).any(axis=0)
    collapsed = (np.diff(np.sort(grid.cells), axis=1) == 0).any(axis=1)
    _refuse(grid, "degenerate", collapsed | ~(positive | negative))
    _refuse(grid, "inverted", positive & negative)
    return np.where(positive, 1, -1)


def _sides(grid: WholeMesh) -> np.ndarray:
    """On which side of each of its facets a cell of positive orientation lies.

    The facet is oriented by its lowest-numbered vertices, on which both its cells agree.
    """
    reference = basix.geometry(basix.CellType[grid.shape])
    reference = reference - reference.mean(axis=0)
    sides = []
    for facet in local_facets(grid.shape):
        lowest = facet[np.argsort(grid.cells[:, facet])[:, : reference.shape[1]]]
        sides.append(np.sign(np.linalg.det(reference[lowest])))
    return np.column_stack(sides)


def _refuse(grid: WholeMesh, fault: str, badness: np.ndarray, counted: bool = True) -> None:
    """Name the worst cell by its place, which any viewer can find."""
    if not badness.any():
        return
    centre = grid.points[grid.cells[badness.argmax()]].mean(axis=0)
    count = np.count_nonzero(badness)
    cause = {
        "degenerate": "it has no volume",
        "inverted": "the mesh folds over itself there",
        "overlapping": "more than two cells share a facet",
        "at a branch": "a curve or surface in which more than two cells meet is not supported. "
        f"Did you mean to mesh what it encloses? {UNMESHED} Surface or Volume",
    }[fault]
    raise InputError(
        f"the cell at ({', '.join(f'{x:.12g}' for x in centre)}) is {fault}: {cause}."
        + (f" So are {count - 1} more." if counted and count > 1 else "")
    )
