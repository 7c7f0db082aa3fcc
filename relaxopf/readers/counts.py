"""Refuse a network that is far too large by a count of its rows, before they are parsed."""

from __future__ import annotations

import re
from os import PathLike

from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError

_SPARE_ROWS = 1000  # for titles and remarks; nearer the limit, the buses are counted once they are read
_ROWS_PER_BUS = 3  # in a table of anything else
_WITH_A_DIGIT = re.compile(r"^(?![ \t\"]*(?:[%!]|//|#[^\dA-Z]))[^\d\n]*+\d", re.MULTILINE)


def count_rows(text: str) -> int:
    """The lines that hold a digit and are no comment."""
    return sum(1 for _ in _WITH_A_DIGIT.finditer(text))


def check_rows(count: int, of_buses: bool, caps: Caps, file: str | PathLike[str]) -> None:
    if of_buses and count > caps.buses + _SPARE_ROWS:
        caps.check("buses", count, file)
    if count > _ROWS_PER_BUS * caps.buses + _SPARE_ROWS:
        cause = f"{count:,} rows are too many for a network within the limit of {caps.buses:,} buses"
        raise InputError(cause, file, mend="Raise it with --max-buses (in Python, Caps(buses=...))")
