"""The one description of a feeder's controls, which every search, proof and policy reads (docs/maths.md).

A *control* is a vector: each station's injection in MW, then the reactive power in Mvar of each station that
has any. Its entries are called *axes*. The tap is discrete, and travels beside it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from relaxopf.model.arrays import Bools, Complexes, Floats, Ints

_TOLERATED = 1e-6  # of a station's rating


@dataclass(frozen=True)
class Terms:
    """What a station may do beyond curtailing its wind at unity power factor."""

    firm: bool = False  # its "wind" is a fixed upper limit, and is not measured
    min_mw: float = 0.0
    cost_per_mwh: float = 0.0
    power_factor: float | None = None
    q_min_mvar: float | None = None
    q_max_mvar: float | None = None
    rated_mva: float | None = None
    group: str | None = None

    @property
    def reactive(self) -> bool:
        return (self.power_factor, self.q_min_mvar, self.q_max_mvar, self.rated_mva) != (None,) * 4


@dataclass(frozen=True, eq=False)
class ControlSpace:
    # One entry a station:
    firm: Bools
    min_mw: Floats
    cost_per_mwh: Floats
    rated_mva: Floats  # inf for none
    group: Ints  # stations that share a level have one number, counted from 0 in order of appearance
    # One entry a reactive axis:
    q_station: Ints
    q_min_mvar: Floats
    q_max_mvar: Floats
    q_per_mw: Floats  # tan(acos(power_factor)); inf for none
    # One entry an axis:
    station: Ints
    bus: Ints
    follows_wind: Bools  # at less wind than its row's, it falls in step with its station's injection

    @cached_property
    def stations(self) -> int:
        return len(self.firm)

    @cached_property
    def axes(self) -> int:
        return len(self.station)

    @cached_property
    def unit(self) -> Complexes:
        """The complex power that one unit of each axis injects at its bus: 1 or j."""
        return np.where(np.arange(self.axes) < self.stations, 1, 1j)

    @property
    def with_rating(self) -> Ints:
        """The reactive axes, counted from 0, that have ``u^2 + q^2 <= rated_mva^2``."""
        return np.flatnonzero(np.isfinite(self.rated_mva[self.q_station]))

    @property
    def with_power_factor(self) -> Ints:
        """The reactive axes, counted from 0, that have ``|q| <= q_per_mw * u``."""
        return np.flatnonzero(np.isfinite(self.q_per_mw))

    def box(self, wind_mw: Floats) -> tuple[Floats, Floats]:
        """The least and the most of each axis (cases x axes) at these winds. More wind only widens it."""
        hi_mw = np.minimum(wind_mw, self.rated_mva)
        lo_mw = np.full(hi_mw.shape, np.maximum(self.min_mw, -self.rated_mva))
        if not len(self.q_station):
            return lo_mw, hi_mw
        reach = np.minimum(self._by_power_factor(hi_mw), self.rated_mva[self.q_station])
        lo_mvar, hi_mvar = np.maximum(self.q_min_mvar, -reach), np.minimum(self.q_max_mvar, reach)
        return np.hstack([lo_mw, lo_mvar]), np.hstack([hi_mw, hi_mvar])

    def clip(self, control: Floats, wind_mw: Floats) -> Floats:
        """A control nearby that holds the stations' own limits; the injections move as little as they can.

        A station that misses its rating only by a solver's tolerance shrinks as a whole. Where the injection
        alone fills the rating, cutting ``q`` would move it by the root of the miss.
        """
        lo, hi = self.box(wind_mw)
        boxed = np.clip(control, lo, hi)
        if not len(self.q_station):
            return boxed
        mw, mvar = np.hsplit(boxed, [self.stations])
        rating = self.rated_mva[self.q_station]
        over = np.maximum(np.hypot(mw[:, self.q_station], mvar) / rating, 1)
        u, q = mw[:, self.q_station] / over, mvar / over
        shrinks = (over < 1 + _TOLERATED) & (u >= lo[:, self.q_station])
        shrinks &= (q >= lo[:, self.stations :]) & (q <= hi[:, self.stations :])
        mw[:, self.q_station], mvar = np.where(shrinks, u, mw[:, self.q_station]), np.where(shrinks, q, mvar)
        forced = np.maximum(np.maximum(self.q_min_mvar, -self.q_max_mvar), 0)  # the least |q| of q_mvar
        most_mw = np.sqrt(rating**2 - forced**2)
        mw[:, self.q_station] = np.clip(mw[:, self.q_station], -most_mw, most_mw)
        by_rating = np.sqrt(np.maximum(rating**2 - mw[:, self.q_station] ** 2, forced**2))
        reach = np.minimum(self._by_power_factor(mw), np.where(shrinks, np.inf, by_rating))
        return np.hstack([mw, np.clip(mvar, -reach, reach)])

    def start(self, wind_mw: Floats) -> Floats:
        """Where a search begins: all the wind, firm units at their lowest, and no reactive power."""
        injection_mw = np.where(self.firm, self.min_mw, wind_mw)
        return self.clip(np.hstack([injection_mw, np.zeros((len(wind_mw), len(self.q_station)))]), wind_mw)

    def factors(self, share: Floats) -> Floats:
        """What multiplies each axis when the stations inject ``share`` (... x stations) of their row's."""
        return np.where(self.follows_wind, share[..., self.station], 1.0)

    def at_wind(
        self, policy: str, control: Floats, beta: Floats, row_wind_mw: Floats, wind_mw: Floats
    ) -> Floats:
        """What a row's control, with its factors ``beta``, becomes at another wind, as a factor or a cap."""
        row_mw, row_mvar = control[:, : self.stations], control[:, self.stations :]
        mw = beta * wind_mw if policy == "factor" else np.minimum(wind_mw, beta * row_wind_mw)
        mw = np.where(self.firm, row_mw, mw)
        if not len(self.q_station):
            return mw
        share = np.divide(mw, row_mw, out=np.ones(mw.shape), where=row_mw != 0)
        return np.hstack([mw, row_mvar * self.factors(share)[:, self.stations :]])

    def _by_power_factor(self, injection_mw: Floats) -> Floats:
        """The most ``|q|`` that each power factor allows."""
        limited = np.isfinite(self.q_per_mw)
        return np.where(
            limited, np.where(limited, self.q_per_mw, 0) * injection_mw[:, self.q_station], np.inf
        )


def control_space(terms: Sequence[Terms], buses: Sequence[int]) -> ControlSpace:
    def numbers(values: Sequence[float | None], otherwise: float) -> Floats:
        return np.array([otherwise if value is None else value for value in values], float)

    firm = np.array([own.firm for own in terms])
    q_station = np.flatnonzero([own.reactive for own in terms])
    reactive = [own for own in terms if own.reactive]
    ratios = [own.power_factor and math.sqrt(1 - own.power_factor**2) / own.power_factor for own in reactive]
    q_per_mw = numbers(ratios, np.inf)
    labels = [station if own.group is None else own.group for station, own in enumerate(terms)]
    number = {label: position for position, label in enumerate(dict.fromkeys(labels))}
    station = np.concatenate([np.arange(len(terms)), q_station])
    return ControlSpace(
        firm=firm,
        min_mw=numbers([own.min_mw for own in terms], 0),
        cost_per_mwh=numbers([own.cost_per_mwh for own in terms], 0),
        rated_mva=numbers([own.rated_mva for own in terms], np.inf),
        group=np.array([number[label] for label in labels]),
        q_station=q_station,
        q_min_mvar=numbers([own.q_min_mvar for own in reactive], -np.inf),
        q_max_mvar=numbers([own.q_max_mvar for own in reactive], np.inf),
        q_per_mw=q_per_mw,
        station=station,
        bus=np.array(buses, int)[station],
        follows_wind=~firm[station] & np.concatenate([np.ones(len(terms), bool), np.isfinite(q_per_mw)]),
    )


def contradiction(terms: Terms, rated_mw: float) -> tuple[str, str, str] | None:
    """The key, cause and mend of the first rule that a station's terms break."""
    low, high, rating = terms.q_min_mvar, terms.q_max_mvar, terms.rated_mva
    numbers = [terms.min_mw, terms.cost_per_mwh, terms.power_factor, low, high, rating, rated_mw]
    if not all(number is None or math.isfinite(number) for number in numbers) or (low is None) != (
        high is None
    ):
        return "", "a limit is missing or not finite", "Give finite numbers"
    if rated_mw < 0 or (rated_mw == 0 and not terms.firm):
        return (
            "rated_mw",
            "a wind station needs a positive rating",
            "Give one, or sigma_pu = 0 for a firm unit",
        )
    if terms.min_mw and not terms.firm:
        return "min_mw", "only a firm unit has a lowest output", "Add sigma_pu = 0, or leave min_mw out"
    if terms.min_mw > rated_mw:
        return "min_mw", f"{terms.min_mw:g} is above rated_mw, {rated_mw:g}", "Lower it"
    if terms.firm and terms.group is not None:
        return "group", "a firm unit has one level of its own", "Leave group out"
    if terms.power_factor is not None and not 0 < terms.power_factor <= 1:
        return "power_factor", f"{terms.power_factor:g} is out of range", "Give a value above 0 and up to 1"
    if terms.power_factor is not None and terms.min_mw < 0:
        return "power_factor", "it allows no negative injection, and min_mw does", "Use q_mvar or rated_mva"
    forced = 0.0 if low is None or high is None else max(low, -high, 0)
    if low is not None and high is not None and low > high:
        return "q_mvar", f"min, {low:g}, is above max, {high:g}", "Swap them"
    if terms.power_factor is not None and forced:
        cause = "it leaves out zero, which is all that power_factor allows without injection"
        return "q_mvar", cause, "Include zero, or leave power_factor out"
    if rating is not None and not (rating > 0 and rating >= math.hypot(forced, max(terms.min_mw, 0))):
        return "rated_mva", f"{rating:g} leaves no room for min_mw and q_mvar", "Raise it"
    return None


def factor_for(injection_mw: Floats, wind_mw: Floats) -> Floats:
    """The factor that holds a wind to an injection; 1 where the wind is within it, so also without wind."""
    injection_mw = np.maximum(injection_mw, 0)
    return np.divide(injection_mw, wind_mw, out=np.ones(wind_mw.shape), where=wind_mw > injection_mw)
