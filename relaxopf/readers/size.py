"""Refuse a file that is too large by a count of its rows or a look at its ends, before it is parsed."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike

from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError
from relaxopf.readers.cells.table import HeaderError
from relaxopf.readers.workbook import is_workbook

_LARGE_BYTES = 4_000_000
_END_BYTES = 200_000
_SPARE_ROWS = 1000  # for titles and remarks; nearer the limit, the buses are counted once they are read
_ROWS_PER_BUS = 3  # in a table of anything else
_WITH_A_DIGIT = re.compile(r"^(?![ \t\"]*+(?:[%!]|//|#[^\dA-Z]))[^\d\n]*+\d", re.MULTILINE)


class SizeError(InputError):
    """A file is known to be above a limit before all of it is read."""


def count_rows(text: str) -> int:
    """The lines that hold a digit and are no comment."""
    return sum(1 for _ in _WITH_A_DIGIT.finditer(text))


def count_file_rows(path: str | PathLike[str]) -> int:
    """The same below a file's first line, in little memory. Without its zeros, UTF-16 reads as Latin-1."""
    with open(path, encoding="latin-1") as file:
        file.readline()
        parts = iter(lambda: file.read(_LARGE_BYTES) + file.readline(), "")
        return sum(len(_WITH_A_DIGIT.findall(part.replace("\0", ""))) for part in parts)


def check_count(
    caps: Caps, kind: str, count: int, file: str | PathLike[str], lead: str = "at least "
) -> None:
    """As ``caps.check``, for what is counted without reading the whole file."""
    try:
        caps.check(kind, count, file)
    except InputError as error:
        raise SizeError(lead + error.cause, file, mend=error.mend) from None


def check_rows(count: int, of_buses: bool, caps: Caps, file: str | PathLike[str]) -> None:
    """For a table of a network."""
    if of_buses and count > caps.buses + _SPARE_ROWS:
        check_count(caps, "buses", count, file, lead="")
    if count > _ROWS_PER_BUS * caps.buses + _SPARE_ROWS:
        cause = f"{count:,} rows are too many for a network within the limit of {caps.buses:,} buses"
        raise SizeError(cause, file, mend="Raise it with --max-buses (in Python, Caps(buses=...))")


def is_large(path: str | PathLike[str]) -> bool:
    readable = os.path.isfile(path) and os.access(path, os.R_OK)
    return readable and not is_workbook(path) and os.path.getsize(path) > _LARGE_BYTES


def ends(path: str | PathLike[str], head_bytes: int = _END_BYTES) -> bytes:
    """The first and the last lines of a large file. Cutting both at a line end suits UTF-16 too."""
    with open(path, "rb") as file:
        head = file.read(min(head_bytes, os.path.getsize(path) - _END_BYTES))
        file.seek(-_END_BYTES, os.SEEK_END)
        tail = file.read()
    end = b"\n" if b"\n" in head else b"\r"
    return head[: head.rfind(end)] + tail[tail.find(end) :]


@contextmanager
def previewing() -> Iterator[None]:
    """Let through only the refusals that the rest of the file cannot lift: of its header and of its size."""
    try:
        yield
    except (HeaderError, SizeError):
        raise
    except InputError:
        pass
