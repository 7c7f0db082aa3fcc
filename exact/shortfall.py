"""Name the limit that makes a row infeasible, and by how much it is missed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from relaxopf.exact.local.newton import Points, optimise
from relaxopf.exact.local.step import Task
from relaxopf.model.arrays import Complexes, Floats, Ints, take
from relaxopf.model.deadline import Deadline
from relaxopf.model.limits import TOLERANCE_PU, Violation, limits_of, violations
from relaxopf.model.problem import Problem
from relaxopf.results.table import Rows


def name_limits(
    problem: Problem,
    rows: Rows,
    index: Ints,
    closest: Points,
    deadline: Deadline,
    scenarios: Floats | None = None,
    loads: Complexes | None = None,
) -> None:
    """Fill in the rows ``index``, whose least infeasible controls so far are ``closest``.

    The first row tries every tap; the others try their own, and those around the one that served the first.
    ``scenarios`` and ``loads`` are as in ``optimise``, one line for each of ``index``.
    """
    scenarios = np.ones((len(index), 1, closest.control.shape[1])) if scenarios is None else scenarios
    task = Task(*problem.feeder.controls.box(rows.wind_mw[index]), scenarios, None, loads, None)
    first, rest, every = slice(1), slice(1, None), np.arange(problem.tap_range[0], problem.tap_range[1] + 1)
    served = _name(problem, rows, index[first], take(closest, first), task.part(first), every[None], deadline)
    if len(index) > 1:
        taps = np.column_stack(
            [closest.tap[rest], np.tile(every[abs(every - served) <= 1], (len(index) - 1, 1))]
        )
        _name(problem, rows, index[rest], take(closest, rest), task.part(rest), taps, deadline)


def _name(
    problem: Problem, rows: Rows, index: Ints, closest: Points, task: Task, taps: Ints, deadline: Deadline
) -> Ints:
    """Ease each kind of limit that is broken in turn, at each of ``taps``, and hold the others. Report the
    control that breaks the fewest kinds, and those the least; return its tap."""
    feeder, kind_of = problem.feeder, limits_of(problem.feeder).kind
    kinds, limit_kind = np.unique(kind_of, return_inverse=True)
    of_kind = limit_kind == np.arange(len(kinds))[:, None]

    def excess_by_kind(each: Ints, control: Floats, tap: Ints) -> tuple[Floats, Floats]:
        state = task.part(each).operate(problem, control, feeder.taps_pu[tap])
        excess = state.excess_pu.reshape(len(each), task.scenarios.shape[1], -1).max(axis=1)
        return excess, np.column_stack([excess[:, limits].max(axis=1) for limits in of_kind])

    each, injection, tap = np.arange(len(index)), closest.control, closest.tap
    of_network = ~(of_kind & limits_of(feeder).of_station).any(axis=1)  # a station's own limits are not eased
    row, eased = np.nonzero((excess_by_kind(each, injection, tap)[1] > TOLERANCE_PU) & of_network)
    if len(row) and not deadline.passed:
        trials = np.column_stack([*np.repeat([row, eased], taps.shape[1], axis=1), taps[row].ravel()])
        row, eased, near = np.unique(trials, axis=0).T
        own, emphasis = task.part(row), np.where(of_kind[eased], 1e-6, 1.0)
        unpriced = replace(problem, active_per_mwh=0.0, reactive_per_mvarh=0.0)
        tried = optimise(
            unpriced, own.lo, own.hi, injection[row], near, own.scenarios, 8, emphasis, own.loads, deadline
        )
        each, injection, tap = np.r_[each, row], np.r_[injection, tried.control], np.r_[tap, near]

    excess, by_kind = excess_by_kind(each, injection, tap)
    count = (by_kind > TOLERANCE_PU).sum(axis=1)
    order = np.lexsort((by_kind.max(axis=1), np.where(count > 0, count, len(kinds) + 1), each))
    chosen = order[np.unique(each[order], return_index=True)[1]]
    for row, at in zip(index, chosen, strict=True):
        worst: dict[str, Violation] = {}
        for violation in violations(feeder, excess[at]):
            worst.setdefault(violation.kind, violation)
        missed = "; ".join(map(str, worst.values())) or "the limits are missed by less than the tolerance"
        rows.note[row] = "; ".join(filter(None, [rows.note[row], f"at best {missed}"]))
        for first in list(worst.values())[:1]:
            rows.limit[row], rows.limit_place[row] = first.kind, first.place
            rows.limit_excess[row], rows.limit_unit[row] = first.excess, first.unit
    return tap[chosen]
