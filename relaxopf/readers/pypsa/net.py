"""A PyPSA folder as a network, with the meaning that PyPSA's ``Network.pf`` gives each component."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from relaxopf.model.arrays import Complexes, texts
from relaxopf.model.caps import Caps
from relaxopf.model.equipment import UNLIMITED, Unit
from relaxopf.model.errors import InputError
from relaxopf.model.network import Branches, Buses, Generators, Network, Slacks, islands
from relaxopf.readers.assemble import (
    Draft,
    Section,
    assemble,
    make_buses,
    round_base_mva,
    some,
    stack_sections,
)
from relaxopf.readers.element import Element
from relaxopf.readers.pypsa.branches import line_section, tap_changer, transformer_section, with_type
from relaxopf.readers.pypsa.folder import read_components

_CONTROLS = ("PQ", "PV", "Slack")


@dataclass(frozen=True, eq=False)
class _Net:
    components: Mapping[str, list[Element]]
    position: Mapping[str, int]  # of each bus, by name

    def active(self, *tables: str) -> list[Element]:
        return [
            element for table in tables for element in self.components[table] if element.flag("active", True)
        ]

    def bus(self, element: Element, column: str = "bus") -> int:
        if element.text(column) not in self.position:
            raise element.error(f"{column} is {element.text(column)!r}, but there is no such bus")
        return self.position[element.text(column)]

    def ends(self, element: Element) -> tuple[int, int]:
        return self.bus(element, "bus0"), self.bus(element, "bus1")

    def types(self, table: str) -> dict[str, Element]:
        return {kind.text("name"): kind for kind in self.components[table]}


def read_pypsa(folder: Path, caps: Caps) -> Network:
    notes: list[str] = []
    components = read_components(folder, caps, notes)
    net = _Net(components, {bus.text("name"): at for at, bus in enumerate(components["buses"])})
    caps.check("buses", len(net.position), folder)
    _refuse_unmodelled(net, folder, notes)
    load = np.zeros(len(net.position), complex)
    for element in net.active("loads"):
        load[net.bus(element)] -= _injected(element)
    if not load.any():
        notes.append("the folder gives no load")
    base_mva = round_base_mva(load)
    buses = _buses(net, load, base_mva, notes)
    trafo_types, line_types = net.types("transformer_types"), net.types("line_types")
    trafos = [with_type(trafo, trafo_types) for trafo in net.active("transformers")]
    sections = [
        line_section(line, net.ends(line), buses.base_kv[net.bus(line, "bus0")], base_mva, line_types)
        for line in net.active("lines")
    ]
    branches = stack_sections(sections + [transformer_section(t, net.ends(t), base_mva) for t in trafos])
    opened = stack_sections(list(_inactive(net, buses, base_mva)))
    slacks = _slacks(net, branches, notes)
    generators = _generators(net, slacks)
    units = tuple(
        _unit(e, e.label in slacks.name) for e in net.active("generators", "storage_units", "stores")
    )
    units += tuple(Unit(e.label, "load", e.text("bus"), _injected(e)) for e in net.active("loads"))
    changers = tuple(changer for trafo in trafos if (changer := tap_changer(trafo, trafo_types)))
    parts = buses, branches, generators, slacks, np.ones(len(load), bool)
    return assemble(
        Draft(
            str(folder),
            base_mva,
            *parts,
            tuple(notes),
            units=units,
            tap_changers=changers,
            open_branches=opened,
        )
    )


def _inactive(net: _Net, buses: Buses, base_mva: float) -> Iterator[Section]:
    """No power flow needs them, so one with bad data is not refused here; its impedance is NaN."""
    for table in ("lines", "transformers"):
        for element in (each for each in net.components[table] if not each.flag("active", True)):
            with suppress(InputError):  # it has no buses
                ends = net.ends(element)
                try:
                    if table == "lines":
                        yield line_section(
                            element, ends, buses.base_kv[ends[0]], base_mva, net.types("line_types")
                        )
                    else:
                        yield transformer_section(
                            with_type(element, net.types("transformer_types")), ends, base_mva
                        )
                except InputError:
                    yield Section(element.label, *ends, complex(math.nan))


def _refuse_unmodelled(net: _Net, folder: Path, notes: list[str]) -> None:
    for link in net.active("links", "processes"):
        mend = "Set active to False, or replace it by loads and generators"
        raise link.error("this kind of component is not modelled", mend)
    for bus in net.components["buses"]:
        if bus.text("carrier") == "DC":
            raise bus.error("a DC bus is not modelled", "Give a balanced AC network")
    if not net.position or not (net.components["lines"] or net.components["transformers"]):
        raise InputError(
            f"it lists no {'branch' if net.position else 'bus'}", folder, mend="Give a whole network"
        )
    branches = net.active("lines", "transformers")
    if limited := [
        e.label for e in branches if e.get("v_ang_min") is not None or e.get("v_ang_max") is not None
    ]:
        notes.append(f"limits on angle difference are not modelled: {some(limited, 3)}")
    if growing := [element.label for element in branches if element.flag("s_nom_extendable")]:
        notes.append(f"extendable, and so without a rating: {some(growing, 3)}")
    if all(bus.get("v_nom") is None for bus in net.components["buses"]):
        notes.append("no bus has a v_nom, so all are at PyPSA's default of 1 kV")


def _injected(element: Element) -> complex:
    sign = element.number("sign", -1.0 if element.table == "load" else 1.0)
    return sign * element.complex_number("p_set", "q_set", 0.0)


def _buses(net: _Net, load: Complexes, base_mva: float, notes: list[str]) -> Buses:
    rows, shunts = net.components["buses"], net.components["shunt_impedances"]
    kv, admittance = np.array([bus.positive("v_nom", 1.0) for bus in rows]), np.zeros(len(rows), complex)
    for shunt in shunts:
        admittance[net.bus(shunt)] += shunt.complex_number("g", "b", 0.0)
    if inactive := [shunt.label for shunt in shunts if not shunt.flag("active", True)]:
        notes.append(f"not active, but counted as in PyPSA's power flow: {some(inactive, 3)}")
    admittance *= kv**2 / base_mva
    low = np.array([bus.number("v_mag_pu_min", 0.0) or np.nan for bus in rows])
    high = np.array([bus.number("v_mag_pu_max", np.nan) for bus in rows])
    return make_buses(list(net.position), kv, load, admittance, low, high)


def _control(generator: Element) -> str:
    control = generator.text("control") or "PQ"
    if control not in _CONTROLS:
        raise generator.error(f"control is {control[:40]!r}", "Give PQ, PV or Slack, in this letter case")
    return control


def _set_point(net: _Net, bus: int) -> float:
    return net.components["buses"][bus].positive("v_mag_pu_set", 1.0)


def _slacks(net: _Net, branches: Branches, notes: list[str]) -> Slacks:
    """In each island the first slack generator, or else ding0's substation, or else the first generator."""
    island = islands(len(net.position), branches.from_bus, branches.to_bus)
    leading: dict[int, Element] = {}
    for generator in sorted(net.active("generators"), key=lambda generator: _control(generator) != "Slack"):
        leading.setdefault(island[net.bus(generator)], generator)
    stations: dict[int, str] = {}
    for trafo in net.active("transformers_hvmv"):
        bus = net.bus(trafo, "bus1")
        if island[bus] not in leading or _control(leading[island[bus]]) != "Slack":
            leading.pop(island[bus], None)
            stations[bus] = trafo.text("bus1")
    if stations:
        notes.append(
            f"the slack is {some(stations.values())}, bus1 of transformers_hvmv.csv; "
            "those transformers are not modelled"
        )
    names = [slack.label for slack in leading.values()] + [f"slack {name}" for name in stations.values()]
    buses = [*map(net.bus, leading.values()), *stations]
    if assumed := [slack.label for slack in leading.values() if _control(slack) != "Slack"]:
        notes.append(
            f"no generator has the control Slack, so as in PyPSA the first is the slack: {some(assumed)}"
        )
    if not buses:
        names, buses = [f"slack {next(iter(net.position))}"], [0]
        notes.append(
            f"there is no generator, so as in PyPSA the first bus, {next(iter(net.position))}, is the slack"
        )
    voltages = np.array([_set_point(net, bus) for bus in buses])
    return Slacks(texts(names), np.array(buses), voltages, np.zeros(len(buses)))


def _generators(net: _Net, slacks: Slacks) -> Generators:
    """Storage is a generator too. A further slack generator holds its voltage."""
    sources = [e for e in net.active("generators", "storage_units", "stores") if e.label not in slacks.name]
    buses = np.array([net.bus(source) for source in sources], int)
    holding = [
        source.table == "generator" and _control(source) != "PQ" and bus not in slacks.bus
        for source, bus in zip(sources, buses, strict=True)
    ]
    powers = np.array([_injected(source) for source in sources], complex)
    held = [_set_point(net, bus) if holds else math.inf for bus, holds in zip(buses, holding, strict=True)]
    return Generators(
        texts([e.label for e in sources]), buses, powers.real, powers.imag, np.array(held, float)
    )


def _unit(source: Element, is_slack: bool) -> Unit:
    """PyPSA's optimiser dispatches whatever has a nominal power."""
    stores, size = source.table != "generator", source.hint("p_nom", 0.0)
    shares = source.hint("p_min_pu", -1.0 if stores else 0.0), source.hint("p_max_pu", 1.0)
    low, high = sorted(share * size * source.number("sign", 1.0) + 0.0 for share in shares)
    return Unit(
        name=source.label,
        role="slack" if is_slack else "storage" if stores else "generator",
        bus_id=source.text("bus"),
        power_mva=_injected(source),
        controllable=size > 0 and not is_slack,
        p_mw=(low, high) if size > 0 else UNLIMITED,
        rated_mw=size,
        kind=source.text("carrier") or source.text("type"),
    )
