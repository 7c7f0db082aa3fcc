"""The pairs of buses whose product ``V_i conj(V_j)`` is a variable, and the range of each one's angle."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from relaxopf.dispatch.checked.numbers import radians
from relaxopf.model.arrays import Floats, Ints
from relaxopf.model.economics import Case
from relaxopf.model.network import islands
from relaxopf.proof.intervals import Interval, exactly

_NO_LIMIT = 1e3  # radians; a range that reaches this far stands for none


@dataclass(frozen=True, eq=False)
class Pairs:
    i: Ints  # i < j
    j: Ints
    angle: Interval  # holds theta_i - theta_j; without a limit, holds it but for whole turns
    of_branch: Ints
    sign: Floats  # for each branch: 1 if it runs from i to j, else -1


def bus_pairs(case: Case, more: Ints | None = None) -> Pairs:
    """Each branch's ends, each reference bus with the first of its island, and the rows of ``more``."""
    network = case.network
    branches, slacks = network.branches, network.slacks
    more = np.zeros((0, 2), int) if more is None else more
    island = islands(network.size, branches.from_bus, branches.to_bus)[slacks.bus]
    _, first, group = np.unique(island, return_index=True, return_inverse=True)
    later = np.flatnonzero(first[group] != np.arange(len(group)))
    earlier = first[group][later]
    fixed = exactly(slacks.angle_deg[later]) - exactly(slacks.angle_deg[earlier])

    start = np.concatenate([branches.from_bus, slacks.bus[later], more[:, 0]])
    end = np.concatenate([branches.to_bus, slacks.bus[earlier], more[:, 1]])
    lo = np.concatenate([case.angle_min_deg, fixed.lo, np.full(len(more), -np.inf)])
    hi = np.concatenate([case.angle_max_deg, fixed.hi, np.full(len(more), np.inf)])
    forward = start < end
    keys, pair = np.unique(
        np.minimum(start, end) * network.size + np.maximum(start, end), return_inverse=True
    )
    least, most = np.full(len(keys), -np.inf), np.full(len(keys), np.inf)
    np.maximum.at(least, pair, np.where(forward, lo, -hi))
    np.minimum.at(most, pair, np.where(forward, hi, -lo))

    # Limits that contradict each other leave no point, so any range holds them all. Keep them as given.
    angle = radians(least, most)
    limited = np.maximum(np.abs(angle.lo), np.abs(angle.hi)) < _NO_LIMIT
    angle = Interval(np.where(limited, angle.lo, -_NO_LIMIT), np.where(limited, angle.hi, _NO_LIMIT))
    count = len(branches.name)
    return Pairs(*np.divmod(keys, network.size), angle, pair[:count], np.where(forward[:count], 1.0, -1.0))
