"""A solved table in use: from measured wind to a control, by the paper's rule of rounding up."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path

import numpy as np

from relaxopf.model.arrays import Bools, Floats, Ints
from relaxopf.model.controls import ControlSpace, factor_for
from relaxopf.model.errors import InputError
from relaxopf.model.problem import Feeder
from relaxopf.model.scenarios import cell_floors, select_rows
from relaxopf.results.devices import device_maps
from relaxopf.results.readings import (
    READING_FLAGS,
    Winds,
    many_readings,
    one_reading,
    reading_flags,
    taken_wind,
)
from relaxopf.results.status import CellVerdict
from relaxopf.results.table import Table
from relaxopf.results.taps import resting_tap, tap_positions

LOOKUP_POLICIES = ("factor", "cap")
FLAGS = (*READING_FLAGS, "no_control", "cell_not_safe")


@dataclass(frozen=True)
class Control:
    """What to command. Under ``factor`` a wind station injects ``beta`` times its wind; under ``cap``, its
    wind up to ``cap_mw``, and ``beta`` is the factor that this amounts to at the measured wind."""

    row: int  # the selected row, from 1
    beta: dict[str, float]
    cap_mw: dict[str, float]
    slack_voltage_pu: float
    flags: tuple[str, ...]
    firm_mw: dict[str, float] = field(default_factory=dict, kw_only=True)  # each firm unit's output
    q_mvar: dict[str, float] = field(default_factory=dict, kw_only=True)  # at the measured wind
    q_per_mw: dict[str, float] = field(default_factory=dict, kw_only=True)  # where q follows the injection
    tap_position: int | None = field(default=None, kw_only=True)
    position: dict[str, int] = field(default_factory=dict, kw_only=True)  # of each bank and named transformer
    ratio: dict[str, float] = field(default_factory=dict, kw_only=True)  # of each regulator


@dataclass(frozen=True, eq=False)
class Controls:
    """``Control`` for many measurements, one line each and a column for every station."""

    row: Ints
    beta: Floats  # NaN for a firm unit
    cap_mw: Floats  # for a firm unit, its output
    slack_voltage_pu: Floats
    flags: Bools  # measurements x FLAGS
    q_mvar: Floats  # measurements x reactive stations, at the measured wind
    cap_q_mvar: Floats  # the same, where each station injects its cap
    device_settings: Floats = field(default_factory=lambda: np.zeros((0, 0)))  # positions, then ratios

    @property
    def doubted(self) -> Bools:
        """Borrowed, or of a cell that is not proved safe."""
        return self.flags[:, FLAGS.index("no_control")] | self.flags[:, FLAGS.index("cell_not_safe")]


class LookupTable:
    """Selects controls from a table. docs/day.md gives the rules for odd readings and empty rows."""

    def __init__(self, table: Table) -> None:
        if table.levels_mw is None:
            raise InputError("these rows are not a lookup table", mend="Build one with `relaxopf table`")
        self.table, self.levels_mw = table, table.levels_mw
        self.stations = table.problem.feeder.station_names

    @classmethod
    def load(cls, folder: str | PathLike[str]) -> LookupTable:
        """The table that ``relaxopf table`` wrote to ``folder``, or one of a day's ``horizons/NNNNN``."""
        from relaxopf.results.store import read_table

        if (Path(folder) / "horizons").is_dir():
            mend = f"Name one, such as {Path(folder, 'horizons', '00001')}"
            raise InputError("a day holds many tables", folder, mend=mend)
        table = read_table(Path(folder))
        try:
            return cls(table)
        except InputError as error:
            raise InputError(error.cause, folder, mend=error.mend) from None

    @cached_property
    def held(self) -> tuple[LookupTable, ...]:
        """With a tap cost, the table of each tap that may be fixed."""
        return tuple(LookupTable(table) for table in self.table.held)

    def select(self, wind_mw: Winds, policy: str = "factor") -> Control:
        """The control for one measurement. ``None``, NaN or an absent name is a missing reading."""
        feeder = self.table.problem.feeder
        return one_control(feeder, self.select_many(one_reading(wind_mw, feeder)[None], policy), 0)

    def select_many(self, wind_mw: Floats, policy: str = "factor") -> Controls:
        """The controls for an array of measurements x stations, or for a frame with a column a station."""
        check_policy(policy)
        feeder = self.table.problem.feeder
        measured = many_readings(wind_mw, feeder)
        wind = np.minimum(taken_wind(feeder, measured, feeder.rated_mw), feeder.rated_mw)
        return row_controls(self.table, select_rows(feeder, self.levels_mw, wind), measured, policy)

    def fallback(self, wind_mw: Floats) -> tuple[Floats, Floats]:
        """Caps and slack voltages for winds (cases x stations) that have no control of their own."""
        control = borrowed(self.table, wind_mw)
        return control[:, : len(self.stations)], self.table.problem.feeder.controls.slack_voltage_pu(control)


def row_controls(table: Table, row: Ints, measured_mw: Floats, policy: str) -> Controls:
    """What these rows (from 0) command under a policy, each at its measurement."""
    feeder, rows, safety = table.problem.feeder, table.rows, table.safety
    controls = feeder.controls
    wind = taken_wind(feeder, measured_mw, np.where(controls.firm, rows.wind_mw[0], feeder.rated_mw))
    control, empty = table.control[row], ~rows.has_control[row]
    capped = np.zeros(len(row), bool)
    if safety is not None and safety.caps is not None:  # a cell that no factor serves may have a cap
        capped = empty & np.isfinite(safety.caps.control[row, controls.tap])
        control[capped] = safety.caps.control[row[capped]]
    if (lacking := empty & ~capped).any():
        control[lacking] = borrowed(table, wind[lacking])
    cap, cap_q = control[:, : controls.stations], control[:, controls.reactive]

    # A factor on more wind than the row was solved for would inject more than the row allows.
    limited = (wind > feeder.rated_mw) | empty[:, None] | (policy == "cap")
    beta = np.where(limited, factor_for(cap, wind), rows.beta[row])
    beta[empty[:, None] & (cap == 0)] = 0
    beta[:, controls.firm] = np.nan

    no_control = lacking if policy == "cap" else empty
    not_safe = np.zeros(len(row), bool)
    if safety is not None:
        not_safe = ~no_control & (getattr(safety, policy).verdict[row] != CellVerdict.SAFE)
    flags = np.column_stack([reading_flags(feeder, measured_mw), no_control, not_safe])
    q_mvar = (
        controls.at_wind("factor", control, beta, wind, wind)[:, controls.reactive] if cap_q.size else cap_q
    )
    voltage, devices = controls.slack_voltage_pu(control), controls.device_settings(control)
    return Controls(row + 1, beta, cap, voltage, flags, q_mvar, cap_q, devices)


def applied(controls: ControlSpace, chosen: Controls, policy: str, wind_mw: Floats) -> Floats:
    """Measurements x axes: what the stations do with these commands at the wind that really blows."""
    control = controls.compose(
        np.hstack([chosen.cap_mw, chosen.cap_q_mvar]), chosen.slack_voltage_pu, chosen.device_settings
    )
    beta = chosen.beta if policy == "factor" else np.ones(chosen.beta.shape)
    return controls.at_wind(policy, control, beta, chosen.cap_mw, wind_mw)


def borrowed(table: Table, wind_mw: Floats) -> Floats:
    """Controls, to be used as caps, for winds that have none of their own.

    They come from the row whose injections the wind falls least short of, and among equals from
    the one that earns most. With no shortfall that row's feasible state is reproduced exactly. If
    no row has a control the stations stop, at the tap nearest the network's set point.
    """
    rows, feeder = table.rows, table.problem.feeder
    controls, donors = feeder.controls, np.flatnonzero(rows.has_control)
    if not len(donors):
        idle = controls.idle(wind_mw, resting_tap(feeder))
        return np.where(controls.integer, np.clip(idle, *table.problem.box(wind_mw)), idle)
    donors = donors[np.argsort(-rows.objective[donors], kind="stable")]
    control = table.control[donors]
    needed = control[:, : controls.stations]
    if table.safety is not None and table.levels_mw is not None:
        safe = table.safety.factor.verdict[donors, None] == CellVerdict.SAFE  # so it holds down to its floor
        needed = np.where(
            safe & ~controls.firm, (rows.beta * cell_floors(feeder, table.levels_mw))[donors], needed
        )
    best = [np.argmin(np.maximum(needed - wind, 0).sum(axis=1)) for wind in wind_mw]
    return control[best]


def one_control(feeder: Feeder, chosen: Controls, line: int) -> Control:
    controls, names = feeder.controls, feeder.station_names

    def by_name(stations: Ints, values: Floats) -> dict[str, float]:
        return {names[station]: value + 0.0 for station, value in zip(stations, values.tolist(), strict=True)}

    position, ratio = device_maps(feeder, chosen.device_settings[line])
    wind, firm, cap = np.flatnonzero(~controls.firm), np.flatnonzero(controls.firm), chosen.cap_mw[line]
    follows = controls.follows_wind[controls.stations :]
    mw, mvar = cap[controls.q_station[follows]], chosen.cap_q_mvar[line, follows]
    return Control(
        int(chosen.row[line]),
        by_name(wind, chosen.beta[line, wind]),
        by_name(wind, cap[wind]),
        float(chosen.slack_voltage_pu[line]),
        flag_names(chosen.flags[line]),
        firm_mw=by_name(firm, cap[firm]),
        q_mvar=by_name(controls.q_station, chosen.q_mvar[line]),
        q_per_mw=by_name(
            controls.q_station[follows], np.divide(mvar, mw, out=np.zeros(len(mw)), where=mw != 0)
        ),
        tap_position=tap_positions(feeder, chosen.slack_voltage_pu[[line]])[0],
        position=position,
        ratio=ratio,
    )


def check_policy(policy: str) -> None:
    if policy not in LOOKUP_POLICIES:
        raise InputError(f"{policy!r} is unknown", place="policy", mend="Use factor or cap")


def flag_names(flags: Bools) -> tuple[str, ...]:
    """The names in one line of ``Controls.flags``, or in its first columns."""
    return tuple(name for name, raised in zip(FLAGS, flags.tolist(), strict=False) if raised)
