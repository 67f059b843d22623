"""A field on a 2D mesh, or on a plane through a 3D mesh, as an image.

The cell under each pixel is found once. After that a picture costs the same on any mesh.
"""

from itertools import permutations

import numpy as np

from dili_fem.bayes.grid import Grid
from dili_fem.parallel.layout import Array, Indices

_PIXELS = 480  # along each side
_HUDDLED = 1 / 8  # of the mesh's width: sensors that span less are seen from close up
_BATCH = 500_000  # pairs of a simplex and a pixel that are tested at once
_SIMPLICES = {  # each cell's corners, cut into triangles or tetrahedra
    "triangle": [[0, 1, 2]],
    "quadrilateral": [[0, 1, 3], [0, 2, 3]],
    "tetrahedron": [[0, 1, 2, 3]],
    "hexahedron": [[0, a, a + b, 7] for a, b, _ in permutations((1, 2, 4))],
}


class Raster:
    """The plane lies across the axis `normal`, by default the one in which the mesh is thinnest.

    In 3D it passes through the middle one of the `sensors`, or else halves the mesh. `level` is
    where it cuts the normal, and None in 2D. A surface in space is seen along the axis from which
    it looks largest, from above or from `below`; it is `folded` if some of it is then hidden.
    If the sensors huddle in a wide mesh, the image is `zoomed` to them, unless it must be `whole`.
    """

    def __init__(
        self,
        grid: Grid,
        sensors: Array,
        normal: int | None = None,
        whole: bool = False,
        below: bool = False,
    ) -> None:
        points, cells = grid.straight
        points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
        low, high = points.min(axis=0), points.max(axis=0)
        pattern, owners = np.array(_SIMPLICES[grid.cell_type]), np.arange(len(cells))
        surface = pattern.shape[1] == 3 and (high > low).all()
        self.areas = _seen_areas(points[cells[:, pattern].reshape(-1, 3)]) if surface else None
        sizes = low - high if self.areas is None else self.areas
        self.normal = 2 - int(np.argmax(sizes[::-1])) if normal is None else normal
        self.below = below
        self.axes = [axis for axis in range(3) if axis != self.normal]
        self.depth = high[self.normal] - low[self.normal]
        low, high, seen = low[self.axes], high[self.axes], sensors[:, self.axes]
        seen = seen[((low <= seen) & (seen <= high)).all(axis=1)]
        span = np.ptp(seen, axis=0).max() if len(seen) else 0.0
        self.zoomed = not whole and 0 < span < _HUDDLED * (high - low).max()
        if self.zoomed:
            centre = (seen.min(axis=0) + seen.max(axis=0)) / 2
            low, high = np.maximum(low, centre - 1.5 * span), np.minimum(high, centre + 1.5 * span)
        self.extent = (low[0], high[0], low[1], high[1])
        self.level: float | None = None
        self._grid = grid

        # In these coordinates the pixels' centres are whole numbers, and the plane is at 0.
        scaled = (points[:, self.axes] - low) / (high - low) * _PIXELS - 0.5
        if surface:  # of the cells under a pixel, the last one shows
            owners = np.argsort(points[cells, self.normal].mean(axis=1) * (-1 if below else 1))
        if pattern.shape[1] == 4:
            heights = points[:, self.normal]
            self.level = _level(heights[cells], sensors[:, self.normal])
            above = (heights - self.level) / self.depth
            scaled = np.column_stack([scaled, above * _PIXELS])
            owners = owners[(above[cells].min(axis=1) <= 0) & (above[cells].max(axis=1) >= 0)]
        simplices = cells[owners][:, pattern].reshape(-1, pattern.shape[1])
        found, self._weights = _locate(scaled[simplices])
        self._outside = found < 0
        visible = np.mean(~self._outside) * np.ptp(points[:, self.axes], axis=0).prod()
        self.folded = self.areas is not None and self.areas[self.normal] > 1.1 * visible
        self.folded &= not self.zoomed
        self._corners, self._cells = simplices[found], owners[found // len(pattern)]

    def image(self, field: Array) -> Array:
        """Rows from the bottom up, with NaN outside the mesh."""
        values = self._grid.shown(field)
        if self._grid.degree:
            pixels = (values[self._corners] * self._weights).sum(axis=1)
        else:
            pixels = values[self._cells]
        return np.where(self._outside, np.nan, pixels).reshape(_PIXELS, _PIXELS)


def _seen_areas(triangles: Array) -> Array:
    """The triangles' total area, projected along each axis."""
    edges = triangles[:, 1:] - triangles[:, :1]
    return np.abs(np.cross(edges[:, 0], edges[:, 1])).sum(axis=0) / 2


def _level(corners: Array, sensors: Array) -> float:
    low, high = corners.min(axis=1), corners.max(axis=1)
    wanted = np.sort(sensors)[len(sensors) // 2] if len(sensors) else (low.min() + high.max()) / 2
    nearest = np.argmin(np.maximum(low - wanted, wanted - high))  # the mesh may have a gap there
    return float(np.clip(wanted, low[nearest], high[nearest]))


def _locate(corners: Array) -> tuple[Indices, Array]:
    """For each pixel, a simplex that holds it (-1 if none) and its barycentric coordinates."""
    found, weights = np.full(_PIXELS**2, -1), np.zeros((_PIXELS**2, corners.shape[1]))
    first = np.ceil(corners[..., :2].min(axis=1) - 1e-6).clip(0, _PIXELS).astype(int)
    last = np.floor(corners[..., :2].max(axis=1) + 1e-6).clip(-1, _PIXELS - 1).astype(int)
    sizes = last + 1 - first
    counts = sizes.prod(axis=1)
    useful = np.flatnonzero(counts)
    edges = corners[useful, 1:] - corners[useful, :1]
    solid = np.abs(np.linalg.det(edges)) > 1e-12
    useful, inverses = useful[solid], np.linalg.inv(edges[solid])
    cuts = np.flatnonzero(np.diff(np.cumsum(counts[useful]) // _BATCH)) + 1
    for batch in np.split(np.arange(len(useful)), cuts):
        repeats = counts[useful[batch]]
        which = np.repeat(batch, repeats)
        simplex = useful[which]
        within = np.arange(len(which)) - np.repeat(np.cumsum(repeats) - repeats, repeats)
        row, column = np.divmod(within, sizes[simplex, 0])
        pixel = first[simplex] + np.column_stack([column, row])
        offset = -corners[simplex, 0]
        offset[:, :2] += pixel
        local = np.einsum("pi,pij->pj", offset, inverses[which])
        local = np.column_stack([1 - local.sum(axis=1), local])
        inside = (local >= -1e-9).all(axis=1)
        index = pixel[inside] @ [1, _PIXELS]
        found[index], weights[index] = simplex[inside], local[inside]
    return found, weights
