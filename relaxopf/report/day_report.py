"""The report of a day: which policy stays feasible, what each earns, and what the tables are worth."""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from relaxopf.model.operation import operate
from relaxopf.model.problem import Feeder, Weights
from relaxopf.report.day_figures import build_figure, inputs_figure, totals_figure, trajectories_figure
from relaxopf.report.document import (
    Block,
    Chart,
    Column,
    Finding,
    Listing,
    Report,
    Section,
    counted,
    duration,
    listed,
)
from relaxopf.report.feeder_figures import feeder_figure
from relaxopf.report.findings import STANDINGS, tally
from relaxopf.report.traces import Traces, read_traces, worst_violations
from relaxopf.results.files import Sheet, read_csv_columns, reading
from relaxopf.results.store import read_feeder
from relaxopf.results.taps import tap_wears
from relaxopf.validation.day.folder import horizon_folder
from relaxopf.validation.day.inputs import actual_load_mva, read_horizon
from relaxopf.validation.day.policies import POLICIES, needs_table
from relaxopf.validation.day.result import DayResult, perfect_words, read_day
from relaxopf.validation.day.samples import FLAG_WORDS, control_names

_STEPS = 360
_SIDE_BY_SIDE = 5  # policies in one figure


def describe(folder: Path, manifest: dict[str, Any]) -> Report:
    day, feeder = read_day(folder), read_feeder(folder)
    traces, horizon_s = read_traces(day, feeder, _STEPS), manifest["study"]["day"]["horizon_s"]
    policies: list[Block] = [
        _policies(day),
        Chart("policies", "Each policy's totals over the run.", totals_figure(day.summary)),
        _summary(day.summary, feeder),
        *_violations(day),
    ]
    caption = (
        f"The policies over time. {traces.reading} The band of bus voltages holds every bus but the slack."
    )
    parts = np.array_split(day.policies, -(-len(day.policies) // _SIDE_BY_SIDE))
    time: list[Block] = [
        Chart(
            f"trajectories{number + 1 if number else ''}",
            caption,
            trajectories_figure(traces, feeder, part.tolist()),
        )
        for number, part in enumerate(parts)
    ]
    inputs = inputs_figure(traces, feeder, day.horizons, horizon_s)
    time.append(Chart("inputs", f"The {'synthetic ' * _synthetic(day)}inputs. {traces.reading}", inputs))
    sections = [
        Section("Policies", policies),
        Section("Over time", time),
        Section("Voltages", [_feeder(day, feeder, traces)]),
    ]
    if needs_table(day.policies):
        caption = "The time taken to build each table, on one core."
        sections.append(Section("Tables", [Chart("build-time", caption, build_figure(traces, day.horizons))]))
    settings = manifest["extra"]["settings"]
    kind = f"Day{', safe tables' * settings['safe']}, method {settings['method']}"
    kind += f", model {settings['model']}" if settings.get("model") else ""
    return Report(kind, _findings(day, feeder), sections)


def _policies(day: DayResult) -> str:
    said = [f"{name.capitalize()} {POLICIES[name].words}." for name in day.policies if name in POLICIES]
    if own := [name for name in day.policies if name not in POLICIES]:
        said.append(f"The user's own: {listed(own)}.")
    return " ".join(["All policies see the same samples.", *said])


def _findings(day: DayResult, feeder: Feeder) -> list[Finding]:
    summary, safe = day.summary.set_index("policy"), day.manifest["extra"]["settings"]["safe"]
    return [
        *_feasibility(day, summary["infeasible_samples"]),
        _totals(day, summary),
        *_assumptions(day, feeder, summary),
        *_flags(summary),
        *(table_findings(day.horizons, safe) if needs_table(day.policies) else []),
        *_other_solves(day.horizons),
        *_audit(day),
        _source(day),
    ]


def _feasibility(day: DayResult, infeasible: pd.Series) -> list[Finding]:
    """The headline, which is about the tables if there are any; the run's problems; the other policies."""
    samples = counted(day.summary["samples"].iloc[0], "sample")
    tables = [name for name in day.policies if needs_table([name])]
    first, *others = main = tables or [day.policies[-1] if day.policies[-1] in POLICIES else day.policies[0]]
    sound = not infeasible[main].any()
    if sound and tables:
        text = f"The lookup tables keep all {samples} feasible, {listed([f'as {name}s' for name in tables])}."
    else:
        counts = [f"{counted(infeasible[first], 'is', 'are')} infeasible under the {first} policy"]
        counts += [f"{infeasible[name]:,} under the {name} policy" for name in others]
        text = f"Of {samples}, {listed(counts)}."
    if not day.ok:
        text += " The run is incomplete or failed a check."
    found = [Finding("good" if sound and day.ok else "warn" if sound else "bad", text)]
    found += [Finding("bad", problem) for problem in day.problems]
    ways = {"forecast": "solving for the forecast alone", "perfect": "solving for each measured wind"}
    rest = [
        f"{ways.get(name, f'the policy {name}')} leaves {count:,} infeasible"
        for name, count in infeasible.drop(main).items()
    ]
    return [*found, Finding("note", f"In comparison, {listed(rest)}.")] if rest else found


def _totals(day: DayResult, summary: pd.DataFrame) -> Finding:
    span = duration(summary["samples"].iloc[0] * day.manifest["study"]["day"]["sample_s"])
    totals = [f"{name} {total:z,.2f}" for name, total in summary["total"].items()]
    text = f"Totals over {span}: {listed(totals)}."
    if tainted := list(summary.index[summary["includes_infeasible"]]):
        those, include = ("That", "includes") if len(tainted) == 1 else ("Those", "include")
        text += f" {those} of {listed(tainted)} {include} infeasible samples, and could not be earned."
    return Finding("warn" if tainted else "note", f"{text} {perfect_words(day)}".strip())


def _assumptions(day: DayResult, feeder: Feeder, summary: pd.DataFrame) -> list[Finding]:
    """What the totals take for granted about demand and the tap."""
    found, changes = [], summary["tap_changes"]
    if feeder.demand_error:
        text = f"Each bus's load may be {100 * feeder.demand_error:g}% off its forecast."
        if "margin_cost" in day.horizons:
            cost = day.horizons["margin_cost"].mean()
            text += f" The margin for that costs the tables' rows {cost:z,.2f} an hour, on average."
        elif needs_table(day.policies):
            text += " Only safe tables allow for that, and these are not."
        found.append(Finding("note", text))
    elif not np.any(summary.get("demand_outside_samples", 0)):
        found.append(Finding("note", "Demand is exactly as forecast; the key demand.error relaxes that."))
    if tap_wears(feeder):
        moves = listed([f"{count:,} under {name}" for name, count in changes.items()])
        found.append(
            Finding(
                "note",
                f"A step of the tap costs {feeder.tap_cost:g}, which the totals include. Changes: {moves}.",
            )
        )
    elif changes.any():
        text = f"The tap moves for free, up to {counted(changes.max(), 'time')}; see substation.tap_cost."
        found.append(Finding("note", text))
    return found


def _flags(summary: pd.DataFrame) -> list[Finding]:
    found = []
    for flag, words in FLAG_WORDS.items():
        if f"{flag}_samples" in summary and (counts := summary[f"{flag}_samples"]).any():
            each = listed([f"{count:,} under {name}" for name, count in counts.items() if count])
            text = f"Samples with {words}: {each if counts.nunique() > 1 else f'{counts.max():,}'}."
            why = " The column note of samples.csv says why." if flag == "policy_failed" else ""
            found.append(Finding("warn", text + why))
    return found


def _other_solves(horizons: pd.DataFrame) -> list[Finding]:
    found, sums = [], horizons.filter(regex="^(held_|solves)").sum()
    if "held_tables" in sums:
        checked, rows = sums["held_rows_checked"], sums["held_rows"]
        text = f"For held taps there are {counted(sums['held_tables'], 'more table')}."
        text += f" Of their {counted(rows, 'row')}, {counted(checked, 'has', 'have')} a certificate."
        found.append(Finding("good" if checked == rows else "warn", text))
    if sums.get("solves_open"):
        text = f"{sums['solves_open']:,} of the policies' {counted(sums['solves'], 'solve')} left a gap."
        found.append(Finding("warn", text))
    return found


def table_findings(horizons: pd.DataFrame, safe: bool) -> list[Finding]:
    """What horizons.csv says of the tables: their proofs, and their build times."""
    words = {"optimal": "optimal", "infeasible": "infeasible"}
    words |= {status: STANDINGS[status] for status in ("feasible", "relaxed", "unknown")}
    counts = {phrase: int(horizons[f"rows_{status}"].sum()) for status, phrase in words.items()}
    rows, checked = int(horizons["rows"].sum()), int(horizons["rows_checked"].sum())
    tables = counted(len(horizons), "safe table" if safe else "table")
    if counts["optimal"] == checked == rows:
        proofs = Finding(
            "good", f"All {rows:,} rows of {tables} are proved optimal, each with a certificate."
        )
    elif counts["relaxed"]:
        text = (
            "A relaxed row is the relaxation's own answer, with no claim of feasibility and no certificate."
        )
        proofs = Finding("warn", f"{tally(counts)} {text} The forecast and perfect policies are relaxed too.")
    else:
        text = f"{tally(counts)} {counted(checked, 'has', 'have')} a certificate"
        rest = (
            "." if checked == rows else f"; any claim of the other {rows - checked:,} is the solver's word."
        )
        proofs = Finding("warn", text + rest)
    if safe:
        text = "In a safe table, optimal and infeasible refer to controls that hold on the row's whole cell."
        proofs = Finding(proofs.tone, f"{proofs.text} {text}")
    late, deadline = int(horizons["late"].sum()), horizons["deadline_s"].iloc[0]
    text = f"{counted(late, 'table')} missed" if late else "Every table met"
    text += f" the deadline of {deadline:g} s; the slowest took {horizons['build_s'].max():.3g} s."
    return [proofs, Finding("warn" if late else "good", text)]


def _audit(day: DayResult) -> list[Finding]:
    if day.audit is None:
        return []
    counts = Counter(day.audit["verdict"])
    text = f"SCIP alone solved {counted(len(day.audit), 'row')} again. Verdicts:"
    text += f" {listed([f'{verdict} {count}'.replace('_', ' ') for verdict, count in counts.items()])}."
    return [Finding("bad" if counts["disagree"] else "good" if set(counts) == {"agree"} else "warn", text)]


def _synthetic(day: DayResult) -> bool:
    return day.manifest["extra"]["timeline"].get("source") == "synthetic"


def _source(day: DayResult) -> Finding:
    if _synthetic(day):
        return Finding("note", f"Wind and demand are synthetic, from seed {day.manifest['seed']}.")
    start = day.manifest["extra"]["start"]
    return Finding("note", f"The inputs come from a series{f'; time 0 is {start}' if start else ''}.")


def _summary(summary: pd.DataFrame, feeder: Feeder) -> Listing:
    money = {"Wind revenue": "wind_revenue", "Loss cost": "loss_cost", "Slack P cost": "slack_p_cost"}
    money |= {"Slack Q cost": "slack_q_cost"}
    money |= {"Station cost": "station_cost"} if feeder.controls.cost_per_mwh.any() else {}
    money |= ({"Tap cost": "tap_cost"} if tap_wears(feeder) else {}) | {"Total": "total"}
    columns = [
        Column("Policy", summary["policy"] + np.where(summary["includes_infeasible"], " *", "")),
        Column("Infeasible samples", summary["infeasible_samples"], ",.0f"),
        Column("Mean loss", summary["mean_loss_kw"], ",.2f", "kW"),
        *(Column(title, summary[name], ",.2f", "currency") for title, name in money.items()),
        Column("Curtailed", summary["curtailed_mwh"], ",.3f", "MWh"),
        Column("Tap changes", summary["tap_changes"], ",.0f"),
    ]
    caption = f"Totals over {counted(summary['samples'].iloc[0], 'sample')}."
    if feeder.weights != Weights():
        caption += " Each term of the objective carries the study's weight."
    if summary["includes_infeasible"].any():
        caption += " * Includes infeasible samples, and could not be earned."
    return Listing("summary", caption, columns, "summary.csv")


def _violations(day: DayResult) -> list[Block]:
    worst = worst_violations(day).reset_index(drop=True)
    columns = [
        Column("Policy", worst["policy"]),
        Column("Limit", worst["kind"]),
        Column("Violations", worst["count"], ",.0f"),
        Column("Worst excess", worst["excess"], ".4g"),
        Column("Unit", worst["unit"]),
        Column("Where", worst["place"]),
        Column("Horizon", worst["horizon"], ".0f"),
        Column("Sample", worst["sample"], ".0f"),
    ]
    caption = "The broken limits, and the worst case of each. A sample can break several."
    return [Listing("violations", caption, columns, "violations.csv")] if len(worst) else []


def _feeder(day: DayResult, feeder: Feeder, traces: Traces) -> Chart:
    policy = day.policies[0]
    if (line := traces.tightest) is None:
        figure = feeder_figure(feeder, np.full(feeder.network.size, np.nan))
        return Chart("feeder", f"The feeder. No sample has a power flow under the {policy} policy.", figure)
    index, sample = int(line["horizon"]) - 1, int(line["sample"]) - 1
    folder = horizon_folder(day.folder, index)
    horizon = read_horizon(folder, feeder, index, Sheet(read_csv_columns(folder / "samples.csv")))
    control, loads = np.array([[line[name] for name in control_names(feeder)]]), actual_load_mva(horizon)
    with reading(day.folder / "samples.csv"):
        loads = None if loads is None else loads[[sample]]
    state = operate(horizon.problem, control, np.array([line["slack_voltage_pu"]]), load_mva=loads)
    caption = f"The feeder under the {policy} policy, when its voltages are at their most extreme:"
    caption += f" horizon {index + 1}, sample {sample + 1}."
    return Chart("feeder", caption, feeder_figure(feeder, np.abs(state.voltage_pu[0])))
