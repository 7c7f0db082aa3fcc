"""The last step of every reader: from the elements of a file to a network that can be solved."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from relaxopf.model.arrays import Bools, Complexes, Floats, Ints, join, take, texts
from relaxopf.model.equipment import Shunt, TapChanger, Unit
from relaxopf.model.errors import InputError
from relaxopf.model.network import (
    Branches,
    Buses,
    Generators,
    Network,
    Slacks,
    among,
    islands,
    two_port,
    with_shunts,
)

DEFAULT_LIMITS_PU = (0.9, 1.1)


@dataclass(frozen=True, eq=False)
class Draft:
    """Elements that are switched on, at buses that may not be. NaN stands for a missing voltage limit."""

    name: str
    base_mva: float
    buses: Buses
    branches: Branches
    generators: Generators
    slacks: Slacks
    bus_in_service: Bools
    notes: tuple[str, ...] = ()
    aliases: dict[str, str] = field(default_factory=dict)
    units: tuple[Unit, ...] = ()
    tap_changers: tuple[TapChanger, ...] = ()
    shunts: tuple[Shunt, ...] = ()
    open_branches: Branches | None = None
    charged_from: dict[str, bool] = field(default_factory=dict)
    couplers: tuple[str, ...] = ()
    lost_paths: tuple[str, ...] = ()


@dataclass(frozen=True)
class Section:
    """One branch, in per unit, for a reader that works element by element. Pairs are (from, to)."""

    name: str
    from_bus: int
    to_bus: int
    impedance: complex
    shunts: tuple[complex, complex] = (0, 0)
    ratio: float = 1.0
    shift_deg: float = 0.0
    i_max_pu: tuple[float, float] = (np.inf, np.inf)
    rating_mva: float = np.inf
    s_max_mva: tuple[float, float] = (np.inf, np.inf)


def make_buses(
    ids: Sequence[str], kv: Floats, load_mva: Complexes, shunt_pu: Complexes, v_min: Floats, v_max: Floats
) -> Buses:
    """``shunt_pu`` is an admittance, so a capacitor's imaginary part is positive."""
    return Buses(
        id=texts(ids),
        base_kv=kv,
        load_p_mw=load_mva.real,
        load_q_mvar=load_mva.imag,
        shunt_g_pu=shunt_pu.real,
        shunt_b_pu=shunt_pu.imag,
        loss_g_pu=np.zeros(len(ids)),
        v_min_pu=v_min,
        v_max_pu=v_max,
    )


def stack_sections(sections: Sequence[Section]) -> Branches:
    impedance = np.array([s.impedance for s in sections], complex)
    at_from, at_to = np.array([s.shunts for s in sections], complex).reshape(-1, 2).T
    i_from, i_to = np.array([s.i_max_pu for s in sections], float).reshape(-1, 2).T
    s_from, s_to = np.array([s.s_max_mva for s in sections], float).reshape(-1, 2).T
    return Branches(
        name=texts([s.name for s in sections]),
        from_bus=np.array([s.from_bus for s in sections], int),
        to_bus=np.array([s.to_bus for s in sections], int),
        r_pu=impedance.real,
        x_pu=impedance.imag,
        g_from_pu=at_from.real,
        b_from_pu=at_from.imag,
        g_to_pu=at_to.real,
        b_to_pu=at_to.imag,
        ratio=np.array([s.ratio for s in sections], float),
        shift_deg=np.array([s.shift_deg for s in sections], float),
        rating_mva=np.array([s.rating_mva for s in sections], float),
        i_from_max_pu=i_from,
        i_to_max_pu=i_to,
        from_rating_mva=s_from,
        to_rating_mva=s_to,
    )


def t_circuit(high: complex, low: complex, magnetising: complex) -> tuple[complex, tuple[complex, complex]]:
    """The series impedance and shunts of the pi section that equals two impedances with a shunt between."""
    series = high + low + high * low * magnetising
    return series, (low * magnetising / series, high * magnetising / series)


def round_base_mva(load_mva: Complexes) -> float:
    """For a file without a base power: the power of ten at or above the total load."""
    return 10.0 ** math.ceil(math.log10(max(np.abs(load_mva).sum(), 0.1)))


def some(names: Iterable[object], most: int = 5) -> str:
    """A list for a message, cut short."""
    listed = [str(name) for name in names]
    return ", ".join(listed[:most]) + (f" and {len(listed) - most} more" if len(listed) > most else "")


def _noted(draft: Draft, note: str) -> Draft:
    return replace(draft, notes=(*draft.notes, note))


def assemble(draft: Draft, fused_into: Ints | None = None) -> Network:
    """``fused_into`` gives, for each bus, the bus to which the reader has moved all its elements."""
    if fused_into is not None:
        ids, gone = draft.buses.id, fused_into != np.arange(len(fused_into))
        aliases = dict(zip(ids[gone], ids[fused_into[gone]], strict=True))
        draft = _keep_buses(replace(draft, aliases=aliases), ~gone)
    draft = _without_switched_off(draft)
    draft = _without_unsupplied(draft)
    draft = _with_voltage_limits(draft)
    _check(draft)
    if not len(draft.branches.name):
        draft = _noted(draft, "no branch is closed, so the network is only its slack's bus")
    return _network(_without_joint_loops(_without_self_loops(draft)))


def _network(draft: Draft) -> Network:
    parts = draft.buses, draft.branches, draft.generators, draft.slacks
    equipment = draft.units, draft.tap_changers, draft.shunts
    network = Network(draft.name, draft.base_mva, *parts, draft.aliases, draft.notes, *equipment)
    return replace(
        network,
        open_branches=draft.open_branches,
        charged_from=draft.charged_from,
        couplers=draft.couplers,
        lost_paths=draft.lost_paths,
    )


def _check(draft: Draft) -> None:
    """Refuse the values that the last steps, or a power flow, cannot work with."""
    branches = _network(draft).branches
    extreme = np.abs(np.log10(branches.ratio)) > 4
    if extreme.any():
        cause, mend = f"the ratio is {branches.ratio[extreme][0]:g}", "Give it in per unit, near 1"
        raise InputError(cause, draft.name, branches.name[extreme][0], mend)


def _keep_buses(draft: Draft, keep: Bools) -> Draft:
    position = np.cumsum(keep) - 1
    generators = take(draft.generators, keep[draft.generators.bus])
    slacks = take(draft.slacks, keep[draft.slacks.bus])
    kept = set(draft.buses.id[keep])
    return replace(
        draft,
        buses=take(draft.buses, keep),
        branches=among(draft.branches, keep),
        open_branches=draft.open_branches and among(draft.open_branches, keep),
        generators=replace(generators, bus=position[generators.bus]),
        slacks=replace(slacks, bus=position[slacks.bus]),
        bus_in_service=draft.bus_in_service[keep],
        aliases={alias: bus for alias, bus in draft.aliases.items() if bus in kept},
    )


def _has_power(draft: Draft) -> Bools:
    buses, gen = draft.buses, draft.generators
    found = (buses.load_p_mw != 0) | (buses.load_q_mvar != 0)
    found[gen.bus[(gen.p_mw != 0) | (gen.q_mvar != 0)]] = True
    return found


def _without_switched_off(draft: Draft) -> Draft:
    off = ~draft.bus_in_service
    if not off.any():
        return draft
    note = f"left out as out of service: bus {some(draft.buses.id[off])}"
    if _has_power(draft)[off].any():
        load, made = draft.buses.load_p_mw[off].sum(), draft.generators.p_mw[off[draft.generators.bus]].sum()
        note += f", with {load:g} MW of load and {made:g} MW of generation"
    return _keep_buses(_noted(draft, note), ~off)


def _without_unsupplied(draft: Draft) -> Draft:
    if not len(draft.slacks.bus):
        raise InputError("no slack is in service", draft.name, mend="Put the substation's bus in service")
    island = islands(len(draft.buses.id), draft.branches.from_bus, draft.branches.to_bus)
    supplied = np.isin(island, island[draft.slacks.bus])
    if supplied.all():
        return draft
    stranded = draft.buses.id[~supplied & _has_power(draft)]
    if len(stranded):
        cause = "load or generation that no closed branch connects to a slack"
        raise InputError(
            cause, draft.name, f"bus {some(stranded)}", "Connect it, or take the bus out of service"
        )
    note = f"left out, with no supply and no load: bus {some(draft.buses.id[~supplied])}"
    return _keep_buses(replace(_noted(draft, note), lost_paths=_ties_through(draft, ~supplied)), supplied)


def _ties_through(draft: Draft, dead: Bools) -> tuple[str, ...]:
    """The open branches that could carry power through these buses, from one live bus to another."""
    every = join([draft.branches, *filter(None, [draft.open_branches])])
    start, end = every.from_bus, every.to_bus
    within, ties = dead[start] & dead[end], np.flatnonzero(dead[start] != dead[end])
    group = islands(len(dead), start[within], end[within])[np.where(dead[start], start, end)[ties]]
    return tuple(every.name[ties[np.bincount(group)[group] > 1]])


def _with_voltage_limits(draft: Draft) -> Draft:
    low, high = draft.buses.v_min_pu, draft.buses.v_max_pu
    limited = ~np.isin(np.arange(len(low)), draft.slacks.bus)
    missing = (np.isnan(low) | np.isnan(high)) & limited
    if missing.any():
        where = "" if missing.sum() == limited.sum() else f" at bus {some(draft.buses.id[missing])}"
        taken = "{} to {} per unit".format(*DEFAULT_LIMITS_PU)
        draft = _noted(draft, f"voltage limits are missing{where}, and taken as {taken}")
    low = np.where(np.isnan(low), DEFAULT_LIMITS_PU[0], np.maximum(low, 0))
    high = np.where(np.isnan(high), DEFAULT_LIMITS_PU[1], high)
    crossed = draft.buses.id[(low > high) & limited]
    if len(crossed):
        draft = _noted(draft, f"the lowest voltage allowed is above the highest at bus {some(crossed)}")
    return replace(draft, buses=replace(draft.buses, v_min_pu=low, v_max_pu=high))


def _without_self_loops(draft: Draft) -> Draft:
    loops = (draft.branches.from_bus == draft.branches.to_bus) & ~is_joint(draft.branches)
    if not loops.any():
        return draft
    part = take(draft.branches, loops)
    impedance, at_from, at_to, turns = two_port(part)
    seen = at_from / part.ratio**2 + at_to + np.abs(1 / turns - 1) ** 2 / impedance
    draft = _noted(draft, f"both ends are on one bus, so only the shunt part is kept: {some(part.name)}")
    buses = with_shunts(draft.buses, part.from_bus, seen)
    return replace(draft, buses=buses, branches=take(draft.branches, ~loops))


def is_joint(branches: Branches) -> Bools:
    return (branches.r_pu == 0) & (branches.x_pu == 0)


def _without_joint_loops(draft: Draft) -> Draft:
    """Keep a forest of the branches without impedance, the highest rated first."""
    branches = draft.branches
    _, at_from, at_to, turns = two_port(branches)
    joints = np.flatnonzero(is_joint(branches))
    rating = np.minimum(branches.rating_mva, branches.i_from_max_pu * draft.base_mva)[joints]
    group = np.arange(len(draft.buses.id))
    voltage = np.ones(len(group), complex)  # of each bus, relative to the others of its group
    spare = np.zeros(len(turns), bool)
    for joint in joints[np.argsort(-rating, kind="stable")]:
        start, end = branches.from_bus[joint], branches.to_bus[joint]
        step = voltage[start] / turns[joint] / voltage[end]
        if group[start] != group[end]:
            moved = group == group[end]
            voltage[moved], group[moved] = voltage[moved] * step, group[start]
        elif abs(step - 1) < 1e-12:
            spare[joint] = True
        else:
            cause = "it closes a loop without impedance in which the ratios disagree, a short circuit"
            raise InputError(cause, draft.name, branches.name[joint], "Give it an impedance, or open it")
    held, count = np.unique(group[draft.slacks.bus], return_counts=True)
    if (count > 1).any():
        joined = draft.slacks.name[group[draft.slacks.bus] == held[count > 1][0]]
        raise InputError("no impedance separates these slacks", draft.name, some(joined), "Keep one of them")
    if not spare.any():
        return draft
    buses = with_shunts(draft.buses, branches.from_bus[spare], (at_from / branches.ratio**2)[spare])
    buses = with_shunts(buses, branches.to_bus[spare], at_to[spare])
    draft = _noted(draft, f"left out for closing a loop without impedance: {some(branches.name[spare])}")
    lost = (*draft.lost_paths, *branches.name[spare])
    return replace(draft, buses=buses, branches=take(branches, ~spare), lost_paths=lost)
