"""One horizon of a day: its table, its samples, its violations, and its line of horizons.csv."""

from __future__ import annotations

from dataclasses import dataclass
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
from relaxopf.validation.checker.samples import Policies, in_stated_order
from relaxopf.validation.checker.stored import account_for_files, read_sheet, within_size
from relaxopf.validation.checker.table import check_table
from relaxopf.validation.checker.verification import Request, Verification
from relaxopf.validation.day.folder import JOINED, horizon_folder
from relaxopf.validation.day.horizon_summary import deadline_s, horizon_summary
from relaxopf.validation.day.inputs import DEMAND, read_horizon
from relaxopf.validation.day.policies import POLICIES, needs_table
from relaxopf.validation.day.samples import replay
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

    @property
    def samples(self) -> int:
        return round(self.horizon_s / self.sample_s)


def check_horizon(
    request: Request, day: Day, index: int, result: Verification
) -> tuple[Horizon, Table | None] | None:
    """Check the horizon, and add it to the day's totals. None if its table cannot be read."""
    name, table = horizon_folder(Path(), index).as_posix(), None
    folder, place = request.folder / name, request.within(name)
    if needs_table(day.policies.names):
        if (table := check_table(request, name, day.feeder, result, _BESIDE_THE_TABLE)) is None:
            return None
        if table.settings != day.settings or table.problem.fixed_tap is not None:
            result.fail("its table was not made with the settings in the day's manifest", place)
    else:
        _check_problem(request, day, folder)
        account_for_files(folder, place, ("problem.json", *_BESIDE_THE_TABLE), result)

    samples, horizon = _read_samples(request, day, index)
    with reading(folder / "samples.csv"):
        actions = day.policies.actions(horizon, table, samples)
    true, broken = replay(horizon, actions, notes=not set(actions) <= set(POLICIES))
    violations = read_sheet(folder / "violations.csv", request.caps, len(broken["kind"]), day.feeder)
    line = read_sheet(folder / "horizons.csv", request.caps, 1, day.feeder)
    with reading(folder / "horizons.csv"):
        facts = _facts(day, horizon, table, line)
    if (
        check_sheet("samples.csv", samples, true, result, place)
        and check_sheet("violations.csv", violations, in_stated_order(broken, violations), result, place)
        and check_sheet("horizons.csv", line, facts, result, place, named=OF_THE_RUN)
    ):
        with reading(folder / "samples.csv"):
            day.totals.add(samples.columns, line.columns)
        result.samples_checked += len(samples)
    if (folder / CANDIDATES).exists():
        result.leave(CANDIDATES, (), "the controls among which the policies chose")
    return horizon, table


def _check_problem(request: Request, day: Day, folder: Path) -> None:
    """problem.json of a horizon without a table."""
    path = within_size(folder / "problem.json", request.caps, 100 * day.feeder.network.size)
    document = read_versioned(path)
    with reading(path):
        settings = Settings(**document["settings"])
    if document.get("feeder_sha256") != day.feeder.digest or settings != day.settings:
        raise InputError("has another feeder or other settings than the day", path, mend=RESTORE)


def _read_samples(request: Request, day: Day, index: int) -> tuple[Sheet, Horizon]:
    folder, feeder = horizon_folder(request.folder, index), day.feeder
    samples = read_sheet(folder / "samples.csv", request.caps, day.samples * len(day.policies.names), feeder)
    if len(samples) * (len(limits_of(feeder).kind) // 2 + len(feeder.taps_pu)) > _MOST_ENTRIES:
        raise InputError("has too many samples for one horizon of this feeder", folder / "samples.csv")
    within_size(folder / DEMAND, request.caps, 200 * len(samples) * feeder.network.size)
    horizon = read_horizon(folder, feeder, index, samples)
    count = len(horizon.time_s)
    due_s = index * day.horizon_s + day.sample_s * np.arange(count)
    if count != day.samples or not np.allclose(horizon.time_s, due_s, rtol=1e-9, atol=1e-6):
        raise InputError(
            f"does not have the times of horizon {index + 1}", folder / "samples.csv", mend=RESTORE
        )
    return samples, horizon


def _facts(day: Day, horizon: Horizon, table: Table | None, line: Sheet) -> dict[str, Any]:
    deadline = deadline_s(day.horizon_s)
    timing = {"deadline_s": deadline, "late": int(line.numbers("build_s")[0] > deadline)}
    return {name: np.array([value]) for name, value in (horizon_summary(horizon, table) | timing).items()}
