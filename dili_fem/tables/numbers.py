"""Numbers as people type them, with either decimal mark."""

import math
import re
from collections.abc import Callable, Sequence

from dili_fem.errors import InputError
from dili_fem.tables.sources import Cell

_MARKS = {".": "point", ",": "comma"}
_PLAIN_SIGNS = str.maketrans("−–\u00a0\u202f\u2009’Dd", "--   'ee")  # D is Fortran's exponent
_PLAIN_SIGNS |= str.maketrans("．，－＋", ".,-+")  # as typed with full-width digits


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}([{other} '])\d{{3}}(\1\d{{3}})*([{mark}]\d*)?"
    plain = rf"(\d+[{mark}]?\d*|[{mark}]\d+)([eE][+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{grouped}|{plain})")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
# The usual cell, which cannot be grouped thousands or overflow, takes a shorter way.
_ORDINARY = re.compile(r"-?\d{1,20}\.(\d{1,2}|\d{4,})([eE][+-]?\d\d?)?")


def readings(cell: Cell) -> dict[str, float]:
    """The finite value of a cell under each decimal mark that gives it one."""
    if not isinstance(cell, str):
        return dict.fromkeys(_MARKS, float(cell))
    if _ORDINARY.fullmatch(cell):
        return {".": float(cell)}
    text = cell.translate(_PLAIN_SIGNS)
    found = {}
    for mark, other in (".,", ",."):
        if _PATTERNS[mark].fullmatch(text):
            value = float(
                text.replace(other, "").replace(" ", "").replace("'", "").replace(",", ".")
            )
            if math.isfinite(value):
                found[mark] = value
    return found


def parse(
    cells: Sequence[Cell], where: Callable[[int], str], decimal: str | None, point_is_usual: bool
) -> list[float]:
    """The values of all the numeric cells of a file; `where` names the cell at an index.

    Without `decimal`, the other cells settle whether 1,234 is about one or about a thousand.
    If they do not, 1.234 is about one where `point_is_usual`, and anything else is an error.
    """
    options = [readings(cell) for cell in cells]
    for index, (cell, option) in enumerate(zip(cells, options, strict=True)):
        if cell == "":
            raise InputError(
                f"{where(index)}: the value is missing. "
                "To leave such rows out, set missing='empty'."
            )
        if not option:
            raise InputError(f"{where(index)}: {cell!r} is not a finite number.{_hint(cell)}")
        if decimal and decimal not in option:
            raise InputError(
                f"{where(index)}: {cell!r} is not a number with a decimal {_MARKS[decimal]}."
            )
    if decimal:
        return [option[decimal] for option in options]

    certain = [(str(c), *o) for c, o in zip(cells, options, strict=True) if len(o) == 1]
    marks = {mark for _, mark in certain}
    grouped = any(set(text) & (set(_MARKS) - {mark}) for text, mark in certain)
    if not marks and point_is_usual:
        marks = {"."}
    values = []
    for index, (cell, option) in enumerate(zip(cells, options, strict=True)):
        mark = next(iter(option))
        if len(set(option.values())) > 1:
            mark = next(iter(marks), "")
            if len(marks) != 1 or not (mark in str(cell) or grouped):
                raise InputError(
                    f"{where(index)}: {cell!r} is ambiguous: {option['.']:g} with a decimal point, "
                    f"{option[',']:g} with a decimal comma. "
                    'Pass decimal="." or decimal="," to the reader.'
                )
        values.append(option[mark])
    return values


def _hint(cell: Cell) -> str:
    if str(cell).startswith("="):
        return " The formula has no stored result: open the file in a spreadsheet and save it."
    if re.search(r"\d[-/.]\d+[-/.]\d|\d:\d\d", str(cell)):
        return " Give dates and clock times as the time since the start, or leave the column out."
    if re.fullmatch(r"\D{1,20}", str(cell)):
        return f" If it stands for no data, set missing={cell!r} to leave such rows out."
    return ""
