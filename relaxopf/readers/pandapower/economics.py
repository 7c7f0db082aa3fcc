"""A pandapower net with what ``runopp`` reads: what is controllable, its limits, and the cost tables."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from relaxopf.model.caps import Caps
from relaxopf.model.economics import Case, Output, make_case, piecewise
from relaxopf.model.network import Network
from relaxopf.readers.assemble import some
from relaxopf.readers.element import Element
from relaxopf.readers.pandapower.equipment import open_ended
from relaxopf.readers.pandapower.net import read_net
from relaxopf.readers.pandapower.tables import Tables

_SIGNS = {"ext_grid": 1, "gen": 1, "sgen": 1, "storage": -1, "load": -1}  # of injected power
_BRANCHES = ("line", "trafo", "trafo3w")
_UNITS = {"p": "mw", "q": "mvar"}

_Costs = dict[tuple[str, str, str], Element]  # by table, index and "p" or "q"


def read_pandapower_case(net: Tables, caps: Caps) -> Case:
    tables = {table: [_as_rated(branch) for branch in net.all(table)] for table in _BRANCHES}
    tables["load"] = [load for load in net.all("load") if not load.flag("controllable")]
    network = read_net(replace(net, tables=net.tables | tables), caps)
    position = {name: at for at, name in enumerate(network.buses.id)}
    position |= {alias: position[name] for alias, name in network.aliases.items()}
    placed = [
        (element, position[name])
        for table in _SIGNS
        for element in net.in_service(table)
        if table in ("ext_grid", "gen") or element.flag("controllable")
        if (name := f"{element.number('bus'):.0f}") in position
    ]
    costs = _costs(net) if net.all("poly_cost") or net.all("pwl_cost") else None
    generators = [(e.label, bus, _output(e, "p", costs), _output(e, "q", costs)) for e, bus in placed]
    others, dispatched = network.generators, {element.label for element, _ in placed}
    for name, bus, p, q in zip(others.name, others.bus, others.p_mw, others.q_mvar, strict=True):
        if name not in dispatched:
            generators.append((name, int(bus), Output(p, p), Output(q, q)))
    notes = _notes(net, costs, [element for element, _ in placed])
    return make_case(replace(_with_voltages(network, placed), notes=(*network.notes, *notes)), generators)


def _as_rated(branch: Element) -> Element:
    """As in ``runopp``, a rating counts only with a ``max_loading_percent``."""
    return branch.with_cells({"max_loading_percent": branch.get("max_loading_percent") or 0})


def _costs(net: Tables) -> _Costs:
    found: _Costs = {}
    known = {(table, str(element.index)) for table in net.tables for element in net.all(table)}
    for line in (*net.all("poly_cost"), *net.all("pwl_cost")):
        key = line.text("et"), f"{line.number('element'):.0f}"
        if key not in known:
            raise line.error(f"there is no {' '.join(key)}", "Correct et and element, or remove the line")
        powers = "pq" if line.table == "poly_cost" else [line.text("power_type") or "p"]
        for power in powers:
            if power not in _UNITS:
                raise line.error(f"power_type is {power[:40]!r}", "Give p or q")
            if line.table == "pwl_cost" or any(_terms(line, power)):
                if (*key, power) in found:
                    raise line.error(f"{' '.join(key)} has a cost already", "Keep one of them")
                found[*key, power] = line
    return found


def _terms(line: Element, power: str) -> tuple[float, float, float]:
    unit = _UNITS[power]
    names = f"c{power}0_eur", f"c{power}1_eur_per_{unit}", f"c{power}2_eur_per_{unit}2"
    return line.number(names[0], 0.0), line.number(names[1], 0.0), line.number(names[2], 0.0)


def _limits(element: Element, power: str) -> tuple[float, float]:
    """In the element's own sign."""
    if element.flag("reactive_capability_curve"):
        raise element.error("capability curves are not modelled", "Give min_q_mvar and max_q_mvar instead")
    if power == "p" and element.table == "gen" and not element.flag("controllable", True):
        return element.number("p_mw"), element.number("p_mw")
    column = f"{power}_{_UNITS[power]}"
    low, high = element.number(f"min_{column}", -math.inf), element.number(f"max_{column}", math.inf)
    if low > high:
        raise element.error(f"min_{column} is above max_{column}")
    return open_ended(low, high)


def _output(element: Element, power: str, costs: _Costs | None) -> Output:
    sign = _SIGNS[element.table]
    lower, upper = sorted(sign * limit + 0.0 for limit in _limits(element, power))
    if costs is None:
        return Output(lower, upper, linear=float(power == "p"))
    line = costs.get((element.table, str(element.index), power))
    if line is None:
        return Output(lower, upper)
    if line.table == "poly_cost":
        constant, linear, square = _terms(line, power)
        return Output(lower, upper, constant, sign * linear, square)
    try:
        start, end, slope = np.array(line.get("points"), float).T
        x = np.concatenate([start[:1], end])
    except (IndexError, TypeError, ValueError):
        raise line.error("points is not a list of [from, to, cost for each unit]") from None
    y = np.cumsum([start[0] * slope[0], *((end - start) * slope)])
    usable = np.isfinite(y).all() and (start[1:] == end[:-1]).all()
    if not usable or (found := piecewise(lower, upper, sign * x[::sign], y[::sign])) is None:
        mend = "Give ranges that follow each other, with slopes that never fall"
        raise line.error("the piecewise-linear cost is not convex", mend)
    return found


def _with_voltages(network: Network, placed: list[tuple[Element, int]]) -> Network:
    """A generator's own limits narrow those of its bus. One that is not controllable holds its voltage."""
    low, high = network.buses.v_min_pu.copy(), network.buses.v_max_pu.copy()
    for element, bus in placed:
        if element.table == "gen":
            low[bus] = max(low[bus], element.number("min_vm_pu", 0.0))
            high[bus] = min(high[bus], element.number("max_vm_pu", math.inf))
    for element, bus in placed:
        if element.table in ("ext_grid", "gen") and not element.flag("controllable", element.table == "gen"):
            low[bus] = high[bus] = element.positive("vm_pu")
    return replace(network, buses=replace(network.buses, v_min_pu=low, v_max_pu=high))


def _notes(net: Tables, costs: _Costs | None, dispatched: list[Element]) -> list[str]:
    notes = ["the net has no costs, so its generation in MW is minimised, as in runopp"] * (costs is None)
    costs = costs or {}
    keys = {(element.table, str(element.index)) for element in dispatched}
    branches = [e for table in _BRANCHES for e in net.in_service(table)]
    found = {
        "not counted, as its element is not controllable or not in service": [
            line for key, line in costs.items() if key[:2] not in keys
        ],
        "taken as a cost of the power consumed; runopp turns some of its signs round": [
            line
            for key, line in costs.items()
            if key[:2] in keys and _SIGNS[key[0]] < 0
            if (
                len(np.ravel(line.get("points"))) > 3
                if line.table == "pwl_cost"
                else any(_terms(line, key[2])[::2])
            )
        ],
        "not held to a rating, as in runopp, for lack of a max_loading_percent": [
            branch for branch in branches if branch.get("max_loading_percent") is None
        ],
    }
    return notes + [
        f"{note}: {some(dict.fromkeys(e.label for e in lines), 3)}" for note, lines in found.items() if lines
    ]
