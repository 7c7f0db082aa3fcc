"""The series of a starter study, from the profiles that its network carries."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from relaxopf.model.arrays import Floats, texts
from relaxopf.model.equipment import Unit
from relaxopf.readers.pandapower.profiles import TIMEZONE, Profiles
from relaxopf.results.files import csv_text
from relaxopf.study.units import bus_value, toml_lines, toml_value

_DECIMALS = 8
_Mix = tuple[tuple[str, float], ...]  # columns, with their shares of a bus's load; "" is a constant


@dataclass(frozen=True)
class StarterSeries:
    study_lines: list[str]
    text: str  # of the CSV file


def starter_series(
    profiles: Profiles, loads: Sequence[Unit], stations: Sequence[tuple[dict[str, Any], Unit]], file: str
) -> StarterSeries:
    """Buses whose loads mix the same profiles alike share a ``[[loads]]`` section."""
    columns: dict[str, Any] = {"time": texts(profiles.time)}
    lines = [
        "[day]",
        "horizon_s = 900",
        "sample_s = 900",
        "",
        "# The network's profiles. --date picks a day.",
    ]
    lines += ["[series]", *toml_lines({"file": file, "timezone": TIMEZONE}), "", "[series.columns]"]
    for keys, unit in stations:
        if unit.role == "generator" and unit.profile in profiles.factors and unit.power_mva.real > 0:
            columns[unit.profile] = profiles.factors[unit.profile]
            place = toml_value({"column": unit.profile, "scale": unit.power_mva.real})
            kinds = ("forecast",) if "sigma_pu" in keys else ("forecast", "actual")
            lines += [f"{toml_value(keys['name'] + f'_{kind}_mw')} = {place}" for kind in kinds]

    by_bus, by_mix = defaultdict(list), defaultdict(list)
    for unit in loads:
        by_bus[unit.bus_id].append(unit)
    for bus, units in by_bus.items():
        by_mix[_mix(profiles, units, "p"), _mix(profiles, units, "q")].append(bus_value(bus))
    for number, (mixes, buses) in enumerate(by_mix.items(), 1):
        name = f"loads{number}"
        named = sorted({column.rpartition("_")[0] for mix in mixes for column, _ in mix} - {""})
        lines += ["", f"[[loads]]  # {toml_value(named)}", *toml_lines({"name": name, "buses": buses})]
        for column, mix in zip((f"{name}_scale", f"{name}_q_scale"), mixes, strict=True):
            columns[column] = _factor(profiles, mix)
    return StarterSeries(lines, csv_text(columns))


def _mix(profiles: Profiles, units: Sequence[Unit], part: str) -> _Mix:
    sizes: defaultdict[str, float] = defaultdict(float)
    for unit in units:
        column, power = f"{unit.profile}_{part}load", unit.power_mva
        sizes[column * (column in profiles.factors)] += power.real if part == "p" else power.imag
    total = sum(sizes.values())
    shares = ((column, round(size / total, 12)) for column, size in sorted(sizes.items()) if size)
    return tuple(shares) if total else (("", 1.0),)


def _factor(profiles: Profiles, mix: _Mix) -> Floats:
    constant = np.ones(len(profiles.time))
    return np.sum([share * profiles.factors.get(column, constant) for column, share in mix], axis=0).round(
        _DECIMALS
    )
