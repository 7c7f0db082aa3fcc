"""Bounds on every variable over a region of controls (docs/certificates.md, "Boxes").

Arrays hold one column a box. This is feasibility-based bound tightening (FBBT), by backward-forward sweeps in
interval arithmetic. On a meshed feeder they run along a spanning tree, once ``phasor_box`` has bounded the
flows that close loops.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from relaxopf.model.arrays import Bools, Floats, Matrix
from relaxopf.model.branchflow import BranchFlow, branch_flow
from relaxopf.model.problem import Feeder, Problem
from relaxopf.proof.intervals import Interval, outward, rounded, rounding_bound, squared_norm
from relaxopf.proof.linear import IntervalMatrix, linear_map
from relaxopf.proof.meshed import phasor_box, turns_box
from relaxopf.proof.trees import Region

SWEEPS, FEW_SWEEPS = 10, 3
"""Part of the certificate format: with fewer, stored proofs would fail. A meshed feeder takes the few."""


@dataclass(frozen=True, eq=False)
class Maps:
    """The linear equations solved along the spanning tree, and the ratings."""

    below: Matrix  # bus quantities -> their sum downstream of each line
    no_load: Floats  # v / v0 without load
    closing: IntervalMatrix | None  # (p, q) -> the part of (p, q, p0, q0) that the lines off the tree carry
    demand: IntervalMatrix  # (active demand, reactive demand) -> (p, q, p0, q0)
    backward: IntervalMatrix  # (v, ell, u, effect) -> the rest of (p, q, p0, q0)
    forward: IntervalMatrix  # x -> v, from v0, p, q, ell and the regulators' effects
    w: IntervalMatrix  # v -> w
    rating_p: IntervalMatrix
    rating_q: IntervalMatrix
    rating_v: IntervalMatrix


@lru_cache(maxsize=8)
def maps_of(feeder: Feeder) -> Maps:
    model = branch_flow(feeder)
    lines, at, n = model.lines, model.at, feeder.network.size
    path: list[list[int]] = [[] for _ in range(n)]
    no_load = np.ones(n)
    for line, (up, down) in enumerate(zip(lines.up[: n - 1], lines.down[: n - 1], strict=True)):
        path[down] = [*path[up], line]
        no_load[down] = no_load[up] * lines.up_scale[line] / lines.down_scale[line]
    steps = np.concatenate(path).astype(int)
    below = sparse.csc_array((np.ones(len(steps)), steps, np.cumsum([0, *map(len, path)])), (n - 1, n))

    # A line carries what the buses below it take; the slack supplies all of them.
    total = sparse.csr_array(np.ones((1, n)))
    each = sparse.vstack([below, sparse.csr_array((len(lines.up) - (n - 1), n))])
    demand = sparse.block_array([[each, None], [None, each], [total, None], [None, total]], format="csr")
    backward = -demand @ model.equations[: 2 * n, at.v.start :]
    closing = None
    if not model.radial:  # a line off the tree keeps its flow: a load at one end, a supply at the other
        off_tree = sparse.diags_array(np.tile(np.arange(len(lines.up)) >= n - 1, 2) * 1.0)
        own = sparse.eye_array(at.v.start, at.p0)
        closing = linear_map((own - demand @ model.equations[: 2 * n, : at.p0]) @ off_tree)
    # A bus has the slack's voltage less the drops on its path, each referred through the ratios.
    flows_only = np.ones(at.size)
    flows_only[at.v] = 0
    drops = model.equations[2 * n : 3 * n - 1] @ sparse.diags_array(flows_only)
    refer = sparse.diags_array(1 / (lines.down_scale * no_load[lines.down])[: n - 1])
    from_slack = sparse.csr_array((np.ones(n), (np.arange(n), np.full(n, at.v0))), (n, at.size))
    forward = sparse.diags_array(no_load) @ (from_slack + below.T @ refer @ drops)
    rest = (demand, backward, forward, model.w[:, at.v], model.ratings.p, model.ratings.q, model.ratings.v)
    return Maps(below.tocsr(), no_load, closing, *map(linear_map, rest))


def controls_box(feeder: Feeder, region: Region) -> Interval:
    """What the limits and the controls alone say of ``x``."""
    model, base, count = branch_flow(feeder), feeder.network.base_mva, len(region.lo)
    limits = outward(model.lower[:, None], model.upper[:, None])
    box = Interval(np.repeat(limits.lo, count, axis=1), np.repeat(limits.hi, count, axis=1))
    controls, ends = feeder.controls, (region.lo, region.hi)
    box[model.at.u] = outward(*(end.T[: controls.powers] / base for end in ends))
    box[model.at.v0] = outward(*(controls.slack_voltage_pu(end) ** 2 for end in ends))
    if controls.devices:
        box[model.at.gain] = gain_box(feeder, region)
        box[model.at.effect] = _effects(model, box)
    return box


def gain_box(feeder: Feeder, region: Region) -> Interval:
    """Each device's gain is monotone in its position, so it lies between those at the ends of its range."""
    devices, controls = branch_flow(feeder).devices, feeder.controls
    first, last = (devices.gains(controls.device_settings(end)).T for end in (region.lo, region.hi))
    error = rounding_bound(0) * (1 + np.maximum(np.abs(first), np.abs(last)))
    return Interval(np.minimum(first, last) - error, np.maximum(first, last) + error)


def _effects(model: BranchFlow, x: Interval) -> Interval:
    return x[model.at.gain] * x[model.at.v.start + model.devices.bus]


def first_box(problem: Problem, region: Region) -> Interval:
    """Encloses every feasible ``x`` of each region, from a bound on each line's current."""
    feeder = problem.feeder
    model, box = branch_flow(feeder), controls_box(feeder, region)
    lines, at = model.lines, model.at
    low, high = np.sqrt(np.maximum(box.lo[at.v], 0)), np.sqrt(box.hi[at.v])
    up_root, down_root = np.sqrt(lines.up_scale)[:, None], np.sqrt(lines.down_scale)[:, None]
    with np.errstate(divide="ignore"):  # Ohm: at most the sum of both ends' voltages over the impedance
        current = (up_root * high[lines.up] + down_root * high[lines.down]) / np.abs(lines.z)[:, None]
    if model.radial:  # Kirchhoff: at most the sum of the currents drawn downstream
        maps = maps_of(feeder)
        refer = np.sqrt(maps.no_load)[:, None]
        below = maps.below @ (refer * _drawn(problem, box, low, high)) / (down_root * refer[lines.down])
        current = np.fmin(
            current, below * _most_turns(model, box).prod(axis=0) if feeder.regulators else below
        )
    elif feeder.regulators:  # Kirchhoff at each one's output
        drawn, turns = _drawn(problem, box, low, high), _most_turns(model, box)
        for line, forward, most in zip(model.devices.line, model.devices.forward, turns, strict=True):
            bus, others = (lines.down if forward else lines.up)[line], np.arange(len(lines.z)) != line
            leaving, arriving = others & (lines.up == bus), others & (lines.down == bus)
            onward = np.concatenate(
                [up_root[leaving] * current[leaving], down_root[arriving] * current[arriving]]
            )
            current[line] = (drawn[bus] + onward.sum(axis=0) * turns.prod(axis=0)) * most
    current = current * (1 + rounding_bound(4 * at.size)) + 1e-100
    flow = current * down_root * high[lines.down]
    box.hi[at.ell] = current**2
    box[at.p] = box[at.q] = Interval(-flow, flow)
    return box


def _drawn(problem: Problem, box: Interval, low: Floats, high: Floats) -> Floats:
    """The most current that each bus draws, at voltages from ``low`` to ``high``."""
    feeder, model = problem.feeder, branch_flow(problem.feeder)
    power, admittance = np.abs(problem.demand_columns) + np.zeros(low.shape), np.abs(model.shunt)[:, None]
    for bus, most in zip(feeder.controls.bus, box[model.at.u].magnitude, strict=True):
        power[bus] += most
    with np.errstate(divide="ignore", invalid="ignore"):  # a floor of zero bounds nothing
        drawn = power / low + admittance * high
    for bus, step, steps in zip(
        model.devices.bus, model.devices.admittance, box.hi[model.at.gain], strict=False
    ):
        drawn[bus] += abs(step) * steps * high[bus]
    return drawn


def _most_turns(model: BranchFlow, box: Interval) -> Floats:
    """For each regulator, the most by which it multiplies a current, either way."""
    turns = turns_box(model, box)
    return np.maximum(turns.hi, 1 / turns.lo)


def demand_flows(problem: Problem) -> Interval:
    """The part of ``(p, q, p0, q0)`` that the demand causes."""
    demand = np.concatenate([problem.demand_columns.real, problem.demand_columns.imag])
    return maps_of(problem.feeder).demand @ Interval(demand, demand)


def sweep(feeder: Feeder, demand: Interval, x: Interval, *, shrink: bool) -> Interval:
    """One sweep. It keeps every solution that lies in ``x``; with ``shrink`` it stays inside ``x``."""
    maps, model, x = maps_of(feeder), branch_flow(feeder), x.copy()
    at = model.at

    def update(block: slice, image: Interval) -> None:
        x[block] = x[block].meet(image) if shrink else image

    flows = maps.backward @ x[at.v.start :] + demand
    update(slice(0, at.v.start), flows if maps.closing is None else flows + maps.closing @ x[: at.p0])
    tap = x[at.v0].copy()
    update(at.v, maps.forward @ x)
    x[at.v0] = tap
    if feeder.controls.devices:
        update(at.effect, _effects(model, x))
    if feeder.regulators:  # at once, as every voltage behind them waits for this
        update(at.v, maps.forward @ x)
        x[at.v0] = tap
        update(at.effect, _effects(model, x))
    square, w = squared_norm(x[at.p], x[at.q]), maps.w @ x[at.v]
    positive = np.where(w.lo > 0, w.lo, np.nan)
    update(at.ell, outward(np.maximum(square.lo, 0) / w.hi, square.hi / positive))
    return x


def swept_box(problem: Problem, region: Region, *, quick: bool = False) -> tuple[Interval, Bools]:
    """The first box, tightened; and which regions that proves to hold no feasible point."""
    return tightened(problem, first_box(problem, region), quick=quick)


def tightened(problem: Problem, box: Interval, *, quick: bool = False) -> tuple[Interval, Bools]:
    """A part of each box that keeps all its feasible points; and which boxes prove to hold none."""
    feeder = problem.feeder
    model, demand = branch_flow(feeder), demand_flows(problem)
    with np.errstate(all="ignore"):  # an empty box stays empty, whatever is computed from it
        if not model.radial:
            box = phasor_box(feeder, problem.demand_columns, box)
        for _ in range(SWEEPS if model.radial and not quick else FEW_SWEEPS):
            box = sweep(feeder, demand, box, shrink=True)
        empty = np.asarray((box.lo > box.hi).any(axis=0))
        if len(at := np.flatnonzero(~empty & ~_within_ratings(feeder, (box.lo + box.hi) / 2))):
            empty[at] = (rating_excess(feeder, model, box[:, at], 0.0).lo > 0).any(axis=0)
    return box, empty


def _within_ratings(feeder: Feeder, x: Floats) -> Bools:
    """Roughly. It only spares a test: no rating is exceeded throughout a box that holds such a point."""
    maps, ratings = maps_of(feeder), branch_flow(feeder).ratings
    p, q, v = (each.matrix @ x for each in (maps.rating_p, maps.rating_q, maps.rating_v))
    return np.asarray(
        (p * p + q * q < ratings.power[:, None] ** 2 + ratings.current[:, None] ** 2 * v).all(axis=0)
    )


def rating_sizes(model: BranchFlow, tolerance: float) -> tuple[Interval, Interval]:
    """``power^2`` and ``current^2`` of each rating, widened by ``tolerance``."""
    power, current = (
        np.where(size > 0, (size + tolerance) ** 2, 0)[:, None]
        for size in (model.ratings.power, model.ratings.current)
    )
    return rounded(power), rounded(current)


def rating_excess(feeder: Feeder, model: BranchFlow, x: Interval, tolerance: float) -> Interval:
    """Left side less right side of each rating."""
    maps, (power, current) = maps_of(feeder), rating_sizes(model, tolerance)
    return squared_norm(maps.rating_p @ x, maps.rating_q @ x) - (power + current * (maps.rating_v @ x))
