"""The devices' settings by name, as files, policies and the live loop give them (docs/devices.md)."""

from __future__ import annotations

import math
import re
import reprlib
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from relaxopf.model.arrays import Floats
from relaxopf.model.devices import Capacitor, Regulator
from relaxopf.model.problem import Feeder

_POSITION = re.compile(r"(exact_|relaxed_)?position_")


def device_columns(feeder: Feeder, settings: Floats, prefix: str = "") -> dict[str, Any]:
    """From rows x devices: each one's position, where it has one, and each regulator's ratio."""
    columns: dict[str, Any] = {}
    for device, values in zip(feeder.controls.devices, settings.T, strict=True):
        if isinstance(device, Regulator):
            columns[prefix + device.column] = values
            if not device.tap_positions:
                continue
            values = _looked_up(values, device.ratios, device.tap_positions)
        whole = [None if math.isnan(position) else int(position) for position in values.tolist()]
        columns[f"{prefix}position_{device.name}"] = np.array(whole, object)
    return columns


def is_position(column: str) -> bool:
    """Whether a column holds whole numbers, some of which may be missing."""
    return column == "tap_position" or bool(_POSITION.match(column))


def ratios_of(regulator: Regulator, tap_positions: Floats) -> Floats:
    """NaN for a position that its transformer does not have."""
    return _looked_up(tap_positions, regulator.tap_positions, regulator.ratios)


def _looked_up(given: Floats, keys: tuple[float, ...], values: tuple[float, ...]) -> Floats:
    known = dict(zip(keys, values, strict=False))
    return np.array([known.get(key, np.nan) for key in given.tolist()], float)


def device_maps(feeder: Feeder, settings: Floats) -> tuple[dict[str, int], dict[str, float]]:
    """The positions and the ratios of one control."""
    columns = [
        (*name.split("_", 1), value[0]) for name, value in device_columns(feeder, settings[None]).items()
    ]
    positions = {name: int(value) for kind, name, value in columns if kind == "position"}
    return positions, {name: float(value) for kind, name, value in columns if kind == "ratio"}


def named_settings(feeder: Feeder, given: Mapping[str, Any]) -> dict[int, float]:
    """The inverse, by device, from the keys ``position`` and ``ratio``. Raises ValueError on others."""
    number, found = {device.name: at for at, device in enumerate(feeder.controls.devices)}, dict[int, float]()
    for kind in ("position", "ratio"):
        if not isinstance(named := {} if given.get(kind) is None else given[kind], Mapping):
            raise ValueError(f"{kind} needs a number for each device's name, not {reprlib.repr(named)}")
        for name, value in named.items():
            device = feeder.controls.devices[number[name]] if name in number else None
            has_position = isinstance(device, Capacitor) or bool(device and device.tap_positions)
            if not (has_position if kind == "position" else isinstance(device, Regulator)):
                raise ValueError(f"{kind} names no device that has one: {reprlib.repr(name)}")
            setting = float(value) if _is_number(value) else math.nan
            if kind == "position" and isinstance(device, Regulator):
                setting = ratios_of(device, np.array([setting]))[0]
            if math.isnan(setting):
                raise ValueError(f"the {kind} of {name} cannot be {reprlib.repr(value)}")
            if abs(found.setdefault(number[name], setting) - setting) > 1e-6:
                raise ValueError(f"the position and the ratio of {name} disagree")
    return found


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and abs(value) < 1e100  # type: ignore[operator]
