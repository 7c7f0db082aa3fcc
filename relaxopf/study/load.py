"""A study: its file, read and resolved to a problem and a forecast."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from relaxopf import data
from relaxopf.model.arrays import Floats
from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError
from relaxopf.model.holding import within_initial_energy
from relaxopf.model.network import network_to_json
from relaxopf.model.problem import Feeder, Problem
from relaxopf.model.scenarios import Forecast
from relaxopf.model.switching import Switching
from relaxopf.readers import network_files, read_network
from relaxopf.readers.pandapower.tables import is_net
from relaxopf.study.document import is_in_memory, network_source, plain, read_toml, study_path
from relaxopf.study.feeder import build_feeder, load_buses
from relaxopf.study.messages import listed, validate_study
from relaxopf.study.schema import StudyFile
from relaxopf.study.switches import switching_of, with_switches_closed
from relaxopf.study.units import bus_value

_IN_MEMORY = "(in memory)"
_LATER_KEYS = {
    "skip_rows",
    "objective",
    "demand",
    "tap_cost",
    "transformer",
    "min_mw",
    "cost_per_mwh",
    "power_factor",
    "q_mvar",
    "rated_mva",
    "group",
    "source",
    "energy_mwh",
    "initial_mwh",
    "final_mwh",
    "min_mwh",
    "charge_efficiency",
    "discharge_efficiency",
    "loads",
    "capacitors",
    "regulators",
    "switches",
    "open_branches",
    "schedule",
}
_DEFAULT_CAPS = Caps()


@dataclass(frozen=True, eq=False)
class Study:
    name: str
    problem: Problem
    forecast: Forecast
    horizon_s: float
    sample_s: float
    notes: tuple[str, ...]  # what was assumed or left out, for the user
    resolved: dict[str, Any]  # the study's keys with every default filled in, ready for JSON
    input_hashes: dict[str, str]  # SHA-256 by file name
    spec: StudyFile  # the keys as they were written; ``spec.series`` maps a series' columns
    folder: Path = Path()  # to which the study's paths are relative
    load_buses: tuple[tuple[int, ...], ...] = ()  # of each of ``spec.loads``, as positions in the feeder
    switching: Switching | None = None  # with switches; ``problem`` is that of the study's configuration
    network: Any = None  # what ``read_network`` was given

    def __repr__(self) -> str:
        feeder = self.problem.feeder
        stations = listed(feeder.station_names) or "none"
        return f"<Study {self.name}: {len(feeder.real_buses)} buses; stations {stations}>"

    @property
    def samples_per_horizon(self) -> int:
        return round(self.horizon_s / self.sample_s)

    def scaled_loads(self, scale: Floats | float, own: Mapping[str, float]) -> tuple[Floats, Floats]:
        """P and Q times ``scale``, which may be a column. Named loads take their ``own`` factors."""
        on_p, on_q = np.multiply.outer([1, 1], scale * np.ones(len(self.problem.load_p_mw)))
        for loads, buses in zip(self.spec.loads, map(list, self.load_buses), strict=True):
            of_p, of_q = loads.columns
            if of_p in own:
                on_p[..., buses] = on_q[..., buses] = own[of_p]
            if of_q in own:
                on_q[..., buses] = own[of_q]
        return on_p * self.problem.load_p_mw, on_q * self.problem.load_q_mvar


def load_study(source: Any, *, network: Any = None, caps: Caps = _DEFAULT_CAPS) -> Study:
    """Read a study from a path, a built-in name, a dict of the file's shape, or another study.

    ``network`` takes the place of the study's own: a path, a pandapower net or a ``Network``.
    Paths in a dict, and a path given as ``network``, are relative to the working directory.
    """
    if isinstance(source, Study) and network is None:
        return source
    if is_net(source):
        mend = 'Put it in a study: load_study("my.toml", network=net), or as the key "network" of a dict'
        raise InputError("a pandapower net is a network, not a study", mend=mend)
    folder, hashes = Path(), {}
    notes: list[str] = []
    if isinstance(source, Study):
        name, file, document = source.name, source.name, source.spec.model_dump()
        folder = source.folder
    elif isinstance(source, Mapping):
        name, file, document = "study", "study", dict(source)
        if network is None and is_in_memory(document.get("network")):
            network = document["network"]
    else:
        path = study_path(source)
        name, file, folder, document = path.stem, os.fspath(source), path.parent, read_toml(path, caps, notes)
        hashes[path.name] = file_sha256(path)
    if network is not None:
        document["network"] = network if isinstance(network, str | os.PathLike) else _IN_MEMORY
    spec = validate_study(plain(document), file)
    check_rows(spec, caps, file)

    if network is None or isinstance(network, str | os.PathLike):
        network = network_source(spec.network, folder if network is None else Path(), file)
        grid = read_network(network, caps=caps)
        hashes |= _file_hashes(network_files(network))
    else:
        grid = read_network(network, caps=caps)
        hashes[_IN_MEMORY] = hashlib.sha256(json.dumps(network_to_json(grid)).encode()).hexdigest()
    closed = with_switches_closed(spec, grid, file)
    feeder, island, feeder_notes = build_feeder(spec, closed.network, file)
    buses, prices = feeder.network.buses, spec.prices
    loads = spec.load_scale * buses.load_p_mw, spec.load_scale * buses.load_q_mvar
    problem = Problem(feeder, *loads, prices.active_per_mwh, prices.reactive_per_mvarh)
    problem = within_initial_energy(problem, spec.day.horizon_s)
    if switching := switching_of(spec, closed, island, problem, file):
        problem = switching.configured(switching.before)
    forecast = Forecast(
        np.array([station.forecast_mw for station in spec.stations]),
        np.array([station.sigma_pu for station in spec.stations]),
        spec.scenarios.levels,
    )
    timing = spec.day.horizon_s, spec.day.sample_s
    resolved = _resolved(spec, feeder)
    said, named = (*notes, *closed.notes, *feeder_notes), load_buses(spec, feeder.network, file)
    return Study(
        name, problem, forecast, *timing, said, resolved, hashes, spec, folder, named, switching, network
    )


def check_rows(spec: StudyFile, caps: Caps, file: str) -> None:
    """Refuse a table that is too large, with the ways to do without it."""
    levels, groups = spec.scenarios.levels, spec.groups
    try:
        caps.check("rows", levels**groups, file)
    except InputError as error:
        mend = (
            f"Rows are levels^groups, here {levels}^{groups}. Give stations with a common wind the "
            "same group, lower scenarios.levels, or do without a table: relaxopf run --policy direct. Or: "
        )
        raise InputError(error.cause, file, mend=mend + error.mend) from None


def _file_hashes(paths: list[Path]) -> dict[str, str]:
    """By name, and with its folder for a name that recurs."""
    names = [path.name for path in paths]
    return {
        path.name if names.count(path.name) == 1 else f"{path.parent.name}/{path.name}": file_sha256(path)
        for path in paths
    }


def study_template() -> str:
    """A commented study file that runs as it is."""
    return (data.FOLDER / "template.toml").read_text(encoding="utf-8")


def file_sha256(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _resolved(spec: StudyFile, feeder: Feeder) -> dict[str, Any]:
    document, ids = spec.model_dump(mode="json"), feeder.network.buses.id
    # A study that uses none of the later keys resolves as it did in format version 1.
    sections: list[tuple[Any, Any]] = [(document, spec), (document["substation"], spec.substation)]
    if not isinstance(spec.network, str):
        sections.append((document["network"], spec.network))
    for written, section in [*sections, *zip(document["stations"], spec.stations, strict=True)]:
        for key in _LATER_KEYS & written.keys():
            if getattr(section, key) == type(section).model_fields[key].default:
                del written[key]
    if spec.substation.transformer is None:
        document["substation"]["voltage_pu"] = feeder.taps_pu.tolist()
    elif spec.substation.voltage_pu is None:
        document["substation"]["voltage_pu"] = float(feeder.network.slacks.v_pu[0])
    placed = [document["substation"], *document["stations"]]
    for section, bus in zip(placed, [feeder.slack, *feeder.station_buses], strict=True):
        if section["bus"] is None:
            section["bus"] = bus_value(ids[bus])
    for section, bank in zip(document.get("capacitors", ()), feeder.capacitors, strict=True):
        section |= {"bus": bus_value(ids[bank.bus]), "step_mvar": bank.step_mvar, "steps": bank.steps}
    for section, regulator in zip(document.get("regulators", ()), feeder.regulators, strict=True):
        section["ratio"] = list(regulator.ratios)
    return document
