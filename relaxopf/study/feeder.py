"""From a study's keys and its network to the feeder: the island, the stations, the limits and the taps."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from relaxopf.model.arrays import Bools, take
from relaxopf.model.equipment import Unit
from relaxopf.model.errors import InputError
from relaxopf.model.network import Network, islands, restrict
from relaxopf.model.problem import Feeder, Weights
from relaxopf.study.devices import with_devices
from relaxopf.study.messages import listed
from relaxopf.study.names import find_bus, find_named
from relaxopf.study.schema import Station, StudyFile, TapRange
from relaxopf.study.transformer import Taps, transformer_taps
from relaxopf.study.units import holder_section, holding_voltage, units_of
from relaxopf.study.unused import replacement_notes, unused_notes

_MOST_SECTIONS = 12


def build_feeder(spec: StudyFile, network: Network, file: str) -> tuple[Feeder, Bools, list[str]]:
    """The feeder, the network's buses that it has, and notes on how it differs from the network's file."""
    both_limits = spec.voltage.min_pu is not None and spec.voltage.max_pu is not None
    # These notes are about the network's own power flow, and the study overrules them.
    overruled = ("reactive limits are not enforced", *(["voltage limits"] if both_limits else []))
    notes = [note for note in network.notes if not note.lower().startswith(overruled)]
    slack, island = _substation(spec, network, file)
    if not island.all():
        left_out = f"{int((~island).sum()):,} buses of other islands are left out"
        notes.append(f"the study is the island of bus {network.buses.id[slack]}; {left_out}")

    buses, replaced = _placed(spec, network, slack, island, file)
    network = restrict(_without(network, [unit for _, unit in replaced]), island)
    _check_modelled(network, file)
    notes += replacement_notes(replaced)
    taps = _taps(spec, _with_limits(spec, network, file), file)
    devices = with_devices(spec, taps, file)
    notes += unused_notes(network, spec, {unit.name for _, unit in replaced} | devices.replaced)
    feeder = Feeder(
        devices.network,
        tuple(station.name for station in spec.stations),
        tuple(buses),
        np.array([station.rated_mw for station in spec.stations]),
        spec.substation.rating_mva,
        spec.substation.reverse_p,
        spec.substation.reverse_q,
        taps.voltage_pu,
        tuple(station.terms for station in spec.stations),
        Weights(**spec.objective.model_dump()),
        tap_positions=taps.positions,
        tap_cost=spec.substation.tap_cost,
        demand_error=spec.demand.error,
        capacitors=devices.capacitors,
        regulators=devices.regulators,
    )
    return feeder, island, [*notes, *taps.notes, *devices.notes]


def load_buses(spec: StudyFile, network: Network, file: str) -> tuple[tuple[int, ...], ...]:
    """The buses of each ``[[loads]]`` section, as positions in the study's island."""
    owner: dict[int, str] = {}
    for number, loads in enumerate(spec.loads, 1):
        for given in loads.buses:
            place = f"loads[{number}].buses"
            if (other := owner.setdefault(find_bus(network, given, file, place), loads.name)) != loads.name:
                raise InputError(f'bus {given} belongs to "{other}" already', file, place, "Name it once")
    return tuple(tuple(bus for bus in owner if owner[bus] == loads.name) for loads in spec.loads)


def _substation(spec: StudyFile, network: Network, file: str) -> tuple[int, Bools]:
    """The position of the study's slack bus, and the buses that it supplies."""
    slacks, ids, place = network.slacks, network.buses.id, "substation.bus"
    choose = f"Set bus in [substation] to one of {listed(ids[slacks.bus])}"
    if spec.substation.bus is None and len(slacks.bus) > 1:
        raise InputError(f"{network.name} has {len(slacks.bus)} slacks", file, place, choose)
    bus = (
        int(slacks.bus[0])
        if spec.substation.bus is None
        else find_bus(network, spec.substation.bus, file, place)
    )
    if bus not in slacks.bus:
        raise InputError(f"bus {spec.substation.bus} is not a slack bus", file, place, choose)
    label = islands(network.size, network.branches.from_bus, network.branches.to_bus)
    island = label == label[bus]
    joined = np.flatnonzero(island[slacks.bus])
    if len(joined) > 1:
        names = listed(f"{slacks.name[at]} at bus {ids[slacks.bus[at]]}" for at in joined)
        mend = "Open the branches between them in the network, or take all but one out of service"
        raise InputError(
            f"a study has one slack, but these supply the same island: {names}", file, place, mend
        )
    return bus, island


def _placed(
    spec: StudyFile, network: Network, slack: int, island: Bools, file: str
) -> tuple[list[int], list[tuple[Station, Unit]]]:
    """Each station's position among the island's buses, and the units that stations replace."""
    units, ids, buses = units_of(network), network.buses.id, []
    replaced: dict[str, tuple[Station, Unit]] = {}
    for number, station in enumerate(spec.stations, 1):
        place = f"stations[{number}]"
        bus = None if station.bus is None else find_bus(network, station.bus, file, f"{place}.bus")
        if station.replaces is not None:
            unit = _unit(network, units, station.replaces, file, f"{place}.replaces")
            if unit.name in replaced:
                cause = f"another station replaces {unit.name} already"
                raise InputError(cause, file, f"{place}.replaces", "Replace it once")
            if bus is not None and ids[bus] != unit.bus_id:
                cause = f"{unit.name} is at bus {unit.bus_id}, not {station.bus}"
                raise InputError(cause, file, f"{place}.bus", "Leave bus out, or correct it")
            bus, replaced[unit.name] = network.find_bus(unit.bus_id), (station, unit)
        assert bus is not None
        if not island[bus]:
            cause = (
                f"station {station.name} is at bus {ids[bus]}, "
                f"which the substation at bus {ids[slack]} does not supply"
            )
            raise InputError(cause, file, place, "Move the station, or change substation.bus")
        buses.append(int(island[:bus].sum()))
    return buses, list(replaced.values())


def _unit(network: Network, units: list[Unit], given: int | str, file: str, place: str) -> Unit:
    """A generator or storage unit, or else a load; a bare index never means a load."""
    generators = units[: len(network.generators.name)]
    loads = [unit for unit in units if unit.role == "load" and not str(given).strip().isdigit()]
    for candidates, what in ((generators, "generators"), (loads, "loads")):
        found = find_named([unit.name for unit in candidates], given, what, file, place)
        if found is not None:
            return candidates[found]
    names = [unit.name for unit in (*generators, *(load for load in loads if load.adjustable))]
    mend = f"Choose from {listed(names)}" if names else "It has none: give bus instead"
    raise InputError(f"{network.name} has no generator {str(given).strip()} in service", file, place, mend)


def _without(network: Network, units: list[Unit]) -> Network:
    names, buses = {unit.name for unit in units}, network.buses
    load = buses.load_p_mw.copy(), buses.load_q_mvar.copy()
    for unit in units:
        if unit.role == "load":
            load[0][network.find_bus(unit.bus_id)] += unit.power_mva.real
            load[1][network.find_bus(unit.bus_id)] += unit.power_mva.imag
    kept = np.array([name not in names for name in network.generators.name], bool)
    buses = replace(buses, load_p_mw=load[0], load_q_mvar=load[1])
    return replace(network, buses=buses, generators=take(network.generators, kept))


def _check_modelled(network: Network, file: str) -> None:
    if not len(network.branches.name):
        raise InputError("the substation supplies no branch", file, "network", "Connect a feeder to it")
    holding = holding_voltage(network)
    if units := [unit for unit in units_of(network) if unit.name in holding]:
        names = listed(f"{unit.name} at bus {unit.bus_id}" for unit in units)
        mend = "Make it a fixed injection in the network, or add the station below, which replaces it"
        if len(units) > _MOST_SECTIONS:
            mend += "; relaxopf init --network writes one for each"
        sections = [line for unit in units[:_MOST_SECTIONS] for line in holder_section(unit)]
        cause = f"a study cannot model a generator that holds its voltage: {names}"
        raise InputError(cause, file, "network", mend, tuple(sections))


def _with_limits(spec: StudyFile, network: Network, file: str) -> Network:
    buses, others = network.buses, np.arange(network.size) != network.slacks.bus[0]
    low = np.where(others, spec.voltage.min_pu or buses.v_min_pu, buses.v_min_pu)
    high = np.where(others, spec.voltage.max_pu or buses.v_max_pu, buses.v_max_pu)
    unusable = np.flatnonzero(others & ~((low > 0) & (low <= high) & (high < np.inf)))
    if len(unusable):
        at = unusable[0]
        cause = f"bus {buses.id[at]} would have limits of {low[at]:g} to {high[at]:g} per unit"
        raise InputError(cause, file, "voltage", "Set min_pu and max_pu in [voltage]")
    return replace(network, buses=replace(buses, v_min_pu=low, v_max_pu=high))


def _taps(spec: StudyFile, network: Network, file: str) -> Taps:
    voltage, given = spec.substation.voltage_pu, spec.substation.transformer
    if isinstance(voltage, list | TapRange):
        return Taps(network, np.unique(voltage if isinstance(voltage, list) else voltage.taps()), ())
    source_pu = voltage or float(network.slacks.v_pu[0])
    if given is None:
        return Taps(network, np.array([source_pu]), ())
    return transformer_taps(network, given if isinstance(given, list) else [given], source_pu, file)
