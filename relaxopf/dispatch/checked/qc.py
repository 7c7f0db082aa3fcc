"""What the quadratic convex relaxation adds: envelopes of the polar form (docs/opf.md, "qc").

They cover the pairs whose angle is limited to less than a quarter turn either way. For these,
``vv = v_i v_j``, ``cos`` and ``sin`` are those of ``theta_i - theta_j``, ``wr = vv cos`` and ``wi = vv sin``.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from relaxopf.dispatch.checked.boxes import end_ratings_mva, is_joint
from relaxopf.dispatch.checked.numbers import above, cos, sin, within
from relaxopf.dispatch.checked.pairs import Pairs
from relaxopf.dispatch.checked.soc import Variables, branch_ends, voltages
from relaxopf.model.arrays import Bools, Floats
from relaxopf.model.economics import Case
from relaxopf.model.network import Network, islands
from relaxopf.proof.affine import Affine
from relaxopf.proof.cones import Cones, nonnegative, rotated, second_order
from relaxopf.proof.intervals import Interval, exactly, rounded

_NARROWEST = 1e-4  # radians; a narrower range is widened, since envelopes divide by it


def qc_boxes(case: Case, pairs: Pairs) -> dict[str, Interval]:
    at, angle = covered_pairs(pairs)
    v, size = voltages(case.network), case.network.size

    # Only differences within these pairs appear, so each part that they connect is turned to put its first
    # bus at 0. No path from there is longer than all the part's pairs together.
    part = islands(size, pairs.i[at], pairs.j[at])
    reach = above(np.bincount(part[pairs.i[at]], angle.magnitude, size), len(at))[part]
    reach[np.unique(part, return_index=True)[1]] = 0
    vv = v[pairs.i[at]] * v[pairs.j[at]]
    return {"v": v, "theta": within(reach), "vv": vv, "cos": cos(angle), "sin": sin(angle)}


def qc_constraints(case: Case, pairs: Pairs, x: Variables, box: Mapping[str, Interval]) -> dict[str, Cones]:
    at, angle = covered_pairs(pairs)
    i, j, v = pairs.i[at], pairs.j[at], box["v"]
    theta = x["theta"][i] - x["theta"][j]
    widest = exactly(angle.magnitude)

    # (1 - cos t) / t^2 = 2 (sin(t / 2) / t)^2 falls as t grows, so cos <= 1 - bend^2 theta^2 / 2.
    bend = sin(exactly(angle.magnitude / 2)) * rounded(2 / widest.hi)
    return {
        "square": rotated(x["w"], x["w"].constant(1.0), x["v"]),
        "secant": nonnegative(x["v"] * v.lo + x["v"] * v.hi - rounded(v.lo * v.hi) - x["w"]),
        "difference": nonnegative(theta - angle.lo, angle.hi - theta),
        "cosine": rotated(1.0 - x["cos"], theta.constant(2.0), theta * bend),
        "waves": nonnegative(*_wave_cuts(x, theta, angle)),
        "products": nonnegative(
            *_mccormick(x["vv"], x["v"][i], v[i], x["v"][j], v[j]),
            *_mccormick(x["wr"][at], x["vv"], box["vv"], x["cos"], box["cos"]),
            *_mccormick(x["wi"][at], x["vv"], box["vv"], x["sin"], box["sin"]),
        ),
        "modulus": second_order(x["vv"], x["wr"][at], x["wi"][at]),
        "spread": rotated(x["w"][i] + x["w"][j] - x["vv"] * 2.0, theta.constant(1.0), x["v"][i] - x["v"][j]),
        "rated_current": nonnegative(*_rated_currents(case.network, x)),
    }


def covered_pairs(pairs: Pairs) -> tuple[Bools, Interval]:
    angle = Interval(pairs.angle.lo, np.maximum(pairs.angle.hi, pairs.angle.lo + _NARROWEST))
    at = angle.magnitude < 1.57
    return at, angle[at]


def _wave_cuts(x: Variables, theta: Affine, angle: Interval) -> list[Affine]:
    lo, hi, half = exactly(angle.lo), exactly(angle.hi), exactly(angle.magnitude / 2)
    share = (theta - lo) * (hi - lo).inverse()
    cos_secant = share * (cos(hi) - cos(lo)) + cos(lo)
    sin_secant = share * (sin(hi) - sin(lo)) + sin(lo)
    return [
        x["cos"] - cos_secant,
        (theta - half) * cos(half) + sin(half) - x["sin"],  # the tangents at plus and minus half the range
        x["sin"] - (theta + half) * cos(half) + sin(half),
        (x["sin"] - sin_secant)[angle.lo >= 0],  # where the sine is concave
        (sin_secant - x["sin"])[angle.hi <= 0],
    ]


def _mccormick(product: Affine, a: Affine, a_box: Interval, b: Affine, b_box: Interval) -> list[Affine]:
    def excess(a_end: Floats, b_end: Floats) -> Affine:
        """``(a - a_end) (b - b_end)``."""
        return product - a * b_end - b * a_end + rounded(a_end * b_end)

    lows, highs = excess(a_box.lo, b_box.lo), excess(a_box.hi, b_box.hi)
    return [lows, highs, -excess(a_box.lo, b_box.hi), -excess(a_box.hi, b_box.lo)]


def _rated_currents(network: Network, x: Variables) -> list[Affine]:
    """``|I| v_min <= rating`` at each end."""
    cuts = []
    for end, rating in zip(branch_ends(network, x), end_ratings_mva(network), strict=True):
        at = np.isfinite(rating) & ~is_joint(network)
        share = rounded(network.buses.v_min_pu[end.bus[at]] * network.base_mva / rating[at])
        cuts.append(1.0 - end.current[at] * (share * share))
    return cuts
