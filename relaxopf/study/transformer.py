"""A tap changer at the slack, as the slack voltages that are its exact equivalent (docs/study-file.md).

A tap on the high-voltage side multiplies the transformer's ratio by ``f`` and changes nothing else. All
behind the ideal transformer sees ``source / f`` as it would a slack voltage, and a common angle changes no
flow. Only the current on the source's side differs, so its limit becomes one on power: ``|S| <= source * I``.
"""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np

from relaxopf.model.arrays import Complexes, Floats, Ints
from relaxopf.model.equipment import NOT_AT_SLACK, TapChanger
from relaxopf.model.errors import InputError
from relaxopf.model.network import Branches, Network
from relaxopf.study.messages import listed
from relaxopf.study.names import find_named, label_of

_PLACE = "substation.transformer"
_INSTEAD = "Leave the key out, and give slack voltages in voltage_pu"
_SAME = 1e-12


@dataclass(frozen=True, eq=False)
class Taps:
    network: Network
    voltage_pu: Floats  # ascending
    positions: tuple[int, ...]
    notes: tuple[str, ...] = ()


def tap_changers(network: Network) -> list[TapChanger]:
    """Those of the transformers that are in this network."""
    present = set(network.branches.name)
    return [changer for changer in network.tap_changers if changer.name in present]


def at_slack(network: Network) -> Ints:
    """The branches that end at the slack."""
    branches, slack = network.branches, network.slacks.bus[0]
    return np.flatnonzero((branches.from_bus == slack) | (branches.to_bus == slack))


def transformer_taps(network: Network, given: list[int | str], source_pu: float, file: str) -> Taps:
    """``network`` has one slack, whose real voltage is ``source_pu``."""
    changers = list(dict.fromkeys(_changer(network, name, file) for name in given))
    moved = np.array([network.branches.name.tolist().index(changer.name) for changer in changers])
    _check_alone(network, moved, file)
    offsets = np.array([_offset(changer, changers[0], file) for changer in changers])
    voltage = source_pu / np.abs(changers[0].factors)
    order = np.argsort(voltage)
    if not ((np.diff(voltage[order]) > 1e-9).all() and voltage.min() >= 0.5 and voltage.max() <= 1.5):
        cause = f"the positions of {changers[0].name} give no distinct voltages from 0.5 to 1.5 per unit"
        raise InputError(cause, file, _PLACE, f"Correct its tap's step. Or: {_INSTEAD}")
    branches = _with_power_limits(
        _in_step(network.branches, moved, offsets), moved, source_pu * network.base_mva
    )
    first, last = changers[0].positions[0], changers[0].positions[-1]
    notes = [
        f"the tap of {listed(branches.name[moved])} moves from {first} to {last} behind a "
        f"source of {source_pu:g} per unit; slack_voltage_pu is the source that would do the same alone",
        *(f"{changer.name} {changer.remark}" for changer in changers if changer.remark),
    ]
    positions = tuple(changers[0].positions[at] for at in order)
    return Taps(replace(network, branches=branches), voltage[order], positions, tuple(notes))


def named_changer(network: Network, given: int | str, file: str, place: str, instead: str) -> TapChanger:
    """The tap changer of the transformer that a study names. ``instead`` is the mend if there is none."""
    changers, branches = tap_changers(network), network.branches
    names = [name for name in branches.name if not name.endswith((" mv", " lv"))]
    trafos = [name for name in names if name.startswith(("trafo", "transformer"))] or names
    found = find_named(trafos, given, "transformers", file, place)
    if found is None:
        mend = f"Choose from {listed(changer.name for changer in changers)}" if changers else instead
        raise InputError(f"{network.name} has no transformer {given} in service", file, place, mend)
    name = trafos[found]
    changer = next((own for own in changers if label_of(own.name) == label_of(name)), None)
    if changer is None:
        raise InputError(f"the network's file gives {name} no range of tap positions", file, place, instead)
    return changer


def _changer(network: Network, given: int | str, file: str) -> TapChanger:
    changer, branches = named_changer(network, given, file, _PLACE, _INSTEAD), network.branches
    high_side = branches.from_bus[branches.name == re.sub(" [ml]v$", " hv", changer.name)]
    fault, mend = changer.fault, _INSTEAD
    if high_side != network.slacks.bus:
        fault = NOT_AT_SLACK
    elif not changer.at_from:
        side = "mv" if changer.name.endswith(" mv") else "lv"
        fault = f"has its tap changer on the {side} side, where it changes the impedance too"
    if fault:
        mend += (
            ""
            if changer.fault
            else f'. Or: name it in [[regulators]], with replaces = "{label_of(changer.name)}"'
        )
        raise InputError(
            f"{changer.name} {fault}, so its taps cannot be modelled exactly as the slack's",
            file,
            _PLACE,
            mend,
        )
    return changer


def _check_alone(network: Network, moved: Ints, file: str) -> None:
    """Nothing else may feel the slack's voltage."""
    buses, slack, names = network.buses, network.slacks.bus[0], network.branches.name
    others = names[np.setdiff1d(at_slack(network), moved)]
    if len(others):
        mend = _INSTEAD
        if set(others) <= {
            changer.name for changer in tap_changers(network) if changer.at_from and not changer.fault
        }:
            labels = ", ".join(f'"{label_of(name)}"' for name in names[at_slack(network)])
            mend = f"Move them together: transformer = [{labels}]"
        raise InputError(f"the slack also feeds {listed(others)}, past the tap changer", file, _PLACE, mend)
    if buses.shunt_g_pu[slack] or buses.shunt_b_pu[slack] or buses.loss_g_pu[slack]:
        cause = f"the slack's bus, {buses.id[slack]}, has a shunt or a branch that is open at its far end"
        raise InputError(cause, file, _PLACE, f"Take that out of service. Or: {_INSTEAD}")


def _offset(changer: TapChanger, first: TapChanger, file: str) -> complex:
    """The factor on a parallel transformer's ratio that brings it to the position of the first."""
    if changer.positions == first.positions:
        quotient = np.array(changer.factors) / np.array(first.factors)
        if np.abs(quotient - quotient[0]).max() < _SAME:
            return complex(quotient[0])
    cause = f"{changer.name} and {first.name} differ in their taps' range or step, so they cannot move as one"
    raise InputError(cause, file, _PLACE, _INSTEAD)


def _in_step(branches: Branches, moved: Ints, offsets: Complexes) -> Branches:
    """Ratios that agree but for rounding are made equal, since only then are the branches merged."""
    ratio, shift = branches.ratio.copy(), branches.shift_deg.copy()
    ratio[moved] *= np.abs(offsets)
    shift[moved] += np.degrees(np.angle(offsets))
    for values in (ratio, shift):
        values[moved[np.abs(values[moved] - values[moved[0]]) < _SAME]] = values[moved[0]]
    return replace(branches, ratio=ratio, shift_deg=shift)


def _with_power_limits(branches: Branches, moved: Ints, mva_per_pu: float) -> Branches:
    current, rating = branches.i_from_max_pu.copy(), branches.from_rating_mva.copy()
    rating[moved] = np.minimum(rating[moved], mva_per_pu * current[moved])
    current[moved] = np.inf
    return replace(branches, i_from_max_pu=current, from_rating_mva=rating)
