"""Read a case for the general optimal power flow: a network with generator costs."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from relaxopf.model.caps import Caps
from relaxopf.model.economics import Case
from relaxopf.model.errors import InputError
from relaxopf.readers.assemble import is_joint
from relaxopf.readers.matpower.economics import read_matpower_case
from relaxopf.readers.pandapower.economics import read_pandapower_case
from relaxopf.readers.pandapower.tables import is_net, json_tables, live_tables

_FORMATS = "Give a MATPOWER .m or .mat file, or a pandapower net or its .json file"
_POWER_FLOW_NOTES = (
    "angle difference are not modelled",
    "reactive limits are not enforced",
    "to hold the voltage",
    "own voltage limits",
    "is the slack, as",
    "a station",
)


def read_case(source: object, caps: Caps = Caps()) -> Case:  # noqa: B008
    with np.errstate(all="ignore"):  # a value that overflows is refused by name when the case is built
        case = _read(source, caps)
    network, branches = case.network, case.network.branches
    joints = is_joint(branches)
    limits = branches.rating_mva, branches.i_from_max_pu, case.angle_min_deg, case.angle_max_deg
    if any("closing a loop" in note for note in network.notes) and np.isfinite(limits)[:, joints].any():
        cause = "branches without impedance form a loop, so nothing decides their flows against their limits"
        raise InputError(cause, network.name, mend="Give them an impedance, or open the loop")
    notes = [note for note in network.notes if not any(words in note for words in _POWER_FLOW_NOTES)]
    return replace(case, network=replace(network, notes=tuple(notes)))


def _read(source: object, caps: Caps) -> Case:
    if is_net(source):
        return read_pandapower_case(live_tables(source), caps)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a {type(source).__name__} is not a case with generator costs", mend=_FORMATS)
    path = Path(source)
    if not os.path.exists(path):
        raise InputError("no such file", path, mend=_FORMATS)
    if path.is_dir() or path.suffix.lower() not in (".m", ".mat", ".json"):
        raise InputError("generator costs are not read from this kind of file", path, mend=_FORMATS)
    caps.check_file(path)
    if path.suffix.lower() == ".json":
        return read_pandapower_case(json_tables(path, caps), caps)
    return read_matpower_case(path, caps)
