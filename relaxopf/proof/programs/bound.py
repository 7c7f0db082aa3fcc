"""The bound that a relaxation's dual vectors prove for a row. The solver and the checker both call this."""

from __future__ import annotations

from collections.abc import Callable, Iterable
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


@dataclass(frozen=True, eq=False)
class TapDual:
    """A dual vector for the program of a range of taps."""

    first_tap: int
    last_tap: int
    dual: Floats  # needs no entries where the sweeps prove the range empty


RowDuals: TypeAlias = tuple[TapDual, ...]


def tap_regions(problem: Problem, wind_mw: Floats, first: Ints | int, last: Ints | int) -> Region:
    """Every control of one wind, for each range of taps."""
    lo, hi = problem.box(np.tile(wind_mw, (np.size(first), 1)))
    lo[:, problem.feeder.controls.tap], hi[:, problem.feeder.controls.tap] = first, last
    return Region(lo, hi)


def row_bound(problem: Problem, wind_mw: Floats, model: str, duals: Iterable[TapDual]) -> float:
    """No feasible point earns more. Each range is a tree of one leaf, and each tap has its lowest bound."""

    def family(region: Region) -> ConeProgram | None:
        return None if (scope := scope_of(problem, region)).empty else PROGRAMS[model](scope)

    first, last = problem.tap_range
    ranges = [dual for dual in duals if first <= dual.first_tap <= dual.last_tap <= last]
    each = np.arange(len(ranges))
    ends = np.array([[dual.first_tap, dual.last_tap] for dual in ranges]).reshape(-1, 2)
    nodes = Nodes(np.full(len(each), LEAF), np.zeros(len(each)), each)
    leaves = walk(nodes, each, tap_regions(problem, wind_mw, *ends.T))
    bounds = family_bounds(family, nodes, leaves, [dual.dual for dual in ranges])
    taps = np.arange(first, last + 1)[:, None]
    return float(
        np.where((ends[:, 0] <= taps) & (taps <= ends[:, 1]), bounds, np.inf)
        .min(axis=1, initial=np.inf)
        .max()
    )
