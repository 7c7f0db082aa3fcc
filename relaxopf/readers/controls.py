"""A user's winds and controls, from a CSV file, a sheet or a frame (docs/judge.md, "The file")."""

from __future__ import annotations

import difflib
import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from relaxopf.model.arrays import Floats
from relaxopf.model.caps import Caps
from relaxopf.model.devices import Capacitor, Regulator
from relaxopf.model.errors import InputError
from relaxopf.model.problem import Feeder
from relaxopf.readers.cells.numbers import decimal_mark, read_numbers
from relaxopf.readers.cells.split import find_header, split_table
from relaxopf.readers.cells.table import HeaderError
from relaxopf.readers.configurations import OPEN
from relaxopf.readers.size import check_count, count_file_rows, ends, is_large
from relaxopf.readers.text import read_text
from relaxopf.readers.workbook import is_workbook, only_sheet_with, sheet_text

WIND, BETA, INJECTED, REACTIVE = "wind_{}_mw", "beta_{}", "injected_{}_mw", "q_{}_mvar"
VOLTAGE, POSITION = "slack_voltage_pu", "tap_position"

_PREVIEW_BYTES = 25_000_000
_LIKE_A_CONTROL = re.compile(
    r"(wind|injected)_.+_[km]w|beta_.+|q_.+|slack_voltage.*|tap(_position)?|(position|ratio)_.+"
)
_NUMBER = re.compile(r"-?((0|[1-9]\d{0,14})(\.\d+)?([eE][+-]?\d+)?|inf)", re.ASCII)


@dataclass(frozen=True, eq=False)
class Given:
    numbers: dict[str, Floats]  # by the names of ``control_columns``; NaN for an empty cell
    others: list[tuple[str, Any]]  # the heading and the values of each other column
    notes: list[str]
    open: list[str] | None = None  # for a study with switches: each line's open ones, as they were given


def control_columns(feeder: Feeder) -> list[str]:
    """Every column that says something of a wind or a control."""
    patterns = (WIND, BETA, INJECTED, REACTIVE)
    names = [pattern.format(name) for pattern in patterns for name in feeder.station_names]
    of_devices = [name for device in feeder.controls.devices for name in _device_columns(device)]
    return [*names, VOLTAGE, *([POSITION] if feeder.tap_positions else []), *of_devices]


def _device_columns(device: Capacitor | Regulator) -> tuple[str, ...]:
    named = isinstance(device, Regulator) and bool(device.tap_positions)
    return device.column, *[f"position_{device.name}"] * named


def read_controls(
    source: Any,
    feeder: Feeder,
    forecast_mw: Floats,
    caps: Caps,
    *,
    preview: bool = False,
    switches: bool = False,
) -> Given:
    """A firm unit without a column for its upper limit gets one, of its ``forecast_mw``.

    A ``preview`` of a large file has a few more lines than a table may have rows.
    """
    is_file = isinstance(source, str | PathLike)
    given = (
        _from_file(str(source), feeder, caps, preview, switches)
        if is_file
        else _from_frame(source, feeder, switches)
    )
    if given.open is not None and not given.numbers:
        given.numbers[VOLTAGE] = np.full(len(given.open), feeder.taps_pu[0])
    count = len(next(iter(given.numbers.values())))
    if not count:
        cause, mend = "it has no line of values", "Give a line for each wind and its control"
        raise InputError(cause, source if is_file else "controls", mend=mend)
    caps.check("samples", count, source if is_file else None)
    for station in np.flatnonzero(feeder.controls.firm):
        name = WIND.format(feeder.station_names[station])
        given.numbers.setdefault(name, np.full(count, float(forecast_mw[station])))
    ordered = {name: given.numbers[name] for name in control_columns(feeder) if name in given.numbers}
    return Given(ordered, given.others, [*given.notes, *_doubts(given, feeder)], given.open)


def _from_file(source: str, feeder: Feeder, caps: Caps, preview: bool, switches: bool) -> Given:
    known, notes = set(map(_heading_key, control_columns(feeder) + [OPEN] * switches)), list[str]()

    def is_heading(cell: str) -> bool:
        return _heading_key(cell) in known or bool(_LIKE_A_CONTROL.fullmatch(_heading_key(cell)))

    def is_header(cells: list[str]) -> bool:
        return sum(map(is_heading, cells)) > 1 or any(_heading_key(cell) in known for cell in cells)

    wanted, part = f"columns such as {control_columns(feeder)[0]}", None
    if is_workbook(source):
        sheet = only_sheet_with(source, is_heading, caps=caps)
        text = sheet_text(f"{source}#{sheet}" if sheet else source, caps=caps, notes=notes)
    else:
        caps.check_file(path := Path(source))
        if preview and is_large(path):
            top = read_text(path, notes=[], raw=ends(path))
            _, (header_line, _) = find_header(top, source, wanted, is_header)
            lines = count_file_rows(path) + 1 - header_line
            check_count(caps, "samples", lines, source)
            line_bytes = path.stat().st_size / max(lines, 1)
            part = ends(path, int(min(1.2 * caps.rows * line_bytes + 1e5, _PREVIEW_BYTES)))
        text = read_text(path, notes=notes, raw=part)

    table = split_table(text, source, wanted, is_header)
    at = _places(table.header, feeder, source, f"line {table.header_line}", switches)
    taken, opened = set(at.values()), at.pop(OPEN, None)
    decimal = decimal_mark(table, list(at.values())) if at else "."
    numbers = read_numbers(table, list(at.values()), decimal=decimal).T if at else np.zeros((0, 0))
    others = [
        (heading, _as_values(table.column(column), decimal))
        for column, heading in enumerate(table.header)
        if column not in taken and (heading or any(table.column(column)))
    ]
    return Given(
        dict(zip(at, numbers, strict=True)), others, notes, None if opened is None else table.column(opened)
    )


def _as_values(cells: list[str], decimal: str) -> list[Any]:
    """A column of plain numbers becomes numbers. Any other stays text, as ``007`` does."""
    dotted = [cell.replace(decimal, ".") for cell in cells]
    if not any(cells) or not all(_NUMBER.fullmatch(cell) for cell in dotted if cell):
        return cells
    return [int(cell) if cell.lstrip("-").isdigit() else float(cell or "nan") for cell in dotted]


def _from_frame(source: Any, feeder: Feeder, switches: bool) -> Given:
    import pandas as pd

    try:
        if not isinstance(source, pd.DataFrame | Mapping | list):
            raise ValueError(f"it is a {type(source).__name__}")
        frame = pd.DataFrame(source)
    except (ValueError, TypeError) as error:
        raise InputError(f"not a table ({error})", "controls", mend="Give a file or a frame") from None
    if any(name is not None and name not in frame for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    headings = [str(heading) for heading in frame.columns]
    at, numbers = _places(headings, feeder, "controls", "", switches), {}
    taken, opened = set(at.values()), at.pop(OPEN, None)
    for name, column in at.items():
        cells = frame.iloc[:, column].astype(object)
        values = pd.to_numeric(cells.astype(str), errors="coerce")
        for line in np.flatnonzero(values.isna() & cells.notna() & (cells.astype(str) != ""))[:1]:
            place = f"line {line + 1}, column {headings[column]!r}"
            raise InputError(f"{str(cells.iloc[line])[:40]!r} is not a number", "controls", place, "Give one")
        numbers[name] = cells.where(values.notna(), np.nan).to_numpy(float)
    others = [
        (heading, frame.iloc[:, column].to_numpy(object, na_value=None).tolist())
        for column, heading in enumerate(headings)
        if column not in taken
    ]
    lists = None if opened is None else frame.iloc[:, opened].to_numpy(object, na_value="").tolist()
    return Given(numbers, others, [], None if lists is None else [_as_text(each) for each in lists])


def _as_text(cell: Any) -> str:
    is_list = isinstance(cell, list | tuple | np.ndarray)
    return json.dumps(cell, default=lambda each: each.tolist()) if is_list else str(cell)


def _heading_key(heading: str) -> str:
    """``Wind WS1 (MW)`` as ``wind_ws1_mw``."""
    return re.sub(r"[\W_]+", "_", heading.casefold()).strip("_")


def _places(headings: list[str], feeder: Feeder, file: str, line: str, switches: bool) -> dict[str, int]:
    """The position of each column that is read. A heading's case and punctuation count only in a tie."""
    names, at = control_columns(feeder) + [OPEN] * switches, dict[str, int]()
    alike: dict[str, list[str]] = {}
    for name in names:
        alike.setdefault(_heading_key(name), []).append(name)
    for column, heading in enumerate(headings):
        meant = [heading] if heading in names else alike.get(_heading_key(heading), [])
        if len(meant) > 1:
            raise InputError(f"{heading!r} could be {' or '.join(meant)}", file, line, "Spell it as one")
        if meant and at.setdefault(meant[0], column) != column:
            raise InputError(f"two columns are called {meant[0]}", file, line, "Rename or remove one")
    for choices in _needed(feeder) or [tuple(names)]:
        if not at.keys() & set(choices):
            spare = [heading for column, heading in enumerate(headings) if column not in at.values()]
            near = difflib.get_close_matches(choices[0], spare, 1, 0.7)
            mend = f"Add it, or rename {near[0]!r}" if near else "Add it"
            raise HeaderError(f"there is no column {' or '.join(choices)}", file, line, mend)
    return at


def _needed(feeder: Feeder) -> list[tuple[str, ...]]:
    """Of each entry, one column must be there. What leaves no choice needs none."""
    controls, names = feeder.controls, np.array(feeder.station_names, object)
    curtailable = names[controls.min_mw < feeder.rated_mw]
    needed: list[tuple[str, ...]] = [(WIND.format(name),) for name in names[~controls.firm]]
    needed += [(BETA.format(name), INJECTED.format(name)) for name in curtailable]
    if len(feeder.taps_pu) > 1:
        needed.append((VOLTAGE, POSITION) if feeder.tap_positions else (VOLTAGE,))
    needed += [_device_columns(device) for device in controls.devices if len(device.settings) > 1]
    return needed


def _doubts(given: Given, feeder: Feeder) -> list[str]:
    notes, reactive = [], [REACTIVE.format(feeder.station_names[i]) for i in feeder.controls.q_station]
    if absent := [name for name in reactive if name not in given.numbers]:
        notes.append(f"the controls have no column {', '.join(absent)}; that reactive power is taken as zero")
    if odd := [heading for heading, _ in given.others if _LIKE_A_CONTROL.fullmatch(_heading_key(heading))]:
        notes.append(f"passed through unread, since the study has no such control: {', '.join(odd)}")
    return notes
