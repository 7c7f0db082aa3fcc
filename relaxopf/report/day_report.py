"""The report of a day: which policy stays feasible, what each earns, and what the tables are worth."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from relaxopf.findings.day import UNEARNED, day_findings, is_synthetic
from relaxopf.findings.words import counted, listed
from relaxopf.model.operation import operate
from relaxopf.model.problem import Feeder, Weights
from relaxopf.report.day_figures import build_figure, inputs_figure, totals_figure, trajectories_figure
from relaxopf.report.document import Block, Chart, Column, Listing, Report, Section
from relaxopf.report.feeder_figures import feeder_figure
from relaxopf.report.traces import Traces, read_traces, worst_violations
from relaxopf.results.files import Sheet, read_csv_columns, reading
from relaxopf.results.store import read_feeder
from relaxopf.results.table import control_names, stored_control
from relaxopf.results.taps import tap_wears
from relaxopf.validation.day.folder import horizon_folder
from relaxopf.validation.day.inputs import actual_load_mva, read_horizon
from relaxopf.validation.day.policies import POLICIES, needs_table
from relaxopf.validation.day.result import DayResult, read_day

_SIDE_BY_SIDE = 5  # policies in one figure


def describe(folder: Path, manifest: dict[str, Any]) -> Report:
    day, feeder = read_day(folder), read_feeder(folder)
    traces = read_traces(day, feeder)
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
    inputs = inputs_figure(traces, feeder, day)
    time.append(Chart("inputs", f"The {'synthetic ' * is_synthetic(day)}inputs. {traces.reading}", inputs))
    sections = [
        Section("Policies", policies),
        Section("Over time", time),
        Section("Voltages", [_feeder(day, feeder, traces)]),
    ]
    if needs_table(day.policies):
        caption = "The time taken to build each table on one core, together with those that share its batch."
        sections.append(Section("Tables", [Chart("build-time", caption, build_figure(traces, day.horizons))]))
    settings = manifest["extra"]["settings"]
    kind = f"Day{', safe tables' * settings['safe']}, method {settings['method']}"
    kind += f", model {settings['model']}" if settings.get("model") else ""
    return Report(kind, day_findings(day, feeder), sections)


def _policies(day: DayResult) -> str:
    said = [f"{name.capitalize()} {POLICIES[name].words}." for name in day.policies if name in POLICIES]
    if custom := [name for name in day.policies if name not in POLICIES]:
        said.append(f"The user's own: {listed(custom)}.")
    return " ".join(["All policies see the same samples.", *said])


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
        *(Column(f"Moves {d.name}", summary[f"moves_{d.name}"], ",.0f") for d in feeder.controls.devices),
    ]
    caption = f"Totals over {counted(summary['samples'].iloc[0], 'sample')}."
    if feeder.weights != Weights():
        caption += " Each term of the objective carries the study's weight."
    if summary["includes_infeasible"].any():
        caption += f" {UNEARNED}"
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
    control = stored_control(feeder, np.array([[line[name] for name in control_names(feeder)]]))
    loads = actual_load_mva(horizon)
    with reading(day.folder / "samples.csv"):
        loads = None if loads is None else loads[[sample]]
    state = operate(horizon.problem.with_loads(loads), control)
    caption = f"The feeder under the {policy} policy, when its voltages are at their most extreme:"
    caption += f" horizon {index + 1}, sample {sample + 1}."
    return Chart("feeder", caption, feeder_figure(feeder, np.abs(state.voltage_pu[0])))
