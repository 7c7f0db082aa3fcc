"""The built-in ways to turn a horizon's wind into controls. A new one is an entry of ``POLICIES``.

It imports no solver: a policy that solves for itself is handed one.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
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
    """What the policies of one horizon draw on. A solve has a row a wind, and the tables of fixed taps."""

    horizon: Horizon
    lookup: LookupTable | None
    solved: list[Table]  # the ``own_solves``, and then every further one
    solve: Callable[[Problem, Floats], Table]

    def at_samples(self) -> list[tuple[Table, Ints, Ints]]:
        """For each run of samples with one demand: a solve, its rows, and the samples."""
        each, runs = np.arange(len(self.horizon.time_s)), _demand_runs(self.horizon)
        if not runs:
            return [(self.solved[0], each + 1, each)]
        return [(table, run - run[0], run) for table, run in zip(self._own[-len(runs) :], runs, strict=True)]

    def __post_init__(self) -> None:
        self._own = tuple(self.solved)

    @cached_property
    def lender(self) -> Table:
        """Where a solve without a control borrows one: the table, or else a solve for full wind."""
        if self.lookup is not None:
            return self.lookup.table
        feeder = self.horizon.problem.feeder
        full = np.where(feeder.controls.firm, self.horizon.forecast.mean_mw, feeder.rated_mw)
        self.solved.append(self.solve(self.horizon.problem, full[None]))
        return self.solved[-1]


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
    sample = np.tile(np.arange(len(wind)), len(parts))
    if not lookup.held:  # there is nothing to choose
        return gathered(feeder, parts[0], sample, np.full(len(wind), SAFE), np.zeros(len(wind)))
    actions = join(parts)
    return gathered(
        feeder, actions, sample, *graded(horizon.problem, actions.control, np.concatenate(doubted))
    )


def _from_table(policy: str, sources: Sources) -> TapCandidates:
    assert sources.lookup is not None
    return table_candidates(sources.horizon, sources.lookup, policy)


def _forecast(sources: Sources) -> TapCandidates:
    each = np.arange(len(sources.horizon.time_s))
    return _solved_candidates(sources, sources.solved[0], 0 * each, each)


def _perfect(sources: Sources) -> TapCandidates:
    runs = [_solved_candidates(sources, *run) for run in sources.at_samples()]
    sample, tap, grade, value = (
        np.concatenate([getattr(run, name) for run in runs]) for name in ("sample", "tap", "grade", "value")
    )
    return TapCandidates(join([run.actions for run in runs]), sample, tap, grade, value)


def _solved_candidates(sources: Sources, solved: Table, row: Ints, sample: Ints) -> TapCandidates:
    """The factors of these rows, each on its sample's wind up to the rating."""
    feeder, tables = solved.problem.feeder, (solved, *solved.held)
    controls, each = feeder.controls, np.tile(sample, len(tables))
    lines = (len(solved.rows.status) * np.arange(len(tables))[:, None] + row).ravel()
    rows = take(join([table.rows for table in tables]) if solved.held else solved.rows, lines)
    wind, control, beta, empty = (
        replay_wind(sources.horizon)[each],
        rows.control(controls),
        rows.beta,
        ~rows.has_control,
    )
    if len(lacking := np.flatnonzero(empty[: len(row)])):  # at a free tap
        control[lacking] = borrowed(sources.lender, rows.wind_mw[lacking])
        caps = control[lacking, : controls.stations]
        beta[lacking] = factor_for(caps, rows.wind_mw[lacking]) * (caps > 0)
    beta = beta * factor_for(feeder.rated_mw, wind)
    control = controls.at_wind("factor", control, beta, rows.wind_mw, wind)
    if len(controls.q_station):  # at more wind than it was solved for, a station keeps its own limits
        within = controls.clip(control, wind)
        moved = np.abs(within - control).max(axis=1, keepdims=True) > 1e-9
        control = np.where(moved, within, control)
        beta = np.where(moved, factor_for(control[:, : controls.stations], wind), beta)
    flags = flag_texts(np.column_stack([reading_flags(feeder, sources.horizon.actual_mw)[each], empty]))
    blank, value = texts([""] * len(each)), np.where(empty, np.nan, rows.objective)
    actions = Actions(blank, rows.status, beta, control, flags, blank)
    return gathered(feeder, actions, each, np.where(empty, BROKEN, SAFE), value)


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


def own_solves(horizon: Horizon, names: Sequence[str]) -> list[tuple[Problem, Floats]]:
    """What these policies solve, with the winds of its rows: the forecast, followed by the samples if they
    have its demand; and otherwise each run of samples with one demand."""
    hindsight = {POLICIES[name].hindsight for name in names if not POLICIES[name].needs_table}
    problem, wind_mw = horizon.problem, np.minimum(replay_wind(horizon), horizon.problem.feeder.rated_mw)
    forecast_mw = np.minimum(horizon.forecast.mean_mw, problem.feeder.rated_mw)[None]
    at_forecast = [(problem, forecast_mw)] * (False in hindsight)
    if True not in hindsight:
        return at_forecast
    if not (runs := _demand_runs(horizon)):
        return [(problem, np.vstack([forecast_mw, wind_mw]))]
    actual = problem.with_loads(actual_load_mva(horizon))
    return [*at_forecast, *((actual[run[0]], wind_mw[run]) for run in runs)]


def _demand_runs(horizon: Horizon) -> list[Ints]:
    """Runs of samples with one demand; none if it is as forecast."""
    if (loads := actual_load_mva(horizon)) is None:
        return []
    return np.split(np.arange(len(loads)), 1 + np.flatnonzero((loads[1:] != loads[:-1]).any(axis=1)))
