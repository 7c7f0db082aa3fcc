"""What a pandapower net limits or marks as controllable, beyond what its power flow uses."""

from __future__ import annotations

import cmath
import math
from dataclasses import replace
from typing import Literal

from relaxopf.model.equipment import Range, Shunt, TapChanger, Unit
from relaxopf.model.errors import InputError
from relaxopf.readers.assemble import Section, some
from relaxopf.readers.element import MOST_TAP_POSITIONS, Element
from relaxopf.readers.pandapower.branches import SIDES, Sites, transformer_sections
from relaxopf.readers.pandapower.tables import Tables

_ROLES: dict[str, Literal["generator", "storage", "load", "slack"]] = {
    "sgen": "generator",
    "gen": "generator",
    "storage": "storage",
    "load": "load",
    "ext_grid": "slack",
}
_NO_KIND = ("wye", "delta", "sync", "async")  # pandapower's own uses of the column ``type``
_NO_LIMIT = 1e8  # pandapower writes 1e9 for none


def open_ended(low: float, high: float) -> Range:
    return low if low > -_NO_LIMIT else -math.inf, high if high < _NO_LIMIT else math.inf


def units(net: Tables) -> tuple[Unit, ...]:
    return tuple(_unit(element) for table in _ROLES for element in net.in_service(table))


def _unit(element: Element) -> Unit:
    role = "slack" if element.table == "gen" and element.flag("slack") else _ROLES[element.table]
    sign = -1 if role in ("storage", "load") else 1

    def limits(quantity: str) -> Range:
        low, high = element.hint(f"min_{quantity}", -math.inf), element.hint(f"max_{quantity}", math.inf)
        low, high = open_ended(low, high)
        return (low, high) if sign > 0 else (0 - high, 0 - low)

    power = complex(element.hint("p_mw", 0.0), element.hint("q_mvar", 0.0))
    unit = Unit(
        name=element.label,
        role=role,
        bus_id=f"{element.number('bus'):.0f}",
        power_mva=sign * power * element.hint("scaling", 1.0),
        controllable=bool(element.hint("controllable", element.table == "gen")),
        p_mw=limits("p_mw"),
        q_mvar=limits("q_mvar"),
        rated_mw=max(element.hint("sn_mva", 0.0), abs(power.real)),
        kind="" if element.text("type").lower() in _NO_KIND else element.text("type").strip(),
        profile=element.text("profile"),
    )
    if role != "storage":
        return unit
    efficiency = element.hint("efficiency_percent", 1.0)  # SimBench gives a share under this name
    return replace(
        unit,
        energy_mwh=(element.hint("min_e_mwh", 0.0), element.hint("max_e_mwh", math.inf)),
        charged=element.hint("soc_percent", math.nan) / 100,
        efficiency=efficiency / 100 if efficiency > 1 else efficiency,
    )


def unused_limits(net: Tables) -> list[str]:
    """Notes on the limits and steps that no key of a study can use."""
    sources = [*net.in_service("gen"), *net.in_service("sgen")]
    found = {
        "the rated current of a switch without impedance is not enforced": [
            switch
            for switch in net.all("switch")
            if switch.flag("closed", True) and switch.hint("in_ka", 0.0) > 0
            if switch.text("et") != "b" or switch.hint("z_ohm", 0.0) <= 0
        ],
        "a generator's own voltage limits are not used, only those of its bus": [
            gen for gen in sources if gen.hint("min_vm_pu", 0.0) > 0 or gen.hint("max_vm_pu", 2.0) < 2
        ],
        "capability curves are not used; a station has q_mvar, power_factor and rated_mva": [
            gen for gen in sources if gen.hint("reactive_capability_curve", 0.0)
        ],
    }
    return [f"{note}: {some((e.label for e in elements), 3)}" for note, elements in found.items() if elements]


def shunts(net: Tables, sites: Sites) -> tuple[Shunt, ...]:
    found = []
    for shunt in net.in_service("shunt"):
        kv, steps = sites.kv[sites.find(shunt, "bus")], shunt.hint("max_step", 1.0)
        step = (
            complex(shunt.hint("p_mw", 0.0), shunt.hint("q_mvar", 0.0))
            * (kv / shunt.positive("vn_kv", kv)) ** 2
        )
        faults = {
            "has a table of steps": shunt.flag("step_dependency_table"),
            f"has no whole max_step from 1 to {MOST_TAP_POSITIONS - 1:,}": steps
            not in range(1, MOST_TAP_POSITIONS),
            "has no reactive power": not step.imag,
        }
        fault, adjustable = _first(faults), steps > 1 or bool(shunt.hint("controllable", 0.0))
        bus_id = f"{shunt.number('bus'):.0f}"
        found.append(Shunt(shunt.label, bus_id, step, int(steps), shunt.hint("step", 1.0), fault, adjustable))
    return tuple(found)


def tap_changers(net: Tables, sites: Sites) -> tuple[TapChanger, ...]:
    found = []
    for trafo in (*net.in_service("trafo"), *net.in_service("trafo3w")):
        if (side := trafo.text("tap_side")) and trafo.hint("tap_min", math.inf) < trafo.hint(
            "tap_max", -math.inf
        ):
            winding = SIDES.index(side) if trafo.table == "trafo3w" and side in SIDES else 0
            name = trafo.label + f" {SIDES[winding]}" * (trafo.table == "trafo3w")
            fault = _fault(trafo)
            changer = TapChanger(name, fault=fault) if fault else _followed(net, trafo, sites, name, winding)
            found.append(replace(changer, at_from=side == "hv"))
    return tuple(found)


def _first(faults: dict[str, bool]) -> str:
    return next((fault for fault, holds in faults.items() if holds), "")


def _fault(trafo: Element) -> str:
    low, high = trafo.number("tap_min"), trafo.number("tap_max")
    sides = SIDES if trafo.table == "trafo3w" else ("hv", "lv")
    faults = {
        f"has its tap changer on an unknown side, {trafo.text('tap_side')[:20]}": trafo.text("tap_side")
        not in sides,
        "has its tap changer at the star point": bool(trafo.hint("tap_at_star_point", 0.0)),
        "is an ideal phase shifter, which changes no voltage": trafo.text("tap_changer_type") == "Ideal"
        or bool(trafo.hint("tap_phase_shifter", 0.0)),
        f"has no whole positions, or over {MOST_TAP_POSITIONS:,}": bool(low % 1 or high % 1)
        or high - low >= MOST_TAP_POSITIONS,
    }
    return _first(faults)


def _followed(net: Tables, trafo: Element, sites: Sites, name: str, winding: int) -> TapChanger:
    """Build the transformer at every position, and see that nothing but the turns of its side changes."""
    untyped = "tap_changer_type" in trafo.cells and not trafo.text("tap_changer_type")
    untyped &= not trafo.flag("tap_dependency_table")
    typed = trafo.with_cells({"tap_changer_type": "Ratio"}) if untyped else trafo
    positions = range(round(trafo.number("tap_min")), round(trafo.number("tap_max")) + 1)

    def built(element: Element) -> Section:
        return transformer_sections(net, element, sites, [])[winding]

    try:
        now, moved = built(trafo), [built(typed.with_cells({"tap_pos": at})) for at in positions]
    except InputError as error:
        return TapChanger(name, fault=f"cannot take every position ({error.cause})")
    factors = [cmath.rect(s.ratio / now.ratio, math.radians(s.shift_deg - now.shift_deg)) for s in moved]
    at_from = trafo.text("tap_side") == "hv"
    factors = factors if at_from else [1 / factor for factor in factors]
    for section, factor in zip(moved, factors, strict=True):
        referred = 1 if at_from else abs(factor) ** 2  # the section's impedance is that seen from its to end
        same = section.impedance / referred, *(shunt * referred for shunt in section.shunts)
        if not all(
            cmath.isclose(*pair, rel_tol=1e-12)
            for pair in zip(same, (now.impedance, *now.shunts), strict=True)
        ):
            return TapChanger(name, fault="has an impedance that depends on its tap")
    remark = 'has no tap_changer_type, and is taken as "Ratio"; pandapower ignores tap_pos until that is set'
    return TapChanger(name, tuple(positions), tuple(factors), remark=remark if untyped else "")
