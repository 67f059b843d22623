"""Warnings of what a table holds that looks as if it matters, and would go unnoticed."""

import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

import numpy as np

from dili_fem.errors import InputWarning
from dili_fem.tables.headings import Heading
from dili_fem.tables.sources import Cell
from dili_fem.tables.units import may_be_time

# Runs of nines, the ends of integer and float types, and the fill values of LAS, netCDF and Surfer.
_NO_DATA = re.compile(
    r"-99(\.9+)?|-?9{3,}(\.9+)?|-999\.25|-8{4,}|-7{4,}|-?3276[78]|65535|-?214748364[78]"
    r"|-?(1|9\.9+|9\.9692\d*|3\.4\d*|1\.7014\d*)e\+(20|3\d)"
)
_NOISE = re.compile(
    r"sds?|s d|sig|sigmas?|σ|st ?d(ev|dev|v|err|abw)?|st dev|dev|deviation|standard(dev|abw)\w*"
    r"|errs?|errors?|se|sem|unc|uncert\w*|noise|accuracy|precision|tol|tolerance|var|variance"
    r"|rmse?|weights?|±|\+/?-|dvalue|\w*fehler|\w*unsicherheit|erreur|incertitude|écart|ecart"
)
_TIME = re.compile(
    r"t|times?|dates?|datetime|timestamp|elapsed|epoch|years?|months?|days?|doy|hours?|minutes?"
    r"|seconds?|secs?|dt|\w*zeit|datum|temps|heure|fecha"
)
_QUALIFIER = re.compile(r"units?|einheit|flags?|quality|qc|qa|qualifiers?|valid|censored")


def warn(message: str) -> None:
    """Warn at the user's own line."""
    warnings.warn(message, InputWarning, skip_file_prefixes=(str(Path(__file__).parent),))


def is_code(value: float) -> bool:
    """Whether a number is one of the usual codes for "no data"."""
    return bool(_NO_DATA.fullmatch(f"{value:.12g}"))


def check_codes(file: str, heading: Heading, values: np.ndarray, rows: np.ndarray) -> None:
    """Warn of a usual code for "no data" that lies far from the column's other values."""
    large = np.unique(values[abs(values) >= 99])
    codes = [value for value in large.tolist() if is_code(value)]
    others = values[~np.isin(values, codes)]
    for code in codes:
        if others.size:
            gap = abs(others - code).min()
            far = gap > max(np.ptp(others), 0.1 * abs(code))
        else:
            far = code <= -999
        if far:
            found = rows[values == code].tolist()
            listed = ", ".join(map(str, found[:5]))
            more = f" and {len(found) - 5} more" if len(found) > 5 else ""
            warn(
                f"{file}, row{'s' * (len(found) > 1)} {listed}{more}, column {heading.label}: "
                f"{code:.12g} looks like a code for no data, but is used as a number. "
                f"To leave such rows out, set missing={code:.12g}."
            )


def check_unread(
    file: str,
    unread: Sequence[tuple[Heading, Sequence[Cell]]],
    read: Mapping[str, Heading],
    settled: Collection[str],
) -> None:
    """Warn of columns that look like a part of the observations.

    `read` has the heading of each role in use. A role that is `settled` is in use, or was declined.
    """
    for heading, cells in unread:
        entries = list(dict.fromkeys(str(cell) for cell in cells if cell != ""))
        start = f"{file}: column {heading.label} is not used, but"
        twin = next((h for h in read.values() if h.name == heading.name), None)
        if not entries:
            continue
        if _mentions(_NOISE, heading):
            if "sd" not in settled:
                warn(f"{start} looks like the noise level. {_choice('sd', heading)}")
        elif _mentions(_TIME, heading) and may_be_time(heading.unit):
            if "t" not in settled and len(entries) > 1:
                warn(
                    f"{start} looks like a time, and differs between rows. "
                    "All rows count as measured in one state. If that is meant, "
                    "set columns='t:none'; if the model takes times, "
                    f"set columns={'t:' + heading.text!r}."
                )
        elif _mentions(_QUALIFIER, heading):
            if len({str(cell).casefold() for cell in cells}) > 1:
                shown = ", ".join(repr(entry[:20]) for entry in entries[:4])
                warn(f"{start} marks the rows differently ({shown}). All are used alike.")
        elif twin and not twin.unit and len(twin.name) > 1:
            warn(f"{start} is named like {twin.label}, which is.")


def _choice(role: str, heading: Heading) -> str:
    return (
        f"To use it, set columns={role + ':' + heading.text!r}; "
        f"to leave it out, set columns='{role}:none'."
    )


def _mentions(pattern: re.Pattern[str], heading: Heading) -> bool:
    """Whether the name, or a word of it as in `head_sd`, `headSD` or `Std. dev.`, is such."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.split(r"[(\[]", heading.text)[0])
    words = re.findall(r"[^\W\d_]+|±|\+/?-", spaced.casefold())
    return any(map(pattern.fullmatch, [*words, " ".join(words)]))
