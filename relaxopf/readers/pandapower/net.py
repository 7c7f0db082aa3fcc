"""A pandapower net as a network, with the meaning that ``pandapower.runpp`` gives each element."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from relaxopf.model.arrays import Bools, Ints, join, take, texts
from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError
from relaxopf.model.network import Branches, Buses, Generators, Network, Slacks, fold_open_ends, islands
from relaxopf.readers.assemble import Draft, assemble, make_buses, some, stack_sections
from relaxopf.readers.element import Element
from relaxopf.readers.pandapower.branches import Sites, open_sections, resistive_switch, sections, star_id
from relaxopf.readers.pandapower.equipment import shunts, tap_changers, units, unused_limits
from relaxopf.readers.pandapower.tables import Tables, characteristic

_MODELLED = {
    *("bus", "line", "trafo", "trafo3w", "impedance", "ext_grid", "gen", "sgen", "storage"),
    *("load", "motor", "shunt", "ward", "asymmetric_load", "asymmetric_sgen"),
}
_NOT_RUN = ("controller", "protection")
_REFUSED_OPTIONS = (
    "enforce_q_lims",
    "enforce_p_lims",
    "distributed_slack",
    "tdpf",
    "consider_line_temperature",
)
_CHOICES = {"trafo_loading": ("current", "power"), "trafo_model": ("t", "pi")}
_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_TERMINALS = ("from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_STAR_LIMITS_PU = (0.5, 1.5)  # a star point is no real bus, so these are only wide bounds


def read_net(net: Tables, caps: Caps) -> Network:
    caps.check("buses", len(net.all("bus")), net.name)
    notes = _refuse_unmodelled(net)
    sites, in_service = _sites(net)
    couplers = [
        switch
        for switch in net.all("switch")
        if switch.text("et") == "b" and switch.flag("closed", True)
        if in_service[sites.find(switch, "bus")] and in_service[sites.find(switch, "element")]
    ]
    fused = [switch for switch in couplers if switch.number("z_ohm", 0.0) <= 0]
    kept = _fuse(sites, fused)
    buses = _buses(net, sites, kept)
    resistive = [switch for switch in couplers if switch.number("z_ohm", 0.0) > 0]
    buses, branches, opened, charged = _branches(net, sites, buses, kept, in_service, resistive, notes)
    slacks = _slacks(net, sites, kept)
    generators = _generators(net, sites, kept, slacks, notes)
    if not net.with_angles:
        slacks = replace(slacks, angle_deg=np.zeros(len(slacks.name)))
    base_mva = net.settings.positive("sn_mva")
    notes += unused_limits(net)
    draft = Draft(net.name, base_mva, buses, branches, generators, slacks, in_service, tuple(notes))
    draft = replace(
        draft, open_branches=opened, charged_from=charged, couplers=tuple(each.label for each in fused)
    )
    return assemble(
        replace(draft, units=units(net), tap_changers=tap_changers(net, sites), shunts=shunts(net, sites)),
        kept,
    )


def _refuse_unmodelled(net: Tables) -> list[str]:
    """Returns notes on what ``runpp`` too leaves aside or simplifies."""
    for table, elements in net.tables.items():
        if table not in {*_MODELLED, *_NOT_RUN, "switch"} and elements and "in_service" in elements[0].cells:
            for element in net.in_service(table):
                mend = "Take it out of service, or replace it by loads and static generators"
                raise element.error("this kind of element is not modelled", mend)
    for option in _REFUSED_OPTIONS:
        if net.options.flag(option):
            raise net.options.error(f"{option} is not modelled", "Remove the option")
    for option, choices in _CHOICES.items():
        if net.options.text(option) not in ("", *choices):
            raise net.options.error(
                f"{option} is {net.options.text(option)[:40]!r}", f"Give {' or '.join(choices)}"
            )
    if net.options.flag("voltage_depend_loads", True):
        for load in net.in_service("load"):
            for column in load.cells:
                if str(column).startswith(("const_z", "const_i")) and load.number(column, 0.0):
                    raise load.error("a load that depends on voltage is not modelled", f"Set {column} to 0")
    notes = []
    if net.options.get("calculate_voltage_angles") == "auto" and not net.with_angles:
        notes.append(
            'calculate_voltage_angles is "auto", which here drops shift_degree; '
            "runpp does so only if it is given that as an argument too"
        )
    if idle := [element.label for table in _NOT_RUN for element in net.in_service(table)]:
        notes.append(f"not run, so taps and set points stay as they are in the net: {some(idle)}")
    if uneven := [e.label for table in ("asymmetric_load", "asymmetric_sgen") for e in net.in_service(table)]:
        notes.append(f"taken as balanced, with the sum of the phases: {some(uneven)}")
    return notes


def _sites(net: Tables) -> tuple[Sites, Bools]:
    position: dict[str, int] = {}
    for bus in net.all("bus"):
        if str(bus.index) in position:
            raise bus.error("two buses have this index", "Give each its own")
        position[str(bus.index)] = len(position)
    if not position:
        raise InputError("the net has no buses", net.name, mend="Give a net that pandapower.runpp solves")
    sites = Sites(position, [bus.positive("vn_kv") for bus in net.all("bus")])
    in_service = [bus.flag("in_service", True) for bus in net.all("bus")]
    for trafo in net.in_service("trafo3w"):
        position[star_id(trafo)] = len(in_service)
        sites.kv.append(sites.kv[sites.find(trafo, "hv_bus")])
        in_service.append(True)
    return sites, np.array(in_service)


def _fuse(sites: Sites, couplers: list[Element]) -> Ints:
    """For each bus, the first of those that closed switches join it to."""
    ends = np.array([sites.ends(s, "bus", "element") for s in couplers], int).reshape(-1, 2)
    for switch, (start, end) in zip(couplers, ends, strict=True):
        if not math.isclose(sites.kv[start], sites.kv[end]):
            cause = f"it joins {sites.kv[start]:g} kV to {sites.kv[end]:g} kV"
            raise switch.error(cause, "Open it, or correct vn_kv")
    group = islands(len(sites.kv), ends[:, 0], ends[:, 1])
    return np.unique(group, return_index=True)[1][group]


def _power(element: Element) -> complex:
    """Of a load, generator or storage unit, in the element's own sign."""
    phases = ("_a", "_b", "_c") if element.table.startswith("asymmetric") else ("",)
    total = sum(element.complex_number(f"p{p}_mw", f"q{p}_mvar") for p in phases)
    return total * element.number("scaling", 1.0)


def _loads(net: Tables) -> Iterator[tuple[Element, complex]]:
    for load in (*net.in_service("load"), *net.in_service("asymmetric_load")):
        yield load, _power(load)
    for ward in net.in_service("ward"):
        yield ward, ward.complex_number("ps_mw", "qs_mvar")
    for motor in net.in_service("motor"):
        shaft = motor.number("pn_mech_mw") * motor.number("loading_percent") * motor.number("scaling", 1.0)
        active, factor = shaft / motor.positive("efficiency_percent"), motor.positive("cos_phi")
        if factor > 1:
            raise motor.error("cos_phi is above 1")
        yield motor, complex(active, abs(active) * math.tan(math.acos(factor)))


def _shunts(net: Tables, sites: Sites) -> Iterator[tuple[Element, complex]]:
    """What each consumes at 1 per unit."""
    for ward in net.in_service("ward"):
        yield ward, ward.complex_number("pz_mw", "qz_mvar")
    for shunt in net.in_service("shunt"):
        kv, steps, rated = sites.kv[sites.find(shunt, "bus")], shunt.number("step", 1.0), shunt
        if shunt.flag("step_dependency_table"):
            rated, steps = characteristic(net, shunt, steps), 1.0
        scale = steps * (kv / shunt.positive("vn_kv", kv)) ** 2
        yield shunt, rated.complex_number("p_mw", "q_mvar") * scale


def _buses(net: Tables, sites: Sites, kept: Ints) -> Buses:
    size = len(kept)
    load, shunt = np.zeros((2, size), complex)
    for total, parts in ((load, _loads(net)), (shunt, _shunts(net, sites))):
        for element, power in parts:
            total[kept[sites.find(element, "bus")]] += power
    shunt /= net.settings.positive("sn_mva")
    low, high = np.full((2, size), np.nan)
    low[len(net.all("bus")) :], high[len(net.all("bus")) :] = _STAR_LIMITS_PU
    for at, bus in zip(kept, net.all("bus"), strict=False):
        # pandapower fills in 0 and 2 where a bus was given no limits.
        least, most = bus.number("min_vm_pu", 0.0), bus.number("max_vm_pu", math.inf)
        low[at] = np.fmax(low[at], least or np.nan)
        high[at] = np.fmin(high[at], np.nan if most in (2, math.inf) else most)
    return make_buses(list(sites.position), np.array(sites.kv), load, shunt.conj(), low, high)


def _open_terminals(net: Tables, sites: Sites) -> set[tuple[str, str, int]]:
    """Table, index and bus of each branch end behind an open switch."""
    branches = {(table, str(e.index)): e for table in _SWITCHED.values() for e in net.all(table)}
    found = set()
    for switch in net.all("switch"):
        kind = switch.text("et")
        if kind != "b" and kind not in _SWITCHED:
            raise switch.error(f"et is {kind!r}, not b, l, t or t3")
        if kind != "b" and not switch.flag("closed", True):
            key = _SWITCHED[kind], f"{switch.number('element'):.0f}"
            ends = [branches[key].get(column) for column in _TERMINALS] if key in branches else []
            if switch.number("bus") not in ends:
                raise switch.error(f"no {' '.join(key)} ends at its bus", "Correct its bus or element")
            found.add((*key, sites.find(switch, "bus")))
    return found


def _branches(
    net: Tables,
    sites: Sites,
    buses: Buses,
    kept: Ints,
    in_service: Bools,
    resistive: list[Element],
    notes: list[str],
) -> tuple[Buses, Branches, Branches, dict[str, bool]]:
    """With the open branches, and those that stay charged while they are open."""
    found = [*sections(net, sites, notes), *((s, resistive_switch(net, s, sites)) for s in resistive)]
    opened = _open_terminals(net, sites)
    switched = np.array(
        [[(e.table, str(e.index), bus) in opened for bus in (s.from_bus, s.to_bus)] for e, s in found], bool
    ).reshape(-1, 2)
    if net.options.flag("neglect_open_switch_branches"):
        switched |= switched[:, ::-1]
    branches = stack_sections([section for _, section in found])
    # A line to a bus that is out of service stays charged. Any other branch goes out with the bus.
    is_line = np.array([element.table == "line" for element, _ in found], bool)
    open_from = switched[:, 0] | (is_line & ~in_service[branches.from_bus])
    open_to = switched[:, 1] | (is_line & ~in_service[branches.to_bus])
    branches = replace(branches, from_bus=kept[branches.from_bus], to_bus=kept[branches.to_bus])
    others = stack_sections(list(open_sections(net, sites)))
    others = replace(others, from_bus=kept[others.from_bus], to_bus=kept[others.to_bus])
    every = join([take(branches, open_from | open_to), others])
    # An open branch stays as the net has it. A closed one with a switch at one end only is opened there.
    terminals = {
        (_SWITCHED.get(s.text("et")), f"{s.hint('element', -1):.0f}", s.hint("bus", -1))
        for s in net.all("switch")
    }
    ids, charged = [float(bus) if bus.lstrip("-").isdigit() else math.nan for bus in sites.position], {}
    for (element, section), *state in zip(found, open_from.tolist(), open_to.tolist(), strict=True):
        if not any(state) and not net.options.flag("neglect_open_switch_branches"):
            state = [
                (element.table, str(element.index), ids[bus]) in terminals
                for bus in (section.from_bus, section.to_bus)
            ]
        if state[0] != state[1]:
            charged[section.name] = state[1]
    return (
        *fold_open_ends(buses, branches, open_from, open_to),
        take(every, every.from_bus != every.to_bus),
        charged,
    )


def _slacks(net: Tables, sites: Sites, kept: Ints) -> Slacks:
    found: dict[int, tuple[str, float, float]] = {}
    for source in (*net.in_service("ext_grid"), *(gen for gen in net.in_service("gen") if gen.flag("slack"))):
        voltage = source.positive("vm_pu"), source.number("va_degree", 0.0)
        first = found.setdefault(kept[sites.find(source, "bus")], (source.label, *voltage))
        if first[1:] != voltage:
            raise source.error(f"{first[0]} holds its bus at another voltage", "Keep one of them")
    if not found:
        raise InputError("no ext_grid is in service", net.name, mend="Add one at the substation")
    names, magnitudes, angles = zip(*found.values(), strict=True)
    return Slacks(texts(names), np.array(list(found)), np.array(magnitudes), np.array(angles))


def _generators(net: Tables, sites: Sites, kept: Ints, slacks: Slacks, notes: list[str]) -> Generators:
    """Storage is a generator too, so that a factor on the loads leaves it alone."""
    signs = {"sgen": 1, "asymmetric_sgen": 1, "storage": -1}
    found = [(e, sign * _power(e), math.inf) for table, sign in signs.items() for e in net.in_service(table)]
    held = dict(zip(slacks.bus.tolist(), slacks.v_pu.tolist(), strict=True))
    for gen in net.in_service("gen"):
        at, voltage = kept[sites.find(gen, "bus")], gen.positive("vm_pu")
        if not math.isclose(held.setdefault(at, voltage), voltage):
            raise gen.error(f"its bus is already held at {held[at]:g} per unit", "Give both the same vm_pu")
        if not gen.flag("slack"):
            power = gen.number("p_mw") * gen.number("scaling", 1.0)
            found.append((gen, complex(power), math.inf if at in slacks.bus else voltage))
    if holding := [element.label for element, _, voltage in found if voltage < math.inf]:
        notes.append(f"reactive limits are not enforced on {some(holding, 3)}")
    powers = np.array([power for _, power, _ in found], complex)
    return Generators(
        name=texts([element.label for element, _, _ in found]),
        bus=kept[np.array([sites.find(element, "bus") for element, _, _ in found], int)],
        p_mw=powers.real,
        q_mvar=powers.imag,
        v_set_pu=np.array([voltage for _, _, voltage in found], float),
    )
