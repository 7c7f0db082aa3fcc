"""The report of a lookup table, or of loose rows."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from relaxopf.findings.devices import MOST_DRAWN, shown_devices
from relaxopf.findings.stations import MOST_SHOWN, measured, parts, reactive_mvar, row_in_words
from relaxopf.findings.table import table_findings
from relaxopf.findings.words import Finding, counted, listed
from relaxopf.model.arrays import Floats, Texts
from relaxopf.model.operation import operate
from relaxopf.model.problem import Feeder
from relaxopf.report.document import MONEY_RATE, Block, Chart, Column, Listing, Report, Section
from relaxopf.report.feeder_figures import NOISE_PU, Profile, feeder_figure, profile_figure, stations_figure
from relaxopf.report.maps import Category, Field, Quantity, Verdicts, map_chart
from relaxopf.report.style import BLUE, GREY, ORANGE, PALE, PURPLE, RED, SKY, station_labels
from relaxopf.results.status import CellVerdict, Proof, Status
from relaxopf.results.store import read_table
from relaxopf.results.table import Rows, Table
from relaxopf.results.witness import demand_in_words

_BATCH_ROWS = 256
_MAPPED_STATIONS = 3  # with more, only their total injection is drawn
_STATUSES = {  # an answer without a certificate has the key with ``Proof.SOLVER``
    Status.OPTIMAL: Category("proved optimal", SKY),
    f"{Status.OPTIMAL} {Proof.SOLVER}": Category("optimal, solver's word", BLUE, "s"),
    Status.FEASIBLE: Category("gap open", ORANGE, "o"),
    Status.INFEASIBLE: Category("proved infeasible", PALE, "_"),
    f"{Status.INFEASIBLE} {Proof.SOLVER}": Category("infeasible, solver's word", GREY, "+"),
    Status.RELAXED: Category("relaxed", PURPLE, "d"),
    Status.UNKNOWN: Category("no answer", RED, "^"),
}
_CELLS = {
    CellVerdict.SAFE: Category("proved safe", SKY),
    CellVerdict.UNSAFE: Category("unsafe", RED, "x"),
    CellVerdict.UNKNOWN: Category("undecided", ORANGE, "o"),
    "": Category("no control", PALE, "_"),
}


@dataclass(frozen=True, eq=False)
class _Replay:
    """What the power flow makes of all of a table's controls."""

    lowest_pu: Floats  # a value a bus
    highest_pu: Floats
    breaking: int  # rows whose control breaks a limit


def describe(folder: Path, manifest: dict[str, Any]) -> Report:
    return describe_table(read_table(folder))


def describe_table(table: Table) -> Report:
    verdict, replay, count = table_findings(table), _replay(table), len(table.rows.status)
    if replay.breaking:
        text = f"The control breaks a limit in the AC power flow in {counted(replay.breaking, 'row')}."
        verdict.insert(1, Finding("bad", text))
        if Status.RELAXED not in table.rows.status:
            verdict.insert(
                0, Finding("bad", "The stored rows contradict the power flow. Run relaxopf verify.")
            )
    if count == 1 and table.rows.has_control[0]:
        verdict.insert(1, Finding("note", _control_in_words(table)))

    sections = [Section("Voltages", _voltages(table, replay)), Section("Rows", row_listings(table))]
    if table.problem.feeder.controls.stations > MOST_SHOWN and table.rows.has_control.any():
        sections.insert(0, Section("Stations", _each_station(table)))
    if count > 1:
        sections.insert(0, Section("Maps", [*control_maps(table), *_proof_maps(table)]))
    kind = (
        "Solved rows" if table.levels_mw is None else "Safe table" if table.settings.safe else "Lookup table"
    )
    model = f", model {table.settings.model}" if table.settings.model else ""
    return Report(f"{kind}, method {table.settings.method}{model}", verdict, sections)


def row_voltages(table: Table, row: int) -> Floats:
    """Each bus's voltage in the power flow under the row's control; NaN without either."""
    rows = table.rows
    if not rows.has_control[row]:
        return np.full(table.problem.feeder.network.size, np.nan)
    state = operate(table.problem, table.control[[row]])
    return np.abs(state.voltage_pu[0])


def control_maps(table: Table) -> list[Block]:
    rows, feeder = table.rows, table.problem.feeder
    if not rows.has_control.any():
        return []
    control, shown = table.control, parts(feeder, _MAPPED_STATIONS)
    labelled = dict(zip(station_labels(list(shown)), shown.values(), strict=True)) if len(shown) > 1 else {}
    fields: list[Field] = []
    total = {"Total": list(range(feeder.controls.stations))} if feeder.station_names else {}
    for label, group in (labelled | total).items():
        fields.append(Quantity(f"{label} injection", "MW", control[:, group].sum(axis=1)))
    for label, group in (labelled or total).items():
        if (q_mvar := reactive_mvar(feeder, rows.q_mvar, group)) is not None:
            fields.append(Quantity(f"{label} reactive", "Mvar", q_mvar))
    if len(feeder.taps_pu) > 1:
        fields.append(Quantity("Slack voltage", "pu", rows.slack_voltage_pu, 0.01, feeder.taps_pu))
    devices = shown_devices(feeder, rows.device_settings)[:MOST_DRAWN]
    for label, each in zip(station_labels([each.name for each in devices]), devices, strict=True):
        fields.append(
            Quantity(
                f"{label} {each.kind}",
                "steps" if each.kind == "position" else "pu",
                each.values,
                0.01,
                each.choices,
            )
        )
    fields.append(Quantity("Objective", MONEY_RATE, rows.objective, 0.01))
    if len(measured(feeder, feeder.groups)) != 3:
        fields.append(Quantity("Loss", "kW", 1000 * rows.loss_mw, 0.01))
    whose = "The relaxation's controls, and what it claims for them." if Status.RELAXED in rows.status else ""
    return [map_chart("controls", whose or "The table's controls, and their results.", table, fields)]


def _status_keys(rows: Rows) -> Texts:
    unproved = np.isin(rows.status, (Status.OPTIMAL, Status.INFEASIBLE)) & (rows.proof != Proof.CHECKED)
    return np.where(unproved, rows.status + f" {Proof.SOLVER}", rows.status)


def _proof_maps(table: Table) -> list[Block]:
    rows, safety = table.rows, table.safety
    fields: list[Field] = [Verdicts("Status", _status_keys(rows), _STATUSES)]
    caption = "What is known of each row."
    if np.isfinite(rows.gap).any() and Status.RELAXED not in rows.status:
        fields.append(Quantity("Gap to the bound", "relative", rows.gap, table.settings.gap))
        caption += " The gap is the most that a better control could gain."
    charts: list[Block] = [map_chart("proofs", caption, table, fields)]
    if safety is not None and rows.has_control.any():
        fields = [Verdicts(f"Policy {p}", getattr(safety, p).verdict, _CELLS) for p in ("factor", "cap")]
        caption = "Whether each control holds on its cell: the winds from the next level down up to its own."
        if safety.unrestricted_objective is not None:
            fields.append(Quantity("Cost of safety", MONEY_RATE, table.columns()["safety_cost"], 0.01))
        if safety.margin_cost is not None:
            fields.append(Quantity("Of that, for demand", MONEY_RATE, safety.margin_cost, 0.01))
        charts.append(map_chart("cells", caption, table, fields))
    return charts


def _replay(table: Table) -> _Replay:
    rows, breaking = table.rows, 0
    lowest = highest = np.full(table.problem.feeder.network.size, np.nan)
    with_control, injection = np.flatnonzero(rows.has_control), table.control
    for start in range(0, len(with_control), _BATCH_ROWS):
        batch = with_control[start : start + _BATCH_ROWS]
        state = operate(table.problem, injection[batch])
        magnitude = np.abs(state.voltage_pu)
        lowest, highest = np.fmin.reduce([lowest, *magnitude]), np.fmax.reduce([highest, *magnitude])
        breaking += int((state.worst_pu > NOISE_PU).sum())
    return _Replay(lowest, highest, breaking)


def _voltages(table: Table, replay: _Replay) -> list[Block]:
    feeder, rows, extremes = table.problem.feeder, table.rows, None
    if rows.has_control.any():
        row = _windiest(table)
        voltage, label = row_voltages(table, row), f"row {row + 1}"
        when = f"under the control of {row_in_words(table, row)}"
        if rows.has_control.sum() > 1:
            extremes = replay.lowest_pu, replay.highest_pu
    else:
        tap = feeder.taps_pu[[np.abs(feeder.taps_pu - feeder.network.slacks.v_pu[0]).argmin()]]
        calm = np.r_[np.zeros(feeder.controls.tap + 1), feeder.controls.rest_positions][None]
        voltage = np.abs(operate(table.problem, calm, slack_voltage_pu=tap).voltage_pu[0])
        when, label = f"with no wind and the slack at {tap[0]:g} pu, since no row has a control", "no wind"
    if not np.isfinite(voltage).any():
        return [Chart("feeder", f"The feeder. It has no power flow {when}.", feeder_figure(feeder, voltage))]
    profile = profile_figure(feeder, [Profile(label, voltage, BLUE)], extremes)
    return [
        Chart("feeder", f"The feeder in the AC power flow, {when}.", feeder_figure(feeder, voltage)),
        Chart("voltage-profile", f"The voltage along the feeder, {when}.", profile),
    ]


def _control_in_words(table: Table) -> str:
    rows, feeder, clauses = table.rows, table.problem.feeder, []
    for name, group in parts(feeder).items():
        q_mvar = reactive_mvar(feeder, rows.q_mvar, group)
        verb = "inject" if name == "all stations" and len(group) > 1 else "injects"
        clause = (
            f"{name} {verb} {table.control[0, group].sum():z.4g} of {rows.wind_mw[0, group].sum():.4g} MW"
        )
        clauses.append(clause if q_mvar is None else f"{clause} with {q_mvar[0]:z.4g} Mvar")
    clauses += [
        f"{each.name} has the {each.kind} {each.values[0]:g}"
        for each in shown_devices(feeder, rows.device_settings)
    ]
    setting = f"With the slack at {rows.slack_voltage_pu[0]:g} pu"
    return f"{setting}, {listed(clauses)}. The objective is {rows.objective[0]:,.2f} an hour."


def _windiest(table: Table) -> int:
    return int(np.argmax(np.where(table.rows.has_control, table.rows.wind_mw.sum(axis=1), -1)))


def _each_station(table: Table) -> list[Block]:
    """Where the other figures sum over many stations, one row is shown station by station."""
    feeder, row = table.problem.feeder, _windiest(table)
    wind_mw, injection_mw = table.rows.wind_mw[row], table.control[row, : feeder.controls.stations]
    columns = [
        Column("Station", feeder.station_names),
        Column("Bus", feeder.network.buses.id[list(feeder.station_buses)]),
        Column("Wind", wind_mw, ".3f", "MW"),
        Column("Injection", injection_mw, ".3f", "MW"),
    ]
    if len(feeder.controls.q_station):
        q_mvar = np.zeros(len(wind_mw))
        q_mvar[feeder.controls.q_station] = table.rows.q_mvar[row]
        columns.append(Column("Reactive", q_mvar, ".3f", "Mvar"))
    when = row_in_words(table, row)
    return [
        Chart(
            "stations",
            f"What each station injects in {when}.",
            stations_figure(feeder, wind_mw, injection_mw),
        ),
        Listing("control", f"The control of {when}.", columns, "table.csv", folded=True),
    ]


def wind_columns(table: Table, index: Any = slice(None)) -> list[Column]:
    """The columns that say which rows these are."""
    numbers = Column("Row", np.arange(1.0, len(table.rows.status) + 1)[index], ".0f")
    return [numbers, *_wind_like("Wind", table.problem.feeder, table.rows.wind_mw[index])]


def _wind_like(title: str, feeder: Feeder, wind_mw: Floats) -> list[Column]:
    shown = measured(feeder, parts(feeder)).items()
    return [Column(f"{title} {name}", wind_mw[:, group].sum(axis=1), ".3f", "MW") for name, group in shown]


def _control_columns(table: Table) -> list[Column]:
    feeder, rows, active, reactive = table.problem.feeder, table.rows, [], []
    for name, group in parts(feeder).items():
        if len(group) == 1 and not feeder.controls.firm[group[0]]:
            active.append(Column(f"Factor {name}", rows.beta[:, group[0]], ".3f"))
        else:
            active.append(Column(f"Injection {name}", table.control[:, group].sum(axis=1), ".3f", "MW"))
        if (q_mvar := reactive_mvar(feeder, rows.q_mvar, group)) is not None:
            reactive.append(Column(f"Q {name}", q_mvar, ".3f", "Mvar"))
    positions = [Column("Tap", table.columns()["tap_position"], ".0f")] if feeder.tap_positions else []
    return active + reactive + device_listing(feeder, rows.device_settings) + positions


def device_listing(feeder: Feeder, settings: Floats, group: str = "") -> list[Column]:
    shown = shown_devices(feeder, settings)
    return [
        Column(f"{d.kind.capitalize()} {d.name}", d.values, f".{d.decimals}f", group=group) for d in shown
    ]


def row_listings(table: Table, source: str = "table.csv") -> list[Block]:
    rows = table.rows
    columns = [
        *wind_columns(table),
        *_control_columns(table),
        Column("Slack voltage", rows.slack_voltage_pu, ".4f", "pu"),
        Column("Slack P", rows.slack_p_mw, ".3f", "MW"),
        Column("Slack Q", rows.slack_q_mvar, ".3f", "Mvar"),
        Column("Loss", 1000 * rows.loss_mw, ".1f", "kW"),
        Column("Objective", rows.objective, ".3f", MONEY_RATE),
        Column("Gap", rows.gap, ".1e"),
        Column("Status", rows.status),
        Column("Proof", rows.proof),
    ]
    if np.isfinite(rows.scip_nodes).any():
        columns += [
            Column("SCIP's bound", rows.scip_bound, ".3f", MONEY_RATE),
            Column("Nodes", rows.scip_nodes, ".0f"),
        ]
    caption = f"The table: {counted(len(rows.status), 'row')}."
    listings: list[Block] = [Listing("rows", caption, columns, source, folded=len(rows.status) > 64)]
    if len(noted := np.flatnonzero(rows.note != "")):
        labels = [_STATUSES[key].label for key in _status_keys(rows)[noted]]
        columns = [*wind_columns(table, noted), Column("Status", labels)]
        columns.append(Column("Note", rows.note[noted], prose=True))
        caption = f"Notes on {counted(len(noted), 'row')}."
        listings.append(Listing("notes", caption, columns, "table.csv", folded=len(noted) > 12))
    return listings + _witnesses(table)


def _witnesses(table: Table) -> list[Block]:
    listings: list[Block] = []
    if table.safety is None:
        return listings
    for policy, cells in (("factor", table.safety.factor), ("cap", table.safety.cap)):
        if len(at := np.flatnonzero(cells.verdict == CellVerdict.UNSAFE)):
            columns = wind_columns(table, at)
            columns += _wind_like("Witness", table.problem.feeder, cells.witness_mw[at])
            if table.problem.feeder.demand_error:
                loads = [demand_in_words(text) for text in cells.witness_demand[at]]
                columns.append(Column("Its demand", loads, prose=True))
            columns.append(Column("Probability", 100 * table.safety.probability[at], ".2f", "%"))
            columns.append(Column("At the witness", cells.violation[at], prose=True))
            caption = (
                f"{counted(len(at), 'unsafe cell')} under the {policy} policy, with a wind that shows it."
            )
            listings.append(Listing(f"unsafe-{policy}", caption, columns, "table.csv", folded=len(at) > 12))
    return listings
