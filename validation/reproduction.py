"""A reproduction of the paper, read from its folder and set beside the published figures."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from relaxopf.data import paper_day_totals, paper_tables
from relaxopf.model.errors import InputError
from relaxopf.results.manifest import read_manifest
from relaxopf.results.status import Status
from relaxopf.results.store import read_table
from relaxopf.results.table import Table
from relaxopf.validation.day.folder import SUMMARY
from relaxopf.validation.day.result import DayResult, read_day

CASES = (1, 2, 3, 4)  # the paper's Tables 2 to 5
DAY_HORIZONS = 720
FORECAST_INFEASIBLE = "infeasible_samples_forecast_policy"


@dataclass(frozen=True, eq=False)
class Reproduction:
    """Ours beside the paper's. A difference is ours less the paper's."""

    folder: Path
    manifest: dict[str, Any]
    our_tables: dict[int, Table]  # by case
    days: dict[int, DayResult]

    @property
    def horizons(self) -> int:
        return self.days[CASES[0]].manifest["extra"]["horizons"]

    @property
    def full_day(self) -> bool:
        """Whether our totals cover the paper's 24 hours, no more and no less."""
        return all(len(day.horizons) == self.horizons == DAY_HORIZONS for day in self.days.values())

    @cached_property
    def tables(self) -> pd.DataFrame:
        """Tables 2 to 5: a line a case and row."""
        published = paper_tables().groupby("case")
        parts = [_beside(published.get_group(case), table) for case, table in self.our_tables.items()]
        return pd.concat(parts, ignore_index=True)

    @cached_property
    def totals(self) -> pd.DataFrame:
        """Table 6: a line a case and quantity. Only a full day has differences."""
        lines = []
        for case, published in paper_day_totals().set_index("case").iterrows():
            summary = self.days[case].summary.set_index("policy")
            factor = summary.loc["factor"]
            ours = dict(factor) | {FORECAST_INFEASIBLE: summary.loc["forecast", "infeasible_samples"]}
            lines += [
                {
                    "case": case,
                    "quantity": name,
                    "paper": value,
                    "ours": float(ours[name]),
                    "difference": ours[name] - value if self.full_day else np.nan,
                    "our_horizons": len(self.days[case].horizons),
                    "comparable": int(self.full_day),
                    "includes_infeasible": int(factor["includes_infeasible"] and name != FORECAST_INFEASIBLE),
                }
                for name, value in published.items()
            ]
        return pd.DataFrame(lines)

    def files(self) -> dict[str, dict[str, Any]]:
        """The columns of table2.csv to table6.csv."""
        frames = {f"table{case + 1}.csv": lines for case, lines in self.tables.groupby("case")}
        return {name: dict(frame.items()) for name, frame in (frames | {"table6.csv": self.totals}).items()}

    @cached_property
    def problems(self) -> tuple[str, ...]:
        """What has no answer or is missing. A departure from the paper is a result, and is not here."""
        found = []
        for case in CASES:
            if unknown := np.count_nonzero(self.our_tables[case].rows.status == Status.UNKNOWN):
                found.append(f"Case {case}: {unknown} row(s) of its table have no answer.")
            found += [f"Case {case}: {problem}" for problem in self.days[case].problems]
        return tuple(found)

    @property
    def ok(self) -> bool:
        return not self.problems


def read_reproduction(folder: str | PathLike[str]) -> Reproduction:
    """What ``relaxopf reproduce`` wrote to ``folder``."""
    folder = Path(folder)
    manifest = read_manifest(folder)
    if manifest["kind"] != "reproduce":
        mend = "Give the folder of `relaxopf reproduce`"
        raise InputError(f"it holds the output of `{manifest['kind']}`", folder, mend=mend)
    places = {case: part_folder(folder, case, "day") for case in CASES}
    days = {case: read_day(place) for case, place in places.items() if (place / SUMMARY).is_file()}
    if len(days) < len(CASES) or len({day.manifest["extra"]["horizons"] for day in days.values()}) > 1:
        raise InputError(
            "it is not finished", folder, mend="Repeat its `relaxopf reproduce` command to resume"
        )
    return Reproduction(
        folder, manifest, {case: read_table(part_folder(folder, case, "table")) for case in CASES}, days
    )


def part_folder(folder: Path, case: int, kind: str) -> Path:
    return folder / f"case{case}" / kind


def _beside(published: pd.DataFrame, table: Table) -> pd.DataFrame:
    rows, paper = table.rows, {name: column.to_numpy() for name, column in published.items()}
    paper["injected_mw"] = paper["beta_1"] * paper["wind_1_mw"] + paper["beta_2"] * paper["wind_2_mw"]
    ours = {f"wind_{i + 1}_mw": wind for i, wind in enumerate(rows.wind_mw.T)}
    ours |= {f"beta_{i + 1}": beta for i, beta in enumerate(rows.beta.T)}
    ours["injected_mw"] = (rows.beta * rows.wind_mw).sum(axis=1)
    ours |= {name: getattr(rows, name) for name in ("slack_voltage_pu", "slack_p_mw", "slack_q_mvar")}
    columns = {name: paper[name] for name in ("case", "row")}
    for name, values in ours.items():
        columns |= {f"paper_{name}": paper[name].round(12), f"our_{name}": values}
        columns[f"difference_{name}"] = (values - paper[name]).round(12)
    return pd.DataFrame(
        columns | {name: getattr(rows, name) for name in ("objective", "gap", "status", "proof")}
    )
