"""The checkpoint file: named sections of arrays and JSON, with vectors in canonical order."""

import json
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from dili_fem.parallel.failures import on_root, together
from dili_fem.parallel.layout import Array, Layout
from dili_fem.parallel.team import Team
from dili_fem.storage.folder import reading_hdf5, replacing_hdf5

type Section = dict[str, Any]
type Layouts = dict[str, Layout]  # "white" and "field"

_BATCH = 2**22  # numbers in one message
_CHUNK = 2**15  # numbers under one checksum


class Placed(NamedTuple):
    """An array that not every rank holds: `where` is a layout's name, or "root"."""

    where: str
    array: Array


class _Piece(NamedTuple):
    path: str
    data: Any
    where: str = "all"
    shape: tuple[int, ...] | None = None  # of the whole, if this holds only the rows from `first`
    first: int = 0


def write(path: Path, team: Team, layouts: Layouts, sections: dict[str, Section]) -> None:
    """Replace the checkpoint. Each group passes its own sections, and world rank 0 writes."""
    pieces: Iterator[_Piece] = (
        piece for item in sections.items() for piece in _pieces(*item, layouts)
    )
    if team.world.rank == 0:
        pieces = _with_other_groups(pieces, team)
    else:
        for piece in pieces:
            if team.comm.rank == 0:
                team.world.send(piece, dest=0)
        if team.comm.rank == 0:
            team.world.send(None, dest=0)

    def store() -> None:
        try:
            with replacing_hdf5(path) as file:
                for piece in pieces:
                    _store(file, piece)
        finally:
            for _ in pieces:  # after a failure, the other ranks are still sending
                pass

    on_root(team.world, store)


def _with_other_groups(own: Iterator[_Piece], team: Team) -> Iterator[_Piece]:
    yield from own
    for group in range(1, team.groups):
        while (piece := team.world.recv(source=team.root(group))) is not None:
            yield piece


def _pieces(name: str, section: Section, layouts: Layouts) -> Iterator[_Piece]:
    plain = {}
    for key, value in section.items():
        path = f"{name}/{key}"
        if isinstance(value, np.ndarray):
            yield _Piece(path, value)
        elif not isinstance(value, Placed):
            plain[key] = value
        elif value.where not in layouts:
            yield _Piece(path, value.array, value.where)
        elif value.array.ndim == 1:
            yield _Piece(path, layouts[value.where].gather(value.array), value.where)
        else:
            layout = layouts[value.where]
            shape, count = (len(value.array), layout.size), max(1, _BATCH // layout.size)
            for first in range(0, max(len(value.array), 1), count):
                rows = np.array([layout.gather(row) for row in value.array[first : first + count]])
                yield _Piece(path, rows, value.where, shape, first)
    yield _Piece(f"{name}/json", json.dumps(plain))


def _store(file: h5py.File, piece: _Piece) -> None:
    if isinstance(piece.data, str):
        file[piece.path] = piece.data
        return
    if piece.path not in file:
        shape = piece.shape or piece.data.shape
        chunks = _chunks(shape, most_rows=1 if piece.shape else _CHUNK)
        options = {"fletcher32": True, "chunks": chunks} if shape and all(shape) else {}
        dataset = file.create_dataset(piece.path, shape, piece.data.dtype, **options)
        dataset.attrs["where"] = piece.where
    if piece.data.size:
        file[piece.path][
            slice(piece.first, piece.first + len(piece.data)) if piece.shape else ()
        ] = piece.data


def _chunks(shape: tuple[int, ...], most_rows: int) -> tuple[int, ...]:
    """Contiguous blocks of a bounded size, so that a longer run needs no more room to write."""
    sizes, room = list[int](), _CHUNK
    for length in reversed(shape):
        sizes.insert(0, max(min(length, room), 1))
        room //= sizes[0]
    return (min(sizes[0], most_rows), *sizes[1:]) if sizes else ()


def store_section(file: h5py.File, name: str, section: Section) -> None:
    """Write a section that one process holds whole."""
    for piece in _pieces(name, section, {}):
        _store(file, piece)


def whole_section(file: h5py.File, name: str, skip: Collection[str] = ()) -> Section:
    """A section with its vectors whole, in one process; empty if the file has none of that name."""
    if name not in file:
        return {}
    arrays = {key: item[()] for key, item in file[name].items() if key not in ("json", *skip)}
    return json.loads(file[name]["json"][()]) | arrays


def read(path: Path, layouts: Layouts, name: str) -> Section:
    """A section, spread over the layouts' ranks; empty if the file has none of that name."""
    comm = layouts["white"].comm

    def outline() -> tuple[Section, dict[str, tuple[str, tuple[int, ...]]]]:
        with reading_hdf5(path) as file:
            items = file[name].items() if name in file else ()
            places = {key: (item.attrs.get("where", "all"), item.shape) for key, item in items}
            placed = {key: place for key, place in places.items() if place[0] != "all"}
            return whole_section(file, name, placed), placed

    def on_disk(key: str, rows: Any) -> Array:
        with together(comm):
            if comm.rank == 0:
                with reading_hdf5(path) as file:
                    return file[name][key][rows]
        return np.empty(0)

    section, placed = on_root(comm, outline)
    for key, (where, shape) in placed.items():
        if where not in layouts:
            section[key] = (
                on_disk(key, ()) if comm.rank == 0 else on_disk(key, ()).reshape(0, *shape[1:])
            )
        elif len(shape) == 1:
            section[key] = layouts[where].scatter(on_disk(key, ()))
        else:
            layout, count = layouts[where], max(1, _BATCH // shape[1])
            section[key] = np.empty((shape[0], layout.local_size))
            for first in range(0, shape[0], count):
                rows = on_disk(key, slice(first, first + count))
                for index, row in enumerate(section[key][first : first + count]):
                    row[:] = layout.scatter(rows[index] if len(rows) else rows)
    return section
