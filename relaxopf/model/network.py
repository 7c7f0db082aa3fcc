"""The network model: buses, branches, generators and slacks, as flat arrays.

A branch runs ``from bus - ideal transformer - shunt - series impedance - shunt - to bus``. The
transformer divides the from-bus voltage by ``ratio * exp(j * shift)``, as in MATPOWER. Elements
refer to buses by position; ``Buses.id`` keeps what the file called them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from relaxopf.model.arrays import Bools, Complexes, Floats, Ints, Texts, take, texts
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
    open_branches: Branches | None = None  # for a study's switches; their data are not checked
    # By name, the branches that stay charged while they are open: whether that is from their from bus.
    charged_from: dict[str, bool] = field(default_factory=dict)
    couplers: tuple[str, ...] = ()  # closed switches whose buses were fused
    lost_paths: tuple[str, ...] = ()  # branches that were left out, though a configuration could use them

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


def among(branches: Branches, keep: Bools) -> Branches:
    """Those between the buses ``keep``, which are numbered anew."""
    position, kept = np.cumsum(keep) - 1, take(branches, keep[branches.from_bus] & keep[branches.to_bus])
    return replace(kept, from_bus=position[kept.from_bus], to_bus=position[kept.to_bus])


def restrict(network: Network, keep: Bools) -> Network:
    """The network on the buses ``keep``, which must be whole islands."""
    position = np.cumsum(keep) - 1
    generators = take(network.generators, keep[network.generators.bus])
    slacks = take(network.slacks, keep[network.slacks.bus])
    return replace(
        network,
        buses=take(network.buses, keep),
        branches=among(network.branches, keep),
        open_branches=network.open_branches and among(network.open_branches, keep),
        generators=replace(generators, bus=position[generators.bus]),
        slacks=replace(slacks, bus=position[slacks.bus]),
    )


def two_port(branches: Branches) -> Sequence[Complexes]:
    """Series impedance, the shunt admittances on both sides of it, and the complex ratio."""
    return (
        branches.r_pu + 1j * branches.x_pu,
        branches.g_from_pu + 1j * branches.b_from_pu,
        branches.g_to_pu + 1j * branches.b_to_pu,
        branches.ratio * np.exp(1j * np.radians(branches.shift_deg)),
    )


def with_shunts(buses: Buses, at: Ints, admittance: Complexes) -> Buses:
    """Buses with what is left of some branches. Its conductance still counts as loss."""

    def total(part: Floats) -> Floats:
        return np.bincount(at, part, len(buses.id))

    g, b = buses.loss_g_pu + total(admittance.real), buses.shunt_b_pu + total(admittance.imag)
    return replace(buses, loss_g_pu=g, shunt_b_pu=b)


def open_admittance(branches: Branches, branch: Ints, live_from: Bools) -> tuple[Ints, Complexes]:
    """Of branches that are open at one end: the bus at the other, and the admittance that it sees."""
    part = take(branches, branch)
    impedance, at_from, at_to, _ = two_port(part)
    near, far = np.where(live_from, at_from, at_to), np.where(live_from, at_to, at_from)
    seen = (near + far / (1 + impedance * far)) / np.where(live_from, part.ratio**2, 1)
    return np.where(live_from, part.from_bus, part.to_bus), seen


def fold_open_ends(
    buses: Buses, branches: Branches, open_from: Bools, open_to: Bools
) -> tuple[Buses, Branches]:
    """Replace each branch that is open at one end by the admittance that its live end sees."""
    hanging = np.flatnonzero(open_from != open_to)
    left = open_admittance(branches, hanging, open_to[hanging])
    return with_shunts(buses, *left), take(branches, ~(open_from | open_to))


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
