"""Two linear cuts a loop, from the angles that must close around it (docs/meshed.md, "The loop cuts").

The angle across a line's impedance is that of ``a + jb``, with ``a = w + r p + x q`` and ``b = x p - r q``.
Arrays hold one column a box.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from relaxopf.model.arrays import Floats, Matrix
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.lines import loops_of
from relaxopf.model.problem import Feeder
from relaxopf.proof.intervals import Interval, exactly, outward, rounding_bound


@dataclass(frozen=True, eq=False)
class LoopCuts:
    """Every AC solution in the box has ``lo <= signs @ (p * P + q * Q + w * W) <= hi``, in exact arithmetic.

    A loop without a cut has infinite ``lo`` and ``hi``.
    """

    signs: Matrix  # loops x lines
    p: Floats  # lines x boxes
    q: Floats
    w: Floats
    lo: Floats  # loops x boxes
    hi: Floats


@dataclass(frozen=True, eq=False)
class Angles:
    """On the box, each line's angle is within ``error`` of ``middle + p * P + q * Q + w * W``."""

    middle: Floats
    p: Floats
    q: Floats
    w: Floats
    error: Floats  # inf where nothing is known
    reach: Floats  # the angle is also within this of ``middle``


def loop_cuts(feeder: Feeder, box: Interval) -> LoopCuts:
    loops, lines, angles = loops_of(feeder), branch_flow(feeder).lines, line_angles(feeder, box)
    signs, members, slack = loops.signs, abs(loops.signs), rounding_bound(len(lines.z))
    up, down = np.angle(lines.up_turns)[:, None], np.angle(lines.down_turns)[:, None]

    # Around a loop, the angles and the phase shifts sum to a whole number of turns. If the box leaves room
    # for only one such number, the angles' departures from their middles sum to ``rest``.
    total = signs @ (angles.middle + down - up)
    whole = 2 * np.pi * np.round(total / (2 * np.pi))
    rest = whole - total
    rounding = slack * (members @ (np.abs(angles.middle) + np.abs(down) + np.abs(up)) + np.abs(whole))
    one_number = np.abs(rest) + rounding + members @ angles.reach < 6  # a turn is more
    error = np.where(one_number, (members @ angles.error + rounding) * (1 + slack), np.inf)

    weight = loops.weight[:, None]  # powers of two
    ends = outward((rest - error) * weight, (rest + error) * weight)
    return LoopCuts(signs.multiply(weight).tocsr(), angles.p, angles.q, angles.w, ends.lo, ends.hi)


def line_angles(feeder: Feeder, box: Interval) -> Angles:
    """The tangent of each line's angle at the middle of the box, and a bound on what it leaves out."""
    model = branch_flow(feeder)
    at, lines = model.at, model.lines
    r, x, scale = (exactly(column[:, None]) for column in (lines.z.real, lines.z.imag, lines.down_scale))
    with np.errstate(all="ignore"):
        p, q, w = box[at.p], box[at.q], scale * box[at.v][lines.down]
        a, b = w + r * p + x * q, x * p - r * q
        a0 = (a.lo + a.hi) / 2
        t0 = (b.lo + b.hi) / 2 / a0
        # From here on a0 and t0 are exact. With e = b - t0 a, the ratio t = b / a is t0 + e / a.
        t, one = exactly(t0), exactly(np.ones(1))
        by_p, by_q, by_w = x - t * r, exactly(-r.lo) - t * x, exactly(-t0)
        e, per_a = (by_p * p + by_q * q + by_w * w).magnitude, a.inverse().hi  # NaN unless a > 0
        step = e * per_a

        # atan t = atan t0 + (t - t0) / (1 + t0^2) + bend, as |atan''(t)| <= 2 |t|; and e / a = e / a0 + tilt.
        bend = (np.abs(t0) + step) * step**2
        tilt = step * (a - exactly(a0)).magnitude / a0
        gain = (exactly(a0) * (one + t * t)).inverse()
        slopes = [gain * by for by in (by_p, by_q, by_w)]
        rounding = sum((s.hi - s.lo) * of.magnitude for s, of in zip(slopes, (p, q, w), strict=True))
        middle = np.arctan(t0)
        error = (
            (bend + tilt + rounding) * (1 + rounding_bound(0)) + rounding_bound(0) * np.abs(middle) + 1e-100
        )

    known = np.isfinite(error)
    tangent = [np.where(known, term, 0) for term in (middle, *(slope.lo for slope in slopes))]
    return Angles(*tangent, *(np.where(known, term, np.inf) for term in (error, step)))
