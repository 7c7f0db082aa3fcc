"""Hold the columns of a CSV file against those that the checker has computed."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from itertools import chain
from typing import Any

import numpy as np

from relaxopf.model.arrays import Bools, Floats
from relaxopf.results.files import Sheet, cell_numbers
from relaxopf.validation.checker.faults import AGREE, Faults
from relaxopf.validation.checker.verification import Verification


def check_sheet(
    file: str,
    sheet: Sheet,
    true: Mapping[str, Any],
    result: Verification,
    place: str,
    *,
    optional: Collection[str] = (),
    named: Collection[str] = (),
) -> bool:
    """Whether the file has these columns and values. The caller has ``named`` some others as not checked."""
    result.leave_some(file, unknown_columns(sheet, {*true, *named}), UNKNOWN_COLUMN)
    lines = len(next(iter(true.values())))
    if lacking := [name for name in true if name not in sheet and name not in optional]:
        reason = f"{file} lacks the column {lacking[0]}"
    elif len(sheet) != lines:
        reason = f"{file} has {len(sheet):,} lines of values, and should have {lines:,}"
    elif fault := lines and min(false_cells(sheet, true), default=None, key=lambda fault: fault[0]):
        reason = f"{file}, line {fault[0] + 2}: {fault[1]}"
    else:
        return True
    result.fail(reason, place)
    return False


UNKNOWN_COLUMN = "columns that relaxopf does not write"


def unknown_columns(sheet: Sheet, known: Collection[str]) -> list[str]:
    return [name for name in sheet.columns if name not in known]


def false_cells(sheet: Sheet, true: Mapping[str, Any]) -> Faults:
    """Each line with a cell that is not its ``true`` value."""
    names = [name for name in true if name in sheet]
    numeric = {name: true[name] for name in names if np.asarray(true[name]).dtype.kind in "iuf"}
    published = _numbers(list(chain.from_iterable(map(sheet.columns.__getitem__, numeric))))
    doubted = bool(numeric) and not agree(published, np.concatenate(list(numeric.values()))).all()
    for name in names if doubted else [name for name in names if name not in numeric]:
        cells, values = sheet.columns[name], np.asarray(true[name])
        wrong: Iterable[int]
        if values.dtype.kind in "iuf":
            wrong = np.flatnonzero(~agree(_numbers(cells), values))
        elif cells == values.tolist():
            wrong = ()
        else:
            wrong = [
                line
                for line, pair in enumerate(zip(cells, values.tolist(), strict=True))
                if not same_cell(*pair)
            ]
        for line in wrong:
            yield int(line), f"its {name} is {_shown(cells[line])}, and should be {_shown(values[line])}"


def agree(published: Floats, true: Floats) -> Bools:
    """Equal within rounding, or both empty."""
    near = np.abs(published - true) <= AGREE * np.maximum(np.abs(true), 1)
    return (near & np.isfinite(true)) | (published == true) | (np.isnan(published) & np.isnan(true))


def same_cell(cell: str, true: Any) -> bool:
    """Equal as text, or as the numbers that a spreadsheet may have written another way."""
    text = "" if true is None or true != true else str(true)
    number = _numbers([text], np.nan)
    return cell == text or bool(~np.isnan(number[0]) and agree(_numbers([cell]), number)[0])


def _numbers(cells: list[str], otherwise: float = -1e300) -> Floats:
    """NaN for an empty cell. Text gets a number that nothing true has."""
    try:
        return cell_numbers(cells)
    except ValueError:
        if len(cells) == 1:
            return np.array([otherwise])
        return np.concatenate([_numbers([cell], otherwise) for cell in cells])


def _shown(value: Any) -> str:
    if isinstance(value, float):
        return "empty" if value != value else f"{value:.10g}"
    return str(value)[:60] if value not in ("", None) else "empty"
