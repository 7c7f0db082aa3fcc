"""Stores: firm units that have an energy account (docs/schedule.md).

Arrays have a column a store. A store's *drain* is the rate at which it loses energy, in MW.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from relaxopf.model.arrays import Floats, Ints
from relaxopf.model.controls import Terms

ENERGY_TOLERANCE = 1e-7
"""The share of ``Stores.moved_mwh`` by which an energy may pass its limit."""


@dataclass(frozen=True, eq=False)
class Stores:
    station: Ints
    energy_mwh: Floats
    initial_mwh: Floats
    final_mwh: Floats
    min_mwh: Floats
    charge_efficiency: Floats
    discharge_efficiency: Floats
    power_mw: Floats  # the larger of its two

    def __len__(self) -> int:
        return len(self.station)

    def moved_mwh(self, hours: float) -> Floats:
        """A scale for energies: a store's size, or what its power moves in this time if that is less."""
        return np.minimum(self.energy_mwh, hours * self.power_mw)

    def drain_per_mw(self, discharging: Floats) -> Floats:
        return np.where(discharging, 1 / self.discharge_efficiency, self.charge_efficiency)

    def drain_mw(self, injection_mw: Floats) -> Floats:
        return injection_mw * self.drain_per_mw(injection_mw > 0)

    def injection_mw(self, drain_mw: Floats) -> Floats:
        return drain_mw / self.drain_per_mw(drain_mw > 0)

    def energy_after(self, injection_mw: Floats, hours: float) -> Floats:
        """At the end of each of these periods, from the initial energy."""
        return self.initial_mwh - hours * np.cumsum(self.drain_mw(injection_mw), axis=0)

    def energy_limits(self, periods: int) -> tuple[Floats, Floats]:
        """The least and the most at the end of each period."""
        least, most = (np.tile(limit, (periods, 1)) for limit in (self.min_mwh, self.energy_mwh))
        least[-1] = np.maximum(self.final_mwh, self.min_mwh)
        return least, most

    def reach_mw(self, energy_mwh: Floats, hours: float) -> tuple[Floats, Floats]:
        """The least and the most injection that this energy allows for so long."""
        room, left = np.maximum([self.energy_mwh - energy_mwh, energy_mwh - self.min_mwh], 0)
        return self.injection_mw(-room / hours), self.injection_mw(left / hours)


def stores_of(terms: Sequence[Terms], rated_mw: Floats) -> Stores:
    station = [at for at, each in enumerate(terms) if each.energy_mwh is not None]
    lines = [(*_numbers(terms[at]), max(rated_mw[at], -terms[at].min_mw)) for at in station]
    return Stores(np.array(station, int), *np.reshape(lines, (-1, 7)).T)


def _numbers(terms: Terms) -> tuple[float, ...]:
    """Its energies and efficiencies, with their defaults."""
    size = terms.energy_mwh or 0.0
    initial = size / 2 if terms.initial_mwh is None else terms.initial_mwh
    final = initial if terms.final_mwh is None else terms.final_mwh
    return size, initial, final, terms.min_mwh, terms.charge_efficiency, terms.discharge_efficiency


def store_contradiction(terms: Terms, rated_mw: float) -> tuple[str, str, str] | None:
    """The key, cause and mend of the first rule that a station's keys of storage break."""
    if terms.energy_mwh is None:
        keys = "initial_mwh", "final_mwh", "min_mwh", "charge_efficiency", "discharge_efficiency"
        stray = [key for key in keys if getattr(terms, key) != getattr(Terms, key)]
        return (stray[0], "only a store has this key", "Add energy_mwh, or leave it out") if stray else None
    size, initial, final, least, charge, discharge = numbers = _numbers(terms)
    start = f"{initial:g}" + ", half of energy_mwh," * (terms.initial_mwh is None)
    rules = (
        (all(map(math.isfinite, numbers)) and size > 0, "energy_mwh", "it is no size", "Give a positive one"),
        (terms.firm, "energy_mwh", "only a firm unit can be a store", "Add sigma_pu = 0"),
        (terms.min_mw <= 0, "min_mw", "a store must be able to rest", "Give minus its charging power"),
        (terms.min_mw < rated_mw, "min_mw", "the store has no power", "Give minus its charging power"),
        (0 < charge <= 1, "charge_efficiency", f"{charge:g} is out of range", _SHARE),
        (0 < discharge <= 1, "discharge_efficiency", f"{discharge:g} is out of range", _SHARE),
        (0 <= least <= size, "min_mwh", f"{least:g} is not from 0 to energy_mwh, {size:g}", "Lower it"),
        (initial <= size, "initial_mwh", f"{start} is above energy_mwh, {size:g}", "Lower it"),
        (initial >= least, "initial_mwh", f"{start} is below min_mwh, {least:g}", "Give a higher one"),
        (0 <= final <= size, "final_mwh", f"{final:g} is not from 0 to energy_mwh, {size:g}", "Lower it"),
    )
    return next(((key, cause, mend) for holds, key, cause, mend in rules if not holds), None)


_SHARE = "Give a share above 0 and up to 1, such as 0.95"
