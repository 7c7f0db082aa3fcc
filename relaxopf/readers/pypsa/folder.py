"""The components of a PyPSA folder as plain values, at its first snapshot. PyPSA need not be installed."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from relaxopf import data
from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError
from relaxopf.readers.assemble import some
from relaxopf.readers.cells.numbers import is_number, read_numbers
from relaxopf.readers.cells.split import split_table
from relaxopf.readers.cells.table import Table
from relaxopf.readers.element import Element
from relaxopf.readers.foreign import first_characters
from relaxopf.readers.size import check_rows, count_rows
from relaxopf.readers.tables.folder import listing
from relaxopf.readers.text import read_text

_BRANCH = "r x g b s_nom s_max_pu num_parallel v_ang_min v_ang_max"
_SOURCE = "p_set q_set sign p_nom p_min_pu p_max_pu"
# For each file: what one of its rows is called, and the columns of numbers that are used.
_COMPONENTS = {
    "buses": ("bus", "v_nom v_mag_pu_set v_mag_pu_min v_mag_pu_max"),
    "lines": ("line", f"{_BRANCH} length"),
    "transformers": ("transformer", f"{_BRANCH} tap_ratio tap_side tap_position phase_shift"),
    "generators": ("generator", _SOURCE),
    "storage_units": ("storage_unit", _SOURCE),
    "stores": ("store", "p_set q_set sign"),
    "loads": ("load", "p_set q_set sign peak_load"),
    "shunt_impedances": ("shunt_impedance", "g b"),
    "transformers_hvmv": ("transformer", ""),  # ding0's, as is peak_load
    "links": ("link", ""),
    "processes": ("process", ""),
    "line_types": ("line_type", "f_nom r_per_length x_per_length c_per_length"),
    "transformer_types": (
        "transformer_type",
        "s_nom vsc vscr pfe i0 phase_shift tap_side tap_neutral tap_min tap_max tap_step",
    ),
}
_EXPECTED = {
    "buses": "v_nom",
    "lines": "r x",
    "transformers": "r x tap_ratio",
    "loads": "p_set q_set peak_load",
}
_WIDEST = {  # how a varying limit is widened to PyPSA's default
    "generators-p_max_pu": (max, 1.0),
    "generators-p_min_pu": (min, 0.0),
    "storage_units-p_max_pu": (max, 1.0),
    "storage_units-p_min_pu": (min, -1.0),
}
_FLAGS = ("active", "s_nom_extendable")
_TRUTH = {"true": True, "1": True, "1.0": True, "false": False, "0": False, "0.0": False}
_INDEX = ("name", "", *(kind.replace("_", "") for kind, _ in _COMPONENTS.values()))
_LOAD_ATTRIBUTES = (*_INDEX, "bus", "carrier", "type", "q_set", "sign", "active")
_AT_A_BUS = re.compile(r"[^\r\n]*\bbus(?![a-z])", re.IGNORECASE)
_WITH_ENDS = re.compile(r"\bbus[ _]?0\b.*\bbus[ _]?1\b|\bbus[ _]?1\b.*\bbus[ _]?0\b", re.IGNORECASE)


def pypsa_files(folder: Path) -> list[Path]:
    """The files that are read, or none if this is not PyPSA's folder."""
    files = [path for path in listing(folder) if path.suffix.lower() == ".csv" and path.is_file()]
    stems = {path.stem.lower(): path for path in files}
    branches = (stems[name] for name in ("lines", "transformers", "links") if name in stems)
    if "buses" not in stems or not any(_WITH_ENDS.search(first_characters(path)) for path in branches):
        return []
    return [path for stem, path in stems.items() if _is_used(*stem.partition("-")[::2])]


def _is_used(component: str, attribute: str) -> bool:
    return component in _COMPONENTS and attribute in ("", *_COMPONENTS[component][1].split())


def read_components(folder: Path, caps: Caps, notes: list[str]) -> dict[str, list[Element]]:
    """Every component by the name of its file. PyPSA's standard types come before the folder's own."""
    files = {path.stem.lower(): path for path in pypsa_files(folder)}
    for name in ("buses", "lines", "transformers"):
        if name in files:
            check_rows(count_rows(read_text(files[name], notes=[])), name == "buses", caps, files[name])
    found = {name: _static(files[name], name, notes) if name in files else [] for name in _COMPONENTS}
    for name in ("line_types", "transformer_types"):
        found[name] = _static(data.FOLDER / f"pypsa_{name}.csv", name, notes) + found[name]
    varying = []
    for stem, path in files.items():
        name, _, attribute = stem.partition("-")
        if attribute:
            first, snapshots = _first_snapshot(path, found[name], notes)
            if stem in _WIDEST:  # what is available at one time is no rating
                widest, whole = _WIDEST[stem]
                first = {unit: widest(share, whole) for unit, share in first.items()}
                notes.append(f"{path.name} is availability, which is not used; the ratings are p_nom")
            elif snapshots > 1:
                varying.append(path.name)
            found[name] = [
                e.with_cells({attribute: first[e.text("name")]}) if e.text("name") in first else e
                for e in found[name]
            ]
    if varying:
        notes.append(f"only the first snapshot is read of {some(varying)}")
    others = (path for path in listing(folder) if path.suffix.lower() == ".csv" and "-" not in path.stem)
    if unread := [p.name for p in others if p not in files.values() and _AT_A_BUS.match(first_characters(p))]:
        notes.append(f"not read, as PyPSA has no such components: {some(unread)}")
    return found | {"loads": _with_power(found["loads"], notes)}


def _with_power(loads: list[Element], notes: list[str]) -> list[Element]:
    """A load without ``p_set`` draws its ``peak_load``. No other column of numbers may pass for no load."""
    peaks = [load.get("p_set") is None and load.get("peak_load") is not None for load in loads]
    if any(peaks):
        notes.append("loads.csv: peak_load is read as the load in MW, all at once, where there is no p_set")
    elif all(load.get("p_set") is None for load in loads):
        for load in loads:
            for key in load.cells:
                if key not in _LOAD_ATTRIBUTES and is_number(load.text(key)):
                    cause = f"no load has a p_set, and {key!r} is no attribute of PyPSA"
                    raise InputError(cause, load.file, mend="Give the loads in MW in a column p_set")
    return [
        load.with_cells({"p_set": load.get("peak_load")}) if peak else load
        for load, peak in zip(loads, peaks, strict=True)
    ]


def _key(heading: str) -> str:
    return re.sub(r"bus_(?=\d)", "bus", re.sub(r"[\s-]+", "_", heading.lower()))


def _static(path: Path, component: str, notes: list[str]) -> list[Element]:
    kind, numeric = _COMPONENTS[component]
    text = read_text(path, notes=notes)
    if not text.strip():
        return []
    used = {*numeric.split(), "bus", "bus0"}

    def is_header(cells: list[str]) -> bool:
        keys = [_key(cell) for cell in cells]
        return bool(used & set(keys[1:])) or keys[0] in _INDEX[:1] + _INDEX[2:]

    table = split_table(text, path, "the name and the attributes of each component", is_header)
    keys = [_key(heading) for heading in table.header]
    named = keys.index("name") if "name" in keys else 0
    _check_headings(table, keys, named, used)
    columns = [at for at, key in enumerate(keys) if key in numeric.split()]
    numbers = read_numbers(_without_infinity(table), columns)
    elements, seen = [], set()
    for index, (row, values) in enumerate(zip(table.rows(), numbers.tolist(), strict=True)):
        cells: dict[str, Any] = {key: cell or None for key, cell in zip(keys, row, strict=True)}
        cells |= {keys[at]: value for at, value in zip(columns, values, strict=True)} | {"name": row[named]}
        cells |= {key: _TRUTH.get(str(cells[key]).lower(), cells[key]) for key in _FLAGS if key in cells}
        if not row[named] or row[named] in seen:
            cause = f"{row[named]!r} is listed twice" if row[named] else "it has no name"
            raise InputError(cause, path, f"line {table.lines[index]}", "Give each row its own name")
        seen.add(row[named])
        elements.append(Element(str(path), kind, index, cells))
    for key in _EXPECTED.get(component, "").split():
        if blank := [e.label for e in elements if key in keys and e.get(key) is None and not e.text("type")]:
            notes.append(f"{path.name}: {key} is empty, and has PyPSA's default, for {some(blank, 3)}")
    return elements


def _check_headings(table: Table, keys: list[str], named: int, used: set[str]) -> None:
    """PyPSA passes over a column that it does not know. Here one that only adds a unit is refused."""
    for at, key in enumerate(keys):
        bare = re.split(r"_?[(\[]", key)[0]
        if key and at != named and (key in keys[:at] or (bare != key and bare in used)):
            cause = f"{table.header[at]!r} is {'there twice' if bare == key else 'no attribute of PyPSA'}"
            mend = f"Give one column {bare}, in PyPSA's unit"
            raise table.error(cause, mend)


def _without_infinity(table: Table) -> Table:
    """Each limit that may be infinite is so by default."""
    for at, heading in enumerate(table.header):
        if _key(heading).startswith(("v_ang", "v_mag_pu_m")):
            finite = ["" if "inf" in cell.lower() else cell for cell in table.column(at)]
            table = table.with_column(heading, finite, at)
    return table


def _first_snapshot(path: Path, elements: list[Element], notes: list[str]) -> tuple[Mapping[str, float], int]:
    names = {element.text("name") for element in elements}
    text = read_text(path, notes=notes)
    table = split_table(text, path, "the components' names", lambda cells: bool(names & set(cells[1:])))
    labels = ("", "snapshot", "period", "timestep")
    if unknown := [name for name in table.header[1:] if name not in names and name not in labels]:
        mend = f"Add it to {path.name.partition('-')[0]}.csv, or correct the name"
        raise table.error(f"there is no {unknown[0]!r}", mend)
    columns = [at for at, name in enumerate(table.header) if at and name in names]
    if not table.size:
        raise InputError("it lists no snapshot", path, mend="Save the network again, or delete this file")
    first = read_numbers(table.take(slice(50)), columns)[0]
    may_be_unset = path.stem.lower().endswith("-p_set") and not path.stem.lower().startswith("loads")
    if np.isnan(first).any() and not may_be_unset:
        column = columns[int(np.argmax(np.isnan(first)))]
        raise table.cell_error(0, column, "the first snapshot has no value", "Give it one")
    return {table.header[at]: float(value) for at, value in zip(columns, first, strict=True)}, table.size
