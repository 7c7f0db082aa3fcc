"""What a region implies for each radial configuration in it (docs/reconfiguration.md, "Usable arcs")."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from relaxopf.model.arrays import Bools, Floats, Ints
from relaxopf.model.switching import Arcs, Switching
from relaxopf.proof.trees import Region


@dataclass(frozen=True, eq=False)
class Topology:
    usable: Bools  # no configuration uses another arc,
    sure: Bools  # and each uses these
    dominator: Ints  # of each bus: the nearest other bus on all its paths from the slack
    order: Ints  # the buses, each after its dominator

    @property
    def settled(self) -> bool:
        """Whether one configuration is left."""
        return bool((self.usable == self.sure).all())

    def dominated(self, of_buses: Floats) -> Floats:
        """For each bus, the sum over itself and the buses that can be reached only through it."""
        total, dominator = of_buses.tolist(), self.dominator.tolist()
        for bus in self.order[:0:-1].tolist():
            total[dominator[bus]] += total[bus]
        return np.array(total)


def all_arcs(switching: Switching) -> Region:
    """The region of every configuration: an axis an arc, which is 1 where it is used."""
    count = len(switching.arcs.z)
    return Region(np.zeros((1, count)), np.ones((1, count)))


def topology_of(switching: Switching, region: Region) -> Topology | None:
    """None if the region, of one line, holds no radial configuration."""
    arcs, buses, slack = switching.arcs, switching.feeder.network.size, switching.feeder.slack
    usable = (region.hi[0] > 0) & (arcs.head != slack) & (arcs.head != arcs.tail)
    while True:
        # Each bus but the slack is the head of one arc, and an edge that is no switch is used one way.
        alone = usable & (np.bincount(arcs.head[usable], minlength=buses) == 1)[arcs.head]
        sure = (region.lo[0] > 0) | alone | (arcs.fixed & ~usable[arcs.reverse])
        parents = np.bincount(arcs.head[sure], minlength=buses)
        if (sure & ~usable).any() or parents.max() > 1:
            return None
        left = usable & (sure | (parents == 0)[arcs.head]) & ~sure[arcs.reverse]
        if (left == usable).all():
            # No arc leads back to a bus that every path to its tail has passed.
            if (found := _dominators(arcs, usable, buses, slack)) is None:
                return None
            left = usable & ~_dominates(*found, arcs.head, arcs.tail)
            if (left == usable).all():
                return Topology(usable, sure, *found)
        usable = left


def topology_of_one(switching: Switching, is_open: Bools) -> Topology:
    """Of a radial configuration."""
    region, edge = all_arcs(switching), switching.edge[is_open]
    region.hi[0, edge] = region.hi[0, switching.arcs.reverse[edge]] = 0
    topology = topology_of(switching, region)
    assert topology is not None and topology.settled
    return topology


def _dominators(arcs: Arcs, usable: Bools, buses: int, slack: int) -> tuple[Ints, Ints] | None:
    """By the iteration of Cooper, Harvey and Kennedy. None if a bus cannot be reached."""
    onward: list[list[int]] = [[] for _ in range(buses)]
    before: list[list[int]] = [[] for _ in range(buses)]
    for tail, head in zip(arcs.tail[usable].tolist(), arcs.head[usable].tolist(), strict=True):
        onward[tail].append(head)
        before[head].append(tail)
    finished, path, seen = [], [slack], {slack}
    while path:  # depth first; a dominator is finished after the buses that it dominates
        if not onward[path[-1]]:
            finished.append(path.pop())
        elif (bus := onward[path[-1]].pop()) not in seen:
            seen.add(bus)
            path.append(bus)
    if len(finished) < buses:
        return None
    rank, dominator, changed = np.argsort(finished).tolist(), [-1] * buses, True
    dominator[slack] = slack
    while changed:
        changed = False
        for bus in finished[-2::-1]:
            common, *others = (tail for tail in before[bus] if dominator[tail] >= 0)
            for other in others:
                while common != other:
                    if rank[common] < rank[other]:
                        common = dominator[common]
                    else:
                        other = dominator[other]
            changed |= dominator[bus] != common
            dominator[bus] = common
    return np.array(dominator), np.array(finished[::-1])


def _dominates(dominator: Ints, order: Ints, upper: Ints, lower: Ints) -> Bools:
    """Whether each of ``upper`` lies on all paths to its bus of ``lower``."""
    found, root = upper == lower, order[0]
    while (lower != root).any():
        lower = dominator[lower]
        found |= upper == lower
    return found
