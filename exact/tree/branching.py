"""Where to split a region of controls."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Bools, Floats, Ints, Matrix, fastest
from relaxopf.model.branchflow import branch_flow, objective
from relaxopf.model.lines import lines_of
from relaxopf.model.problem import Feeder, Problem
from relaxopf.proof.duality import dual_layout
from relaxopf.proof.sweep import maps_of
from relaxopf.proof.trees import Region


def has_choice(feeder: Feeder, region: Region) -> Bools:
    """Which regions leave an integer axis more than one position."""
    return np.asarray((region.lo < region.hi)[:, feeder.controls.powers :].any(axis=1))


def divisible(feeder: Feeder, region: Region) -> Bools:
    wide = (region.hi - region.lo)[:, : feeder.controls.powers] > TUNING.least_width * feeder.axis_size
    return wide.any(axis=1) | has_choice(feeder, region)


def integer_split(feeder: Feeder, region: Region, incumbent: Floats) -> tuple[Ints, Floats]:
    """The first integer axis with a choice, split so that the incumbent's position, and then those near it,
    soon stand alone."""
    axis = ((region.lo < region.hi) & feeder.controls.integer).argmax(axis=1)
    first, last, best = (array[np.arange(len(axis)), axis] for array in (region.lo, region.hi, incumbent))
    near = (last - first) // 4
    return axis, np.where(
        best < first, first + near, np.where(best > last, last - 1 - near, np.minimum(best, last - 1))
    )


@lru_cache(maxsize=8)
def voltage_steps(feeder: Feeder) -> Floats:
    """For each integer axis, about how far one position moves a voltage."""
    controls = feeder.controls
    steps = np.array([np.ptp(settings) / max(len(settings) - 1, 1) for settings in controls.settings])
    for axis, bank in enumerate(feeder.capacitors, 1):
        steps[axis] = abs(bank.step_mvar) / feeder.network.base_mva * distances(feeder)[bank.bus]
    return steps + 1e-9


def power_split(feeder: Feeder, region: Region, curvature: Floats | None = None) -> tuple[Ints, Floats]:
    """The power whose range costs the bound most, and the middle of that range.

    Without a ``curvature``, it is the one whose range bends the power flow most.
    """
    width = (region.hi - region.lo)[:, : feeder.controls.powers if curvature is None else curvature.shape[1]]
    cost = width * (_influence(feeder) if curvature is None else np.einsum("nij,nj->ni", curvature, width))
    axis = cost.argmax(axis=1) if cost.size else np.zeros(len(cost), int)  # a study may have no power
    return axis, ((region.lo + region.hi) / 2)[np.arange(len(axis)), axis]


def slack(region: Region, curvature: Floats) -> Floats:
    width = (region.hi - region.lo)[:, : curvature.shape[1]]
    return np.einsum("ni,nij,nj->n", width, curvature, width)


def secant_curvature(problem: Problem, duals: Floats) -> Floats:
    """For each vector (one a column) a matrix ``M``: on ranges ``d`` of the powers, its bound loses about
    ``d M d``. That is due to the secants on the lines where the relaxation is not tight."""
    feeder, model = problem.feeder, branch_flow(problem.feeder)
    by_ell, paths = _paths(feeder)
    earned = np.atleast_2d(objective(model, problem)).T[model.at.ell]
    pay = np.maximum(duals[0] * earned - by_ell @ duals[dual_layout(model).y], 0)
    curvature = (pay.T @ paths).reshape(pay.shape[1], feeder.controls.powers, feeder.controls.powers)
    usual = np.diag(_influence(feeder) ** 2)
    size = np.trace(curvature, axis1=1, axis2=2) / (np.trace(usual) or 1.0)
    return curvature + np.where(size > 0, TUNING.blind_share * size, 1)[:, None, None] * usual


@lru_cache(maxsize=8)
def _paths(feeder: Feeder) -> tuple[Matrix, Floats]:
    """How each line's ``ell`` enters the equations; and for each line, the pairs of powers that move one of
    its flows. On a meshed feeder, where every power moves every flow, there are none."""
    model, controls = branch_flow(feeder), feeder.controls
    below = np.zeros((len(model.lines.up), controls.powers))
    if model.radial:
        below = maps_of(feeder).below[:, controls.bus].toarray()
    pairs = below[:, :, None] * below[:, None, :] * (controls.unit[:, None] == controls.unit)
    return fastest(model.equations[:, model.at.ell].T), pairs.reshape(len(below), -1)


@lru_cache(maxsize=8)
def _influence(feeder: Feeder) -> Floats:
    """The root of the impedance from each station to the slack: losses grow with its square."""
    root = np.sqrt(distances(feeder)[feeder.controls.bus])
    return root + 0.02 * root.max(initial=0) + 1e-12


@lru_cache(maxsize=8)
def distances(feeder: Feeder) -> Floats:
    """The impedance from each bus to the slack, along the spanning tree."""
    lines, distance = lines_of(feeder), np.zeros(feeder.network.size)
    for line in range(feeder.network.size - 1):
        distance[lines.down[line]] = distance[lines.up[line]] + abs(lines.z[line])
    return distance
