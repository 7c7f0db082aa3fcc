"""The linear program that mixes each period's columns so that the stores keep their energy account."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from relaxopf.exact.schedule.columns import Columns, Prices
from relaxopf.model.arrays import Floats, Ints, Matrix, take
from relaxopf.model.periods import Periods

_OPTIONS = {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9, "presolve": False}


@dataclass(frozen=True, eq=False)
class Mix:
    """If the columns allow no account, the prices have the weight 0, and ``value`` is minus the miss."""

    value: float
    prices: Prices
    columns: Columns  # those that are used,
    share: Floats  # and their shares of their periods
    missing_mwh: Floats  # of each store, over all periods; negative for energy that has no room

    def mean(self, of_columns: Floats) -> Floats:
        """A line a period."""
        total = np.zeros((len(self.prices.price), *of_columns.shape[1:]))
        np.add.at(total, self.columns.period, (self.share * of_columns.T).T)
        return total


def best_mix(periods: Periods, columns: Columns) -> Mix | None:
    """None if a period has no column, or the solver fails."""
    if len(np.unique(columns.period)) < len(periods):
        return None
    return _solve(periods, columns, 1.0) or _solve(periods, columns, 0.0)


def _solve(periods: Periods, columns: Columns, weight: float) -> Mix | None:
    """Its variables are the shares, what each store has gained, and the tap's steps or the misses."""
    stores, count, used = periods.feeder.stores, len(periods), len(columns.period)
    money = periods.gap_scale(0) / count if weight else 1.0
    accounts, by_period = count * len(stores), _marks(columns.period, count)
    drains = _drains(periods, columns)
    change = sparse.eye_array(accounts) - sparse.kron(
        sparse.eye_array(count, k=-1), sparse.eye_array(len(stores))
    )
    shape, scale = (count, len(stores)), periods.energy_scale_mwh

    if weight:
        arrives, steps = _tap_flows(periods, columns)
        blocks = [[by_period, None, None], [drains, change, None], [arrives, None, steps]]
        further = np.full(steps.shape[1], periods.feeder.tap_cost / money)
    else:
        misses = sparse.hstack([-sparse.eye_array(accounts), sparse.eye_array(accounts)])
        blocks, further = [[by_period, None, None], [drains, change, misses]], np.ones(2 * accounts)
    matrix = sparse.block_array(blocks, format="csc")
    level = by_period @ columns.objective / np.bincount(columns.period)  # taken out, to keep the costs small
    earned = weight * periods.hours * (columns.objective - level[columns.period]) / money
    limits = np.tile([0, np.inf], (matrix.shape[1], 1))
    limits[used : used + accounts] = (
        ((stores.energy_limits(count) - stores.initial_mwh) / scale).reshape(2, -1).T
    )
    sides = np.r_[np.ones(count), np.zeros(matrix.shape[0] - count)]
    cost = np.r_[-earned, np.zeros(accounts), further]
    found = linprog(cost, A_eq=matrix, b_eq=sides, bounds=limits, method="highs-ds", options=_OPTIONS)
    if found.status:
        return None

    share, _, rest = np.split(found.x, [used, used + accounts])
    price = -money * found.eqlin.marginals[count : count + accounts].reshape(shape) / scale
    missed = np.zeros(shape) if weight else (rest[:accounts] - rest[accounts:]).reshape(shape)
    return Mix(
        weight * periods.hours * level.sum() - money * found.fun,
        Prices(price + 0.0, weight),
        take(columns, share > 1e-9),
        share[share > 1e-9],
        missed.sum(axis=0) * scale,
    )


def _marks(row: Ints, rows: int) -> Matrix:
    """A 1 in each column, at its row."""
    return sparse.csr_array((np.ones(len(row)), (row, np.arange(len(row)))), (rows, len(row)))


def _drains(periods: Periods, columns: Columns) -> Matrix:
    """A row for each period and store."""
    stores = periods.feeder.stores
    column, store = np.indices(columns.drain_mw.shape).reshape(2, -1)
    entries = (periods.hours * columns.drain_mw / periods.energy_scale_mwh).ravel()
    shape = len(periods) * len(stores), len(columns.period)
    return sparse.csr_array((entries, (columns.period[column] * len(stores) + store, column)), shape)


def _tap_flows(periods: Periods, columns: Columns) -> tuple[Matrix, Matrix]:
    """What each tap gains from one period to the next, and the steps up and down that bring it there."""
    taps, moves = len(periods.feeder.taps_pu), (len(periods) - 1) * bool(periods.feeder.tap_cost)
    at_tap = _marks(columns.period * taps + columns.tap, len(periods) * taps)
    up = sparse.kron(sparse.eye_array(moves), sparse.csr_array(np.diff(np.eye(taps), axis=1)))
    return at_tap[taps : taps + moves * taps] - at_tap[: moves * taps], sparse.hstack([up, -up])
