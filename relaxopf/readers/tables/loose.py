"""A feeder in loose tables, whose columns and units a study names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError
from relaxopf.model.network import Network
from relaxopf.readers.assemble import some
from relaxopf.readers.cells.split import LooseText
from relaxopf.readers.cells.table import HeaderError, Table, table_of
from relaxopf.readers.tables.advice import advised
from relaxopf.readers.tables.columns import Columns, unknown_heading
from relaxopf.readers.tables.feeder import (
    branch_labels,
    build_network,
    is_closed,
    is_slack,
    plain_id,
    require_rows,
)
from relaxopf.readers.tables.files import read_loose_text, split_source
from relaxopf.readers.tables.layout import data_columns, headed_table, named_table
from relaxopf.readers.tables.quantities import BRANCH, BUS, Quantity, is_remark, meaning


@dataclass(frozen=True)
class LooseTables:
    """A study's ``[network]`` section, with paths that can be opened."""

    study: str  # for messages
    branches: str
    buses: str | None = None
    base_kv: float | None = None
    base_mva: float | None = None
    branch_columns: Sequence[str] | None = None
    bus_columns: Sequence[str] | None = None
    slack: int | str | None = None
    open: Sequence[int | str] | None = None
    skip_rows: Mapping[str, Sequence[int]] | None = None

    @property
    def files(self) -> list[Path]:
        return list(
            dict.fromkeys(split_source(source)[0] for source in (self.branches, self.buses) if source)
        )

    def error(self, key: str, cause: str, mend: str) -> InputError:
        return InputError(cause, self.study, f"network.{key}", mend)


def read_loose(tables: LooseTables, caps: Caps) -> Network:
    notes: list[str] = []
    try:
        bus_table = _read(tables, "buses", "bus_columns", BUS, caps, notes) if tables.buses else None
        branch = data_columns(_read(tables, "branches", "branch_columns", BRANCH, caps, notes), BRANCH, notes)
        bus = data_columns(bus_table, BUS, notes, branch) if bus_table else None
        branch.require("to", "to")
    except HeaderError as error:
        folder = Path(tables.study).parent
        raise advised(error, tables.branches, tables.buses, caps, folder) from None
    require_rows(bus, branch)
    if bus is None and not ("p" in branch or "s" in branch):
        mend = "Name the table of buses, or the loads' columns in branch_columns"
        raise tables.error("buses", "the key is missing, and the branches carry no loads", mend)
    branch = _with_open(tables, branch)
    bus = _with_bases(tables, _with_slack(tables, bus or _no_buses(tables), branch, notes))
    return build_network(tables.study, bus, branch, caps, list(dict.fromkeys(notes)))


def _read(
    tables: LooseTables, which: str, key: str, quantities: tuple[Quantity, ...], caps: Caps, notes: list[str]
) -> Table:
    text = read_loose_text(getattr(tables, which), quantities is BUS, caps, notes)
    names, text = getattr(tables, key), _without_skipped(tables, which, text)
    if names is None:
        return headed_table(text, quantities)
    names = [name.strip() for name in names]
    _check_names(tables, key, names, quantities)
    return named_table(text, names, key, quantities, notes)


def _without_skipped(tables: LooseTables, which: str, text: LooseText) -> LooseText:
    skipped = set((tables.skip_rows or {}).get(which, ()))
    if absent := sorted(skipped - {line for line, _ in text.records}):
        mend = "Count the lines of the file from 1, titles and empty ones included"
        raise tables.error(f"skip_rows.{which}", f"{text.source} has no row on line {some(absent)}", mend)
    return replace(text, records=[(line, cells) for line, cells in text.records if line not in skipped])


def _check_names(tables: LooseTables, key: str, names: list[str], quantities: tuple[Quantity, ...]) -> None:
    given: list[str] = []
    for number, name in enumerate(names, 1):
        if name and not is_remark(name):
            quantity, unit = meaning(name, quantities)
            if quantity is None or unit is None:
                cause, mend = unknown_heading(name, quantities)
                raise tables.error(f"{key}[{number}]", cause, f'{mend}; "" skips a column'.replace("?;", "?"))
            if quantity.name in given:
                raise tables.error(
                    f"{key}[{number}]", f"two columns give {quantity.name}", 'Skip one with ""'
                )
            given.append(quantity.name)
    for needed in ("bus",) if quantities is BUS else ("from", "to", "r", "x"):
        if needed not in given and not (needed in ("r", "x") and "z" in given):
            raise tables.error(key, f"no column gives {needed}", "Name every column, in the file's order")


def _key(cell: object) -> str:
    return plain_id(str(cell).strip()).casefold()


def _with_column(columns: Columns, name: str, cells: list[str]) -> Columns:
    """With a column that a key of the study fills. It takes the place of the file's."""
    index = columns.index | {name: len(columns.table.header)}
    return replace(columns, table=columns.table.with_column(name, cells), index=index)


def _with_open(tables: LooseTables, branch: Columns) -> Columns:
    if tables.open is None:
        return branch
    labels, closed = np.array([_key(label) for label in branch_labels(branch)]), is_closed(branch)
    for number, label in enumerate(tables.open, 1):
        found = labels == _key(label)
        if found.sum() != 1:
            cause = f"{found.sum() or 'no'} branches are called {label}"
            mend = "Give a value of the column branch, or without that column a row's number from 1"
            raise tables.error(f"open[{number}]", cause, mend)
        closed &= ~found
    return _with_column(branch, "status", ["closed" if on else "open" for on in closed])


def _no_buses(tables: LooseTables) -> Columns:
    return Columns(table_of(tables.branches, ",", (0, ["bus"]), []), {"bus": 0}, {}, {})


def _with_slack(tables: LooseTables, bus: Columns, branch: Columns, notes: list[str]) -> Columns:
    """Mark the substation's bus, and give it a row if the table lists only the loads."""
    listed, typed = [_key(cell) for cell in bus.text("bus")], is_slack(bus)
    if tables.slack is None and typed.any():
        return bus
    slack = str(tables.slack).strip() if tables.slack is not None else _root(tables, bus, branch, notes)
    if _key(slack) not in map(_key, (*branch.text("from"), *branch.text("to"))):
        raise tables.error("slack", f"no branch ends at bus {slack}", "Give the substation's bus")
    if others := [key for key, marked in zip(listed, typed, strict=True) if marked and key != _key(slack)]:
        raise tables.error("slack", f"the table gives bus {some(others)} the type slack", "Leave the key out")
    if _key(slack) not in listed:
        table, row = bus.table, [""] * len(bus.table.header)
        row[bus.index["bus"]] = slack
        records = [(table.header_line, row), *zip(table.lines, table.rows(), strict=True)]
        table = table_of(table.file, table.delimiter, (table.header_line, table.header), records)
        bus = replace(bus, table=table, values={name: np.r_[np.nan, v] for name, v in bus.values.items()})
    return _with_column(bus, "type", ["slack" if _key(c) == _key(slack) else "" for c in bus.text("bus")])


def _root(tables: LooseTables, bus: Columns, branch: Columns, notes: list[str]) -> str:
    """The bus that no branch leads to, if the first bus of the table does not speak against it."""
    closed = is_closed(branch)
    fed = {_key(cell) for cell, on in zip(branch.text("to"), closed, strict=True) if on}
    starts = {_key(cell): cell for cell, on in zip(branch.text("from"), closed, strict=True) if on and cell}
    roots, listed = [key for key in starts if key not in fed], bus.text("bus")
    if listed and _key(listed[0]) in roots:
        slack = listed[0]
    elif len(roots) == 1 and roots[0] not in map(_key, listed):
        slack = starts[roots[0]]
    else:
        candidates = some(dict.fromkeys([*listed[:1], *(starts[key] for key in roots)]))
        mend = "Give its bus" + (f", perhaps one of {candidates}" if candidates else "")
        raise tables.error("slack", "the tables do not show which bus is the substation", mend)
    notes.append(
        f"bus {plain_id(slack)}, which no branch leads to, is the substation; network.slack names another"
    )
    return slack


def _with_bases(tables: LooseTables, bus: Columns) -> Columns:
    for key, name, value in (("base_kv", "base", tables.base_kv), ("base_mva", "base_mva", tables.base_mva)):
        if value is not None:
            given = bus.numbers(name, value)
            if (given != value).any():
                cause = f"it is {value:g}, but the table of buses gives {given[given != value][0]:g}"
                raise tables.error(
                    key, cause, 'Leave the key out, or skip that column with "" in bus_columns'
                )
            bus = _with_column(bus, name, [str(value)] * len(given))
            bus = replace(bus, values=bus.values | {name: given})
    if "base" not in bus:
        raise tables.error("base_kv", "the key is missing", "Give the nominal line-to-line voltage in kV")
    return bus
