"""The variables, cost and constraints that every relaxation of a case shares (docs/opf.md, "soc").

``w = |V|^2`` at a bus, and ``wr + j wi = V_i conj(V_j)`` for a pair. A branch's series impedance sees
``U = V_from / turns`` and takes the current ``I``: ``p + j q = U conj(I)`` and ``ell = |I|^2``. No step
divides by an impedance. For a joint, which has none, ``ell`` is 0.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from relaxopf.dispatch.checked.boxes import end_ratings_mva, is_joint, reach_of
from relaxopf.dispatch.checked.numbers import above, cos, radians, sin, within
from relaxopf.dispatch.checked.pairs import Pairs
from relaxopf.model.arrays import Floats, Ints
from relaxopf.model.economics import Case
from relaxopf.model.network import Network
from relaxopf.proof.affine import Affine, stack
from relaxopf.proof.cones import Cones, nonnegative, rotated, second_order, zero
from relaxopf.proof.intervals import Interval, exactly, rounded, rounding_bound

Variables = Mapping[str, Affine]


@dataclass(frozen=True, eq=False)
class End:
    """One end of every branch: its bus, the power that enters there, and the current squared."""

    bus: Ints
    p: Affine
    q: Affine
    current: Affine  # not for a joint


def voltages(network: Network) -> Interval:
    return Interval(network.buses.v_min_pu, network.buses.v_max_pu)


def soc_boxes(case: Case, pairs: Pairs) -> dict[str, Interval]:
    v, reach, kinks = voltages(case.network), reach_of(case), case.kinks
    beyond = reach.output[kinks.output] - rounded(kinks.at / case.network.base_mva)
    return {
        "w": v * v,
        "wr": v[pairs.i] * v[pairs.j] * cos(pairs.angle),
        "wi": v[pairs.i] * v[pairs.j] * sin(pairs.angle),
        "p": within(reach.flow),
        "q": within(reach.flow),
        "ell": Interval(np.zeros(len(reach.current)), above(reach.current**2)),
        "output": reach.output,
        "beyond": Interval(np.zeros(len(kinks.at)), np.maximum(beyond.hi, 0)),  # max(output - kink, 0)
    }


def cost(case: Case, x: Variables, output: Interval) -> tuple[Affine, Floats]:
    """The affine part, and each output's square term rounded down. A concave term gives way to its secant."""
    terms, base = case.outputs, case.network.base_mva
    square = rounded(terms.square * base * base)
    concave = np.flatnonzero(terms.square < 0)
    lo, hi = exactly(output.lo[concave]), exactly(output.hi[concave])
    parts = [
        x["output"] * rounded(terms.linear * base) + terms.constant,
        x["beyond"] * rounded(case.kinks.rise * base),
        (x["output"][concave] * (lo + hi) - lo * hi) * square[concave],
    ]
    rows = stack(parts)
    return rows.summed(np.zeros(len(rows), int), 1), np.maximum(square.lo, 0)


def soc_constraints(case: Case, pairs: Pairs, x: Variables) -> dict[str, Cones]:
    network, kinks = case.network, case.kinks
    u, lossy = _inner_square(network, x), ~is_joint(network)
    ends = branch_ends(network, x)
    return {
        "balance": zero(_balance(case, x, ends)),
        "ohm": zero(_ohm(network, pairs, x)),
        "current": rotated(x["ell"][lossy], u[lossy], x["p"][lossy], x["q"][lossy]),
        **_ratings(network, x, ends),
        "angle": nonnegative(*_angle_cuts(network, pairs, x)),
        "kink": nonnegative(x["beyond"] - x["output"][kinks.output] + rounded(kinks.at / network.base_mva)),
    }


def _inner_square(network: Network, x: Variables) -> Affine:
    """``|U|^2``."""
    return x["w"][network.branches.from_bus] * rounded(1 / network.branches.ratio**2)


def branch_ends(network: Network, x: Variables) -> tuple[End, End]:
    br, p, q, ell = network.branches, x["p"], x["q"], x["ell"]

    def end(bus: Ints, w: Affine, p: Affine, q: Affine, g: Floats, b: Floats, ratio: Floats) -> End:
        # With the shunt y, S + conj(y) w enters, and |I + y V|^2 = ell + |y|^2 w + 2 Re(y S).
        current = ell + w * rounded(g * g + b * b) + (p * g - q * b) * 2.0
        return End(bus, p + w * g, q - w * b, current * rounded(1 / ratio**2))

    back = ell * br.r_pu - p, ell * br.x_pu - q
    return (
        end(br.from_bus, _inner_square(network, x), p, q, br.g_from_pu, br.b_from_pu, br.ratio),
        end(br.to_bus, x["w"][br.to_bus], *back, br.g_to_pu, br.b_to_pu, np.ones(len(br.ratio))),
    )


def _balance(case: Case, x: Variables, ends: tuple[End, End]) -> Affine:
    """Generation less load, shunts and what enters the branches: active at each bus, then reactive."""
    network, w = case.network, x["w"]
    buses, size = network.buses, network.size
    p = w * buses.shunt_g_pu + w * buses.loss_g_pu + rounded(buses.load_p_mw / network.base_mva)
    q = w * -buses.shunt_b_pu + rounded(buses.load_q_mvar / network.base_mva)
    for end in ends:
        p, q = p + end.p.summed(end.bus, size), q + end.q.summed(end.bus, size)
    return x["output"].summed(case.output_row, 2 * size) - stack([p, q])


def _ohm(network: Network, pairs: Pairs, x: Variables) -> Affine:
    """``V_to = U - z I``, squared, and times ``U``: ``U conj(V_to) = |U|^2 - conj(z) (p + j q)``."""
    br, u = network.branches, _inner_square(network, x)
    along, across = x["p"] * br.r_pu + x["q"] * br.x_pu, x["p"] * br.x_pu - x["q"] * br.r_pu
    drop = u - along * 2.0 + x["ell"] * rounded(br.r_pu**2 + br.x_pu**2) - x["w"][br.to_bus]
    shift = radians(br.shift_deg, br.shift_deg)
    real, imaginary = cos(shift) * exactly(br.ratio), sin(shift) * exactly(br.ratio)
    wr = (u - along) * real - across * imaginary
    wi = (u - along) * imaginary + across * real
    return stack([drop, wr - x["wr"][pairs.of_branch], wi - x["wi"][pairs.of_branch] * pairs.sign])


def _ratings(network: Network, x: Variables, ends: tuple[End, End]) -> dict[str, Cones]:
    br, joint, blocks = network.branches, is_joint(network), {}
    currents = br.i_from_max_pu, br.i_to_max_pu
    for name, end, rating, most in zip(("from", "to"), ends, end_ratings_mva(network), currents, strict=True):
        at = np.isfinite(rating)
        p, q = (part[at] * rounded(network.base_mva / rating[at]) for part in (end.p, end.q))
        blocks[f"rating_{name}"] = second_order(p.constant(1.0), p, q)
        at = np.isfinite(most) & ~joint
        blocks[f"ampacity_{name}"] = nonnegative(1.0 - end.current[at] * rounded(1 / most[at] ** 2))
        at = np.isfinite(most) & joint
        p, q = end.p[at] * rounded(1 / most[at]), end.q[at] * rounded(1 / most[at])
        blocks[f"joint_{name}"] = rotated(x["w"][end.bus[at]], p.constant(1.0), p, q)
    return blocks


def _angle_cuts(network: Network, pairs: Pairs, x: Variables) -> list[Affine]:
    """For each angle whose range is narrower than half a turn."""
    middle = (pairs.angle.lo + pairs.angle.hi) / 2
    half = above(np.maximum(pairs.angle.hi - middle, middle - pairs.angle.lo).clip(min=0))
    at = half < np.pi / 2 - rounding_bound(0)
    i, j, wr, wi = pairs.i[at], pairs.j[at], x["wr"][at], x["wi"][at]
    lo, hi, centre = exactly(pairs.angle.lo[at]), exactly(pairs.angle.hi[at]), exactly(middle[at])

    # sin(angle - lo) >= 0 and sin(hi - angle) >= 0.
    cuts = [wi * cos(lo) - wr * sin(lo), wr * sin(hi) - wi * cos(hi)]

    # v_i v_j cos(angle - middle) >= v_i v_j cos(half). McCormick puts the product above two planes in
    # v_i and v_j, and each v is above the secant of its square root.
    v = voltages(network)
    root = (x["w"] + rounded(v.lo * v.hi)) * rounded(1 / (v.lo + v.hi))
    for corner in (v.lo, v.hi):
        product = root[i] * corner[j] + root[j] * corner[i] - rounded(corner[i] * corner[j])
        cuts.append(wr * cos(centre) + wi * sin(centre) - product * cos(exactly(half[at])))
    return cuts
