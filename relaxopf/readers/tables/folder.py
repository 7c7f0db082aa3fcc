"""A feeder as a folder with ``buses.csv`` and ``branches.csv``, whose headers name their units."""

from __future__ import annotations

from pathlib import Path

from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError
from relaxopf.model.network import Network
from relaxopf.readers.cells.split import split_table
from relaxopf.readers.cells.table import HeaderError, Table
from relaxopf.readers.size import check_rows, count_rows
from relaxopf.readers.tables.advice import advised, tables_in
from relaxopf.readers.tables.columns import is_header, with_unit_row
from relaxopf.readers.tables.feeder import build_network
from relaxopf.readers.tables.layout import data_columns
from relaxopf.readers.tables.quantities import BRANCH, BUS, Quantity
from relaxopf.readers.text import read_text

_FILE_NAMES = (("buses.csv", "bus.csv", "nodes.csv"), ("branches.csv", "branch.csv", "lines.csv"))


def listing(folder: Path) -> list[Path]:
    try:
        return sorted(folder.iterdir())
    except OSError as error:
        raise InputError(
            f"it cannot be read ({error.strerror})", folder, mend="Give a readable folder"
        ) from None


def folder_files(folder: Path, caps: Caps) -> list[Path]:
    """The bus file and the branch file."""
    present, files = listing(folder), []
    for names in _FILE_NAMES:
        found = [path for path in present if path.name.lower() in names]
        if len(found) != 1:
            cause = f"it holds {' and '.join(path.name for path in found) or 'no ' + names[0]}"
            error = InputError(
                cause, folder, mend="A feeder's folder holds one buses.csv and one branches.csv"
            )
            branches, buses = tables_in([str(path) for path in present])
            raise advised(error, branches, buses, caps) if branches else error
        files += found
    return files


def read_folder(folder: Path, caps: Caps) -> Network:
    notes: list[str] = []
    bus_file, branch_file = folder_files(folder, caps)
    try:
        bus_table, branch_table = _read(bus_file, BUS, caps, notes), _read(branch_file, BRANCH, caps, notes)
        branch = data_columns(branch_table, BRANCH, notes)
        bus = data_columns(bus_table, BUS, notes, branch)
        return build_network(str(folder), bus, branch, caps, notes)
    except HeaderError as error:
        raise advised(error, str(branch_file), str(bus_file), caps) from None


def _read(path: Path, quantities: tuple[Quantity, ...], caps: Caps, notes: list[str]) -> Table:
    text, wanted = read_text(path, notes=notes), f"a column {quantities[0].name!r}"
    check_rows(count_rows(text), quantities is BUS, caps, path)
    table = split_table(text, path, wanted, lambda cells: is_header(cells, quantities))
    return with_unit_row(table, quantities)
