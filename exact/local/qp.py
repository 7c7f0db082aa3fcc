"""The small, dense quadratic programs of the local search, by DAQP's dual active-set method."""

from __future__ import annotations

from dataclasses import dataclass, replace

import daqp
import numpy as np

from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Bools, Floats, take

PENALTY = 1e7
"""The price of the worst excess, against an objective whose slope is about 1."""

_TOLERANCE = 1e-12
_UNLIMITED = 1e30


@dataclass(frozen=True, eq=False)
class Programs:
    """One line each: minimise ``d H d / 2 + g d`` subject to ``lo <= d <= hi`` and ``rows d <= sides``."""

    hessian: Floats
    gradient: Floats
    rows: Floats
    sides: Floats
    used: Bools  # the rows that count
    lo: Floats
    hi: Floats


def solve_qps(programs: Programs) -> tuple[Floats, Floats]:
    """Each ``d``, and its multipliers: those of the bounds, negative at ``lo``, and then those of the rows.

    Where the rows cannot hold at a price below ``PENALTY``, their worst excess is minimised.
    """
    size, used = programs.lo.shape[1], programs.used
    if used.sum(axis=1).max() <= TUNING.near_rows + 2 * size:
        return _elastic(programs)

    # Few of many rows bind. Start with the nearest, and add those that the step breaks.
    length, taken = np.linalg.norm(programs.rows, axis=2) + 1e-300, np.zeros(used.shape, bool)
    steps, multipliers = np.zeros(programs.lo.shape), np.zeros((len(used), size + used.shape[1]))
    room, new, busy = programs.sides, used, np.arange(len(used))
    while len(busy):
        rank = np.where(new, room / length, np.inf).argsort(axis=1, kind="stable").argsort(axis=1)
        taken |= new & (rank < TUNING.near_rows + size)
        steps[busy], multipliers[busy] = _elastic(take(replace(programs, used=taken), busy))
        room = programs.sides - (programs.rows @ steps[..., None])[..., 0]
        new = (
            used
            & ~taken
            & (room < np.where(taken, room, 0).min(axis=1, keepdims=True, initial=0) - _TOLERANCE)
        )
        busy = np.flatnonzero(new.any(axis=1))
    return steps, multipliers


def _elastic(programs: Programs) -> tuple[Floats, Floats]:
    size = programs.lo.shape[1]
    steps, multipliers, solved = _solve(programs)
    if not len(again := np.flatnonzero(~solved | ~(multipliers[:, size:].sum(axis=1) <= PENALTY))):
        return steps, multipliers

    # One more variable, the excess. The objective is scaled so that its price is about 1.
    part, one = take(programs, again), np.ones((len(again), 1))
    hessian = np.tile(np.diag([1e-9] * size + [1e-3]), (len(again), 1, 1))
    hessian[:, :size, :size] += part.hessian / PENALTY
    rows = np.concatenate([part.rows, np.full((*part.sides.shape, 1), -1.0)], axis=2)
    ranges = np.hstack([part.lo, 0 * one]), np.hstack([part.hi, _UNLIMITED * one])
    gradient = np.hstack([part.gradient / PENALTY, one])
    step, prices, _ = _solve(Programs(hessian, gradient, rows, part.sides, part.used, *ranges))
    steps[again], multipliers[again] = step[:, :size], PENALTY * np.delete(prices, size, axis=1)
    return steps, multipliers


def _solve(programs: Programs) -> tuple[Floats, Floats, Bools]:
    """Zeros for one that is not solved."""
    (count, size), used = programs.lo.shape, programs.used
    listed = np.hstack([np.ones((count, size), bool), used])
    upper = np.hstack([programs.hi, programs.sides])[listed]
    lower = np.hstack([programs.lo, np.full(used.shape, -_UNLIMITED)])[listed]
    rows, hessians, gradients = map(
        np.ascontiguousarray, (programs.rows[used], programs.hessian, programs.gradient)
    )
    steps, prices, solved = np.zeros((count, size)), np.zeros(len(upper)), np.zeros(count, bool)
    row = 0
    for at, end in enumerate(used.sum(axis=1).cumsum().tolist()):
        ends = slice(row + at * size, end + (at + 1) * size)
        step, _, flag, facts = daqp.solve(
            hessians[at],
            gradients[at],
            rows[row:end],
            upper[ends],
            lower[ends],
            primal_tol=_TOLERANCE,
            eps_prox=0,
        )
        if flag == 1:
            steps[at], prices[ends], solved[at] = step, facts["lam"], True
        row = end
    multipliers = np.zeros(listed.shape)
    multipliers[listed] = prices
    return _on_active_set(programs, steps, multipliers), multipliers, solved


def _on_active_set(programs: Programs, steps: Floats, multipliers: Floats) -> Floats:
    """The method starts far away, which costs digits; the least move onto its constraints restores them."""
    on_bound, active = multipliers[:, : steps.shape[1]], multipliers[:, steps.shape[1] :] > 0
    steps = np.where(on_bound > 0, programs.hi, np.where(on_bound < 0, programs.lo, steps))
    program, row = np.nonzero(active)
    rows = programs.rows[program, row]
    miss = programs.sides[program, row] - np.vecdot(rows, steps[program])
    for at in dict.fromkeys(program[np.abs(miss) > _TOLERANCE].tolist()):
        steps[at] += np.linalg.lstsq(rows[program == at] * (on_bound[at] == 0), miss[program == at])[0]
    return steps
