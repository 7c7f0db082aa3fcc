"""pandapower's lines, transformers, impedances and switches as pi sections in per unit."""

from __future__ import annotations

import cmath
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

from relaxopf.model.errors import InputError
from relaxopf.readers.assemble import Section, t_circuit
from relaxopf.readers.element import Element
from relaxopf.readers.pandapower.tables import Tables, characteristic

SIDES = ("hv", "mv", "lv")


@dataclass(frozen=True, eq=False)
class Sites:
    """Where elements attach: the position and nominal voltage of each bus, before any are fused."""

    position: Mapping[str, int]  # by bus id
    kv: list[float]

    def find(self, element: Element, column: str) -> int:
        number = element.number(column)
        if number % 1 or str(int(number)) not in self.position:
            raise element.error(f"{column} is {number:.12g}, but there is no such bus")
        return self.position[str(int(number))]

    def ends(self, element: Element, start: str, end: str) -> tuple[int, int]:
        return self.find(element, start), self.find(element, end)


def star_id(trafo: Element) -> str:
    """The id of the bus inside a three-winding transformer."""
    return f"trafo3w {trafo.index}"


def sections(net: Tables, sites: Sites, notes: list[str]) -> Iterator[tuple[Element, Section]]:
    base_mva = net.settings.positive("sn_mva")
    for line in net.in_service("line"):
        yield line, _line(line, sites, base_mva, net.settings.positive("f_hz"))
    for trafo in (*net.in_service("trafo"), *net.in_service("trafo3w")):
        yield from ((trafo, section) for section in transformer_sections(net, trafo, sites, notes))
    for impedance in net.in_service("impedance"):
        yield impedance, _impedance(impedance, sites, base_mva)


def open_sections(net: Tables, sites: Sites) -> Iterator[Section]:
    """Lines and two-winding transformers that are out of service, and open switches between buses.

    No power flow needs them, so one with bad data is not refused here; its impedance is NaN.
    """
    base_mva = net.settings.positive("sn_mva")
    couplers = [switch for switch in net.all("switch") if switch.text("et") == "b"]
    kinds: list[tuple[list[Element], str, tuple[str, str], Callable[[Element], Section]]] = [
        (
            net.all("line"),
            "in_service",
            ("from_bus", "to_bus"),
            lambda e: _line(e, sites, base_mva, net.settings.positive("f_hz")),
        ),
        (
            net.all("trafo"),
            "in_service",
            ("hv_bus", "lv_bus"),
            lambda e: transformer_sections(net, e, sites, [])[0],
        ),
        (couplers, "closed", ("bus", "element"), lambda e: _coupler(net, e, sites)),
    ]
    for elements, state, columns, build in kinds:
        for element in (element for element in elements if not element.flag(state, True)):
            try:
                yield build(element)
            except InputError:
                with suppress(InputError):  # it has no buses either
                    yield Section(element.label, *sites.ends(element, *columns), complex(math.nan))


def _coupler(net: Tables, switch: Element, sites: Sites) -> Section:
    start, end = sites.ends(switch, "bus", "element")
    if not math.isclose(sites.kv[start], sites.kv[end]):
        raise switch.error("it joins two levels of voltage")
    return (
        resistive_switch(net, switch, sites)
        if switch.number("z_ohm", 0.0) > 0
        else Section(switch.label, start, end, 0)
    )


def transformer_sections(net: Tables, trafo: Element, sites: Sites, notes: list[str]) -> list[Section]:
    """One section, or three of which the first is the high-voltage winding."""
    if trafo.table == "trafo3w":
        return list(_windings(net, trafo, sites, notes))
    return [_transformer(net, trafo, sites.ends(trafo, "hv_bus", "lv_bus"), sites, notes)]


def _limit(element: Element, rating: float) -> float:
    """A rating times the share of it that may be used. As in pandapower's OPF, 0 is no limit."""
    share = element.number("max_loading_percent", 100.0) / 100 * element.positive("df", 1.0)
    return rating * share * element.positive("parallel", 1.0) if rating and share else math.inf


def _line(line: Element, sites: Sites, base_mva: float, hertz: float) -> Section:
    start, end = sites.ends(line, "from_bus", "to_bus")
    base_ohm = sites.kv[start] ** 2 / base_mva
    km, parallel = line.number("length_km"), line.positive("parallel", 1.0)
    ohm = line.complex_number("r_ohm_per_km", "x_ohm_per_km") * km / parallel
    per_km = complex(
        line.number("g_us_per_km", 0.0) * 1e-6, 2e-9 * math.pi * hertz * line.number("c_nf_per_km")
    )
    half = per_km * km * parallel * base_ohm / 2
    most = _limit(line, line.number("max_i_ka", math.inf)) * math.sqrt(3) / base_mva
    limits = most * sites.kv[start], most * sites.kv[end]
    return Section(line.label, start, end, ohm / base_ohm, (half, half), i_max_pu=limits)


def _impedance(element: Element, sites: Sites, base_mva: float) -> Section:
    scale = base_mva / element.positive("sn_mva")
    forth, back = (element.complex_number(f"r{way}_pu", f"x{way}_pu") for way in ("ft", "tf"))
    if forth != back:
        raise element.error(
            "an impedance that differs by direction is not modelled", "Make both directions equal"
        )
    near, far = (element.complex_number(f"g{end}_pu", f"b{end}_pu", 0.0) for end in "ft")
    ends = sites.ends(element, "from_bus", "to_bus")
    return Section(element.label, *ends, forth * scale, (near / scale, far / scale))


def resistive_switch(net: Tables, switch: Element, sites: Sites) -> Section:
    start, end = sites.ends(switch, "bus", "element")
    base_mva, kv = net.settings.positive("sn_mva"), sites.kv[start]
    angle = math.atan2(1, net.options.number("switch_rx_ratio", 2.0))
    most = (switch.number("in_ka", math.inf) or math.inf) * math.sqrt(3) * kv / base_mva
    impedance = cmath.rect(switch.number("z_ohm") * base_mva / kv**2, angle)
    return Section(switch.label, start, end, impedance, i_max_pu=(most, most))


def _tap(net: Tables, trafo: Element, tap: str, notes: list[str]) -> complex:
    """The factor by which a tap changer multiplies the rated voltage of its side."""
    if trafo.get(f"{tap}_pos") is None or trafo.text(f"{tap}_side") not in ("hv", "lv"):
        return 1
    position = trafo.number(f"{tap}_pos")
    if tap == "tap" and trafo.flag("tap_dependency_table"):
        line = characteristic(net, trafo, position)
        return cmath.rect(line.positive("voltage_ratio"), math.radians(line.number("angle_deg")))
    steps = position - trafo.number(f"{tap}_neutral", position)
    size, angle = trafo.number(f"{tap}_step_percent", 0.0) / 100, trafo.number(f"{tap}_step_degree", 0.0)
    kind = trafo.text(f"{tap}_changer_type")
    if f"{tap}_changer_type" not in trafo.cells:  # a file of pandapower 2
        kind = "Ideal" if trafo.flag(f"{tap}_phase_shifter") else "Ratio"
    if kind == "Ideal":
        if (size and angle) or abs(steps * size) > 2:
            raise trafo.error("the step of its phase shifter is unclear", "Give it in degrees only")
        return cmath.rect(1, math.radians(steps * angle) + 2 * math.asin(steps * size / 2))
    if kind in ("Ratio", "Symmetrical"):
        factor = 1 + cmath.rect(steps * size, math.radians(angle))
        if factor.real <= 0:
            raise trafo.error(f"{tap}_pos {position:g} leaves the winding no turns")
        return factor
    if steps and (size or angle):
        notes.append(
            f"{trafo.label}: {tap}_pos has no effect, as in pandapower, without a {tap}_changer_type"
        )
    return 1


def _short_circuit(trafo: Element, side: str = "") -> complex:
    """Short-circuit impedance in per unit of the rating."""
    whole, real = trafo.number(f"vk{side}_percent"), trafo.number(f"vkr{side}_percent")
    if abs(real) > abs(whole):
        raise trafo.error(f"vkr{side}_percent is above vk{side}_percent")
    return complex(real, math.copysign(math.sqrt(whole**2 - real**2), whole)) / 100


def _transformer(
    net: Tables, trafo: Element, ends: tuple[int, int], sites: Sites, notes: list[str]
) -> Section:
    if trafo.flag("tap_dependent_impedance"):
        raise trafo.error("an impedance given as a spline is not modelled", "Use a tap_dependency_table")
    base_mva, rating = net.settings.positive("sn_mva"), trafo.positive("sn_mva")
    nominal = sites.kv[ends[0]] / trafo.positive("vn_hv_kv"), sites.kv[ends[1]] / trafo.positive("vn_lv_kv")
    turns = {"hv": complex(1 / nominal[0]), "lv": complex(1 / nominal[1])}  # rated over bus voltage
    for tap in ("tap", "tap2"):
        if (factor := _tap(net, trafo, tap, notes)) != 1:
            turns[trafo.text(f"{tap}_side")] *= factor
    ratio = turns["hv"] / turns["lv"]
    shift = (trafo.number("shift_degree", 0.0) if net.with_angles else 0.0) + math.degrees(cmath.phase(ratio))

    tabled = trafo.flag("tap_dependency_table")
    to_pu = abs(turns["lv"]) ** 2 * base_mva / rating / trafo.positive("parallel", 1.0)
    series = _short_circuit(characteristic(net, trafo, trafo.number("tap_pos")) if tabled else trafo) * to_pu
    iron, no_load = trafo.number("pfe_kw") / 1e3 / rating, trafo.number("i0_percent") / 100
    magnetising = complex(iron, -math.sqrt(max(no_load**2 - iron**2, 0))) / to_pu
    shunts = magnetising / 2, magnetising / 2
    if series and net.options.text("trafo_model") != "pi":  # the T circuit, turned into its pi
        shares = [trafo.number(f"leakage_{part}_ratio_hv", 0.5) for part in ("resistance", "reactance")]
        high = complex(series.real * shares[0], series.imag * shares[1])
        series, shunts = t_circuit(high, series - high, magnetising)
    section = Section(trafo.label, *ends, series, shunts, abs(ratio), shift)
    if net.options.text("trafo_loading") == "power":
        return replace(section, rating_mva=_limit(trafo, rating))
    most = _limit(trafo, rating) / base_mva
    return replace(section, i_max_pu=(most * nominal[0], most * nominal[1]))


def _windings(net: Tables, trafo: Element, sites: Sites, notes: list[str]) -> Iterator[Section]:
    """A three-winding transformer as three two-winding ones that meet at a star point."""
    off_neutral = trafo.number("tap_pos", 0.0) != trafo.number("tap_neutral", trafo.number("tap_pos", 0.0))
    loss_side = trafo.text("loss_side") or net.options.text("trafo3w_losses").lower() or "hv"
    if trafo.flag("tap_dependency_table") or (trafo.flag("tap_at_star_point") and off_neutral):
        cause = "a tap at the star point, or with a table, is not modelled"
        raise trafo.error(cause, "Replace it by three two-winding transformers")
    if loss_side not in SIDES:
        raise trafo.error(f"iron losses at {loss_side!r} are not modelled", "Put them on one of the windings")
    rating = [trafo.positive(f"sn_{side}_mva") for side in SIDES]
    pair = [_short_circuit(trafo, f"_{s}") / min(rating[i], rating[(i + 1) % 3]) for i, s in enumerate(SIDES)]
    star = sites.position[star_id(trafo)]
    for at, side in enumerate(SIDES):
        leg_percent = (sum(pair) / 2 - pair[(at + 1) % 3]) * rating[at] * 100
        cells = {
            "sn_mva": rating[at],
            "vn_lv_kv": trafo.positive(f"vn_{side}_kv"),
            "vk_percent": math.copysign(abs(leg_percent), leg_percent.imag),
            "vkr_percent": leg_percent.real,
            "shift_degree": trafo.get(f"shift_{side}_degree"),
            "tap_side": ("lv" if at else "hv") if trafo.text("tap_side") == side else None,
        }
        if side != loss_side:
            cells |= {"pfe_kw": 0.0, "i0_percent": 0.0}
        bus = sites.find(trafo, f"{side}_bus")
        two_winding = trafo.with_cells(cells)
        section = _transformer(net, two_winding, (star, bus) if at else (bus, star), sites, notes)
        limits = (math.inf, section.i_max_pu[1]) if at else (section.i_max_pu[0], math.inf)
        ratings = (math.inf, section.rating_mva) if at else (section.rating_mva, math.inf)
        name = f"{trafo.label} {side}"  # its limit holds at its terminal, not at the star point
        yield replace(section, name=name, i_max_pu=limits, rating_mva=math.inf, s_max_mva=ratings)
