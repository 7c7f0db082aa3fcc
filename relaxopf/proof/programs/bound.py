"""The bound that a relaxation's dual vectors prove for a row. The solver and the checker both call this."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from relaxopf.model.arrays import Floats, Ints
from relaxopf.model.problem import Problem
from relaxopf.proof.cones import ConeProgram, family_bounds
from relaxopf.proof.programs.sdp import sdp_program
from relaxopf.proof.programs.soc import Scope, scope_of, soc_program
from relaxopf.proof.programs.soc_cuts import soc_cuts_program
from relaxopf.proof.trees import LEAF, Nodes, Region, walk

PROGRAMS: dict[str, Callable[[Scope], ConeProgram]] = {
    "soc": soc_program,
    "soc-cuts": soc_cuts_program,
    "sdp": sdp_program,
}
"""The models that hold every feasible point. Their rows and their order are part of the stored format."""


_MOST_PARTS = 100_000  # of the positions that are still to be covered


@dataclass(frozen=True, eq=False)
class RangeDual:
    """A dual vector for the program of a range of positions of each integer axis."""

    first: Ints
    last: Ints
    dual: Floats  # needs no entries where the sweeps prove the range empty


RowDuals: TypeAlias = tuple[RangeDual, ...]


def position_regions(problem: Problem, wind_mw: Floats, first: Floats, last: Floats) -> Region:
    """Every control of one wind, for each line of ranges of the integer axes."""
    (lo, hi), powers = problem.box(np.tile(wind_mw, (len(first), 1))), problem.feeder.controls.powers
    lo[:, powers:], hi[:, powers:] = first, last
    return Region(lo, hi)


def all_positions(problem: Problem) -> Region:
    """The problem's own range of each integer axis, as one line."""
    lo, hi = problem.box(problem.feeder.rated_mw[None])
    return Region(lo[:, problem.feeder.controls.powers :], hi[:, problem.feeder.controls.powers :])


def row_bound(problem: Problem, wind_mw: Floats, model: str, duals: Iterable[RangeDual]) -> float:
    """No feasible point earns more. Each range is a tree of one leaf, and the lowest that cover all count."""

    def family(region: Region) -> ConeProgram | None:
        return None if (scope := scope_of(problem, region)).empty else PROGRAMS[model](scope)

    whole = all_positions(problem)
    ranges = [d for d in duals if ((whole.lo <= d.first) & (d.first <= d.last) & (d.last <= whole.hi)).all()]
    if not ranges:
        return np.inf
    each, ends = np.arange(len(ranges)), np.array([[dual.first, dual.last] for dual in ranges])
    nodes = Nodes(np.full(len(each), LEAF), np.zeros(len(each)), each)
    leaves = walk(nodes, each, position_regions(problem, wind_mw, ends[:, 0], ends[:, 1]))
    return lowest_cover(whole, ranges, family_bounds(family, nodes, leaves, [dual.dual for dual in ranges]))


def lowest_cover(whole: Region, ranges: Sequence[RangeDual], bounds: Floats) -> float:
    """The least bound up to which the ranges hold every combination of positions; ``inf`` for none."""
    used = covering(whole, ranges, np.argsort(bounds, kind="stable"))
    return float(bounds[used[-1]]) if used and not np.isnan(bounds[used[-1]]) else np.inf


def covering(whole: Region, ranges: Sequence[RangeDual], order: Ints) -> list[int]:
    """Take the ranges off in this order, until nothing is left. Those that took anything; none if some is."""
    lo, hi, used = whole.lo, whole.hi, []
    for at in order.tolist():
        first, last = ranges[at].first, ranges[at].last
        if not (meets := ((lo <= last) & (first <= hi)).all(axis=1)).any():
            continue
        used.append(at)
        left, low, high = [(lo[~meets], hi[~meets])], lo[meets], hi[meets]
        for axis in range(len(first)):  # what lies below and above the range stays; the rest goes on
            on = np.arange(len(first)) == axis
            below, above = low[:, axis] < first[axis], high[:, axis] > last[axis]
            left.append((low[below], np.where(on, first - 1, high[below])))
            left.append((np.where(on, last + 1, low[above]), high[above]))
            low, high = np.where(on, np.maximum(low, first), low), np.where(on, np.minimum(high, last), high)
        lo, hi = (np.concatenate(ends) for ends in zip(*left, strict=True))
        if not 0 < len(lo) <= _MOST_PARTS:
            break
    return [] if len(lo) else used
