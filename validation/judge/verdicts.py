"""The columns of judged.csv: each control in the AC power flow, beside the optimum for its wind."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from relaxopf.model.arrays import Bools, Floats, Ints, Texts, join, take, texts
from relaxopf.model.limits import NO_FLOW, NOT_RADIAL, TOLERANCE_PU, limits_of, order_of
from relaxopf.model.operation import operate
from relaxopf.model.problem import Feeder, Problem
from relaxopf.model.switching import Switching
from relaxopf.proof.bounds import batches
from relaxopf.readers.configurations import OPEN
from relaxopf.results.status import ControlVerdict, Proof, Status
from relaxopf.results.table import Table
from relaxopf.validation.judge.lines import RANGES, Lines, lines_of, range_excess

JUDGED = "judged.csv"

_ABSURD = 1e6  # times a control's size: no power flow is tried
_TIE_PU = 1e-9  # buses with no current between them break a limit equally; the first is named
_NO_EXCESS_PU = 1e-12


@dataclass(frozen=True, eq=False)
class Outcome:
    """What each line's control does. NaN where there is no power flow."""

    objective: Floats
    loss_mw: Floats
    worst_pu: Floats  # the largest excess over any limit or range; inf off a tap or without a flow
    out_of_range: Bools
    by_rounding: Bools  # no limit is missed by more than rounding can move it
    broken: Ints
    kind: Texts
    place: Texts
    excess: Floats
    unit: Texts


@dataclass(frozen=True, eq=False)
class Switched:
    """Each line's configuration, as it was given and as it was read."""

    switching: Switching
    cells: list[str]
    is_open: Bools


def distinct_winds(feeder: Feeder, numbers: Mapping[str, Floats]) -> Floats:
    """The winds that can be judged, each once, in the order in which they come."""
    with np.errstate(all="ignore"):
        lines = lines_of(feeder, numbers)
    winds = dict.fromkeys(map(tuple, lines.wind_mw[lines.has_wind(feeder)].tolist()))
    return np.array(list(winds), float).reshape(len(winds), len(feeder.rated_mw))


def judged_columns(
    best: Table, numbers: Mapping[str, Floats], switched: Switched | None = None
) -> dict[str, Any]:
    """All but the columns that are passed through. ``best`` has a row for each of ``distinct_winds``."""
    with np.errstate(all="ignore"):  # a user's numbers may overflow, and NaN passes no test
        lines = lines_of(best.problem.feeder, numbers)
        opened = {OPEN: texts(switched.cells)} if switched else {}
        return {
            "line": np.arange(1, len(lines.wind_mw) + 1),
            **numbers,
            **opened,
            **_results(best, lines, switched),
        }


def _results(best: Table, lines: Lines, switched: Switched | None) -> dict[str, Any]:
    problem, feeder, target = best.problem, best.problem.feeder, best.settings.gap
    row_of = {tuple(wind): row for row, wind in enumerate(best.rows.wind_mw.tolist())}
    row = np.array([row_of.get(tuple(wind), -1) for wind in lines.wind_mw.tolist()])
    rows, judged = take(best.rows, row), lines.has_wind(feeder) & (row >= 0)
    has_tap = np.isfinite(lines.voltage_pu) | np.isnan(lines.tap_distance_pu)
    has_tap &= (np.isfinite(lines.device_settings) | np.isnan(lines.device_distance)).all(axis=1)
    complete = np.isfinite(lines.powers(feeder)).all(axis=1) & has_tap
    if switched and not switched.switching.is_radial(np.zeros_like(switched.switching.before)):
        complete &= switched.is_open.any(axis=1)  # an empty cell is no configuration
    tried = judged & complete
    done = _in_configurations(switched, lines, tried) if switched else _outcomes(problem, lines, tried)

    feasible, scale = done.worst_pu <= TOLERANCE_PU, problem.gap_scale(done.objective)
    best_objective, bound = (np.where(judged, values, np.nan) for values in (rows.objective, rows.bound))
    none_exists = judged & (rows.status == Status.INFEASIBLE)
    beats = feasible & (none_exists | (done.objective - bound > max(target, 1e-6) * scale))
    gap = np.where(feasible & ~beats, np.maximum(bound - done.objective, 0) / scale, np.nan)
    verdicts = {
        ControlVerdict.NOT_JUDGED: ~judged,
        ControlVerdict.NONE_EXISTS: ~complete & none_exists,
        ControlVerdict.NO_CONTROL: ~complete,
        ControlVerdict.WITHIN_ROUNDING: ~feasible & done.by_rounding & ~none_exists,
        ControlVerdict.INFEASIBLE: ~feasible,
        ControlVerdict.OPTIMAL: gap <= target,
        ControlVerdict.SUBOPTIMAL: best_objective - done.objective > target * scale,
    }
    flags = {
        "bad_wind": ~judged,
        "missing": judged & ~complete & ~none_exists,
        "out_of_range": done.out_of_range,
        "no_tap": lines.tap_distance_pu != 0,
        "no_setting": (lines.device_distance != 0).any(axis=1),
        "tap_rounded": lines.tap_rounded,
        "beta_differs": lines.beta_differs,
        "on_tolerance": beats & (done.worst_pu > _NO_EXCESS_PU),
        "contradiction": beats & (done.worst_pu <= _NO_EXCESS_PU),
    }
    names, raised = texts(list(flags)), np.column_stack(list(flags.values()))
    return {
        "verdict": np.select(list(verdicts.values()), list(verdicts), ControlVerdict.FEASIBLE).astype(object),
        "feasible": feasible.astype(int),
        "objective": done.objective,
        "best_objective": best_objective,
        "bound": bound,
        "gap": gap,
        "proof": np.where(judged, rows.proof, Proof.NONE),
        "loss_mw": done.loss_mw,
        "broken_limits": done.broken,
        "broken_limit": done.kind,
        "broken_limit_place": done.place,
        "broken_limit_excess": done.excess,
        "broken_limit_unit": done.unit,
        "flags": texts([" ".join(names[marks]) for marks in raised]),
        "best_row": np.where(judged, (row + 1).astype(object), None),
        "best_status": np.where(judged, rows.status, ""),
    }


def _outcomes(problem: Problem, lines: Lines, tried: Bools) -> Outcome:
    parts = batches(problem.feeder, np.arange(len(tried)))
    return join([_outcome(problem, take(lines, part), tried[part]) for part in parts])


def _in_configurations(switched: Switched, lines: Lines, tried: Bools) -> Outcome:
    """One that is not radial breaks a limit of its own, and gets no power flow."""
    switching, parts = switched.switching, []
    distinct, group = np.unique(switched.is_open, axis=0, return_inverse=True)
    for number, is_open in enumerate(distinct):
        own, asked = take(lines, group == number), tried[group == number]
        if switching.is_radial(is_open):
            parts.append(_outcomes(switching.configured(is_open), own, asked))
            continue
        part, cut_off = _outcomes(switching.problem, own, asked & False), switching.unsupplied(is_open)
        place = (
            f"bus {switching.feeder.network.buses.id[cut_off[0]]} is cut off"
            if len(cut_off)
            else "a loop is closed"
        )
        part.kind[asked], part.place[asked], part.broken[asked] = NOT_RADIAL, place, 1
        parts.append(part)
    return take(join(parts), np.argsort(np.argsort(group, kind="stable")))


def _outcome(problem: Problem, lines: Lines, tried: Bools) -> Outcome:
    feeder, limits, count = problem.feeder, limits_of(problem.feeder), len(tried)
    control, voltage = lines.powers(feeder), lines.voltage_pu
    sane = (np.abs(control) < _ABSURD * feeder.axis_size).all(axis=1) & (voltage > 0.1) & (voltage < 10)
    devices = lines.device_settings
    sane &= (np.abs(devices) < _ABSURD).all(axis=1) & (devices[:, len(feeder.capacitors) :] > 0.1).all(axis=1)
    (objective, loss_mw), network = np.full((2, count), np.nan), np.full((count, len(limits.kind)), np.nan)
    if (run := tried & sane).any():
        state = operate(problem, control[run], slack_voltage_pu=voltage[run], device_settings=devices[run])
        objective[run], loss_mw[run], network[run] = state.objective, state.loss_mw, state.excess_pu

    ranges, explained = range_excess(problem, lines)
    distance = np.column_stack([lines.tap_distance_pu, lines.device_distance])
    off_tap, no_flow = distance != 0, ~np.isfinite(network).all(axis=1)
    tap, flow = np.where(off_tap, np.inf, -np.inf), np.where(no_flow & run, np.inf, -np.inf)
    of_stations = np.column_stack([ranges, tap])
    excess = np.column_stack([of_stations, flow, np.where(no_flow[:, None], -np.inf, network)])
    excess[~tried] = -np.inf
    broken, worst_pu = excess > TOLERANCE_PU, np.where(no_flow, np.inf, excess.max(axis=1))

    # A control that the stations or the tap changer cannot take is at fault before the network is.
    ranked = excess.copy()
    ranked[broken[:, : of_stations.shape[1]].any(axis=1), of_stations.shape[1] :] = -np.inf
    worst = (ranked >= ranked.max(axis=1, keepdims=True) - _TIE_PU).argmax(axis=1)
    kind, place, unit, unit_per_pu = (words[worst] for words in _limit_names(feeder))
    excess[:, ranges.shape[1] : of_stations.shape[1]] = distance
    size = excess[np.arange(count), worst] * unit_per_pu
    named = broken.any(axis=1)

    by_rounding = named & np.isfinite(worst_pu) & (ranges <= explained).all(axis=1)
    index = np.flatnonzero(by_rounding)
    by_rounding[index] = _within_rounding(problem, take(lines, index), network[index])
    of_station = (ranges > TOLERANCE_PU).any(axis=1) | (
        network[:, order_of(feeder).stations] > TOLERANCE_PU
    ).any(axis=1)
    return Outcome(
        objective,
        loss_mw,
        worst_pu,
        tried & of_station,
        by_rounding,
        broken.sum(axis=1),
        np.where(named, kind, ""),
        np.where(named, place, ""),
        np.where(named & np.isfinite(size), size, np.nan),
        np.where(named, unit, ""),
    )


def _limit_names(feeder: Feeder) -> tuple[Texts, Texts, Texts, Floats]:
    """Kind, place, unit and its factor: of the ranges, the settings, the power flow, and the limits."""
    limits, base = limits_of(feeder), feeder.network.base_mva
    places = [
        (kind, f"station {name}", RANGES[kind], base) for kind in RANGES for name in feeder.station_names
    ]
    places += [("tap", f"bus {feeder.network.buses.id[feeder.slack]}", "pu", 1.0)]
    places += [("setting", f"capacitor {bank.name}", "steps", 1.0) for bank in feeder.capacitors]
    places += [("setting", f"regulator {each.name}", "pu", 1.0) for each in feeder.regulators]
    places.append((NO_FLOW, "", "", 1.0))
    kind, place, unit, factor = zip(*places, strict=True)
    return (
        np.r_[texts(kind), limits.kind],
        np.r_[texts(place), limits.place],
        np.r_[texts(unit), limits.unit],
        np.r_[factor, limits.unit_per_pu],
    )


def _within_rounding(problem: Problem, lines: Lines, excess_pu: Floats) -> Bools:
    """Whether each excess is at most the sum of what the rounding of each axis does to it."""
    control, reach = lines.powers(problem.feeder), lines.reach(problem.feeder)
    explained = np.full(excess_pu.shape, TOLERANCE_PU)
    for axis in np.flatnonzero(reach.any(axis=0)):
        moved = control.copy()
        moved[:, axis] += reach[:, axis]
        state = operate(
            problem, moved, slack_voltage_pu=lines.voltage_pu, device_settings=lines.device_settings
        )
        explained += np.abs(state.excess_pu - excess_pu)
    return np.all(excess_pu <= explained, axis=1)
