"""A feeder's operating limits, in the one order that every model of them uses."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from relaxopf.model.arrays import Bools, Floats, Ints, Texts, join, slices, texts
from relaxopf.model.problem import Feeder

TOLERANCE_PU = 1e-7
"""A limit counts as held if it is exceeded by no more than this."""

NOT_RADIAL = "not_radial"  # of a user's configuration
NO_FLOW = "no_power_flow"
"""Stands in for a limit's kind where the power flow has no solution."""


@dataclass(frozen=True)
class Order:
    """Where each kind of limit stands among a feeder's."""

    voltage_max: slice
    voltage_min: slice
    reverse: slice  # of P, then of Q
    substation_rating: slice
    branches: slice  # their ratings in MVA, then their currents
    station_rating: slice
    power_factor: slice

    @property
    def voltages(self) -> slice:
        return slice(self.voltage_min.stop)

    @property
    def ratings(self) -> slice:
        """The limits on a magnitude of power or current."""
        return slice(self.substation_rating.start, self.station_rating.stop)

    @property
    def stations(self) -> slice:
        """The limits that a control holds or breaks whatever the network does."""
        return slice(self.station_rating.start, self.power_factor.stop)


@dataclass(frozen=True, eq=False)
class Limits:
    """In order of kind: ``voltage_max``, ``voltage_min``, ``reverse_p``, ``reverse_q``,
    ``substation_rating``, ``branch_rating``, ``branch_current``, and the stations' own: ``station_rating``,
    ``power_factor`` (each station's on injected reactive power, then each one's on absorbed)."""

    kind: Texts
    place: Texts
    bus: Ints  # where it is measured
    branch: Ints  # -1 unless it is on a branch
    at_from: Bools  # which end of that branch
    size_pu: Floats
    unit: Texts
    unit_per_pu: Floats


@dataclass(frozen=True)
class Violation:
    """A limit of this ``kind`` at ``place`` is exceeded by ``excess``, in ``unit``."""

    kind: str
    place: str
    excess: float
    unit: str

    def __str__(self) -> str:
        if self.kind == NOT_RADIAL:
            return f"it is not radial: {self.place}"
        if self.kind == NO_FLOW:
            return "the power flow has no solution"
        return f"{self.kind} at {self.place} is missed by {self.excess:.4g} {self.unit}"


@lru_cache(maxsize=8)
def limits_of(feeder: Feeder) -> Limits:
    network = feeder.network
    buses, br, base = network.buses, network.branches, network.base_mva

    def on_buses(kind: str, bus: Ints, size: Floats | float, unit: str, factor: float) -> Limits:
        ones = np.ones(len(bus))
        places = texts([f"bus {name}" for name in buses.id[bus]])
        kinds, units = texts([kind] * len(bus)), texts([unit] * len(bus))
        return Limits(kinds, places, bus, -ones.astype(int), ones == 0, size * ones, units, factor * ones)

    def on_branches(kind: str, size: Floats, at_from: bool) -> Limits:
        branch = np.flatnonzero(np.isfinite(size))
        bus = (br.from_bus if at_from else br.to_bus)[branch]
        places = texts(
            [f"{name}, at bus {end}" for name, end in zip(br.name[branch], buses.id[bus], strict=True)]
        )
        if kind == "branch_rating":
            units, factor = texts(["MVA"] * len(bus)), np.full(len(bus), base)
        else:
            known = buses.base_kv[bus] > 0
            units = texts(["A" if kv_known else "pu" for kv_known in known])
            factor = np.where(known, 1000 * base / np.sqrt(3) / np.where(known, buses.base_kv[bus], 1), 1)
        kinds = texts([kind] * len(bus))
        return Limits(kinds, places, bus, branch, np.full(len(bus), at_from), size[branch], units, factor)

    def on_stations(kind: str, station: Ints, size: Floats | float, unit: str) -> Limits:
        places = texts([f"station {feeder.station_names[i]}" for i in station])
        return replace(on_buses(kind, controls.bus[station], size, unit, base), place=places)

    controls = feeder.controls
    rated = controls.q_station[controls.with_rating]
    by_factor = controls.q_station[controls.with_power_factor]
    others, slack = np.flatnonzero(np.arange(network.size) != feeder.slack), np.array([feeder.slack])
    rating = feeder.rating_mva / base
    return join(
        [
            on_buses("voltage_max", others, buses.v_max_pu[others], "pu", 1.0),
            on_buses("voltage_min", others, buses.v_min_pu[others], "pu", 1.0),
            on_buses("reverse_p", slack, feeder.reverse_p * rating, "MW", base),
            on_buses("reverse_q", slack, feeder.reverse_q * rating, "Mvar", base),
            on_buses("substation_rating", slack, rating, "MVA", base),
            on_branches("branch_rating", np.minimum(br.rating_mva, br.from_rating_mva) / base, True),
            on_branches("branch_rating", np.minimum(br.rating_mva, br.to_rating_mva) / base, False),
            on_branches("branch_current", br.i_from_max_pu, True),
            on_branches("branch_current", br.i_to_max_pu, False),
            on_stations("station_rating", rated, controls.rated_mva[rated] / base, "MVA"),
            on_stations("power_factor", np.tile(by_factor, 2), 0.0, "Mvar"),
        ]
    )


@lru_cache(maxsize=8)
def order_of(feeder: Feeder) -> Order:
    kinds = "voltage_max", "voltage_min", "reverse", "substation", "branch", "station", "power_factor"
    return Order(*slices([sum(kind.startswith(name) for kind in limits_of(feeder).kind) for name in kinds]))


def violations(feeder: Feeder, excess_pu: Floats) -> list[Violation]:
    """The limits that one case breaks, worst first, from its line of ``Operation.excess_pu``."""
    if not np.isfinite(excess_pu).all():
        return [Violation(NO_FLOW, "", np.nan, "")]
    limits = limits_of(feeder)
    broken = np.flatnonzero(excess_pu > TOLERANCE_PU)
    return [
        Violation(
            limits.kind[i], limits.place[i], float(excess_pu[i] * limits.unit_per_pu[i]), limits.unit[i]
        )
        for i in broken[np.argsort(-excess_pu[broken], kind="stable")]
    ]
