"""Each line of table.csv, against itself and against the power flow."""

from __future__ import annotations

import numpy as np

from relaxopf.model.arrays import Bools, Floats, Ints, take
from relaxopf.model.limits import violations
from relaxopf.model.operation import Operation, operate
from relaxopf.proof.bounds import batches
from relaxopf.proof.certificate import Certificate
from relaxopf.results.status import Proof, Status
from relaxopf.results.table import Table
from relaxopf.validation.checker.columns import agree
from relaxopf.validation.checker.faults import (
    AGREE,
    Faults,
    among,
    claims_control,
    differs,
    each,
    well_formed,
)

_OF_A_CONTROL = ("slack_voltage_pu", "slack_p_mw", "slack_q_mvar", "loss_mw", "objective", "gap")


def check_words(table: Table) -> Faults:
    """Each line must make sense by itself."""
    rows, claims = table.rows, claims_control(table)
    answered = claims | (rows.status == Status.INFEASIBLE)
    silent = among(rows.status, Status.INFEASIBLE, Status.UNKNOWN)
    with_control = rows.status == Status.RELAXED if table.settings.method == "relaxed" else claims
    yield from each(~silent & ~with_control, "its status is not a known one of its method")
    yield from each(
        ~among(rows.proof, Proof.CHECKED, Proof.SOLVER, Proof.NONE), "its proof is not a known kind"
    )
    yield from each(~answered & (rows.proof == Proof.CHECKED), "it cites a proof but claims nothing")
    devices = table.control[:, table.problem.feeder.controls.device_axes]
    stray = np.isnan(devices) & (claims[:, None] | ~np.isnan(rows.device_settings))
    yield from each(np.any(stray, axis=1), "a device's setting is none of its own")
    yield from each(
        claims & ~well_formed(table),
        "its factors are not in [0, 1] or its voltage is not a tap"
        + ", or a position is not the one that is held" * (table.problem.fixed_devices is not None),
    )
    off_tap = ~np.isnan(rows.slack_voltage_pu) & ~np.isin(rows.slack_voltage_pu, table.problem.feeder.taps_pu)
    yield from each(off_tap & ~claims, "its voltage is not a tap")
    yield from each(claims & ~_factors_fit(table), "its factors are not the shares that it injects")

    numbers = np.column_stack(
        [
            rows.beta,
            rows.firm_mw,
            rows.q_mvar,
            rows.device_settings,
            *(getattr(rows, name) for name in _OF_A_CONTROL),
        ]
    )
    yield from each(silent & ~np.isnan(numbers).all(axis=1), "its status allows no control")
    yield from each(
        (rows.status == Status.INFEASIBLE) & ~np.isnan(rows.bound), "it is infeasible, yet has a bound"
    )


def _factors_fit(table: Table) -> Bools:
    """A firm unit's factor only describes its output, and a station without wind has the factor 1."""
    rows = table.rows
    described = take(rows, np.arange(len(rows.status)))
    described.set_control(table.problem.feeder.controls, slice(None), table.control)
    return np.all(agree(rows.beta, described.beta), axis=1)


def check_controls(table: Table, certificate: Certificate | None) -> Faults:
    """The power flow must confirm each control, its numbers, and its gap."""
    control = table.control
    for index in batches(table.problem.feeder, np.flatnonzero(well_formed(table))):
        part = Table(table.problem[index], table.settings, take(table.rows, index))
        state = operate(part.problem, control[index], newton=False)
        for at, reason in (*_false_numbers(part, state), *_false_gaps(part, state.objective)):
            yield index[at], reason
        yield from _false_voltages(certificate, index, state)


def _false_numbers(table: Table, state: Operation) -> Faults:
    rows, feeder = table.rows, table.problem.feeder
    for at in np.flatnonzero(~state.feasible).tolist():
        yield at, f"its control is not feasible: {violations(feeder, state.excess_pu[at])[0]}"
    money, power = table.problem.gap_scale(state.objective), feeder.network.base_mva
    for name in ("objective", "slack_p_mw", "slack_q_mvar", "loss_mw"):
        scale = money if name == "objective" else power
        published, true = getattr(rows, name), getattr(state, name)
        for at in np.flatnonzero(differs(published, true, scale)).tolist():
            yield at, f"its {name} is {published[at]:.10g}, but the power flow gives {true[at]:.10g}"


def _false_gaps(table: Table, objective: Floats) -> Faults:
    rows = table.rows
    gap, target = (rows.bound - objective) / table.problem.gap_scale(objective), table.settings.gap
    optimal, has_bound = rows.status == Status.OPTIMAL, np.isfinite(gap) & (gap >= -AGREE)
    needs_bound = (rows.proof != Proof.NONE) | optimal | ~np.isnan(rows.bound)
    yield from each(needs_bound & ~has_bound, "its bound is missing or below its own objective")
    yield from each(~agree(rows.gap, gap), "its gap does not follow from its bound and objective")
    yield from each(
        optimal & ~(gap <= target + 1e-12), "it is called optimal, but its gap exceeds the target"
    )
    yield from each(
        ~optimal & (gap < target - 1e-12), "its gap meets the target, but it is not called optimal"
    )


def _false_voltages(certificate: Certificate | None, index: Ints, state: Operation) -> Faults:
    """A certificate of version 1 also holds each row's voltages."""
    if certificate is not None and certificate.row_voltage_pu is not None:
        apart = np.abs(certificate.row_voltage_pu[index] - state.voltage_pu).max(axis=1)
        yield from (
            (row, "its stored voltages are not those of its control") for row in index[~(apart <= 1e-6)]
        )
