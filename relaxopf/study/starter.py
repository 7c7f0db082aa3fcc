"""A study that runs as it is, with a station for each generator of a network."""

from __future__ import annotations

import math
import os
import re
import tomllib
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from relaxopf import data
from relaxopf.model.arrays import take
from relaxopf.model.caps import Caps
from relaxopf.model.equipment import UNLIMITED, Unit
from relaxopf.model.errors import InputError
from relaxopf.model.network import Network, islands, restrict
from relaxopf.model.powerflow import base_flow, compile_grid
from relaxopf.readers import read_network
from relaxopf.readers.pandapower.profiles import read_profiles
from relaxopf.readers.tables.loose import LooseTables
from relaxopf.study.document import is_study, plain, study_network
from relaxopf.study.feeder import build_feeder
from relaxopf.study.messages import validate_study
from relaxopf.study.names import label_of, own_name
from relaxopf.study.starter_series import StarterSeries, starter_series
from relaxopf.study.units import (
    bus_value,
    firm_keys,
    holding_voltage,
    reactive_keys,
    store_keys,
    toml_lines,
    toml_value,
    units_of,
)
from relaxopf.study.unused import movable

TABLE_OPTIONS = "--method auto --gap 5e-3"  # quick, whatever the number of stations

_ALONE = 3  # so many stations without a type each keep their own levels
_STATION_ROWS = 25_000  # the most rows times stations, which is about the work of a table
_MOST_ROWS = 343


@dataclass(frozen=True)
class Starter:
    text: str
    notes: list[str]  # that loading it gives
    series: str | None = None  # the text of the file that it names
    has_stores: bool = False


def starter_study(source: str, folder: Path, caps: Caps, series_name: str = "") -> Starter:
    """A study that is to be saved in ``folder``. With a ``series_name``, a network's profiles go there."""
    found = study_network(source, caps)[0] if is_study(source) else source
    whole = read_network(found, caps=caps)
    network = _main_island(whole)
    placed = _stations(network)
    stations = [keys for keys, _ in placed] or [_made_up(network)]
    series = _series(found, network, placed, series_name) if series_name else None
    levels = _fit_table(stations)
    slack = {"bus": bus_value(network.buses.id[network.slacks.bus[0]])} if len(whole.slacks.bus) > 1 else {}
    lines = [
        f"# A relaxopf study. It runs as it is:  relaxopf table FILE {TABLE_OPTIONS} --out results",
        "# Ratings come from the network. Forecasts, prices and the substation's rating are placeholders.",
        "format_version = 1",
        *_network_lines(found, folder),
        "",
        *_voltage_lines(network),
        "",
        "[substation]",
        *toml_lines({"rating_mva": _rating_mva(network, stations), **slack}),
        "# reverse_p = 1.0  # share of the rating that may flow upstream",
        _tap_line(network),
        "",
        "[prices]",
        "active_per_mwh = 50.1",
        "reactive_per_mvarh = 12.0",
        "",
        "[scenarios]",
        f"levels = {levels}  # a table has levels ^ groups rows, here {levels ** _axes(stations):,}",
        "",
        "# Stations of one group share their levels. With sigma_pu = 0 a unit is firm, and adds no rows.",
        "# Add power_factor = 0.95 to a station for reactive power.",
        *([] if placed else ["# The network has no generator, so this one is made up, at its weakest bus."]),
    ]
    text = (
        "\n".join(lines) + "\n" + "\n".join("\n".join(["[[stations]]", *toml_lines(s), ""]) for s in stations)
    )
    text += "\n".join(["", *series.study_lines, ""]) if series else ""
    spec = validate_study(plain(tomllib.loads(text)), source)
    stores = any("energy_mwh" in keys for keys in stations)
    return Starter(text, build_feeder(spec, whole, source)[2], series.text if series else None, stores)


def _series(
    found: object, network: Network, placed: list[tuple[dict[str, Any], Unit]], name: str
) -> StarterSeries | None:
    loads = [unit for unit in units_of(network) if unit.role == "load"]
    named = any(unit.profile for unit in network.units) and str(found).lower().endswith(".json")
    profiles = read_profiles(Path(str(found))) if named and placed else None
    return starter_series(profiles, loads, placed, name) if profiles else None


def _network_lines(found: object, folder: Path) -> list[str]:
    def written(path: str) -> str:
        if os.path.isabs(path) and not Path(path).is_relative_to(folder.absolute()):
            return Path(path).as_posix()
        relative = Path(os.path.relpath(os.path.realpath(path), os.path.realpath(folder))).as_posix()
        return f"./{relative}" if relative == data.FEEDER else relative

    if not isinstance(found, LooseTables):
        return toml_lines({"network": found if found == data.FEEDER else written(str(found))})
    keys = {key: value for key, value in vars(found).items() if value is not None and key != "study"}
    return [
        "",
        "[network]",
        *toml_lines(keys | {key: written(keys[key]) for key in ("branches", "buses") if key in keys}),
    ]


def _generators(network: Network) -> list[Unit]:
    return [unit for unit in units_of(network) if unit.role == "generator"]


def _main_island(network: Network) -> Network:
    """The island with the most generators, and then the most buses."""
    island = islands(network.size, network.branches.from_bus, network.branches.to_bus)
    generators = np.bincount(island[network.generators.bus], minlength=island.max() + 1)
    main = restrict(network, island == np.argmax(generators * network.size + np.bincount(island)))
    if len(main.slacks.bus) > 1:
        cause = f"a study has one slack, but {len(main.slacks.bus)} supply the same island"
        mend = "Open the branches between them, or take all but one out of service"
        raise InputError(cause, network.name, mend=mend)
    return main


def _voltage_lines(network: Network) -> list[str]:
    others = np.arange(network.size) != network.slacks.bus[0]
    low, high = network.buses.v_min_pu[others], network.buses.v_max_pu[others]
    lines = ["[voltage]  # in place of the network's limits", "min_pu = 0.9", "max_pu = 1.1"]
    return [f"# {line}" for line in lines] if ((low > 0) & (low < high) & (high < np.inf)).all() else lines


def _tap_line(network: Network) -> str:
    """The tap stays where it is, unless a calm would then break a voltage limit."""
    labels = movable(network)
    if not labels:
        return "# voltage_pu = { min = 0.95, max = 1.05, step = 0.0125 }  # taps"
    kept = ~np.isin(network.generators.name, [unit.name for unit in _generators(network)])
    calm = np.abs(base_flow(replace(network, generators=take(network.generators, kept))).voltage[:, 0])
    holds = (calm >= network.buses.v_min_pu) & (calm <= network.buses.v_max_pu)
    holds[network.slacks.bus] = True
    key = f"transformer = {toml_value(labels)}"
    return f"# {key}  # move its tap" if holds.all() else f"{key}  # a calm breaks a voltage limit otherwise"


def _stations(network: Network) -> list[tuple[dict[str, Any], Unit]]:
    """One for each generator, and for each storage unit whose size is known."""
    stores = [unit for unit in units_of(network) if unit.role == "storage" and store_keys(unit)]
    units, holding = [*_generators(network), *stores], holding_voltage(network)
    names = Counter(own_name(unit.name) for unit in units)
    stations: list[dict[str, Any]] = []
    for unit in units:
        own, keys = own_name(unit.name), store_keys(unit) or _station(unit, unit.name in holding)
        name = own if names[own] == 1 and own else label_of(unit.name)
        stations.append(keys | {"name": _plain_name(name, stations)})
    return list(zip(stations, units, strict=True))


def _plain_name(name: str, taken: list[dict[str, Any]]) -> str:
    """Fit for a column's heading and a command line."""
    name = re.sub(r"[^\w.-]+", "_", name).strip("_") or "station"
    while any(station["name"] == name for station in taken):
        name += "_"
    return name


def _station(unit: Unit, holds_voltage: bool) -> dict[str, Any]:
    """A wind station, unless the file shows that the unit is none."""
    rated = unit.p_mw[1] if 0 < unit.p_mw[1] <= 1e6 else max(unit.rated_mw, unit.power_mva.real)
    rated = float(f"{rated:.10g}")
    if holds_voltage or unit.p_mw[0] > 0 or rated < 1e-6 or unit.power_mva.real < 0:
        keys = firm_keys(unit)
        if holds_voltage and unit.q_mvar == UNLIMITED:
            keys["q_mvar"] = {"min": -max(rated, 1e-3), "max": max(rated, 1e-3)}
        return keys
    forecast = unit.power_mva.real if 0.1 * rated < unit.power_mva.real < 0.9 * rated else rated / 2
    keys = {"name": "", "replaces": label_of(unit.name), "rated_mw": rated, "forecast_mw": forecast}
    reactive = reactive_keys(unit) if all(map(math.isfinite, unit.q_mvar)) else {}
    keys |= {"source": "solar"} if re.match("pv|solar", unit.kind, re.IGNORECASE) else {}
    return keys | reactive | ({"group": unit.kind} if unit.kind else {})


def _made_up(network: Network) -> dict[str, Any]:
    """At the bus of the highest impedance to the slack, and about as large as the load."""
    if not len(network.branches.name):
        raise InputError("the substation supplies no branch", network.name, mend="Connect a feeder to it")
    others = np.flatnonzero(np.arange(network.size) != network.slacks.bus[0])
    sampled = others[:: math.ceil(len(others) / 500)]
    impedance = compile_grid(network).respond(sampled, np.eye(len(sampled)))[sampled, np.arange(len(sampled))]
    rated = float(f"{max(network.buses.load_p_mw.sum(), 0.01):.2g}")
    bus = bus_value(network.buses.id[sampled[np.argmax(np.abs(impedance))]])
    return {"name": "ws1", "bus": bus, "rated_mw": rated, "forecast_mw": rated / 2}


def _axes(stations: list[dict[str, Any]]) -> int:
    return len({(s.get("group"), "group" in s or s["name"]) for s in stations if "sigma_pu" not in s})


def _fit_table(stations: list[dict[str, Any]]) -> int:
    """Group the stations until the table is small, and return as many levels as it then has room for."""
    most = max(min(_STATION_ROWS // len(stations), _MOST_ROWS), 16)
    measured = [station for station in stations if "sigma_pu" not in station]
    untyped = [station for station in measured if "group" not in station]
    if len(untyped) > _ALONE or 2 ** _axes(stations) > most:
        for station in untyped:
            station["group"] = "other" if len(untyped) < len(measured) else "all"
    while 2 ** _axes(stations) > most:
        sizes: Counter[str] = Counter()
        for station in measured:
            sizes[station["group"]] += station["rated_mw"]
        smallest = min((group for group in sizes if group != "other"), key=lambda group: sizes[group])
        for station in measured:
            station["group"] = "other" if station["group"] == smallest else station["group"]
    return next(levels for levels in (7, 5, 4, 3, 2) if levels ** _axes(stations) <= most)


def _rating_mva(network: Network, stations: list[dict[str, Any]]) -> float:
    """Large enough not to bind, so that the network's own ratings do."""
    load = np.hypot(network.buses.load_p_mw, network.buses.load_q_mvar).sum()
    power = load + np.abs(network.generators.p_mw).sum() + sum(station["rated_mw"] for station in stations)
    power += np.abs(network.buses.shunt_b_pu).sum() * network.base_mva
    return min(float(f"{max(1.5 * power, 0.01):.2g}"), 1e6)
