"""What the policies did in one horizon, and the power flow's verdict on it. It needs no solver."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from relaxopf.model.arrays import Bools, Floats, Ints, Texts, join, texts
from relaxopf.model.limits import violations
from relaxopf.model.operation import Operation, operate
from relaxopf.model.problem import Feeder
from relaxopf.results.files import Sheet
from relaxopf.results.lookup import flag_names
from relaxopf.results.table import control_columns, control_names, stored_control
from relaxopf.results.taps import tap_positions
from relaxopf.study.timeline import Horizon
from relaxopf.validation.day.inputs import actual_load_mva, demand_outside, replay_wind


@dataclass(frozen=True, eq=False)
class Actions:
    """What a policy does, one line a sample."""

    row: Texts  # of the table; empty for a policy that uses none
    status: Texts  # of the solve that it used
    beta: Floats
    control: Floats  # lines x axes, at the wind that blows
    flags: Texts  # separated by spaces
    note: Texts


def flag_texts(flags: Bools) -> Texts:
    """From lines of ``Controls.flags``."""
    return texts([" ".join(flag_names(line)) for line in flags]) if flags.any() else texts([""] * len(flags))


def replay(
    horizon: Horizon, by_policy: Mapping[str, Actions], *, notes: bool = False
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The horizon's columns of samples.csv and of violations.csv."""
    feeder, count = horizon.problem.feeder, len(horizon.time_s)
    actions, sample = join(list(by_policy.values())), np.tile(np.arange(count), len(by_policy))
    loads = actual_load_mva(horizon)
    state = operate(horizon.problem.with_loads(None if loads is None else loads[sample]), actions.control)
    if (outside := demand_outside(horizon)[sample]).any():
        flagged = texts([f"{flags} demand_outside".strip() for flags in actions.flags])
        actions = replace(actions, flags=np.where(outside, flagged, actions.flags))

    keys = {
        "horizon": np.full(len(sample), horizon.index + 1),
        "sample": sample + 1,
        "time_s": horizon.time_s[sample],
        "policy": texts(list(by_policy)).repeat(count),
    }
    every, wind = np.arange(feeder.controls.stations), np.flatnonzero(~feeder.controls.firm)
    available = np.minimum(replay_wind(horizon), feeder.rated_mw)[sample]
    magnitude = np.abs(np.delete(state.voltage_pu, feeder.slack, axis=1))
    columns = _control_columns(feeder, actions)
    voltage = columns.pop("slack_voltage_pu")
    samples = {
        **keys,
        **_by_station(feeder, "forecast_{}_mw", every, np.tile(horizon.forecast.mean_mw, (len(sample), 1))),
        **_by_station(feeder, "measured_{}_mw", wind, horizon.actual_mw[sample][:, wind]),
        **columns,
        "curtailed_mw": np.maximum(available - actions.control[:, every], 0)[:, wind].sum(axis=1),
        "slack_voltage_pu": voltage,
        "slack_p_mw": state.slack_p_mw,
        "slack_q_mvar": state.slack_q_mvar,
        "loss_mw": state.loss_mw,
        "v_min_pu": magnitude.min(axis=1),
        "v_max_pu": magnitude.max(axis=1),
        "objective": state.objective,
        "feasible": state.feasible.astype(int),
        "flags": actions.flags,
    }
    if feeder.tap_positions:
        samples["tap_position"] = np.array(tap_positions(feeder, voltage), object)
    if notes:
        samples["note"] = actions.note
    return samples, _violations(feeder, state, keys)


def action_columns(feeder: Feeder, actions: Actions) -> dict[str, Any]:
    """The columns that ``read_actions`` needs."""
    return _control_columns(feeder, actions) | {"flags": actions.flags}


def read_actions(sheet: Sheet, feeder: Feeder) -> Actions:
    """From the lines of samples.csv or offers.csv. The flag that ``replay`` adds is taken off."""
    names, controls = texts(feeder.station_names), feeder.controls
    beta = np.full((len(sheet), len(names)), np.nan)
    beta[:, ~controls.firm] = sheet.block(f"beta_{name}" for name in names[~controls.firm])
    return Actions(
        sheet.words("row"),
        sheet.words("status"),
        beta,
        stored_control(feeder, sheet.block(control_names(feeder))),
        texts([flags.removesuffix("demand_outside").strip() for flags in sheet.words("flags")]),
        sheet.words("note") if "note" in sheet else texts([""] * len(sheet)),
    )


def _control_columns(feeder: Feeder, actions: Actions) -> dict[str, Any]:
    wind = np.flatnonzero(~feeder.controls.firm)
    return {
        "row": actions.row,
        "status": actions.status,
        **_by_station(feeder, "beta_{}", wind, actions.beta[:, wind]),
        **control_columns(feeder, actions.control),
    }


def _by_station(feeder: Feeder, pattern: str, stations: Ints, values: Floats) -> dict[str, Floats]:
    return {
        pattern.format(feeder.station_names[i]): column for i, column in zip(stations, values.T, strict=True)
    }


def _violations(feeder: Feeder, state: Operation, keys: dict[str, Any]) -> dict[str, Any]:
    found = [
        (line, violation)
        for line in np.flatnonzero(~state.feasible)
        for violation in violations(feeder, state.excess_pu[line])
    ]
    lines = np.array([line for line, _ in found], int)
    return {name: column[lines] for name, column in keys.items()} | {
        "kind": texts([violation.kind for _, violation in found]),
        "place": texts([violation.place for _, violation in found]),
        "excess": np.array([violation.excess for _, violation in found], float),
        "unit": texts([violation.unit for _, violation in found]),
    }
