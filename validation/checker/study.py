"""The manifest's account of the study, which a report prints, against the problem that is stored."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from relaxopf.model.holding import within_initial_energy
from relaxopf.model.problem import Feeder, Problem
from relaxopf.model.scenarios import Forecast
from relaxopf.results.table import Settings
from relaxopf.validation.checker.verification import Request, Verification

_READ = ("format_version", "kind", "feeder_sha256")
_PROVENANCE = "where the results came from"

Facts = dict[str, Any]  # by the path of their key, such as "study.stations.0.rated_mw"


def check_manifest(request: Request, facts: Facts, result: Verification) -> None:
    """Each key must state its fact, and is named as not checked if it has none."""
    if not request.manifest:
        result.leave("manifest.json", (), "this folder has none, so nothing says which study it is about")
        return
    sections = {key[:at] for key in facts for at, letter in enumerate(key) if letter == "."}
    document = {key: value for key, value in request.manifest.items() if key not in _READ}
    open_keys = []
    for key, stated in _leaves(document, sections):
        holds = _states(stated, facts[key]) if key in facts else None
        if holds is None:
            open_keys.append(".".join(part for part in key.split(".") if not part.isdigit()))
        elif not holds:
            reason = f"the manifest's {key} is {str(stated)[:60]}, which the stored results are not about"
            result.fail(reason, request.place)
    for kind in ("station", "capacitor", "regulator"):
        stated = request.manifest["study"].get(f"{kind}s", None if kind == "station" else [])
        if isinstance(stated, list) and f"study.{kind}s.{len(stated)}" in sections:
            result.fail(f"the manifest's study lacks a {kind} of the stored results", request.place)
        elif stated and f"study.{kind}s.{len(stated) - 1}" not in sections:
            result.fail(f"the manifest's study has a {kind} that the stored results lack", request.place)
    result.leave_some("manifest.json", dict.fromkeys(open_keys), _PROVENANCE)


def feeder_facts(feeder: Feeder) -> Facts:
    buses, others = feeder.network.buses, feeder.supplied_buses
    facts: Facts = {
        "voltage.min_pu": lambda stated: stated is None or set(buses.v_min_pu[others].tolist()) == {stated},
        "voltage.max_pu": lambda stated: stated is None or set(buses.v_max_pu[others].tolist()) == {stated},
        "substation.bus": _is_bus(feeder, feeder.slack),
        "demand.error": feeder.demand_error,
    }
    for name in ("rating_mva", "reverse_p", "reverse_q", "tap_cost"):
        facts[f"substation.{name}"] = getattr(feeder, name)
    if not feeder.tap_positions:
        facts["substation.voltage_pu"] = feeder.taps_pu.tolist()
    facts |= {f"objective.{name}": weight for name, weight in asdict(feeder.weights).items()}
    for station in range(len(feeder.station_names)):
        facts |= {f"stations.{station}.{key}": fact for key, fact in _station_facts(feeder, station).items()}
    return {f"study.{key}": fact for key, fact in (facts | _device_facts(feeder)).items()}


def _device_facts(feeder: Feeder) -> Facts:
    facts: Facts = {} if feeder.station_names else {"stations": []}
    for at, bank in enumerate(feeder.capacitors):
        own = {
            "name": bank.name,
            "bus": _is_bus(feeder, bank.bus),
            "step_mvar": bank.step_mvar,
            "steps": bank.steps,
        }
        facts |= {f"capacitors.{at}.{key}": fact for key, fact in own.items()}
    for at, regulator in enumerate(feeder.regulators):
        facts[f"regulators.{at}.name"], facts[f"regulators.{at}.ratio"] = (
            regulator.name,
            list(regulator.ratios),
        )
        facts[f"regulators.{at}.branch.0"] = _is_bus(
            feeder, feeder.network.branches.from_bus[regulator.branch]
        )
    return facts


def _station_facts(feeder: Feeder, station: int) -> Facts:
    terms = feeder.station_terms[station]
    return {
        "name": feeder.station_names[station],
        "bus": _is_bus(feeder, feeder.station_buses[station]),
        "rated_mw": float(feeder.rated_mw[station]),
        "q_mvar": None if terms.q_min_mvar is None else {"min": terms.q_min_mvar, "max": terms.q_max_mvar},
    } | {key: fact for key, fact in asdict(terms).items() if key not in ("firm", "q_min_mvar", "q_max_mvar")}


def problem_facts(problem: Problem, forecast: Forecast | None = None, *, at_midnight: bool = False) -> Facts:
    """The facts of the feeder, with those that change in the course of a day."""
    buses = problem.feeder.network.buses
    in_file, loads = np.r_[buses.load_p_mw, buses.load_q_mvar], np.r_[problem.load_p_mw, problem.load_q_mvar]
    facts = feeder_facts(problem.feeder) | {
        "study.prices.active_per_mwh": problem.active_per_mwh,
        "study.prices.reactive_per_mvarh": problem.reactive_per_mvarh,
        "study.load_scale": lambda stated: np.allclose(float(stated) * in_file, loads, rtol=1e-12, atol=0),
    }
    if problem.feeder.stores:
        facts["study.day.horizon_s"] = lambda stated: same_holding(
            problem, within_initial_energy(problem, stated)
        )
    if forecast is not None:
        facts["study.scenarios.levels"] = forecast.levels
        for station, (mean, sigma) in enumerate(zip(forecast.mean_mw, forecast.sigma_pu, strict=True)):
            if problem.feeder.station_terms[station].source != "solar" or not at_midnight:
                facts[f"study.stations.{station}.forecast_mw"] = float(mean)
            facts[f"study.stations.{station}.sigma_pu"] = float(sigma)
    return facts


def same_holding(first: Problem, second: Problem) -> bool:
    """Whether two problems hold their stores alike, but for rounding."""
    if first.override is None or second.override is None:
        return first.override is second.override
    pairs = zip(vars(first.override).values(), vars(second.override).values(), strict=True)
    return all(np.allclose(one, other, rtol=1e-9, atol=1e-9) for one, other in pairs)


def settings_facts(settings: Settings) -> Facts:
    return {f"extra.settings.{name}": value for name, value in settings.stored().items()}


def _is_bus(feeder: Feeder, bus: int) -> Callable[[Any], bool | None]:
    """A study may also call a bus by an alias, which feeder.json does not hold."""
    names = feeder.network.buses.id
    return lambda stated: str(stated) == names[bus] if str(stated) in names else None


def _states(stated: Any, fact: Any) -> bool | None:
    """A fact is a value, or a test that answers None where it cannot tell."""
    try:
        if callable(fact):
            return fact(stated)
    except (TypeError, ValueError, OverflowError):
        return False
    return stated == fact and isinstance(stated, bool) == isinstance(fact, bool)


def _leaves(document: Any, sections: set[str], above: str = "") -> Iterator[tuple[str, Any]]:
    """The keys of a document, followed down into these sections."""
    for name, value in document.items() if isinstance(document, dict) else enumerate(document):
        if (key := f"{above}{name}") in sections and isinstance(value, dict | list):
            yield from _leaves(value, sections, f"{key}.")
        else:
            yield key, value
