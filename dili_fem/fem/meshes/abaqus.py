"""Abaqus input files, with their element sets, surfaces and node sets.

meshio leaves out the surfaces, knows few of the plane elements, keeps only the last *NODE block,
and gives a set to the wrong elements if only some *ELEMENT blocks name one.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dili_fem.errors import InputError
from dili_fem.fem.meshes.content import Block, Content, sides_of
from dili_fem.fem.meshes.text import decoded, unwrapped

_PLANE = r"(?:CPS|CPEG?|D?CAX|[ADQ]C2D|DCC2D|(?:SF)?M3D|R3D|DS|S|STRI)"
_KINDS = {  # the start of an element type: its kind and its number of nodes
    r"(?:T[23]D|DC1D|RB?[23]D)2|B[23][13]|PIPE[23]1": ("line", 2),
    r"(?:T[23]D|DC1D)3|B[23]2|PIPE[23]2": ("line3", 3),
    f"{_PLANE}3": ("triangle", 3),
    f"{_PLANE}4": ("quad", 4),
    f"{_PLANE}6": ("triangle6", 6),
    f"{_PLANE}8": ("quad8", 8),
    f"{_PLANE}9": ("quad9", 9),
    r"[ADQ]?C3D4": ("tetra", 4),
    r"[ADQ]?C3D10": ("tetra10", 10),
    r"[ADQ]?C3D6": ("wedge", 6),
    r"(?:[ADQ]|DC)?C3D8": ("hexahedron", 8),
    r"[ADQ]?C3D20": ("hexahedron20", 20),
}
_SIDES = {  # the corners of each, in the order of their numbers
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "012 031 132 230",
    "hexahedron": "0123 4765 0451 1562 2673 3740",
}
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY")
_DEEPEST_INCLUDE = 10


@dataclass
class _Keyword:
    """A line that starts with *, and the entries of each line under it."""

    name: str
    options: dict[str, str]
    lines: list[list[str]] = field(default_factory=list)


@dataclass
class _Sets:
    """Sets of nodes or of elements, by their numbers. Abaqus ignores the case of a name."""

    members: dict[str, list[int]] = field(default_factory=dict)
    shown: dict[str, str] = field(default_factory=dict)  # the names that the user gave

    def add(self, keyword: _Keyword, option: str, numbers: list[int]) -> None:
        if name := keyword.options.get(option):
            self.members.setdefault(name.upper(), []).extend(numbers)
            if "INTERNAL" not in keyword.options:
                self.shown.setdefault(name.upper(), name)

    def listed(self, keyword: _Keyword) -> list[int]:
        if "GENERATE" in keyword.options:
            spans = ([*map(int, line), 1] for line in keyword.lines)
            return [n for first, last, step, *_ in spans for n in range(first, last + 1, step)]
        return [number for line in keyword.lines for entry in line for number in self.meant(entry)]

    def meant(self, entry: str) -> list[int]:
        """A number or a set, which an instance's name may precede."""
        for name in (entry.upper(), entry.upper().rpartition(".")[2]):
            if name.isdecimal() or name in self.members:
                return self.members.get(name) or ([int(name)] if name.isdecimal() else [])
        raise InputError(f"it uses the set {entry!r} before it defines it.")


def read_abaqus(path: Path, content: bytes) -> Content:
    """The content of an .inp file with one part."""
    keywords = _keywords(path, content)
    shift = _placement(keywords)
    nodes: dict[int, list[float]] = {}
    tables, surfaces = [], []
    node_sets, element_sets = _Sets(), _Sets()
    in_assembly = False
    for keyword in keywords:
        in_assembly |= keyword.name == "END INSTANCE"  # its nodes are points of reference
        if keyword.name == "NODE" and not in_assembly:
            new = {int(line[0]): _padded(line[1:4]) for line in keyword.lines}
            nodes |= new
            node_sets.add(keyword, "NSET", list(new))
        elif keyword.name == "ELEMENT" and not in_assembly and keyword.lines:
            tables.append(_elements(keyword))
            element_sets.add(keyword, "ELSET", tables[-1][1][:, 0].tolist())
        elif keyword.name in ("NSET", "ELSET"):
            sets = node_sets if keyword.name == "NSET" else element_sets
            sets.add(keyword, keyword.name, sets.listed(keyword))
        elif keyword.name == "SURFACE":
            surfaces.append(keyword)

    points = np.array(list(nodes.values())).reshape(-1, 3) + shift
    place = {number: index for index, number in enumerate(nodes)}
    blocks = [_block(kind, table[:, 1:], place, points) for kind, table in tables]

    def rows_of(members: list[int]) -> Iterator[tuple[Block, np.ndarray]]:
        for block, (_, table) in zip(blocks, tables, strict=True):
            if (rows := np.flatnonzero(np.isin(table[:, 0], members))).size:
                yield block, rows

    groups, names = [], {}
    for tag, (key, name) in enumerate(element_sets.shown.items(), 1):
        for block, rows in rows_of(element_sets.members[key]):
            groups.append(Block(block.kind, block.nodes[rows], tag))
            names[block.dim, tag] = name
    for tag, surface in enumerate(surfaces, len(element_sets.shown) + 1):
        if surface.options.get("TYPE", "").upper() == "NODE":
            members = [number for line in surface.lines for number in node_sets.meant(line[0])]
            node_sets.add(surface, "NAME", members)
        for side, members in _faces(surface, element_sets).items():
            for block, rows in rows_of(members):
                if block.shape in _SIDES:
                    corners = [int(corner) for corner in _SIDES[block.shape].split()[side - 1]]
                    groups.append(sides_of(block, rows, corners, tag))
                    names[block.dim - 1, tag] = surface.options["NAME"]
    by_nodes = {
        name: np.array([place[n] for n in node_sets.members[key] if n in place], dtype=int)
        for key, name in node_sets.shown.items()
    }
    return Content(points, blocks + groups, names, by_nodes)


def _keywords(path: Path, content: bytes) -> list[_Keyword]:
    keywords = [_Keyword("", {})]
    for line in _lines(path, content, depth=0):
        entries = [entry.strip().strip('"') for entry in line.rstrip(", \t").split(",")]
        if line.startswith("*"):
            pairs = (entry.partition("=") for entry in entries[1:])
            options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
            keywords.append(_Keyword(" ".join(entries[0][1:].upper().split()), options))
        else:
            keywords[-1].lines.append(entries)
    return keywords


def _lines(path: Path, content: bytes, depth: int) -> Iterator[str]:
    """The lines that are neither blank nor comments, with those of the files that they include."""
    for line in map(str.strip, decoded(unwrapped(content)).rstrip("\x1a").splitlines()):
        named = re.match(r'\*.*,\s*input\s*=\s*"?([^",]+)', line, re.IGNORECASE)
        if line and not line.startswith("**") and not line.upper().startswith("*INCLUDE"):
            yield line
        if named and re.match(r"\*(include|node|element)\s*,", line, re.IGNORECASE):
            other = path.parent / named[1].strip()
            if not other.is_file():
                raise InputError(f"the file {named[1].strip()} that it includes is missing.")
            if depth == _DEEPEST_INCLUDE:
                raise InputError(f"the file {other.name} includes itself.")
            yield from _lines(other, other.read_bytes(), depth + 1)


def _placement(keywords: list[_Keyword]) -> list[float]:
    """The shift of the file's one instance. Raise for whatever else would move or add nodes."""
    advice = (
        "is not supported. Write the file without parts and assemblies, with every node listed."
    )
    for keyword in keywords:
        curved = keyword.name == "NODE" and keyword.options.get("SYSTEM", "R").upper() != "R"
        if keyword.name in _GENERATORS or (keyword.name == "SYSTEM" and keyword.lines) or curved:
            raise InputError(f"*{'NODE, SYSTEM' if curved else keyword.name} {advice}")
    instances = [keyword for keyword in keywords if keyword.name == "INSTANCE"]
    if len(instances) > 1 or sum(keyword.name == "PART" for keyword in keywords) > 1:
        raise InputError(f"more than one part or instance {advice}")
    moves = instances[0].lines if instances else []
    if len(moves) > 1:
        raise InputError(f"a rotated instance {advice}")
    return _padded(moves[0] if moves else [])


def _padded(entries: list[str]) -> list[float]:
    return [float(entry.lower().replace("d", "e") or 0) for entry in [*entries, "", "", ""][:3]]


def _elements(keyword: _Keyword) -> tuple[str, np.ndarray]:
    """The kind of a block's elements, and a row for each: its number, then those of its nodes."""
    name = keyword.options["TYPE"].upper()
    known = (kind for start, kind in _KINDS.items() if re.match(start, name))
    kind, size = next(known, ("", 0))
    if not kind:
        raise InputError(f"elements of type {name} are not supported.")
    numbers = np.array([entry for line in keyword.lines for entry in line], dtype=np.int64)
    if len(numbers) % (size + 1):
        raise InputError(f"the file is truncated or damaged: a {name} element lacks nodes.")
    return kind, numbers.reshape(-1, size + 1)


def _block(kind: str, numbers: np.ndarray, place: dict[int, int], points: np.ndarray) -> Block:
    nodes = np.array([place.get(n, -1) for n in numbers.ravel().tolist()]).reshape(numbers.shape)
    if nodes.min() < 0:
        raise InputError("a cell refers to a node that the file does not have.")
    if kind == "line3":  # Abaqus has the middle node second, but meshio writes it last
        first, second, third = points[nodes[0]]
        if np.linalg.norm(third - first) > np.linalg.norm(second - first):
            nodes = nodes[:, [0, 2, 1]]
    return Block(kind, nodes)


def _faces(surface: _Keyword, element_sets: _Sets) -> dict[int, list[int]]:
    """The elements of a surface by the number of their side in it, as S2, or E2 of a shell."""
    faces: dict[int, list[int]] = {}
    if surface.options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
        for line in surface.lines:
            if side := re.fullmatch(r"[SE](\d)", line[-1].upper()) if len(line) > 1 else None:
                faces.setdefault(int(side[1]), []).extend(element_sets.meant(line[0]))
    return faces
