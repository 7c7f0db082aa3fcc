"""A first look at a large text file, so that one which must be refused is not parsed whole."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike

from relaxopf.model.errors import InputError
from relaxopf.readers.workbook import is_workbook

_LARGE_BYTES = 4_000_000
_END_BYTES = 200_000
_AS_SHAPES = bytes.maketrans(b"123456789\r", b"000000000\n")
_SHAPELESS = bytes(set(range(256)) - set(b"0123456789\r\n#"))


def is_large(path: str | PathLike[str]) -> bool:
    readable = os.path.isfile(path) and os.access(path, os.R_OK)
    return readable and not is_workbook(path) and os.path.getsize(path) > _LARGE_BYTES


def count_lines(path: str | PathLike[str]) -> int:
    """The lines after the first that hold a digit and are no comment."""
    count, last = 0, b""
    with open(path, "rb") as file:
        while part := file.read(_LARGE_BYTES):
            shapes = last + part.translate(_AS_SHAPES, _SHAPELESS)
            count, last = count + shapes.count(b"\n0"), shapes[-1:]
    return count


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
    except InputError as error:
        if error.cause.startswith(("there is no column", "no header line")):
            raise
        if "--max-samples" in error.mend or "--max-rows" in error.mend:
            raise InputError(f"at least {error.cause}", error.file, mend=error.mend) from None
