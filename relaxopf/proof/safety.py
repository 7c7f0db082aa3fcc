"""The proof that every limit holds on a whole box of parameters (docs/safe-tables.md, "The proof").

Its cost grows with the limits that are nearly met, and not with the corners of the box.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from relaxopf.model.arrays import Bools, Floats, Ints, join, take
from relaxopf.model.deadline import NEVER, Deadline
from relaxopf.model.problem import Problem
from relaxopf.proof.cell_terms import Excess, Given, excess_of, given_of, stations_hold
from relaxopf.proof.cells import Boxes
from relaxopf.proof.fixedpoint import FixedPoint, fixed_point_of
from relaxopf.proof.intervals import Interval, exactly, rounding_bound, stack
from relaxopf.proof.trees import split

MAX_WORK = 4_000
"""What a cell's search may spend on halves, in the units of ``Outcome.work``."""

_ROUNDS = 4  # of shrinking a box to a face
_BATCH_ENTRIES = 40_000  # keeps the arrays of a batch in the processor's cache


@dataclass(frozen=True, eq=False)
class Outcome:
    """One line a box. Only ``holds`` is proved; the rest guides a search."""

    holds: Bools
    work: Ints  # 1, and 1 more for each limit that needed its slopes
    axis: Ints  # the parameter to halve next


@dataclass(frozen=True, eq=False)
class Suspects:
    """One line for each limit that could not be proved on a box: where it seems worst."""

    box: Ints
    limit: Ints
    point: Floats
    excess: Floats  # there, in the units of ``Excess``
    doubt: Floats  # the bound less that
    axis: Ints  # the parameter whose slope is least certain


@np.errstate(all="ignore")  # NaN fails every test
def examine(problem: Problem, boxes: Boxes, deadline: Deadline = NEVER) -> tuple[Outcome, Suspects]:
    """A box holds if each of its points has a power flow that holds all limits, within the tolerance.

    One that is not finished by the deadline does not hold.
    """
    count, stations = len(boxes.lo), problem.feeder.controls.stations
    widest = _largest((boxes.hi - boxes.lo).T[:stations])
    outcome, none = Outcome(np.zeros(count, bool), np.ones(count, int), widest), np.zeros(0, int)
    found = [Suspects(none, none, boxes.lo[:0], np.zeros(0), np.zeros(0), none)]
    if deadline.passed or (flow := fixed_point_of(problem.feeder)) is None:
        return outcome, found[0]
    for part in _batches(flow, count):
        if deadline.passed:
            break
        given, box = given_of(problem, take(boxes, part)), Interval(boxes.lo[part].T, boxes.hi[part].T)
        state, exists = _enclosed(flow, given, box)
        if len(problem.feeder.controls.q_station):  # these limits are convex along each station's segment
            exists &= stations_hold(given, box.lo) & stations_hold(given, box.hi)
        outcome.holds[part], excess = exists, excess_of(problem.feeder)
        at, limit = np.nonzero((exists & ~(excess.at(state.meters()).hi <= 0)).T)
        outcome.work[part] += np.bincount(at, minlength=len(part))
        for pairs in _batches(flow, len(at)):
            if deadline.passed:
                outcome.holds[part[at[pairs]]] = False
            else:
                found += _by_slopes(state[at[pairs]], excess, part[at[pairs]], limit[pairs])
    suspects = join(found)
    outcome.holds[suspects.box] = False
    order = np.argsort(suspects.excess + suspects.doubt, kind="stable")
    outcome.axis[suspects.box[order]] = suspects.axis[order]  # the last one, the worst, stays
    return outcome, suspects


def holds_throughout(problem: Problem, boxes: Boxes, owner: Ints, owners: int, budget: int) -> Bools:
    """For each owner 0, 1, ..., whether all its boxes hold. Those that cannot be proved as they are get
    halved, until their owner has used up the ``budget`` of work."""
    holds, used = np.ones(owners, bool), np.zeros(owners, int)
    outcome, suspects = examine(problem, boxes)
    while True:
        holds[owner[suspects.box[suspects.excess > 0]]] = False
        np.add.at(used, owner[~outcome.holds], 2 * outcome.work[~outcome.holds])
        holds &= used <= (budget if boxes.lo.shape[1] else 0)  # a point has no halves
        left = np.flatnonzero(~outcome.holds & holds[owner])
        if not len(left):
            return holds
        axis, both = outcome.axis[left], np.tile(left, 2)
        middle = (boxes.lo[left, axis] + boxes.hi[left, axis]) / 2
        boxes, owner = boxes.part(both, split(take(boxes.region, left), axis, middle)), owner[both]
        outcome, suspects = examine(problem, boxes)


@dataclass(frozen=True, eq=False)
class _State:
    """For each point of ``box`` the fixed point has a solution in ``y``. One column a box."""

    flow: FixedPoint
    given: Given
    box: Interval
    linear: Interval  # the part of the outputs that is due to what is given
    y: Interval

    def __getitem__(self, at: Ints) -> _State:
        return _State(self.flow, self.given[at], self.box[:, at], self.linear[:, at], self.y[:, at])

    def arguments(self) -> Interval:
        return self.linear[: len(self.flow.feeds)] + self.flow.arguments_by_y @ self.y

    def meters(self) -> Interval:
        return self.linear[len(self.flow.feeds) :] + self.flow.meters_by_y @ self.y

    def image(self) -> Interval:
        return self.flow.terms(self.arguments(), self.given.v0, self.given.gain)

    def on(self, box: Interval) -> _State:
        return replace(self, box=box, linear=self.flow.outputs_by_given @ self.given.at(box))

    def tightened(self) -> _State:
        """It keeps every solution."""
        return replace(self, y=self.y.meet(self.image()))


def _enclosed(flow: FixedPoint, given: Given, box: Interval) -> tuple[_State, Bools]:
    """Step 1. By Brouwer's theorem, a box of ``y`` that is mapped into itself holds a solution."""
    linear = flow.outputs_by_given @ given.at(box)
    state = _State(flow, given, box, linear, exactly(np.zeros((flow.size, box.lo.shape[1]))))
    y, exists = _self_mapped(lambda y: replace(state, y=y).image(), state.y)
    return replace(state, y=y).tightened(), exists


def _self_mapped(step: Callable[[Interval], Interval], x: Interval) -> tuple[Interval, Bools]:
    """The image of a box that ``step`` maps into itself, and where one was found."""
    before = step(x)
    x = step(before)
    result, found = x.copy(), np.zeros(x.lo.shape[1], bool)
    change = np.abs(x.lo - before.lo) + np.abs(x.hi - before.hi)
    for _ in range(30):
        margin = 0.5 * change + 0.01 * (x.hi - x.lo) + 1e-6 * x.magnitude + 1e-14
        wide = Interval(x.lo - margin, x.hi + margin)
        before, x = x, step(wide)
        new = ~found & ((x.lo >= wide.lo) & (x.hi <= wide.hi) & np.isfinite(margin)).all(axis=0)
        result[:, new] = x[:, new]
        found |= new
        if (found | ~np.isfinite(margin).all(axis=0)).all():
            break
        change = np.maximum(np.maximum(before.lo - x.lo, x.hi - before.hi), 0)
    result.lo[:, ~found] = result.hi[:, ~found] = np.nan
    return result, found


def _by_slopes(state: _State, excess: Excess, box: Ints, limit: Ints) -> list[Suspects]:
    """Steps 2 to 4, for one limit a column. Returns those that stay unproved."""
    found, adjoint = [], None
    for turn in range(_ROUNDS):
        slope, adjoint = _slopes(state, excess, limit, adjoint)
        face = _face(state.box, slope)
        point = _pivot(face, slope)
        there, bound = _bound(state, excess, limit, adjoint, slope * (face - exactly(point)), point)
        unproved = ~(bound <= 0)
        shrunk = ((face.lo != state.box.lo) | (face.hi != state.box.hi)).any(axis=0)
        again = unproved & (there <= 0) & (shrunk | (turn == 0)) & (turn < _ROUNDS - 1)
        spread = np.nan_to_num((slope.hi - slope.lo) * (face.hi - face.lo))
        axis = _largest(np.where(spread.any(axis=0), spread, state.box.hi - state.box.lo))
        found.append(take(Suspects(box, limit, point.T, there, bound - there, axis), unproved & ~again))
        if not again.any():
            break
        at = np.flatnonzero(again)
        state, adjoint, box, limit = state[at].on(face[:, at]), adjoint[:, at], box[at], limit[at]
        state = state.tightened().tightened().tightened()
    return found


def _slopes(state: _State, excess: Excess, limit: Ints, known: Interval | None) -> tuple[Interval, Interval]:
    """Step 2. The limit's slope in each parameter, and the adjoint: its slope in each entry of ``y``.

    With ``g`` its slope in the meters and ``J`` that of ``y`` in its arguments, the adjoint solves
    ``s = meters_by_y' g + arguments_by_y' J' s``. One that is ``known`` for a larger box holds on this one.
    """
    flow, by_meters = state.flow, excess.slopes(state.meters(), limit)
    terms, direct = (
        flow.slopes(state.arguments(), state.given.v0, state.given.gain),
        flow.meters_by_y.transposed @ by_meters,
    )

    def step(adjoint: Interval) -> Interval:
        return direct + flow.arguments_by_y.transposed @ (terms * adjoint[flow.feeds])

    adjoint = _self_mapped(step, direct)[0] if known is None else step(step(known))
    by_given = flow.outputs_by_given.transposed @ stack(terms * adjoint[flow.feeds], by_meters)
    return state.given.slopes(by_given, len(state.box.lo)), adjoint


def _face(box: Interval, slope: Interval) -> Interval:
    """Step 3. Where a slope has one sign, the limit is at its worst at one end of that parameter."""
    rises, falls = slope.lo >= 0, slope.hi < 0
    return Interval(np.where(rises, box.hi, box.lo), np.where(falls & ~rises, box.lo, box.hi))


def _pivot(face: Interval, slope: Interval) -> Floats:
    """The point from which the slopes can climb least. Any point of the face would be sound."""
    share = np.nan_to_num(slope.hi / (slope.hi - slope.lo), nan=0.5)
    return np.clip(face.lo + share * (face.hi - face.lo), face.lo, face.hi)


def _bound(
    state: _State, excess: Excess, limit: Ints, adjoint: Interval, climb: Interval, point: Floats
) -> tuple[Floats, Floats]:
    """Step 4. The excess at a rough solution for ``point``, and by the mean value theorem its most:
    that, plus the ``climb`` from there, plus the adjoint times the rough solution's residual."""
    flow, at_point = state.flow, state.on(exactly(point))
    linear, y = at_point.linear.lo[: len(flow.feeds)], (state.y.lo + state.y.hi) / 2
    fixed = state.given.v0.lo, state.given.gain.lo
    for _ in range(25):
        before = flow.terms_roughly(linear + flow.arguments_by_y.roughly(y), *fixed)
        y = flow.terms_roughly(linear + flow.arguments_by_y.roughly(before), *fixed)
        if not (np.abs(y - before) > 1e-10 * (1e-2 + np.abs(y))).any():
            break
    at_point = replace(at_point, y=exactly(np.clip(y, state.y.lo, state.y.hi)))
    there = excess.at(at_point.meters())[limit, np.arange(len(limit))].hi
    parts = np.concatenate([there[None], climb.hi, (adjoint * (at_point.image() - at_point.y)).hi])
    return there, parts.sum(axis=0) + rounding_bound(len(parts)) * np.abs(parts).sum(axis=0)


def _largest(by_parameter: Floats) -> Ints:
    """A cell without stations may have no parameter."""
    return by_parameter.argmax(axis=0) if len(by_parameter) else np.zeros(by_parameter.shape[1], int)


def _batches(flow: FixedPoint, count: int) -> list[Ints]:
    size = max(_BATCH_ENTRIES // len(flow.feeds), 16)
    return [np.arange(start, min(start + size, count)) for start in range(0, count, size)]
