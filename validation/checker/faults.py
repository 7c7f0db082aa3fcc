"""What the checks of a table share: each yields the rows that it finds false, with a reason."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from relaxopf.model.arrays import Bools, Floats, Texts
from relaxopf.model.problem import Problem
from relaxopf.results.status import Status
from relaxopf.results.table import Table

AGREE = 1e-8  # between a published number and the power flow's, relative to the number's scale

Faults = Iterator[tuple[int, str]]  # zero-based row, reason


def each(wrong: Bools, reason: str) -> Faults:
    return ((row, reason) for row in np.nonzero(wrong)[0].tolist())


def among(words: Texts, *known: str) -> Bools:
    return np.fromiter(map(set(known).__contains__, words.tolist()), bool, len(words))


def differs(published: Floats, true: Floats, scale: Floats | float) -> Bools:
    return ~(np.abs(published - true) <= AGREE * scale)


def claims_control(table: Table) -> Bools:
    return among(table.rows.status, Status.OPTIMAL, Status.FEASIBLE)


def well_formed(table: Table) -> Bools:
    """Rows that claim a control and give one that the problem allows."""
    rows, firm = table.rows, table.problem.feeder.controls.firm
    factors = (firm | ((rows.beta >= 0) & (rows.beta <= 1))) & np.isfinite(rows.wind_mw)
    return claims_control(table) & factors.all(axis=1) & allowed(table, table.control)


def allowed(table: Table, control: Floats) -> Bools:
    """Whether each control lies in its row's box. One whose voltage is no tap does not."""
    return in_box(table.problem, table.rows.wind_mw, control)


def in_box(problem: Problem, wind_mw: Floats, control: Floats) -> Bools:
    lo, hi = problem.box(wind_mw)
    return np.all((control >= lo - 1e-12 * abs(lo)) & (control <= hi + 1e-12 * abs(hi)), axis=1)
