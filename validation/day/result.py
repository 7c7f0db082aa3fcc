"""A finished day, read from its folder as it is asked for."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from relaxopf.findings.day import day_findings
from relaxopf.model.errors import InputError
from relaxopf.results.devices import is_position
from relaxopf.results.display import result_html
from relaxopf.results.files import read_csv_columns
from relaxopf.results.lookup import LookupTable
from relaxopf.results.manifest import read_manifest
from relaxopf.results.status import AuditVerdict
from relaxopf.results.store import read_feeder
from relaxopf.validation.day.folder import AUDIT, SUMMARY, horizon_folder
from relaxopf.validation.day.policies import needs_table

if TYPE_CHECKING:
    import pandas as pd

_TEXT = {"policy", "status", "cold_status", "flags", "kind", "place", "unit", "verdict", "reason", "note"}
_COUNT = re.compile(
    r"horizon|missing_horizons|tap_changes|(rows|held|solves|moves_).*|samples?|(?!beta_|ratio_|position_).*_samples"
)
_UNKNOWN = "have neither a feasible control nor a proof that there is none, first in horizon {first}."
_WHY = " The column note of that table says if the time limit ended the search."
_FAULTS = {
    "rows_unknown": "{count} row(s) " + _UNKNOWN + _WHY,
    "unanswered_samples": "{count} sample(s) of the policies forecast and perfect " + _UNKNOWN,
    "rows_contradicted": "{count} row(s) note a contradiction between solvers, first in horizon {first}.",
    "solves_contradicted": "{count} solve(s) of the policies forecast and perfect note a contradiction "
    "between solvers, first in horizon {first}.",
    "held_rows_unknown": "{count} row(s) of the tables for fixed taps " + _UNKNOWN + _WHY,
}


@dataclass(frozen=True, eq=False)
class DayResult:
    """Each frame is the CSV file of its name; docs/day.md explains the columns."""

    folder: Path
    manifest: dict[str, Any] = field(repr=False)

    @cached_property
    def summary(self) -> pd.DataFrame:
        return _frame(self.folder / SUMMARY)

    @cached_property
    def samples(self) -> pd.DataFrame:
        return _frame(self.folder / "samples.csv")

    @cached_property
    def violations(self) -> pd.DataFrame:
        return _frame(self.folder / "violations.csv")

    @cached_property
    def horizons(self) -> pd.DataFrame:
        return _frame(self.folder / "horizons.csv")

    @cached_property
    def audit(self) -> pd.DataFrame | None:
        """``None`` if the day was not audited."""
        return _frame(self.folder / AUDIT) if (self.folder / AUDIT).is_file() else None

    @property
    def policies(self) -> tuple[str, ...]:
        """In the order of summary.csv. A folder of format 1 does not list them."""
        return tuple(self.manifest["extra"].get("policies", ("factor", "cap", "forecast", "perfect")))

    def table(self, horizon: int) -> LookupTable:
        """The table of one horizon, counted from 1."""
        count = self.manifest["extra"]["horizons"]
        if not 1 <= horizon <= count:
            raise InputError(f"it has no horizon {horizon}", self.folder, mend=f"Give one from 1 to {count}")
        if not needs_table(self.policies):
            raise InputError(
                "its policies needed no tables", self.folder, mend="Run a day with factor or cap"
            )
        return LookupTable.load(horizon_folder(self.folder, horizon - 1))

    @cached_property
    def problems(self) -> tuple[str, ...]:
        """What is missing or failed a check. An infeasible row or sample is an answer, and is not here."""
        found = []
        done = set(self.horizons["horizon"])
        if missing := [n for n in range(1, self.manifest["extra"]["horizons"] + 1) if n not in done]:
            found.append(
                f"{len(missing)} horizon(s) kept killing their workers and are left out of the totals, "
                f"first {missing[0]}. Repeat the command to try them again."
            )
        for column, words in _FAULTS.items():
            if column in self.horizons and len(faulty := self.horizons[self.horizons[column] > 0]):
                found.append(words.format(count=faulty[column].sum(), first=faulty["horizon"].iloc[0]))
        if self.audit is not None:
            for line in self.audit[self.audit["verdict"] == AuditVerdict.DISAGREE].itertuples():
                found.append(f"The audit disagrees on horizon {line.horizon}, row {line.row}: {line.reason}.")
        return tuple(found)

    @property
    def ok(self) -> bool:
        return not self.problems

    def _repr_html_(self) -> str:
        headline, *rest = (finding.text for finding in day_findings(self, read_feeder(self.folder)))
        return result_html(headline, rest, self.summary)


def read_day(folder: str | PathLike[str]) -> DayResult:
    """The day that ``relaxopf day`` wrote to ``folder``."""
    manifest = read_manifest(Path(folder))
    if manifest["kind"] != "day":
        raise InputError(f"it holds the output of `{manifest['kind']}`", folder, mend="Give a day's folder")
    if not (Path(folder) / SUMMARY).is_file():
        raise InputError(
            "the day is not finished", folder, mend="Repeat its `relaxopf day` command to resume"
        )
    return DayResult(Path(folder), manifest)


def _frame(path: Path) -> pd.DataFrame:
    import pandas as pd

    try:
        return pd.DataFrame({name: _column(name, cells) for name, cells in read_csv_columns(path).items()})
    except ValueError as error:
        mend = "Delete it and repeat the day's command, which writes it again"
        raise InputError(f"it cannot be read ({error})", path, mend=mend) from None


def _column(name: str, cells: list[str]) -> Any:
    import pandas as pd

    if name in _TEXT:
        return pd.Series(cells, dtype=object)
    if name in ("feasible", "includes_infeasible", "late"):
        return pd.Series([int(cell) for cell in cells], dtype=bool)
    if name == "row" or is_position(name):
        return pd.Series([int(cell) if cell else None for cell in cells], dtype="Int64")
    if _COUNT.fullmatch(name):
        return pd.Series([int(cell) for cell in cells], dtype=int)
    return pd.Series([float(cell or "nan") for cell in cells], dtype=float)
