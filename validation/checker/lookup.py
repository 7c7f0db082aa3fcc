"""What makes rows a lookup table: levels that follow the forecast, and in a safe table, no open cell."""

from __future__ import annotations

import numpy as np

from relaxopf.model.arrays import Bools, Floats, Ints
from relaxopf.model.operation import operate
from relaxopf.model.scenarios import cell_floors, select_rows, wind_levels
from relaxopf.proof.bounds import batches
from relaxopf.results.status import CellVerdict
from relaxopf.results.table import Table
from relaxopf.validation.checker.faults import Faults, each, well_formed

_SAME_LEVEL = 1e-7  # of the rating: quantiles differ a little between releases of SciPy
_INSIDE = 1e-3  # of a cell's width; its floor belongs to the cell below


def check_levels(table: Table) -> Faults:
    """The levels must be the forecast's quantiles. A safe table may have more between them."""
    if table.levels_mw is not None and not _follow_the_forecast(table):
        yield from each(np.ones(len(table.rows.status), bool), "its levels are not those of the forecast")


def _follow_the_forecast(table: Table) -> bool:
    assert table.forecast is not None and table.levels_mw is not None
    feeder, most = table.problem.feeder, max(map(len, table.levels_mw), default=0)
    if feeder.controls.firm.all():
        return np.array_equal(np.concatenate([[], *table.levels_mw]), table.forecast.mean_mw)
    if not 2 <= table.forecast.levels <= most:
        return False
    quantiles = wind_levels(feeder, table.forecast)
    for stored, true, rated in zip(table.levels_mw, quantiles, feeder.rated_mw, strict=True):
        margin = _SAME_LEVEL * rated + 2e-9
        next_up = stored[np.minimum(np.searchsorted(stored, true - margin), len(stored) - 1)]
        if not ((abs(next_up - true) <= margin).all() and (table.settings.safe or len(stored) == len(true))):
            return False
    return True


def open_cells(table: Table) -> Bools:
    """Rows of a safe table whose control is not proved to hold on its cell."""
    if not table.settings.safe or table.safety is None:
        return np.zeros(len(table.rows.status), bool)
    return (table.safety.factor.verdict == CellVerdict.UNKNOWN) | (
        table.safety.cap.verdict == CellVerdict.UNKNOWN
    )


def check_open_cells(table: Table) -> Faults:
    """Without a proof, a safe table's control must still hold at the corners that it was made for.

    Those tried are the lowest, and each with one station alone at its lowest or alone at its highest.
    """
    if table.levels_mw is None or not (is_open := open_cells(table)).any():
        return
    feeder = table.problem.feeder
    floor, alone = cell_floors(feeder, table.levels_mw), np.eye(len(feeder.rated_mw), dtype=bool)
    for index in batches(feeder, np.flatnonzero(is_open & well_formed(table))):
        top = table.rows.wind_mw[index]
        low = floor[index] + _INSIDE * (top - floor[index])
        broken = np.any([_breaks(table, index, np.where(up, top, low)) for up in (False, *alone, *~alone)], 0)
        yield from (
            (row, "it is unsafe, in a safe table: a corner of its cell breaks a limit")
            for row in index[broken]
        )


def _breaks(table: Table, index: Ints, wind_mw: Floats) -> Bools:
    """Whether each wind selects its row, and the row's factors then break a limit."""
    assert table.levels_mw is not None
    rows, feeder = table.rows, table.problem.feeder
    control = feeder.controls.at_wind(
        "factor", table.control[index], rows.beta[index], rows.wind_mw[index], wind_mw
    )
    state = operate(table.problem, control, newton=False)
    return (select_rows(feeder, table.levels_mw, wind_mw) == index) & ~state.feasible
