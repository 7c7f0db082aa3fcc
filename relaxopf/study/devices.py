"""From a study's capacitors and regulators to the feeder's (docs/devices.md, "In the study file").

A regulator gets a bus for its output, at which its branch then begins, and a branch without impedance to it.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from relaxopf.model.arrays import Ints, join, take
from relaxopf.model.devices import Capacitor, Regulator
from relaxopf.model.equipment import TapChanger
from relaxopf.model.errors import InputError
from relaxopf.model.network import Network
from relaxopf.readers.assemble import Section, make_buses, stack_sections
from relaxopf.study import schema
from relaxopf.study.messages import listed
from relaxopf.study.names import branches_between, find_bus, find_named
from relaxopf.study.transformer import Taps, named_changer

_NUMBERS = "Give branch and ratio in place of replaces"
_ROOM = 1.2  # on the limits of an output, which those of its input imply, so that they never bind


@dataclass(eq=False)
class Devices:
    network: Network
    capacitors: tuple[Capacitor, ...] = ()
    regulators: tuple[Regulator, ...] = ()
    replaced: set[str] = field(default_factory=set)  # the names of the shunts and transformers
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class _Site:
    """Where a regulator stands, and what it can do."""

    bus: int
    branches: Ints  # parallel ones are regulated together
    ratios: tuple[float, ...]
    tap_positions: tuple[int, ...] = ()


def with_devices(spec: schema.StudyFile, taps: Taps, file: str) -> Devices:
    """``taps.network`` is the study's island, with its limits."""
    found, ends = Devices(taps.network), set[tuple[int, int]]()
    for number, bank in enumerate(spec.capacitors, 1):
        found.capacitors += (_capacitor(found, bank, file, place := f"capacitors[{number}]"),)
        _check_source(taps, found.capacitors[-1].bus, file, place)
    sites = []
    for number, regulator in enumerate(spec.regulators, 1):
        sites.append(site := _site(found, regulator, file, place := f"regulators[{number}]"))
        _check_source(taps, site.bus, file, place)
        if ends & (own := {(site.bus, branch) for branch in site.branches.tolist()}):
            raise InputError("another regulator stands at this end of the branch", file, place, "Keep one")
        ends |= own
    for regulator, site in zip(spec.regulators, sites, strict=True):
        branch = len(found.network.branches.name)
        found.network = _with_output(found.network, regulator.name, site, taps)
        found.regulators += (Regulator(regulator.name, branch, site.ratios, site.tap_positions),)
    return found


def _check_source(taps: Taps, bus: int, file: str, place: str) -> None:
    if taps.positions and bus == taps.network.slacks.bus[0]:
        cause = "it is at the slack, whose voltage stands for the tap of substation.transformer"
        raise InputError(cause, file, place, "Move it behind the transformer, or leave that key out")


def _claim(found: Devices, name: str, device: str, file: str, place: str) -> None:
    if name in found.replaced:
        raise InputError(f"another device replaces {name} already", file, place, "Replace it once")
    found.replaced.add(name)
    found.notes.append(f"{device} takes the place of {name}")


def _capacitor(found: Devices, bank: schema.Capacitor, file: str, place: str) -> Capacitor:
    network = found.network
    if bank.replaces is None:
        assert bank.bus is not None and bank.step_mvar is not None and bank.steps is not None
        return Capacitor(
            bank.name, find_bus(network, bank.bus, file, f"{place}.bus"), bank.step_mvar, bank.steps
        )
    shunts, place = (
        [each for each in network.shunts if network.find_bus(each.bus_id) is not None],
        f"{place}.replaces",
    )
    numbers = "Give bus, step_mvar and steps in place of replaces"
    if (at := find_named([each.name for each in shunts], bank.replaces, "shunts", file, place)) is None:
        mend = f"Choose from {listed(each.name for each in shunts)}" if shunts else numbers
        raise InputError(
            f"{network.name} has no shunt {bank.replaces} with steps in service", file, place, mend
        )
    shunt = shunts[at]
    if shunt.fault:
        raise InputError(
            f"{shunt.name} {shunt.fault}, so its steps cannot be modelled exactly", file, place, numbers
        )
    _claim(found, shunt.name, f"capacitor {bank.name}", file, place)
    bus, buses = find_bus(network, shunt.bus_id, file, place), network.buses
    present = (
        (np.arange(network.size) == bus) * shunt.position * shunt.step_mva.conjugate() / network.base_mva
    )
    buses = replace(
        buses, shunt_g_pu=buses.shunt_g_pu - present.real, shunt_b_pu=buses.shunt_b_pu - present.imag
    )
    found.network = replace(network, buses=buses)
    return Capacitor(bank.name, bus, -shunt.step_mva.imag, shunt.steps, shunt.step_mva.real)


def _site(found: Devices, regulator: schema.Regulator, file: str, place: str) -> _Site:
    network, br = found.network, found.network.branches
    if regulator.replaces is not None:
        changer = named_changer(network, regulator.replaces, file, place := f"{place}.replaces", _NUMBERS)
        site = _of_changer(network, changer, file, place)
        _claim(found, changer.name, f"regulator {regulator.name}", file, place)
        found.notes += [f"{changer.name} {changer.remark}"] * bool(changer.remark)
        return site
    assert regulator.branch is not None and regulator.ratio is not None
    start, end = (find_bus(network, bus, file, f"{place}.branch") for bus in regulator.branch)
    named, leads = branches_between(network, br, start, end)
    if not named.any():
        ids = network.buses.id
        mend = f"Bus {ids[start]} {leads}"
        raise InputError(
            f"no closed branch joins bus {ids[start]} to bus {ids[end]}", file, f"{place}.branch", mend
        )
    ratios = regulator.ratio if isinstance(regulator.ratio, list) else regulator.ratio.taps()
    return _Site(start, np.flatnonzero(named), tuple(np.unique(ratios).tolist()))


def regulator_fault(changer: TapChanger) -> str:
    """Why no regulator does what this tap changer does; empty if one does."""
    if changer.fault:
        return changer.fault
    if np.abs(np.angle(changer.factors)).max() > 1e-12:
        return "shifts the phase with each step"
    ratios = np.sort(1 / np.abs(changer.factors))
    distinct = (np.diff(ratios) > 1e-9).all() and ratios[0] >= 0.5 and ratios[-1] <= 2
    return "" if distinct else "has no distinct ratios from 0.5 to 2"


def _of_changer(network: Network, changer: TapChanger, file: str, place: str) -> _Site:
    """A tap that multiplies its winding's turns by ``f`` is a ratio of ``1 / f`` at that terminal."""
    if fault := regulator_fault(changer):
        raise InputError(
            f"{changer.name} {fault}, so its taps cannot be modelled exactly", file, place, _NUMBERS
        )
    ratios, br = 1 / np.abs(changer.factors), network.branches
    order = np.argsort(ratios)
    branch = np.flatnonzero(br.name == changer.name)
    bus = int((br.from_bus if changer.at_from else br.to_bus)[branch[0]])
    return _Site(bus, branch, tuple(ratios[order].tolist()), tuple(changer.positions[at] for at in order))


def _with_output(network: Network, name: str, site: _Site, taps: Taps) -> Network:
    buses, br, bus, output = network.buses, network.branches, site.bus, network.size
    low, high = (
        taps.voltage_pu[[0, -1]]
        if bus == network.slacks.bus[0]
        else (buses.v_min_pu[bus], buses.v_max_pu[bus])
    )
    limits = np.array([[low * site.ratios[0] / _ROOM], [high * site.ratios[-1] * _ROOM]])
    label = f"{buses.id[bus]}/{name}"
    while label in buses.id:
        label += "'"
    added = make_buses([label], buses.base_kv[[bus]], np.zeros(1, complex), np.zeros(1, complex), *limits)
    joint, moved = Section(f"regulator {name}", bus, output, 0), take(br, np.arange(len(br.name)))
    for ends, current in ((moved.from_bus, moved.i_from_max_pu), (moved.to_bus, moved.i_to_max_pu)):
        here = site.branches[ends[site.branches] == bus]
        ends[here] = output
        if site.tap_positions and len(here):  # a transformer's current is limited at its terminal
            joint = replace(joint, name=f"{br.name[here[0]]}, tap", i_max_pu=(current[here[0]], np.inf))
            current[here] = np.inf
    return replace(network, buses=join([buses, added]), branches=join([moved, stack_sections([joint])]))
