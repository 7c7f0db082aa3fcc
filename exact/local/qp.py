"""The small, dense quadratic programs of the local search, by DAQP's dual active-set method."""

from __future__ import annotations

import daqp
import numpy as np

from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Floats

PENALTY = 1e7
"""The price of the worst excess, against an objective whose slope is about 1."""

_TOLERANCE = 1e-12


def solve_qp(
    hessian: Floats, gradient: Floats, rows: Floats, sides: Floats, lo: Floats, hi: Floats
) -> tuple[Floats, Floats]:
    """Minimise ``d H d / 2 + g d`` subject to ``lo <= d <= hi`` and ``rows d <= sides``.

    Where the rows cannot hold at a price below ``PENALTY``, their worst excess is minimised. Returns ``d``
    and the multipliers: those of the bounds, negative at ``lo``, and then those of the rows.
    """
    size = len(gradient)
    if len(sides) <= TUNING.near_rows + 2 * size:
        return _elastic(hessian, gradient, rows, sides, lo, hi)

    # Few of many rows bind. Start with the nearest, and add those that the step breaks.
    length, used = np.linalg.norm(rows, axis=1) + 1e-300, np.zeros(len(sides), bool)
    room, multipliers = sides, np.zeros(size + len(sides))
    new = np.arange(len(sides))
    while len(new):
        used[new[np.argsort(room[new] / length[new], kind="stable")[: TUNING.near_rows + size]]] = True
        step, prices = _elastic(hessian, gradient, rows[used], sides[used], lo, hi)
        room = sides - rows @ step
        new = np.flatnonzero(~used & (room < min(room[used].min(), 0) - _TOLERANCE))
    multipliers[:size], multipliers[size:][used] = prices[:size], prices[size:]
    return step, multipliers


def _elastic(
    hessian: Floats, gradient: Floats, rows: Floats, sides: Floats, lo: Floats, hi: Floats
) -> tuple[Floats, Floats]:
    size = len(gradient)
    step, multipliers, solved = _solve(hessian, gradient, rows, sides, lo, hi)
    if solved and multipliers[size:].sum() <= PENALTY:
        return step, multipliers

    # One more variable, the excess. The objective is scaled so that its price is about 1.
    elastic, wider = np.zeros((size + 1, size + 1)), np.empty((len(rows), size + 1))
    elastic.flat[:: size + 2], wider[:, :size], wider[:, size] = 1e-9, rows, -1
    elastic[:size, :size] += hessian / PENALTY
    elastic[size, size] = 1e-3
    step, multipliers, solved = _solve(
        elastic,
        np.concatenate([gradient / PENALTY, [1.0]]),
        wider,
        sides,
        np.concatenate([lo, [0.0]]),
        np.concatenate([hi, [1e30]]),
    )
    multipliers = np.concatenate([multipliers[:size], multipliers[size + 1 :]])
    return (step[:size], PENALTY * multipliers) if solved else (0 * lo, multipliers)


def _solve(
    hessian: Floats, gradient: Floats, rows: Floats, sides: Floats, lo: Floats, hi: Floats
) -> tuple[Floats, Floats, bool]:
    upper, lower = np.concatenate([hi, sides]), np.concatenate([lo, np.full(len(sides), -1e30)])
    hessian, gradient, rows = map(np.ascontiguousarray, (hessian, gradient, rows))
    step, _, flag, facts = daqp.solve(
        hessian, gradient, rows, upper, lower, primal_tol=_TOLERANCE, eps_prox=0
    )
    if flag != 1:
        return np.zeros(len(lo)), np.zeros(len(upper)), False
    return _on_active_set(step, facts["lam"], rows, sides, lo, hi), facts["lam"], True


def _on_active_set(
    step: Floats, multipliers: Floats, rows: Floats, sides: Floats, lo: Floats, hi: Floats
) -> Floats:
    """The method starts far away, which costs digits; the least move onto its constraints restores them."""
    on_bound, active = multipliers[: len(lo)], multipliers[len(lo) :] > 0
    if np.count_nonzero(on_bound):
        step = np.where(on_bound > 0, hi, np.where(on_bound < 0, lo, step))
    miss = (sides - rows @ step)[active]
    if any(abs(size) > _TOLERANCE for size in miss.tolist()):
        step = step + np.linalg.lstsq(rows[active] * (on_bound == 0), miss)[0]
    return step
