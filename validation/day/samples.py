"""What the policies did in one horizon, and the power flow's verdict on it. It needs no solver."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from relaxopf.model.arrays import Bools, Complexes, Floats, Ints, Texts, join, runs, slices, texts
from relaxopf.model.holding import scheduled_mw
from relaxopf.model.limits import violations
from relaxopf.model.operation import Operation, operate
from relaxopf.model.problem import Feeder, batch_of
from relaxopf.results.files import Sheet
from relaxopf.results.lookup import flag_names
from relaxopf.results.table import control_columns, control_names, stored_control
from relaxopf.results.taps import tap_positions
from relaxopf.study.timeline import Horizon
from relaxopf.validation.day.inputs import actual_load_mva, demand_outside, replay_wind

_BATCH_ENTRIES = 20_000  # samples times buses, which stay in the processor's cache


@dataclass(frozen=True, eq=False)
class Actions:
    """What a policy does, one line a sample."""

    row: Texts  # of the table; empty for a policy that uses none
    status: Texts  # of the solve that it used
    beta: Floats
    control: Floats  # lines x axes, at the wind that blows
    flags: Texts  # separated by spaces
    note: Texts


@dataclass(frozen=True, eq=False)
class Settled(Actions):
    """On a feeder with stores, once a policy's account has allowed them."""

    energy_mwh: Floats  # lines x stores, after each sample


def flag_texts(flags: Bools) -> Texts:
    """From lines of ``Controls.flags``."""
    said = texts([""] * len(flags))
    for line in np.flatnonzero(flags.any(axis=1)).tolist():
        said[line] = " ".join(flag_names(flags[line]))
    return said


def replay(
    horizons: Sequence[Horizon], by_policy: Sequence[Mapping[str, Actions]], *, notes: bool = False
) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """Each horizon's columns of samples.csv and of violations.csv. Neighbours share a batch."""
    counts = [len(horizon.time_s) * len(each) for horizon, each in zip(horizons, by_policy, strict=True)]
    for run in runs(counts, _BATCH_ENTRIES // horizons[0].problem.feeder.network.size) if horizons else ():
        samples, state = _replayed(horizons[run], by_policy[run], notes)
        for part in slices(counts[run]):
            columns = {name: column[part] for name, column in samples.items()}
            yield columns, _violations(horizons[0].problem.feeder, state.excess_pu[part], columns)


def _replayed(
    horizons: Sequence[Horizon], by_policy: Sequence[Mapping[str, Actions]], notes: bool
) -> tuple[dict[str, Any], Operation]:
    """The columns of samples.csv, for the same policies in each horizon."""
    feeder, names = horizons[0].problem.feeder, list(by_policy[0])
    counts = np.array([len(horizon.time_s) for horizon in horizons])
    actions = join([actions for each in by_policy for actions in each.values()])

    def lines(of_horizon: Callable[[Horizon], Floats]) -> Floats:
        """From a line a sample to a line a sample and policy."""
        return np.concatenate([part for horizon in horizons for part in [of_horizon(horizon)] * len(names)])

    problem = batch_of([horizon.problem.plain for horizon in horizons], (counts * len(names)).tolist())
    as_forecast = all(horizon.actual_load_p_mw is None for horizon in horizons)
    state = operate(problem.with_loads(None if as_forecast else lines(_load_mva)), actions.control)
    if (outside := lines(demand_outside)).any():
        flagged = texts([f"{flags} demand_outside".strip() for flags in actions.flags])
        actions = replace(actions, flags=np.where(outside, flagged, actions.flags))

    every, wind = np.arange(feeder.controls.stations), np.flatnonzero(~feeder.controls.firm)
    available = np.minimum(lines(replay_wind), feeder.rated_mw)
    forecast = np.repeat([horizon.forecast.mean_mw for horizon in horizons], counts * len(names), axis=0)
    magnitude = np.abs(state.voltage_pu[:, feeder.supplied_buses])
    columns = _control_columns(feeder, actions)
    voltage = columns.pop("slack_voltage_pu")
    samples = {
        "horizon": np.repeat([horizon.index + 1 for horizon in horizons], counts * len(names)),
        "sample": lines(lambda horizon: np.arange(1, len(horizon.time_s) + 1)),
        "time_s": lines(lambda horizon: horizon.time_s),
        "policy": texts(names * len(horizons)).repeat(counts.repeat(len(names))),
        **_by_station(feeder, "forecast_{}_mw", every, forecast),
        **_by_station(feeder, "measured_{}_mw", wind, lines(lambda horizon: horizon.actual_mw)[:, wind]),
        **columns,
        **_store_columns(feeder, actions, lines),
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
    return samples, state


def _store_columns(
    feeder: Feeder, actions: Actions, lines: Callable[[Callable[[Horizon], Floats]], Floats]
) -> dict[str, Floats]:
    if not isinstance(actions, Settled):
        return {}
    wanted = lines(lambda horizon: np.tile(scheduled_mw(horizon.problem), (len(horizon.time_s), 1)))
    energy = _by_station(feeder, "energy_{}_mwh", feeder.stores.station, actions.energy_mwh)
    return _by_station(feeder, "scheduled_{}_mw", feeder.stores.station, wanted) | energy


def _load_mva(horizon: Horizon) -> Complexes:
    loads, problem = actual_load_mva(horizon), horizon.problem
    as_forecast = problem.load_p_mw + 1j * problem.load_q_mvar
    return np.tile(as_forecast, (len(horizon.time_s), 1)) if loads is None else loads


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


def _violations(feeder: Feeder, excess_pu: Floats, samples: dict[str, Any]) -> dict[str, Any]:
    found = [
        (line, violation)
        for line in np.flatnonzero(samples["feasible"] == 0)
        for violation in violations(feeder, excess_pu[line])
    ]
    lines = np.array([line for line, _ in found], int)
    return {name: samples[name][lines] for name in ("horizon", "sample", "time_s", "policy")} | {
        "kind": texts([violation.kind for _, violation in found]),
        "place": texts([violation.place for _, violation in found]),
        "excess": np.array([violation.excess for _, violation in found], float),
        "unit": texts([violation.unit for _, violation in found]),
    }
