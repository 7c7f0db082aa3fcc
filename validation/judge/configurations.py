"""Controls with configurations: each wind has a reconfiguration of its own, in an inner folder."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from relaxopf.model.arrays import join
from relaxopf.results.reconfiguration import Reconfiguration, read_reconfiguration
from relaxopf.results.store import read_feeder
from relaxopf.results.table import Table

WINDS = "winds"
"""In the manifest's ``extra``: how many inner folders there are."""


def wind_name(row: int) -> str:
    return f"wind-{row + 1:03d}"


def best_table(found: Sequence[Reconfiguration]) -> Table:
    """A row for each. Its problem has every switch closed, so it serves no power flow."""
    return Table(found[0].switching.problem, found[0].settings, join([each.row for each in found]))


def read_best_table(folder: Path, winds: int) -> Table:
    feeder = read_feeder(folder)
    return best_table([read_reconfiguration(folder / wind_name(row), feeder)[0] for row in range(winds)])
