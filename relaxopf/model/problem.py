"""The optimisation problem: a feeder, which is fixed, and one horizon's loads and prices."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from relaxopf.model.arrays import Complexes, Floats, Ints, take
from relaxopf.model.controls import ControlSpace, Terms, contradiction, control_space
from relaxopf.model.devices import (
    Capacitor,
    Regulator,
    capacitor_from_json,
    device_to_json,
    regulator_from_json,
    sound_capacitor,
    sound_output,
    sound_regulator,
    sound_tap_positions,
    whole_number,
    whole_numbers,
)
from relaxopf.model.errors import InputError
from relaxopf.model.network import Network, fixed_generation_mva, network_from_json, network_to_json
from relaxopf.model.storage import Stores, store_contradiction, stores_of

PerCase: TypeAlias = Any  # one number, or an array with one a case


@dataclass(frozen=True)
class Weights:
    """Of the objective's four terms."""

    wind: float = 1.0
    loss: float = 1.0
    slack_p: float = 1.0
    slack_q: float = 1.0


@dataclass(frozen=True, eq=False)
class Feeder:
    """A network with one slack, its stations and its limits. Equal content means an equal feeder."""

    network: Network
    station_names: tuple[str, ...]
    station_buses: tuple[int, ...]  # positions in ``network.buses``
    rated_mw: Floats
    rating_mva: float
    reverse_p: float
    reverse_q: float
    taps_pu: Floats  # the slack voltages to choose from, ascending
    terms: tuple[Terms, ...] = ()  # one a station; none stands for plain wind stations
    weights: Weights = Weights()
    tap_positions: tuple[int, ...] = ()  # where a transformer's taps are the choice: that of each of taps_pu
    tap_cost: float = 0.0  # money for each step that the tap moves
    demand_error: float = 0.0  # the share by which each bus's total load, in P and in Q, may be off
    capacitors: tuple[Capacitor, ...] = ()
    regulators: tuple[Regulator, ...] = ()

    def __post_init__(self) -> None:
        network, count = self.network, len(self.station_names)
        others = np.arange(network.size) != self.slack
        low, high = network.buses.v_min_pu[others], network.buses.v_max_pu[others]
        devices: tuple[Capacitor | Regulator, ...] = *self.capacitors, *self.regulators
        rules = {
            "exactly one slack": len(network.slacks.bus) == 1,
            "a branch": len(network.branches.name) > 0,
            "no voltage-holding generator": np.isinf(network.generators.v_set_pu).all(),
            "finite voltage limits with 0 < min <= max": ((low > 0) & (low <= high) & (high < np.inf)).all(),
            "stations with distinct names": len(set(self.station_names)) == count,
            "devices with distinct names": len({device.name for device in devices}) == len(devices),
            "a bus and steps for each capacitor": all(sound_capacitor(c, network) for c in self.capacitors),
            "an ideal branch, ratios and distinct positions for each regulator": all(
                sound_regulator(r, network) for r in self.regulators
            )
            and len({regulator.branch for regulator in self.regulators}) == len(self.regulators),
            "a bus for each station": len(self.station_buses) == count
            and all(0 <= bus < network.size for bus in self.station_buses),
            "a rating for each station": self.rated_mw.shape == (count,) and len(self.terms) in (0, count),
            "a positive substation rating": 0 < self.rating_mva < np.inf,
            "reverse shares from 0 to 1": 0 <= self.reverse_p <= 1 and 0 <= self.reverse_q <= 1,
            "positive, ascending taps": _positive(self.taps_pu) and (np.diff(self.taps_pu) > 0).all(),
            "a position for each tap, or none": sound_tap_positions(self.tap_positions, len(self.taps_pu)),
            "finite weights": np.isfinite(list(asdict(self.weights).values())).all(),
            "a tap cost of zero or more": 0 <= self.tap_cost < np.inf,
            "a demand error from 0 to 1": 0 <= self.demand_error <= 1,
        }
        for rule, holds in rules.items():
            if not holds:
                raise InputError(f"a study needs {rule}", network.name)
        inputs = network.branches.from_bus[[regulator.branch for regulator in self.regulators]]
        taken = {*self.station_buses, *(bank.bus for bank in self.capacitors), *inputs.tolist()}
        for regulator, output in zip(self.regulators, self.outputs.tolist(), strict=True):
            if output in taken or not sound_output(regulator, network, self.taps_pu):
                cause = "its output must be a bus with nothing at it, and with limits that cannot bind"
                raise InputError(cause, network.name, f"regulator {regulator.name}")
            taken.add(output)
        for name, terms, rated in zip(self.station_names, self.station_terms, self.rated_mw, strict=True):
            if broken := contradiction(terms, rated) or store_contradiction(terms, rated):
                raise InputError(broken[1], network.name, f"station {name}", broken[2])

    @property
    def station_terms(self) -> tuple[Terms, ...]:
        return self.terms or (Terms(),) * len(self.station_names)

    @cached_property
    def controls(self) -> ControlSpace:
        return control_space(
            self.station_terms, self.station_buses, self.taps_pu, self.capacitors, self.regulators
        )

    @cached_property
    def stores(self) -> Stores:
        return stores_of(self.station_terms, self.rated_mw)

    @property
    def store_names(self) -> list[str]:
        return [self.station_names[station] for station in self.stores.station]

    @cached_property
    def groups(self) -> dict[str, list[int]]:
        """The stations that share a level, by their group's name, or the station's own if it has none."""
        members: dict[int, list[int]] = {}
        for station, group in enumerate(self.controls.group.tolist()):
            members.setdefault(group, []).append(station)
        names = [
            self.station_terms[first].group or self.station_names[first] for first, *_ in members.values()
        ]
        unique = [name if names.count(name) == 1 else f"{name} ({i})" for i, name in enumerate(names, 1)]
        return dict(zip(unique, members.values(), strict=True))

    @cached_property
    def axis_size(self) -> Floats:
        """A positive size of each power of a control, in MW or Mvar, for solvers to scale by."""
        size = np.abs(self.controls.box(self.rated_mw[None])).max(axis=(0, 1))[: self.controls.powers]
        return np.where(size > 0, size, size.max(initial=0) or 1.0)

    @cached_property
    def size_mva(self) -> float:
        """That of the largest thing that a control moves."""
        banks = [abs(bank.step_mvar) * bank.steps for bank in self.capacitors]
        load = np.hypot(self.network.buses.load_p_mw, self.network.buses.load_q_mvar).sum()
        return float(max([*self.axis_size, *banks, 0.1 * load * bool(self.regulators)]) or 1.0)

    @cached_property
    def outputs(self) -> Ints:
        """The bus behind each regulator."""
        return self.network.branches.to_bus[[regulator.branch for regulator in self.regulators]]

    @cached_property
    def real_buses(self) -> Ints:
        """All but the regulators' outputs, which the network's file does not have."""
        return np.setdiff1d(np.arange(self.network.size), self.outputs)

    @cached_property
    def supplied_buses(self) -> Ints:
        """The real ones but the slack. Their voltages are those that are reported."""
        return self.real_buses[self.real_buses != self.slack]

    @cached_property
    def slack(self) -> int:
        return int(self.network.slacks.bus[0])

    @cached_property
    def digest(self) -> str:
        return json_digest(feeder_to_json(self))

    @cached_property
    def generation_mva(self) -> Complexes:
        return fixed_generation_mva(self.network)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Feeder) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)


@dataclass(frozen=True, eq=False)
class Override:
    """How a problem holds its stores, with an entry a station. In a batch each field has a line a case."""

    least_mw: Floats  # these narrow the stations' own ranges
    most_mw: Floats
    cost_per_mwh: Floats  # in place of their own
    constant: PerCase  # money an hour, added to the objective


@dataclass(frozen=True, eq=False)
class Problem:
    """Everything but the wind. These loads count; those in ``feeder.network`` are the file's, unscaled.

    A *batch* serves cases of several problems at once: each field that differs among them has a line a case,
    like their winds, and ``batch[cases]`` is the batch of some. A single problem serves any cases as it is.
    """

    feeder: Feeder
    load_p_mw: Floats
    load_q_mvar: Floats
    active_per_mwh: PerCase
    reactive_per_mvarh: PerCase
    fixed_tap: PerCase = None  # the only position in ``feeder.taps_pu`` that may be chosen; in a batch, or -1
    source: Ints | None = None  # of a batch: cases with one number belong to one problem
    override: Override | None = None
    fixed_devices: Ints | None = None  # the only position that each may take; in a batch, or -1

    def __post_init__(self) -> None:
        if self.source is not None:  # its problems were checked
            return
        shape = (self.feeder.network.size,)
        numbers = (self.load_p_mw, self.load_q_mvar, self.active_per_mwh, self.reactive_per_mvarh)
        if not (
            self.load_p_mw.shape == self.load_q_mvar.shape == shape and np.isfinite(np.r_[numbers]).all()
        ):
            raise InputError("a problem needs finite prices and one finite load a bus")
        if self.load_p_mw[self.feeder.outputs].any() or self.load_q_mvar[self.feeder.outputs].any():
            raise InputError("a regulator's output can have no load")
        if self.fixed_tap not in (None, *range(len(self.feeder.taps_pu))):
            raise InputError(f"the feeder has no tap {self.fixed_tap} to hold")
        if (held := self.fixed_devices) is not None:
            last = self.feeder.controls.last_position[1:]
            if not (len(last) and held.shape == last.shape and ((held >= 0) & (held <= last)).all()):
                raise InputError("a problem that holds its devices needs a position of each")
        if self.override is not None and not _only_stores(self.feeder, self.override):
            raise InputError("a problem may change only the range and the cost of a store")

    __iter__ = None  # else Python would iterate by ``__getitem__``, without end

    def __getitem__(self, cases: Any) -> Problem:
        """For a single index, that case's own problem."""
        if self.source is None:
            return self
        p, q = (load[cases] if load.ndim == 2 else load for load in (self.load_p_mw, self.load_q_mvar))
        numbers = self.active_per_mwh, self.reactive_per_mvarh, self.fixed_tap
        active, reactive, tap = (number[cases] if np.ndim(number) else number for number in numbers)
        override = self.override and take(self.override, cases)
        held = self.fixed_devices
        held = held[cases] if held is not None and held.ndim == 2 else held
        if np.ndim(source := self.source[cases]):
            return Problem(self.feeder, p, q, active, reactive, tap, source, override, held)
        tap = None if tap in (None, -1) else int(tap)
        held = None if held is None or held[0] < 0 else held
        return Problem(self.feeder, p, q, float(active), float(reactive), tap, None, override, held)

    def sources(self, count: int) -> Ints:
        """For each of its ``count`` cases a number that those of one problem share."""
        return np.zeros(count, int) if self.source is None else self.source

    def with_loads(self, load_mva: Complexes | None) -> Problem:
        """The batch in which each case has its own line of loads, if any are given."""
        if load_mva is None:
            return self
        source, override = np.arange(len(load_mva)), self.override
        if override is not None and self.source is None:
            override = take(_stacked([override]), 0 * source)
        return replace(
            self, load_p_mw=load_mva.real, load_q_mvar=load_mva.imag, source=source, override=override
        )

    @property
    def cost_per_mwh(self) -> Floats:
        """Of each station; in a batch it may have a line a case."""
        return self.feeder.controls.cost_per_mwh if self.override is None else self.override.cost_per_mwh

    @property
    def constant(self) -> PerCase:
        """The objective's constant term."""
        return 0.0 if self.override is None else self.override.constant

    @property
    def plain(self) -> Problem:
        """With the stations' own ranges and costs."""
        return self if self.override is None else replace(self, override=None)

    @property
    def unpriced(self) -> Problem:
        """For a search that only wants a feasible control."""
        return replace(self, active_per_mwh=0.0, reactive_per_mvarh=0.0)

    def box(self, wind_mw: Floats) -> tuple[Floats, Floats]:
        """The least and the most of each axis that these winds and the problem allow."""
        (lo, hi), tap = self.feeder.controls.box(wind_mw), self.feeder.controls.tap
        if self.fixed_tap is not None:
            lo[:, tap], hi[:, tap] = np.where(self.fixed_tap < 0, [lo[:, tap], hi[:, tap]], self.fixed_tap)
        if (held := self.fixed_devices) is not None:
            for end in (lo, hi):
                end[:, tap + 1 :] = np.where(held < 0, end[:, tap + 1 :], held)
        if self.override is not None:
            mw = slice(self.feeder.controls.stations)
            lo[:, mw], hi[:, mw] = (
                np.maximum(lo[:, mw], self.override.least_mw),
                np.minimum(hi[:, mw], self.override.most_mw),
            )
        return lo, hi

    @property
    def tap_range(self) -> tuple[int, int]:
        """The first and the last position in ``feeder.taps_pu`` that a single problem may choose."""
        assert self.source is None
        return (
            (0, len(self.feeder.taps_pu) - 1) if self.fixed_tap is None else (self.fixed_tap, self.fixed_tap)
        )

    @cached_property
    def demand_pu(self) -> Complexes:
        """Load less fixed generation at each bus."""
        shape = np.broadcast_shapes(self.load_p_mw.shape, self.load_q_mvar.shape)
        demand, fixed = np.empty(shape, complex, order="F"), self.feeder.generation_mva
        demand.real, demand.imag = self.load_p_mw - fixed.real, self.load_q_mvar - fixed.imag
        demand *= 1 / self.feeder.network.base_mva
        return demand

    @property
    def demand_columns(self) -> Complexes:
        """The same as buses x cases; one column stands for all cases."""
        return np.atleast_2d(self.demand_pu).T

    @cached_property
    def digest(self) -> str:
        """SHA-256 of the problem; it covers the feeder through the feeder's own."""
        return json_digest(problem_to_json(self))

    def gap_scale(self, objective: Floats) -> Floats:
        """The denominator of ``gap = (bound - objective) / scale``."""
        return np.maximum(np.abs(objective), np.maximum(abs(self.active_per_mwh), 1.0))

    def cutoff(self, value: Floats, gap: float) -> Floats:
        """The highest bound that meets ``gap`` for an incumbent of this value (``-inf`` for none)."""
        return value + gap * self.gap_scale(np.where(np.isfinite(value), value, 0))


def batch_of(problems: Sequence[Problem], counts: Sequence[int]) -> Problem:
    """So many cases of each of these problems of one feeder, in turn."""
    distinct = list(dict.fromkeys(problems))
    if len(distinct) == 1:
        return distinct[0]
    assert all(problem.feeder == distinct[0].feeder for problem in distinct)
    source = np.repeat([distinct.index(problem) for problem in problems], counts)

    def per_case(values: list[Any]) -> PerCase:
        table = np.array(values)
        return values[0] if (table == table[0]).all() else table[source]

    names = "load_p_mw", "load_q_mvar", "active_per_mwh", "reactive_per_mvarh"
    fields = [per_case([getattr(problem, name) for problem in distinct]) for name in names]
    taps = per_case([-1 if problem.fixed_tap is None else problem.fixed_tap for problem in distinct])
    override = None
    if any(problem.override for problem in distinct):
        override = take(
            _stacked([problem.override or _no_override(problem.feeder) for problem in distinct]), source
        )
    held = None
    if any(problem.fixed_devices is not None for problem in distinct):
        free = np.full(len(distinct[0].feeder.controls.devices), -1)
        held = per_case([free if each.fixed_devices is None else each.fixed_devices for each in distinct])
    return Problem(distinct[0].feeder, *fields, taps, source, override, held)  # type: ignore[call-arg]


def _stacked(overrides: Sequence[Override]) -> Override:
    return Override(*map(np.array, zip(*(vars(each).values() for each in overrides), strict=True)))


def _no_override(feeder: Feeder) -> Override:
    return Override(
        feeder.controls.min_mw, np.full(len(feeder.rated_mw), np.inf), feeder.controls.cost_per_mwh, 0.0
    )


def _only_stores(feeder: Feeder, override: Override) -> bool:
    *arrays, constant = vars(override).values()
    if np.ndim(constant) or any(np.shape(array) != feeder.rated_mw.shape for array in arrays):
        return False
    others = ~np.isin(np.arange(len(feeder.rated_mw)), feeder.stores.station)
    own = np.array([feeder.controls.min_mw, feeder.rated_mw, feeder.controls.cost_per_mwh])
    return bool(
        len(feeder.stores)
        and np.isfinite(np.r_[(*arrays, constant)]).all()
        and (np.array(arrays) == own)[:, others].all()
        and (override.least_mw <= override.most_mw).all()
    )


def feeder_to_json(feeder: Feeder) -> dict[str, Any]:
    """What is at its default is left out, so that a feeder keeps its hash when the format gains a key."""
    terms = [_changed(terms) for terms in feeder.station_terms]
    optional = {
        "terms": terms if any(terms) else [],
        "weights": _changed(feeder.weights),
        "tap_positions": [int(position) for position in feeder.tap_positions],
        "tap_cost": float(feeder.tap_cost),
        "demand_error": float(feeder.demand_error),
        "capacitors": list(map(device_to_json, feeder.capacitors)),
        "regulators": list(map(device_to_json, feeder.regulators)),
    }
    return {
        "network": network_to_json(feeder.network),
        "station_names": list(feeder.station_names),
        "station_buses": [int(bus) for bus in feeder.station_buses],
        "rated_mw": feeder.rated_mw.astype(float).tolist(),
        "rating_mva": float(feeder.rating_mva),
        "reverse_p": float(feeder.reverse_p),
        "reverse_q": float(feeder.reverse_q),
        "taps_pu": feeder.taps_pu.astype(float).tolist(),
    } | {key: value for key, value in optional.items() if value}


def _changed(record: Terms | Weights) -> dict[str, Any]:
    default = asdict(type(record)())
    changed = {key: value for key, value in asdict(record).items() if value != default[key]}
    return {key: value if isinstance(value, bool | str) else float(value) for key, value in changed.items()}


def feeder_from_json(document: dict[str, Any], name: str) -> Feeder:
    return Feeder(
        network_from_json(document["network"], name),
        tuple(str(station) for station in document["station_names"]),
        whole_numbers(document["station_buses"]),
        np.array(document["rated_mw"], float),
        float(document["rating_mva"]),
        float(document["reverse_p"]),
        float(document["reverse_q"]),
        np.array(document["taps_pu"], float),
        tuple(Terms(**terms) for terms in document.get("terms", ())),
        Weights(**document.get("weights", {})),
        whole_numbers(document.get("tap_positions", [])),
        float(document.get("tap_cost", 0)),
        float(document.get("demand_error", 0)),
        tuple(map(capacitor_from_json, document.get("capacitors", ()))),
        tuple(map(regulator_from_json, document.get("regulators", ()))),
    )


def problem_to_json(problem: Problem) -> dict[str, Any]:
    override = problem.override and vars(problem.override)
    optional = {
        "held_tap": None if problem.fixed_tap is None else int(problem.fixed_tap),
        "held_devices": None if problem.fixed_devices is None else problem.fixed_devices.tolist(),
        "stores": override and {name: np.asarray(value, float).tolist() for name, value in override.items()},
    }
    return {
        "feeder_sha256": problem.feeder.digest,
        "load_p_mw": problem.load_p_mw.astype(float).tolist(),
        "load_q_mvar": problem.load_q_mvar.astype(float).tolist(),
        "active_per_mwh": float(problem.active_per_mwh),
        "reactive_per_mvarh": float(problem.reactive_per_mvarh),
    } | {key: value for key, value in optional.items() if value is not None}


def problem_from_json(document: dict[str, Any], feeder: Feeder) -> Problem:
    stores, held = document.get("stores"), document.get("held_devices")
    return Problem(
        feeder,
        np.array(document["load_p_mw"], float),
        np.array(document["load_q_mvar"], float),
        float(document["active_per_mwh"]),
        float(document["reactive_per_mvarh"]),
        None if document.get("held_tap") is None else whole_number(document["held_tap"]),
        override=None if stores is None else Override(**{k: np.array(v, float) for k, v in stores.items()}),
        fixed_devices=None if held is None else np.array(whole_numbers(held), int),
    )


def _positive(values: Floats) -> bool:
    return values.ndim == 1 and len(values) > 0 and bool(((values > 0) & (values < np.inf)).all())


def json_digest(document: dict[str, Any]) -> str:
    return hashlib.sha256(json.dumps(document, sort_keys=True, separators=(",", ":")).encode()).hexdigest()
