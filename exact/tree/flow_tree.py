"""One row's tree while it grows, with splits on the state's variables as well as on the control."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from relaxopf.model.arrays import Bools, Floats, join
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.problem import Problem
from relaxopf.proof.bounds import whole_region
from relaxopf.proof.duality import dual_layout
from relaxopf.proof.flows import box_within
from relaxopf.proof.intervals import Interval
from relaxopf.proof.sweep import swept_box
from relaxopf.search.best_first import BestFirst, Leaf
from relaxopf.search.forest import DualStore


@dataclass(frozen=True, eq=False)
class FlowLeaf(Leaf):
    within: Interval = field(kw_only=True)  # what the splits above it say of x, as one column,
    branched: Interval = field(kw_only=True)  # and those among them whose other side was left open
    before: float = np.inf  # its bound before the last round of OBBT,
    shrank: bool = False  # and whether that made its box much smaller

    @property
    def below_split(self) -> bool:
        return bool(np.isfinite(self.within.lo).any() or np.isfinite(self.within.hi).any())


class FlowTree(BestFirst[FlowLeaf]):
    def __init__(self, problem: Problem, wind_mw: Floats, cutoff: Callable[[], float]) -> None:
        super().__init__(problem.feeder.controls.integer, cutoff)
        self.problem, self.model = problem, branch_flow(problem.feeder)
        proves_nothing = np.zeros((dual_layout(self.model).lines.stop, 1), np.float32)
        self.duals = DualStore(proves_nothing)
        free = np.full((self.model.at.size, 1), np.inf)
        self.root = FlowLeaf(
            whole_region(problem, wind_mw), within=Interval(-free, free), branched=Interval(-free, free)
        )

    def boxes(self, leaves: list[FlowLeaf]) -> tuple[Interval, Bools]:
        """As the checker finds them. The leaves lie all below a split on a variable, or none does."""
        region = join([leaf.region for leaf in leaves])
        if not leaves[0].below_split:
            return swept_box(self.problem, region)
        lo, hi = [leaf.within.lo for leaf in leaves], [leaf.within.hi for leaf in leaves]
        return box_within(self.problem, region, Interval(np.hstack(lo), np.hstack(hi)))

    def split(self, leaf: FlowLeaf, axis: int, value: float) -> tuple[FlowLeaf, FlowLeaf]:
        return super().split(replace(leaf, before=np.inf), axis, value)

    def split_x(
        self, leaf: FlowLeaf, variable: int, value_pu: float, *, both_open: bool = False
    ) -> tuple[FlowLeaf, FlowLeaf]:
        """Split an entry of ``x``, which may be a power of the control."""
        feeder, region, axis = self.problem.feeder, leaf.region, variable - self.model.at.u.start
        if axis >= 0:
            value = np.clip(value_pu * feeder.network.base_mva, region.lo[0, axis], region.hi[0, axis])
            return self.split(leaf, axis, value)
        within = _sides(leaf.within, variable, value_pu)
        branched = _sides(leaf.branched, variable, value_pu) if both_open else [leaf.branched] * 2
        lower, upper = (
            replace(child, within=within[side], branched=branched[side])
            for side, child in enumerate(self.split(leaf, feeder.controls.axes + variable, value_pu))
        )
        return lower, upper


def _sides(ends: Interval, variable: int, value: float) -> list[Interval]:
    lo, hi = ends.lo.copy(), ends.hi.copy()
    lo[variable], hi[variable] = np.maximum(lo[variable], value), np.minimum(hi[variable], value)
    return [Interval(ends.lo, hi), Interval(lo, ends.hi)]


def as_stored(dual: Floats) -> Floats:
    """A vector as a column, rounded to the precision in which it will be stored."""
    return np.clip(np.nan_to_num(dual), -1e38, 1e38).astype(np.float32).astype(float)[:, None]
