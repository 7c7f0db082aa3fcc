"""Find the element of a network that a study names."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from relaxopf.model.arrays import Bools
from relaxopf.model.errors import InputError
from relaxopf.model.network import Branches, Network
from relaxopf.study.messages import listed, suggest

_NAME = re.compile(r"(?P<label>\w+ (?P<index>\d+))(?: \((?P<name>.*)\))?(?: [hml]v)?", re.DOTALL)


def label_of(name: str) -> str:
    """``sgen 8`` for ``sgen 8 (WKA 7)``."""
    match = _NAME.fullmatch(name)
    return match["label"] if match else name


def own_name(name: str) -> str:
    """``WKA 7`` for ``sgen 8 (WKA 7)``."""
    match = _NAME.fullmatch(name)
    return (match["name"] or "").strip() if match else ""


def find_bus(network: Network, bus_id: int | str, file: str, place: str) -> int:
    position = network.find_bus(str(bus_id).strip())
    if position is None:
        ids = network.buses.id
        known = suggest(bus_id, ids) if isinstance(bus_id, str) else f"Its buses are {listed(ids)}"
        raise InputError(f"{network.name} has no bus {bus_id} in service", file, place, known)
    return position


def branches_between(network: Network, branches: Branches, start: int, end: int) -> tuple[Bools, str]:
    """Those that join two buses, and where the first does lead, for a message."""
    ends, ids = [branches.from_bus, branches.to_bus], network.buses.id
    other = np.select([each == start for each in ends], ends[::-1], -1)
    return other == end, f"has branches to {listed(ids[np.unique(other[other >= 0])])}"


def find_named(names: Sequence[str], given: int | str, what: str, file: str, place: str) -> int | None:
    """By full name, label, own name or index, in that order; an index prefers ``sgen`` and ``trafo``."""
    wanted = str(given).strip()
    parts = [(at, match) for at, name in enumerate(names) if (match := _NAME.fullmatch(name))]
    by_index = [at for at, match in parts if match["index"] == wanted]
    ways = (
        [at for at, name in enumerate(names) if name == given],
        [at for at, match in parts if match["label"] == wanted.lower()],
        [at for at, match in parts if (match["name"] or "").strip() == given],
        [at for at in by_index if names[at].startswith(("sgen ", "trafo "))],
        by_index,
        [at for at, name in enumerate(names) if name == wanted],
    )
    found = next(filter(None, ways), [])
    if len(found) > 1:
        cause = f"{wanted} fits several {what}: {listed(names[at] for at in found)}"
        raise InputError(cause, file, place, "Give the label of one")
    return found[0] if found else None
