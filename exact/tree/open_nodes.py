"""The open nodes of a spatial branch-and-bound, and how they are split. ``best`` has each row's incumbent."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from relaxopf.exact.tree.branching import divisible, has_choice, integer_split, power_split, slack
from relaxopf.exact.tree.device_splits import coarsest_split, widest_split
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Bools, Floats, Ints, join, take
from relaxopf.model.problem import Feeder
from relaxopf.proof.trees import LEAF, Region
from relaxopf.search.forest import Forest


@dataclass(frozen=True, eq=False)
class OpenNodes:
    """Open nodes, one line each."""

    row: Ints
    node: Ints
    dual: Ints  # the best vector so far, at first the parent's,
    bound: Floats  # and what that gave
    between: Bools  # its local optimum lies between positions, and beats the cutoff
    shrink: Floats  # the share to which some vector's slack must fall for it to close the node
    start: Floats  # of the next local search
    lo: Floats
    hi: Floats

    @property
    def region(self) -> Region:
        return Region(self.lo, self.hi)


def nearest(feeder: Feeder, nodes: OpenNodes, control: Floats, best: Floats) -> Floats:
    """The powers of ``control``, at each node's integer positions that are nearest to the incumbent's."""
    return np.where(feeder.controls.integer, np.clip(best[nodes.row], nodes.lo, nodes.hi), control)


def zoom(
    feeder: Feeder,
    forest: Forest,
    nodes: OpenNodes,
    best: Floats,
    curvature: Floats,
    *,
    positions_first: bool,
) -> OpenNodes:
    """Split each node, and go on with the part that holds its local optimum, which is the hard one, until
    that should close."""
    parts, goal = [], TUNING.zoom_margin * nodes.shrink * slack(nodes.region, curvature)
    for splits in range(TUNING.zoom_splits):
        wide = divisible(feeder, nodes.region)
        if splits:
            enough = np.where(goal > 0, slack(nodes.region, curvature) <= goal, splits >= TUNING.blind_splits)
            wide &= (
                ~enough | has_choice(feeder, nodes.region) if positions_first else ~enough & ~nodes.between
            )
        if not wide.any():
            break
        if not wide.all():
            parts.append(take(nodes, ~wide))
            nodes, curvature, goal = take(nodes, wide), curvature[wide], goal[wide]
        optimum = (
            np.where(feeder.controls.integer, nodes.start.round(), nodes.start)
            if feeder.controls.devices
            else nearest(feeder, nodes, nodes.start, best)
        )
        optimum, each = np.minimum(optimum, nodes.hi), np.arange(len(goal))
        children = branch(feeder, forest, nodes, best, curvature, positions_first=positions_first)
        in_lower = np.asarray((optimum <= children.hi[each]).all(axis=1))
        parts.append(take(children, each + len(each) * in_lower))
        nodes = take(children, each + len(each) * ~in_lower)
    return join([*parts, nodes])


def branch(
    feeder: Feeder,
    forest: Forest,
    nodes: OpenNodes,
    best: Floats,
    curvature: Floats | None = None,
    *,
    positions_first: bool = True,
) -> OpenNodes:
    """Near an end of a power's range, the local optimum gets less than half."""
    axis, value = power_split(feeder, nodes.region, curvature)
    lo, hi, start = (array[np.arange(len(axis)), axis] for array in (nodes.lo, nodes.hi, nodes.start))
    start, part = start.clip(lo, hi), (hi - lo) * TUNING.least_part
    value = value.clip(np.minimum(start - part, hi - 2 * part), np.maximum(start + part, lo + 2 * part))
    choice = has_choice(feeder, nodes.region) if positions_first else nodes.between
    value = np.where(feeder.controls.integer[axis], np.clip(np.floor(value), lo, hi - 1), value)
    if choice.any():
        if not feeder.controls.devices:
            on_integer, position = integer_split(feeder, nodes.region, best[nodes.row])
        else:
            on_integer, position = (widest_split if positions_first else coarsest_split)(
                feeder, nodes.region, nodes.start
            )
        axis, value = np.where(choice, on_integer, axis), np.where(choice, position, value)
    return split(forest, nodes, axis, value)


def split(forest: Forest, nodes: OpenNodes, axis: Ints, value: Floats) -> OpenNodes:
    """The lower children, and then the upper ones."""
    child, region = forest.branch(nodes.node, nodes.region, axis, value)
    children = replace(join([nodes, nodes]), node=child, lo=region.lo, hi=region.hi)
    forest.close(child, LEAF, children.dual)
    return children
