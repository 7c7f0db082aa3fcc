"""What a control does in the real network: the power flow's state, objective and margins."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import sparse

from relaxopf.model.arrays import Bools, Complexes, Floats, Ints, Matrix
from relaxopf.model.limits import TOLERANCE_PU, limits_of, order_of
from relaxopf.model.powerflow import NO_SHORTCUT, Grid, Shortcut, compile_grid, solve_flow
from relaxopf.model.problem import Feeder, Problem
from relaxopf.model.variation import Entries, Variation


@dataclass(frozen=True, eq=False)
class Operation:
    """One line a case. A case whose power flow has no solution holds NaN and is not feasible."""

    voltage_pu: Complexes  # cases x buses
    series_current_pu: Complexes  # cases x branches
    slack_p_mw: Floats
    slack_q_mvar: Floats
    loss_mw: Floats
    objective: Floats  # money an hour
    excess_pu: Floats  # cases x limits, in the order of ``limits_of``; positive where broken
    injection_pu: Complexes  # cases x buses: what each bus injects in all
    unknowns: Complexes  # cases x the grid's unknowns

    @property
    def worst_pu(self) -> Floats:
        return np.fmin(self.excess_pu.max(axis=1), np.inf)  # NaN becomes inf

    @property
    def feasible(self) -> Bools:
        return self.worst_pu <= TOLERANCE_PU


@dataclass(frozen=True, eq=False)
class Meters:
    currents: Matrix  # the grid's unknowns -> current at each limited branch end
    rated_buses: Ints  # the bus of each end that is limited in MVA; these ends come first


@lru_cache(maxsize=8)
def grid_of(feeder: Feeder) -> Grid:
    return compile_grid(feeder.network)


@lru_cache(maxsize=8)
def meters_of(feeder: Feeder) -> Meters:
    grid, limits = grid_of(feeder), limits_of(feeder)
    line = np.where(limits.at_from, limits.branch, limits.branch + grid.from_end.shape[0])[limits.branch >= 0]
    ends = sparse.vstack([grid.from_end, grid.to_end], format="csr")
    return Meters(ends[line], limits.bus[limits.kind == "branch_rating"])


@lru_cache(maxsize=8)
def entries_of(feeder: Feeder) -> Entries:
    grid, network, found = grid_of(feeder), feeder.network, []
    for device, bank in enumerate(feeder.capacitors):
        found.append((device, bank.bus, bank.bus, bank.admittance_pu(network.base_mva)))
    for device, regulator in enumerate(feeder.regulators, len(feeder.capacitors)):
        output, current = network.branches.to_bus[regulator.branch], grid.own_current[regulator.branch]
        found += [(device, output, current, 1 + 0j), (device, current, output, 1 + 0j)]
    device_of, row, column, unit = map(np.array, zip(*found, strict=True))
    at_slack, ones = row == feeder.slack, np.arange(grid.system.shape[0])[:, None] == row
    return Entries(device_of, row, column, unit, at_slack, grid.factors.solve(ones * ~at_slack + 0j))


def variation_of(feeder: Feeder, device_settings: Floats) -> Variation | None:
    """For settings of cases x devices. None on a feeder without devices."""
    if not feeder.controls.devices:
        return None
    positions, ratios = np.split(device_settings.T, [len(feeder.capacitors)])
    return Variation(entries_of(feeder), np.concatenate([positions, 1 - 1 / ratios]))


def operate(
    problem: Problem,
    control: Floats,
    *,
    newton: bool = True,
    slack_voltage_pu: Floats | None = None,
    device_settings: Floats | None = None,
    shortcut: Shortcut = NO_SHORTCUT,
) -> Operation:
    """Run the power flow for controls (cases x axes). Settings that are given replace theirs."""
    feeder, controls = problem.feeder, problem.feeder.controls
    base = feeder.network.base_mva
    limits = limits_of(feeder)
    order = order_of(feeder)
    meters = meters_of(feeder)
    injection = np.zeros((feeder.network.size, len(control)), complex)
    injection -= problem.demand_columns
    for bus, unit, power in zip(controls.bus, controls.unit, control.T[: controls.powers], strict=True):
        injection[bus] += unit * (power / base)
    if slack_voltage_pu is None:  # only a search with devices goes between taps
        slack_voltage_pu = (
            controls.settings_at(control)[:, 0] if controls.devices else controls.slack_voltage_pu(control)
        )
    voltage = slack_voltage_pu[None] + 0j
    variation = variation_of(
        feeder, controls.device_settings(control) if device_settings is None else device_settings
    )
    flow = solve_flow(
        grid_of(feeder), injection, voltage, newton=newton, shortcut=shortcut, variation=variation
    )

    magnitude, slack = np.abs(flow.voltage), flow.slack_power
    on_buses = magnitude[limits.bus[order.voltage_max]]
    on_branches = np.abs(meters.currents @ flow.unknowns)
    on_branches[: len(meters.rated_buses)] *= magnitude[meters.rated_buses]
    on_slack, on_stations = [-slack.real, -slack.imag, np.abs(slack)], _on_stations(feeder, control.T / base)
    excess = np.concatenate([on_buses, on_buses, *on_slack, on_branches, *on_stations])
    excess -= limits.size_pu[:, None]
    excess[order.voltage_min] *= -1

    p_mw, q_mvar, loss_mw = slack[0].real * base, slack[0].imag * base, flow.loss * base
    weights, injection_mw = feeder.weights, control[:, : controls.stations]
    earned_mw = weights.wind * injection_mw.sum(axis=1) - weights.loss * loss_mw - weights.slack_p * p_mw
    objective = problem.active_per_mwh * earned_mw - problem.reactive_per_mvarh * weights.slack_q * q_mvar
    if problem.override is None:
        objective -= injection_mw @ controls.cost_per_mwh
    else:
        objective += problem.constant - (injection_mw * problem.cost_per_mwh).sum(axis=1)
    totals = p_mw, q_mvar, loss_mw, objective
    return Operation(flow.voltage.T, flow.series_current.T, *totals, excess.T, injection.T, flow.unknowns.T)


def _on_stations(feeder: Feeder, control_pu: Floats) -> list[Floats]:
    """Each rated station's apparent power; then ``q`` and ``-q``, less what the power factor allows."""
    controls = feeder.controls
    if not len(controls.q_station):
        return []
    u, q = control_pu[controls.q_station], control_pu[controls.reactive]
    rated, by_factor = controls.with_rating, controls.with_power_factor
    allowed = controls.q_per_mw[by_factor, None] * u[by_factor]
    return [np.hypot(u[rated], q[rated]), q[by_factor] - allowed, -q[by_factor] - allowed]
