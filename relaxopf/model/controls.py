"""The one description of a feeder's controls, which every search, proof and policy reads (docs/maths.md).

A *control* is a vector, and its entries are called *axes*. The *powers* come first: each station's injection
in MW, then the reactive power in Mvar of each station that has any. The *integer* axes follow. The first of
those is the tap, as its position in ``taps_pu``. The others are the devices: each bank, then each regulator.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from relaxopf.model.arrays import Bools, Complexes, Floats, Ints
from relaxopf.model.devices import Capacitor, Regulator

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
    source: str = "wind"  # or "solar"; no model reads it
    energy_mwh: float | None = None  # makes it a store; model/storage.py has the rest
    initial_mwh: float | None = None
    final_mwh: float | None = None
    min_mwh: float = 0.0
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0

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
    # One entry a power:
    station: Ints
    bus: Ints
    follows_wind: Bools  # at less wind than its row's, it falls in step with its station's injection
    # One entry a tap:
    taps_pu: Floats
    capacitors: tuple[Capacitor, ...] = ()
    regulators: tuple[Regulator, ...] = ()

    @cached_property
    def stations(self) -> int:
        return len(self.firm)

    @cached_property
    def powers(self) -> int:
        return len(self.station)

    @cached_property
    def reactive(self) -> slice:
        return slice(self.stations, self.powers)

    @cached_property
    def tap(self) -> int:
        """The tap's axis."""
        return self.powers

    @cached_property
    def last_position(self) -> Ints:
        """Of each integer axis; the first is 0."""
        return np.array([len(settings) - 1 for settings in self.settings])

    @cached_property
    def devices(self) -> tuple[Capacitor | Regulator, ...]:
        return *self.capacitors, *self.regulators

    @cached_property
    def device_axes(self) -> slice:
        return slice(self.tap + 1, self.axes)

    @cached_property
    def settings(self) -> tuple[Floats, ...]:
        """For each integer axis, what its positions stand for, ascending: voltages, steps or ratios."""
        return self.taps_pu, *(device.settings for device in self.devices)

    @cached_property
    def rest_positions(self) -> Floats:
        """Of each device, where it does least: a bank off, and a regulator nearest to a ratio of 1."""
        ratios = self.settings[1 + len(self.capacitors) :]
        return np.array([0] * len(self.capacitors) + [np.abs(each - 1).argmin() for each in ratios], float)

    @cached_property
    def axes(self) -> int:
        return self.powers + len(self.last_position)

    @cached_property
    def integer(self) -> Bools:
        return np.arange(self.axes) >= self.powers

    @cached_property
    def unit(self) -> Complexes:
        """The complex power that one unit of each power injects at its bus: 1 or j."""
        return np.where(np.arange(self.powers) < self.stations, 1, 1j)

    @property
    def with_rating(self) -> Ints:
        """The reactive axes, counted from 0, that have ``u^2 + q^2 <= rated_mva^2``."""
        return np.flatnonzero(np.isfinite(self.rated_mva[self.q_station]))

    @property
    def with_power_factor(self) -> Ints:
        """The reactive axes, counted from 0, that have ``|q| <= q_per_mw * u``."""
        return np.flatnonzero(np.isfinite(self.q_per_mw))

    def slack_voltage_pu(self, control: Floats) -> Floats:
        """That of each control's tap; NaN for NaN."""
        tap = control[..., self.tap]
        return np.where(tap >= 0, self.taps_pu[np.fmax(tap, 0).astype(int)], np.nan)

    def device_settings(self, control: Floats) -> Floats:
        """Those of each control's devices (cases x devices); NaN for NaN."""
        return self.settings_at(control)[:, 1:] if self.devices else control[:, :0]

    def settings_at(self, control: Floats) -> Floats:
        """Those of all integer axes. A search may go between positions, where they are interpolated."""
        pairs = zip(control.T[self.powers :], self.settings, strict=True)
        found = np.column_stack([np.interp(at, np.arange(len(settings)), settings) for at, settings in pairs])
        return np.where(np.isnan(control[:, self.powers :]), np.nan, found)

    def positions_at(self, settings: Floats) -> Floats:
        """The inverse, within the range of each axis."""
        pairs = zip(settings.T, self.settings, strict=True)
        return np.column_stack([np.interp(given, known, np.arange(len(known))) for given, known in pairs])

    def compose(self, powers: Floats, slack_voltage_pu: Floats, device_settings: Floats) -> Floats:
        """Controls from their published parts. A setting of no position gives NaN, which is in no box."""
        control = np.empty((len(powers), self.axes))
        control[:, : self.powers] = powers
        given = zip(self.settings, [slack_voltage_pu, *device_settings.T], strict=True)
        for axis, (known, setting) in enumerate(given, self.powers):
            position = known[:-1].searchsorted(setting)
            control[:, axis] = np.where(known[position] == setting, position, np.nan)
        return control

    def box(self, wind_mw: Floats) -> tuple[Floats, Floats]:
        """The least and the most of each axis (cases x axes) at these winds. More wind only widens it."""
        lo, hi = np.zeros((2, len(wind_mw), self.axes))
        lo[:, : self.stations] = np.maximum(self.min_mw, -self.rated_mva)
        hi[:, : self.stations], hi[:, self.powers :] = np.minimum(wind_mw, self.rated_mva), self.last_position
        if len(self.q_station):
            reach = np.minimum(self._by_power_factor(hi), self.rated_mva[self.q_station])
            lo[:, self.reactive] = np.maximum(self.q_min_mvar, -reach)
            hi[:, self.reactive] = np.minimum(self.q_max_mvar, reach)
        return lo, hi

    def clip(self, control: Floats, wind_mw: Floats) -> Floats:
        """A control nearby that holds the stations' own limits; the injections move as little as they can.

        A station that misses its rating only by a solver's tolerance shrinks as a whole. Where the injection
        alone fills the rating, cutting ``q`` would move it by the root of the miss.
        """
        lo, hi = self.box(wind_mw)
        control = np.clip(control, lo, hi)
        if not len(self.q_station):
            return control
        mw = control[:, self.q_station]
        mvar = control[:, self.reactive]
        rating = self.rated_mva[self.q_station]
        over = np.maximum(np.hypot(mw, mvar) / rating, 1)
        shrinks = (over < 1 + _TOLERATED) & (mw / over >= lo[:, self.q_station])
        shrinks &= (mvar / over >= lo[:, self.reactive]) & (mvar / over <= hi[:, self.reactive])
        mw, mvar = np.where(shrinks, [mw / over, mvar / over], [mw, mvar])

        forced = np.maximum(np.maximum(self.q_min_mvar, -self.q_max_mvar), 0)  # the least |q| of q_mvar
        most_mw = np.sqrt(rating**2 - forced**2)
        control[:, self.q_station] = mw = np.clip(mw, -most_mw, most_mw)
        by_rating = np.where(shrinks, np.inf, np.sqrt(np.maximum(rating**2 - mw**2, forced**2)))
        reach = np.minimum(self._by_power_factor(control), by_rating)
        control[:, self.reactive] = np.clip(mvar, -reach, reach)
        return control

    def idle(self, wind_mw: Floats, tap: Ints | int) -> Floats:
        """The stations stopped, as far as their limits allow, and the devices at rest."""
        control = np.zeros((len(wind_mw), self.axes))
        control[:, self.tap], control[:, self.device_axes] = tap, self.rest_positions
        return self.clip(control, wind_mw)

    def start(self, wind_mw: Floats, tap: Ints | int = 0) -> Floats:
        """Where a search begins: all the wind, firm units at their lowest, and all else at rest."""
        control = np.zeros((len(wind_mw), self.axes))
        control[:, self.device_axes] = self.rest_positions
        control[:, : self.stations], control[:, self.tap] = np.where(self.firm, self.min_mw, wind_mw), tap
        return self.clip(control, wind_mw)

    def factors(self, share: Floats) -> Floats:
        """What multiplies each axis when the stations inject ``share`` (... x stations) of their row's."""
        factors = np.ones((*share.shape[:-1], self.axes))
        factors[..., : self.powers] = np.where(self.follows_wind, share[..., self.station], 1.0)
        return factors

    def at_wind(
        self, policy: str, control: Floats, beta: Floats, row_wind_mw: Floats, wind_mw: Floats
    ) -> Floats:
        """What a row's control, with its factors ``beta``, becomes at another wind, as a factor or a cap."""
        row_mw, rest = control[:, : self.stations], control[:, self.stations :]
        mw = beta * wind_mw if policy == "factor" else np.minimum(wind_mw, beta * row_wind_mw)
        mw = np.where(self.firm, row_mw, mw)
        if len(self.q_station):
            share = np.divide(mw, row_mw, out=np.ones(mw.shape), where=row_mw != 0)
            rest = rest * self.factors(share)[:, self.stations :]
        return np.hstack([mw, rest])

    def _by_power_factor(self, control: Floats) -> Floats:
        """The most ``|q|`` that each power factor allows."""
        limited = np.isfinite(self.q_per_mw)
        return np.where(limited, np.where(limited, self.q_per_mw, 0) * control[:, self.q_station], np.inf)


def control_space(
    terms: Sequence[Terms],
    buses: Sequence[int],
    taps_pu: Floats,
    capacitors: tuple[Capacitor, ...] = (),
    regulators: tuple[Regulator, ...] = (),
) -> ControlSpace:
    def numbers(values: Sequence[float | None], otherwise: float) -> Floats:
        return np.array([otherwise if value is None else value for value in values], float)

    firm = np.array([station.firm for station in terms], bool)
    q_station = np.flatnonzero([station.reactive for station in terms])
    reactive = [station for station in terms if station.reactive]
    ratios = [pf and math.sqrt(1 - pf**2) / pf for pf in (station.power_factor for station in reactive)]
    q_per_mw = numbers(ratios, np.inf)
    labels = [at if station.group is None else station.group for at, station in enumerate(terms)]
    number = {label: position for position, label in enumerate(dict.fromkeys(labels))}
    station = np.concatenate([np.arange(len(terms)), q_station])
    return ControlSpace(
        firm=firm,
        min_mw=numbers([station.min_mw for station in terms], 0),
        cost_per_mwh=numbers([station.cost_per_mwh for station in terms], 0),
        rated_mva=numbers([station.rated_mva for station in terms], np.inf),
        group=np.array([number[label] for label in labels], int),
        q_station=q_station,
        q_min_mvar=numbers([station.q_min_mvar for station in reactive], -np.inf),
        q_max_mvar=numbers([station.q_max_mvar for station in reactive], np.inf),
        q_per_mw=q_per_mw,
        station=station,
        bus=np.array(buses, int)[station],
        follows_wind=~firm[station] & np.concatenate([np.ones(len(terms), bool), np.isfinite(q_per_mw)]),
        taps_pu=taps_pu,
        capacitors=capacitors,
        regulators=regulators,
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
