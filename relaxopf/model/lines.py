"""A feeder's branches as the branch-flow model sees them: parallel ones merged, pointing downstream."""

from __future__ import annotations

import heapq
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from relaxopf.model.arrays import Bools, Complexes, Floats, Ints, Matrix
from relaxopf.model.network import Branches
from relaxopf.model.problem import Feeder


@dataclass(frozen=True, eq=False)
class Lines:
    """A spanning tree from the slack, parents first, and then the lines that close loops."""

    up: Ints
    down: Ints
    z: Complexes
    up_turns: Complexes  # bus voltage -> voltage at the series impedance's upstream end
    down_turns: Complexes
    up_scale: Floats  # the same for squared magnitudes
    down_scale: Floats
    of_branch: Ints  # for each branch of the network: its line,
    share: Complexes  # its part of that line's current,
    forward: Bools  # and whether its from end is upstream


@dataclass(frozen=True, eq=False)
class Loops:
    """Independent loops, from which all others follow. A radial feeder has none."""

    signs: Matrix  # loops x lines: 1 where the loop runs down a line, -1 where it runs up
    closer: Ints  # each loop's line of the largest impedance, which is in no other loop
    weight: Floats  # a power of two near 1 / the sum of its impedances; it turns an angle into a flow
    buses: tuple[Ints, ...]  # in order around each loop


@lru_cache(maxsize=8)
def lines_of(feeder: Feeder) -> Lines:
    br = feeder.network.branches
    groups = parallel_groups(br)
    order, up = _walk(feeder, [group[0] for group in groups])
    z, of_branch, share = in_parallel(br, [groups[index] for index in order])
    lead = np.array([groups[index][0] for index in order])
    forward = br.from_bus == up[of_branch]
    ahead = forward[lead]
    turns, scale = np.exp(-1j * np.radians(br.shift_deg[lead])) / br.ratio[lead], 1 / br.ratio[lead] ** 2
    down = np.where(ahead, br.to_bus[lead], br.from_bus[lead])
    up_turns, down_turns = np.where(ahead, turns, 1), np.where(ahead, 1, turns)
    up_scale, down_scale = np.where(ahead, scale, 1), np.where(ahead, 1, scale)
    return Lines(up, down, z, up_turns, down_turns, up_scale, down_scale, of_branch, share, forward)


@lru_cache(maxsize=8)
def loops_of(feeder: Feeder) -> Loops:
    """The loops that each line closes in the tree of least impedance, so that a tiny loop stands alone."""
    lines = lines_of(feeder)
    closer, above = _least_tree(feeder, lines)

    def to_slack(bus: int) -> list[int]:
        path = [bus]
        while path[-1] != feeder.slack:
            line = above[path[-1]]
            path.append(int(lines.up[line] + lines.down[line]) - path[-1])
        return path

    signs, buses = sparse.lil_array((len(closer), len(lines.z))), []
    for loop, line in enumerate(closer):
        # Down the closing line, towards the slack until both paths meet, and back along the other path.
        out, back = to_slack(int(lines.down[line])), to_slack(int(lines.up[line]))
        while len(out) > 1 and len(back) > 1 and out[-2] == back[-2]:
            del out[-1], back[-1]
        signs[loop, line] = 1
        for path, sign in ((out, 1), (back, -1)):
            for bus in path[:-1]:
                signs[loop, above[bus]] = sign if lines.up[above[bus]] == bus else -sign
        buses.append(np.array([*back[::-1], *out[:-1]]))
    signs = signs.tocsr()
    weight = np.ldexp(1.0, -np.frexp(abs(signs) @ np.abs(lines.z))[1].clip(-100, 100))
    return Loops(signs, np.array(closer, int), weight, tuple(buses))


def loop_name(feeder: Feeder, loop: int) -> str:
    """For example "the loop through buses 2, 3, 4"."""
    ids = feeder.network.buses.id[loops_of(feeder).buses[loop]].tolist()
    shown = ids if len(ids) <= 12 else [*ids[:8], "...", *ids[-3:]]
    return f"the loop through buses {', '.join(shown)}"


def topology(feeder: Feeder) -> str:
    """Says "radial", or for example "meshed, 5 loops". Parallel branches of one ratio make no loop."""
    count = len(lines_of(feeder).z) - feeder.network.size + 1
    return f"meshed, {count} loop{'s' * (count > 1)}" if count else "radial"


def _least_tree(feeder: Feeder, lines: Lines) -> tuple[list[int], dict[int, int]]:
    """Prim's method: the lines left out of the tree, and each bus's line towards the slack."""
    touching: list[list[tuple[float, int, int]]] = [[] for _ in range(feeder.network.size)]
    # Sums and products round alike on every machine, so the choice among near ties is the same everywhere.
    size = lines.z.real * lines.z.real + lines.z.imag * lines.z.imag
    for line, (up, down) in enumerate(zip(lines.up.tolist(), lines.down.tolist(), strict=True)):
        touching[up].append((size[line], line, down))
        touching[down].append((size[line], line, up))
    above: dict[int, int] = {}
    frontier = [(0.0, -1, feeder.slack)]
    while frontier:
        _, line, bus = heapq.heappop(frontier)
        if bus not in above:
            above[bus] = line
            for entry in touching[bus]:
                heapq.heappush(frontier, entry)
    return sorted(set(range(len(size))) - set(above.values())), above


def in_parallel(br: Branches, groups: list[list[int]]) -> tuple[Complexes, Ints, Complexes]:
    """The impedance of each group of branches; each branch's group, and its part of that group's current."""
    impedance = br.r_pu + 1j * br.x_pu
    z, of_branch, share = np.zeros(len(groups), complex), np.zeros(len(br.name), int), np.ones_like(impedance)
    for line, group in enumerate(groups):
        parallel, of_branch[group] = impedance[group], line
        if len(group) == 1:
            z[line] = parallel[0]
        elif (parallel == 0).any():
            share[group] = parallel == 0
        else:
            z[line] = 1 / (1 / parallel).sum()
            share[group] = z[line] / parallel
    return z, of_branch, share


def parallel_groups(br: Branches) -> list[list[int]]:
    """Branches that see the same voltage at both ends of their series impedance."""
    groups: dict[tuple[float, ...], list[int]] = {}
    for index, ends in enumerate(zip(br.from_bus, br.to_bus, strict=True)):
        plain = br.ratio[index] == 1 and br.shift_deg[index] == 0
        key = (*(sorted(ends) if plain else ends), br.ratio[index], br.shift_deg[index])
        groups.setdefault(key, []).append(index)
    merged = []
    for group in groups.values():
        z = br.r_pu[group] + 1j * br.x_pu[group]
        cancels = z.all() and abs((1 / z).sum()) < 1e-3 * np.abs(1 / z).sum()
        merged += [[index] for index in group] if cancels else [group]
    return merged


def _walk(feeder: Feeder, branches: list[int]) -> tuple[list[int], Ints]:
    """Breadth first from the slack: the order of ``branches``, and the upstream bus of each in that order."""
    br = feeder.network.branches
    touching: list[list[tuple[int, int]]] = [[] for _ in range(feeder.network.size)]
    for index, branch in enumerate(branches):
        touching[br.from_bus[branch]].append((index, br.to_bus[branch]))
        touching[br.to_bus[branch]].append((index, br.from_bus[branch]))
    up: dict[int, int] = {}
    queue, reached = [feeder.slack], {feeder.slack}
    for bus in queue:
        for index, other in touching[bus]:
            if other not in reached:
                up[index] = bus
                reached.add(other)
                queue.append(other)
    for index, branch in enumerate(branches):
        up.setdefault(index, br.from_bus[branch])
    return list(up), np.array(list(up.values()))
