"""Bounds on the flows of a meshed feeder, from its complex voltages (docs/meshed.md, "The box")."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np

from relaxopf.model.arrays import Complexes, Floats
from relaxopf.model.branchflow import BranchFlow, branch_flow
from relaxopf.model.problem import Feeder
from relaxopf.proof.intervals import Interval, exactly, outward, rounded, rounding_bound, stack
from relaxopf.proof.phasors import Phasors, discs, mapped, stacked
from relaxopf.proof.response import response_of

DISC_STEPS, SLOPE_STEPS, REGULATOR_STEPS = 12, 3, 8
"""Part of the certificate format: with fewer, stored proofs would fail."""

_State: TypeAlias = tuple[Phasors, Phasors | None]  # the buses' voltages, and the regulators' currents


def phasor_box(feeder: Feeder, demand_pu: Complexes, box: Interval) -> Interval:
    """A part of ``box`` that keeps every AC solution in it. ``demand_pu`` has one column, or one a box."""
    model, response = branch_flow(feeder), response_of(feeder)
    if response is None:
        return box
    (to_voltage, to_current), at, lines, buses = response, model.at, model.lines, feeder.network.size
    magnitude = outward(np.sqrt(box.lo[at.v]), np.sqrt(box.hi[at.v]))
    floor, is_slack = np.fmax(magnitude.lo, 0), (np.arange(buses) == feeder.slack)[:, None]

    regulated, banks = model.devices.line, len(feeder.capacitors)
    to_regulators = to_current[regulated]

    def drive(given: Phasors, state: _State) -> Phasors:
        """``conj(S / V)``, and what the devices add."""
        (voltage, through), at_buses = state, given[:buses]
        injected = (at_buses * voltage.inverse(floor)).conj()
        if not feeder.controls.devices:
            return at_buses.where(is_slack, injected)
        # A bank draws its admittance times V. With the turns 1 + t, a regulator draws t I more at its
        # upstream bus than it delivers, and takes off -t V.
        near, devices = voltage[model.devices.bus], given[buses:]
        drawn = devices * (near if through is None else stacked(near[:banks], through))
        injected = injected.less(model.devices.bus, drawn)
        return stacked(
            at_buses.where(is_slack, injected), (devices[banks:] * near[banks:]).scaled(-np.ones(1))
        )

    def step(given: Phasors, state: _State) -> _State:
        driven = drive(given, state)
        return mapped(to_voltage, driven), mapped(to_regulators, driven) if len(regulated) else None

    # Each step turns an enclosure of a solution's voltages into another one. The first knows only the limits.
    given = _given(feeder, demand_pu, box, magnitude[feeder.slack])
    most = rounded(np.sqrt(box.hi[at.ell][regulated])).hi
    roughly, through = (
        given.with_slopes(0),
        discs(np.zeros(most.shape, complex), most) if len(regulated) else None,
    )
    state = discs(np.zeros(floor.shape, complex), magnitude.hi), through
    for _ in range(DISC_STEPS + REGULATOR_STEPS * bool(len(regulated))):
        state = step(roughly, state)
    state = state[0].with_slopes(len(given.slopes)), state[1] and state[1].with_slopes(len(given.slopes))
    for _ in range(SLOPE_STEPS - 1 + bool(len(regulated))):
        state = step(given, state)
    last = drive(given, state)
    voltage, current = mapped(to_voltage, last), mapped(to_current, last)
    flow = voltage[lines.down].scaled(lines.down_turns[:, None]) * current.conj()
    image = box.copy()
    image[at.p], image[at.q] = flow.part(np.real), flow.part(np.imag)
    image[at.v], image[at.ell] = ((z * z.conj()).part(np.real) for z in (voltage, current))
    return box.meet(image)


def turns_box(model: BranchFlow, box: Interval) -> Interval:
    """Of each regulator: its downstream voltage over its upstream one."""
    square = box[model.at.gain][len(model.devices.admittance) :] + exactly(np.ones(1))
    return outward(np.sqrt(square.lo), np.sqrt(square.hi))


def _given(feeder: Feeder, demand_pu: Complexes, box: Interval, tap: Interval) -> Phasors:
    """The power that each bus injects, and the slack's voltage; each bank's admittance; each regulator's
    turns less 1. Slopes: each power, the tap, and each device."""
    model, controls, shape = branch_flow(feeder), feeder.controls, (feeder.network.size, len(tap.lo))
    centre, slopes = np.zeros(shape, complex) - demand_pu, np.zeros((controls.axes, *shape), complex)
    size: Floats = np.abs(centre)
    unit, control = controls.unit[:, None], box[model.at.u]
    np.add.at(centre, controls.bus, unit * (control.lo + control.hi) / 2)
    np.add.at(size, controls.bus, control.magnitude)
    slopes[np.arange(controls.powers), controls.bus] = unit * (control.hi - control.lo) / 2
    slopes[:, feeder.slack] = 0
    centre[feeder.slack], size[feeder.slack] = (tap.lo + tap.hi) / 2, tap.magnitude
    slopes[controls.tap, feeder.slack] = (tap.hi - tap.lo) / 2
    at_buses = Phasors(centre, rounding_bound(controls.powers) * size + 1e-300, slopes)
    if not controls.devices:
        return at_buses
    steps, each = model.devices.admittance, np.arange(len(controls.devices))
    ranges = stack(box[model.at.gain][: len(steps)], turns_box(model, box) - exactly(np.ones(1)))
    slopes = np.zeros((controls.axes, *ranges.lo.shape), complex)
    slopes[controls.tap + 1 + each, each] = (ranges.hi - ranges.lo) / 2
    plain = Phasors((ranges.lo + ranges.hi) / 2 + 0j, rounding_bound(0) * ranges.magnitude + 1e-300, slopes)
    return stacked(at_buses, plain.scaled(np.r_[steps, np.ones(len(feeder.regulators))][:, None]))
