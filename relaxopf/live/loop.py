"""The live loop: a control for each measurement at once, while the next table builds in the background."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

from relaxopf.live.answers import Direct, FromTables, LiveControl
from relaxopf.live.messages import (
    CONDITIONS,
    KEYS,
    TAP_KEYS,
    Time,
    echo,
    next_horizon,
    read_line,
    read_winds,
    reported_tap,
    seconds,
)
from relaxopf.live.tables import Notify, Schedule
from relaxopf.live.timetable import InForce, Slot, Timetable
from relaxopf.model.errors import InputError
from relaxopf.model.holding import following
from relaxopf.results.lookup import LOOKUP_POLICIES, LookupTable
from relaxopf.results.readings import Winds, measured_names, one_reading
from relaxopf.results.table import Settings
from relaxopf.results.taps import TapKeeper
from relaxopf.study.load import Study
from relaxopf.workers.local import check_workers

_WARNINGS = 20


class LiveLoop:
    """Answers measurements from the table in force. Use it in a ``with`` block, from one thread.

    It starts with ``table``, or else first builds one for the study's own forecast. With ``wait`` a
    measurement waits for a table that is due, or for its solve, which makes a replay repeatable.
    ``notify`` receives the events of docs/live.md, some of them from a background thread.
    """

    def __init__(
        self,
        study: Study,
        settings: Settings,
        *,
        policy: str = "factor",
        workers: int = 1,
        table: LookupTable | None = None,
        wait: bool = False,
        notify: Notify | None = None,
    ) -> None:
        _check_options(study, settings, policy, table)
        check_workers(workers)
        self._study, self._feeder, self._wait = study, study.problem.feeder, wait
        self._notify: Notify = notify or (lambda event: None)
        self._forecasts = self._lines = 0
        self._last: LiveControl | None = None
        self._now_s: float | None = None  # of the last measurement that had one
        self._warned: set[str] = set()
        self._keeper, self._tables = TapKeeper(self._feeder, study.sample_s), policy in LOOKUP_POLICIES
        self._policy = (
            FromTables(policy, self._keeper)
            if self._tables
            else Direct(self._keeper, settings, study.sample_s, table, wait)
        )
        stores = self._feeder.stores
        problem = following(study.problem, 0 * stores.energy_mwh) if stores else study.problem
        first = Slot(0, problem, study.forecast, None, {}, table, self._tables)
        self._in_force = InForce(first, first, False)  # at the last measurement
        self._schedule = Schedule(Timetable(first, study.horizon_s), settings, workers, self._notify)
        try:
            self._schedule.wait()
            if not first.ready:
                raise InputError(f"the first table could not be built: {first.error}", study.name)
            if isinstance(self._policy, Direct):
                self._policy.start(first)
            self._notify(self._ready_event(policy))
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop the background process. A table that is being built is dropped."""
        self._schedule.close()
        self._policy.close()

    def wait(self) -> None:
        """Return once every forecast so far has its table, or has failed."""
        self._schedule.wait()

    def forecast(
        self,
        wind_mw: Winds,
        *,
        time: Time = None,
        load_scale: float | None = None,
        active_per_mwh: float | None = None,
        reactive_per_mvarh: float | None = None,
        stores_mw: Mapping[str, float] | None = None,
        load_scales: Mapping[str, float] | None = None,
        position: Mapping[str, int] | None = None,
        ratio: Mapping[str, float] | None = None,
    ) -> int:
        """Start a table for the horizon that begins at ``time`` (default: now), and return its number.

        ``stores_mw`` has each store's scheduled injection; one that it leaves out rests. ``position`` and
        ``ratio`` hold the devices for this horizon.
        """
        conditions = dict(zip(CONDITIONS, (load_scale, active_per_mwh, reactive_per_mvarh), strict=True))
        return self._add(
            wind_mw,
            {
                "time": time,
                "stores_mw": stores_mw,
                "load_scales": load_scales,
                "position": position,
                "ratio": ratio,
                **conditions,
            },
        )

    def measure(
        self,
        wind_mw: Winds,
        *,
        time: Time = None,
        slack_voltage_pu: float | None = None,
        tap_position: int | None = None,
    ) -> LiveControl:
        """The control for one measurement, which may report where the tap really stands."""
        return self._measure(
            wind_mw, seconds(time), reported_tap(self._feeder, slack_voltage_pu, tap_position)
        )

    def handle(self, line: str | bytes) -> dict[str, Any] | None:
        """The answer to one line of input, ready for JSON; ``None`` for a good forecast or a blank line."""
        self._lines += 1
        message: dict[str, Any] | None = None
        try:
            message = read_line(line, self._feeder)
            control = None if message is None else self._act(message)
        except InputError as error:
            fallback = "The last control is repeated." if self._last else "Every reading counts as missing."
            control = (self._last or self._answer({})).flagged(
                "bad_line", f"Line {self._lines}: {error} {fallback}"
            )
        if control is None:
            return None
        return {"type": "control", "line": self._lines, **echo(message or {}), **control.for_json()}

    def _ready_event(self, policy: str) -> dict[str, Any]:
        measured = measured_names(self._feeder)
        event = {"type": "ready", "stations": list(measured), "policy": policy}
        firm = [name for name in self._feeder.station_names if name not in measured]
        return event | ({"firm_units": firm} if firm else {})

    def _act(self, message: dict[str, Any]) -> LiveControl | None:
        for key in message.keys() - KEYS[message["type"]] - self._warned:
            if len(self._warned) < _WARNINGS:
                self._warned.add(key)
                known = ", ".join(KEYS[message["type"]])
                note = f"The key {key[:40]!r} is ignored; a {message['type']} has {known}."
                self._notify({"type": "warning", "line": self._lines, "note": note})
        winds, complaints = read_winds(message.get("wind_mw"), self._feeder)
        if message["type"] == "forecast":
            if complaints:
                raise InputError("; ".join(complaints), mend="The forecast is dropped")
            self._add(winds, message)
            return None

        # What can be read of a measurement is worth more than the last control.
        notes = (
            [f"{'; '.join(complaints)}. A reading that cannot be used counts as missing."]
            if complaints
            else []
        )
        try:
            tap = reported_tap(self._feeder, *map(message.get, TAP_KEYS))
        except InputError as error:
            tap = None
            notes.append(f"{error} The tap counts as last commanded.")
        try:
            time_s = seconds(message.get("time"))
        except InputError as error:
            time_s = None
            notes.append(f"{error} The last measurement's time is used.")
        control = self._measure(winds, time_s, tap)
        return control.flagged("bad_line", f"Line {self._lines}: {' '.join(notes)}") if notes else control

    def _measure(self, wind_mw: Winds, time_s: float | None, tap: int | None) -> LiveControl:
        measured_mw = one_reading(wind_mw, self._feeder)
        self._now_s = self._now_s if time_s is None else time_s
        self._keeper.tap = self._keeper.tap if tap is None else tap
        self._in_force = self._schedule.in_force(self._now_s, self._wait)
        return self._answer(measured_mw)

    def _answer(self, wind_mw: Winds) -> LiveControl:
        due, used = self._in_force.due, self._in_force.used
        control = self._policy.answer(due, used, one_reading(wind_mw, self._feeder))
        what = "table" if self._tables else "forecast"
        if self._in_force.late:
            note = f"Earlier measurements were in a later horizon; {what} {used.number} answers."
            control = control.flagged("late_measurement", note)
        if used is not due:
            state = f"failed ({due.error})" if due.error else "is not ready"
            control = control.flagged(
                "late_table", f"Table {due.number} {state}; table {used.number} answers."
            )
        elif used.is_over(self._now_s, self._study.horizon_s):
            note = (
                f"The horizon of {what} {used.number} is over and no newer forecast is due; it still answers."
            )
            control = control.flagged("stale_table", note)
        self._last = control
        return control

    def _add(self, wind_mw: Winds, message: dict[str, Any]) -> int:
        problem, forecast = next_horizon(self._study, wind_mw, message)
        start_s = seconds(message.get("time"))
        slot = Slot(self._forecasts + 1, problem, forecast, start_s, echo(message), needs_table=self._tables)
        self._forecasts += 1
        self._schedule.add(slot)
        return slot.number


def serve(
    study: Study,
    settings: Settings,
    lines: Iterable[str | bytes],
    write: Callable[[str], object],
    **options: Any,
) -> None:
    """Answer ``lines`` until they end. ``write`` gets each control as one line of JSON, with its newline.

    The options are those of ``LiveLoop``.
    """
    with LiveLoop(study, settings, **options) as loop:
        for line in lines:
            if (answer := loop.handle(line)) is not None:
                write(json.dumps(answer, allow_nan=False) + "\n")


def _check_options(study: Study, settings: Settings, policy: str, table: LookupTable | None) -> None:
    if policy not in (*LOOKUP_POLICIES, "direct"):
        raise InputError(f"{policy!r} is unknown", place="policy", mend="Use factor or cap, or direct")
    if policy == "direct" and settings.safe:
        cause = "it is about tables, and the policy direct builds none"
        raise InputError(cause, place="safe", mend="Use the policy factor or cap, or leave it out")
    if table is not None and table.table.problem.feeder != study.problem.feeder:
        mend = "Build it from this study with `relaxopf table`"
        raise InputError("it was built for another network, stations or limits", place="table", mend=mend)
    if table is not None and study.problem.feeder.stores:
        cause = "a table that was built by itself would discharge the stores without end"
        raise InputError(cause, place="table", mend="Leave it out, and send stores_mw with each forecast")
    if table is not None and settings.safe and not table.table.settings.safe:
        raise InputError("it is not a safe table", place="table", mend="Build it with --safe")
