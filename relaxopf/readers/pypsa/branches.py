"""PyPSA's lines and transformers as pi sections in per unit."""

from __future__ import annotations

import math
from collections.abc import Mapping

from relaxopf.model.equipment import TapChanger
from relaxopf.readers.assemble import Section, t_circuit
from relaxopf.readers.element import MOST_TAP_POSITIONS, Element


def _type(element: Element, types: Mapping[str, Element]) -> Element:
    if element.text("type") not in types:
        mend = "Save the network with export_to_csv_folder(..., export_standard_types=True)"
        raise element.error(f"its type {element.text('type')!r} is not known", mend)
    return types[element.text("type")]


def _rating(element: Element) -> float:
    """An extendable branch is as large as it has to be, and 0 is no limit."""
    rating = element.number("s_nom", 0.0) * element.number("s_max_pu", 1.0)
    return math.inf if element.flag("s_nom_extendable") or not rating else rating


def line_section(
    line: Element, ends: tuple[int, int], kv: float, base_mva: float, types: Mapping[str, Element]
) -> Section:
    """``kv`` is the nominal voltage of ``bus0``."""
    ohm, siemens = line.complex_number("r", "x", 0.0), line.number("b", 0.0)
    if line.text("type"):
        kind = _type(line, types)
        km, parallel = line.number("length", 0.0), line.positive("num_parallel", 1.0)
        ohm = kind.complex_number("r_per_length", "x_per_length") * km / parallel
        siemens = (
            2e-9 * math.pi * kind.number("f_nom", 50.0) * kind.number("c_per_length", 0.0) * km * parallel
        )
    if not ohm:
        raise line.error(
            "it has no impedance, which PyPSA cannot solve", "Give r and x, or a type and a length"
        )
    base_ohm = kv**2 / base_mva
    half = complex(line.number("g", 0.0), siemens) * base_ohm / 2
    return Section(line.label, *ends, ohm / base_ohm, (half, half), rating_mva=_rating(line))


def with_type(trafo: Element, types: Mapping[str, Element]) -> Element:
    """A transformer with the attributes that its standard type sets."""
    if not trafo.text("type"):
        return trafo
    kind, parallel = _type(trafo, types), trafo.positive("num_parallel", 1.0)
    whole, real = kind.number("vsc") / 100, kind.number("vscr", 0.0) / 100
    if abs(real) > whole:
        raise kind.error("vscr is above vsc")
    iron = kind.number("pfe", 0.0) / 1e3 / kind.positive("s_nom")
    magnetising = math.sqrt(max((kind.number("i0", 0.0) / 100) ** 2 - iron**2, 0))
    cells = {name: kind.get(name) for name in ("s_nom", "phase_shift", "tap_side")} | {
        "r": real / parallel,
        "x": math.sqrt(whole**2 - real**2) / parallel,
        "g": iron * parallel,
        "b": -magnetising * parallel,
        "tap_ratio": _tap_ratio(kind, trafo.number("tap_position", 0.0)),
    }
    return trafo.with_cells(cells)


def _tap_ratio(kind: Element, position: float) -> float:
    return 1 + (position - kind.number("tap_neutral", 0.0)) * kind.number("tap_step", 0.0) / 100


def transformer_section(trafo: Element, ends: tuple[int, int], base_mva: float) -> Section:
    model, side = trafo.text("model") or "t", trafo.number("tap_side", 0.0)
    if model not in ("t", "pi") or side not in (0, 1):
        raise trafo.error("its model or tap_side is not known", "Give the model t or pi, and the side 0 or 1")
    ratio, to_pu = trafo.number("tap_ratio", 1.0) or 1.0, base_mva / trafo.positive("s_nom")
    if side == 1:  # the same two-port, with the ideal transformer moved to bus0
        ratio, to_pu = 1 / ratio, to_pu * ratio**2
    series = trafo.complex_number("r", "x", 0.0) * to_pu
    if not series:
        raise trafo.error("it has no impedance, which PyPSA cannot solve", "Give r and x, or a type")
    magnetising = trafo.complex_number("g", "b", 0.0) / to_pu
    shunts = magnetising / 2, magnetising / 2
    if model == "t":
        series, shunts = t_circuit(series / 2, series / 2, magnetising)
    shift = trafo.number("phase_shift", 0.0)
    return Section(trafo.label, *ends, series, shunts, ratio, shift, rating_mva=_rating(trafo))


def tap_changer(trafo: Element, types: Mapping[str, Element]) -> TapChanger | None:
    """Only a standard type gives a range of positions."""
    if not trafo.text("type"):
        return None
    kind = _type(trafo, types)
    positions = range(round(kind.hint("tap_min", 0.0)), round(kind.hint("tap_max", 0.0)) + 1)
    if not 1 < len(positions) <= MOST_TAP_POSITIONS:
        return None
    if kind.number("tap_side", 0.0):
        return TapChanger(
            trafo.label, fault="has its tap changer at bus1, where it changes the impedance too"
        )
    now = trafo.number("tap_ratio") or 1.0
    return TapChanger(trafo.label, tuple(positions), tuple(_tap_ratio(kind, at) / now for at in positions))
