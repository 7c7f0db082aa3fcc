"""Local optima of many rows at once: Newton steps in the controls, on the power flow itself.

Nothing here is trusted. A point counts once the power flow confirms it, and a multiplier only through
the bound that its dual vector gives.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from relaxopf.exact.local.step import Task, sqp_step
from relaxopf.model.arrays import Bools, Complexes, Floats, Ints, join, put, take
from relaxopf.model.deadline import NEVER, Deadline
from relaxopf.model.limits import TOLERANCE_PU, limits_of
from relaxopf.model.operation import Operation, operate
from relaxopf.model.powerflow import Shortcut
from relaxopf.model.problem import Feeder, Problem

_SETTLED = 2e-6  # a step this short leaves an error of its square
_STEPS, _FULL_STEPS = 40, 10
_BATCH_ENTRIES = 1_000_000  # of the limits' slopes
_FEW_ENTRIES = 60  # of the controls, in all scenarios
_WORTH_FOLLOWING = 16  # points
_ACCEPTED_PU = TOLERANCE_PU / 20
_FOR_A_STEP_PU = 1e-11
_FOR_A_GUESS, _FOR_A_PRICE = Shortcut(rough_pu=1e-5), Shortcut(rough_pu=1e-9)


@dataclass(frozen=True, eq=False)
class Points:
    """Controls with their state; where no feasible one was found, the one that came closest."""

    control: Floats
    tap: Ints
    objective: Floats
    worst_pu: Floats  # the largest excess over a limit, in any scenario
    multipliers: Floats  # points x limits, money an hour for each per unit
    lagrangian: Floats  # the objective less what the multipliers charge
    voltage_pu: Complexes
    series_current_pu: Complexes
    elsewhere: Floats  # the multipliers of all scenarios but the first, summed

    @property
    def feasible(self) -> Bools:
        return self.worst_pu <= _ACCEPTED_PU

    @property
    def value(self) -> Floats:
        return np.where(self.feasible, self.objective, -np.inf)


def better(best: Points, index: Ints, found: Points) -> tuple[Points, Ints]:
    """``best`` with each ``found`` point that beats its entry ``index``, and the entries that changed."""
    order = np.lexsort((found.worst_pu, -found.value, index))
    first = order[np.unique(index[order], return_index=True)[1]]
    old, new = take(best, index[first]), take(found, first)
    gains = np.where(
        old.feasible,
        new.value > old.objective + 1e-10 * (1 + np.abs(old.objective)),
        new.feasible | (new.worst_pu < old.worst_pu * (1 - 1e-6)),
    )
    changed = index[first][gains]
    return (put(best, changed, take(new, gains)) if len(changed) else best), changed


def local_optima(
    problem: Problem,
    wind_mw: Floats,
    start: Floats,
    scenarios: Floats | None = None,
    loads: Complexes | None = None,
    deadline: Deadline = NEVER,
    margin: Floats | None = None,
) -> Points:
    """A good control for each row: alternately the tap that looks best, and the best injections for it.

    ``margin`` (rows x limits) tightens the limits; ``optimise`` explains the other options.
    """
    (lo, hi), (first, last) = problem.feeder.controls.box(wind_mw), problem.tap_range
    factors = np.ones((len(lo), 1, lo.shape[1])) if scenarios is None else scenarios
    task = Task(lo, hi, factors, None, loads, margin)
    best = optimise_in_scenarios(
        problem, task, start, _pick_taps(problem, task, start, None), _STEPS, deadline
    )[0]
    rows, tried = np.arange(len(lo)), best.tap[:, None] == np.arange(last + 1)
    for _ in range(0 if first == last else 2 if scenarios is None else 4):
        priced = best.multipliers[rows] + best.elsewhere[rows]
        changed = (best.control[rows] != start[rows]).any(axis=1) | priced.any(axis=1)
        rows = rows[changed]
        if not len(rows) or deadline.passed:
            break
        own, same = _distinct(best, rows) if task.is_plain else (slice(None), slice(None))
        tap = _pick_taps(problem, task.part(rows[own]), best.control[rows[own]], priced[changed][own])[same]
        rows, tap = rows[~tried[rows, tap]], tap[~tried[rows, tap]]
        if not len(rows):
            break
        if len(rows) * factors[0].size <= _FEW_ENTRIES:  # the taps beside it then cost less than another turn
            rows, tap = rows.repeat(3), np.clip(tap[:, None] + [0, -1, 1], first, last).ravel()
            rows, tap = np.unique(np.array([rows, tap])[:, ~tried[rows, tap]], axis=1)
        tried[rows, tap] = True
        found = optimise_in_scenarios(problem, task.part(rows), best.control[rows], tap, _STEPS, deadline)[0]
        best, rows = better(best, rows, found)
    return best


def _distinct(points: Points, rows: Ints) -> tuple[Ints, Ints]:
    """One of ``rows`` for each distinct point, and which of those each row has."""
    first: dict[tuple[float, ...], int] = {}
    keys = np.column_stack([points.control[rows], points.tap[rows]]).tolist()
    own, same = np.unique(
        [first.setdefault(tuple(key), at) for at, key in enumerate(keys)], return_inverse=True
    )
    return own, same


def optimise(
    problem: Problem,
    lo: Floats,
    hi: Floats,
    start: Floats,
    tap: Ints,
    scenarios: Floats | None = None,
    steps: int = _STEPS,
    emphasis: Floats | None = None,
    loads: Complexes | None = None,
    deadline: Deadline = NEVER,
) -> Points:
    """Maximise the objective between ``lo`` and ``hi``, at a fixed tap for each point.

    ``scenarios`` (points x scenarios x axes, the first all ones) are factors on the control under which the
    limits must hold too, each with its own ``loads`` (points x scenarios x buses, in MVA) if those are given.
    Where they cannot, the largest excess is minimised, each times its ``emphasis`` (points x limits).
    No step begins after the ``deadline`` but the first.
    """
    scenarios = np.ones((len(tap), 1, lo.shape[1])) if scenarios is None else scenarios
    return optimise_in_scenarios(
        problem, Task(lo, hi, scenarios, emphasis, loads, None), start, tap, steps, deadline
    )[0]


def optimise_in_scenarios(
    problem: Problem, task: Task, start: Floats, tap: Ints, steps: int, deadline: Deadline
) -> tuple[Points, Floats]:
    """As ``optimise``, and also the multipliers of each scenario (points x scenarios x limits)."""
    count, limits = len(tap), len(limits_of(problem.feeder).kind)
    size = max(_BATCH_ENTRIES // (task.scenarios[0].size * limits), 1) if count else 1
    parts = [slice(first, first + size) for first in range(0, count, size)]
    found = [_climb(problem, task.part(part), start[part], tap[part], steps, deadline) for part in parts]
    return (
        found[0]
        if len(found) == 1
        else (join([own for own, _ in found]), np.concatenate([own for _, own in found]))
    )


def _climb(
    problem: Problem, task: Task, start: Floats, tap: Ints, steps: int, deadline: Deadline
) -> tuple[Points, Floats]:
    size, (count, scenarios, _) = problem.feeder.axis_size, task.scenarios.shape
    control, voltage, busy = np.clip(start, task.lo, task.hi), problem.feeder.taps_pu[tap], np.arange(count)
    state = task.operate(problem, control, voltage)
    limits = state.excess_pu.shape[1]
    multipliers, held = np.zeros((count, scenarios * limits)), np.zeros(control.shape, bool)
    now, first, leader = state, control.copy(), np.arange(count)
    latest = np.ones((count, scenarios, problem.feeder.network.size), complex)  # where a power flow begins

    def flow(points: Ints, rough_pu: float = 0.0) -> Operation:
        near = Shortcut(latest[points].reshape(-1, latest.shape[2]).T, rough_pu)
        return task.part(points).operate(problem, control[points], voltage[points], near)

    for turn in range(steps):
        solved = np.isfinite(now.objective).reshape(-1, scenarios).all(axis=1)
        lost = busy[~solved]  # past the nose of the power flow: retreat
        if len(lost):
            control[lost] = (control[lost] + np.clip(0, task.lo[lost], task.hi[lost])) / 2
            busy, now = busy[solved], take(now, solved.repeat(scenarios))
        if len(busy):
            latest[busy] = now.voltage_pu.reshape(len(busy), scenarios, -1)
            own, radius = task.part(busy), 0.5 ** max(turn - _FULL_STEPS, 0)  # ends cycles of full steps
            move, multipliers[busy], held[busy] = sqp_step(
                problem, own, control[busy], now, multipliers[busy], held[busy], radius
            )
            control[busy] = _snap(control[busy] + move * size, own.lo, own.hi, size)
            busy = busy[np.abs(move).max(axis=1) > _SETTLED]
        busy = np.concatenate([busy, lost])
        if task.is_plain and count >= _WORTH_FOLLOWING and (turn or len(busy)):
            busy = _follow(task, tap, busy, leader, control, [multipliers, held, latest])
        if not len(busy) or turn == steps - 1 or deadline.passed:
            break
        now = flow(busy, _FOR_A_STEP_PU)

    if len(moved := np.flatnonzero((control != first).any(axis=1))):
        cases = (moved[:, None] * scenarios + np.arange(scenarios)).ravel()
        state = flow(moved) if len(moved) == count else put(state, cases, flow(moved))
    by_scenario = multipliers.reshape(count, scenarios, limits)
    return points_at(control, tap, state, by_scenario), by_scenario


def _follow(task: Task, tap: Ints, busy: Ints, leader: Ints, control: Floats, known: list[Floats]) -> Ints:
    """A point rests while that of a wider box lies in its own, and takes over its ``control`` and all that
    is ``known`` of it. This updates the arrays, and returns the points that must go on by themselves."""

    def take_over(points: Ints) -> None:
        for array in (control, *known):
            array[points] = array[leader[points]]

    take_over(resting := np.flatnonzero(leader != np.arange(len(leader))))
    inside = np.clip(control[resting], task.lo[resting], task.hi[resting])
    left = resting[(inside != control[resting]).any(axis=1)]
    control[resting], leader[left], busy = inside, left, np.concatenate([busy, left])
    if len(busy) < _WORTH_FOLLOWING:
        return busy
    lo, hi, own, each = task.lo[busy], task.hi[busy], control[busy], np.arange(len(busy))
    covers = ((lo <= lo[:, None]) & (lo[:, None] <= own) & (own <= hi[:, None]) & (hi[:, None] <= hi)).all(
        axis=2
    )
    widest = np.where(covers & (tap[busy] == tap[busy, None]), (hi - lo).sum(axis=1), -1).argmax(axis=1)
    rests = (widest != each) & (widest[widest] == widest)
    leader[busy[rests]] = busy[widest[rests]]
    leader[:] = leader[leader]
    take_over(busy[rests])
    return busy[~rests]


def priced_out(problem: Problem, points: Points, tap: Ints) -> Points:
    """The same injections at another tap, with the limit that they break there priced just high enough
    to undo what the tap gains. Small multipliers like these keep the relaxation's bound tight."""
    state = operate(problem, points.control, problem.feeder.taps_pu[tap], newton=False, shortcut=_FOR_A_PRICE)
    each, multipliers = np.arange(len(tap)), points.multipliers.copy()
    gain = state.objective - (multipliers * state.excess_pu).sum(axis=1) - points.objective
    worst = np.where(multipliers > 0, -np.inf, state.excess_pu).argmax(axis=1)
    excess = state.excess_pu[each, worst]
    multipliers[each, worst] += np.where((excess > 0) & (gain > 0), 1.05 * gain / np.fmax(excess, 1e-12), 0)
    return points_at(points.control, tap, state, multipliers[:, None])


def points_at(control: Floats, tap: Ints, state: Operation, by_scenario: Floats) -> Points:
    """``state`` has each point's scenarios in turn, and ``by_scenario`` their multipliers."""
    count, scenarios, _ = by_scenario.shape
    worst_pu = state.worst_pu.reshape(count, scenarios).max(axis=1)
    charged = (by_scenario * state.excess_pu.reshape(by_scenario.shape)).sum(axis=2).sum(axis=1)
    state, multipliers = take(state, slice(None, None, scenarios)), by_scenario[:, 0]
    lagrangian, elsewhere = state.objective - charged, by_scenario[:, 1:].sum(axis=1)
    flow = state.voltage_pu, state.series_current_pu
    return Points(control, tap, state.objective, worst_pu, multipliers, lagrangian, *flow, elsewhere)


def _snap(u: Floats, lo: Floats, hi: Floats, rated: Floats) -> Floats:
    return np.where(u > hi - 1e-11 * rated, hi, np.where(u < lo + 1e-11 * rated, lo, u))


def _pick_taps(problem: Problem, task: Task, control: Floats, multipliers: Floats | None) -> Ints:
    """The tap that looks best for fixed injections, from a parabola through three power flows."""
    feeder, count = problem.feeder, len(control)
    taps = feeder.taps_pu
    first, last = problem.tap_range
    if first == last:
        return np.full(count, first)
    knots, basis = _parabola(feeder)
    each, scenarios = np.arange(3 * count) % count, task.scenarios.shape[1]
    state = task.part(each).operate(problem, control[each], knots.repeat(count), _FOR_A_GUESS)
    merit = state.objective[::scenarios].reshape(3, count)
    excess = state.excess_pu.reshape(3, count, scenarios, -1)
    if (
        multipliers is None and scenarios > 1
    ):  # curtailing mends what much wind breaks; only the tap, the rest
        excess = excess * np.where((task.scenarios < 1).any(axis=2), 30, 1)[..., None]
    excess = excess.max(axis=2)
    if multipliers is None:
        watched = np.arange(excess.shape[2]) < 2 * (feeder.network.size - 1)  # only the voltages
    else:
        merit, watched = merit - (excess * multipliers).sum(axis=2), multipliers == 0
    excess = np.where(watched, excess, -1.0)
    excess = excess[:, :, (excess > -1e-2).any(axis=(0, 1))]
    broken = (basis @ excess.transpose(2, 0, 1)).max(axis=0, initial=0)
    money = (abs(problem.active_per_mwh) + abs(problem.reactive_per_mvarh) + 1e-9) * feeder.axis_size.sum()
    score = basis @ merit - 1e3 * money * broken
    return np.where(np.isfinite(score).all(axis=0), score.argmax(axis=0), len(taps) // 2)


@lru_cache(maxsize=8)
def _parabola(feeder: Feeder) -> tuple[Floats, Floats]:
    """Three slack voltages, and the matrix that takes values at them to values at every tap."""
    knots = np.linspace(feeder.taps_pu[0], feeder.taps_pu[-1], 3)
    return knots, np.vander(feeder.taps_pu, 3) @ np.linalg.inv(np.vander(knots))
