"""Where to split a region on a feeder with devices, whose positions are too many to split first.

A node's local optimum may lie between positions. If it beats the cutoff, only a split there can close the
node. Otherwise an integer axis competes with the powers, by what its range costs the bound. A robust row does
split them first, since its scenarios' cuts would let each scenario choose positions of its own.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from relaxopf.exact.tree.branching import distances, voltage_steps
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Floats, Ints
from relaxopf.model.branchflow import branch_flow, objective
from relaxopf.model.problem import Feeder, Problem
from relaxopf.proof.duality import dual_layout
from relaxopf.proof.programs.soc import typical_sizes
from relaxopf.proof.sweep import maps_of
from relaxopf.proof.trees import Region


def widest_split(feeder: Feeder, region: Region, optimum: Floats) -> tuple[Ints, Floats]:
    """On the integer axis whose range moves a voltage most, between its middle and the ``optimum``."""
    powers, each = feeder.controls.powers, np.arange(len(optimum))
    lo, hi, at = (
        array[:, powers:] for array in (region.lo, region.hi, np.clip(optimum, region.lo, region.hi))
    )
    axis = (voltage_steps(feeder) * (hi - lo)).argmax(axis=1)
    return powers + axis, np.minimum(np.floor((2 * at + lo + hi) / 4), hi - 1)[each, axis]


def coarsest_split(feeder: Feeder, region: Region, optimum: Floats) -> tuple[Ints, Floats]:
    """At the ``optimum``, on the integer axis whose rounding moves a voltage most; if none does, on that
    whose range does."""
    powers, each = feeder.controls.powers, np.arange(len(optimum))
    lo, hi, at = (
        array[:, powers:] for array in (region.lo, region.hi, np.clip(optimum, region.lo, region.hi))
    )
    off = np.abs(at - at.round())
    axis = (voltage_steps(feeder) * (np.where(off > 1e-4, off, 0) + 1e-9 * (hi - lo))).argmax(axis=1)
    return powers + axis, np.minimum(np.floor(at), hi - 1)[each, axis]


def device_curvature(problem: Problem, duals: Floats) -> Floats:
    """As ``secant_curvature``, over all axes. A line's secants lose about the square of its flows' ranges,
    and the range of ``ell`` times that of ``w``."""
    feeder, model = problem.feeder, branch_flow(problem.feeder)
    by_ell, paths, usual = _paths(feeder)
    earned = np.atleast_2d(objective(model, problem)).T[model.at.ell]
    pay = np.maximum(duals[0] * earned - by_ell @ duals[dual_layout(model).y], 0)
    curvature = (pay.T @ paths).reshape(-1, *usual.shape)
    size = curvature.sum(axis=(1, 2)) / usual.sum()
    return curvature + np.where(size > 0, TUNING.blind_share * size, 1)[:, None, None] * usual


@lru_cache(maxsize=8)
def _paths(feeder: Feeder) -> tuple[Floats, Floats, Floats]:
    """How ``ell`` enters the equations; each line's matrix; and their sum by impedance."""
    model, controls, base = branch_flow(feeder), feeder.controls, feeder.network.base_mva
    lines, devices, count = model.lines, model.devices, len(model.lines.z)
    below = np.ones((count, feeder.network.size)) / 2
    if model.radial:
        below = maps_of(feeder).below.toarray()
    banks = slice(controls.tap + 1, controls.tap + 1 + len(devices.admittance))
    flow = np.zeros((count, controls.axes), complex)  # the slope of each line's p + jq in each axis,
    flow[:, : controls.powers] = below[:, controls.bus] * controls.unit / base
    flow[:, banks] = 1j * below[:, devices.bus[: len(devices.admittance)]] * np.abs(devices.admittance)
    shared, steps = below[:, lines.down].T, 2 * voltage_steps(feeder)  # and that of its w
    w = 2 * shared @ (np.abs(lines.z.real)[:, None] * flow.real + np.abs(lines.z.imag)[:, None] * flow.imag)
    w[:, controls.tap] = steps[0]
    w[:, banks.stop :] = shared[:, devices.line] * steps[1 + len(devices.admittance) :]
    size = typical_sizes(feeder)[model.at.p, None] / 2
    ell = size * (2 * flow.real + flow.imag + size * w)

    def outer(left: Floats, right: Floats) -> Floats:
        return left[:, :, None] * right[:, None, :]

    each = outer(flow.real, flow.real) + outer(flow.imag, flow.imag) + (outer(ell, w) + outer(w, ell)) / 2
    usual = np.tensordot(np.abs(lines.z) + 1e-3 * distances(feeder).max() + 1e-12, each, 1)
    usual += 1e-9 * usual.max() * np.eye(controls.axes)
    return model.equations[:, model.at.ell].T.tocsr(), each.reshape(count, -1), usual
