"""Local search over the integer axes too: alternately the tap that looks best, and the best powers for it."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache

import numpy as np

from relaxopf.exact.local.points import Points, better, points_at
from relaxopf.exact.local.positions import rounded_optima
from relaxopf.exact.local.problem import LocalProblem
from relaxopf.exact.local.sqp import optimise
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Floats, Ints
from relaxopf.model.deadline import NEVER, Deadline
from relaxopf.model.limits import order_of
from relaxopf.model.operation import operate
from relaxopf.model.powerflow import Shortcut
from relaxopf.model.problem import Feeder, Problem


def local_optima(local: LocalProblem, start: Floats, deadline: Deadline = NEVER) -> Points:
    """A good control for each line of ``local``, from the powers of ``start``."""
    controls, rows = local.problem.feeder.controls, np.arange(len(start))
    if controls.devices:
        return rounded_optima(local, start, deadline=deadline)
    first, last = (end[:, controls.tap].astype(int) for end in (local.lo, local.hi))

    def solved(rows: Ints, control: Floats, tap: Ints) -> Points:
        tried[rows, tap] = True
        return optimise(local[rows], with_tap(local.problem.feeder, control, tap), deadline=deadline)

    tried = np.zeros((len(rows), len(controls.taps_pu)), bool)
    best, rows = solved(rows, start, _best_looking(local, start, None)), rows[first < last]
    for _ in range(TUNING.tap_turns[local.factors is not None]):
        priced = best.multipliers + best.scenario_multipliers
        changed = (best.control != start)[:, : controls.powers].any(axis=1) | priced.any(axis=1)
        if not len(rows := rows[changed[rows]]) or deadline.passed:
            break
        distinct, same = _distinct(local, best, rows)
        tap = _best_looking(local[distinct], best.control[distinct], priced[distinct])[same]
        rows, tap = rows[~tried[rows, tap]], tap[~tried[rows, tap]]
        if not len(rows):
            break
        if len(rows) * local.scenarios * controls.powers <= TUNING.few_entries:
            tap = np.clip(tap[:, None] + [0, -1, 1], first[rows, None], last[rows, None]).ravel()
            rows = rows.repeat(3)
            rows, tap = np.unique(np.array([rows, tap])[:, ~tried[rows, tap]], axis=1)
        best, rows = better(best, rows, solved(rows, best.control[rows], tap))
    return best


def at_own_taps(
    local: LocalProblem, start: Floats, steps: int = TUNING.sqp_steps, deadline: Deadline = NEVER
) -> Points:
    """The best powers and devices for the tap of each ``start``."""
    feeder = local.problem.feeder
    if not feeder.controls.devices:
        return optimise(local, start, steps, deadline)
    lo, hi = (with_tap(feeder, end, start[:, feeder.controls.tap]) for end in (local.lo, local.hi))
    return rounded_optima(replace(local, lo=lo, hi=hi), start, steps, deadline)


def with_tap(feeder: Feeder, control: Floats, tap: Floats | int) -> Floats:
    control = control.copy()
    control[:, feeder.controls.tap] = tap
    return control


def priced_out(problem: Problem, points: Points, control: Floats, price: float) -> Points:
    """The points at other integer positions, with the limit that they break there priced to take ``price``
    times what the move gains. Small multipliers like these keep the relaxation's bound tight."""
    state = operate(problem, control, newton=False, shortcut=Shortcut(rough_pu=TUNING.probe_flow_pu))
    each, multipliers = np.arange(len(control)), points.multipliers.copy()
    gain = state.objective - (multipliers * state.excess_pu).sum(axis=1) - points.objective
    worst = np.where(multipliers > 0, -np.inf, state.excess_pu).argmax(axis=1)
    excess = state.excess_pu[each, worst]
    multipliers[each, worst] += np.where((excess > 0) & (gain > 0), price * gain / np.fmax(excess, 1e-12), 0)
    return points_at(control, state, multipliers[:, None])


def _distinct(local: LocalProblem, points: Points, rows: Ints) -> tuple[Ints, Ints | slice]:
    """One of ``rows`` for each distinct point of a problem, and which of those each row has."""
    if not local.is_plain:
        return rows, slice(None)
    first: dict[tuple[float, ...], int] = {}
    keys = np.column_stack([points.control, local.problem.sources(len(local.lo))])[rows].tolist()
    at, same = np.unique(
        [first.setdefault(tuple(key), at) for at, key in enumerate(keys)], return_inverse=True
    )
    return rows[at], same


def _best_looking(local: LocalProblem, control: Floats, multipliers: Floats | None) -> Ints:
    """The tap that looks best for fixed powers, from a parabola through three power flows."""
    problem, feeder, count = local.problem, local.problem.feeder, len(control)
    first, last = (end[:, feeder.controls.tap].astype(int) for end in (local.lo, local.hi))
    if (first == last).all():
        return first
    (knots, basis), each = _parabola(feeder), np.arange(3 * count) % count
    state = local[each].operate(control[each], Shortcut(rough_pu=TUNING.guess_flow_pu), knots.repeat(count))
    merit = state.objective[:: local.scenarios].reshape(3, count)
    excess = state.excess_pu.reshape(3, count, local.scenarios, -1)
    if multipliers is None and local.factors is not None:
        excess = excess * np.where((local.factors < 1).any(axis=2), TUNING.calm_emphasis, 1)[..., None]
    excess = excess.max(axis=2)
    if multipliers is None:
        excess = excess[:, :, order_of(feeder).voltages]
    else:
        merit, excess = merit - (excess * multipliers).sum(axis=2), np.where(multipliers == 0, excess, -1.0)
    excess = excess[:, :, (excess > -TUNING.near_limit_pu).any(axis=(0, 1))]
    broken = (basis @ excess.transpose(2, 0, 1)).max(axis=0, initial=0)
    money = (abs(problem.active_per_mwh) + abs(problem.reactive_per_mvarh) + 1e-9) * feeder.axis_size.sum()
    score = basis @ merit - TUNING.breach_price * money * broken
    return np.clip(
        np.where(np.isfinite(score).all(axis=0), score.argmax(axis=0), len(basis) // 2), first, last
    )


@lru_cache(maxsize=8)
def _parabola(feeder: Feeder) -> tuple[Floats, Floats]:
    """Three slack voltages, and the matrix that takes values at them to values at every tap."""
    knots = np.linspace(feeder.taps_pu[0], feeder.taps_pu[-1], 3)
    return knots, np.vander(feeder.taps_pu, 3) @ np.linalg.inv(np.vander(knots))
