"""The user's own policies: functions from a ``Sample`` to a control (docs/day.md, "Your own policy")."""

from __future__ import annotations

import re
import reprlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from relaxopf.findings.devices import device_bus
from relaxopf.model.arrays import Floats, texts
from relaxopf.model.controls import factor_for
from relaxopf.model.errors import InputError
from relaxopf.model.holding import scheduled_mw
from relaxopf.model.limits import TOLERANCE_PU
from relaxopf.model.operation import operate
from relaxopf.model.problem import Feeder, Problem
from relaxopf.results.devices import device_maps, named_settings
from relaxopf.results.readings import reading_flags
from relaxopf.results.taps import nearest_taps, resting_tap
from relaxopf.study.timeline import Horizon
from relaxopf.validation.day.inputs import actual_load_mva, replay_wind
from relaxopf.validation.day.policies import POLICIES
from relaxopf.validation.day.samples import Actions, Settled, flag_texts
from relaxopf.validation.day.stores import LIMITED, Account

_KEYS = ("beta", "injected_mw", "q_mvar", "slack_voltage_pu", "position", "ratio")
_NAME = re.compile(r"\w([\w .+()-]{0,38}[\w)])?")
_NOTE_CHARACTERS = 200
_ON_A_TAP_PU = 1e-6


@dataclass(frozen=True, eq=False)
class Trial:
    """What a control would do. Without a solution of the power flow every number is NaN."""

    voltage_pu: dict[str, float]  # at each station
    objective: float  # money an hour
    margin_pu: Floats  # the room that is left at each limit; negative where it is broken
    feasible: bool
    device_voltage_pu: dict[str, float] = field(default_factory=dict)  # at a bank, or behind a regulator


@dataclass(frozen=True, eq=False)
class Sample:
    """What a policy is told. ``power_flow(control)`` tries a control on the network as it is now."""

    time_s: float
    wind_mw: dict[str, float]  # from zero to the rating; for a firm unit, its upper limit
    forecast_mw: dict[str, float]
    slack_voltage_pu: float  # the present tap
    taps_pu: tuple[float, ...]
    power_flow: Callable[[Mapping[str, Any]], Trial] = field(repr=False)
    scheduled_mw: dict[str, float] = field(default_factory=dict)  # of each store, which keeps it unless told
    energy_mwh: dict[str, float] = field(default_factory=dict)  # in each store, before this sample
    position: dict[str, int] = field(default_factory=dict)  # where the devices stand unless told,
    ratio: dict[str, float] = field(default_factory=dict)
    settings: dict[str, tuple[float, ...]] = field(default_factory=dict)  # and all that each can take


OwnPolicy = Callable[[Sample], Mapping[str, Any]]
Policies = (
    str | OwnPolicy | Iterable[str | OwnPolicy | Mapping[str, OwnPolicy]] | Mapping[str, OwnPolicy] | None
)


def sorted_policies(policies: Policies) -> tuple[tuple[str, ...], dict[str, OwnPolicy]]:
    """The built-in policies that are named (all, if none is), and the user's functions by name."""
    entries: Any = policies.split(",") if isinstance(policies, str) else () if policies is None else policies
    named: set[str] = set()
    own: dict[str, OwnPolicy] = {}
    for entry in entries if isinstance(entries, Iterable) and not isinstance(entries, Mapping) else [entries]:
        if isinstance(entry, str):
            if entry.strip() not in POLICIES:
                raise InputError(f"{entry!r} is unknown", place="policies", mend=f"Use {', '.join(POLICIES)}")
            named.add(entry.strip())
            continue
        for name, function in (
            entry.items() if isinstance(entry, Mapping) else [(getattr(entry, "__name__", ""), entry)]
        ):
            _check_own(name, function, [*POLICIES, *own])
            own[name] = function
    return tuple(name for name in POLICIES if name in named or not named), own


def _check_own(name: Any, function: Any, taken: list[str]) -> None:
    if not callable(function):
        mend = "Give the name of a built-in policy, or a function of one sample"
        raise InputError(f"{reprlib.repr(function)} is not a function", place="policies", mend=mend)
    if name in taken or not (isinstance(name, str) and _NAME.fullmatch(name)):
        mend = 'Give it a name of its own, of up to 40 letters and digits, as in {"droop": function}'
        raise InputError(f"a policy cannot be called {reprlib.repr(name)}", place="policies", mend=mend)


class OwnRun:
    """One function over the horizons of a day, which it is handed in order."""

    def __init__(self, function: OwnPolicy, feeder: Feeder, sample_s: float) -> None:
        self._function, self._feeder = function, feeder
        self._positions = np.r_[resting_tap(feeder), feeder.controls.rest_positions]  # of the integer axes
        self._account = Account(feeder, sample_s)

    def actions(self, horizon: Horizon) -> Actions:
        feeder, wind = self._feeder, replay_wind(horizon)
        usable = np.minimum(wind, feeder.rated_mw)
        actual, planned = (
            horizon.problem.plain.with_loads(actual_load_mva(horizon)),
            scheduled_mw(horizon.problem),
        )
        unsaid, energy = np.where(feeder.controls.firm, 0, usable), np.zeros((len(wind), len(planned)))
        unsaid[:, feeder.stores.station] = planned
        flags, blank = flag_texts(reading_flags(feeder, horizon.actual_mw)), texts([""] * len(wind))
        control, notes = np.zeros((len(wind), feeder.controls.axes)), blank.copy()
        for i, time_s in enumerate(horizon.time_s.tolist()):
            if horizon.problem.fixed_devices is not None:
                self._positions = np.r_[self._positions[0], horizon.problem.fixed_devices]
            now = self._positions
            present = feeder.controls.settings_at(np.r_[np.zeros(feeder.controls.powers), now][None])[0]
            sample = Sample(
                time_s,
                _by_name(feeder, usable[i]),
                _by_name(feeder, horizon.forecast.mean_mw),
                float(present[0]),
                tuple(feeder.taps_pu.tolist()),
                partial(_trial, actual[i], usable[i], unsaid[i], now),
                dict(zip(feeder.store_names, planned.tolist(), strict=True)),
                dict(zip(feeder.store_names, self._account.energy_mwh.tolist(), strict=True)),
                *device_maps(feeder, present[1:]),
                {device.name: tuple(device.settings.tolist()) for device in feeder.controls.devices},
            )
            try:
                control[i], note = _read(feeder, usable[i], unsaid[i], now, self._function(sample))
                flag = "out_of_range" if note else ""
            except (Exception, SystemExit) as error:  # whatever one sample runs into, the day goes on
                control[i] = np.r_[feeder.controls.idle(usable[[i]], 0)[0, : feeder.controls.powers], now]
                flag, note = "policy_failed", f"{type(error).__name__}: {error}"
            printable = "".join(letter if letter.isprintable() else " " for letter in note[:_NOTE_CHARACTERS])
            self._positions = control[i, feeder.controls.powers :].copy()
            flags[i] = " ".join(filter(None, [flags[i], flag, LIMITED * self._account.spend(control[i])]))
            notes[i], energy[i] = printable, self._account.energy_mwh
        beta = factor_for(control[:, : wind.shape[1]], wind)
        actions = Actions(blank, blank, beta, control, flags, notes)
        return Settled(**vars(actions), energy_mwh=energy) if feeder.stores else actions


def _trial(problem: Problem, wind_mw: Floats, unsaid_mw: Floats, positions: Floats, answer: Any) -> Trial:
    feeder = problem.feeder
    state = operate(problem, _read(feeder, wind_mw, unsaid_mw, positions, answer, clip=False)[0][None])
    voltage = _by_name(feeder, np.abs(state.voltage_pu[0, list(feeder.station_buses)]))
    at_devices = {
        d.name: float(abs(state.voltage_pu[0, device_bus(feeder, d)])) for d in feeder.controls.devices
    }
    return Trial(voltage, float(state.objective[0]), -state.excess_pu[0], bool(state.feasible[0]), at_devices)


def _read(
    feeder: Feeder, wind_mw: Floats, unsaid_mw: Floats, positions: Floats, answer: Any, *, clip: bool = True
) -> tuple[Floats, str]:
    """The control that an answer stands for, and in words what had to be moved into range."""
    controls = feeder.controls
    if not isinstance(answer, Mapping) or not set(answer) <= set(_KEYS):
        raise ValueError(f"a control is a dict with some of {', '.join(_KEYS)}, not {reprlib.repr(answer)}")
    beta, injected, mvar = (_station_numbers(feeder, key, answer.get(key)) for key in _KEYS[:3])
    if (np.isfinite(beta) & np.isfinite(injected)).any():
        raise ValueError("a station has both beta and injected_mw")
    asked = np.r_[np.where(np.isfinite(beta), beta * wind_mw, injected), mvar[controls.q_station], positions]
    unsaid = np.r_[unsaid_mw, np.zeros(len(controls.q_station)), positions]
    wanted = np.where(np.isnan(asked), controls.clip(unsaid[None], wind_mw[None])[0], asked)
    control = controls.clip(wanted[None], wind_mw[None])[0] if clip else wanted

    tolerance = TOLERANCE_PU * feeder.network.base_mva
    mvar[controls.q_station] = 0  # what is left is asked of stations without reactive power
    moved = {
        *controls.station[np.abs(control - asked)[: controls.powers] > tolerance],
        *np.flatnonzero(np.abs(mvar) > tolerance),
    }
    places = [f"station {feeder.station_names[station]}" for station in sorted(moved)]
    if (voltage := answer.get("slack_voltage_pu")) is not None:
        if not np.isfinite(voltage := float(voltage)):
            raise ValueError(f"slack_voltage_pu is {voltage}")
        control[controls.tap] = tap = int(
            nearest_taps(feeder, np.clip([voltage], *feeder.taps_pu[[0, -1]]))[0]
        )
        if abs(voltage - feeder.taps_pu[tap]) > _ON_A_TAP_PU:
            places.append(f"slack_voltage_pu {voltage:g}")
    for device, setting in named_settings(feeder, answer).items():
        miss = np.abs(controls.devices[device].settings - setting)
        control[controls.tap + 1 + device] = miss.argmin()
        if miss.min() > _ON_A_TAP_PU:
            places.append(f"{controls.devices[device].column} {setting:g}")
    return control, f"out of range: {', '.join(places)}" if places else ""


def _station_numbers(feeder: Feeder, key: str, given: Any) -> Floats:
    """One number a station, from a dict, a list or one number for all; NaN where none is given."""
    names = feeder.station_names
    if given is None:
        return np.full(len(names), np.nan)
    if hasattr(given, "keys"):
        named = dict(given)
        for name in named.keys() - set(names):
            raise ValueError(f"{key} names no station: {name!r}")
        values = np.array([named.get(name, np.nan) for name in names], float)
        said = [name in named for name in names]
    else:
        values, said = np.array(given, float), [True] * len(names)
        values = np.full(len(names), values) if values.ndim == 0 else values
    if values.shape != (len(names),) or not np.isfinite(values[said]).all():
        raise ValueError(
            f"{key} needs a finite number for each of {len(names)} station(s), not {reprlib.repr(given)}"
        )
    return values


def _by_name(feeder: Feeder, values: Floats) -> dict[str, float]:
    return dict(zip(feeder.station_names, values.tolist(), strict=True))
