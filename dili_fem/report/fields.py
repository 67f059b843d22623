"""Pictures of an unknown field, with the sensors."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dili_fem.bayes.grid import Grid
from dili_fem.parallel.layout import Array
from dili_fem.report.canvas import BLUE, INK, ORANGE, Panel, finished, new_axes
from dili_fem.report.raster import Raster
from dili_fem.storage.record import Field

_TITLES = {
    "mean": "posterior mean",
    "sd": "posterior standard deviation",
    "map": "MAP point",
    "laplace_sd": "Laplace standard deviation",
}
_MOST_POINTS = 2000  # of a line
_NEAR = 0.05  # of the mesh's depth: a sensor this close to a slice is drawn as if in it


def field_panels(field: Field, sensors: Array) -> list[Panel]:
    """The estimate and its spread; for a mesh in 2D or 3D, these are the first two."""
    values, grid = field.values, field.grid
    if "map" not in values:
        return []
    if grid.cell_type == "interval":
        return [_band(field, sensors), _spread(field)]
    raster = Raster(grid, sensors)
    views = [(key, raster, raster.image(values[key])) for key in _TITLES if key in values]
    others = [] if raster.level is None else [Raster(grid, sensors, n) for n in raster.axes]
    if raster.zoomed:
        others.append(Raster(grid, sensors, whole=True))
    estimate = views[0][0]
    views += [(estimate, other, other.image(values[estimate])) for other in others]
    panels = []
    for key, plane, image in views:
        spread = key.endswith("sd")  # the estimates share one scale, and the spreads another
        limits = _range([other for name, _, other in views if name.endswith("sd") == spread])
        title, colours = f"{field.name}: {_TITLES[key]}", "magma" if spread else "viridis"
        if raster.zoomed and plane is others[-1]:
            title += ", whole mesh"
        panels.append(_image(plane, image, title, colours, limits, sensors))
    return panels


def basis_panels(field: Field, sensors: Array, title: str, count: int) -> list[Panel]:
    """The leading directions of the LIS, as fields: one panel in 1D, and else one for each."""
    keys = [key for number in range(1, count + 1) if (key := f"lis_{number}") in field.values]
    if not keys:
        return []
    if field.grid.cell_type == "interval":
        axes = new_axes()
        for number, key in enumerate(keys, 1):
            axes.plot(*_line(field.grid, field.values[key]), label=str(number))
        return [finished(axes, f"{title}: leading LIS functions")]
    raster, panels = Raster(field.grid, sensors), []
    for number, key in enumerate(keys, 1):
        image = raster.image(field.values[key])
        size = max(map(abs, _range([image])))
        name = f"{title}: LIS function {number}"
        panels.append(_image(raster, image, name, "RdBu_r", (-size, size), sensors[:0]))
    return panels


def _range(images: list[Array]) -> tuple[float, float]:
    finite = np.concatenate([image[np.isfinite(image)] for image in images])
    return (finite.min(), finite.max()) if finite.size else (0.0, 1.0)


def _image(
    raster: Raster,
    image: Array,
    title: str,
    colours: str,
    limits: tuple[float, float],
    sensors: Array,
) -> Panel:
    x, y = raster.axes
    axes = new_axes("xyz"[x], "xyz"[y], right=0.8)
    left, right, bottom, top = raster.extent
    shown = axes.imshow(
        image,
        colours,
        origin="lower",
        extent=raster.extent,
        aspect="equal" if 1 / 5 < (top - bottom) / (right - left) < 5 else "auto",
        interpolation="nearest",
        clim=limits,
    )
    axes.autoscale(False)
    axes.apply_aspect()
    axes.yaxis.set_label_coords(axes.get_position().x0 - 0.115, 0.5, axes.figure.transFigure)
    axes.spines[:].set_visible(False)
    bar = axes.figure.colorbar(shown, axes.figure.add_axes((0.825, 0.15, 0.03, 0.71)))
    bar.outline.set_visible(False)
    near = np.ones(len(sensors), bool)
    if raster.level is not None:
        near = np.abs(sensors[:, raster.normal] - raster.level) <= _NEAR * raster.depth
        title += f", {'xyz'[raster.normal]} = {raster.level:.4g}"
    size = float(np.clip(36 / max(len(sensors), 1) ** 0.5, 1.5, 5))
    style: dict[str, Any] = {"ms": size, "mew": size / 7, "clip_on": False}
    axes.plot(sensors[~near, x], sensors[~near, y], "o", mfc="none", mec="white", **style)
    axes.plot(sensors[near, x], sensors[near, y], "o", mfc="white", mec=INK, **style)
    return finished(axes, title.replace("standard deviation,", "sd,"))


def _along(grid: Grid) -> int:
    return int(np.ptp(grid.points, axis=0).argmax())


def _line(grid: Grid, field: Array) -> tuple[Array, Array]:
    points, cells = grid.straight
    x, y = points[:, _along(grid)], grid.shown(field)
    if grid.degree:
        order = np.argsort(x)[:: 1 + len(x) // _MOST_POINTS]
        x, y = x[order], y[order]
        return (x, y) if len(x) > 1 else (x + np.array([-0.5, 0.5]), y.repeat(2))
    ends = np.sort(x[cells], axis=1)
    order = np.argsort(ends[:, 0])[:: 1 + len(ends) // _MOST_POINTS]
    return ends[order].ravel(), y[order].repeat(2)


def _band(field: Field, sensors: Array) -> Panel:
    axes, values = new_axes(y=field.name), field.values
    key, spread = ("mean", "sd") if "mean" in values else ("map", "laplace_sd")
    (x, middle), (_, sd) = _line(field.grid, values[key]), _line(field.grid, values[spread])
    label = "± 2 sd" if key == "mean" else "± 2 Laplace sd"
    axes.fill_between(x, middle - 2 * sd, middle + 2 * sd, color=BLUE, alpha=0.2, lw=0, label=label)
    axes.plot(x, middle, color=BLUE, label=_TITLES[key])
    if key == "mean":
        axes.plot(*_line(field.grid, values["map"]), "--", color=ORANGE, lw=1, label=_TITLES["map"])
    _rug(axes, sensors[:, _along(field.grid)])
    return finished(axes, f"{field.name}: {_TITLES[key]}")


def _spread(field: Field) -> Panel:
    axes = new_axes()
    for key, label, line in (("sd", "posterior", "C0-"), ("laplace_sd", "Laplace", "C1--")):
        if key in field.values:
            axes.plot(*_line(field.grid, field.values[key]), line, label=label)
    axes.set_ylim(bottom=0)
    return finished(axes, f"{field.name}: standard deviation")


def _rug(axes: Axes, places: Array) -> None:
    if len(places):
        floor, transform = np.full(len(places), 0.02), axes.get_xaxis_transform()
        axes.plot(places, floor, "^", color=INK, transform=transform, label="sensors")
