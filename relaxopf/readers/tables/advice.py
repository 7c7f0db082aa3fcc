"""The ``[network]`` section to start from, for tables that do not say what they hold. No unit is guessed."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Sequence
from pathlib import Path

from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError
from relaxopf.readers.cells.numbers import is_number
from relaxopf.readers.cells.split import SPACES
from relaxopf.readers.cells.table import table_of
from relaxopf.readers.tables.columns import with_unit_row
from relaxopf.readers.tables.files import read_loose_text, split_source
from relaxopf.readers.tables.layout import header_row
from relaxopf.readers.tables.quantities import BRANCH, BUS, Quantity, is_remark, meaning

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".prn", ".m", ".mat", ".xlsx", ".xlsm")
_OF_BRANCHES, _OF_BUSES = re.compile("line|branch", re.I), re.compile("bus|node|load", re.I)
_MOST_COLUMNS = 40


def tables_in(sources: Sequence[str]) -> tuple[str | None, str | None]:
    """Of these files, sheets or matrices, those whose names suggest the branches and the buses."""
    named = {}
    for source in sources:
        path, part = split_source(source)
        if path.suffix.lower() in TABLE_SUFFIXES:
            named[source] = part or path.stem
    branches = next((source for source, name in named.items() if _OF_BRANCHES.search(name)), None)
    others = (source for source, name in named.items() if not _OF_BRANCHES.search(name))
    return branches, next((source for source in others if _OF_BUSES.search(named[source])), None)


def advised(
    error: InputError, branches: str, buses: str | None, caps: Caps, folder: Path = Path()
) -> InputError:
    """``error``, followed by the section for a study in ``folder``."""
    branch_names = _names(branches, BRANCH, caps)
    bus_names = _names(buses, BUS, caps) if buses else []

    def written(source: str) -> str:
        whole = os.path.isabs(source) and folder == Path()
        return json.dumps(
            Path(source if whole else os.path.relpath(source, folder)).as_posix(), ensure_ascii=False
        )

    section = ["[network]", f"branches = {written(branches)}"]
    section += (
        [f"buses = {written(buses)}"] if buses else ['# buses = "?"  # unless the branches carry the loads']
    )
    section += [] if "base_kv" in bus_names else ['base_kv = "?"  # the nominal line-to-line voltage']
    section += [f"branch_columns = {json.dumps(branch_names)}"]
    section += [f"bus_columns = {json.dumps(bus_names)}"] if buses else []
    section += [
        "# Columns: branch, from, to, r_<ohm|pu|ohm_per_km>, x_<the same>, length_km, status, rating_a,",
        '#   bus, type, p_<kw|mw|pu>, q_<kvar|mvar|pu>, and "" to skip one. Per unit needs base_mva.',
        "#   One column of r + xi is z_<ohm|pu|ohm_per_km>.",
    ]
    how = "ut this section in a study file, replace each ?, and give that file"
    mend = f"{error.mend.rstrip('.')}. Or leave the data as they are: p{how}" if error.mend else f"P{how}"
    return InputError(error.cause, error.file, error.place, mend, tuple(section))


def _names(source: str, quantities: tuple[Quantity, ...], caps: Caps) -> list[str]:
    """What the header shows of each column, with ``?`` for the rest."""
    try:
        text = read_loose_text(source, quantities is BUS, caps, [])
    except InputError:
        return ["?"]
    of_numbers = (row for row in text.rows if 2 * sum(map(is_number, row)) > len(row))
    width = min(max(map(len, of_numbers), default=0), _MOST_COLUMNS)
    at = header_row(text, quantities)
    named = 0 if at is None else len(text.rows[at])
    if at is None or named < width or (text.delimiter == SPACES and named > width > 0):
        return ["?"] * max(width, 1)
    below = [(line, row) for line, row in text.records[at + 1 : at + 2] if len(row) == named]
    head = with_unit_row(table_of(source, text.delimiter, text.records[at], below), quantities)
    names = []
    for heading in head.header[:_MOST_COLUMNS]:
        quantity, unit = meaning(heading, quantities)
        if quantity:
            names.append(quantity.heading("?" if unit is None else unit))
        else:
            names.append("" if is_remark(heading) or not heading else "?")
    return names
