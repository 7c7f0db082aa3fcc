"""Why time stands still or goes back, told from the columns that the study does not use."""

from __future__ import annotations

import json
import re

from relaxopf.model.errors import InputError
from relaxopf.readers.series.columns import Rows
from relaxopf.readers.series.parts import part_named


def out_of_order(rows: Rows, row: int, same_time: bool) -> InputError:
    before, after = rows.when(row - 1), rows.when(row)
    if same_time:
        cause = f"{after!r} stands twice, with different values"
        mend = "Keep one line for each time, and check that a spreadsheet has not cut off the seconds"
    else:
        cause = f"time goes back from {before!r} to {after!r}"
        mend = "Sort the lines by time" + ", or correct series.timezone in the study" * bool(
            rows.layout.timezone
        )
        kept = [at for at in rows.time_columns if part_named(rows.table.header[at]) != "year"]
        if len(kept) < len(rows.time_columns):
            parts = ", ".join(_as_key(rows, at) for at in kept)
            mend += f". For a typical year, whose months are of different years, set series.time = [{parts}]"
    return rows.error(row, cause, _separating_key(rows, row) or mend)


def _separating_key(rows: Rows, row: int) -> str | None:
    """The key that tells this line from the one before, and leaves every time once."""
    table, times = rows.table, rows.stamps
    used = {*rows.time_columns, rows.period_column, *(column.index for column in rows.columns)}
    if rows.period_column is not None:
        times = [
            f"{day} {period}" for day, period in zip(times, table.column(rows.period_column), strict=True)
        ]
    dates_only = rows.period_column is None and not any(":" in time for time in times[:100])
    pairs = enumerate(zip(table.row(row - 1), table.row(row), strict=True))
    for column in [at for at, (first, second) in pairs if first != second and at not in used][:10]:
        labels = table.column(column)
        if len(set(zip(times, labels, strict=True))) < 0.999 * len(times):  # an hour a year may be doubled
            continue
        name, kinds, label = _as_key(rows, column), set(labels), labels[row - 1]
        if dates_only and "1" in kinds and "0" not in kinds and all(kind.isdigit() for kind in kinds):
            return f"If column {name} counts the steps of a day, set series.period = {name} in the study"
        if dates_only and all(re.fullmatch(r"\d\d?(:\d\d.*)?", kind) for kind in kinds):
            parts = ", ".join(_as_key(rows, at) for at in (*rows.time_columns, column))
            return f"Column {name} seems to hold the time of day: set series.time = [{parts}] in the study"
        if 2 * len(kinds) <= len(labels):
            where = f"where = {{ {name} = {json.dumps(label, ensure_ascii=False)} }}"
            return f"The file is in long form: give each column in series.columns its lines, as with {where}"
    return None


def _as_key(rows: Rows, column: int) -> str:
    heading = rows.table.header[column]
    named = rows.table.header_line and heading and rows.table.header.count(heading) == 1
    return json.dumps(heading, ensure_ascii=False) if named else str(column + 1)
