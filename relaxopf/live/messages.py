"""Reading the live loop's input: one JSON object a line, as docs/live.md describes it."""

from __future__ import annotations

import json
import math
import reprlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any, BinaryIO

import numpy as np

from relaxopf.model.arrays import Ints
from relaxopf.model.errors import InputError
from relaxopf.model.holding import following
from relaxopf.model.problem import Feeder, Problem
from relaxopf.model.scenarios import Forecast
from relaxopf.results.devices import named_settings
from relaxopf.results.readings import NOISE_PU, Winds, in_brief, measured_names, one_reading
from relaxopf.results.taps import nearest_taps
from relaxopf.study.load import Study

# What a forecast may change, each within the range that a study allows.
CONDITIONS = {"load_scale": (0, 1e6), "active_per_mwh": (-1e12, 1e12), "reactive_per_mvarh": (-1e12, 1e12)}
TAP_KEYS = ("slack_voltage_pu", "tap_position")
KEYS = {
    "measurement": ("type", "wind_mw", "time", "id", *TAP_KEYS),
    "forecast": (
        "type",
        "wind_mw",
        "time",
        "id",
        *CONDITIONS,
        "stores_mw",
        "load_scales",
        "position",
        "ratio",
    ),
}

LONGEST_LINE = 1_000_000  # bytes or characters

_ON_A_TAP = 0.25  # of the least step, by which a reported slack voltage may miss its tap

Time = float | str | datetime | None


def bounded_lines(stream: BinaryIO) -> Iterator[bytes]:
    """The stream's lines. Of one that is too long only the start is kept, for ``read_line`` to refuse."""
    while line := stream.readline(LONGEST_LINE + 1):
        yield line
        while line and not line.endswith(b"\n"):
            line = stream.readline(LONGEST_LINE)


def read_line(line: str | bytes, feeder: Feeder) -> dict[str, Any] | None:
    """The line's object, with a ``type`` that is in ``KEYS``; ``None`` for a blank line."""
    if len(line) > LONGEST_LINE:
        raise InputError(f"it is longer than {LONGEST_LINE:,} bytes", mend="Send one JSON object a line")
    text = (line.decode(errors="replace") if isinstance(line, bytes) else line).lstrip("\ufeff").strip()
    if not text:
        return None
    example = "Send, for example, " + json.dumps(
        {"type": "measurement", "wind_mw": [1.0] * len(measured_names(feeder))}
    )
    try:
        message = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"not JSON ({error.msg} at column {error.colno})", mend=example) from None
    except (ValueError, RecursionError):
        raise InputError("a value is too long or too deeply nested", mend=example) from None
    if not isinstance(message, dict):
        raise InputError("not a JSON object", mend=example)
    message = {key.strip().lower(): value for key, value in message.items()}
    kind = str(message.get("type")).strip().lower()
    if kind not in KEYS:
        raise InputError('"type" must be "forecast" or "measurement"', mend=example)
    return message | {"type": kind}


def read_winds(value: Any, feeder: Feeder) -> tuple[Winds, list[str]]:
    """The readings, ``None`` where there is none, and a complaint for each that is unreadable."""
    complaints, stations, measured = [], feeder.station_names, measured_names(feeder)
    if isinstance(value, dict):
        unknown = [name for name in value if name not in stations]
        complaints += [f"there is no station {reprlib.repr(name)}" for name in unknown[:1]]
        value = [value.get(name) for name in stations]
    elif len(measured) <= 1 and not isinstance(value, list):
        value = [] if value is None else [value]
    if not isinstance(value, list) or len(value) not in (len(stations), len(measured)):
        return [None] * len(stations), [
            f"wind_mw needs one value for each of {in_brief(measured or stations)}"
        ]
    stations = stations if len(value) == len(stations) else measured
    winds = [None if reading is None else _number(reading) for reading in value]
    complaints += [
        f"{reprlib.repr(reading)} for {name} is not a number"
        for name, reading, wind in zip(stations, value, winds, strict=True)
        if wind is None and reading is not None
    ]
    return winds, complaints[:5]


def reported_tap(feeder: Feeder, slack_voltage_pu: Any, tap_position: Any) -> int | None:
    """The position in ``feeder.taps_pu`` that a measurement reports, if it does."""
    taps, found = feeder.taps_pu, set()
    if slack_voltage_pu is not None:
        voltage = _number(slack_voltage_pu)
        tolerance = _ON_A_TAP * np.diff(taps).min(initial=0.02)
        if voltage is None or not np.abs(taps - voltage).min() <= tolerance:
            mend = f"Give one of the study's, from {taps[0]:g} to {taps[-1]:g}"
            raise InputError(
                f"{reprlib.repr(slack_voltage_pu)} is no tap", place="slack_voltage_pu", mend=mend
            )
        found.add(int(nearest_taps(feeder, np.array([voltage]))[0]))
    if tap_position is not None:
        positions: Any = feeder.tap_positions
        if _number(tap_position) not in positions:
            mend = f"Give {min(positions)} to {max(positions)}" if positions else "Give slack_voltage_pu"
            cause = f"{reprlib.repr(tap_position)} is no position of substation.transformer"
            raise InputError(cause, place="tap_position", mend=mend)
        found.add(positions.index(_number(tap_position)))
    if len(found) > 1:
        raise InputError(
            "it is another tap than slack_voltage_pu", place="tap_position", mend="Give one of them"
        )
    return found.pop() if found else None


def seconds(time: Time) -> float | None:
    """A number of seconds, or an ISO 8601 time, on one scale. A time without an offset counts as UTC."""
    if time is None:
        return None
    number = _number(time)
    if number is not None and math.isfinite(number):
        return number
    try:
        moment = time if isinstance(time, datetime) else datetime.fromisoformat(str(time).strip())
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        mend = "Give seconds, or a time such as 2026-10-01T12:00:00Z"
        raise InputError(f"{reprlib.repr(time)} is not a time", place="time", mend=mend) from None


def next_horizon(study: Study, wind_mw: Winds, message: dict[str, Any]) -> tuple[Problem, Forecast]:
    """The study with this forecast, and with the message's ``CONDITIONS`` that are not ``None``."""
    problem, feeder = study.problem, study.problem.feeder
    firm, mean = feeder.controls.firm, one_reading(wind_mw, feeder)
    mean = np.where(firm & np.isnan(mean), study.forecast.mean_mw, mean)
    least = np.maximum(feeder.controls.min_mw, 0)
    for name, value, low, rated in zip(feeder.station_names, mean, least, feeder.rated_mw, strict=True):
        if not low - NOISE_PU * rated <= value <= (1 + NOISE_PU) * rated:
            cause = f"the forecast for {name} is {'missing' if np.isnan(value) else f'{value:g} MW'}"
            raise InputError(cause, place="wind_mw", mend=f"Give a value from {low:g} to {rated:g} MW")
    given: dict[str, Any] = {}
    for key, (low, high) in CONDITIONS.items():
        if (value := message.get(key)) is None:
            continue
        number = _number(value)
        if number is None or not low <= number <= high:
            mend = f"Give a number from {low:g} to {high:g}"
            raise InputError(f"{reprlib.repr(value)} cannot be used", place=key, mend=mend)
        given[key] = number
    scale = given.pop("load_scale", 1.0)
    factors = {column: (-1e6, 1e6) for loads in study.spec.loads for column in loads.columns}
    p_mw, q_mvar = study.scaled_loads(scale, _named_numbers(message, "load_scales", factors))
    problem, mean = (
        replace(problem, load_p_mw=p_mw, load_q_mvar=q_mvar, **given),
        np.clip(mean, least, feeder.rated_mw),
    )
    lo, hi = (end[0, feeder.stores.station] for end in feeder.controls.box(mean[None]))
    wanted = _named_numbers(
        message, "stores_mw", dict(zip(feeder.store_names, zip(lo, hi, strict=True), strict=True))
    )
    if feeder.stores:
        problem = following(problem, np.array([wanted.get(name, 0.0) for name in feeder.store_names]))
    return replace(problem, fixed_devices=_held_devices(feeder, message)), replace(
        study.forecast, mean_mw=mean
    )


def _held_devices(feeder: Feeder, message: dict[str, Any]) -> Ints | None:
    """A forecast holds all devices or none."""
    devices, mend = feeder.controls.devices, "Give each bank's position and each regulator's ratio, or none"
    try:
        settings = named_settings(feeder, message)
    except ValueError as error:
        raise InputError(str(error), mend=mend) from None
    if not settings:
        return None
    misses = [np.abs(device.settings - settings.get(at, np.inf)) for at, device in enumerate(devices)]
    for at, device in enumerate(devices):
        if not misses[at].min() <= 1e-6:
            cause = (
                f"{settings[at]:g} is no setting of {device.name}"
                if at in settings
                else f"{device.name} is left out"
            )
            raise InputError(cause, mend=mend)
    return np.array([miss.argmin() for miss in misses])


def _named_numbers(
    message: dict[str, Any], key: str, ranges: dict[str, tuple[float, float]]
) -> dict[str, float]:
    """The message's object ``key``, in which each of these names may have a number in its range."""
    given, found = {} if message.get(key) is None else message[key], {}
    if not isinstance(given, Mapping) or not given.keys() <= ranges.keys():
        mend = f"Give an object with some of {in_brief(list(ranges))}" if ranges else "The study has none"
        raise InputError(f"{reprlib.repr(given)} cannot be used", place=key, mend=mend)
    for name, value in given.items():
        number, (low, high) = _number(value), ranges[name]
        if number is None or not low - 1e-9 <= number <= high + 1e-9:
            mend = f"Give a number from {low:g} to {high:g}"
            raise InputError(f"{reprlib.repr(value)} cannot be used for {name}", place=key, mend=mend)
        found[name] = min(max(number, low), high)
    return found


def echo(message: dict[str, Any]) -> dict[str, Any]:
    """The line's ``time`` and ``id``, for the answer to carry."""
    return {
        key: value
        for key in ("time", "id")
        if isinstance(value := message.get(key), str | int)
        or (isinstance(value, float) and math.isfinite(value))
    }


def _number(value: Any) -> float | None:
    if not isinstance(value, bool):
        with suppress(TypeError, ValueError, OverflowError):
            return float(value)
    return None
