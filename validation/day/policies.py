"""The built-in ways to turn a horizon's wind into controls. A new one is an entry of ``POLICIES``.

It imports no solver: a policy that solves for itself is handed one.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from relaxopf.model.arrays import Floats, Ints, join, take, texts
from relaxopf.model.controls import factor_for
from relaxopf.model.problem import Problem
from relaxopf.results.lookup import LookupTable, applied, borrowed
from relaxopf.results.readings import reading_flags
from relaxopf.results.table import Table
from relaxopf.results.taps import BROKEN, SAFE, graded
from relaxopf.study.timeline import Horizon
from relaxopf.validation.day.inputs import actual_load_mva, replay_wind
from relaxopf.validation.day.samples import Actions, flag_texts
from relaxopf.validation.day.tap_candidates import TapCandidates, gathered


@dataclass(eq=False)
class Sources:
    """What the policies of one horizon draw on."""

    horizon: Horizon
    lookup: LookupTable | None
    solver: Callable[
        [list[tuple[Problem, Floats]]], list[Table]
    ]  # a row a wind, with the tables of fixed taps
    first_winds_mw: Floats | None  # from ``winds_at_forecast_demand``
    solved: list[Table] = field(default_factory=list)  # every answer of the solver so far

    def solve(self, *requests: tuple[Problem, Floats]) -> list[Table]:
        """In one batch."""
        rated_mw = self.horizon.problem.feeder.rated_mw
        tables = self.solver([(problem, np.minimum(wind_mw, rated_mw)) for problem, wind_mw in requests])
        self.solved += tables
        return tables

    @cached_property
    def at_forecast(self) -> Table:
        assert self.first_winds_mw is not None
        return self.solve((self.horizon.problem, self.first_winds_mw))[0]

    def at_samples(self) -> list[tuple[Table, Ints, Ints]]:
        """For each run of samples with one demand: a solve, its rows, and the samples."""
        wind, loads = replay_wind(self.horizon), actual_load_mva(self.horizon)
        each = np.arange(len(wind))
        if loads is None:
            return [(self.at_forecast, each + 1, each)]
        runs = np.split(each, 1 + np.flatnonzero((loads[1:] != loads[:-1]).any(axis=1)))
        actual = self.horizon.problem.with_loads(loads)
        solved = self.solve(*((actual[run[0]], wind[run]) for run in runs))
        return [(table, run - run[0], run) for table, run in zip(solved, runs, strict=True)]

    @cached_property
    def lender(self) -> Table:
        """Where a solve without a control borrows one: the table, or else a solve for full wind."""
        if self.lookup is not None:
            return self.lookup.table
        feeder = self.horizon.problem.feeder
        full = np.where(feeder.controls.firm, self.horizon.forecast.mean_mw, feeder.rated_mw)
        return self.solve((self.horizon.problem, full[None]))[0]


def table_candidates(horizon: Horizon, lookup: LookupTable, policy: str) -> TapCandidates:
    """Those of ``factor`` or ``cap``."""
    feeder, wind = horizon.problem.feeder, replay_wind(horizon)
    parts, doubted = [], []
    for source in (lookup, *lookup.held):
        chosen = source.select_many(horizon.actual_mw, policy)
        control = applied(feeder.controls, chosen, policy, wind)
        beta = chosen.beta if policy == "factor" else factor_for(control[:, : wind.shape[1]], wind)
        status, flags = source.table.rows.status[chosen.row - 1], flag_texts(chosen.flags)
        rows, notes = texts(chosen.row.tolist()), texts([""] * len(wind))
        parts.append(Actions(rows, status, beta, control, flags, notes))
        doubted.append(chosen.doubted)
    if not lookup.held:  # there is nothing to choose
        return gathered(feeder, parts, np.full(len(wind), SAFE), np.zeros(len(wind)))
    return gathered(feeder, parts, *graded(horizon.problem, join(parts).control, np.concatenate(doubted)))


def _from_table(policy: str, sources: Sources) -> TapCandidates:
    assert sources.lookup is not None
    return table_candidates(sources.horizon, sources.lookup, policy)


def _forecast(sources: Sources) -> TapCandidates:
    each = np.arange(len(sources.horizon.time_s))
    return _solved_candidates(sources, sources.at_forecast, 0 * each, each)


def _perfect(sources: Sources) -> TapCandidates:
    runs = [_solved_candidates(sources, *run) for run in sources.at_samples()]
    sample, tap, grade, value = (
        np.concatenate([getattr(run, name) for run in runs]) for name in ("sample", "tap", "grade", "value")
    )
    return TapCandidates(join([run.actions for run in runs]), sample, tap, grade, value)


def _solved_candidates(sources: Sources, solved: Table, row: Ints, sample: Ints) -> TapCandidates:
    """The factors of these rows, each on its sample's wind up to the rating."""
    feeder, wind = solved.problem.feeder, replay_wind(sources.horizon)[sample]
    controls, blank = feeder.controls, texts([""] * len(sample))
    readings = reading_flags(feeder, sources.horizon.actual_mw[sample])
    parts, value = [], []
    for table in (solved, *solved.held):
        rows, control = take(table.rows, row), table.control[row]
        beta, empty = rows.beta, ~rows.has_control
        if table is solved and empty.any():
            control[empty] = borrowed(sources.lender, rows.wind_mw[empty])
            caps = control[empty, : controls.stations]
            beta[empty] = factor_for(caps, rows.wind_mw[empty]) * (caps > 0)
        beta = beta * factor_for(feeder.rated_mw, wind)
        control = controls.at_wind("factor", control, beta, rows.wind_mw, wind)
        if len(controls.q_station):  # at more wind than it was solved for, a station keeps its own limits
            within = controls.clip(control, wind)
            moved = np.abs(within - control).max(axis=1, keepdims=True) > 1e-9
            control = np.where(moved, within, control)
            beta = np.where(moved, factor_for(control[:, : controls.stations], wind), beta)
        flags = flag_texts(np.column_stack([readings, empty]))
        parts.append(Actions(blank, rows.status, beta, control, flags, blank))
        value.append(np.where(empty, np.nan, rows.objective))
    values = np.concatenate(value)
    candidates = gathered(feeder, parts, np.where(np.isnan(values), BROKEN, SAFE), values)
    return replace(candidates, sample=sample[candidates.sample])


@dataclass(frozen=True)
class Policy:
    words: str  # what it does, after its name
    candidates: Callable[[Sources], TapCandidates]
    needs_table: bool = False
    hindsight: bool = (
        False  # it knows each sample's wind and demand, and the whole day's when it moves the tap
    )


POLICIES = {
    "factor": Policy(
        "applies the selected row's factors to the measured wind",
        partial(_from_table, "factor"),
        needs_table=True,
    ),
    "cap": Policy(
        "uses the selected row's injections as limits", partial(_from_table, "cap"), needs_table=True
    ),
    "forecast": Policy("solves once a horizon, for the forecast", _forecast),
    "perfect": Policy("solves for each sample's own wind and demand", _perfect, hindsight=True),
}


def needs_table(names: Sequence[str]) -> bool:
    return any(POLICIES[name].needs_table for name in names if name in POLICIES)


def winds_at_forecast_demand(horizon: Horizon, names: Sequence[str]) -> Floats | None:
    """What these policies solve in one batch: the forecast, then the samples that have its demand."""
    solving = [POLICIES[name] for name in names if not POLICIES[name].needs_table]
    together = any(policy.hindsight for policy in solving) and actual_load_mva(horizon) is None
    wind_mw = np.vstack([horizon.forecast.mean_mw, *[replay_wind(horizon)] * together])
    return np.minimum(wind_mw, horizon.problem.feeder.rated_mw) if solving else None
