"""Excel workbooks. A sheet becomes CSV text, so that it is read by the same rules as any other table."""

from __future__ import annotations

import csv
import datetime
import io
import os
import posixpath
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, nullcontext
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import fromstring

from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError
from relaxopf.readers.sheet import Row, read_markup, with_formulas, with_merged, with_per_cent
from relaxopf.readers.text import read_bytes
from relaxopf.workers.process import is_undisturbed

_WITH_SHEET = re.compile(r"(.*?\.xls[xm])#(.*)", re.IGNORECASE | re.DOTALL)
_PER_CENT_FORMAT = re.compile(rb"""numFmtId=["'](?:9|10)["']|%|\0""")
_FILLED_ROW = re.compile(
    rb"</(?:\w+:)?(?:v|is)>\s*</(?:\w+:)?c>(?:\s*<(?:\w+:)?c [^>]*/>)*+\s*</(?:\w+:)?row>"
)
_LIKE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}\.\d{3}")
_PIECE_BYTES = 1 << 22
_LAST_ROW = 1_048_576
_SAVE_AGAIN = "Save it from Excel as .xlsx without a password, or as CSV"
_DEFAULT_CAPS = Caps()


def split_sheet(source: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """``"book.xlsx#Lines"`` as its file and its sheet. Any other path has no sheet."""
    named = _WITH_SHEET.fullmatch(os.fspath(source))
    if named and not os.path.isfile(source):
        return Path(named[1]), named[2] or None
    return Path(source), None


def is_workbook(source: str | os.PathLike[str]) -> bool:
    return split_sheet(source)[0].suffix.lower() in (".xlsx", ".xlsm")


def sheet_names(source: str | os.PathLike[str], *, caps: Caps = _DEFAULT_CAPS) -> list[str]:
    """The sheets of a workbook that is within the size limit, also once it is expanded."""
    with _archive(split_sheet(source)[0], caps) as archive:
        return list(_contents(archive)[0])


def count_sheet_rows(source: str | os.PathLike[str], caps: Caps) -> int:
    """About how many rows below a header hold something, without parsing them. 0 for an unknown sheet."""
    path, name = split_sheet(source)
    with _archive(path, caps) as archive:
        parts = [
            part
            for title, part in _contents(archive)[0].items()
            if name is None or title.strip().casefold() == name.strip().casefold()
        ]
        counts = (sum(len(_FILLED_ROW.findall(piece)) for piece in _pieces(archive, part)) for part in parts)
        return max(counts, default=1) - 1


def only_sheet_with(
    source: str | os.PathLike[str], is_heading: Callable[[str], bool], *, caps: Caps = _DEFAULT_CAPS
) -> str | None:
    """Where ``source`` names none of its several sheets, the only one with such a heading near its top."""
    path, name = split_sheet(source)
    if name:
        return None
    with _archive(path, caps) as archive:
        if len(_contents(archive)[0]) < 2:
            return None
        with _opened(archive) as book:
            found = [sheet.title for sheet in book.worksheets if any(map(is_heading, _top_texts(sheet)))]
    return found[0] if len(found) == 1 else None


def sheet_text(
    source: str | os.PathLike[str],
    *,
    caps: Caps = _DEFAULT_CAPS,
    decimal: str = ".",
    notes: list[str] | None = None,
) -> str:
    """A sheet as comma-separated text, in which line ``n`` is row ``n``.

    The sheet's name may be left out where only one holds anything. Dates are written as in ISO 8601, and
    numbers in full, with the mark ``decimal``. A formula gives its stored result; if it has none, its text.
    """
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in sheet_rows(source, caps=caps, notes=notes):
        writer.writerow([_spelt(value, decimal) for value in row])
    return text.getvalue()


def sheet_rows(
    source: str | os.PathLike[str],
    *,
    caps: Caps = _DEFAULT_CAPS,
    per_cent: str = "%",
    notes: list[str] | None = None,
) -> Iterator[Row]:
    """A sheet's rows from the first, as Python values with None for an empty cell. Their lengths differ.

    ``per_cent`` is what marks the heading of a column in per cent.
    """
    path, name = split_sheet(source)
    remarks: list[str] = []
    with _archive(path, caps) as archive, _opened(archive) as book:
        sheet = _chosen(book.worksheets, name, path)
        parts, recalculates = _contents(archive)
        markup = read_markup(_whole(archive, parts[sheet.title]), recalculates)
        styles = (_whole(archive, part) for part in archive.namelist() if part.endswith("styles.xml"))
        if any(map(_PER_CENT_FORMAT.search, styles)):
            rows = with_per_cent(sheet.iter_rows(), per_cent, remarks)
        else:
            rows = map(list, sheet.iter_rows(values_only=True))
        rows = with_merged(with_formulas(rows, markup.uncomputed), markup.merged, remarks)
        yield from _within_limits(rows, path, caps)
    if notes is not None:
        notes += [f"{path.name}#{sheet.title}: {remark}" for remark in remarks]


@contextmanager
def _archive(path: Path, caps: Caps) -> Iterator[zipfile.ZipFile]:
    """The file, if it is safe to unpack."""
    caps.check_file(path)
    with _as_input_error(path), zipfile.ZipFile(io.BytesIO(read_bytes(path))) as archive:
        _check_expanded(sum(part.file_size for part in archive.infolist()), path, caps)
        for part in archive.infolist():
            if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError("its parts are packed in a way that Excel does not use")
            has_entities = any(b"<!ENTITY" in piece for piece in _pieces(archive, part))
            if has_entities and not part.filename.endswith(".svg"):
                raise ValueError("it defines XML entities, which can expand without limit")
        yield archive


def _pieces(archive: zipfile.ZipFile, part: str | zipfile.ZipInfo) -> Iterator[bytes]:
    """A part, cut only after a row. It is not unpacked beyond its stated size."""
    with archive.open(part) as stream:
        waiting: list[bytes] = []
        while piece := stream.read(_PIECE_BYTES):
            rows, cut, rest = piece.rpartition(b"row>")
            if cut:
                yield b"".join([*waiting, rows, cut])
                waiting = []
            waiting.append(rest)
        yield b"".join(waiting)


def _whole(archive: zipfile.ZipFile, part: str) -> bytes:
    return b"".join(_pieces(archive, part))


def _contents(archive: zipfile.ZipFile) -> tuple[dict[str, str], bool]:
    """The part that holds each worksheet, by title, and whether formulas are to be computed on opening."""

    def related(part: str, kind: str) -> dict[str, str]:
        folder, name = posixpath.split(part)
        links = fromstring(_whole(archive, posixpath.join(folder, "_rels", f"{name}.rels")))
        return {
            link.attrib["Id"]: posixpath.normpath(posixpath.join(folder, link.attrib["Target"])).lstrip("/")
            for link in links
            if link.attrib["Type"].endswith(kind)
        }

    (main,) = related("", "/officeDocument").values()
    book, parts = fromstring(_whole(archive, main)), related(main, "/worksheet")
    sheets = {
        sheet.attrib["name"]: parts[link]
        for sheet in book.iterfind("{*}sheets/{*}sheet")
        for key, link in sheet.items()
        if key.endswith("}id") and link in parts
    }
    return sheets, any(calc.get("fullCalcOnLoad") in ("1", "true") for calc in book.iterfind("{*}calcPr"))


def _check_expanded(size: int, path: Path, caps: Caps) -> None:
    try:
        caps.check("file_mb", size / 1e6, path)
    except InputError as error:
        raise InputError(f"the workbook expands too far: {error.cause}", path, mend=error.mend) from None


@contextmanager
def _as_input_error(path: Path) -> Iterator[None]:
    """A damaged workbook can raise nearly any exception in the libraries that unpack and parse it."""
    try:
        yield
    except (InputError, ImportError, MemoryError):
        raise
    except Exception as error:
        cause = f"this cannot be read as an .xlsx workbook ({str(error)[:120] or type(error).__name__})"
        raise InputError(cause, path, mend=_SAVE_AGAIN) from None


@contextmanager
def _opened(archive: zipfile.ZipFile) -> Iterator[Any]:
    from openpyxl import load_workbook

    options = {"read_only": True, "data_only": True, "keep_links": False}
    # openpyxl warns of styles that do not matter here. The filters are shared with the caller's threads.
    quiet = warnings.catch_warnings(action="ignore", category=UserWarning)
    with quiet if is_undisturbed() else nullcontext():
        book = load_workbook(archive.fp, **options)
    with closing(book):
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly, which would cut the table short
        yield book


def _chosen(sheets: list[Any], name: str | None, path: Path) -> Any:
    if name is None:
        found = [sheet for sheet in sheets if len(sheets) == 1 or _holds_anything(sheet)] or sheets[:1]
    else:
        found = [sheet for sheet in sheets if sheet.title.strip().casefold() == name.strip().casefold()]
        found = [sheet for sheet in found if sheet.title == name] or found
    if len(found) == 1:
        return found[0]
    titles = [sheet.title for sheet in found or sheets]
    cause = f"there is no sheet {name!r}" if name and not found else f"the workbook has {len(found)} sheets"
    mend = f'Name one of {", ".join(map(repr, titles[:12]))}, as in "{path.name}#{titles[0]}"'
    raise InputError(cause, path, mend=mend)


def _top_texts(sheet: Any) -> set[str]:
    rows = sheet.iter_rows(max_row=60, values_only=True)
    return {value for row in rows for value in row if isinstance(value, str)}


def _holds_anything(sheet: Any) -> bool:
    return any(row.count(None) < len(row) for row in sheet.iter_rows(max_row=1000, values_only=True))


def _within_limits(rows: Iterable[Row], path: Path, caps: Caps) -> Iterator[Row]:
    """A far cell, or one long text that many cells share, makes a sheet much larger than its file."""
    size, most = 0, caps.file_mb * 1e6
    for number, row in enumerate(rows, 1):
        size += len(row) + sum([len(value) for value in row if isinstance(value, str)])
        if size > most:
            _check_expanded(size, path, caps)
        if number > _LAST_ROW:
            raise ValueError(f"it has more than {_LAST_ROW:,} rows")
        yield row


def _spelt(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        return (text + "0" if _LIKE_THOUSANDS.fullmatch(text) else text).replace(".", decimal)
    if isinstance(value, datetime.datetime):
        if value == datetime.datetime(1900, 1, 1):  # a time of day that has reached 1
            return "24:00:00"
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else str(value).replace("\r", " ").replace("\n", " ")
