"""One horizon of a day, from its inputs to the bytes of its files. This is what a worker runs."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from relaxopf.exact.batch import HorizonSolver, Request
from relaxopf.exact.fixed_tap import SURVEYED, fixed_taps, with_fixed_taps, with_surveyed_taps
from relaxopf.model.arrays import Floats
from relaxopf.model.problem import Problem
from relaxopf.results.files import csv_text
from relaxopf.results.lookup import LookupTable
from relaxopf.results.status import Status
from relaxopf.results.store import table_files
from relaxopf.results.table import Settings, Table
from relaxopf.study.timeline import Horizon
from relaxopf.validation.day.horizon_summary import deadline_s, horizon_summary
from relaxopf.validation.day.inputs import demand_file, problem_file
from relaxopf.validation.day.policies import POLICIES, Sources, needs_table, winds_at_forecast_demand
from relaxopf.validation.day.samples import replay
from relaxopf.validation.day.tap_candidates import TapCandidates, candidates_file


@dataclass(frozen=True)
class Plan:
    """What is the same for every horizon."""

    settings: Settings
    policies: tuple[str, ...]  # the built-in ones
    horizon_s: float
    in_order: bool  # a sample depends on earlier horizons, so a worker leaves candidates in place of samples

    @property
    def files(self) -> set[str]:
        """Those without which a horizon is not finished."""
        replayed = {"offers.csv"} if self.in_order else {"samples.csv", "violations.csv"}
        return {"problem.json", "horizons.csv", *replayed, *["table.csv"] * needs_table(self.policies)}


@dataclass(frozen=True, eq=False)
class Batch:
    """Horizons that travel to a worker together."""

    plan: Plan
    horizons: tuple[Horizon, ...]
    reached: tuple[int, ...]  # taps at which a policy may enter them


@dataclass(frozen=True, eq=False)
class Outcome:
    index: int
    files: dict[str, bytes]
    seconds: float


def run_batch(batch: Batch) -> list[Outcome]:
    return [_run_horizon(horizon, batch.plan, batch.reached) for horizon in batch.horizons]


def _run_horizon(horizon: Horizon, plan: Plan, reached: tuple[int, ...]) -> Outcome:
    started, settings, table = time.perf_counter(), plan.settings, None
    wind_mw = winds_at_forecast_demand(horizon, plan.policies)
    solver = HorizonSolver(settings, horizon.forecast, wind_mw)
    if needs_table(plan.policies):
        [free] = solver.tables([horizon.problem])
        table = with_fixed_taps(free, reached=reached, again=partial(solver.tables, levels=free.levels_mw))
    build_s, deadline = 0.0 if table is None else time.perf_counter() - started, deadline_s(plan.horizon_s)
    lookup, held = (None, []) if table is None else (LookupTable(table), fixed_taps(table))
    sources = Sources(horizon, lookup, partial(_solve, solver, held), wind_mw)
    candidates = {name: POLICIES[name].candidates(sources) for name in plan.policies}
    line = horizon_summary(horizon, table) | {
        "unanswered_samples": _unanswered(candidates),
        "build_s": round(build_s, 6),
        "deadline_s": deadline,
        "late": int(build_s > deadline),
        **_own_solves(sources.solved),
    }
    files = (problem_file(horizon, settings) if table is None else table_files(table)) | demand_file(horizon)
    if plan.in_order:
        files |= candidates_file(horizon.problem.feeder, candidates)
    else:
        files |= sample_files(*replay(horizon, {name: each.actions for name, each in candidates.items()}))
    files["horizons.csv"] = csv_text({name: np.array([value]) for name, value in line.items()}).encode()
    return Outcome(horizon.index, files, time.perf_counter() - started)


def _solve(solver: HorizonSolver, held: list[int], requests: list[Request]) -> list[Table]:
    """A policy's own. With a tap cost it is proved at the tables' taps too, and searched at the others."""

    def again(wind_mw: Floats, problems: list[Problem]) -> list[Table]:
        return solver.rows([(problem, wind_mw) for problem in problems])

    return [
        with_surveyed_taps(with_fixed_taps(free, reached=held, again=partial(again, free.rows.wind_mw)))
        for free in solver.rows(requests)
    ]


def sample_files(samples: dict[str, Any], violations: dict[str, Any]) -> dict[str, bytes]:
    return {"samples.csv": csv_text(samples).encode(), "violations.csv": csv_text(violations).encode()}


def _unanswered(candidates: Mapping[str, TapCandidates]) -> int:
    """Samples for which a policy's own solve ended ``unknown``."""
    solving = [each for name, each in candidates.items() if not POLICIES[name].needs_table]
    return sum(int((each.actions.status == Status.UNKNOWN).sum()) for each in solving)


def _own_solves(solved: list[Table]) -> dict[str, int]:
    rows = [each.rows for table in solved for each in (table, *table.held) if each.rows.note[0] != SURVEYED]
    return {
        "solves": sum(len(each.status) for each in rows),
        "solves_open": sum(
            int(np.isin(each.status, (Status.FEASIBLE, Status.UNKNOWN)).sum()) for each in rows
        ),
        "solves_contradicted": sum(int(each.contradiction.sum()) for each in rows),
    }
