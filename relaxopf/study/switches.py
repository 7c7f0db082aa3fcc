"""From a study's ``switches`` to the network with all of them closed, and to the choice among them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from relaxopf.model.arrays import Bools, Ints, Texts, join, take
from relaxopf.model.errors import InputError
from relaxopf.model.network import Branches, Network, open_admittance, with_shunts
from relaxopf.model.problem import Problem
from relaxopf.model.switching import FROM_END, NO_END, TO_END, Switch, Switching
from relaxopf.study.messages import listed
from relaxopf.study.names import branches_between, find_bus, find_named, label_of
from relaxopf.study.schema import BranchName, StudyFile


@dataclass(frozen=True, eq=False)
class Closed:
    """The network with the study's switches closed. Each switch's ``branch`` is a place in it."""

    network: Network
    switches: tuple[Switch, ...]
    notes: tuple[str, ...] = ()


def with_switches_closed(spec: StudyFile, network: Network, file: str) -> Closed:
    if spec.switches is None:
        return Closed(network, ())
    every = join([network.branches, *filter(None, [network.open_branches])])
    was_open, ids = np.arange(len(every.name)) >= len(network.branches.name), network.buses.id
    chosen = np.ones(len(was_open), bool)
    if not isinstance(spec.switches, str):
        chosen = named_branches(network, every, spec.switches, file, "switches")
    elif network.lost_paths:
        cause = f'"all" cannot take in {listed(network.lost_paths)}, which the network leaves out'
        mend = "List the others; or in the file, supply each bus and give each loop an impedance"
        raise InputError(cause, file, "switches", mend)
    for name in every.name[chosen & ~_has_data(every)][:1]:
        raise InputError(
            f"{name} is open and lacks usable data", file, "switches", "Correct it, or list the others"
        )
    is_open = was_open
    if spec.open_branches is not None:
        is_open = named_branches(network, every, spec.open_branches, file, "open_branches", chosen)
    live = np.array(
        [{None: NO_END, True: FROM_END, False: TO_END}[network.charged_from.get(n)] for n in every.name]
    )
    charged = np.flatnonzero(chosen & was_open & (live != NO_END))
    bus, admittance = open_admittance(every, charged, live[charged] == FROM_END)
    kept = chosen | ~was_open
    switches = tuple(
        Switch(
            int(kept[:at].sum()),
            (ids[every.from_bus[at]], ids[every.to_bus[at]]),
            bool(is_open[at]),
            int(live[at]),
        )
        for at in np.flatnonzero(chosen)
    )
    buses = with_shunts(network.buses, bus, -admittance)
    closed = replace(network, buses=buses, branches=take(every, kept), open_branches=None)
    return (
        Closed(closed, switches)
        if spec.substation.bus is not None
        else _as_one_substation(spec, closed, switches, file)
    )


def named_branches(
    network: Network,
    every: Branches,
    given: list[BranchName],
    file: str,
    key: str,
    among: Bools | None = None,
) -> Bools:
    """``[from, to]`` names all branches between two buses; with ``among``, all of those."""
    found = np.zeros(len(every.name), bool)
    for number, name in enumerate(given, 1):
        place = f"{key}[{number}]"
        if isinstance(name, list):
            start, end = (find_bus(network, bus, file, place) for bus in name)
            named, leads = branches_between(network, every, start, end)
            if not named.any():
                mend = f"Bus {name[0]} {leads}"
                raise InputError(f"no branch joins bus {name[0]} to bus {name[1]}", file, place, mend)
        elif (at := find_branch(every.name, name, file, place)) is None:
            mend = f'Give [from, to], or a label such as "{label_of(every.name[-1])}"'
            raise InputError(f"{network.name} has no branch {name}", file, place, mend)
        else:
            named = np.arange(len(found)) == at
        if among is not None and not (named & among).any():
            raise InputError(
                f"{every.name[named][0]} is not among the switches", file, place, "Add it to them"
            )
        found |= named if among is None else named & among
    return found


def find_branch(names: Texts, given: int | str, file: str, place: str) -> int | None:
    """A bare number is a line's, or a row's of a table. A table's own label needs no "branch" before it."""
    word = str(given).strip()
    for label in (f"line {word}", f"branch {word}", word):
        alike = [at for at, name in enumerate(names) if name == label or name.startswith(f"{label} (")]
        if len(alike) == 1:
            return alike[0]
    return find_named(list(names), given, "branches", file, place)


def _has_data(branches: Branches) -> Bools:
    columns = {name: values for name, values in vars(branches).items() if values.dtype == float}
    limits = [
        values > 0 for name, values in columns.items() if "rating" in name or "max" in name or name == "ratio"
    ]
    finite = [
        np.isfinite(values) for name, values in columns.items() if "rating" not in name and "max" not in name
    ]
    return np.all([*limits, *finite], axis=0)


def _as_one_substation(spec: StudyFile, network: Network, switches: tuple[Switch, ...], file: str) -> Closed:
    """The sources' buses become one. In a radial configuration their angles do not matter."""
    slacks, ids = network.slacks, network.buses.id
    if len(slacks.bus) == 1:
        return Closed(network, switches)
    if spec.substation.voltage_pu is None and np.ptp(slacks.v_pu) > 1e-9:
        sources = listed(f"{v:g} at bus {bus}" for v, bus in zip(slacks.v_pu, ids[slacks.bus], strict=True))
        mend = "Give them one in substation.voltage_pu, or choose one of them with substation.bus"
        raise InputError(f"the sources have different voltages: {sources}", file, "switches", mend)
    first, others = slacks.bus[0], slacks.bus[1:]
    kept = ~np.isin(np.arange(network.size), others)
    position = np.cumsum(kept) - 1
    position[others] = position[first]
    summed = "load_p_mw", "load_q_mvar", "shunt_g_pu", "shunt_b_pu", "loss_g_pu"
    buses = replace(
        take(network.buses, kept),
        **{name: np.bincount(position, getattr(network.buses, name)) for name in summed},
    )
    branches, gone = network.branches, set(ids[others])
    aliases = {alias: ids[first] if bus in gone else bus for alias, bus in network.aliases.items()}
    merged = replace(
        network,
        buses=buses,
        branches=replace(branches, from_bus=position[branches.from_bus], to_bus=position[branches.to_bus]),
        generators=replace(network.generators, bus=position[network.generators.bus]),
        slacks=replace(take(slacks, [0]), bus=position[[first]]),
        aliases=aliases | dict.fromkeys(ids[others], ids[first]),
    )
    note = f"the sources at bus {listed(ids[slacks.bus])} count as one substation, with one tap and rating"
    return Closed(merged, switches, (note,))


def switching_of(
    spec: StudyFile, closed: Closed, island: Bools, problem: Problem, file: str
) -> Switching | None:
    """``problem`` is that of the closed network's ``island``. The study's configuration must supply it."""
    if not closed.switches:
        return None
    inside = island[closed.network.branches.from_bus]
    place: Ints = np.cumsum(inside) - 1
    switches = tuple(
        replace(each, branch=int(place[each.branch])) for each in closed.switches if inside[each.branch]
    )
    if not switches:
        raise InputError(
            "none is in the substation's island", file, "switches", "Name others, or change substation.bus"
        )
    switching = Switching(problem, switches, closed.network.couplers if spec.switches == "all" else ())
    if len(cut_off := switching.unsupplied(switching.before)):
        cause = f"with these open, nothing supplies bus {listed(problem.feeder.network.buses.id[cut_off])}"
        raise InputError(cause, file, "open_branches", "Leave one of them closed")
    return switching
