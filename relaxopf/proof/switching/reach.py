"""Bounds on each usable arc, wherever it is used (docs/reconfiguration.md, "What an arc carries").

Nothing is assumed of the data: a generator, a capacitor or a negative impedance only makes them weaker.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from relaxopf.model.arrays import Bools, Complexes, Floats, Ints
from relaxopf.model.network import open_admittance
from relaxopf.model.switching import FROM_END, NO_END, Switching
from relaxopf.proof.intervals import Interval, exactly, outward, rounding_bound
from relaxopf.proof.switching.topology import Topology


@dataclass(frozen=True, eq=False)
class Shunts:
    """Admittances to ground: each branch's two, and what each charged switch leaves while it is open."""

    bus: Ints
    admittance: Complexes
    arc: Ints  # the one of its edge that has this bus as its tail
    while_open: Bools


@dataclass(frozen=True, eq=False)
class Scope:
    """What holds in every configuration, at one wind. Pairs of lines are for P and for Q."""

    switching: Switching
    u: Interval  # the control's powers
    v: Interval
    shunts: Shunts
    least_demand: Floats  # 2 x buses: the least that each draws, with its shunts and any negative losses
    most_ell: Floats  # of each arc
    turns: Interval  # of each arc: a regulator's squared turns, and otherwise 1
    regulated: Bools
    size: float  # a typical flow
    exact: bool  # if not, it holds the cone model's invented currents too, and proves nothing


@dataclass(frozen=True, eq=False)
class Reach:
    """Of the usable arcs, in their order. A *turn* is an arc into a bus and another arc onward from there."""

    arc: Ints
    into: Ints  # the two arcs of each turn, as places in ``arc``
    onward: Ints
    certain: Bools  # its edge is closed in every configuration
    least_flow: Floats  # 2 x arcs: of p and q
    beside: Floats  # 2 x turns: the least by which the arc into a bus brings more than the other takes away
    tail_v: Floats  # the most squared voltage at each end
    head_v: Floats


def _lower(value: Floats, size: Floats, operations: int) -> Floats:
    """Below the exact sum, of which ``size`` is the sum of the magnitudes. A sum of zeros stays."""
    return value - rounding_bound(operations) * size


def scope_of(switching: Switching, wind_mw: Floats, *, exact: bool = True) -> Scope:
    problem, feeder, arcs = switching.problem, switching.feeder, switching.arcs
    network, controls, buses = feeder.network, feeder.controls, feeder.network.buses
    u = outward(*(end[0, : controls.powers] / network.base_mva for end in problem.box(wind_mw[None])))
    low, high = buses.v_min_pu.copy(), buses.v_max_pu.copy()
    low[feeder.slack], high[feeder.slack] = feeder.taps_pu[[0, -1]]
    v, shunts = outward(low**2, high**2), _shunts(switching)
    turns, regulated = exactly(np.ones(len(arcs.z))).copy(), np.zeros(len(arcs.z), bool)
    for regulator in feeder.regulators:
        arc, (first, last) = arcs.of_branch[regulator.branch], regulator.settings[[0, -1]] ** 2
        turns[arc], turns[arcs.reverse[arc]] = outward(first, last), outward(1 / last, 1 / first)
        regulated[[arc, arcs.reverse[arc]]] = True

    # Every admittance that a bus may have. All but its own may be absent.
    banks = [bank.admittance_pu(network.base_mva) * bank.steps for bank in feeder.capacitors]
    at = np.array([*shunts.bus, *(bank.bus for bank in feeder.capacitors)], int)
    optional, own = (
        np.r_[shunts.admittance, banks],
        buses.shunt_g_pu + buses.loss_g_pu + 1j * buses.shunt_b_pu,
    )

    # Ohm: a current is at most the sum of its ends' voltages over the impedance. Kirchhoff: at most all
    # that the buses draw, times the most by which each ratio multiplies a current.
    with np.errstate(divide="ignore"):
        current = (
            np.sqrt(arcs.tail_scale) * high[arcs.tail] + np.sqrt(arcs.head_scale) * high[arcs.head]
        ) / np.abs(arcs.z)
    power = np.abs(problem.demand_pu) + np.bincount(controls.bus, u.magnitude, network.size)
    admittance = np.abs(own) + np.bincount(at, np.abs(optional), network.size)
    drawn = np.delete(power / np.maximum(low, 1e-300) + admittance * high, feeder.slack).sum()
    ratios = np.sqrt(np.maximum(turns.hi, 1 / turns.lo) * np.maximum(arcs.head_scale, 1 / arcs.head_scale))
    by_kirchhoff = drawn * ratios[len(ratios) // 2 :].prod()
    current = np.minimum(
        current, by_kirchhoff if exact else np.where(arcs.z == 0, by_kirchhoff, 30 * by_kirchhoff)
    )
    most_ell = (current * (1 + rounding_bound(4 * len(arcs.z) + len(at)))) ** 2 + 1e-100

    least = []
    for part, powers in ((np.real, slice(controls.stations)), (np.imag, controls.reactive)):
        by_own = part(own.conj())
        terms = (
            part(problem.demand_pu),
            np.minimum(by_own * v.lo, by_own * v.hi),
            np.bincount(at, np.minimum(part(optional.conj()), 0) * v.hi[at], network.size),
            np.bincount(arcs.tail, np.minimum(part(arcs.z), 0) * most_ell, network.size),
        )
        injected = (
            np.bincount(controls.bus[powers], each[powers], network.size) for each in (u.hi, u.magnitude)
        )
        value, size = sum(terms) - next(injected), np.abs(terms).sum(axis=0) + next(injected)
        least.append(_lower(value, size, len(at) + len(arcs.z) + controls.powers))
    sources = np.count_nonzero(arcs.tail == feeder.slack)
    typical = float(np.delete(power + admittance, feeder.slack).sum()) / (2 * sources + 2) or 1.0
    return Scope(switching, u, v, shunts, np.array(least), most_ell, turns, regulated, typical, exact)


def _shunts(switching: Switching) -> Shunts:
    br, arcs, charged = switching.feeder.network.branches, switching.arcs, switching.live_end != NO_END
    branch, from_live = switching.branch[charged], switching.live_end[charged] == FROM_END
    live, left = open_admittance(br, branch, from_live)
    bus = np.r_[br.from_bus, br.to_bus, live]
    admittance = np.r_[(br.g_from_pu + 1j * br.b_from_pu) / br.ratio**2, br.g_to_pu + 1j * br.b_to_pu, left]
    forth, back = arcs.of_branch, arcs.reverse[arcs.of_branch]
    arc = np.r_[forth, back, np.where(from_live, forth[branch], back[branch])]
    kept = admittance != 0
    return Shunts(bus[kept], admittance[kept], arc[kept], (np.arange(len(bus)) >= 2 * len(forth))[kept])


def reach_of(scope: Scope, topology: Topology) -> Reach:
    arcs, arc = scope.switching.arcs, np.flatnonzero(topology.usable)
    tail, head, buses = arcs.tail[arc], arcs.head[arc], scope.switching.feeder.network.size
    by_tail, first = np.argsort(tail, kind="stable"), np.r_[0, np.bincount(tail, minlength=buses).cumsum()]
    count = np.diff(first)[head]
    into = np.arange(len(arc)).repeat(count)
    onward = by_tail[np.arange(len(into)) + (first[head] - count.cumsum() + count)[into]]
    ahead = head[onward] != tail[into]
    into, onward, certain = into[ahead], onward[ahead], (arcs.fixed | topology.sure)[arc]

    flows = [_least_flows(demand, topology, head, into, onward, certain) for demand in scope.least_demand]
    least_flow, beside = (np.array(part) for part in zip(*flows, strict=True))
    tail_v, head_v = _most_voltages(scope, arc, into, onward, least_flow)
    return Reach(arc, into, onward, certain, least_flow, beside, tail_v, head_v)


def _least_flows(
    demand: Floats, topology: Topology, head: Ints, into: Ints, onward: Ints, certain: Bools
) -> tuple[Floats, Floats]:
    """An arc carries the buses that its head dominates, and at worst every other bus that gives. It also
    carries its head's own demand and what the onward arcs take, of which only the certain ones must."""
    buses, count = len(demand), len(head)
    drawn, given = (
        topology.dominated(np.maximum(demand, 0))[head],
        np.minimum(demand[topology.order[1:]], 0).sum(),
    )
    least, own = _lower(drawn + given, drawn - given, buses), demand[head]
    for _ in range(buses):
        taken = np.where(certain, least, np.minimum(least, 0))[onward]
        total, size = (
            own + np.bincount(into, taken, count),
            np.abs(own) + np.bincount(into, np.abs(taken), count),
        )
        raised = _lower(total, size, count)
        if not (raised > least + 1e-9 * size).any():
            break
        least = np.maximum(least, raised)
    beside = _lower(total[into] - taken, size[into], count)
    others_take = (own >= 0)[into] & (np.bincount(into, taken < 0, count)[into] == (taken < 0))
    return least, np.where(others_take, np.maximum(beside, 0), beside)


def _most_voltages(
    scope: Scope, arc: Ints, into: Ints, onward: Ints, least_flow: Floats
) -> tuple[Floats, Floats]:
    """The longest path from the slack, with the least drop on each arc. No path has more arcs than buses."""
    arcs, feeder, v = scope.switching.arcs, scope.switching.feeder, scope.v
    tail, head, z, scale = (
        arcs.tail[arc],
        arcs.head[arc],
        np.array([arcs.z.real[arc], arcs.z.imag[arc]]),
        arcs.head_scale[arc],
    )
    most_flow = np.sqrt(scope.most_ell[arc] * scale * v.hi[head])
    rises = -2 * z * np.where(z >= 0, least_flow, most_flow) / scale
    rise = -_lower(-rises.sum(axis=0), np.abs(rises).sum(axis=0), 0)
    gain = arcs.tail_scale[arc] * scope.turns.hi[arc] / scale * (1 + rounding_bound(0))
    tail_v = np.where(tail == feeder.slack, v.hi[tail], 0.0)
    for _ in range(feeder.network.size):
        head_v, before = np.clip(gain * tail_v + rise, 0, v.hi[head]), tail_v.copy()
        np.maximum.at(tail_v, onward, head_v[into])
        if (tail_v == before).all():
            break
    return tail_v, head_v
