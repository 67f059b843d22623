"""Exodus II, with its blocks, side sets and node sets.

meshio's reader needs the netCDF4 package, and leaves out the side sets and the blocks' numbers.
"""

import io
import re
from typing import Any

import h5py
import numpy as np
from scipy.io import netcdf_file

from dili_fem.errors import InputError
from dili_fem.fem.meshes.content import Block, Content, sides_of
from dili_fem.fem.meshes.text import decoded

_SHAPES = {  # the start of an element type: its shape and its number of corners
    "SPHERE|CIRCLE": ("vertex", 1),
    "BAR|BEAM|TRUSS|EDGE": ("line", 2),
    "TRI": ("triangle", 3),
    "QUAD|SHELL": ("quad", 4),
    "TET": ("tetra", 4),
    "HEX": ("hexahedron", 8),
    "WEDGE": ("wedge", 6),
    "PYRAMID": ("pyramid", 5),
}
_SIDES = {  # the corners of each, in the order of their numbers
    "line": "0 1",
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "013 123 032 021",
    "hexahedron": "0154 1265 2376 0473 0321 4567",
}
_HEX27_IN_VTK = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15, 23, 24, 25, 26, 21, 22, 20]


def read_exodus(content: bytes) -> Content:
    """The content of an Exodus file, in netCDF's classic or HDF5 form."""
    data, types = _variables(content)
    axes = data["coord"] if "coord" in data else [data.get(f"coord{axis}") for axis in "xyz"]
    if axes[0] is None:
        raise InputError("it is a netCDF file, but holds no Exodus mesh.")
    points = np.column_stack([axis for axis in axes if axis is not None])

    blocks, names, shells = [], {}, False
    for index, tag, name in _listed(data, "eb", "connect"):
        kind = types[f"connect{index}"]
        blocks.append(_block(kind, data[f"connect{index}"] - 1, tag, points))
        shells |= "SHELL" in kind
        if name:
            names[blocks[-1].dim, tag] = name

    groups = []
    for index, tag, name in _listed(data, "ss", "elem_ss"):
        sides = _side_set(blocks, data[f"elem_ss{index}"] - 1, data[f"side_ss{index}"], tag, shells)
        groups += sides
        names |= {(side.dim, tag): name for side in sides if name}
    node_sets = {
        name or str(tag): data[f"node_ns{index}"] - 1
        for index, tag, name in _listed(data, "ns", "node_ns")
    }
    return Content(points, blocks + groups, names, node_sets)


def _variables(content: bytes) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The arrays that describe the mesh, and the element type of each block's."""
    if content.startswith(b"CDF\x05"):
        raise InputError("netCDF's CDF-5 form is not supported. Save it as netCDF-4 or classic.")
    classic = content.startswith(b"CDF")
    data, types = {}, {}
    with (netcdf_file if classic else h5py.File)(io.BytesIO(content), "r") as file:
        for name, variable in (file.variables if classic else file).items():
            if re.fullmatch(r"coord[xyz]?|(connect|\w+_[ns]s)\d+|(eb|ss|ns)_(prop1|names)", name):
                data[name] = np.array(variable[:])
            if re.fullmatch(r"connect\d+", name):
                kind: Any = variable.elem_type if classic else variable.attrs["elem_type"]
                types[name] = (kind if isinstance(kind, str) else decoded(kind)).upper()
    return data, types


def _listed(data: dict[str, np.ndarray], kind: str, array: str) -> list[tuple[int, int, str]]:
    """The place from 1, the number and the name of each block or set that is not empty."""
    places = sorted(int(name.removeprefix(array)) for name in data if name.startswith(array))
    numbers, names = data.get(f"{kind}_prop1"), data.get(f"{kind}_names")
    return [
        (
            place,
            place if numbers is None else int(numbers[place - 1]),
            "" if names is None else decoded(names[place - 1].tobytes().split(b"\0")[0]).strip(),
        )
        for place in places
    ]


def _block(kind: str, nodes: np.ndarray, tag: int, points: np.ndarray) -> Block:
    known = (shape for start, shape in _SHAPES.items() if re.match(start, kind))
    shape, corners = next(known, (kind, 0))
    nodes = nodes.astype(np.int64)
    if nodes.shape[1] == 27:  # meshio writes them in VTK's order, with the centre last
        x = points[nodes[0]]
        off_centre = np.linalg.norm(x - x[:8].mean(axis=0), axis=1)
        nodes = nodes[:, _HEX27_IN_VTK] if off_centre[20] < off_centre[26] else nodes
    return Block(shape if nodes.shape[1] == corners else f"{shape}{nodes.shape[-1]}", nodes, tag)


def _side_set(
    blocks: list[Block], elements: np.ndarray, sides: np.ndarray, tag: int, shells: bool
) -> list[Block]:
    """Elements are numbered through all blocks. Sides 1 and 2 of a shell are its two faces."""
    found, start = [], 0
    for block in blocks:
        rows, start = elements - start, start + len(block.nodes)
        here = (rows >= 0) & (rows < len(block.nodes))
        corners = _SIDES.get(block.shape, "").split()
        is_shell = block.dim == 2 and (shells or sides[here].max(initial=0) > len(corners))
        for number, side in enumerate(corners, 3 if is_shell else 1):
            if (chosen := rows[here & (sides == number)]).size:
                found.append(sides_of(block, chosen, [int(corner) for corner in side], tag))
    return found
