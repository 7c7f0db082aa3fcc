"""The bound that any dual vector gives on a box (docs/certificates.md, "The bound").

No property of a dual vector is assumed; a poor one gives a weak bound. Arrays hold one column a box.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from relaxopf.model.arrays import Floats, Matrix, fastest, slices
from relaxopf.model.branchflow import BranchFlow, branch_flow, objective, right_side
from relaxopf.model.problem import Feeder, Problem
from relaxopf.proof.intervals import Interval, rounding_bound
from relaxopf.proof.loops import loop_cuts


@dataclass(frozen=True)
class Layout:
    """Where each part of a dual vector sits. Entry 0 is the objective's weight: 1, or 0 for infeasibility."""

    y: slice  # the linear equations
    nu: slice  # three numbers for each rating
    alpha: slice
    beta: slice
    mu: slice  # each side of a power factor
    loops: slice  # one signed number a loop
    lines: slice  # the fields of ``LineWeights``, one after the other

    @property
    def lengths(self) -> tuple[int, int, int]:
        """A vector may stop before the loops or before the lines; the rest then counts as zero."""
        return self.mu.stop, self.loops.stop, self.lines.stop


@lru_cache(maxsize=8)
def dual_layout(model: BranchFlow) -> Layout:
    ratings, lines = len(model.ratings.power), len(model.lines.up)
    loops = lines - len(model.shunt) + 1
    sizes = [
        model.equations.shape[0],
        ratings,
        ratings,
        ratings,
        model.power_factors.shape[0],
        loops,
        5 * lines,
    ]
    return Layout(*slices(sizes, start=1))


def dual_size(model: BranchFlow) -> int:
    """The length of the shortest dual vector."""
    return dual_layout(model).lengths[0]


def rating_weights(model: BranchFlow, multipliers: Floats) -> Floats:
    """A vector's ``nu``, ``alpha`` and ``beta``, from a solver's multipliers (4 x ratings) of the cones
    ``(t + 1, t - 1, 2 P / size, 2 Q / size)``. No proof rests on it."""
    (plus, minus, by_p, by_q), size = multipliers, model.ratings.power + model.ratings.current
    return np.concatenate([(plus + minus) / size**2, -2 * by_p / size, -2 * by_q / size])


@dataclass(frozen=True, eq=False)
class LineWeights:
    """The multipliers of each line's three cuts on ``ell * w = p^2 + q^2``."""

    cone: Floats  # of the cone's tangent,
    a: Floats  # which touches where p = a w and q = b w
    b: Floats
    low: Floats  # of the cuts from the low and the high corner of the box of (ell, w)
    high: Floats


@dataclass(frozen=True, eq=False)
class _Transposes:
    """Each takes multipliers to the coefficients that they give ``x``."""

    equations: Matrix
    equations_size: Matrix
    limits: Matrix  # of the ratings' p, q and v, and of the power factors
    limits_size: Matrix
    w: Matrix  # coefficients of w -> coefficients of v


@lru_cache(maxsize=8)
def _transposes(feeder: Feeder) -> _Transposes:
    model = branch_flow(feeder)
    ratings, equations = model.ratings, fastest(model.equations.T)
    limits = fastest(sparse.vstack([ratings.p, ratings.q, ratings.v, model.power_factors]).T)
    return _Transposes(equations, abs(equations), limits, abs(limits), fastest(model.w[:, model.at.v].T))


@dataclass(eq=False)
class _Sum:
    """``slope x + constant``. Each ``size`` is the same sum over absolute values, which bounds its error."""

    slope: Floats
    slope_size: Floats
    constant: Floats
    constant_size: Floats


@dataclass(frozen=True, eq=False)
class Cut:
    """``constant + slope . u >= 0`` in exact arithmetic, for each control ``u`` that a bound is to cover."""

    slope: Floats  # powers x boxes, in per unit
    constant: Floats


def upper_bound(problem: Problem, box: Interval, dual: Floats, cuts: Sequence[Cut] = ()) -> Floats:
    """No feasible point in a box beats its bound. ``-inf`` proves that there is none; ``inf`` nothing."""
    model, weight = branch_flow(problem.feeder), dual[0]
    with np.errstate(all="ignore"):
        total = _lagrangian(problem, box, dual)
        for cut in cuts:
            total.slope[model.at.u] += cut.slope
            total.slope_size[model.at.u] += np.abs(cut.slope)
            total.constant = total.constant + cut.constant
            total.constant_size = total.constant_size + np.abs(cut.constant)
        value = _highest(model, total, box, len(cuts))
    bound = np.where(weight == 1, value, np.where((weight == 0) & (value < 0), -np.inf, np.inf))
    return np.where(np.isfinite(value), bound, np.inf)


def feasibility_cut(problem: Problem, box: Interval, dual: Floats, factor: Floats) -> Cut:
    """Holds for each control ``u`` for which ``factor * u`` (powers x boxes) is part of a feasible point in
    the box. The objective's weight is taken as 0, whatever the vector says."""
    model = branch_flow(problem.feeder)
    with np.errstate(all="ignore"):
        total = _lagrangian(problem, box, np.vstack([np.zeros(dual.shape[1]), dual[1:]]))
        slope = total.slope[model.at.u] * factor
        total.slope[model.at.u] = 0  # its size stays, and covers the rounding of ``slope``
        return Cut(slope, _highest(model, total, box, 1))


def _highest(model: BranchFlow, total: _Sum, box: Interval, more_operations: int) -> Floats:
    """It is linear, so its maximum over the box is at a corner."""
    value = total.constant + np.maximum(total.slope * box.lo, total.slope * box.hi).sum(axis=0)
    size = total.constant_size + (total.slope_size * box.magnitude).sum(axis=0)
    return value + rounding_bound(model.at.size + dual_size(model) + more_operations) * size + 1e-100


def slopes(problem: Problem, box: Interval, dual: Floats) -> Floats:
    """How fast the bound falls as each variable leaves its best end of the box. No proof rests on it."""
    with np.errstate(all="ignore"):
        return _lagrangian(problem, box, dual).slope


def _lagrangian(problem: Problem, box: Interval, dual: Floats) -> _Sum:
    """At least ``weight * c x`` on every feasible point of the box: each term added is not negative there."""
    model, transposes = branch_flow(problem.feeder), _transposes(problem.feeder)
    layout = dual_layout(model)
    weight = dual[0]
    y = dual[layout.y]
    c = np.atleast_2d(objective(model, problem)).T
    b = right_side(model, problem)
    total = _Sum(
        slope=weight * c - transposes.equations @ y,
        slope_size=np.abs(c) * weight + transposes.equations_size @ (y_size := np.abs(y)),
        constant=np.vecdot(b, y.T),
        constant_size=np.vecdot(np.abs(b), y_size.T),
    )
    if problem.override is not None:
        total.constant = total.constant + weight * problem.constant
        total.constant_size = total.constant_size + np.abs(weight * problem.constant)
    if dual[layout.nu].any() or dual[layout.mu].any():
        _add_limits(problem.feeder, total, dual)
    if dual[layout.loops].any():
        _add_loops(problem.feeder, total, box, dual[layout.loops])
    if problem.feeder.controls.devices:
        _add_devices(model, total, box)
    w = w_box(model, box)
    weights = _completed(model, box, w, total.slope, dual[layout.lines])
    _add_tangents(problem.feeder, total, weights)
    for pay, ell_end, w_end in ((weights.low, box.lo, w.lo), (weights.high, box.hi, w.hi)):
        if pay.any():
            _add_secants(problem.feeder, total, box, pay, ell_end[model.at.ell], w_end)
    return total


def _add_limits(feeder: Feeder, total: _Sum, dual: Floats) -> None:
    """Each rating's tangent at (p, q), and the power factors."""
    model, transposes = branch_flow(feeder), _transposes(feeder)
    layout, ratings = dual_layout(model), model.ratings
    nu, mu = np.maximum(dual[layout.nu], 0), np.maximum(dual[layout.mu], 0)
    p, q = (np.where(nu > 0, dual[part] / (2 * nu), 0) for part in (layout.alpha, layout.beta))
    multipliers = np.concatenate([2 * nu * p, 2 * nu * q, -nu * ratings.current[:, None] ** 2, mu])
    rated = (nu * (p**2 + q**2 + ratings.power[:, None] ** 2)).sum(axis=0)
    total.slope -= transposes.limits @ multipliers
    total.slope_size += transposes.limits_size @ np.abs(multipliers)
    total.constant, total.constant_size = total.constant + rated, total.constant_size + rated


def _add_loops(feeder: Feeder, total: _Sum, box: Interval, lam: Floats) -> None:
    """``lam * (end - form)`` for each loop's ``lo <= form <= hi``, with the end that keeps it positive."""
    at, to_v, cuts = branch_flow(feeder).at, _transposes(feeder).w, loop_cuts(feeder, box)
    end = np.where(lam > 0, cuts.hi, cuts.lo)
    lam, end = np.where(np.isfinite(end), [lam, end], 0)
    by_line, size = cuts.signs.T @ lam, abs(cuts.signs).T @ np.abs(lam)
    for block, slope in ((at.p, cuts.p), (at.q, cuts.q)):
        total.slope[block] -= by_line * slope
        total.slope_size[block] += size * np.abs(slope)
    total.slope[at.v] -= to_v @ (by_line * cuts.w)
    total.slope_size[at.v] += to_v @ (size * np.abs(cuts.w))
    total.constant = total.constant + (lam * end).sum(axis=0)
    total.constant_size = total.constant_size + np.abs(lam * end).sum(axis=0)


def _add_devices(model: BranchFlow, total: _Sum, box: Interval) -> None:
    """``slope * (end * v - effect)``, with the end of the gain's range that keeps it positive."""
    at, slope = model.at, total.slope[model.at.effect].copy()
    term = slope * np.where(slope > 0, box.hi[at.gain], box.lo[at.gain])
    np.add.at(total.slope, at.v.start + model.devices.bus, term)
    np.add.at(total.slope_size, at.v.start + model.devices.bus, np.abs(term))
    total.slope[at.effect] = 0  # its size stays, and covers the rounding of ``slope``


def w_box(model: BranchFlow, box: Interval) -> Interval:
    """Encloses each line's ``w``. A floor that underflows becomes NaN, which proves nothing."""
    v, scale = box[model.at.v][model.lines.down], model.lines.down_scale[:, None]
    lo, hi = v.lo * scale * (1 - rounding_bound(0)), v.hi * scale * (1 + rounding_bound(0))
    return Interval(np.where(lo > 0, lo, np.nan), hi)


def _completed(model: BranchFlow, box: Interval, w: Interval, slope: Floats, given: Floats) -> LineWeights:
    """The weights that a vector gives; for a line that it gives none, those that cancel ``ell``'s slope."""
    at = model.at
    cone, low = np.maximum(-slope[at.ell], 0), np.maximum(slope[at.ell], 0) / w.lo

    def touch(part: Interval, gain: Floats) -> Floats:
        least, most = np.minimum(part.lo / w.lo, part.lo / w.hi), np.maximum(part.hi / w.lo, part.hi / w.hi)
        return np.fmax(least, np.fmin(most, gain / (2 * cone)))

    chosen = [cone, touch(box[at.p], slope[at.p]), touch(box[at.q], slope[at.q]), low, np.zeros_like(low)]
    if not len(given):
        return LineWeights(*chosen)
    given = given.reshape(5, *cone.shape)
    cone, a, b, low, high = np.where(given.any(axis=0), given, chosen)
    return LineWeights(np.maximum(cone, 0), a, b, np.maximum(low, 0), np.maximum(high, 0))


def _add_tangents(feeder: Feeder, total: _Sum, weights: LineWeights) -> None:
    """``cone * (ell - 2 a p - 2 b q + (a^2 + b^2) w)``, a sum of squares over ``w`` whatever a and b."""
    at, cone, a, b = branch_flow(feeder).at, weights.cone, weights.a, weights.b
    bend = _transposes(feeder).w @ (cone * (a**2 + b**2))
    for block, term in ((at.ell, cone), (at.p, -2 * cone * a), (at.q, -2 * cone * b), (at.v, bend)):
        total.slope[block] += term
        total.slope_size[block] += np.abs(term)


def _add_secants(feeder: Feeder, total: _Sum, box: Interval, pay: Floats, ell: Floats, w: Floats) -> None:
    """``pay * (secants of p^2 and q^2, less the plane under ell * w at the box's corner (ell, w))``."""
    at, to_v = branch_flow(feeder).at, _transposes(feeder).w
    one, one_size = ell * w, np.abs(ell * w)
    for block in (at.p, at.q):
        lo, hi = box.lo[block], box.hi[block]
        total.slope[block] += pay * (lo + hi)
        total.slope_size[block] += 2 * pay * box[block].magnitude
        one, one_size = one - lo * hi, one_size + np.abs(lo * hi)
    total.slope[at.ell] -= pay * w
    total.slope_size[at.ell] += pay * w
    total.slope[at.v] -= to_v @ (pay * ell)
    total.slope_size[at.v] += to_v @ (pay * np.abs(ell))
    total.constant = total.constant + (pay * one).sum(axis=0)
    total.constant_size = total.constant_size + (pay * one_size).sum(axis=0)
