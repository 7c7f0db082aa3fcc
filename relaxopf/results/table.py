"""What a solve is asked for, and what it returns."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from relaxopf.model.arrays import Bools, Floats, Texts, texts
from relaxopf.model.controls import ControlSpace, factor_for
from relaxopf.model.errors import InputError
from relaxopf.model.problem import Feeder, Problem
from relaxopf.model.scenarios import Forecast, Levels
from relaxopf.results.devices import device_columns, is_position
from relaxopf.results.status import Proof, Status

if TYPE_CHECKING:
    import pandas as pd

    from relaxopf.proof.certificate import Certificate
    from relaxopf.proof.programs.bound import RowDuals

METHODS = ("exact", "auto", "relaxed", "cold")
MODELS = ("soc", "soc-cuts", "sdp", "lindistflow", "restricted")


@dataclass(frozen=True)
class Settings:
    method: str = "exact"
    gap: float = 1e-5
    time_limit_s: float = 60.0  # a row
    safe: bool = False  # each row's control must hold on its whole cell
    model: str | None = None  # the convex model of the method ``relaxed``

    def __post_init__(self) -> None:
        if not isinstance(self.safe, bool | np.bool_):
            raise InputError(f"{self.safe!r} is not true or false", place="safe", mend="Give true or false")
        if self.method not in METHODS:
            raise InputError(f"{self.method!r} is unknown", place="method", mend=f"Use {', '.join(METHODS)}")
        if not 1e-9 <= self.gap <= 1:
            raise InputError(f"{self.gap} is out of range", place="gap", mend="Give a value from 1e-9 to 1")
        if not 0 < self.time_limit_s < np.inf:
            mend = "Give a positive number of seconds"
            raise InputError(f"{self.time_limit_s} is out of range", place="time limit", mend=mend)
        if self.safe and self.method in ("relaxed", "cold"):
            mend = "Use the method exact or auto"
            raise InputError(f"the method {self.method} cannot make a safe table", place="safe", mend=mend)
        if self.model not in (None, *MODELS):
            raise InputError(f"{self.model!r} is unknown", place="model", mend=f"Use {', '.join(MODELS)}")

    def with_time(self, share: float) -> Settings:
        """For a step that gets this share of each row's time."""
        return replace(self, time_limit_s=max(share * self.time_limit_s, math.ulp(0)))

    def stored(self) -> dict[str, Any]:
        """As files hold them: without a model, they are those of format version 1."""
        return {name: value for name, value in asdict(self).items() if value is not None}


@dataclass(frozen=True, eq=False)
class Rows:
    """One line a scenario; docs/outputs.md explains each column. NaN stands for "none"."""

    wind_mw: Floats  # rows x stations
    beta: Floats  # rows x stations
    firm_mw: Floats  # rows x firm units; their ``beta`` only describes this
    q_mvar: Floats  # rows x reactive axes
    device_settings: Floats  # rows x devices: each bank's position, and each regulator's ratio
    slack_voltage_pu: Floats
    slack_p_mw: Floats
    slack_q_mvar: Floats
    loss_mw: Floats
    objective: Floats
    bound: Floats
    gap: Floats
    status: Texts  # optimal, feasible, infeasible, unknown, relaxed
    proof: Texts  # checked, solver, none
    limit: Texts  # of an infeasible row: the kind of limit that cannot be met,
    limit_place: Texts  # where,
    limit_excess: Floats  # and by how much at the control that comes closest
    limit_unit: Texts
    warm_start: Texts  # accepted or rejected by SCIP; empty if it was given none
    note: Texts
    scip_bound: Floats  # SCIP's own; -inf where it finds the row infeasible
    scip_nodes: Floats
    contradiction: Bools  # two solvers disagree; the note says how
    checked_bound: Floats  # what the certificate proves, whatever ``proof`` says; -inf for infeasibility

    @property
    def has_control(self) -> Bools:
        return np.isfinite(self.slack_voltage_pu)

    def control(self, controls: ControlSpace) -> Floats:
        """Rows x axes: each row's control at its own wind."""
        injection_mw = self.beta * self.wind_mw
        injection_mw[:, controls.firm] = self.firm_mw
        return controls.compose(
            np.hstack([injection_mw, self.q_mvar]), self.slack_voltage_pu, self.device_settings
        )

    def set_control(self, controls: ControlSpace, index: Any, control: Floats) -> None:
        """Write controls (one line for each row of ``index``) in the form that is published."""
        wind_mw, injection_mw = self.wind_mw[index], control[:, : controls.stations]
        self.q_mvar[index] = control[:, controls.reactive]
        self.slack_voltage_pu[index] = controls.slack_voltage_pu(control)
        self.device_settings[index] = controls.device_settings(control)
        share = np.divide(
            injection_mw, wind_mw, out=np.where(injection_mw == 0, 1, np.nan), where=wind_mw != 0
        )
        self.beta[index] = np.where(controls.firm, share, factor_for(injection_mw, wind_mw))
        self.firm_mw[index] = injection_mw[:, controls.firm]

    def add_note(self, row: Any, note: str, *, first: bool = False) -> None:
        self.note[row] = "; ".join(filter(None, [note, self.note[row]] if first else [self.note[row], note]))


def blank_rows(controls: ControlSpace, wind_mw: Floats) -> Rows:
    """Rows without an answer, for their maker to fill in."""
    count = len(wind_mw)
    words, numbers = np.full(count, "", object), np.full(count, np.nan)
    widths = {"beta": controls.stations, "firm_mw": controls.firm.sum(), "q_mvar": len(controls.q_station)}
    widths["device_settings"] = len(controls.devices)
    columns = {column.name: (words if column.type == "Texts" else numbers).copy() for column in fields(Rows)}
    columns |= {name: np.full((count, width), np.nan) for name, width in widths.items()}
    columns["status"][:], columns["proof"][:] = Status.UNKNOWN.value, Proof.NONE.value
    return Rows(**columns | {"wind_mw": wind_mw, "contradiction": np.zeros(count, bool)})


@dataclass(frozen=True, eq=False)
class Cells:
    """For each row, whether its control holds for every wind that selects it, under one policy."""

    verdict: Texts  # safe, unsafe, unknown; empty for a row without a control
    witness_mw: Floats  # rows x stations: for an unsafe cell, a wind that breaks a limit
    violation: Texts  # that limit, in words
    # With a demand error, the witness's loads: a letter each, for low, forecast or high. Left out, empty.
    witness_demand: Texts = field(default_factory=lambda: texts([]))

    def __post_init__(self) -> None:
        if not np.size(self.witness_demand):
            object.__setattr__(self, "witness_demand", texts([""] * len(self.verdict)))


@dataclass(frozen=True, eq=False)
class CapControls:
    """Of a safe table: caps that serve the cells which no factor does. NaN in other rows."""

    control: Floats  # rows x axes
    objective: Floats


@dataclass(frozen=True, eq=False)
class Safety:
    factor: Cells
    cap: Cells
    probability: Floats  # that the row is selected, under the forecast
    unrestricted_objective: Floats | None = None  # of a safe table: the optimum for the row's wind alone
    caps: CapControls | None = None
    safe_error: tuple[float, float] | None = None  # factor, cap: all cells are safe up to this demand error
    margin_cost: Floats | None = None  # the part of the cost of safety that is due to the demand error


@dataclass(frozen=True, eq=False)
class Table:
    """Solved rows with their problem. Only a lookup table has ``forecast`` and ``levels_mw``."""

    problem: Problem
    settings: Settings
    rows: Rows
    certificate: Certificate | None = None
    forecast: Forecast | None = None
    levels_mw: Levels | None = None
    safety: Safety | None = None
    held: tuple[Table, ...] = ()  # with a tap cost: the same table for each tap that may be fixed
    duals: tuple[RowDuals, ...] = ()  # with ``settings.model``: what proves each row's bound, while it is new

    @property
    def control(self) -> Floats:
        return self.rows.control(self.problem.feeder.controls)

    def columns(self) -> dict[str, Any]:
        """The columns of table.csv, in order."""
        rows, names = self.rows, self.problem.feeder.station_names
        columns: dict[str, Any] = {"row": np.arange(1, len(rows.status) + 1)}
        columns |= {f"wind_{name}_mw": rows.wind_mw[:, i] for i, name in enumerate(names)}
        columns |= {f"beta_{name}": rows.beta[:, i] for i, name in enumerate(names)}
        controls = self.problem.feeder.controls
        for pattern, stations, values in (
            ("injected_{}_mw", np.flatnonzero(controls.firm), rows.firm_mw),
            ("q_{}_mvar", controls.q_station, rows.q_mvar),
        ):
            columns |= {pattern.format(names[i]): line for i, line in zip(stations, values.T, strict=True)}
        columns |= device_columns(self.problem.feeder, rows.device_settings)
        columns |= {name: array for name, array in vars(rows).items() if array.ndim == 1}
        columns["contradiction"] = rows.contradiction.astype(int)
        if positions := self.problem.feeder.tap_positions:
            of_voltage = dict(zip(self.problem.feeder.taps_pu.tolist(), positions, strict=True))
            columns["tap_position"] = np.array([of_voltage.get(v) for v in rows.slack_voltage_pu], object)
        return columns if self.safety is None else columns | self._cell_columns(self.safety)

    def _cell_columns(self, safety: Safety) -> dict[str, Any]:
        feeder, columns = self.problem.feeder, {"probability": safety.probability}
        for policy, cells in (("factor", safety.factor), ("cap", safety.cap)):
            columns[f"cell_{policy}"] = cells.verdict
            for name, wind_mw in zip(feeder.station_names, cells.witness_mw.T, strict=True):
                columns[f"witness_{policy}_{name}_mw"] = wind_mw
            if feeder.demand_error:
                columns[f"witness_{policy}_demand"] = cells.witness_demand
            columns[f"violation_{policy}"] = cells.violation
        if safety.unrestricted_objective is not None:
            columns["unrestricted_objective"] = safety.unrestricted_objective
            columns["safety_cost"] = np.maximum(safety.unrestricted_objective - self.rows.objective, 0)
        if safety.margin_cost is not None:
            columns["margin_cost"] = safety.margin_cost
        if safety.caps is not None:
            columns |= control_columns(feeder, safety.caps.control, "cap_")
            columns["cap_objective"] = safety.caps.objective
        for policy, error in zip(("factor", "cap"), safety.safe_error or (), strict=False):
            columns[f"safe_error_{policy}"] = np.full(len(safety.probability), error)
        return columns

    def frame(self) -> pd.DataFrame:
        """The columns of table.csv as a pandas frame."""
        return as_frame(self.columns())


def as_frame(columns: dict[str, Any]) -> pd.DataFrame:
    """With positions as whole numbers."""
    import pandas as pd

    frame = pd.DataFrame(columns)
    objects = [name for name in columns if frame[name].dtype == object]
    return frame.astype({name: "Int64" for name in objects if is_position(name.removeprefix("cap_"))})


def control_names(feeder: Feeder, prefix: str = "") -> list[str]:
    """The column of each axis of a control. A cap has the ``prefix`` ``cap_``."""
    names = feeder.station_names
    injections = [f"{prefix or 'injected_'}{name}_mw" for name in names]
    return [
        *injections,
        *(f"{prefix}q_{names[i]}_mvar" for i in feeder.controls.q_station),
        f"{prefix}slack_voltage_pu",
        *(prefix + device.column for device in feeder.controls.devices),
    ]


def control_columns(feeder: Feeder, control: Floats, prefix: str = "") -> dict[str, Floats]:
    """Controls as files hold them."""
    controls = feeder.controls
    values = *control.T[: controls.powers], controls.slack_voltage_pu(control)
    columns = dict(zip(control_names(feeder, prefix), values, strict=False))
    return columns | device_columns(feeder, controls.device_settings(control), prefix)


def stored_control(feeder: Feeder, columns: Floats) -> Floats:
    """The inverse: from the columns of ``control_names``, side by side."""
    tap = feeder.controls.tap
    return feeder.controls.compose(columns[:, :tap], columns[:, tap], columns[:, tap + 1 :])
