"""The verdict on a reproduction, in words. Every figure in it is computed from the results."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd

from relaxopf.findings.day import horizons_finding
from relaxopf.findings.judge import Judged, share, tally
from relaxopf.findings.table import status_finding
from relaxopf.findings.words import Finding, counted, duration, listed, percent
from relaxopf.model.arrays import join
from relaxopf.results.status import Proof
from relaxopf.validation.judge.stored import read_judged
from relaxopf.validation.judge.verdicts import JUDGED
from relaxopf.validation.reproduction import (
    CASES,
    DAY_HORIZONS,
    FORECAST_INFEASIBLE,
    Reproduction,
    part_folder,
)

_STAND_IN = (
    "The feeder is a stand-in. The paper does not publish its feeder, so ours is an assumed layout with "
    "eight parameters fitted to the slack P and Q of cases 1 and 3. Agreement there is partly by "
    "construction; cases 2 and 4 were not fitted."
)


def findings(result: Reproduction) -> list[Finding]:
    lines, tables = result.tables, list(result.our_tables.values())
    ours = status_finding(join([table.rows for table in tables]), tables[0].settings)
    same = same_tap(lines)
    p, q = (lines[f"difference_{name}"].abs().max() for name in ("slack_p_mw", "slack_q_mvar"))
    text = f"On a stand-in feeder, {same.sum()} of the paper's {len(lines)} rows get the same slack voltage."
    if np.isfinite(p):
        text += f" Slack P differs by at most {p:.2g} MW, and slack Q by {q:.2g} Mvar."
    found = [
        Finding("note" if result.ok else "bad", text),
        *(Finding("bad", text) for text in result.problems),
    ]
    found += [Finding("warn", _STAND_IN), Finding("warn", _synthetic(result))]
    method = result.manifest["extra"]["settings"]["method"]
    found.append(Finding(ours.tone, f"Tables 2 to 5, by the method {method}: {ours.text}"))
    found += [*_departures(lines), *_published(result), *_days(result)]
    horizons = pd.concat([day.horizons for day in result.days.values()])
    days = horizons_finding(horizons, sum(day.summary["samples"][0] for day in result.days.values()), False)
    text = f"The days, by the method {result.manifest['extra']['day_method']}: {days.text}"
    return [*found, Finding(days.tone, text)]


def judged_cases(result: Reproduction) -> dict[int, Judged]:
    """The verdicts on the paper's own controls, by case. A folder of release 0.1.0 has none."""
    places = {case: part_folder(result.folder, case, "judge") for case in CASES}
    return {case: read_judged(place) for case, place in places.items() if (place / JUDGED).is_file()}


def _published(result: Reproduction) -> list[Finding]:
    if not (cases := list(judged_cases(result).values())):
        return []
    lines = {name: np.concatenate([case[name] for case in cases]) for name in cases[0]}
    counts, known = Counter(lines["verdict"]), np.isfinite(lines["gap"])
    text = "The paper's own controls, judged on the stand-in at their printed winds: "
    text += tally(counts)
    if known.any():
        gap = "proved gap" if (lines["proof"][known] == Proof.CHECKED).all() else "gap, on the solver's word,"
        text += f" The largest {gap} of a feasible one is {share(lines['gap'][known].max())}."
    text += " That measures the printed decimals and the stand-in as much as the paper's solver."
    return [Finding("note", text)]


def same_tap(lines: pd.DataFrame) -> pd.Series:
    return lines["difference_slack_voltage_pu"].abs() < 1e-9


def our_span(result: Reproduction) -> str:
    horizon_s = result.days[CASES[0]].manifest["study"]["day"]["horizon_s"]
    done = min(len(day.horizons) for day in result.days.values())
    short = " in its least complete case" * (done < result.horizons)
    return f"{counted(done, 'horizon')} ({duration(done * horizon_s)}){short}"


def _synthetic(result: Reproduction) -> str:
    text = f"The day is synthetic (seed {result.manifest['seed']}): the paper's profiles are unpublished."
    if result.full_day:
        return f"{text} Its totals can be compared with Table 6 in size and order only."
    text += f" This run covers {our_span(result)} and the paper's covers {DAY_HORIZONS} (24 h),"
    return f"{text} so the totals are not comparable."


def _departures(lines: pd.DataFrame) -> list[Finding]:
    found, other = [], lines[~same_tap(lines) & lines["our_slack_voltage_pu"].notna()]
    if len(other):
        parts = [
            f"row {line.row} of case {line.case} "
            f"({line.our_slack_voltage_pu:g} for {line.paper_slack_voltage_pu:g} pu)"
            for line in other.head(4).itertuples()
        ]
        parts += [f"{len(other) - 4} more"] * (len(other) > 4)
        found.append(Finding("note", f"The slack voltage differs in {listed(parts)}."))
    factor = lines[["difference_beta_1", "difference_beta_2"]].abs().max().max()
    if np.isfinite(factor):
        text = f"A station's factor differs by at most {factor:.2g}, and the two stations' total injection by"
        found.append(Finding("note", f"{text} {lines['difference_injected_mw'].abs().max():.2g} MW."))
    wind = lines[["difference_wind_1_mw", "difference_wind_2_mw"]].abs().max().max()
    text = f"The differences include that of the wind levels: ours are within {wind:.2g} MW of the printed."
    found.append(Finding("note", text))
    return found


def _days(result: Reproduction) -> list[Finding]:
    summaries = [day.summary.set_index("policy") for day in result.days.values()]
    factor, forecast = ([s.loc[p, "infeasible_samples"] for s in summaries] for p in ("factor", "forecast"))
    samples = f"{counted(summaries[0]['samples'].iloc[0], 'sample')} a case"
    if any(factor):
        text = f"Of {samples}, the paper's method leaves {_numbers(factor)} infeasible."
        text += " Its totals include those samples."
    else:
        text = f"The paper's method keeps all {samples} feasible."
    found = [Finding("bad" if any(factor) else "good", text)]
    totals = result.totals.set_index("quantity")
    text = f"Solving for the forecast alone leaves {_numbers(forecast)} samples infeasible in cases 1 to 4"
    if not result.full_day:
        return [*found, Finding("note", f"{text}.")]
    found.append(
        Finding("note", f"{text}; the paper has {_numbers(totals.loc[FORECAST_INFEASIBLE, 'paper'])}.")
    )
    total = totals.loc["total"]
    text = (
        f"The day's totals are {_numbers(total['ours'])} $, against the paper's {_numbers(total['paper'])}:"
    )
    return [
        *found,
        Finding(
            "note", f"{text} at most {percent((total['difference'] / total['paper']).abs().max())} apart."
        ),
    ]


def _numbers(values: Iterable[float]) -> str:
    return listed([f"{value:,.0f}" for value in values])
