"""Legacy DOLFIN XML, with the tags that meshio leaves out."""

from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from dili_fem.errors import InputError
from dili_fem.fem.meshes.content import Block, Content
from dili_fem.fem.meshes.text import parsed

_KINDS = ("vertex", "line", "triangle", "tetra")
_DIMENSIONS = {"interval": 1, "triangle": 2, "tetrahedron": 3}


def read_dolfin_xml(path: Path, root: Element) -> Content:
    """The mesh, the tags inside it, and those in the files that dolfin-convert puts beside it."""
    mesh = root.find("mesh")
    if mesh is None:
        raise InputError("the file holds no <mesh>.")
    shape = mesh.attrib["celltype"]
    if shape not in _DIMENSIONS:
        raise InputError(f"cells of type {shape!r} are not supported in DOLFIN XML.")
    dim = _DIMENSIONS[shape]
    points = _listed(mesh.findall("vertices")[0], list("xyz"[: int(mesh.attrib["dim"])]), float)
    corners = [f"v{corner}" for corner in range(dim + 1)]
    cells = np.sort(_listed(mesh.findall("cells")[0], corners, int))  # as DOLFIN orders them
    # Facet i of a cell is opposite its vertex i, except in 1D, where it is that vertex.
    facets = np.stack([np.delete(cells, i if dim > 1 else 1 - i, 1) for i in range(dim + 1)], 1)

    sources = [mesh]
    for suffix in ("physical_region", "facet_region"):
        beside = path.with_name(f"{path.name.rpartition('.xml')[0]}_{suffix}.xml")
        if beside.exists():
            sources.append(parsed(beside.read_bytes()))
    blocks = [Block(_KINDS[dim], cells)]
    for source in sources:
        for marks in source.iter("mesh_value_collection"):
            cell, local, tags = _columns(marks, ["cell_index", "local_entity", "value"], float).T
            if int(marks.attrib["dim"]) == dim:
                blocks.append(Block(_KINDS[dim], cells[cell.astype(int)], tags))
            elif int(marks.attrib["dim"]) == dim - 1:
                blocks.append(
                    Block(_KINDS[dim - 1], facets[cell.astype(int), local.astype(int)], tags)
                )
        for marks in source.iterfind("mesh_function[entity]"):
            tags = _listed(marks, ["value"], float).ravel()
            if int(marks.attrib["dim"]) == dim:
                blocks.append(Block(_KINDS[dim], cells, tags))
            elif int(marks.attrib["dim"]) == dim - 1:
                blocks.append(Block(_KINDS[dim - 1], _numbered(facets, tags), tags))
    return Content(points, blocks)


def _columns(parent: Element, keys: list[str], dtype: type) -> np.ndarray:
    values = [[child.attrib[key] for key in keys] for child in parent]
    return np.array(values, dtype=dtype).reshape(-1, len(keys))


def _listed(parent: Element, keys: list[str], dtype: type) -> np.ndarray:
    """The attributes of an element's children, in the order of their `index`."""
    index = _columns(parent, ["index"], int).ravel()
    if not np.array_equal(np.sort(index), np.arange(int(parent.attrib["size"]))):
        raise InputError(f"<{parent.tag}> is truncated: it lacks some of its entries.")
    return _columns(parent, keys, dtype)[np.argsort(index)]


def _numbered(facets: np.ndarray, tags: np.ndarray) -> np.ndarray:
    """The facets in the order of `tags`, which the file does not record.

    It may be by their vertices or by first appearance. The right order puts every tag but 0 on
    the boundary.
    """
    unique, first, cells = np.unique(
        facets.reshape(-1, facets.shape[2]), axis=0, return_index=True, return_counts=True
    )
    for order in (np.arange(len(unique)), np.argsort(first)):
        if len(tags) == len(unique) and (cells[order][tags != 0] == 1).all():
            return unique[order]
    raise InputError(
        "the tags in its _facet_region.xml file cannot be matched to boundary facets. "
        "Read the mesh's Gmsh file instead, or move that file away."
    )
