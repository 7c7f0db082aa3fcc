"""A day's folder. A horizon is there whole or not at all, and the day's files are joined from them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from relaxopf.model.errors import InputError
from relaxopf.results.folder import Content, lists, remove_drafts, remove_files, write_files, write_folder

JOINED = ("samples.csv", "violations.csv", "horizons.csv")
SUMMARY = "summary.csv"
AUDIT = "audit.csv"

_HEADER = re.compile(rb'^((?:"[^"]*"|[^"\n])*\n?)')  # a quoted name may hold a line break


def horizon_name(index: int) -> str:
    return f"horizons/{index + 1:05d}"


def horizon_folder(folder: Path, index: int) -> Path:
    return folder / horizon_name(index)


def land(folder: Path, index: int, files: Mapping[str, Content]) -> None:
    """A horizon's files appear together."""
    with _resumable():
        write_folder(folder, horizon_name(index), files)


def holds(folder: Path, index: int, files: Mapping[str, bytes]) -> bool:
    """Whether the horizon was stored with these files, whatever its times."""
    place = horizon_folder(folder, index)
    return lists(place, files) and all((place / name).is_file() for name in files)


def write_file(folder: Path, name: str, content: Content) -> None:
    rewrite(folder, {name: content})


def rewrite(folder: Path, files: Mapping[str, Content]) -> None:
    with _resumable():
        remove_drafts(folder)
        write_files(folder, files)


def join_files(folder: Path, finished: Sequence[int]) -> None:
    for name in JOINED:
        write_file(folder, name, joined_bytes(horizon_folder(folder, index) / name for index in finished))


def discard_totals(folder: Path) -> None:
    """Remove the files that describe the day as a whole."""
    remove_files(folder, (SUMMARY, AUDIT, *JOINED))


def joined_bytes(paths: Iterable[Path]) -> Iterator[bytes]:
    """CSV files end to end, under one header."""
    first = None
    for path in paths:
        data = path.read_bytes()
        header = (
            first if first and first.endswith(b"\n") and data.startswith(first) else _HEADER.split(data, 1)[1]
        )
        body = data[len(header) :]
        if first is None:
            first = header
            yield header
        if header != first or (body and not body.endswith(b"\n")):
            raise damaged(path)
        yield body


def damaged(path: Path) -> InputError:
    mend = f"Delete the folder {path.parent} and repeat the command, which computes it again"
    return InputError("it is damaged", path, mend=mend)


@contextmanager
def _resumable() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        if not isinstance(error.__cause__, OSError):
            raise
        mend = "Make room or mend the fault, then repeat the command: finished horizons are kept"
        raise InputError(error.cause, error.file, mend=mend) from None
