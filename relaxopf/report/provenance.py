"""The last section of every report: what was studied, and with which inputs and versions."""

from __future__ import annotations

from pathlib import PurePath
from typing import Any

from relaxopf.data import FEEDER
from relaxopf.findings.devices import device_in_words
from relaxopf.findings.words import counted, percent
from relaxopf.model.controls import Terms
from relaxopf.model.lines import topology
from relaxopf.model.problem import Feeder, Weights
from relaxopf.report.document import Block, Column, Listing, Section
from relaxopf.report.style import station_labels


def study_name(manifest: dict[str, Any]) -> str:
    if manifest["kind"] == "reproduce":
        return "Mohagheghi, Gabash and Li (2017)"
    files = [name for name in manifest["input_hashes"] if name.lower().endswith(".toml")]
    return PurePath(files[0]).stem if files else PurePath(str(manifest["study"].get("network", "study"))).name


def provenance(manifest: dict[str, Any], feeder: Feeder) -> Section:
    facts = {} if manifest["kind"] == "reproduce" else _study(manifest["study"], feeder)
    if settings := manifest["extra"].get("settings"):
        facts["Settings"] = ", ".join(f"{name} = {value}" for name, value in settings.items())
    if manifest.get("seed") is not None:
        facts["Seed"] = str(manifest["seed"])

    names, labels = list(feeder.station_names), station_labels(feeder.station_names)
    stations = [
        Column("Station", names, prose=max(map(len, names), default=0) > 30),
        *([Column("In the figures", labels)] if labels != names else []),
        Column("Bus", feeder.network.buses.id[list(feeder.station_buses)]),
        Column("Rating", feeder.rated_mw, ".6g", "MW"),
    ]
    if any(terms := [_terms(station) for station in feeder.station_terms]):
        stations.append(Column("Terms", terms, prose=True))
    record = record_columns(facts, manifest["input_hashes"], manifest["versions"])
    blocks: list[Block] = [
        *[Listing("stations", "The stations.", stations, folded=len(names) > 12)] * bool(names),
        *_devices(feeder),
        Listing("study", "The study, its input files and the software.", record),
    ]
    return Section("Study", blocks)


def _devices(feeder: Feeder) -> list[Listing]:
    devices = feeder.controls.devices
    columns = [
        Column("Device", [device.name for device in devices]),
        Column("Kind", [type(device).__name__.lower() for device in devices]),
        Column("Range", [device_in_words(feeder, device) for device in devices], prose=True),
    ]
    return [Listing("devices", "The capacitors and regulators.", columns, folded=len(devices) > 12)] * bool(
        devices
    )


def record_columns(facts: dict[str, str], hashes: dict[str, str], versions: dict[str, str]) -> list[Column]:
    """A line for each fact, then the input files and the software."""
    lines = facts | {f"SHA-256 of {name}": digest for name, digest in hashes.items()}
    lines["Versions"] = ", ".join(f"{name} {number}" for name, number in versions.items())
    return [Column("Item", list(lines)), Column("Value", list(lines.values()), prose=True)]


def _terms(terms: Terms) -> str:
    words = {
        f"firm, from {terms.min_mw:g} MW": terms.firm,
        "solar": terms.source == "solar",
        f"stores {terms.energy_mwh or 0:g} MWh": terms.energy_mwh,
        f"efficiencies {terms.charge_efficiency:g} and {terms.discharge_efficiency:g}": terms.energy_mwh,
        f"{terms.cost_per_mwh:g} per MWh": terms.cost_per_mwh,
        f"power factor {terms.power_factor}": terms.power_factor,
        f"{terms.q_min_mvar} to {terms.q_max_mvar} Mvar": terms.q_min_mvar is not None,
        f"{terms.rated_mva} MVA": terms.rated_mva,
        f"group {terms.group}": terms.group,
    }
    return "; ".join(text for text, given in words.items() if given)


def _study(study: dict[str, Any], feeder: Feeder) -> dict[str, str]:
    network, taps = feeder.network, feeder.taps_pu
    given = study["network"]
    files = [given.get("branches"), given.get("buses")] if isinstance(given, dict) else [given]
    source = " and ".join(PurePath(str(file)).name for file in files if file)
    if study["network"] == FEEDER:
        source += " (a stand-in for the feeder of Mohagheghi, Gabash and Li, 2017)"
    branches = len(network.branches.name) - len(feeder.regulators)
    size = f"{len(feeder.real_buses):,} buses, {counted(branches, 'branch', 'branches')}"
    voltage = f"{taps[0]:g} pu" if len(taps) == 1 else f"{len(taps)} taps, {taps[0]:g} to {taps[-1]:g} pu"
    active, reactive = (study["prices"][name] for name in ("active_per_mwh", "reactive_per_mvarh"))
    optional = {
        "Weights": feeder.weights != Weights()
        and ", ".join(f"{k} = {v:g}" for k, v in vars(feeder.weights).items()),
        "Tap cost": feeder.tap_cost and f"{feeder.tap_cost:g} a step",
        "Demand error": feeder.demand_error
        and f"up to {percent(feeder.demand_error)} of each bus's load, in P and in Q",
    }
    return {
        "Network": f"{source}: {size} ({topology(feeder)}); loads scaled by {study['load_scale']:g}",
        "Substation": f"{feeder.rating_mva:g} MVA, of which {feeder.reverse_p:.0%} may flow upstream as "
        f"active and {feeder.reverse_q:.0%} as reactive power",
        "Slack voltage": voltage,
        "The study's prices": f"{active:g} per MWh, {reactive:g} per Mvarh",
    } | {name: text for name, text in optional.items() if isinstance(text, str)}
