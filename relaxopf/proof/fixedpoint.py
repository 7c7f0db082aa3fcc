"""The power flow of any feeder as a fixed point, ``y = terms(A y + B given)`` (docs/safe-tables.md).

``given`` is the control's powers, the slack's squared voltage and the demand. ``y`` holds what is not linear
in the branch-flow equations, so that all else follows from the two by a linear map:

    y                                       its arguments
    ell = (p^2 + q^2) / w of each line      p, q, w
    v at each shunt of a radial feeder      v
    gain * v at each device                 v
    v0 atan(a / c) - a / w0 on each loop    a = x p - r q,  c = w + r p + x q

``atan(a / c)`` is the angle across a line, and ``w0`` is ``w / v0`` without load.
Arrays hold one column a box.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from relaxopf.model.arrays import Floats, Ints, Matrix, slices
from relaxopf.model.branchflow import BranchFlow, branch_flow
from relaxopf.model.lines import loops_of
from relaxopf.model.problem import Feeder
from relaxopf.proof.intervals import Interval, exactly, outward, rounding_bound, squared_norm, stack
from relaxopf.proof.linear import IntervalMatrix, Product, product, rounded_matrix, solved
from relaxopf.proof.sweep import maps_of

MAX_MESHED_BUSES = 1_500
"""The linear map of a meshed feeder is dense."""

_ARCTAN_ERROR = 2.0**-44  # relative; libraries stay within a few roundings


@dataclass(frozen=True, eq=False)
class FixedPoint:
    """The *outputs* are the arguments of ``y``, then the *meters* that the limits read:
    ``v`` but for the slack's, ``p0``, ``q0``, and ``p``, ``q`` and ``v`` of each rating in the network."""

    parts: list[slice]  # p, q, w, v, a and c among the arguments
    feeds: Ints  # for each argument, the entry of y that depends on it
    per_w0: Floats  # of each line on a loop
    devices: int  # the last so many of the arguments v are theirs
    arguments_by_y: Product
    meters_by_y: Product
    outputs_by_given: Product

    @property
    def size(self) -> int:
        return int(self.feeds[-1]) + 1

    def terms(self, arguments: Interval, v0: Interval, gain: Interval) -> Interval:
        """Encloses ``y`` over a box of its arguments; NaN unless ``w`` and ``c`` are positive."""
        p, q, w, v, a, c = (arguments[part] for part in self.parts)
        square, positive = squared_norm(p, q), np.where(w.lo > 0, w.lo, np.nan)
        ell = outward(np.maximum(square.lo, 0) / w.hi, square.hi / positive)
        v = stack(v[: -self.devices], gain * v[-self.devices :]) if self.devices else v
        if not len(self.per_w0):
            return stack(ell, v)
        per_c = c.inverse()
        tangent = a * per_c
        error = _ARCTAN_ERROR * tangent.magnitude  # atan(t) - t falls as t rises
        bend = outward(np.arctan(tangent.hi) - tangent.hi - error, np.arctan(tangent.lo) - tangent.lo + error)
        return stack(ell, v, a * (v0 * per_c - exactly(self.per_w0)) + v0 * bend)

    def terms_roughly(self, arguments: Floats, v0: Floats, gain: Floats) -> Floats:
        p, q, w, v, a, c = (arguments[part] for part in self.parts)
        v = np.concatenate([v[: -self.devices], gain * v[-self.devices :]]) if self.devices else v
        return np.concatenate([(p * p + q * q) / w, v, v0 * np.arctan(a / c) - a * self.per_w0])

    def slopes(self, arguments: Interval, v0: Interval, gain: Interval) -> Interval:
        """For each argument, the derivative of the entry of ``y`` that it feeds, over the box."""
        p, q, w, v, a, c = (arguments[part] for part in self.parts)
        per_w = w.inverse()
        by_w = -(squared_norm(p, q) * per_w * per_w)
        of_lines = (p + p) * per_w, (q + q) * per_w, by_w, exactly(np.ones(v.lo[self.devices :].shape)), gain
        if not len(self.per_w0):
            return stack(*of_lines)
        tangent = a * c.inverse()
        by_angle = v0 * (c * squared_norm(tangent, exactly(np.ones(1)))).inverse()  # v0 / (c (1 + t^2))
        return stack(*of_lines, by_angle - exactly(self.per_w0), -(by_angle * tangent))


def network_ratings(feeder: Feeder) -> slice:
    """The ratings but for the stations' own, which come last."""
    return slice(len(branch_flow(feeder).ratings.power) - len(feeder.controls.with_rating))


@lru_cache(maxsize=4)
def fixed_point_of(feeder: Feeder) -> FixedPoint | None:
    """None for a meshed feeder that is too large, or whose linear equations are too near singular."""
    model, n = branch_flow(feeder), feeder.network.size
    at, lines, x = model.at, model.lines, sparse.eye_array(model.at.size, format="csr")
    others, signs = np.delete(np.arange(n), feeder.slack), loops_of(feeder).signs
    shunts = others[model.shunt[others] != 0] if model.radial else others[:0]
    looped = np.unique(signs.indices)
    per_w0 = 1 / (maps_of(feeder).no_load[lines.down] * lines.down_scale)[looped]
    r, reactance = (sparse.diags_array(part, format="csr")[looped] for part in (lines.z.real, lines.z.imag))
    a, c = reactance @ x[at.p] - r @ x[at.q], model.w[looped] + r @ x[at.p] + reactance @ x[at.q]
    arguments = [x[at.p], x[at.q], model.w, x[at.v][np.r_[shunts, model.devices.bus]], a, c]
    ratings = [
        matrix[network_ratings(feeder)] for matrix in (model.ratings.p, model.ratings.q, model.ratings.v)
    ]
    outputs = rounded_matrix(
        sparse.vstack([*arguments, x[at.v][others], x[[at.p0, at.q0]], *ratings]), 4 * at.size
    )

    # The inputs are y and then what is given. Some of them are entries of x as they stand.
    devices = len(model.devices.bus)
    sizes = [len(lines.z), len(shunts) + devices, len(looped), feeder.controls.powers, 1, 2 * n]
    inputs = sparse.eye_array(sum(sizes), format="csr")
    ell, v, angles, u, v0, demand = (inputs[part] for part in slices(sizes))
    by_v = x[np.r_[at.v.start + shunts, at.effect]]
    known = x[at.ell].T @ ell + by_v.T @ v + x[at.u].T @ u + x[[at.v0]].T @ v0
    if model.radial:
        flows, voltages = _along_the_tree(feeder, known, demand)
        second, first = outputs.after(voltages), flows
    elif n > MAX_MESHED_BUSES:
        return None
    else:
        signs = signs[:, looped]
        around = signs @ sparse.diags_array(per_w0) @ a
        whole = _around_the_loops(model, known, demand, around, _shifts(feeder, v0), signs @ angles)
        if whole is None:
            return None
        second, first = outputs, whole

    parts, y_parts = slices([matrix.shape[0] for matrix in arguments]), slices(sizes[:3])
    feeds = np.concatenate([np.arange(y_parts[i].start, y_parts[i].stop) for i in (0, 0, 0, 1, 2, 2)])
    y, given = slice(sum(sizes[:3])), slice(sum(sizes[:3]), None)
    blocks = (slice(len(feeds)), y), (slice(len(feeds), None), y), (slice(None), given)
    return FixedPoint(
        parts,
        feeds,
        per_w0[:, None],
        devices,
        *(product(second[rows], first[:, columns]) for rows, columns in blocks),
    )


def _along_the_tree(feeder: Feeder, known: Matrix, demand: Matrix) -> tuple[IntervalMatrix, IntervalMatrix]:
    """Inputs -> ``x``, in the two steps of a sweep: flows towards the slack, then voltages away from it."""
    at, maps = branch_flow(feeder).at, maps_of(feeder)
    by_demand, backward, forward = (
        sparse.csr_array(step.matrix) for step in (maps.demand, maps.backward, maps.forward)
    )
    x, rest = sparse.eye_array(at.size, format="csr"), sparse.csr_array(known)[at.v.start :]
    flows = sparse.vstack([backward @ rest + by_demand @ demand, rest])
    voltages = sparse.vstack([x[: at.v.start], forward, x[at.v.stop :]])
    return rounded_matrix(flows, 4 * at.size), rounded_matrix(voltages, 4 * at.size)


def _around_the_loops(
    model: BranchFlow, known: Matrix, demand: Matrix, around: Matrix, shifts: IntervalMatrix, angles: Matrix
) -> IntervalMatrix | None:
    """Inputs -> ``x``, from the linear equations and, for each loop, ``around @ x + angles = shifts``."""
    at = model.at
    unknown = sparse.eye_array(at.size, format="csc")[:, np.delete(np.arange(at.v.stop), at.v0)]
    equations = sparse.vstack([model.equations, around], format="csr")
    no_drop = sparse.csr_array((len(model.lines.z), known.shape[1]))
    right = rounded_matrix(
        sparse.vstack([demand, no_drop, shifts.matrix - angles]) - equations @ known, 4 * at.size
    )
    right = IntervalMatrix(
        right.matrix, right.whole_error + sparse.vstack([0 * demand, no_drop, shifts.error])
    )
    found = solved(rounded_matrix(equations @ unknown, 4 * at.size), right)
    return found and IntervalMatrix(unknown @ found.matrix + known.toarray(), unknown @ found.error)


def _shifts(feeder: Feeder, v0: Matrix) -> IntervalMatrix:
    """Inputs -> ``v0`` times the phase shift around each loop, less whole turns."""
    lines, signs = branch_flow(feeder).lines, loops_of(feeder).signs
    shift = np.angle(lines.up_turns) - np.angle(lines.down_turns)
    total = signs @ shift
    total -= 2 * np.pi * np.round(total / (2 * np.pi))
    error = abs(signs) @ (shift != 0) * 2 * np.pi * rounding_bound(len(shift))
    return IntervalMatrix(sparse.csr_array(total[:, None]) @ v0, sparse.csr_array(error[:, None]) @ v0)
