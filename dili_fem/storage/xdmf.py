"""`fields.xdmf` and its `fields.h5`, for ParaView."""

from xml.etree import ElementTree as Xml

import h5py
import numpy as np

from dili_fem.storage.folder import FIELD_DATA, FIELDS, replacing, replacing_hdf5
from dili_fem.storage.record import Record

# XDMF's name for each cell, and its order of Basix's corners.
_CELLS = {
    "interval": ("Polyline", [0, 1]),
    "triangle": ("Triangle", [0, 1, 2]),
    "quadrilateral": ("Quadrilateral", [0, 1, 3, 2]),
    "tetrahedron": ("Tetrahedron", [0, 1, 2, 3]),
    "hexahedron": ("Hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]),
}


def write_fields(record: Record) -> None:
    """One grid for each mesh. With several unknowns, a field's name starts with its unknown's."""
    path = record.folder / FIELDS
    root = Xml.Element("Xdmf", Version="3.0")
    domain = Xml.SubElement(root, "Domain")
    with replacing_hdf5(record.folder / FIELD_DATA) as file:
        previous = np.empty(0)
        for field in record.fields:
            points, cells = field.grid.straight
            if not np.array_equal(points, previous):
                grid = Xml.SubElement(domain, "Grid", Name=f"mesh{len(domain)}", GridType="Uniform")
                kind, order = _CELLS[field.grid.cell_type]
                counts = {"NumberOfElements": str(len(cells)), "NodesPerElement": str(len(order))}
                _data(
                    Xml.SubElement(grid, "Topology", counts, TopologyType=kind),
                    file,
                    cells[:, order],
                )
                padded = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
                _data(Xml.SubElement(grid, "Geometry", GeometryType="XYZ"), file, padded)
                previous = points
            centre = "Node" if field.grid.degree else "Cell"
            for label, values in field.values.items():
                name = f"{field.name}_{label}" if len(record.fields) > 1 else label
                element = Xml.SubElement(
                    grid, "Attribute", Name=name, AttributeType="Scalar", Center=centre
                )
                _data(element, file, field.grid.shown(values))
    Xml.indent(root)
    with replacing(path) as text:
        text.write(Xml.tostring(root, encoding="utf-8", xml_declaration=True))


def _data(parent: Xml.Element, file: h5py.File, array: np.ndarray) -> None:
    name = f"data{len(file)}"
    file[name] = array
    kind = "Float" if array.dtype.kind == "f" else "Int"
    sizes = {"Dimensions": " ".join(map(str, array.shape)), "Precision": str(array.itemsize)}
    Xml.SubElement(
        parent, "DataItem", sizes, DataType=kind, Format="HDF"
    ).text = f"{FIELD_DATA}:/{name}"
