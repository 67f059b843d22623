"""Tells a mesh file's format, from its content where it can, and calls the reader."""

import gzip
import re
import zlib
from collections.abc import Callable
from pathlib import Path

from dili_fem.errors import InputError
from dili_fem.fem.meshes import others
from dili_fem.fem.meshes.abaqus import read_abaqus
from dili_fem.fem.meshes.content import Content
from dili_fem.fem.meshes.dolfin_xml import read_dolfin_xml
from dili_fem.fem.meshes.exodus import read_exodus
from dili_fem.fem.meshes.gmsh import read_gmsh
from dili_fem.fem.meshes.text import parsed, unwrapped
from dili_fem.fem.meshes.xdmf import read_xdmf

_HDF5 = b"\x89HDF"
_NOT_MESHES = {
    ".geo": "it is a Gmsh geometry, not a mesh. Mesh it with `gmsh -2` or `gmsh -3`.",
    ".h5": "it holds only the arrays of a mesh. Give the .xdmf file that refers to it.",
    ".pvd": "it is a list of files. Give one of the .vtu files that it names.",
    ".pvtu": "it is a mesh in pieces. Save it as one .vtu file.",
}


def read_content(path: Path, content: bytes) -> Content:
    """What a mesh file holds."""
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.decompress(content)
        except (EOFError, OSError, zlib.error) as error:
            raise InputError(f"the file is truncated or damaged ({error}).") from None
    name, read = _reader(path, content)
    try:
        return read()
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:  # parsers fail in many ways, on broken and on unusual files alike
        cause = f"{type(error).__name__}: {error}".strip(": ")
        raise InputError(
            f"the {name} reader cannot follow it ({cause}). Check that the file is complete, "
            "or save the mesh in another format."
        ) from error


def _reader(path: Path, content: bytes) -> tuple[str, Callable[[], Content]]:
    text = unwrapped(content).lstrip()
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if not text:
        raise InputError("the file is empty.")
    if text.startswith(b"<"):
        if re.search(rb'<VTKFile[^>]*["\']UnstructuredGrid', text[:2000]):
            return "VTU", lambda: others.read_other(path, text[text.find(b"<VTKFile") :], ".vtu")
        if b"<VTKFile" not in text[:2000]:
            root = parsed(text)
            if root.tag == "Xdmf":
                return "XDMF", lambda: read_xdmf(path, root)
            if root.tag == "dolfin":
                return "DOLFIN XML", lambda: read_dolfin_xml(path, root)
    elif b"$MeshFormat" in text:
        return "Gmsh", lambda: read_gmsh(path, text)
    elif text.startswith(b"$NOD"):
        raise InputError("Gmsh format 1 is not supported. Save it as 4.1 or 2.2.")
    elif content.startswith(b"CDF") or (content.startswith(_HDF5) and b"num_el_blk" in content):
        return "Exodus", lambda: read_exodus(content)
    elif suffix == ".inp" and text.startswith(b"*"):
        return "Abaqus", lambda: read_abaqus(path, text)
    elif suffix in others.FORMATS:
        return others.FORMATS[suffix], lambda: others.read_other(path, content, suffix)
    raise InputError(
        _NOT_MESHES.get(suffix)
        or "it is not a Gmsh (.msh), XDMF (.xdmf), DOLFIN XML (.xml), Exodus (.e) or Abaqus (.inp) "
        f"mesh, nor one of {', '.join(others.FORMATS)}."
    )
