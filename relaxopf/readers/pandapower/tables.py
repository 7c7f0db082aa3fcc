"""The tables of a pandapower net as plain values, from a live net, a ``.json`` file or its Excel export.

pandapower's own loader imports the modules and builds the objects that a file names. Here the file
is only ever data, and pandapower need not be installed.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeGuard

from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError
from relaxopf.readers.element import Element
from relaxopf.readers.size import check_rows
from relaxopf.readers.text import read_text
from relaxopf.readers.workbook import count_sheet_rows, sheet_names, sheet_rows

_SAVE_AGAIN = "Save the net with pandapower.to_json"
_NO_ELEMENTS = ("dtypes", "_std_types", "_profiles", "_geodata")


@dataclass(frozen=True, eq=False)
class Tables:
    name: str
    tables: dict[str, list[Element]]
    settings: Element  # sn_mva, f_hz
    options: Element  # what the net asks of pandapower's power flow

    @cached_property
    def with_angles(self) -> bool:
        """Whether a slack's angle and a transformer's ``shift_degree`` count. A tap's angle always does."""
        if self.options.get("calculate_voltage_angles") != "auto":
            return self.options.flag("calculate_voltage_angles", True)
        # pandapower looks for a bus above 70 kV at which one line starts and another ends.
        starts, ends = ({line.number(end) for line in self.all("line")} for end in ("from_bus", "to_bus"))
        high = {at: bus.index for at, bus in enumerate(self.all("bus")) if bus.positive("vn_kv") > 70}
        return any(high) and bool(starts & ends & set(high.values()))

    def all(self, table: str) -> list[Element]:
        return self.tables.get(table, [])

    def in_service(self, table: str) -> Iterator[Element]:
        return (element for element in self.all(table) if element.flag("in_service", True))


def is_net(source: object) -> TypeGuard[Mapping[str, Any]]:
    return isinstance(source, Mapping) and hasattr(source.get("bus"), "columns")


def live_tables(net: Mapping[str, Any]) -> Tables:
    frames = {key: value.to_dict("split") for key, value in _entries(net) if hasattr(value, "columns")}
    return _tables(str(net.get("name") or "pandapower net"), frames, net)


def json_tables(path: Path, caps: Caps) -> Tables:
    text = read_text(path, notes=[])  # only an element's name can depend on the code page
    try:
        net = parsed(json.loads(text))
    except json.JSONDecodeError as error:
        raise InputError(
            f"this is not JSON ({error.msg})", path, f"line {error.lineno}", _SAVE_AGAIN
        ) from None
    except (RecursionError, ValueError):
        raise InputError("it is damaged", path, mend=_SAVE_AGAIN) from None
    if not isinstance(net, dict) or not _is_frame(net.get("bus")) or "sn_kva" in net:
        raise InputError("this is not a net of pandapower 2 or later", path, mend=_SAVE_AGAIN)
    if isinstance(rows := net["bus"].get("_object"), str):
        check_rows(rows.count("],[") + 1, True, caps, path)
    frames, plain = {}, {}
    for key, value in _entries(net):
        try:
            if _is_frame(value):
                frames[key] = split_frame(value)
            elif key == "user_pf_options":
                plain[key] = {option: parsed(choice) for option, choice in value.items()}
            elif key in ("sn_mva", "f_hz"):
                plain[key] = parsed(value)
            elif key in ("load", "sgen", "gen", "line", "trafo", "switch", "shunt", "storage"):
                raise TypeError
        except (AttributeError, KeyError, RecursionError, TypeError, ValueError):
            raise InputError("it is damaged", path, f"table {key}", _SAVE_AGAIN) from None
    return _tables(str(path), frames, plain)


def is_export(sheets: list[str]) -> bool:
    """Whether a workbook with these sheets was written by ``pandapower.to_excel``."""
    return "bus" in sheets and bool({"parameters", "dtypes", "ext_grid"} & set(sheets))


def excel_tables(path: Path, caps: Caps) -> Tables:
    check_rows(count_sheet_rows(f"{path}#bus", caps), True, caps, path)
    frames = {
        name: _sheet(path, name, caps)
        for name in sheet_names(path, caps=caps)
        if not name.startswith("res_") and not name.endswith(_NO_ELEMENTS)
    }
    if "parameters" not in frames:
        raise InputError("it has no sheet 'parameters', which gives sn_mva and f_hz", path, mend=_SAVE_AGAIN)
    settings, options = (_record(frames.pop(name, None)) for name in ("parameters", "user_pf_options"))
    if "sn_kva" in settings:
        raise InputError("this is not a net of pandapower 2 or later", path, mend=_SAVE_AGAIN)
    return _tables(str(path), frames, {**settings, "user_pf_options": options})


def _sheet(path: Path, name: str, caps: Caps) -> dict[str, Any]:
    """The first row names the columns, and the first column holds the index."""
    shown = sheet_rows(f"{path}#{name}", caps=caps, per_cent="percent")
    header, *body = [row for row in shown if row.count(None) < len(row)] or [[None]]
    columns = [str(cell).strip() for cell in header[1:] if cell is not None]
    if None in header[1 : 1 + len(columns)] or header[0] in ("name", "bus", "in_service"):
        cause = "the first row does not name the columns, or the first column is not the index"
        raise InputError(cause, path, f"sheet {name}", "Keep the layout that pandapower.to_excel writes")
    data = [[_cell(cell) for cell in (*row[1:], *[None] * len(columns))[: len(columns)]] for row in body]
    return {"columns": columns, "index": [_cell(row[0]) for row in body], "data": data}


def _cell(value: Any) -> Any:
    """Excel has no infinity, and no type for whole numbers."""
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return float(value) if value in ("inf", "-inf") else value


def _record(frame: Mapping[str, Any] | None) -> dict[str, Any]:
    """Settings as one row, or in older files as one column."""
    if not frame or not frame["data"]:
        return {}
    if frame["columns"] == ["parameter"]:
        return {key: row[0] for key, row in zip(frame["index"], frame["data"], strict=True)}
    return dict(zip(frame["columns"], frame["data"][0], strict=True))


def _entries(net: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    return ((key, value) for key, value in net.items() if not str(key).startswith(("res_", "_")))


def _is_frame(value: object) -> bool:
    return isinstance(value, dict) and value.get("_class") == "DataFrame"


def parsed(value: Any) -> Any:
    """The data inside pandapower's wrapper of an object, whatever class the wrapper names."""
    if not isinstance(value, dict) or "_object" not in value:
        return value
    return json.loads(value["_object"]) if isinstance(value["_object"], str) else value["_object"]


def split_frame(wrapper: dict[str, Any]) -> dict[str, Any]:
    frame = parsed(wrapper)
    if wrapper.get("orient") == "columns":
        keys = list(next(iter(frame.values()), {}))
        index = [int(key) if key.isdigit() else key for key in keys]
        columns, data = list(frame), [[column[key] for column in frame.values()] for key in keys]
    else:
        columns, index, data = [str(column) for column in frame["columns"]], frame["index"], frame["data"]
        if len(index) != len(data) or any(len(row) != len(columns) for row in data):
            raise ValueError
        index = [tuple(i) if isinstance(i, list) else i for i in index]
    return {"columns": columns, "index": index, "data": data}


def _tables(name: str, frames: Mapping[str, Mapping[str, Any]], net: Mapping[str, Any]) -> Tables:
    tables = {
        table: [
            Element(name, table, index, dict(zip(frame["columns"], row, strict=True)))
            for index, row in zip(frame["index"], frame["data"], strict=False)
        ]
        for table, frame in frames.items()
    }
    settings = Element(name, "net", "", {key: net.get(key) for key in ("sn_mva", "f_hz")})
    return Tables(
        name, tables, settings, Element(name, "user_pf_options", "", net.get("user_pf_options") or {})
    )


def characteristic(net: Tables, element: Element, step: float) -> Element:
    """The line of a transformer's or shunt's characteristic table for this step."""
    table, wanted = f"{element.table}_characteristic_table", element.get("id_characteristic_table")
    for line in net.all(table):
        if line.get("id_characteristic") == wanted and line.get("step") == step:
            return line
    raise element.error(f"{table} has no line for it at step {step:g}", "Add that line")
