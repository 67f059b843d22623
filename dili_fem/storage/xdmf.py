"""`fields.xdmf` and its `fields.h5`, for ParaView."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from xml.etree import ElementTree as Xml

import h5py
import numpy as np

from dili_fem.storage.folder import FIELD_DATA, FIELDS, replacing, replacing_hdf5
from dili_fem.storage.record import Field

# XDMF's name for each cell, and its order of Basix's corners.
_CELLS = {
    "interval": ("Polyline", [0, 1]),
    "triangle": ("Triangle", [0, 1, 2]),
    "quadrilateral": ("Quadrilateral", [0, 1, 3, 2]),
    "tetrahedron": ("Tetrahedron", [0, 1, 2, 3]),
    "hexahedron": ("Hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}


def write_fields(folder: Path, unknowns: Sequence[Field], derived: Sequence[Field] = ()) -> None:
    """A name starts with its field's, except that of a run's only unknown."""
    prefixes = [f"{field.name}_" if len(unknowns) > 1 else "" for field in unknowns]
    prefixes += [f"{field.name}_" for field in derived]
    with replacing_hdf5(folder / FIELD_DATA) as file:
        text = described(file, FIELD_DATA, zip(prefixes, [*unknowns, *derived], strict=True))
    with replacing(folder / FIELDS) as description:
        description.write(text)


def described(file: h5py.File, file_name: str, fields: Iterable[tuple[str, Field]]) -> bytes:
    """Stores each field under its prefix, and returns the XDMF, with one grid for each mesh."""
    root = Xml.Element("Xdmf", Version="3.0")
    domain = Xml.SubElement(root, "Domain")
    meshes: list[tuple[np.ndarray, np.ndarray, Xml.Element]] = []

    def add(parent: Xml.Element, array: np.ndarray) -> None:
        name = f"data{len(file)}"
        file[name] = array
        kind = "Float" if array.dtype.kind == "f" else "Int"
        sizes = {"Dimensions": " ".join(map(str, array.shape)), "Precision": str(array.itemsize)}
        item = Xml.SubElement(parent, "DataItem", sizes, DataType=kind, Format="HDF")
        item.text = f"{file_name}:/{name}"

    def grid_of(field: Field) -> Xml.Element:
        points, cells = field.grid.straight
        for known_points, known_cells, grid in meshes:
            if np.array_equal(points, known_points) and np.array_equal(cells, known_cells):
                return grid
        grid = Xml.SubElement(domain, "Grid", Name=f"mesh{len(domain)}", GridType="Uniform")
        kind, order = _CELLS[field.grid.cell_type]
        counts = {"NumberOfElements": str(len(cells)), "NodesPerElement": str(len(order))}
        add(Xml.SubElement(grid, "Topology", counts, TopologyType=kind), cells[:, order])
        padded = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
        add(Xml.SubElement(grid, "Geometry", GeometryType="XYZ"), padded)
        meshes.append((points, cells, grid))
        return grid

    for prefix, field in fields:
        grid, centre = grid_of(field), "Node" if field.grid.degree else "Cell"
        for label, values in field.values.items():
            kind = {"Name": prefix + label, "AttributeType": "Scalar", "Center": centre}
            add(Xml.SubElement(grid, "Attribute", kind), field.grid.shown(values))
    Xml.indent(root)
    return Xml.tostring(root, encoding="utf-8", xml_declaration=True)
