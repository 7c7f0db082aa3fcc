"""Where a network's loose table stands: in a text file, a sheet or a MATLAB matrix."""

from __future__ import annotations

import re
from pathlib import Path

from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError
from relaxopf.readers.cells.split import LooseText, split_loose
from relaxopf.readers.matpower.tokens import count_matrix_rows
from relaxopf.readers.size import check_rows, count_rows
from relaxopf.readers.tables.matrices import read_matrix, spelt
from relaxopf.readers.text import read_text
from relaxopf.readers.workbook import count_sheet_rows, is_workbook, sheet_text, split_sheet

_WITH_MATRIX = re.compile(r"(.*\.m(?:at)?)#(\w[\w.]*)", re.IGNORECASE | re.DOTALL)
_ASSIGNMENT = re.compile(r"^[^%#\n]*=", re.MULTILINE)
_BLOCK_COMMENT = re.compile(r"(?ms)^\s*%\{\s*$.*?^\s*%\}\s*$")


def split_source(source: str) -> tuple[Path, str | None]:
    """The file, and the sheet or matrix that follows ``#``."""
    named = _WITH_MATRIX.fullmatch(source)
    return (Path(named[1]), named[2]) if named else split_sheet(source)


def read_loose_text(source: str, of_buses: bool, caps: Caps, notes: list[str]) -> LooseText:
    path, name = split_source(source)
    suffix = path.suffix.lower()
    caps.check_file(path)
    if is_workbook(source):
        check_rows(count_sheet_rows(source, caps), of_buses, caps, source)
        return split_loose(sheet_text(source, caps=caps, notes=notes), source, ",")
    if suffix in (".xls", ".ods"):
        raise InputError("this kind of file is not read as a table", path, mend="Save it as .xlsx or as CSV")
    text = None if suffix == ".mat" else read_text(path, notes=notes)
    if text is not None and suffix == ".m" and (name or _ASSIGNMENT.search(text)):
        check_rows(count_matrix_rows(text, re.escape(name) if name else r"[\w.]+"), of_buses, caps, source)
    elif text is not None:
        if suffix == ".m":
            text = _BLOCK_COMMENT.sub(lambda block: "\n" * block[0].count("\n"), text)
        check_rows(count_rows(text), of_buses, caps, source)
        return split_loose(text, source)
    matrix, lines = read_matrix(path, name, text, notes)
    check_rows(len(matrix), of_buses, caps, source)
    rows = [[spelt(value) for value in row] for row in matrix.tolist()]
    return LooseText(source, ",", list(zip(lines, rows, strict=True)))
