"""A schedule, and all that its folder says of it (docs/schedule.md). The checker recomputes it from here."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from relaxopf.model.arrays import Bools, Floats, texts
from relaxopf.model.limits import violations
from relaxopf.model.operation import operate
from relaxopf.model.periods import Periods, periods_from_json, periods_to_json
from relaxopf.model.problem import Feeder
from relaxopf.model.storage import ENERGY_TOLERANCE
from relaxopf.proof.certificate import certificate_bytes
from relaxopf.proof.schedule import ScheduleProof
from relaxopf.proof.schedule_file import schedule_bytes
from relaxopf.results.files import Sheet, csv_text, json_text, read_csv_columns, reading
from relaxopf.results.manifest import FORMAT_VERSION, SCHEDULE_FILES, read_versioned
from relaxopf.results.status import Proof, Status
from relaxopf.results.store import on_positions
from relaxopf.results.table import Settings, blank_rows, control_columns, control_names, stored_control
from relaxopf.results.taps import tap_positions

PERIODS, SCHEDULE, RESULT, PROOF, ROWS = SCHEDULE_FILES
EXACT = "exact"
"""The inner folder of a relaxed schedule."""

STATE = ("slack_p_mw", "slack_q_mvar", "loss_mw", "objective")
_AT_ONCE = 1e-4  # of a store's power: less of the opposite flow is the solver's tolerance


@dataclass(frozen=True, eq=False)
class Schedule:
    periods: Periods
    settings: Settings
    control: Floats  # periods x axes; NaN for no schedule
    bound: float = np.inf  # what ``proof`` proves; -inf for infeasibility
    proof: ScheduleProof | None = None
    own_columns: dict[str, Floats] = field(default_factory=dict)  # the solver's word: prices, a model's state
    account: dict[str, Any] = field(default_factory=dict)  # the same, in result.json

    @property
    def exists(self) -> bool:
        return bool(np.isfinite(self.control).all())

    @property
    def relaxed(self) -> bool:
        return self.settings.method == "relaxed"


def own_names(feeder: Feeder, *, relaxed: bool) -> list[str]:
    """Of ``Schedule.own_columns``."""
    patterns = ["price_{}_per_mwh", *("charge_{}_mw", "discharge_{}_mw", "energy_{}_mwh") * relaxed]
    return [*(pattern.format(name) for pattern in patterns for name in feeder.store_names), *STATE * relaxed]


def schedule_columns(schedule: Schedule) -> dict[str, Any]:
    """Those of schedule.csv. In a relaxed one, the power flow's have the prefix ``real_``."""
    periods, control, feeder = schedule.periods, schedule.control, schedule.periods.feeder
    rows, count = blank_rows(feeder.controls, periods.wind_mw), len(periods)
    rows.set_control(feeder.controls, slice(None), control)
    columns: dict[str, Any] = {
        "period": np.arange(1, count + 1),
        "time_s": periods.period_s * np.arange(count),
        "active_per_mwh": np.array([problem.active_per_mwh for problem in periods.problems], float),
        **_by_name("wind_{}_mw", feeder.station_names, periods.wind_mw),
        **_by_name("beta_{}", feeder.station_names, np.where(schedule.exists, rows.beta, np.nan)),
        **control_columns(feeder, control),
    }
    if feeder.tap_positions:
        columns["tap_position"] = np.array(tap_positions(feeder, columns["slack_voltage_pu"]), object)
    real = {f"{'real_' * schedule.relaxed}{name}": values for name, values in _real(schedule).items()}
    blank = dict.fromkeys(own_names(feeder, relaxed=schedule.relaxed), np.full(count, np.nan))
    own = blank | schedule.own_columns
    return (
        columns | own | real | {"violation": broken_limits(schedule)}
        if schedule.relaxed
        else columns | real | own
    )


def _by_name(pattern: str, names: Any, values: Floats) -> dict[str, Floats]:
    return {pattern.format(name): column + 0.0 for name, column in zip(names, values.T, strict=True)}


def _energy(schedule: Schedule) -> Floats:
    stores = schedule.periods.feeder.stores
    return stores.energy_after(schedule.control[:, stores.station], schedule.periods.hours)


def _real(schedule: Schedule) -> dict[str, Floats]:
    feeder = schedule.periods.feeder
    columns = _by_name("energy_{}_mwh", feeder.store_names, _energy(schedule))
    if not schedule.exists:
        return columns | dict.fromkeys(
            (*STATE, "v_min_pu", "v_max_pu"), np.full(len(schedule.periods), np.nan)
        )
    state = operate(schedule.periods.batch, schedule.control, newton=schedule.relaxed)
    magnitude = np.abs(state.voltage_pu[:, feeder.supplied_buses])
    extremes = {"v_min_pu": magnitude.min(axis=1), "v_max_pu": magnitude.max(axis=1)}
    return columns | {name: getattr(state, name) for name in STATE} | extremes


def broken_limits(schedule: Schedule) -> Any:
    """For each period a limit that its control breaks, in words; or nothing."""
    periods, feeder, said = schedule.periods, schedule.periods.feeder, texts([""] * len(schedule.periods))
    if not schedule.exists:
        return said
    energy, (least, most) = _energy(schedule), feeder.stores.energy_limits(len(periods))
    for side, excess in (("too little", least - energy), ("too much", energy - most)):
        allowed = ENERGY_TOLERANCE * (1000 if schedule.relaxed else 1) * periods.energy_scale_mwh
        for period, store in np.argwhere(excess > allowed):
            said[period] = f"store {feeder.store_names[store]} holds {excess[period, store]:.3g} MWh {side}"
    state = operate(periods.batch, schedule.control, newton=schedule.relaxed)
    for period in np.flatnonzero(~state.feasible):
        said[period] = str(violations(feeder, state.excess_pu[period])[0])
    return said


def at_once(feeder: Feeder, columns: dict[str, Any]) -> Bools:
    """The periods of a relaxed schedule in which a store charges and discharges."""
    found = np.zeros(len(columns["period"]), bool)
    for name, size in zip(feeder.store_names, feeder.axis_size[feeder.stores.station], strict=True):
        found |= np.minimum(columns[f"charge_{name}_mw"], columns[f"discharge_{name}_mw"]) > _AT_ONCE * size
    return found


def schedule_summary(schedule: Schedule, columns: dict[str, Any]) -> dict[str, Any]:
    """The keys of result.json that follow from the columns and the bound. None stands for no figure."""
    periods, feeder, exists = schedule.periods, schedule.periods.feeder, schedule.exists
    total = periods.total(schedule.control, columns["objective"]) if exists else np.nan
    bound = max(schedule.bound, total) if exists else schedule.bound
    gap = (bound - total) / periods.gap_scale(total) if exists else np.nan
    statuses = {
        Status.RELAXED: exists and schedule.relaxed,
        Status.OPTIMAL: gap <= schedule.settings.gap,
        Status.FEASIBLE: exists,
        Status.INFEASIBLE: bound == -np.inf,
        Status.UNKNOWN: True,
    }
    tap = schedule.control[:, feeder.controls.tap]
    figures = {"total": total, "bound": bound, "gap": gap, "tap_cost": periods.tap_cost(tap)}
    summary: dict[str, Any] = {
        "status": next(status.value for status, holds in statuses.items() if holds),
        "proof": (Proof.CHECKED if schedule.proof and bound < np.inf else Proof.NONE).value,
        **{name: _figure(value) for name, value in figures.items()},
        "periods": len(periods),
        "period_s": periods.period_s,
        "tap_changes": int(np.count_nonzero(np.diff(tap))) if exists else None,
        "stores": _store_totals(periods, columns) if exists else {},
        "settings": schedule.settings.stored(),
    }
    if feeder.controls.devices:
        moves = np.count_nonzero(np.diff(schedule.control[:, feeder.controls.device_axes], axis=0), axis=0)
        summary["moves"] = {
            device.name: int(count)
            for device, count in zip(feeder.controls.devices, moves, strict=True)
            if exists
        }
    if schedule.relaxed and exists:
        summary |= {
            "real_total": _figure(periods.total(schedule.control, columns["real_objective"])),
            "invented_loss_mwh": _figure(
                periods.hours * np.nansum(columns["loss_mw"] - columns["real_loss_mw"])
            ),
            "periods_breaking_limits": int(np.count_nonzero(columns["violation"] != "")),
            "periods_charging_and_discharging": int(at_once(feeder, columns).sum()),
        }
    return summary


def _figure(value: float) -> float | None:
    return float(value) if np.isfinite(value) else None


def _store_totals(periods: Periods, columns: dict[str, Any]) -> dict[str, dict[str, float]]:
    """A store earns the price of active power on what it injects, and pays it on what it draws."""
    feeder, totals = periods.feeder, {}
    for name, cost in zip(
        feeder.store_names, feeder.controls.cost_per_mwh[feeder.stores.station], strict=True
    ):
        mwh = periods.hours * columns[f"injected_{name}_mw"]
        totals[name] = {
            "charged_mwh": float(np.maximum(-mwh, 0).sum()),
            "discharged_mwh": float(np.maximum(mwh, 0).sum()),
            "earned": float(mwh @ (columns["active_per_mwh"] - cost)),
        }
    return totals


def schedule_files(
    schedule: Schedule, columns: dict[str, Any], summary: dict[str, Any]
) -> dict[str, bytes | str]:
    """result.json comes last, and so marks a whole folder."""
    version = {"format_version": FORMAT_VERSION}
    files: dict[str, bytes | str] = {
        PERIODS: json_text(version | periods_to_json(schedule.periods), indent=None),
        SCHEDULE: csv_text(columns),
    }
    if schedule.proof is not None:
        files |= {PROOF: schedule_bytes(schedule.proof), ROWS: certificate_bytes(schedule.proof.rows)}
    return files | {RESULT: json_text(version | summary)}


def read_schedule(folder: Path, feeder: Feeder) -> tuple[Schedule, Sheet, dict[str, Any]]:
    """As published, without its proof; also schedule.csv and result.json as they stand."""
    document, summary = read_versioned(folder / PERIODS), read_versioned(folder / RESULT)
    with reading(folder / PERIODS):
        periods = periods_from_json(document, feeder)
    with reading(folder / RESULT):
        settings = Settings(**summary["settings"])
        if settings.safe or settings.model or settings.method == "cold":
            raise ValueError("its settings are not those of a schedule")
    sheet = Sheet(read_csv_columns(folder / SCHEDULE))
    with reading(folder / SCHEDULE):
        if len(sheet) != len(periods):
            raise ValueError(f"it needs a line for each of {len(periods):,} periods")
        given = Sheet(on_positions(sheet.columns, feeder)).block(control_names(feeder))
        control = stored_control(feeder, given)
        if not (np.isfinite(control).all() or np.isnan(given).all()):
            raise ValueError("a period lacks a part of its control")
        own = {name: sheet.numbers(name) for name in own_names(feeder, relaxed=settings.method == "relaxed")}
    return Schedule(periods, settings, control, own_columns=own), sheet, summary
