"""The findings of a day: which policy stays feasible, what each earns, and what its tables are worth."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from relaxopf.findings.words import Finding, Tone, counted, duration, listed, moves_in_words
from relaxopf.model.problem import Feeder
from relaxopf.results.lookup import LOOKUP_POLICIES
from relaxopf.results.manifest import WITHIN_RATING
from relaxopf.results.status import AuditVerdict, Status
from relaxopf.results.taps import tap_wears

if TYPE_CHECKING:
    import pandas as pd

    from relaxopf.validation.day.result import DayResult

UNEARNED = "* includes infeasible samples, so it could not be earned; violations.csv lists them."
"""The footnote of a table of totals."""

FLAG_WORDS = {
    "negative": "a reading below zero",
    "above_rating": "a reading above the rating",
    "missing": "a missing reading",
    "no_control": "no control of their own",
    "cell_not_safe": "a cell that is not proved safe",
    "no_power_flow": "no power-flow solution, and no share in the totals",
    "demand_outside": "demand further from its forecast than demand.error allows",
    "out_of_range": "a control outside its range, which was moved into it",
    "policy_failed": "a policy that failed, so that the stations stopped",
    "store_limited": "a store that was empty or full, and so held back",
}
"""What summary.csv counts as ``<name>_samples``. All but ``no_power_flow`` are flags of samples.csv."""

_BASELINES = {"forecast": "solving for the forecast alone", "perfect": "solving for each measured wind"}


def day_findings(day: DayResult, feeder: Feeder) -> list[Finding]:
    """The first is the headline."""
    summary = day.summary.set_index("policy")
    found = [*_feasibility(day, summary["infeasible_samples"]), _totals(day, summary), *replay_findings(day)]
    return [
        *found,
        *_assumptions(day, feeder, summary),
        *device_findings(day, feeder),
        *solve_findings(day),
        _source(day),
    ]


def solve_findings(day: DayResult) -> Iterator[Finding]:
    """What was solved, and how well."""
    horizons, safe = day.horizons, day.manifest["extra"]["settings"]["safe"]
    yield horizons_finding(horizons, day.summary["samples"].iloc[0], safe)
    sums = horizons.filter(regex="^(held_|solves)").sum()
    if "held_tables" in sums:
        checked, rows = sums["held_rows_checked"], sums["held_rows"]
        text = f"For fixed taps there are {counted(sums['held_tables'], 'more table')}:"
        text += f" {checked:,} of their {counted(rows, 'row')} are certified."
        yield Finding("good" if checked == rows else "warn", text)
    if sums.get("solves_open"):
        text = f"{sums['solves_open']:,} of the policies' {counted(sums['solves'], 'solve')} left a gap."
        yield Finding("warn", text)


def horizons_finding(horizons: pd.DataFrame, samples: int, safe: bool) -> Finding:
    """What horizons.csv says of the tables: their statuses, certificates and build times."""
    rows, checked, late = (int(horizons[name].sum()) for name in ("rows", "rows_checked", "late"))
    text = f"{counted(len(horizons), 'horizon')}, {counted(samples, 'sample')} and "
    if not rows:
        return Finding("note", f"{text}no table.")
    counts = {status: horizons[f"rows_{status}"].sum() for status in Status}
    statuses = ", ".join(f"{count:,} {status}" for status, count in counts.items() if count)
    text += (
        f"{counted(rows, 'row')}: {statuses}; {checked:,} with a certificate. No table took over "
        f"{horizons['build_s'].max():.2f} s against a deadline of {horizons['deadline_s'].iloc[0]:g} s"
    )
    text += f"; {counted(late, 'table')} came late." if late else "."
    detail = ""
    if counts[Status.RELAXED]:
        detail = (
            "A relaxed row has no claim of feasibility. The forecast and perfect policies are relaxed too."
        )
    elif checked < rows:
        detail = f"Any claim of the other {counted(rows - checked, 'row')} is the solver's word."
    if safe:
        detail += " The tables are safe: a status refers to controls that hold on the row's whole cell."
    sound = counts[Status.OPTIMAL] == checked == rows and not late
    return Finding("good" if sound else "warn", text, detail.strip())


def replay_findings(day: DayResult) -> Iterator[Finding]:
    """How far the total of ``perfect`` bounds the others, the flagged samples, and the audit."""
    if "perfect" in day.policies:
        yield Finding("note", _perfect_as_bound(day))
    summary = day.summary.set_index("policy")
    for flag, words in FLAG_WORDS.items():
        if f"{flag}_samples" in summary and (counts := summary[f"{flag}_samples"]).any():
            each = ", ".join(f"{count:,} under {policy}" for policy, count in counts.items() if count)
            text = f"Samples with {words}: {each if counts.nunique() > 1 else counts.max()}."
            yield Finding(
                "warn", text, "The column note of samples.csv says why." * (flag == "policy_failed")
            )
    if day.audit is not None:
        verdicts = Counter(day.audit["verdict"])
        each = ", ".join(f"{verdicts[v]:,} {v.replace('_', ' ')}" for v in AuditVerdict if verdicts[v])
        tone: Tone = "good" if set(verdicts) == {AuditVerdict.AGREE} else "warn"
        yield Finding("bad" if verdicts[AuditVerdict.DISAGREE] else tone, f"Audit by SCIP alone: {each}.")


def _perfect_as_bound(day: DayResult) -> str:
    extra = day.manifest["extra"]
    if extra["settings"]["method"] == "relaxed":
        return "The total of perfect is no bound, as its controls are the relaxation's."
    text = "Perfect is an upper bound on feasible policies only where its solves closed their gap"
    if day.manifest["study"]["substation"].get("tap_cost"):
        text += ", and at the taps of the fixed-tap tables"
    if "solves_open" in day.horizons and not day.horizons["solves_open"].any():
        text += "; none was left open"
    if (
        "forecast" in day.policies
        and WITHIN_RATING not in extra
        and day.summary["above_rating_samples"].any()
    ):
        text += ". The release that wrote this day let forecast exceed the rating, where perfect stops"
    if any("energy_mwh" in station for station in day.manifest["study"]["stations"]):
        text += (
            ". It keeps the stores at their schedule, so it bounds only policies whose stores inject the "
            "same, and not in samples that it has flagged store_limited"
        )
    if extra.get("hold_devices"):
        text += ". It holds the devices, so it bounds only policies that hold them too"
    return f"{text}."


def _feasibility(day: DayResult, infeasible: pd.Series) -> Iterator[Finding]:
    """The headline, which is about the tables if there are any; the run's problems; the other policies."""
    samples, last = counted(day.summary["samples"].iloc[0], "sample"), day.policies[-1]
    tables = [name for name in day.policies if name in LOOKUP_POLICIES]
    first, *others = main = tables or [last if last in _BASELINES else day.policies[0]]
    sound = not infeasible[main].any()
    if sound and tables:
        text = f"The lookup tables keep all {samples} feasible, {listed([f'as {name}s' for name in tables])}."
    else:
        counts = [f"{counted(infeasible[first], 'is', 'are')} infeasible under the {first} policy"]
        counts += [f"{infeasible[name]:,} under the {name} policy" for name in others]
        text = f"Of {samples}, {listed(counts)}."
    if not day.ok:
        text += " The run is incomplete or failed a check."
    yield Finding("good" if sound and day.ok else "warn" if sound else "bad", text)
    yield from (Finding("bad", problem) for problem in day.problems)
    if rest := [
        f"{_BASELINES.get(name, f'the policy {name}')} leaves {count:,} infeasible"
        for name, count in infeasible.drop(main).items()
    ]:
        yield Finding("note", f"In comparison, {listed(rest)}.")


def _totals(day: DayResult, summary: pd.DataFrame) -> Finding:
    span = duration(summary["samples"].iloc[0] * day.manifest["study"]["day"]["sample_s"])
    totals = [f"{name} {total:z,.2f}" for name, total in summary["total"].items()]
    text = f"Totals over {span}: {listed(totals)}."
    if unearned := list(summary.index[summary["includes_infeasible"]]):
        those, include = ("That", "includes") if len(unearned) == 1 else ("Those", "include")
        text += f" {those} of {listed(unearned)} {include} infeasible samples, and could not be earned."
    return Finding("warn" if unearned else "note", text)


def _assumptions(day: DayResult, feeder: Feeder, summary: pd.DataFrame) -> Iterator[Finding]:
    """What the totals take for granted about demand and the tap."""
    changes = summary["tap_changes"]
    if feeder.stores:
        text = "The stores follow the schedule in the folder `schedule`, which is made from the forecasts."
        yield Finding("note", text, "The totals put no value on the energy that is left in them.")
    if feeder.demand_error:
        text = f"Each bus's load may be {100 * feeder.demand_error:g}% off its forecast."
        if "margin_cost" in day.horizons:
            cost = day.horizons["margin_cost"].mean()
            text += f" The margin for that costs the tables' rows {cost:z,.2f} an hour, on average."
        elif day.horizons["rows"].any():
            text += " Only safe tables allow for that, and these are not."
        yield Finding("note", text)
    elif not np.any(summary.get("demand_outside_samples", 0)):
        yield Finding("note", "Demand is exactly as forecast; the key demand.error relaxes that.")
    if tap_wears(feeder):
        moves = listed([f"{count:,} under {name}" for name, count in changes.items()])
        text = f"A step of the tap costs {feeder.tap_cost:g}, which the totals include. Changes: {moves}."
        yield Finding("note", text)
    elif changes.any():
        text = f"The tap moves for free, up to {counted(changes.max(), 'time')}; see substation.tap_cost."
        yield Finding("note", text)


def device_findings(day: DayResult, feeder: Feeder) -> Iterator[Finding]:
    if not feeder.controls.devices:
        return
    moves = {
        device.name: int(day.summary[f"moves_{device.name}"].iloc[0]) for device in feeder.controls.devices
    }
    text = f"Under {day.policies[0]} the devices move: {moves_in_words(moves)}."
    if day.manifest["extra"].get("hold_devices"):
        yield Finding("note", f"{text} They are held at the positions in the folder `schedule`.")
    else:
        yield Finding("note", f"{text} A move is free; --hold-devices keeps them at a schedule's positions.")


def is_synthetic(day: DayResult) -> bool:
    return day.manifest["extra"]["timeline"].get("source") == "synthetic"


def _source(day: DayResult) -> Finding:
    if is_synthetic(day):
        return Finding("note", f"Wind and demand are synthetic, from seed {day.manifest['seed']}.")
    start = day.manifest["extra"]["start"]
    return Finding("note", f"The inputs come from a series{f'; time 0 is {start}' if start else ''}.")
