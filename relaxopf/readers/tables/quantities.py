"""The quantities that a table of buses or branches can hold, and how a heading may spell them."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field

_REMARK = re.compile(r"(name|label|note|comment|remark|description)s?|s?no|number|index")


@dataclass(frozen=True, eq=False)
class Quantity:
    names: str  # the spellings, with spaces between
    units: Mapping[str, float] = field(default_factory=dict)  # factor of each unit; none for text

    @property
    def name(self) -> str:
        """The spelling that messages use."""
        return self.names.split()[0]

    def heading(self, unit: str) -> str:
        return f"{self.name}_{unit}".rstrip("_")

    @property
    def headings(self) -> list[str]:
        return [self.heading(unit) for unit in self.units or [""]]


_MILE_KM = 1.609344
_MW, _MVAR, _MVA = ({f"k{unit}": 1e-3, f"m{unit}": 1.0, "pu": 1.0} for unit in ("w", "var", "va"))
_OHM = {"ohm": 1.0, "ohm_per_km": 1.0, "pu": 1.0, "ohm_per_mile": 1 / _MILE_KM}
_PU = {"pu": 1.0, "": 1.0}
_LOAD = (
    Quantity("p pd pl p_load load_p load", _MW),
    Quantity("q qd ql q_load load_q", _MVAR),
    Quantity("s s_load load_s", _MVA),
    Quantity("pf power_factor cos_phi", {"": 1.0}),
)
BUS = (
    Quantity("bus node id bus_id bus_no bus_number node_no bus_i"),
    Quantity("base vn v_base v_nom nominal_voltage", {"kv": 1.0}),
    Quantity("type bus_type"),
    *_LOAD,
    Quantity("gen_p p_gen pg", _MW),
    Quantity("gen_q q_gen qg", _MVAR),
    Quantity("capacitor qc", _MVAR),
    Quantity("v_set", _PU),
    Quantity("v_min", _PU),
    Quantity("v_max", _PU),
    Quantity("base_mva", {"": 1.0}),
)
BRANCH = (
    Quantity("from from_bus from_node f_bus sending_bus sending_node sending_end"),
    Quantity("to to_bus to_node t_bus receiving_bus receiving_node receiving_end"),
    Quantity("branch line id branch_id branch_no branch_number line_no line_number"),
    Quantity("r resistance", _OHM),
    Quantity("x reactance", _OHM),
    Quantity("z impedance", _OHM),
    Quantity("b susceptance", {"us": 1e-6, "us_per_km": 1e-6, "pu": 1.0}),
    Quantity("length", {"km": 1.0, "m": 1e-3, "mile": _MILE_KM, "ft": _MILE_KM / 5280}),
    Quantity("rating i_max max_i ampacity s_max", {"a": 1e-3, "ka": 1.0, "kva": 1e-3, "mva": 1.0}),
    Quantity("status closed in_service"),
    Quantity("ratio tap", _PU),
    Quantity("shift", {"deg": 1.0}),
    *_LOAD,
)
POWERS = ("p", "q", "s", "gen_p", "gen_q", "capacitor")


def squeezed(heading: str) -> str:
    text = unicodedata.normalize("NFKC", heading).lower().replace("ω", "ohm").replace("ohms", "ohm")
    return re.sub(r"[\W_]", "", text.replace("μ", "u").replace("/", "per").replace("°", "deg"))


def is_remark(heading: str) -> bool:
    return heading.startswith("#") or bool(_REMARK.fullmatch(squeezed(heading)))


def meaning(heading: str, quantities: tuple[Quantity, ...]) -> tuple[Quantity | None, str | None]:
    """The quantity that a heading names and its unit. Either is None where the heading does not tell."""
    key = squeezed(heading)
    for quantity in quantities:
        for unit in quantity.units or [""]:
            spelt = (squeezed(name + unit) for name in quantity.names.split())
            if key in spelt and not (heading.lower() == "bus" and unit):  # not b in us
                return quantity, unit
    bare = squeezed(re.split(r"[(\[]", heading)[0])
    return next((q for q in quantities if bare in map(squeezed, q.names.split())), None), None
