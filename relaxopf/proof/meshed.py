"""Bounds on the flows of a meshed feeder, from its complex voltages (docs/meshed.md, "The box")."""

from __future__ import annotations

import numpy as np

from relaxopf.model.arrays import Complexes, Floats
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.problem import Feeder
from relaxopf.proof.intervals import Interval, outward, rounding_bound
from relaxopf.proof.phasors import Phasors, discs, mapped
from relaxopf.proof.response import response_of

DISC_STEPS, SLOPE_STEPS = 12, 3
"""Part of the certificate format: with fewer, stored proofs would fail."""


def phasor_box(feeder: Feeder, demand_pu: Complexes, box: Interval) -> Interval:
    """A part of ``box`` that keeps every AC solution in it. ``demand_pu`` has one column, or one a box."""
    model, response = branch_flow(feeder), response_of(feeder)
    if response is None:
        return box
    (to_voltage, to_current), at, lines, buses = response, model.at, model.lines, feeder.network.size
    magnitude = outward(np.sqrt(box.lo[at.v]), np.sqrt(box.hi[at.v]))
    floor, is_slack = np.fmax(magnitude.lo, 0), (np.arange(buses) == feeder.slack)[:, None]

    def drive(given: Phasors, voltage: Phasors) -> Phasors:
        return given.where(is_slack, (given * voltage.inverse(floor)).conj())  # conj(S / V)

    # Each step turns an enclosure of a solution's voltages into another one. The first knows only the limits.
    given = _given(feeder, demand_pu, box[at.u], magnitude[feeder.slack])
    roughly, voltage = given.with_slopes(0), discs(np.zeros(floor.shape, complex), magnitude.hi)
    for _ in range(DISC_STEPS):
        voltage = mapped(to_voltage, drive(roughly, voltage))
    voltage = voltage.with_slopes(len(given.slopes))
    for _ in range(SLOPE_STEPS - 1):
        voltage = mapped(to_voltage, drive(given, voltage))
    last = drive(given, voltage)
    voltage, current = mapped(to_voltage, last), mapped(to_current, last)

    flow = voltage[lines.down].scaled(lines.down_turns[:, None]) * current.conj()
    image = box.copy()
    image[at.p], image[at.q] = flow.part(np.real), flow.part(np.imag)
    image[at.v], image[at.ell] = ((z * z.conj()).part(np.real) for z in (voltage, current))
    return box.meet(image)


def _given(feeder: Feeder, demand_pu: Complexes, control: Interval, tap: Interval) -> Phasors:
    """The power that each bus injects, and the slack's voltage. Slopes: each power, then the tap."""
    controls, shape = feeder.controls, (feeder.network.size, len(tap.lo))
    centre, slopes = np.zeros(shape, complex) - demand_pu, np.zeros((controls.powers + 1, *shape), complex)
    size: Floats = np.abs(centre)
    unit = controls.unit[:, None]
    np.add.at(centre, controls.bus, unit * (control.lo + control.hi) / 2)
    np.add.at(size, controls.bus, control.magnitude)
    slopes[np.arange(controls.powers), controls.bus] = unit * (control.hi - control.lo) / 2

    slopes[:, feeder.slack] = 0
    centre[feeder.slack], size[feeder.slack] = (tap.lo + tap.hi) / 2, tap.magnitude
    slopes[-1, feeder.slack] = (tap.hi - tap.lo) / 2
    return Phasors(centre, rounding_bound(controls.powers) * size + 1e-300, slopes)
