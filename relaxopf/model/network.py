"""The network model: buses, branches, generators and slacks, as flat arrays.

A branch runs ``from bus - ideal transformer - shunt - series impedance - shunt - to bus``. The
transformer divides the from-bus voltage by ``ratio * exp(j * shift)``, as in MATPOWER. Elements
refer to buses by position; ``Buses.id`` keeps what the file called them.
"""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from relaxopf.model.arrays import Bools, Floats, Ints, Texts, take, texts
from relaxopf.model.equipment import Shunt, TapChanger, Unit
from relaxopf.model.errors import InputError


@dataclass(frozen=True, eq=False)
class Buses:
    id: Texts
    base_kv: Floats  # 0 where the file gives none
    load_p_mw: Floats
    load_q_mvar: Floats
    shunt_g_pu: Floats  # consumes like a load
    shunt_b_pu: Floats  # positive for a capacitor
    loss_g_pu: Floats  # conductance that counts as loss: a line or transformer open at its far end
    v_min_pu: Floats
    v_max_pu: Floats


@dataclass(frozen=True, eq=False)
class Branches:
    """Closed branches. ``r = x = 0`` joins two buses; such branches must form no loop."""

    name: Texts
    from_bus: Ints
    to_bus: Ints
    r_pu: Floats
    x_pu: Floats
    g_from_pu: Floats
    b_from_pu: Floats
    g_to_pu: Floats
    b_to_pu: Floats
    ratio: Floats
    shift_deg: Floats
    rating_mva: Floats  # at both ends; inf for none
    i_from_max_pu: Floats  # per unit of base_mva / (sqrt(3) * base_kv) of that end's bus; inf for none
    i_to_max_pu: Floats
    from_rating_mva: Floats = field(default_factory=lambda: np.zeros(0))  # further ratings, at one end alone
    to_rating_mva: Floats = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        for name in _END_RATINGS:
            if not getattr(self, name).size:
                object.__setattr__(self, name, np.full(len(self.name), np.inf))


@dataclass(frozen=True, eq=False)
class Generators:
    """Generators other than the slacks."""

    name: Texts
    bus: Ints
    p_mw: Floats
    q_mvar: Floats
    v_set_pu: Floats  # inf for a fixed injection; otherwise it holds this voltage and q_mvar is unused


@dataclass(frozen=True, eq=False)
class Slacks:
    name: Texts
    bus: Ints
    v_pu: Floats
    angle_deg: Floats


_PARTS = {"buses": Buses, "branches": Branches, "generators": Generators, "slacks": Slacks}
_TEXT = {"id", "name"}
_POSITION = {"from_bus", "to_bus", "bus"}
_END_RATINGS = ("from_rating_mva", "to_rating_mva")
_RATINGS = {"rating_mva", *_END_RATINGS, "i_from_max_pu", "i_to_max_pu"}
_OPTIONAL = {*_RATINGS, "v_set_pu", "v_max_pu"}
_POSITIVE = {*_RATINGS, "ratio", "v_set_pu", "v_pu"}


@dataclass(frozen=True, eq=False)
class Network:
    """A balanced AC network in which a slack supplies every bus."""

    name: str
    base_mva: float
    buses: Buses
    branches: Branches
    generators: Generators
    slacks: Slacks
    aliases: dict[str, str] = field(default_factory=dict)  # id of a bus that was fused -> id that was kept
    notes: tuple[str, ...] = ()  # what the reader assumed or left out, for the user
    units: tuple[Unit, ...] = ()  # these three may name elements that were left out
    tap_changers: tuple[TapChanger, ...] = ()
    shunts: tuple[Shunt, ...] = ()

    def __post_init__(self) -> None:
        if not 0 < self.base_mva < np.inf:
            raise InputError(f"the base power is {self.base_mva}", self.name, mend="Give a positive one")
        for part in _PARTS:
            _check_values(self, part)
        if len(set(self.slacks.bus.tolist())) != len(self.slacks.bus):
            raise InputError("two slacks share a bus", self.name, mend="Keep one of them")
        island = islands(self.size, self.branches.from_bus, self.branches.to_bus)
        unsupplied = self.buses.id[~np.isin(island, island[self.slacks.bus])]
        if len(unsupplied) or not self.size:
            place = f"bus {unsupplied[0]}" if len(unsupplied) else ""
            raise InputError("no slack supplies it", self.name, place, "Connect it or take it out of service")

    @property
    def size(self) -> int:
        return len(self.buses.id)

    def find_bus(self, bus_id: object) -> int | None:
        """The position of the bus that the file calls ``bus_id``, if it is in the network."""
        found = np.flatnonzero(self.buses.id == self.aliases.get(str(bus_id), str(bus_id)))
        return int(found[0]) if len(found) else None


def _check_values(network: Network, part: str) -> None:
    record = getattr(network, part)
    labels, *columns = (f.name for f in fields(record))
    for name in columns:
        values = getattr(record, name)
        if values.shape != getattr(record, labels).shape:
            raise InputError(f"{name} has the wrong length", network.name, part, "Give one value an element")
        good = np.isfinite(values) | ((values == np.inf) & (name in _OPTIONAL))
        if name in _POSITIVE:
            good &= values > 0
        if name in _POSITION:
            good &= (values >= 0) & (values < network.size)
        if not good.all():
            at = int(np.argmin(good))
            place = f"{'bus ' if part == 'buses' else ''}{getattr(record, labels)[at]}"
            raise InputError(f"{name} cannot be {values[at]}", network.name, place, "Correct the value")


def islands(size: int, from_bus: Ints, to_bus: Ints) -> Ints:
    """A label for each bus, equal within each connected part."""
    graph = coo_array((np.ones(len(from_bus)), (from_bus, to_bus)), shape=(size, size))
    return connected_components(graph, directed=False)[1]


def restrict(network: Network, keep: Bools) -> Network:
    """The network on the buses ``keep``, which must be whole islands."""
    position = np.cumsum(keep) - 1
    branches = take(network.branches, keep[network.branches.from_bus])
    generators = take(network.generators, keep[network.generators.bus])
    slacks = take(network.slacks, keep[network.slacks.bus])
    return replace(
        network,
        buses=take(network.buses, keep),
        branches=replace(branches, from_bus=position[branches.from_bus], to_bus=position[branches.to_bus]),
        generators=replace(generators, bus=position[generators.bus]),
        slacks=replace(slacks, bus=position[slacks.bus]),
    )


def fixed_generation_mva(network: Network) -> Floats:
    """Complex power of the generators at each bus; a voltage-holding one gives its active part."""
    gen = network.generators
    total = np.zeros(network.size, complex)
    np.add.at(total, gen.bus, gen.p_mw + 1j * np.where(np.isinf(gen.v_set_pu), gen.q_mvar, 0.0))
    return total


def network_to_json(network: Network) -> dict[str, Any]:
    """The electrical data as plain lists, with ``null`` for "no limit"."""
    document: dict[str, Any] = {"base_mva": float(network.base_mva)}
    for part in _PARTS:
        record = getattr(network, part)
        document[part] = {f.name: _to_list(f.name, getattr(record, f.name)) for f in fields(record)}
    for name in _END_RATINGS:
        if np.isinf(getattr(network.branches, name)).all():  # as in format version 1, whose hashes stay valid
            del document["branches"][name]
    return document


def network_from_json(document: dict[str, Any], name: str) -> Network:
    document = document | {"branches": {name: [] for name in _END_RATINGS} | document["branches"]}
    parts: dict[str, Any] = {
        part: kind(**{f.name: _from_list(f.name, document[part][f.name]) for f in fields(kind)})
        for part, kind in _PARTS.items()
    }
    return Network(name, float(document["base_mva"]), **parts)


def _to_list(name: str, values: Floats) -> list[Any]:
    if name in _TEXT or name in _POSITION:
        return values.tolist()
    return [None if value == np.inf else value + 0.0 for value in values.tolist()]


def _from_list(name: str, values: list[Any]) -> Floats:
    if name in _TEXT:
        return texts(values)
    if name in _POSITION:
        return np.array(values, dtype=int)
    return np.array([np.inf if value is None else value for value in values], dtype=float)
