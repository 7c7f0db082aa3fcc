"""The network's generators, storage and loads as a study sees them, and the stations that stand for them."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from relaxopf.model.equipment import UNLIMITED, Range, Unit
from relaxopf.model.network import Network
from relaxopf.study.names import label_of, own_name

_LARGEST = 1e6  # of a study's powers


def units_of(network: Network) -> list[Unit]:
    """The network's generators in their order, at the power that it gives them; then loads and slacks."""
    known, gen, ids = {unit.name: unit for unit in network.units}, network.generators, network.buses.id
    found = [
        replace(known.get(name, Unit(name, "generator", "")), bus_id=ids[bus], power_mva=complex(p, q))
        for name, bus, p, q in zip(gen.name, gen.bus, gen.p_mw, gen.q_mvar, strict=True)
    ]
    present = set(ids)
    for unit in network.units:
        bus_id = network.aliases.get(unit.bus_id, unit.bus_id)
        if bus_id in present and (unit.role == "load" or unit.name in network.slacks.name):
            found.append(replace(unit, bus_id=bus_id))
    return found


def holding_voltage(network: Network) -> set[str]:
    return set(network.generators.name[np.isfinite(network.generators.v_set_pu)])


def _filled(limits: Range, set_point: float) -> Range:
    """A side without a limit stays at the set point."""
    low, high = limits
    low, high = (
        (min(set_point, high) if math.isinf(low) else low),
        (max(set_point, low) if math.isinf(high) else high),
    )
    return max(low, -_LARGEST), min(high, _LARGEST)


def reactive_keys(unit: Unit) -> dict[str, Any]:
    """The file's range of reactive power, or else its set point."""
    low, high = _filled(unit.q_mvar, unit.power_mva.imag)
    return {"q_mvar": {"min": low, "max": high}} if low or high else {}


def firm_keys(unit: Unit) -> dict[str, Any]:
    """The station that does what the file allows this unit."""
    keys: dict[str, Any] = {"name": own_name(unit.name) or unit.name, "replaces": label_of(unit.name)}
    low, high = _filled(unit.p_mw, unit.power_mva.real)
    if high < 0 and low < high:  # no station is held below zero, so this one is the change from the set point
        low, high = low - unit.power_mva.real, max(high - unit.power_mva.real, 0.0)
        keys = {"name": keys["name"], "bus": bus_value(unit.bus_id)}
    keys |= {"sigma_pu": 0, "rated_mw": max(high, 0.0), "forecast_mw": max(high, 0.0)}
    return keys | ({"min_mw": low} if low else {}) | (reactive_keys(unit) if "replaces" in keys else {})


def store_keys(unit: Unit) -> dict[str, Any] | None:
    """The store for a storage unit, if the file gives its size and power. It can always charge."""
    (least, size), (low, high) = unit.energy_mwh, unit.p_mw
    high = high if 0 < high <= _LARGEST else unit.rated_mw
    low = low if -_LARGEST <= low < 0 else -(unit.rated_mw or high)
    if not (0 <= least < size and 1e-6 <= min(size, high) <= max(size, high, -low) <= _LARGEST):
        return None
    keys: dict[str, Any] = {"name": own_name(unit.name) or unit.name, "replaces": label_of(unit.name)}
    keys |= {"sigma_pu": 0, "rated_mw": high, "min_mw": low, "energy_mwh": size} | (
        {"min_mwh": least} if least else {}
    )
    keys["initial_mwh"] = (
        min(max(unit.charged * size, least), size) if unit.charged >= 0 else (least + size) / 2
    )
    if 0.01 <= unit.efficiency < 1:
        keys |= dict.fromkeys(("charge_efficiency", "discharge_efficiency"), unit.efficiency)
    return keys


def holder_section(unit: Unit) -> list[str]:
    """The station for a generator that holds its voltage: the optimum chooses its reactive power instead."""
    keys = firm_keys(unit)
    hint = ["# q_mvar = { min = ?, max = ? }  # the network gives no reactive limits"]
    return ["[[stations]]", *toml_lines(keys), *(hint if unit.q_mvar == UNLIMITED else [])]


def bus_value(bus_id: str) -> int | str:
    return int(bus_id) if bus_id.isascii() and bus_id.isdigit() and str(int(bus_id)) == bus_id else bus_id


def toml_value(value: Any, *, exact: bool = False) -> str:
    """Unless ``exact``, a number is rounded to ten digits."""
    if isinstance(value, Mapping):
        return "{ " + ", ".join(toml_lines(value, exact=exact)) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(toml_value(each, exact=exact) for each in value) + "]"
    if isinstance(value, float):
        return repr(value) if exact else f"{value + 0.0:.10g}"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def toml_lines(keys: Mapping[str, Any], *, exact: bool = False) -> list[str]:
    names = (key if re.fullmatch(r"[\w-]+", key, re.ASCII) else toml_value(key) for key in keys)
    return [
        f"{name} = {toml_value(value, exact=exact)}" for name, value in zip(names, keys.values(), strict=True)
    ]
