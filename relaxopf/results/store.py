"""A table's files (docs/outputs.md)."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from relaxopf.model.arrays import texts
from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError
from relaxopf.model.problem import (
    Feeder,
    feeder_from_json,
    problem_from_json,
    problem_to_json,
)
from relaxopf.model.scenarios import Forecast, Levels, row_winds, table_shape
from relaxopf.proof.certificate import Certificate, certificate_bytes, read_certificate
from relaxopf.results.duals import DUALS, duals_bytes
from relaxopf.results.files import (
    RESTORE,
    Sheet,
    csv_text,
    json_text,
    read_bytes,
    read_csv_columns,
    read_json,
    reading,
)
from relaxopf.results.folder import own_files, remove_drafts, remove_files, write_files
from relaxopf.results.manifest import (
    FORMAT_VERSION,
    held_name,
    read_versioned,
)
from relaxopf.results.table import (
    CapControls,
    Cells,
    Rows,
    Safety,
    Settings,
    Table,
    blank_rows,
    control_names,
    stored_control,
)

_SINCE_VERSION_2 = ("scip_bound", "scip_nodes", "contradiction", "checked_bound")
_FEW_WINDS = 200_000


def read_feeder(folder: Path) -> Feeder:
    """The feeder of this folder; a day's tables and a comparison's relaxed one share their parent's."""
    places = [folder, *folder.resolve().parents[:3]]
    path = next((place for place in places if (place / "feeder.json").exists()), folder) / "feeder.json"
    with reading(path):
        feeder = feeder_from_json(read_json(path), str(path))
        _ = feeder.digest, feeder.controls  # they find what the constructor lets pass
    return feeder


def table_files(table: Table) -> dict[str, bytes]:
    scenarios: dict[str, Any] = {"wind_mw": table.rows.wind_mw.tolist()}
    if table.forecast is not None and table.levels_mw is not None:
        forecast = {name: np.asarray(value).tolist() for name, value in vars(table.forecast).items()}
        scenarios = {"forecast": forecast, "levels_mw": [level.tolist() for level in table.levels_mw]}
    problem = {
        "format_version": FORMAT_VERSION,
        **problem_to_json(table.problem),
        **scenarios,
        "settings": table.settings.stored(),
    }
    files: dict[str, bytes] = {}
    for held in table.held:
        assert held.problem.fixed_tap is not None
        problem.setdefault("held_taps", []).append(int(held.problem.fixed_tap))
        files |= {
            f"{held_name(held.problem.fixed_tap)}/{name}": data for name, data in table_files(held).items()
        }
    files["problem.json"] = json_text(problem, indent=None).encode()
    if table.certificate is not None:
        files["certificate.npz"] = certificate_bytes(table.certificate)
    return files | {"table.csv": csv_text(table.columns()).encode()}


def write_table(table: Table, folder: Path) -> None:
    """Write into a folder that ``open_output`` made, or one below it."""
    files = table_files(table)
    remove_drafts(folder)
    if table.settings.model and any(table.duals):
        files = {DUALS: duals_bytes({table.settings.model: table.duals})} | files
    write_files(folder, files)
    remove_files(folder, set(own_files(folder, ("certificate.npz", DUALS, "tap-"))) - set(files))


def read_table(folder: Path) -> Table:
    """The table as published. Nothing is verified here but that its rows are those of its problem."""
    feeder = read_feeder(folder)
    held = tuple(_read_one(folder / held_name(tap), feeder) for tap in read_held_taps(folder, feeder))
    return replace(_read_one(folder, feeder), held=held)


def read_held_taps(folder: Path, feeder: Feeder) -> list[int]:
    """The taps, as places in ``feeder.taps_pu``, that have a table of their own below ``folder``."""
    path = folder / "problem.json"
    taps = read_versioned(path).get("held_taps", []) if feeder.tap_cost else []
    with reading(path):
        if len(set(taps)) < len(taps) or not set(taps) <= set(range(len(feeder.taps_pu))):
            raise ValueError("held_taps must be distinct taps of the feeder")
        return [int(tap) for tap in taps]


def _read_one(folder: Path, feeder: Feeder) -> Table:
    question, path = read_question(folder, feeder), folder / "table.csv"
    columns = read_csv_columns(path)
    with reading(path):
        columns = on_positions(columns, feeder)
    table, numbers = parse_answers(columns, question, path)
    if numbers != list(range(1, len(table.rows.status) + 1)):
        raise InputError("does not hold each row of its problem once, in order", path, mend=RESTORE)
    if (folder / "certificate.npz").exists():
        table = replace(table, certificate=read_proofs(folder, table))
    return table


def on_positions(columns: dict[str, list[str]], feeder: Feeder) -> dict[str, list[str]]:
    """With all the digits of voltages and ratios, of which a spreadsheet drops the last."""
    controls, columns = feeder.controls, dict(columns)
    for name, settings in zip(control_names(feeder)[controls.tap :], controls.settings, strict=True):
        fault = (
            "the voltage {} is not a tap"
            if settings is controls.taps_pu
            else "{} is no setting of its device"
        )
        for column in columns.keys() & {name, f"cap_{name}"}:
            whole = {}
            for cell in set(columns[column]):
                miss = np.abs(settings - float(cell or "nan"))
                if miss.min() > 1e-9:
                    raise ValueError(fault.format(cell[:40]))
                whole[cell] = "" if np.isnan(miss[0]) else str(settings[miss.argmin()])
            columns[column] = [whole[cell] for cell in columns[column]]
    return columns


def read_question(folder: Path, feeder: Feeder, caps: Caps | None = None) -> Table:
    """problem.json, as a table whose rows have their winds and no answers."""
    path = folder / "problem.json"
    document = read_versioned(path)
    with reading(path):
        problem, settings = problem_from_json(document, feeder), Settings(**document["settings"])
        forecast, levels = _forecast_and_levels(document, feeder) if "levels_mw" in document else (None, None)
        count = len(document["wind_mw"]) if levels is None else math.prod(table_shape(feeder, levels))
        _refuse_more_rows_than_stored(count, feeder, folder)
    if caps is not None:
        caps.check("rows", count, path)
    with reading(path):
        wind_mw = np.array(document["wind_mw"], float) if levels is None else row_winds(feeder, levels)
        least = np.maximum(feeder.controls.min_mw, 0)
        if wind_mw.shape[1:] != least.shape or not ((wind_mw >= least) & (wind_mw < np.inf)).all():
            raise ValueError("each row needs a wind of zero or more for each station")
        if document.get("feeder_sha256") != feeder.digest:
            raise InputError("is about another feeder than feeder.json")
    return Table(problem, settings, blank_rows(feeder.controls, wind_mw), None, forecast, levels)


def _forecast_and_levels(document: dict[str, Any], feeder: Feeder) -> tuple[Forecast, Levels]:
    stored, stations = document["forecast"], len(feeder.rated_mw)
    mean, sigma = (np.array(stored[key], float).reshape(stations) for key in ("mean_mw", "sigma_pu"))
    levels = tuple(np.array(level, float) for level in document["levels_mw"])
    shape, controls = table_shape(feeder, levels), feeder.controls
    for level, rated, firm, group in zip(levels, feeder.rated_mw, controls.firm, controls.group, strict=True):
        ascends = level.ndim == 1 and level[0] == 0 and level[-1] == rated and (np.diff(level) >= 0).all()
        if not (firm or ascends):
            raise ValueError("levels must ascend from zero to the rating")
        if level.shape != (1 if firm else shape[group],):
            raise ValueError("a firm unit has one level, and the stations of a group equally many")
    return Forecast(mean, sigma, int(stored["levels"])), levels


def _refuse_more_rows_than_stored(count: int, feeder: Feeder, folder: Path) -> None:
    """A few edited levels could ask for any amount of memory."""
    winds = count * len(feeder.rated_mw)
    if winds > _FEW_WINDS and 4 * winds > sum(file.stat().st_size for file in folder.glob("table.csv")):
        raise ValueError(f"its levels give {count:,} rows, which table.csv does not hold")


def parse_answers(columns: dict[str, list[str]], question: Table, path: Path) -> tuple[Table, list[int]]:
    """table.csv, each line at the place that its ``row`` gives it; and those row numbers as they came."""
    with reading(path):
        numbers = [int(cell) for cell in columns["row"]]
        sheet = Sheet(in_row_order(columns, numbers, len(question.rows.status)))
        judged = "cell_factor" in columns or "cell_cap" in columns
        rows, safety = _rows(sheet, question), _safety(sheet, question) if judged else None
    return replace(question, rows=rows, safety=safety), numbers


def in_row_order(columns: dict[str, list[str]], numbers: list[int], count: int) -> dict[str, list[str]]:
    """The lines of rows 1 to ``count``; an empty one for a row that is missing."""
    if numbers == list(range(1, count + 1)):
        return columns
    line_of = {number: line for line, number in enumerate(numbers)}
    lines = [line_of.get(row) for row in range(1, count + 1)]
    return {name: ["" if at is None else cells[at] for at in lines] for name, cells in columns.items()}


def _rows(sheet: Sheet, question: Table) -> Rows:
    feeder = question.problem.feeder
    names, controls = texts(feeder.station_names), feeder.controls
    found = {
        name: sheet.words(name) if blank.dtype == object else sheet.numbers(name)
        for name, blank in vars(question.rows).items()
        if blank.ndim == 1 and (name in sheet or name not in _SINCE_VERSION_2)
    }
    if "contradiction" in sheet:
        found["contradiction"] = found["contradiction"] == 1
    else:
        found["contradiction"] = np.array(["contradiction:" in note for note in found["note"]], bool)
    return replace(
        question.rows,
        wind_mw=sheet.block(f"wind_{name}_mw" for name in names),
        beta=sheet.block(f"beta_{name}" for name in names),
        firm_mw=sheet.block(f"injected_{name}_mw" for name in names[controls.firm]),
        q_mvar=sheet.block(f"q_{name}_mvar" for name in names[controls.q_station]),
        device_settings=sheet.block(device.column for device in controls.devices),
        **found,
    )


def _safety(sheet: Sheet, question: Table) -> Safety:
    feeder, safe = question.problem.feeder, question.settings.safe

    def cells(policy: str) -> Cells:
        demand = f"witness_{policy}_demand"
        return Cells(
            sheet.words(f"cell_{policy}"),
            sheet.block(f"witness_{policy}_{name}_mw" for name in feeder.station_names),
            sheet.words(f"violation_{policy}"),
            sheet.words(demand) if demand in sheet else texts([]),
        )

    safety = Safety(cells("factor"), cells("cap"), sheet.numbers("probability"))
    if safe:
        safety = replace(safety, unrestricted_objective=sheet.numbers("unrestricted_objective"))
    if safe and "margin_cost" in sheet:
        safety = replace(safety, margin_cost=sheet.numbers("margin_cost"))
    if safe and "cap_objective" in sheet:
        given, integer = sheet.block(control_names(feeder, "cap_")), feeder.controls.integer
        control = stored_control(feeder, given)
        missing = np.isnan(np.hstack([control[:, integer], given[:, integer]]))
        if (missing != missing[:, :1]).any():
            of_devices = ", or a device's setting is none of its own" * bool(feeder.controls.devices)
            raise ValueError(f"a cap's voltage is not a tap{of_devices}")
        safety = replace(safety, caps=CapControls(control, sheet.numbers("cap_objective")))
    if "safe_error_factor" in sheet:
        factor, cap = sheet.block(["safe_error_factor", "safe_error_cap"])[0].tolist()
        safety = replace(safety, safe_error=(factor, cap))
    return safety


def read_proofs(folder: Path, table: Table) -> Certificate:
    path, feeder = folder / "certificate.npz", table.problem.feeder
    data = read_bytes(path)
    try:
        return read_certificate(data, len(table.rows.status), feeder)
    except ValueError as error:
        raise InputError(str(error), path, mend=RESTORE) from None
