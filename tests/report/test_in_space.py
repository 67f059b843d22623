"""Fields on curves and surfaces in space."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.spatial import ConvexHull

from dili_fem.bayes.grid import Grid
from dili_fem.report.fields import Painter, field_panels
from dili_fem.report.raster import Raster
from dili_fem.storage.record import Field

NOWHERE = np.empty((0, 3))


def curve(points):
    cells = np.column_stack([np.arange(len(points) - 1), np.arange(1, len(points))])
    return Grid("interval", points, cells, cells)


def sphere():
    points = np.random.default_rng(1).standard_normal((600, 3))
    points /= np.linalg.norm(points, axis=1)[:, None]
    cells = ConvexHull(points).simplices
    return Grid("triangle", points * [1, 1, 0.8], cells, cells)


def test_a_curve_is_a_graph_unless_it_doubles_back():
    s = np.linspace(0, 6, 40)
    assert Painter(curve(np.column_stack([100 * s, np.sin(s)])), NOWHERE).graph
    ring = curve(np.column_stack([np.cos(s), 0.1 * s, np.sin(s)]))
    painter = Painter(ring, NOWHERE)
    (shown,) = painter.panel(s, "ring").figure.axes[0].collections
    assert_allclose(shown.get_array(), (s[1:] + s[:-1]) / 2)
    assert_allclose(np.array(shown.get_segments())[:, 0], ring.points[:-1, ::2])


def test_a_closed_surface_is_seen_from_both_sides():
    grid = sphere()
    height = grid.points[:, 2]
    for below, sign in ((False, 1), (True, -1)):
        image = sign * Raster(grid, NOWHERE, below=below).image(height)
        assert np.nanmin(image) > -0.15 and image[240, 240] > 0.75
    panels = field_panels(Field("m", grid, {"map": height}), Painter(grid, NOWHERE))
    assert [panel.title[-2:] for panel in panels] == ["+z", "−z", "+x", "+y"]


def test_a_low_wall_is_seen_from_its_side():
    s = np.linspace(0, 1.5, 20).repeat(2)
    points = np.column_stack([np.cos(s), np.sin(s), np.tile([0, 0.1], 20)])
    cells = 2 * np.arange(19)[:, None] + np.arange(4)
    raster = Raster(Grid("quadrilateral", points, cells, cells), NOWHERE)
    assert raster.normal != 2 and not raster.folded
    assert np.isfinite(raster.image(s)).mean() > 0.99
