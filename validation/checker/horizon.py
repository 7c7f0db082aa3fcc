"""A day's horizons: each one's table, its samples, its violations, and its line of horizons.csv."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from relaxopf.model.errors import InputError
from relaxopf.model.limits import limits_of
from relaxopf.model.problem import Feeder
from relaxopf.results.files import RESTORE, Sheet, reading
from relaxopf.results.manifest import read_versioned
from relaxopf.results.table import Settings, Table
from relaxopf.study.timeline import Horizon
from relaxopf.validation.checker.columns import check_sheet
from relaxopf.validation.checker.reading import Stored, read_ahead
from relaxopf.validation.checker.samples import Policies, in_stated_order
from relaxopf.validation.checker.stored import account_for_files, read_sheet, within_size
from relaxopf.validation.checker.study import same_holding
from relaxopf.validation.checker.table import check_table
from relaxopf.validation.checker.verification import Failure, Request, Verification
from relaxopf.validation.day.folder import JOINED, horizon_name
from relaxopf.validation.day.horizon_summary import deadline_s, horizon_summary
from relaxopf.validation.day.inputs import DEMAND, read_horizon
from relaxopf.validation.day.plan import DayPlan
from relaxopf.validation.day.policies import POLICIES, needs_table
from relaxopf.validation.day.samples import Actions, replay
from relaxopf.validation.day.summary import Totals
from relaxopf.validation.day.tap_candidates import CANDIDATES

OF_THE_RUN = ("build_s", "unanswered_samples", "solves", "solves_open", "solves_contradicted")
"""The columns of horizons.csv that tell how the solves went."""

_BESIDE_THE_TABLE = (*JOINED, DEMAND, CANDIDATES)
_MOST_ENTRIES = 20_000_000  # samples x buses, which are replayed at once


@dataclass(frozen=True, eq=False)
class Day:
    """What the manifest says of every horizon, and what is carried from one to the next."""

    feeder: Feeder
    settings: Settings
    horizon_s: float
    sample_s: float
    policies: Policies
    totals: Totals
    plan: DayPlan | None = None

    @property
    def samples(self) -> int:
        return round(self.horizon_s / self.sample_s)


@dataclass(frozen=True, eq=False)
class Opened:
    """A horizon whose table is checked, and whose samples are read."""

    horizon: Horizon
    table: Table | None
    samples: Sheet
    actions: dict[str, Actions]


def check_horizons(
    request: Request, day: Day, indices: Sequence[int], result: Verification
) -> tuple[list[Opened], int]:
    """Check a batch, and add it to the day's totals. Returns the readable horizons, and how many failed."""
    names = {index: horizon_name(index) for index in indices}
    ahead = read_ahead(request, list(names.values()) * needs_table(day.policies.names), day.feeder)
    failures: dict[int, list[Failure]] = {index: [] for index in indices}

    @contextmanager
    def checking(index: int) -> Iterator[None]:
        """Its failures are kept apart, so that they stand in the order of the horizons."""
        before = len(result.failures)
        try:
            yield
        except InputError as error:
            result.fail(str(error), request.within(names[index]))
        failures[index] += result.failures[before:]
        del result.failures[before:]

    opened: list[Opened] = []
    for index in indices:
        with checking(index):
            opened += filter(None, [_open(request, day, index, names[index], result, ahead)])
    horizons, notes = [each.horizon for each in opened], not set(day.policies.names) <= set(POLICIES)
    replayed = replay(horizons, [each.actions for each in opened], notes=notes)
    for each, columns in zip(opened, replayed, strict=True):
        with checking(each.horizon.index):
            _check_replay(request, day, names[each.horizon.index], each, *columns, result)
    result.failures += chain.from_iterable(failures.values())
    return opened, sum(map(bool, failures.values()))


def _open(
    request: Request, day: Day, index: int, name: str, result: Verification, ahead: dict[str, Stored]
) -> Opened | None:
    """None if its table cannot be read."""
    folder, place, table = request.folder / name, request.within(name), None
    if needs_table(day.policies.names):
        if (table := check_table(request, name, day.feeder, result, _BESIDE_THE_TABLE, ahead)) is None:
            return None
        if table.settings != day.settings or table.problem.fixed_tap is not None:
            result.fail("its table was not made with the settings in the day's manifest", place)
    else:
        _check_problem(request, day, folder)
        account_for_files(folder, place, ("problem.json", *_BESIDE_THE_TABLE), result)
    samples, horizon = _read_samples(request, day, index, folder, table)
    planned = day.plan.followed(horizon).problem if day.plan else replace(horizon.problem, fixed_devices=None)
    if not same_holding(horizon.problem, planned):
        result.fail("its stores are not held at the powers of the day's schedule", place)
    if not np.array_equal(horizon.problem.fixed_devices, planned.fixed_devices):  # type: ignore[arg-type]
        result.fail("its devices are not held as the day's manifest and schedule say", place)
    with reading(folder / "samples.csv"):
        return Opened(horizon, table, samples, day.policies.actions(horizon, table, samples))


def _check_replay(
    request: Request,
    day: Day,
    name: str,
    opened: Opened,
    true: dict[str, Any],
    broken: dict[str, Any],
    result: Verification,
) -> None:
    folder, place, samples = request.folder / name, request.within(name), opened.samples
    violations = read_sheet(folder / "violations.csv", request.caps, len(broken["kind"]), day.feeder)
    line = read_sheet(path := folder / "horizons.csv", request.caps, 1, day.feeder)
    with reading(path):
        facts = _facts(day, opened.horizon, opened.table, line)
    if (
        check_sheet("samples.csv", samples, true, result, place)
        and check_sheet("violations.csv", violations, in_stated_order(broken, violations), result, place)
        and check_sheet("horizons.csv", line, facts, result, place, named=OF_THE_RUN)
    ):
        with reading(folder / "samples.csv"):
            day.totals.add(samples.columns, line.columns)
        result.samples_checked += len(samples)
    if os.path.exists(os.path.join(folder, CANDIDATES)):
        result.leave(CANDIDATES, (), "the controls among which the policies chose")


def _check_problem(request: Request, day: Day, folder: Path) -> None:
    """problem.json of a horizon without a table."""
    path = within_size(folder / "problem.json", request.caps, 100 * day.feeder.network.size)
    document = read_versioned(path)
    with reading(path):
        settings = Settings(**document["settings"])
    if document.get("feeder_sha256") != day.feeder.digest or settings != day.settings:
        raise InputError("has another feeder or other settings than the day", path, mend=RESTORE)


def _read_samples(
    request: Request, day: Day, index: int, folder: Path, table: Table | None
) -> tuple[Sheet, Horizon]:
    feeder = day.feeder
    samples = read_sheet(folder / "samples.csv", request.caps, day.samples * len(day.policies.names), feeder)
    if len(samples) * (len(limits_of(feeder).kind) // 2 + len(feeder.taps_pu)) > _MOST_ENTRIES:
        raise InputError("has too many samples for one horizon of this feeder", folder / "samples.csv")
    within_size(folder / DEMAND, request.caps, 200 * len(samples) * feeder.network.size)
    horizon = read_horizon(folder, feeder, index, samples, table)
    count = len(horizon.time_s)
    due_s = index * day.horizon_s + day.sample_s * np.arange(count)
    if count != day.samples or not (abs(horizon.time_s - due_s) <= 1e-6 + 1e-9 * due_s).all():
        raise InputError(
            f"does not have the times of horizon {index + 1}", folder / "samples.csv", mend=RESTORE
        )
    return samples, horizon


def _facts(day: Day, horizon: Horizon, table: Table | None, line: Sheet) -> dict[str, Any]:
    deadline = deadline_s(day.horizon_s)
    timing = {"deadline_s": deadline, "late": int(line.numbers("build_s")[0] > deadline)}
    return {name: np.array([value]) for name, value in (horizon_summary(horizon, table) | timing).items()}
