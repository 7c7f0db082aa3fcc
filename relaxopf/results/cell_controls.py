"""Which control of a table serves which winds, under each policy."""

from __future__ import annotations

import numpy as np

from relaxopf.model.arrays import Bools
from relaxopf.model.scenarios import cell_floors
from relaxopf.proof.cells import CellControls
from relaxopf.results.table import CapControls, Table


def cell_controls(table: Table, policy: str, caps: CapControls | None) -> tuple[CellControls, Bools]:
    """One line a row, and the rows that have a control. Under ``cap``, those of ``caps`` count too."""
    assert table.levels_mw is not None
    rows, feeder = table.rows, table.problem.feeder
    control, beta, top_mw = table.control, rows.beta, rows.wind_mw
    if policy == "cap" and caps is not None:  # the whole of a wind as high as the cap
        has_factor = rows.has_control[:, None]
        control, beta = np.where(has_factor, control, caps.control), np.where(has_factor, beta, 1.0)
        top_mw = np.where(has_factor, top_mw, caps.control[:, : feeder.controls.stations])
    floor_mw = np.minimum(cell_floors(feeder, table.levels_mw), top_mw)
    return CellControls(control, beta, floor_mw, top_mw), np.isfinite(control[:, feeder.controls.tap])
