"""A batch of horizons, from their inputs to the bytes of their files. This is what a worker runs."""

from __future__ import annotations

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from relaxopf.exact.batch import Request, solve_all, tables_share_batches
from relaxopf.exact.fixed_tap import SURVEYED, with_fixed_taps, with_surveyed_taps
from relaxopf.exact.rows import batch_rows
from relaxopf.model.arrays import Floats, slices
from relaxopf.model.problem import Feeder, Problem
from relaxopf.results.files import csv_text
from relaxopf.results.lookup import LookupTable
from relaxopf.results.status import Status
from relaxopf.results.store import table_files
from relaxopf.results.table import Settings, Table
from relaxopf.results.taps import chosen_taps, tap_wears
from relaxopf.study.timeline import Horizon
from relaxopf.validation.day.horizon_summary import deadline_s, horizon_summary
from relaxopf.validation.day.inputs import demand_file, problem_file
from relaxopf.validation.day.policies import POLICIES, Sources, needs_table, own_solves
from relaxopf.validation.day.samples import replay
from relaxopf.validation.day.tap_candidates import TapCandidates, candidates_file

_MOST_HORIZONS = 16  # in a batch
_FIRST_ALONE = 8  # horizons, so that a short day shows its progress, and spreads over the workers


@dataclass(frozen=True)
class Plan:
    """What is the same for every horizon."""

    settings: Settings
    policies: tuple[str, ...]  # the built-in ones
    horizon_s: float
    in_order: bool  # a sample depends on earlier horizons, so a worker leaves candidates in place of samples
    size: int  # of a batch, in horizons

    def batch_of(self, index: int, count: int) -> range:
        """The horizons, of so many, that are solved together with this one. They follow from its number."""
        if index < _FIRST_ALONE:
            return range(index, index + 1)
        first = index - index % self.size
        return range(max(first, _FIRST_ALONE), min(first + self.size, count))

    @property
    def files(self) -> set[str]:
        """Those without which a horizon is not finished."""
        replayed = {"offers.csv"} if self.in_order else {"samples.csv", "violations.csv"}
        return {"problem.json", "horizons.csv", *replayed, *["table.csv"] * needs_table(self.policies)}


def batch_size(feeder: Feeder, rows: int, settings: Settings) -> int:
    """How many horizons of so many rows share a batch."""
    return min(max(batch_rows(feeder) // rows, 1), _MOST_HORIZONS) if tables_share_batches(settings) else 1


@dataclass(frozen=True, eq=False)
class Batch:
    plan: Plan
    horizons: tuple[Horizon, ...]
    reached: tuple[int, ...]  # taps at which a policy may enter them


@dataclass(frozen=True, eq=False)
class _Solved:
    """Of one horizon."""

    table: Table | None
    own: list[Table]  # the policies' own solves
    reached: tuple[int, ...]  # taps that a policy may take in it


def run_batch(batch: Batch) -> dict[int, dict[str, bytes]]:
    """Each horizon's files."""
    plan, horizons = batch.plan, batch.horizons
    solved, build_s = _timed_solves(batch)
    files, actions = {}, []
    for horizon, found, seconds in zip(horizons, solved, build_s, strict=True):
        solve = partial(_solve_one, plan.settings, found.reached)
        sources = Sources(horizon, LookupTable(found.table) if found.table else None, found.own, solve)
        candidates = {name: POLICIES[name].candidates(sources) for name in plan.policies}
        actions.append({name: each.actions for name, each in candidates.items()})
        files[horizon.index] = _files(plan, sources, candidates, seconds)
    for horizon, columns in () if plan.in_order else zip(horizons, replay(horizons, actions), strict=True):
        files[horizon.index] |= sample_files(*columns)
    return files


def _timed_solves(batch: Batch) -> tuple[list[_Solved], list[float]]:
    """Also ``build_s``. A table alone takes no longer than its whole batch, so that time stands for it,
    unless it is beyond the deadline. Then each table is built once more, alone, to be timed."""
    plan, settings, tabled = batch.plan, batch.plan.settings, needs_table(batch.plan.policies)
    tables = [[Request(horizon.problem, forecast=horizon.forecast)] * tabled for horizon in batch.horizons]
    own = [
        [Request(*asked, published=False) for asked in own_solves(horizon, plan.policies)]
        for horizon in batch.horizons
    ]
    if plan.size == 1:
        [built], seconds = _solve(settings, batch.reached, tables)
        return [replace(_solve(settings, built.reached, own)[0][0], table=built.table)], [seconds * tabled]
    both = [[*table, *solves] for table, solves in zip(tables, own, strict=True)]
    solved, seconds = _solve(settings, batch.reached, both)
    if not tabled or seconds <= deadline_s(plan.horizon_s):
        return solved, [seconds * tabled] * len(solved)
    alone = zip(solved, tables, strict=True)
    return solved, [_solve(settings, found.reached, [table])[1] for found, table in alone]


def _solve(
    settings: Settings, reached: tuple[int, ...], by_horizon: Sequence[list[Request]]
) -> tuple[list[_Solved], float]:
    """Each horizon's requests, of which a table comes first; and the seconds that all of them took.

    With a tap cost each is proved at the taps reached so far too, and a policy's own searched at the rest.
    """
    started, places = time.perf_counter(), slices([len(requests) for requests in by_horizon])
    solved = solve_all([request for requests in by_horizon for request in requests], settings)
    has_table = [bool(requests) and requests[0].forecast is not None for requests in by_horizon]
    taps = []
    for place, tabled in zip(places, has_table, strict=True):
        if tabled and tap_wears(solved[place.start].problem.feeder):
            reached = tuple({*reached, *chosen_taps(solved[place.start])})
        taps.append(reached if not tabled or chosen_taps(solved[place.start]) else ())
    each = [at_taps for at_taps, requests in zip(taps, by_horizon, strict=True) for _ in requests]
    solved = with_surveyed_taps(with_fixed_taps(solved, reached=each))
    return [
        _Solved(solved[place.start] if tabled else None, solved[place][tabled:], at_taps)
        for place, tabled, at_taps in zip(places, has_table, taps, strict=True)
    ], time.perf_counter() - started


def _solve_one(settings: Settings, reached: tuple[int, ...], problem: Problem, wind_mw: Floats) -> Table:
    return _solve(settings, reached, [[Request(problem, wind_mw, published=False)]])[0][0].own[0]


def _files(
    plan: Plan, sources: Sources, candidates: Mapping[str, TapCandidates], build_s: float
) -> dict[str, bytes]:
    """All but those of the replay."""
    horizon, table = sources.horizon, sources.lookup.table if sources.lookup else None
    build_s, deadline = round(build_s, 6), deadline_s(plan.horizon_s)
    line = horizon_summary(horizon, table) | {
        "unanswered_samples": _unanswered(candidates),
        "build_s": build_s,
        "deadline_s": deadline,
        "late": int(build_s > deadline),
        **_own_solves(sources.solved),
    }
    files = problem_file(horizon, plan.settings) if table is None else table_files(table)
    if plan.in_order:
        files |= candidates_file(horizon.problem.feeder, candidates)
    files["horizons.csv"] = csv_text({name: np.array([value]) for name, value in line.items()}).encode()
    return demand_file(horizon) | files  # they are written in this order, and the last is a required one


def sample_files(samples: dict[str, Any], violations: dict[str, Any]) -> dict[str, bytes]:
    return {"samples.csv": csv_text(samples).encode(), "violations.csv": csv_text(violations).encode()}


def _unanswered(candidates: Mapping[str, TapCandidates]) -> int:
    """Samples for which a policy's own solve ended ``unknown``."""
    solving = [each for name, each in candidates.items() if not POLICIES[name].needs_table]
    return sum(int((each.actions.status == Status.UNKNOWN).sum()) for each in solving)


def _own_solves(solved: list[Table]) -> dict[str, int]:
    rows = [each.rows for table in solved for each in (table, *table.held) if each.rows.note[0] != SURVEYED]
    status = [word for each in rows for word in each.status.tolist()]
    return {
        "solves": len(status),
        "solves_open": status.count(Status.FEASIBLE) + status.count(Status.UNKNOWN),
        "solves_contradicted": sum(int(each.contradiction.sum()) for each in rows),
    }
