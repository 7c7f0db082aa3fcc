"""What SCIP needs beyond the branch-flow model on a meshed feeder: angles that close around each loop.

The angle across a line's impedance is that of ``a + jb``, with ``a = w + r p + x q`` and ``b = x p - r q``.
"""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
from pyscipopt import ExprCons, Model, cos, quicksum, sin

from relaxopf.model.arrays import Floats
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.lines import loops_of
from relaxopf.model.problem import Feeder
from relaxopf.proof.intervals import Interval
from relaxopf.proof.loops import line_angles

Values: TypeAlias = list[tuple[Any, float]]
"""SCIP's variables, each with its value at the start."""

_PAD = 1e-9  # far above rounding; these bounds serve SCIP only and enter no certificate
_SMALL_ANGLE = 0.04  # two terms of atan's series are then right to 2e-8


def add_loops(scip: Model, feeder: Feeder, box: Interval, x: list[Any], start: Floats | None) -> Values:
    """Around each loop the angles sum to whole turns. ``x`` is the branch-flow variables in SCIP."""
    model, signs = branch_flow(feeder), loops_of(feeder).signs.toarray()
    at, lines, (least, most) = model.at, model.lines, _angle_limits(feeder, box)
    at_start = np.ones(len(lines.z), complex)
    if start is not None:
        at_start = model.w @ start + lines.z * (start[at.p] - 1j * start[at.q])

    angles, values = {}, Values()
    for line in np.flatnonzero(signs.any(axis=0)).tolist():
        r = float(lines.z[line].real)
        reactance = float(lines.z[line].imag)
        p = x[at.p][line]
        q = x[at.q][line]
        a = float(lines.down_scale[line]) * x[at.v][lines.down[line]] + r * p + reactance * q
        limits = float(least[line]), float(most[line])
        angles[line] = _angle(scip, a, reactance * p - r * q, limits, at_start[line], values)

    shifts = signs @ np.angle(lines.down_turns / lines.up_turns)
    for sign, shift in zip(signs, shifts.tolist(), strict=True):
        low, high = (np.sort([sign * least, sign * most], axis=0).sum(axis=1) + shift) / (2 * np.pi)
        turns: Any = float(np.ceil(low))
        if turns + 1 <= high:
            turns = scip.addVar(vtype="I", lb=turns, ub=np.floor(high))
            values.append((turns, float(np.round((sign @ np.angle(at_start) + shift) / (2 * np.pi)))))
        members = np.flatnonzero(sign).tolist()
        total = quicksum(float(sign[line]) * angles[line] for line in members)
        scip.addCons(
            (total + shift - 2 * np.pi * turns) / float(np.maximum(-least, most)[members].max()) == 0
        )
    return values


def _angle(scip: Model, a: Any, b: Any, limits: tuple[float, float], start: complex, values: Values) -> Any:
    """The angle of ``a + jb``. Its variables, which are scaled to about 1, are added to ``values``."""
    size = max(map(abs, limits))
    scaled = scip.addVar(lb=limits[0] / size, ub=limits[1] / size)
    values.append((scaled, float(np.angle(start)) / size))
    angle = size * scaled
    if size > _SMALL_ANGLE:
        scip.addCons((b * cos(angle) - a * sin(angle)) / size == 0)
        if size > np.pi / 2:  # exclude the angle opposite
            scip.addCons(a * cos(angle) + b * sin(angle) >= 0)
        return angle

    # SCIP is faster without sines. With t = b / a, the angle is within |t|^5 / 5 of t - t^3 / 3.
    low, high = (np.tan(limits) / size).tolist()
    t, real = scip.addVar(lb=low, ub=high), scip.addVar(lb=0)
    values += [(t, start.imag / start.real / size), (real, start.real)]
    scip.addCons(real == a)
    scip.addCons(t * real == b / size)
    rest = float(np.tan(size)) ** 5 / 5 / size
    scip.addCons(ExprCons(scaled - t + size**2 / 3 * t**3, -rest, rest))
    return angle


def _angle_limits(feeder: Feeder, box: Interval) -> tuple[Floats, Floats]:
    """From each line's current, and from its flows."""
    model, angles = branch_flow(feeder), line_angles(feeder, box)
    with np.errstate(all="ignore"):
        current_by_voltage = np.sqrt(box.hi[model.at.ell, 0] / (model.w @ box.lo)[:, 0])
        sine = np.where(model.lines.z == 0, 0, np.abs(model.lines.z) * current_by_voltage)
    most = np.where(sine < 1, np.arcsin(np.fmin(sine, 1)), np.pi)
    middle, reach = angles.middle[:, 0], angles.reach[:, 0]
    return np.maximum(-most, middle - reach) - _PAD, np.minimum(most, middle + reach) + _PAD
