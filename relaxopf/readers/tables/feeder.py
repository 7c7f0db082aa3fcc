"""A feeder from a table of buses and a table of branches, in physical units."""

from __future__ import annotations

import math
import re
import unicodedata
from dataclasses import replace
from pathlib import Path

import numpy as np

from relaxopf.model.arrays import Bools, Complexes, Floats, Ints, take, texts
from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError
from relaxopf.model.network import Branches, Buses, Generators, Network, Slacks
from relaxopf.readers.assemble import Draft, assemble, make_buses, round_base_mva, some
from relaxopf.readers.tables.columns import Columns
from relaxopf.readers.tables.layout import SKIP_ROW
from relaxopf.readers.tables.quantities import POWERS

_IS_SLACK = dict.fromkeys(("slack", "substation", "source", "ref", "swing", "3"), True)
_IS_SLACK |= dict.fromkeys(("load", "pq", "1", ""), False)
_IS_CLOSED = dict.fromkeys(("closed", "1", "true", "yes", "on", ""), True)
_IS_CLOSED |= dict.fromkeys(("open", "0", "false", "no", "off"), False)


def build_network(name: str, bus: Columns, branch: Columns, caps: Caps, notes: list[str]) -> Network:
    require_rows(bus, branch)
    ids, start, end = _connections(bus, branch)
    caps.check("buses", len(ids), name)
    given_mva = _base_mva(bus, branch)
    bus, branch = _in_mw(bus, given_mva), _in_mw(branch, given_mva)
    bus_file = Path(bus.table.file)

    def each_bus(values: Floats, unlisted: float = 0.0) -> Floats:
        return np.pad(values, (0, len(ids) - len(values)), constant_values=unlisted)

    load = each_bus(_load(bus))
    branch.refuse(
        (_load(branch) != 0) & (load[end] != 0), "to", f"has a load in {bus_file.name} too", "Keep one"
    )
    np.add.at(load, end, _load(branch))
    base_mva, kv = given_mva or round_base_mva(load), _base_kv(bus, ids)
    if not load.any():
        notes.append("the tables give no load")
    for power in ("p", "q"):
        given = [table for table in (bus, branch) if power in table]
        if load.any() and given and all(np.isnan(table.numbers(power)).all() for table in given):
            notes.append(
                f"the column {given[0].table.header[given[0].index[power]]!r} is empty, and taken as 0"
            )
    shunt = np.zeros(len(ids), complex)
    shunt.imag = each_bus(bus.numbers("capacitor", 0.0)) / base_mva
    low, high = each_bus(bus.numbers("v_min"), np.nan), each_bus(bus.numbers("v_max"), np.nan)
    buses = make_buses(ids, kv, load, shunt, low, high)
    branches, opened = _branches(branch, buses, start, end, base_mva, notes)
    sources = _sources(bus, ids, notes)
    network = assemble(
        Draft(
            name,
            base_mva,
            buses,
            branches,
            *sources,
            np.ones(len(ids), bool),
            tuple(notes),
            open_branches=opened,
        )
    )
    loops = len(network.branches.name) - network.size + len(network.slacks.bus)
    if loops > 0 and "status" not in branch:
        note = f"no column gives a status, so all branches are closed, and {loops:,} of them close a loop"
        return replace(network, notes=(*network.notes, f"{note}; open in [network] lists tie lines"))
    return network


def require_rows(bus: Columns | None, branch: Columns) -> None:
    if bus and not bus.table.size:
        raise InputError("it lists no bus", bus.table.file, mend="List at least the substation's")
    if not branch.table.size:
        raise InputError("it lists no branch", branch.table.file, mend="List the branches below the header")


def plain_id(cell: str) -> str:
    """A spreadsheet may write 7 as 7.0 or 7,00, and macOS an accent as a character of its own."""
    return re.sub(r"^(\d+)[.,]0{1,2}$", r"\1", unicodedata.normalize("NFC", cell))


def _connections(bus: Columns, branch: Columns) -> tuple[list[str], Ints, Ints]:
    """Bus ids and each branch's ends. Where the branches carry the loads, they also introduce buses."""
    branch.require("to", "to")
    ids: list[str] = []
    position: dict[str, int] = {}

    def find(cell: str, add: bool) -> int:
        key = plain_id(cell).casefold()
        if add and key not in position:
            position[key] = len(ids)
            ids.append(plain_id(cell))
        return position.get(key, -1)

    for table, name in ((bus, "bus"), (branch, "from"), (branch, "to")):
        mend = f"Fill it in. {SKIP_ROW}"
        table.refuse([not cell for cell in table.text(name)], name, "names no bus", mend)
    repeated = [find(cell, add=True) != row for row, cell in enumerate(bus.text("bus"))]
    bus.refuse(repeated, "bus", "is listed twice", "Give each bus one row")
    end = np.array([find(cell, add="p" in branch or "s" in branch) for cell in branch.text("to")], int)
    start = np.array([find(cell, add=False) for cell in branch.text("from")], int)
    for name, found in (("from", start), ("to", end)):
        branch.refuse(
            found < 0, name, "is not a known bus", f"Correct it, or add it to {Path(bus.table.file).name}"
        )
    branch.refuse(start == end, "to", "is also the bus where the branch starts")
    return ids, start, end


def _load(table: Columns) -> Complexes:
    """From P and Q, or from P or S and a lagging power factor."""
    given = [name for name in ("p", "s", "q", "pf") if name in table]
    if given not in ([], ["p", "q"], ["p", "pf"], ["s", "pf"]):
        cause = f"the loads are given as {' and '.join(given)}"
        mend = "Give p and q, p and pf, or s and pf"
        raise table.table.error(cause, mend)
    if "pf" not in table:
        return table.numbers("p", 0.0) + 1j * table.numbers("q", 0.0)
    size = table.numbers(given[0], 0.0)
    factor = np.where(size == 0, 1.0, table.numbers("pf"))
    table.refuse(~((factor > 0) & (factor <= 1)), "pf", "is not a power factor above 0 and up to 1")
    return size / (factor if "p" in table else 1) * (factor + 1j * np.sqrt(1 - factor**2))


def _base_kv(bus: Columns, ids: list[str]) -> Floats:
    bus.require("base", "base_kv", ", the nominal line-to-line voltage")
    kv = bus.numbers("base")
    bus.refuse(kv <= 0, "base", "is not a positive voltage")
    levels = np.unique(kv[~np.isnan(kv)])
    if len(levels) == 1:
        return np.full(len(ids), levels[0])
    bus.refuse(np.isnan(kv), "base", "leaves the voltage open", "Give it for each bus, or one value for all")
    if len(kv) < len(ids):
        cause = f"there are several voltage levels, but no row for bus {some(ids[len(kv) :])}"
        raise InputError(cause, bus.table.file, mend="List every bus")
    return kv


def _base_mva(bus: Columns, branch: Columns) -> float:
    """The file's, or 0 where it gives none and needs none."""
    given = bus.numbers("base_mva")
    if not np.isnan(given).all():
        first = given[~np.isnan(given)][0]
        bus.refuse(
            (given <= 0) | (np.abs(given - first) > 0), "base_mva", "is not the one positive base power"
        )
        return float(first)
    for table in (branch, bus):
        if in_pu := [name for name in ("r", "x", "b", *POWERS) if table.unit.get(name) == "pu"]:
            mend = "Give base_mva in [network], or as a column of the buses"
            raise InputError(f"{in_pu[0]} is in per unit, but of no base power", table.table.file, mend=mend)
    return 0.0


def _in_mw(table: Columns, base_mva: float) -> Columns:
    in_pu = [name for name in POWERS if table.unit.get(name) == "pu"]
    return replace(table, values=table.values | {name: table.values[name] * base_mva for name in in_pu})


def _choices(table: Columns, name: str, meanings: dict[str, bool], mend: str) -> Bools:
    words = [plain_id(cell).lower() for cell in table.text(name)]
    table.refuse([word not in meanings for word in words], name, "is not understood", mend)
    return np.array([meanings[word] for word in words], bool)


def _sources(bus: Columns, ids: list[str], notes: list[str]) -> tuple[Generators, Slacks]:
    supplies = is_slack(bus)
    if not supplies.any():
        supplies[0] = True
        notes.append(f"no bus has the type slack, so the first, bus {ids[0]}, is the substation")
    v_set = bus.numbers("v_set")
    bus.refuse((v_set < 0.5) | (v_set > 1.5), "v_set", "is not a voltage in per unit")
    bus.refuse(~np.isnan(v_set) & ~supplies, "v_set", "is set on a bus that is no slack", "Leave it empty")
    p_mw, q_mvar = bus.numbers("gen_p", 0.0), bus.numbers("gen_q", 0.0)
    makes, slack = np.flatnonzero((p_mw != 0) | (q_mvar != 0)), np.flatnonzero(supplies)
    gen_names = texts([f"gen {ids[at]}" for at in makes])
    slack_names = texts([f"slack {ids[at]}" for at in slack])
    return (
        Generators(gen_names, makes, p_mw[makes], q_mvar[makes], np.full(len(makes), np.inf)),
        Slacks(slack_names, slack, bus.numbers("v_set", 1.0)[slack], np.zeros(len(slack))),
    )


def _per_unit(branch: Columns, name: str, base: Floats, closed: Bools) -> Floats:
    values, unit = branch.numbers(name, 0.0), branch.unit.get(name, "")
    if "_per_" in unit:
        branch.require("length", "length_km", f", which {name}_{unit} needs")
        branch.refuse(closed & ~(branch.numbers("length") >= 0), "length", "is not a length")
        values = values * branch.numbers("length")
    return values if unit == "pu" else values / base


def branch_labels(branch: Columns) -> list[str]:
    return [cell or str(row) for row, cell in enumerate(branch.text("branch"), 1)]


def is_closed(branch: Columns) -> Bools:
    return _choices(branch, "status", _IS_CLOSED, "Write closed or open, or 1 or 0")


def is_slack(bus: Columns) -> Bools:
    return _choices(bus, "type", _IS_SLACK, "Write slack for a substation, and load or nothing elsewhere")


def _branches(
    branch: Columns, buses: Buses, start: Ints, end: Ints, base_mva: float, notes: list[str]
) -> tuple[Branches, Branches]:
    """The closed ones, and the open ones."""
    closed = is_closed(branch)
    for name in ("r", "x"):
        branch.require(name, f"{name}_ohm")
        branch.refuse(
            closed & np.isnan(branch.numbers(name)), name, "gives no impedance", "Write a value, or 0"
        )
    ratio, rating = branch.numbers("ratio", 1.0), branch.numbers("rating", np.inf)
    branch.refuse(ratio < 0, "ratio", "is negative")
    branch.refuse(rating < 0, "rating", "is negative")
    rating[rating == 0] = np.inf
    labels = branch_labels(branch)
    names = texts(
        [f"branch {n} ({buses.id[a]}-{buses.id[b]})" for n, a, b in zip(labels, start, end, strict=True)]
    )
    kv, in_amperes = buses.base_kv[end], branch.unit.get("rating") in ("a", "ka")
    transformer = closed & (buses.base_kv[start] != kv)
    if transformer.any() and (in_amperes or branch.unit["r"] != "pu" or branch.unit["x"] != "pu"):
        notes.append(f"ohms and amperes are taken on the to side of {some(names[transformer])}")
    base_ohm, unlimited = kv**2 / base_mva, np.full(len(kv), np.inf)
    charging = _per_unit(branch, "b", 1 / base_ohm, closed) / 2
    current = rating * math.sqrt(3) * kv / base_mva if in_amperes else unlimited
    every = Branches(
        name=names,
        from_bus=start,
        to_bus=end,
        r_pu=_per_unit(branch, "r", base_ohm, closed),
        x_pu=_per_unit(branch, "x", base_ohm, closed),
        g_from_pu=np.zeros(len(kv)),
        b_from_pu=charging,
        g_to_pu=np.zeros(len(kv)),
        b_to_pu=charging,
        ratio=np.where(ratio == 0, 1.0, ratio),
        shift_deg=branch.numbers("shift", 0.0),
        rating_mva=unlimited if in_amperes else rating,
        i_from_max_pu=current,
        i_to_max_pu=current,
    )
    every.r_pu[np.isnan(branch.numbers("r") + branch.numbers("x"))] = np.nan
    return take(every, closed), take(every, ~closed)
