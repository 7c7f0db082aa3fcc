"""The project's own files: atomic writes, exact CSV, and JSON."""

from __future__ import annotations

import csv
import io
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from relaxopf.model.arrays import Floats, Texts
from relaxopf.model.errors import InputError

RESTORE = "Restore the file or solve again"
SCRATCH = re.compile(r"\.relaxopf-[0-9a-f]{24}\..*\.part")

_FORMULA = ("=", "+", "-", "@", "\t", "\r", "'")  # a spreadsheet runs or swallows a cell that starts so
_QUOTED = re.compile('[,"\r\n]')


def scratch_path(folder: Path, name: str) -> Path:
    """A name that nothing has, for a file or folder that is still being written."""
    return folder / f".relaxopf-{os.urandom(12).hex()}.{Path(name).name[:40]}.part"


def write_atomically(path: Path, content: bytes | str) -> None:
    """The file appears whole or not at all. Results go through ``folder.write_files``."""
    partial = scratch_path(path.parent, path.name)
    try:
        partial.write_bytes(content.encode() if isinstance(content, str) else content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def csv_text(columns: Mapping[Any, Any]) -> str:
    """Numbers in full precision, NaN as an empty cell, and text that stays text in a spreadsheet."""
    arrays = [np.asarray(each, dtype=None if hasattr(each, "dtype") else object) for each in columns.values()]
    numbers = iter(_number_fields([array for array in arrays if array.dtype.kind == "f"]))
    fields = [next(numbers) if array.dtype.kind == "f" else _fields(array) for array in arrays]
    empty = '""' * (len(columns) == 1)  # a reader skips a blank line
    lines = [list(map(_field, columns)), *zip(*fields, strict=True)]
    return "".join([f"{','.join(line) or empty}\n" for line in lines])


def _number_fields(columns: list[Floats]) -> list[list[str]]:
    """Finding a number's shortest digits takes long, and many repeat."""
    numbers = np.array(columns, float)
    bits, place = np.unique(numbers.view(np.int64), return_inverse=True)
    digits = [repr(value) if value == value else "" for value in bits.view(float).tolist()]
    return np.array(digits, object)[place.reshape(numbers.shape)].tolist()


def _fields(array: Texts) -> list[str]:
    cells: list[Any] = array.tolist()
    if array.dtype.kind in "iub":
        return list(map(str, cells))
    if set(map(type, cells)) == {str}:
        return list(map({text: _field(text) for text in set(cells)}.__getitem__, cells))
    return list(map(_field, cells))


def _field(value: Any) -> str:
    text = str(_cell(value))
    return '"{}"'.format(text.replace('"', '""')) if _QUOTED.search(text) else text


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return f"'{value}" if value.startswith(_FORMULA) else value
    if isinstance(value, np.generic):
        value = value.item()
    return "" if value is None or value != value else value


def require_plain_file(path: Path) -> None:
    """A pipe or a device may never end."""
    if not os.path.isfile(path) and os.path.exists(path):
        raise InputError("is not a plain file", path, mend=RESTORE)


def read_bytes(path: Path) -> bytes:
    require_plain_file(path)
    try:
        with open(path, "rb", buffering=0) as file:
            return file.readall()
    except OSError as error:
        mend = "Name a folder that relaxopf wrote, with all its files"
        raise InputError(f"cannot be read ({error.strerror})", path, mend=mend) from None


def read_csv_columns(path: Path) -> dict[str, list[str]]:
    """The columns of a file that ``csv_text`` wrote, as text."""
    data = read_bytes(path)
    try:
        header, *lines = _split(data.decode("utf-8-sig"))
    except (ValueError, csv.Error):
        raise InputError("is empty or not a CSV file in UTF-8", path, mend=RESTORE) from None
    for number, line in enumerate(lines, 2) if set(map(len, lines)) - {len(header)} else ():
        if line and len(line) != len(header):
            raise InputError(
                f"has {len(line)} cells for {len(header)} columns", path, f"line {number}", RESTORE
            )
    cells = list(chain(header, *lines))
    if b"'" in data:
        cells = [cell.removeprefix("'") for cell in cells]
    width = len(header)
    if len(set(cells[:width])) < width:
        raise InputError("names a column twice", path, "line 1", RESTORE)
    return {cells[place]: cells[width + place :: width] for place in range(width)}


def _split(text: str) -> Iterable[list[str]]:
    """As ``csv.reader``, which takes three times as long over plain lines."""
    lines = text.removesuffix("\n").split("\n")
    if '"' in text or "\r" in text or not all(lines) or max(map(len, lines)) > csv.field_size_limit():
        return csv.reader(io.StringIO(text, newline=""))
    return [line.split(",") for line in lines]


def cell_numbers(cells: list[str]) -> Floats:
    """NaN for an empty cell."""
    if not any(cells):
        return np.full(len(cells), np.nan)
    return np.fromiter(
        map(float, cells if all(cells) else [cell or "nan" for cell in cells]), float, len(cells)
    )


@dataclass(frozen=True)
class Sheet:
    """The columns of a CSV file, as arrays. A missing column raises KeyError, and a bad number ValueError."""

    columns: dict[str, list[str]]

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def words(self, name: str) -> Texts:
        return np.array(self.columns[name], object)

    def numbers(self, name: str) -> Floats:
        return cell_numbers(self.columns[name])

    def block(self, names: Iterable[str]) -> Floats:
        """Lines x names."""
        columns = [self.numbers(name) for name in names]
        return np.array(columns).reshape(len(columns), len(self)).T.copy()


def json_text(document: Any, *, indent: int | None = 2) -> str:
    return json.dumps(document, indent=indent, ensure_ascii=False, allow_nan=False) + "\n"


def read_json(path: Path) -> dict[str, Any]:
    data = read_bytes(path)
    try:
        document = json.loads(data)
    except json.JSONDecodeError as error:
        raise InputError(f"is not JSON ({error.msg})", path, f"line {error.lineno}", RESTORE) from None
    except (ValueError, RecursionError):
        raise InputError("is not JSON", path, mend=RESTORE) from None
    if not isinstance(document, dict):
        raise InputError("is not a JSON object", path, mend=RESTORE)
    return document


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn what a damaged file raises into one message."""
    try:
        yield
    except InputError as error:
        raise InputError(error.cause, path, error.place, RESTORE) from None
    except KeyError as error:
        raise InputError(f"lacks {error}", path, mend=RESTORE) from None
    except (ValueError, TypeError, IndexError, OverflowError, AttributeError) as error:
        raise InputError(f"is damaged ({error})", path, mend=RESTORE) from None
