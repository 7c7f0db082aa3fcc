"""The keys of a study file, and the rules that hold without looking at the network.

A field's description completes the mend of its error message: "Give ...".
"""

from __future__ import annotations

from decimal import Decimal
from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from relaxopf.model.controls import Terms, contradiction
from relaxopf.model.errors import InputError
from relaxopf.model.storage import store_contradiction
from relaxopf.study.network_keys import NETWORK, NetworkTables
from relaxopf.study.section import LowerCase, Section, Text, setting
from relaxopf.study.series_keys import OPTIONAL_COLUMNS, Series

MAX_TAPS = 1001

Voltage = Annotated[float, Field(ge=0.5, le=1.5)]
Limit = Annotated[float, Field(gt=0, le=2)]
Power = Annotated[float, Field(ge=1e-6, le=1e6)]
Zero = Annotated[float, Field(ge=0, le=0)]
Signed = Annotated[float, Field(ge=-1e6, le=1e6)]
Weight = Annotated[float, Field(ge=-1e6, le=1e6)]
Wind = Annotated[float, Field(ge=0)]
Energy = Annotated[float, Field(ge=0, le=1e8)]
Efficiency = Annotated[float, Field(ge=0.01, le=1)]
Share = Annotated[float, Field(ge=0, le=1)]
Price = Annotated[float, Field(ge=-1e12, le=1e12)]
Seconds = Annotated[float, Field(ge=0.001, le=86_400)]
Profile = Literal[
    "spring_fall_weekend",
    "spring_fall_weekday",
    "summer_weekend",
    "summer_weekday",
    "winter_weekend",
    "winter_weekday",
]
BranchName = int | Text | Annotated[list[int | Text], Field(min_length=2, max_length=2)]

_BRANCHES = 'a list of branches, each as [from, to] or by its label, such as [[7, 8], "line 12"]'
_VOLTAGE = "a voltage in per unit from 0.5 to 1.5, such as 1.02"
_SHARE = "a share of the rating from 0 to 1"
_WEIGHT = "a weight, such as 1, or 0 to leave the term out"
_ENERGY = "an energy in MWh from 0 to energy_mwh"
_EFFICIENCY = "a share from 0.01 to 1, such as 0.95"
_STATIONS = "a [[stations]] section, in double brackets, for each station"
_SECONDS = "seconds, from 0.001 to 86400"
_BUS = "the bus as the network file numbers it, such as 18"


class VoltageLimits(Section):
    min_pu: Limit | None = setting("a limit in per unit above 0 and up to 2, such as 0.95", None)
    max_pu: Limit | None = setting("a limit in per unit above 0 and up to 2, such as 1.05", None)

    @model_validator(mode="after")
    def _in_order(self) -> VoltageLimits:
        if self.min_pu and self.max_pu and self.min_pu >= self.max_pu:
            cause = f"{self.min_pu} is not below max_pu, {self.max_pu}"
            raise InputError(cause, place="min_pu", mend="Lower min_pu or raise max_pu")
        return self


class TapRange(Section):
    min: Voltage = setting(_VOLTAGE)
    max: Voltage = setting(_VOLTAGE)
    step: Annotated[float, Field(gt=0)] = setting("a positive step in per unit, such as 0.0125")

    @model_validator(mode="after")
    def _whole_steps(self) -> TapRange:
        steps = (self.max - self.min) / self.step
        if steps < 0:
            raise InputError(f"min, {self.min}, is above max, {self.max}", mend="Swap them")
        if steps + 0.5 > MAX_TAPS:
            cause = f"the range has {steps + 1:,.0f} taps, and the limit is {MAX_TAPS:,}"
            raise InputError(cause, place="step", mend="Give a larger step")
        if abs(steps - round(steps)) > 1e-6 or (steps > 0 and not round(steps)):
            cause = f"steps of {self.step} from {self.min} do not end on {self.max}"
            raise InputError(cause, place="step", mend="Change the step or an end, or list the taps")
        return self

    def taps(self) -> list[float]:
        """In decimal arithmetic, so that 0.9 and four steps of 0.01 is 0.94 to the last bit."""
        low, step = Decimal(repr(self.min)), Decimal(repr(self.step))
        steps = round((self.max - self.min) / self.step)
        return [float(low + count * step) for count in range(steps)] + [self.max]


class Substation(Section):
    rating_mva: Power = setting("a positive rating in MVA, at most 1e6")
    reverse_p: Share = setting(_SHARE, 1.0)
    reverse_q: Share = setting(_SHARE, 1.0)
    voltage_pu: (
        Voltage | Annotated[list[Voltage], Field(min_length=1, max_length=MAX_TAPS)] | TapRange | None
    ) = setting(f"{_VOLTAGE}, a list of 1 to {MAX_TAPS:,} of them, or {{ min, max, step }}", None)
    bus: int | Text | None = setting(_BUS, None)
    tap_cost: Annotated[float, Field(ge=0, le=1e12)] = setting("money for each step, 0 or more", 0.0)
    transformer: int | Text | Annotated[list[int | Text], Field(min_length=1)] | None = setting(
        'a transformer\'s index, label or name, such as "trafo 0", or a list of parallel ones', None
    )

    @model_validator(mode="after")
    def _one_kind_of_taps(self) -> Substation:
        if self.transformer is not None and isinstance(self.voltage_pu, list | TapRange):
            mend = "Leave it out, or give one number for the source behind the transformer"
            raise InputError("the transformer's positions are the taps", place="voltage_pu", mend=mend)
        return self


class Objective(Section):
    wind: Weight = setting(_WEIGHT, 1.0)
    loss: Weight = setting(_WEIGHT, 1.0)
    slack_p: Weight = setting(_WEIGHT, 1.0)
    slack_q: Weight = setting(_WEIGHT, 1.0)


class Demand(Section):
    error: Share = setting("a share of each bus's load from 0 to 1, such as 0.03", 0.0)


class ReactiveRange(Section):
    min: Signed = setting("a power in Mvar, positive where injected")
    max: Signed = setting("a power in Mvar, positive where injected")


class Prices(Section):
    active_per_mwh: Price = setting("a price per MWh, such as 50.1")
    reactive_per_mvarh: Price = setting("a price per Mvarh, such as 12")


class Station(Section):
    name: Text = setting('a name in quotes, such as "ws1"')
    bus: int | Text | None = setting(_BUS, None)
    replaces: int | Text | None = setting('a generator\'s index, label or name, such as "sgen 3"', None)
    rated_mw: Power | Zero = setting(
        "a positive rating in MW, at most 1e6, or 0 for a firm unit that only draws or compensates"
    )
    forecast_mw: Wind = setting("a power in MW from 0 to rated_mw")
    sigma_pu: Annotated[float, Field(ge=1e-4, lt=0.5)] | Zero = setting(
        "a standard deviation as a share of the rating, from 0.0001 to below 0.5, such as 0.1; "
        "or 0 for a firm unit",
        0.1,
    )
    measured_mw: Wind | None = setting("a power in MW from 0 to rated_mw", None)
    min_mw: Signed = setting("a firm unit's lowest output in MW", 0.0)
    cost_per_mwh: Price = setting("a cost per MWh, such as 80", 0.0)
    power_factor: float | None = setting("a value above 0 and up to 1, such as 0.95", None)
    q_mvar: ReactiveRange | None = setting("{ min, max } in Mvar", None)
    rated_mva: Power | None = setting("a positive rating in MVA, at most 1e6", None)
    group: Text | None = setting('a name in quotes, such as "north"', None)
    source: Annotated[Literal["wind", "solar"], LowerCase] = "wind"
    energy_mwh: Annotated[float, Field(ge=1e-6, le=1e8)] | None = setting("a store's size in MWh", None)
    initial_mwh: Energy | None = setting(_ENERGY, None)
    final_mwh: Energy | None = setting(_ENERGY, None)
    min_mwh: Energy = setting(_ENERGY, 0.0)
    charge_efficiency: Efficiency = setting(_EFFICIENCY, 1.0)
    discharge_efficiency: Efficiency = setting(_EFFICIENCY, 1.0)

    @model_validator(mode="before")
    @classmethod
    def _firm_up_to_its_rating(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and keys.get("sigma_pu") == 0:
            return {"forecast_mw": keys.get("rated_mw", 0.0)} | keys
        if isinstance(keys, dict) and keys.get("energy_mwh") is not None:
            raise InputError("only a firm unit can be a store", place="energy_mwh", mend="Set sigma_pu = 0")
        return keys

    @property
    def terms(self) -> Terms:
        low, high = (None, None) if self.q_mvar is None else (self.q_mvar.min, self.q_mvar.max)
        limits = self.power_factor, low, high, self.rated_mva
        energies = self.energy_mwh, self.initial_mwh, self.final_mwh, self.min_mwh
        efficiencies = self.charge_efficiency, self.discharge_efficiency
        return Terms(
            self.sigma_pu == 0,
            self.min_mw,
            self.cost_per_mwh,
            *limits,
            self.group,
            self.source,
            *energies,
            *efficiencies,
        )

    @model_validator(mode="after")
    def _placed_and_within_rating(self) -> Station:
        if self.bus is None and self.replaces is None:
            raise InputError("the key is missing", place="bus", mend=f"Give {_BUS}, or give replaces")
        for key, power in (("forecast_mw", self.forecast_mw), ("measured_mw", self.measured_mw)):
            if power is not None and power > self.rated_mw:
                cause = f"{power:.15g} is above rated_mw, {self.rated_mw:.15g}"
                raise InputError(cause, place=key, mend="Give a power in MW from 0 to the rating")
        if self.measured_mw is not None and not self.sigma_pu:
            raise InputError("a firm unit is not measured", place="measured_mw", mend="Leave the key out")
        if self.source == "solar" and not self.sigma_pu:
            raise InputError("a firm unit follows no weather", place="source", mend="Leave the key out")
        if broken := contradiction(self.terms, self.rated_mw) or store_contradiction(
            self.terms, self.rated_mw
        ):
            raise InputError(broken[1], place=broken[0], mend=broken[2])
        if self.min_mw > self.forecast_mw:
            cause = f"{self.min_mw:.15g} is above forecast_mw, {self.forecast_mw:.15g}, the highest output"
            raise InputError(cause, place="min_mw", mend="Lower min_mw or raise forecast_mw")
        return self


class Capacitor(Section):
    name: Text = setting('a name in quotes, such as "c1"')
    bus: int | Text | None = setting(_BUS, None)
    step_mvar: Signed | None = setting("a step's power in Mvar at 1 per unit; negative for a reactor", None)
    steps: Annotated[int, Field(ge=1, lt=MAX_TAPS)] | None = setting(
        f"a whole number from 1 to {MAX_TAPS - 1:,}", None
    )
    replaces: int | Text | None = setting('a shunt\'s index, label or name, such as "shunt 0"', None)

    @model_validator(mode="after")
    def _numbers_or_shunt(self) -> Capacitor:
        _in_place_of(self, "a shunt", ("bus", "step_mvar", "steps"))
        if self.step_mvar is not None and abs(self.step_mvar) < 1e-6:
            raise InputError("a step has no power", place="step_mvar", mend="Give one in Mvar, such as 0.15")
        return self


class Regulator(Section):
    name: Text = setting('a name in quotes, such as "r1"')
    branch: Annotated[list[int | Text], Field(min_length=2, max_length=2)] | None = setting(
        "[from, to]: the branch's buses, the regulator's first", None
    )
    ratio: Annotated[list[Voltage], Field(min_length=1, max_length=MAX_TAPS)] | TapRange | None = setting(
        f"a list of 1 to {MAX_TAPS:,} ratios from 0.5 to 1.5, or {{ min, max, step }}", None
    )
    replaces: int | Text | None = setting('a transformer\'s index, label or name, such as "trafo 1"', None)

    @model_validator(mode="after")
    def _numbers_or_transformer(self) -> Regulator:
        _in_place_of(self, "a transformer", ("branch", "ratio"))
        return self


def _in_place_of(device: Capacitor | Regulator, what: str, keys: tuple[str, ...]) -> None:
    for key in keys:
        if device.replaces is None and getattr(device, key) is None:
            wanted = type(device).model_fields[key].description
            raise InputError(
                "the key is missing", place=key, mend=f"Give {wanted}; or name {what} in replaces"
            )
        if device.replaces is not None and getattr(device, key) is not None:
            raise InputError(f"replaces takes it from {what}", place=key, mend="Leave one of the two out")


class Loads(Section):
    name: Text = setting('a name in quotes, such as "homes"')
    buses: Annotated[list[int | Text], Field(min_length=1)] = setting("a list of buses, such as [4, 5]")

    @property
    def columns(self) -> tuple[str, str]:
        """Of a series: the factor on P, and that on Q."""
        return f"{self.name}_scale", f"{self.name}_q_scale"


class Schedule(Section):
    period_s: Annotated[float, Field(ge=1, le=86_400)] | None = setting("seconds, from 1 to 86400", None)


class Scenarios(Section):
    levels: Annotated[int, Field(ge=2)] = setting("a whole number of levels, 2 or more", 7)


class Day(Section):
    horizon_s: Seconds = setting(_SECONDS, 120.0)
    sample_s: Seconds = setting(_SECONDS, 20.0)
    load_profile: Annotated[Profile, LowerCase] = "spring_fall_weekend"
    mean_wind_pu: Annotated[float, Field(ge=0.01, le=0.99)] | None = setting(
        "a share of the rating from 0.01 to 0.99", None
    )

    @model_validator(mode="after")
    def _whole_samples(self) -> Day:
        samples = self.horizon_s / self.sample_s
        if abs(samples - round(samples)) > 1e-9 * samples:
            cause = f"samples of {self.sample_s:g} s do not fill a horizon of {self.horizon_s:g} s"
            raise InputError(cause, place="sample_s", mend="Make horizon_s a whole multiple of sample_s")
        return self


class StudyFile(Section):
    format_version: Annotated[int, Field(ge=1, le=1)] = setting("1, or upgrade relaxopf for a newer file", 1)
    network: Text | NetworkTables = setting(NETWORK)
    load_scale: Annotated[float, Field(ge=0, le=1e6)] = setting("a factor from 0 to 1e6", 1.0)
    switches: Literal["all"] | Annotated[list[BranchName], Field(min_length=1)] | None = setting(
        f'"all", or {_BRANCHES}', None
    )
    open_branches: list[BranchName] | None = setting(_BRANCHES, None)
    voltage: VoltageLimits = setting("a [voltage] section", VoltageLimits())
    substation: Substation = setting("a [substation] section with rating_mva")
    prices: Prices = setting("a [prices] section with active_per_mwh and reactive_per_mvarh")
    stations: list[Station] = setting(_STATIONS, [])
    capacitors: list[Capacitor] = setting("a [[capacitors]] section, in double brackets, for each bank", [])
    regulators: list[Regulator] = setting("a [[regulators]] section, in double brackets, for each", [])
    objective: Objective = setting("an [objective] section", Objective())
    demand: Demand = setting("a [demand] section", Demand())
    scenarios: Scenarios = setting("a [scenarios] section", Scenarios())
    loads: list[Loads] = setting("a [[loads]] section, in double brackets, with name and buses", [])
    schedule: Schedule = setting("a [schedule] section", Schedule())
    day: Day = setting("a [day] section", Day())
    series: Series = setting("a [series] section", Series())

    @model_validator(mode="after")
    def _distinct_names(self) -> StudyFile:
        if not (self.stations or self.capacitors or self.regulators or self.switches):
            cause = "it cannot be []" if "stations" in self.model_fields_set else "the key is missing"
            raise InputError(
                cause, place="stations", mend=f"Give {_STATIONS}; or capacitors, regulators or switches"
            )
        if self.open_branches is not None and self.switches is None:
            raise InputError(
                "it needs switches", place="open_branches", mend='Add switches = "all", or list them'
            )
        devices: dict[str, str] = {}
        for kind in ("capacitors", "regulators"):
            for index, device in enumerate(getattr(self, kind), 1):
                if (first := devices.setdefault(device.name.strip(), place := f"{kind}[{index}]")) != place:
                    cause = f'{first} is called "{device.name.strip()}" too'
                    raise InputError(cause, place=f"{place}.name", mend="Give each its own name")
        names = [station.name.strip() for station in self.stations]
        for index, name in enumerate(names):
            if name in names[:index]:
                cause = f'station {names.index(name) + 1} is called "{name}" too'
                raise InputError(cause, place=f"stations[{index + 1}].name", mend="Give each its own name")
        taken = set(OPTIONAL_COLUMNS)
        for index, loads in enumerate(self.loads, 1):
            for column in taken.intersection(loads.columns):
                cause = f"the column {column} has another meaning already"
                raise InputError(cause, place=f"loads[{index}].name", mend="Give another name")
            taken.update(loads.columns)
        return self

    @property
    def groups(self) -> int:
        """A table has levels^groups rows."""
        measured = [station for station in self.stations if station.sigma_pu]
        return len({(station.group, station.group is None and station.name) for station in measured})

    def wind_columns(self, kind: str) -> list[str]:
        """The series' columns of ``kind`` "forecast" or "actual", one a station."""
        return [f"{station.name}_{kind}_mw" for station in self.stations]
