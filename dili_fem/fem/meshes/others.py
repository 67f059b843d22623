"""The formats that meshio reads well, with the groups that each keeps in a place of its own."""

import contextlib
import io
import itertools
import re
import tempfile
from pathlib import Path
from typing import Any

import h5py
import meshio
import numpy as np

from dili_fem.errors import InputError
from dili_fem.fem.meshes.content import UNTAGGED, Block, Content
from dili_fem.fem.meshes.text import decoded, unwrapped

FORMATS = {
    ".vtu": "VTU",
    ".vtk": "VTK",
    ".med": "MED",
    ".mesh": "Medit",
    ".meshb": "Medit",
    ".bdf": "Nastran",
    ".nas": "Nastran",
    ".fem": "Nastran",
    ".vol": "Netgen",
    ".su2": "SU2",
    ".avs": "AVSUCD",
    ".f3grid": "FLAC3D",
    ".mdpa": "MDPA",
    ".dato": "PERMAS",
    ".post": "PERMAS",
    ".tec": "Tecplot",
    ".dat": "Tecplot",
    ".ele": "TetGen",
    ".node": "TetGen",
    ".stl": "STL",
    ".obj": "OBJ",
    ".off": "OFF",
    ".ply": "PLY",
}
# These readers never return from a file that ends early. Each takes a file opened in this mode.
_ENDLESS = {"Nastran": "r", "Tecplot": "r", "OFF": "r", "MDPA": "rb", "PLY": "rb"}
_LAGRANGE = {  # VTK's cells of any order, as DOLFINx writes them, by their number of nodes
    "CURVE": {2: "line", 3: "line3"},
    "TRIANGLE": {3: "triangle", 6: "triangle6"},
    "QUADRILATERAL": {4: "quad", 9: "quad9"},
    "TETRAHEDRON": {4: "tetra", 10: "tetra10"},
    "HEXAHEDRON": {8: "hexahedron"},
}
_GROUP_DATA = re.compile(r"physical|entityids|material|region|domain|tag|marker|group|:ref|:index")
_NOT_GROUPS = re.compile(
    r"geometrical|^vtk|global|original|pedigree|partition|rank|^(cell_?)?ids?$"
)


def read_other(path: Path, content: bytes, suffix: str) -> Content:
    """The content of a file in one of `FORMATS`."""
    try:
        # The test for a binary STL file overflows.
        with contextlib.redirect_stderr(io.StringIO()), np.errstate(over="ignore"):
            mesh = _read(path, content, FORMATS[suffix])
    except KeyError as error:
        raise InputError(
            f"meshio's {FORMATS[suffix]} reader does not know the cell type or entry {error}. "
            "Save the mesh in another format."
        ) from None
    blocks = [_block(cells) for cells in mesh.cells]
    if suffix == ".med":
        sets, node_sets = _families(mesh)
    else:
        sets = {name: rows for name, rows in mesh.cell_sets.items() if ":" not in name}
        node_sets = dict(mesh.point_sets)
    if not sets and suffix != ".med":
        return _from_data(mesh, blocks, node_sets)

    names, groups = {}, []
    for tag, (name, members) in enumerate(sets.items(), 1):
        for block, rows in zip(blocks, members, strict=False):
            if rows is not None and len(rows):
                groups.append(Block(block.kind, block.nodes[np.asarray(rows, dtype=int)], tag))
                names[block.dim, tag] = name
    return Content(mesh.points, blocks + groups, names, node_sets)


def _block(cells: meshio.CellBlock) -> Block:
    if cells.type.startswith("poly"):
        raise InputError(f"cells of type {cells.type!r} are not supported.")
    nodes = np.asarray(cells.data, dtype=np.int64)
    kinds = _LAGRANGE.get(cells.type.removeprefix("VTK_LAGRANGE_"), {})
    return Block(kinds.get(nodes.shape[-1], cells.type), nodes)


def _read(path: Path, content: bytes, name: str) -> meshio.Mesh:
    """Call the format's own reader, since `meshio.read` prints a failure and exits."""
    read = getattr(meshio, name.lower()).read
    if name == "MED":
        return read(_plain_med(content))
    content = _tidied(content)
    if name == "VTU":  # the later versions differ only in the order of high-order hexahedra
        content = re.sub(rb'(<VTKFile[^>]*version=")2\.\d', rb"\g<1>1.0", content, count=1)
    if name == "Nastran" and b"BEGIN BULK" not in content:  # as Gmsh writes it
        content = b"BEGIN BULK\n" + content
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / path.name.lower().removesuffix(".gz")
        copy.write_bytes(content)
        if name == "TetGen":
            for suffix in (".node", ".ele"):
                copy.with_suffix(suffix).write_bytes(_tetgen_part(path.with_suffix(suffix)))
        if name in _ENDLESS:
            with copy.open(_ENDLESS[name]) as file:
                _stop_at_end(file)
                return read(file)
        mesh = read(str(copy))
    stated = re.search(rb"^CELL_TYPES +(\d+)", content, re.MULTILINE)
    too_few = name == "VTK" and stated and int(stated[1]) > sum(map(len, mesh.cells))
    if too_few or (name == "STL" and _is_text(content) and b"endsolid" not in content.lower()):
        raise InputError("the file is truncated: it ends before its last cell.")
    return mesh


def _plain_med(content: bytes) -> io.BytesIO:
    """A copy with no fields, in which each family has a list of groups, as meshio expects."""
    copy = io.BytesIO(content)
    with h5py.File(copy, "r+") as file:
        file.pop("CHA", None)
        places: list[str] = []
        file.visit(places.append)
        for place in places:
            if re.search(r"FAS/.*(ELEME|NOEUD)/[^/]+$", place) and "GRO" not in file[place]:
                file[f"{place}/GRO/NOM"] = np.empty((0, 80), dtype=np.int8)
                file[f"{place}/GRO"].attrs["NBR"] = 0
    return copy


def _stop_at_end(file: Any) -> None:
    """Make a reader that asks for lines beyond the end, again and again, fail."""
    readline, beyond = file.readline, itertools.count()

    def checked() -> str | bytes:
        line = readline()
        if not line and next(beyond) > 10:
            raise InputError("the file is truncated: it ends where more is expected.")
        return line

    file.readline = checked


def _tetgen_part(path: Path) -> bytes:
    content = _tidied(path.read_bytes()) if path.is_file() else b""
    if not re.search(rb"^\s*\d", content, re.MULTILINE):
        raise InputError(f"its part {path.name} is missing or empty.")
    return content


def _is_text(content: bytes) -> bool:
    return not re.search(rb"[\0-\x08]", content)


def _tidied(content: bytes) -> bytes:
    """Text as the readers expect it: UTF-8, with no blank line and no blanks at a line's end."""
    text = unwrapped(content)
    if not _is_text(text):
        return content
    lines = [line.rstrip() for line in decoded(text).rstrip("\x1a").lstrip().splitlines()]
    title = 2 if text.lstrip().startswith(b"# vtk") else 0  # its second line may be blank
    return "\n".join([*lines[:title], *filter(None, lines[title:]), ""]).encode()


def _from_data(mesh: meshio.Mesh, blocks: list[Block], node_sets: dict[str, np.ndarray]) -> Content:
    """The groups in Gmsh's array, or one named like groups, or else the first of integers."""
    candidates = {}
    for name, parts in mesh.cell_data.items():
        arrays = [np.asarray(part) for part in parts]
        if [array.size for array in arrays] != [len(block.nodes) for block in blocks]:
            continue
        likely = _GROUP_DATA.search(name.lower())
        kinds = "iuf" if likely else "iu"
        whole = all(a.dtype.kind in kinds and np.array_equal(a, np.round(a)) for a in arrays)
        if whole and not _NOT_GROUPS.search(name.lower()):
            candidates[name] = ((name != "gmsh:physical", not likely), arrays)
    if not candidates:
        return Content(mesh.points, blocks, node_sets=node_sets)
    name = min(candidates, key=lambda name: candidates[name][0])
    arrays = [array.ravel().astype(np.int64) for array in candidates[name][1]]

    names = {}
    if name == "gmsh:physical":
        arrays = [np.where(array, array, UNTAGGED) for array in arrays]
    if name in ("gmsh:physical", "netgen:index"):
        pairs = {key: np.ravel(value) for key, value in mesh.field_data.items()}
        names = {(int(p[1]), int(p[0])): key for key, p in pairs.items() if len(p) == 2}
    elif name.count("-") == max(array.max(initial=0) for array in arrays) > 0:
        # meshio saves named sets as one array, whose name lists them.
        names = {(dim, tag): key for tag, key in enumerate(name.split("-")) for dim in range(4)}
    tagged = [Block(b.kind, b.nodes, tags) for b, tags in zip(blocks, arrays, strict=True)]
    return Content(mesh.points, tagged, names, node_sets)


def _families(mesh: meshio.Mesh) -> tuple[dict[str, list[np.ndarray]], dict[str, np.ndarray]]:
    """MED's groups of elements and of nodes. Each entity has a family, and each family groups."""

    def by_group(families: dict[int, list[str]], numbers: list[np.ndarray]) -> dict[str, list]:
        members: dict[str, list[int]] = {}
        for family in sorted(families, key=abs):
            for name in families[family]:
                text = decoded(name.encode("latin-1", errors="replace")).strip("\0 ")
                members.setdefault(text, []).append(family)
        return {
            name: [np.flatnonzero(np.isin(part, own)) for part in numbers]
            for name, own in members.items()
        }

    of_cells = mesh.cell_data.get("cell_tags", [])
    unnamed = {int(n): [str(abs(n))] for part in of_cells for n in np.unique(part) if n}
    of_nodes = [mesh.point_data.get("point_tags", np.empty(0))]
    node_sets = {name: rows for name, (rows,) in by_group(mesh.point_tags, of_nodes).items()}
    return by_group(unnamed | mesh.cell_tags, of_cells), node_sets
