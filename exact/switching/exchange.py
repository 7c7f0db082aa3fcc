"""Radial configurations to try: a spanning tree of a relaxed point, and branch exchange from there.

Each is a mask of the closed edges. Nothing here is trusted: the power flow judges what it proposes.
"""

from __future__ import annotations

from copy import copy

import numpy as np
from scipy import sparse
from scipy.cluster.hierarchy import DisjointSet

from relaxopf.exact.switching.regions import Point
from relaxopf.model.arrays import Bools, Complexes, Floats, Ints
from relaxopf.model.switching import Switching


def spanning_tree(switching: Switching, weight: Floats) -> Bools:
    """Kruskal's, of the edges that are no switch and then the heaviest."""
    arcs, joined = switching.arcs, DisjointSet(range(switching.feeder.network.size))
    closed = np.zeros(len(weight), bool)
    for edge in np.lexsort((-weight, ~arcs.fixed[: len(weight)])).tolist():
        closed[edge] = joined.merge(arcs.tail[edge], arcs.head[edge])
    return closed


def rounded(switching: Switching, point: Point) -> Bools:
    used, power = (each.reshape(2, -1).sum(axis=0) for each in (point.used, point.power))
    return spanning_tree(switching, used.round(3) + 1e-4 * power / (power.max() or 1))


class Exchange:
    """The losses of radial configurations in which each bus draws a constant current.

    Closing an open switch makes one loop. Opening another of its switches sends a current round it that
    cancels that switch's, so the change of loss is a parabola in that current (Civanlar and others, 1988).
    """

    def __init__(self, switching: Switching, closed: Bools, drawn: Complexes) -> None:
        arcs, edges, buses = switching.arcs, len(closed), switching.feeder.network.size
        ends, each = np.r_[arcs.head[:edges], arcs.tail[:edges]], np.tile(np.arange(edges), 2)
        others = np.arange(buses) != switching.feeder.slack
        incidence = sparse.csr_array((np.repeat([1.0, -1.0], edges), (ends, each)), (buses, edges))[others]
        tree = sparse.linalg.splu(incidence[:, closed].tocsc())
        self.resistance, self.switchable = arcs.z.real[:edges], ~arcs.fixed[:edges]
        self.open, self.current = np.flatnonzero(~closed), np.zeros(edges, complex)
        self.current[closed] = tree.solve(drawn.real[others]) + 1j * tree.solve(drawn.imag[others])
        self.loops = np.zeros((len(self.open), edges), np.int8)  # of each open switch: its edges' directions
        self.loops[:, closed] = -tree.solve(incidence[:, self.open].toarray()).T.round()
        self.loops[np.arange(len(self.open)), self.open] = 1

    @property
    def closed(self) -> Bools:
        return ~np.isin(np.arange(len(self.current)), self.open)

    @property
    def loss(self) -> float:
        return float(self.resistance @ np.abs(self.current) ** 2)

    def moves(self) -> tuple[Ints, Ints, Floats]:
        """Each exchange's loop, the switch that it opens, and its change of loss."""
        loop, edge = np.nonzero(self.loops)
        sign, r, count = self.loops[loop, edge], self.resistance[edge], len(self.open)
        along = sign * self.current[edge]
        drop = np.bincount(loop, r * along.real, count) + 1j * np.bincount(loop, r * along.imag, count)
        change = np.bincount(loop, r, count)[loop] * np.abs(along) ** 2 - 2 * (along * drop[loop].conj()).real
        kept = self.switchable[edge] & (edge != self.open[loop])
        return loop[kept], edge[kept], change[kept]

    def after(self, loop: int, edge: int) -> Exchange:
        """This exchange."""
        other, own = copy(self), self.loops[loop] * self.loops[loop, edge]
        other.current, other.open = self.current - own * self.current[edge], self.open.copy()
        other.loops = self.loops - np.outer(self.loops[:, edge], own)
        other.loops[loop], other.open[loop] = own, edge
        return other

    def shaken(self, rng: np.random.Generator, count: int) -> Exchange:
        """After so many random exchanges, the cheap ones more often."""
        other = self
        for _ in range(count):
            loop, edge, change = other.moves()
            if len(change):
                at = np.argsort(change)[int(len(change) * rng.random() ** 2)]
                other = other.after(loop[at], edge[at])
        return other

    def descend(self) -> Exchange:
        """After the best exchange, again and again, until none lowers the loss."""
        other = self
        for _ in range(10 * len(self.current)):
            loop, edge, change = other.moves()
            if not len(change) or not change[best := change.argmin()] < -1e-9 * abs(other.loss):
                break
            other = other.after(loop[best], edge[best])
        return other
