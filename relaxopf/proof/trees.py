"""Branch-and-bound trees, and the check of their bounds (docs/certificates.md, "The tree").

Nothing here knows what a region's axes mean, or how a leaf is bounded.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from relaxopf.model.arrays import Bools, Floats, Ints, join, take
from relaxopf.proof.intervals import Interval

LEAF = -1
"""``axis`` of a leaf that the dual vector ``link`` bounds; in a cell's tree, of every leaf."""
EMPTY = -2
"""``axis`` of a leaf without a feasible point, in scenario number ``link``; 0 is the row itself."""

MAX_DEPTH = 10_000
"""Splits on the way from a root to a leaf."""


@dataclass(frozen=True, eq=False)
class Region:
    """Boxes, one line each: each axis from ``lo`` to ``hi``. On an integer axis both are whole numbers."""

    lo: Floats
    hi: Floats


@dataclass(frozen=True, eq=False)
class Nodes:
    """An inner node splits ``axis`` at ``value``; its children are ``link`` and ``link + 1``.

    The axes are those of the region, then the variables of the model.
    """

    axis: Ints
    value: Floats
    link: Ints


def no_nodes() -> Nodes:
    return Nodes(np.zeros(0, int), np.zeros(0), np.zeros(0, int))


def append_nodes(first: Nodes, second: Nodes, duals_before: int = 0, scenarios_before: int = 0) -> Nodes:
    """Both forests in one; the second's nodes move up by the size of the first."""
    shift = np.select(
        [second.axis >= 0, second.axis == LEAF, second.link > 0],
        [len(first.axis), duals_before, scenarios_before],
        0,
    )
    return join([first, replace(second, link=second.link + shift)])


def split(region: Region, axis: Ints, value: Floats, integer: Bools | bool = False) -> Region:
    """The lower part of each region, then the upper part of each. A split on a variable leaves both whole.

    On an ``integer`` axis the lower part ends at the last whole number up to ``value``.
    """
    on, value = axis[:, None] == np.arange(region.lo.shape[1]), value[:, None]
    below, above = np.where(integer, np.floor(value), value), np.where(integer, np.floor(value) + 1, value)
    lo, hi = [region.lo, np.where(on, above, region.lo)], [np.where(on, below, region.hi), region.hi]
    return Region(np.concatenate(lo), np.concatenate(hi))


@dataclass(frozen=True, eq=False)
class Sides:
    """Sides of splits on variables: each says that ``x[variable]`` is at most ``value``, or at least."""

    variable: Ints
    value: Floats
    at_most: Bools
    before: Ints  # the next side on the way up to the root, or -1

    def limits(self, last: Ints, size: int) -> Interval:
        """What the sides from each of ``last`` up to its root say of ``x``, one column each."""
        ends = np.full((2, size, len(last)), np.inf)  # -lo and hi
        column, side = np.arange(len(last)), last
        while len(side := side[(goes_on := side >= 0)]):
            column, at_most = column[goes_on], self.at_most[side]
            place = at_most.astype(int), self.variable[side], column
            ends[place] = np.minimum(ends[place], np.where(at_most, self.value[side], -self.value[side]))
            side = self.before[side]
        return Interval(-ends[0], ends[1])


@dataclass(frozen=True, eq=False)
class Leaves:
    """Where the trees end. The leaves of a tree that is ``whole`` cover its region, by construction."""

    tree: Ints
    node: Ints
    region: Region
    last_side: Ints  # in ``sides``; -1 for a leaf below no split on a variable
    sides: Sides
    whole: Bools  # one a tree


def tree_bounds(leaves: Leaves, leaf_bounds: Floats) -> Floats:
    """Each tree's upper bound is that of its worst leaf: ``-inf`` for infeasible, NaN if it is broken."""
    bounds = np.full(len(leaves.whole), -np.inf)
    np.maximum.at(bounds, leaves.tree, leaf_bounds)
    return np.where(leaves.whole, bounds, np.nan)


def walk(
    nodes: Nodes, roots: Ints, region: Region, integer: Bools | bool = False, variables: int = 0
) -> Leaves:
    """Split each root's region as its tree says. A missing or reused node, or a stray split, breaks the tree.

    Nodes may also split the first ``variables`` entries of ``x``.
    """
    tree, node, side = np.arange(len(roots)), roots, np.full(len(roots), -1)
    whole, visits = np.ones(len(roots), bool), np.zeros(len(nodes.axis) + 1, int)
    found = [(tree[:0], node[:0], side[:0], take(region, slice(0)))]
    sides, count = [Sides(side[:0], np.zeros(0), whole[:0], side[:0])], 0
    for _ in range(MAX_DEPTH + 1):
        node = np.where((node >= 0) & (node < len(nodes.axis)), node, -1)
        np.add.at(visits, node, 1)
        exists = (node >= 0) & (visits[node] == 1)
        whole[tree[~exists]] = False
        tree, node, side, region = tree[exists], node[exists], side[exists], take(region, exists)

        axis, value = nodes.axis[node], nodes.value[node]
        ends = (axis == LEAF) | (axis == EMPTY)
        found.append((tree[ends], node[ends], side[ends], take(region, ends)))
        if ends.all():
            break
        variable = axis - region.lo.shape[1]
        on_variable = (variable >= 0) & (variable < variables) & np.isfinite(value)
        inner = on_variable | _inside(region, axis, value, integer)
        whole[tree[~ends & ~inner]] = False

        parent, child = np.tile(np.flatnonzero(inner), 2), nodes.link[node[inner]]
        region = split(take(region, inner), axis[inner], value[inner], integer)
        tree, node, side = tree[parent], np.concatenate([child, child + 1]), side[parent]
        if len(new := np.flatnonzero(on_variable[parent])):
            sides.append(Sides(variable[parent[new]], value[parent[new]], new < len(child), side[new]))
            side[new], count = count + np.arange(len(new)), count + len(new)
    else:
        whole[tree] = False
    trees, leaves, last, regions = zip(*found, strict=True)
    return Leaves(
        np.concatenate(trees), np.concatenate(leaves), join(regions), np.concatenate(last), join(sides), whole
    )


def _inside(region: Region, axis: Ints, value: Floats, integer: Bools | bool) -> Bools:
    """Whether each split lies in its region's range of that axis, and leaves neither part empty."""
    on, value = axis[:, None] == np.arange(region.lo.shape[1]), value[:, None]
    return np.asarray((on & (region.lo <= value) & (value <= region.hi - integer)).any(axis=1))


def too_deep(nodes: Nodes) -> bool:
    """Whether a chain of splits is longer than ``MAX_DEPTH``. Each step doubles the reach."""
    if (count := len(nodes.axis)) <= MAX_DEPTH:
        return False
    inner = np.flatnonzero((nodes.axis >= 0) & (nodes.link > np.arange(count)) & (nodes.link < count - 1))
    ancestor, depth = np.arange(count), np.zeros(count, int)
    for child in (nodes.link[inner], nodes.link[inner] + 1):
        ancestor[child], depth[child] = inner, 1
    for _ in range(MAX_DEPTH.bit_length()):
        ancestor, depth = ancestor[ancestor], depth + depth[ancestor]
    return bool(depth.max(initial=0) > MAX_DEPTH)
