"""Name the limit that makes a row infeasible, and by how much it is missed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from relaxopf.exact.local.problem import LocalProblem
from relaxopf.exact.local.taps import at_own_taps, with_tap
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Floats, Ints
from relaxopf.model.deadline import Deadline
from relaxopf.model.limits import TOLERANCE_PU, Violation, limits_of, order_of, violations
from relaxopf.results.table import Rows


def name_limits(local: LocalProblem, rows: Rows, index: Ints, closest: Floats, deadline: Deadline) -> None:
    """Fill in the rows ``index`` of one problem, whose least infeasible controls so far are ``closest``.

    The first row tries every tap; the others try their own, and those around the one that served the first.
    """
    (lowest, highest), axis = local.problem.tap_range, local.problem.feeder.controls.tap
    first, rest, every = slice(1), slice(1, None), np.arange(lowest, highest + 1)
    chosen = _name(local[first], rows, index[first], closest[first], every[None], deadline)[0, axis]
    if len(index) > 1:
        around = np.tile(every[abs(every - chosen) <= 1], (len(index) - 1, 1))
        taps = np.column_stack([closest[rest, axis].astype(int), around])
        _name(local[rest], rows, index[rest], closest[rest], taps, deadline)


def _name(
    local: LocalProblem, rows: Rows, index: Ints, control: Floats, taps: Ints, deadline: Deadline
) -> Floats:
    """Ease each kind of limit that is broken in turn, at each of ``taps``, and hold the others. Report the
    control that breaks the fewest kinds, and those the least; and return it."""
    feeder, each = local.problem.feeder, np.arange(len(index))
    kinds, limit_kind = np.unique(limits_of(feeder).kind, return_inverse=True)
    of_kind = limit_kind == np.arange(len(kinds))[:, None]

    def excess_by_kind(each: Ints, control: Floats) -> tuple[Floats, Floats]:
        excess = local[each].operate(control).excess_pu.reshape(len(each), local.scenarios, -1).max(axis=1)
        return excess, np.column_stack([excess[:, limits].max(axis=1) for limits in of_kind])

    of_network = ~of_kind[:, order_of(feeder).stations].any(axis=1)  # a station's own limits are not eased
    row, eased = np.nonzero((excess_by_kind(each, control)[1] > TOLERANCE_PU) & of_network)
    if len(row) and not deadline.passed:
        trials = np.column_stack([*np.repeat([row, eased], taps.shape[1], axis=1), taps[row].ravel()])
        row, eased, tap = np.unique(trials, axis=0).T
        easier = replace(
            local[row], problem=local.problem.unpriced, emphasis=np.where(of_kind[eased], 1e-6, 1.0)
        )
        tried = at_own_taps(easier, with_tap(feeder, control[row], tap), TUNING.easing_steps, deadline)
        each, control = np.r_[each, row], np.r_[control, tried.control]

    excess, by_kind = excess_by_kind(each, control)
    count = (by_kind > TOLERANCE_PU).sum(axis=1)
    order = np.lexsort((by_kind.max(axis=1), np.where(count > 0, count, len(kinds) + 1), each))
    chosen = order[np.unique(each[order], return_index=True)[1]]
    for row, at in zip(index, chosen, strict=True):
        worst: dict[str, Violation] = {}
        for violation in violations(feeder, excess[at]):
            worst.setdefault(violation.kind, violation)
        missed = "; ".join(map(str, worst.values())) or "the limits are missed by less than the tolerance"
        rows.add_note(row, f"at best {missed}")
        for first in list(worst.values())[:1]:
            rows.limit[row], rows.limit_place[row] = first.kind, first.place
            rows.limit_excess[row], rows.limit_unit[row] = first.excess, first.unit
    return control[chosen]
