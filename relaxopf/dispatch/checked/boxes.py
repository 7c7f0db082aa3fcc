"""Finite ranges for flows and outputs, also where the case gives none (docs/opf.md, "The box")."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from relaxopf.dispatch.checked.numbers import above
from relaxopf.model.arrays import Bools, Floats, Ints
from relaxopf.model.economics import Case
from relaxopf.model.errors import InputError
from relaxopf.model.network import Network, islands
from relaxopf.proof.intervals import Interval, outward, rounding_bound

_PASSES = 300


@dataclass(frozen=True, eq=False)
class Reach:
    """For every feasible point, one that costs no more lies within these, in per unit."""

    flow: Floats  # the size of the power into each series impedance
    current: Floats  # the size of its current; 0 for a joint
    output: Interval


def is_joint(network: Network) -> Bools:
    return (network.branches.r_pu == 0) & (network.branches.x_pu == 0)


def end_ratings_mva(network: Network) -> tuple[Floats, Floats]:
    br = network.branches
    return np.minimum(br.rating_mva, br.from_rating_mva), np.minimum(br.rating_mva, br.to_rating_mva)


def reach_of(case: Case) -> Reach:
    network, terms = case.network, case.outputs
    br, buses, base, joint = network.branches, network.buses, network.base_mva, is_joint(network)
    count = 3 * len(joint) + 2 * network.size + 2 * len(terms.lower) + len(case.kinks.at)
    high = np.array([buses.v_max_pu[br.from_bus] / br.ratio, buses.v_max_pu[br.to_bus]])
    charging = np.hypot([br.g_from_pu, br.g_to_pu], [br.b_from_pu, br.b_to_pu]) * high**2
    size = np.maximum(-terms.lower, terms.upper) / base

    # What each bus draws at most, other than through series impedances and generators.
    shunts = np.abs(buses.shunt_g_pu) + np.abs(buses.loss_g_pu) + np.abs(buses.shunt_b_pu)
    drawn = np.hypot(buses.load_p_mw, buses.load_q_mvar) / base + shunts * buses.v_max_pu**2
    drawn += _at_buses(network, charging)
    generated = np.bincount(case.output_row % network.size, size, network.size)
    current = _by_kirchhoff(network, _by_ohm_and_ratings(network, high), drawn + generated, count)

    # The power at each side of a series impedance. That of a joint is the same at both.
    sides = np.minimum(current * high, np.array(end_ratings_mva(network)) / base + charging)
    sides = above(np.where(joint, sides.min(axis=0), sides))

    # Joints without a rating carry any flow at no loss, so the buses that they join balance as one node.
    free = joint & np.isinf([*end_ratings_mva(network), br.i_from_max_pu, br.i_to_max_pu]).all(axis=0)
    node = islands(network.size, br.from_bus[free], br.to_bus[free])
    drawn = np.bincount(node, drawn + _at_buses(network, np.where(free, 0, sides)), network.size)

    # At a node, the outputs without limits are off their resting points by what the others leave at most.
    place = np.concatenate([node[case.generator_bus], node[case.generator_bus] + network.size])
    open_ended = np.isinf(size)
    size = np.where(open_ended, _resting(case, place, open_ended) / base, size)
    left = np.tile(drawn, 2) + np.bincount(place, size, 2 * network.size)
    most = above(np.where(open_ended, size + left[place], size), count)
    output = outward(terms.lower / base, terms.upper / base).meet(Interval(-most, most))
    everything = above(drawn + np.bincount(place % network.size, most, network.size), count)
    return Reach(np.where(free, everything[node[br.from_bus]], sides[0]), np.where(joint, 0, current), output)


def _at_buses(network: Network, at_ends: Floats) -> Floats:
    """Sum a row for the from ends and a row for the to ends at their buses."""
    ends = np.concatenate([network.branches.from_bus, network.branches.to_bus])
    return np.bincount(ends, at_ends.ravel(), network.size)


def _by_ohm_and_ratings(network: Network, high: Floats) -> Floats:
    """The most series current, given the highest voltage at both its sides."""
    br, v_min = network.branches, network.buses.v_min_pu
    rated = np.array(end_ratings_mva(network)) / network.base_mva / v_min[[br.from_bus, br.to_bus]]
    entering = np.minimum(rated, [br.i_from_max_pu, br.i_to_max_pu]) * [br.ratio, np.ones(len(br.ratio))]
    charging = np.hypot([br.g_from_pu, br.g_to_pu], [br.b_from_pu, br.b_to_pu]) * high
    return above(np.minimum(high.sum(axis=0) / np.hypot(br.r_pu, br.x_pu), (entering + charging).min(axis=0)))


def _by_kirchhoff(network: Network, current: Floats, power: Floats, count: int) -> Floats:
    """No series current is above all else that meets it at a bus, which exchanges ``power`` at most."""
    br = network.branches
    ends, seen = np.array([br.from_bus, br.to_bus]), np.array([1 / br.ratio, np.ones(len(br.ratio))])
    for _ in range(_PASSES):
        total = above(power / network.buses.v_min_pu + _at_buses(network, current * seen), count)
        tighter = np.fmin(current, np.fmin(*above((total[ends] - current * seen) / seen)))  # NaN: no news
        if not (tighter < 0.99 * current).any():
            break
        current = tighter
    return current


def _resting(case: Case, place: Ints, open_ended: Bools) -> Floats:
    """The most size of the point at which an output would rest, if paid one price for all at its place."""
    terms, kinks, places = case.outputs, case.kinks, 2 * case.network.size
    rises = np.bincount(kinks.output, kinks.rise, len(place))
    straight = open_ended & (terms.square == 0)
    sinks, sources = straight & np.isinf(terms.lower), straight & np.isinf(terms.upper)

    # No price may be below what a sink without limit saves, or above what a source without limit costs.
    cheapest, price = np.full(places, np.inf), np.full(places, -np.inf)
    np.minimum.at(cheapest, place, terms.linear)
    np.maximum.at(price, place, np.where(sinks, terms.linear, cheapest[place]))
    margin = price[place] - terms.linear
    endless = sources & (margin > rises * (1 - rounding_bound(len(kinks.at))))
    if endless.any():
        cause = "it can sell without limit to a dearer generator at its bus, so no cost is least"
        place_name = case.output_name(int(np.argmax(endless)))
        raise InputError(cause, case.network.name, place_name, "Give one of them finite limits")

    corner = np.abs(np.nan_to_num([terms.lower, terms.upper], posinf=0, neginf=0)).max(axis=0)
    np.maximum.at(corner, kinks.output, np.abs(kinks.at))
    curved = terms.square > 0
    return corner + np.where(curved, (np.abs(margin) + rises) / np.where(curved, 2 * terms.square, 1), 0)
