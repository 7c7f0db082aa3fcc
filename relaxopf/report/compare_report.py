"""The report of a comparison: where the relaxation misleads, and what its controls really do."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from relaxopf.findings.comparison import broken_limit, relaxation_findings, row_findings
from relaxopf.findings.stations import parts, reactive_mvar, row_in_words
from relaxopf.findings.table import table_findings
from relaxopf.findings.words import Finding
from relaxopf.model.errors import InputError
from relaxopf.report.columns import REPEAT, Columns, read_columns
from relaxopf.report.document import MONEY_RATE, Block, Chart, Column, Listing, Report, Section
from relaxopf.report.feeder_figures import Profile, feeder_figure, profile_figure
from relaxopf.report.maps import Field, Quantity, Verdicts, map_chart
from relaxopf.report.models_report import VERDICTS, models_part
from relaxopf.report.style import BLUE, RED
from relaxopf.report.table_report import (
    control_maps,
    device_listing,
    row_listings,
    row_voltages,
    wind_columns,
)
from relaxopf.results.status import MISLEADING, ModelVerdict, Status
from relaxopf.results.store import read_table
from relaxopf.results.table import Table
from relaxopf.validation.compare import relaxed_voltages
from relaxopf.validation.model_lines import MODELS_FILE

_LISTED_STATIONS = 3  # more are summed
_WORDS = ("verdict", "broken_limit", "broken_limit_place", "broken_limit_unit", "invented_loss_branch")
_LOSSES = ("invented_loss_mw", "invented_loss_on_branch_mw")
_NUMBERS = ("objective_difference", "relaxation_gap", "broken_limit_excess", *_LOSSES)


def describe(folder: Path, manifest: dict[str, Any]) -> Report:
    exact, relaxed = read_table(folder), read_table(folder / "relaxed")
    lines = read_columns(folder / "compare.csv", _WORDS, _NUMBERS)
    if not len(lines["verdict"]) == len(exact.rows.status) == len(relaxed.rows.status):
        raise InputError("does not match its two tables", folder / "compare.csv", mend=REPEAT)

    headline, *others = table_findings(exact)
    doubts = [finding for finding in others if finding.tone in ("warn", "bad") and not finding.item]
    of_exact = [Finding(finding.tone, f"Exact table: {finding.text}") for finding in (headline, *doubts)]
    sections = [
        Section("Voltages", _voltages(exact, relaxed, lines)),
        Section(
            "Where it misleads",
            [_maps(exact, relaxed, lines), _listing(exact, relaxed, lines), _controls(exact, relaxed)],
        ),
        Section("The exact table", [*control_maps(exact), *row_listings(exact)]),
    ]
    if (folder / MODELS_FILE).exists():
        of_models, section = models_part(folder / MODELS_FILE, exact)
        note = Finding("note", "In the sections after the first, the relaxation is soc.")
        return Report("Models against exact", [*of_models, note, *of_exact], [section, *sections])
    found = relaxation_findings(lines["verdict"])
    if lines["verdict"][row := _telling_row(relaxed, lines)] in MISLEADING:
        found += row_findings(exact, relaxed, lines, row)
    return Report("Relaxed against exact", found + of_exact, sections)


def _telling_row(relaxed: Table, lines: Columns) -> int:
    """The misleading row that promises the most too much; failing that, the first with a relaxed control."""
    misleads = np.isin(lines["verdict"], MISLEADING)
    gap = np.where(misleads, np.nan_to_num(lines["objective_difference"]), 0).round(2)
    return int(np.lexsort((-gap, ~misleads, ~relaxed.rows.has_control))[0])


def _broken(lines: Columns, row: int) -> str:
    """Nothing for a row whose excess is within the relaxation's own accuracy."""
    miss = broken_limit(lines, row)
    breaks = lines["verdict"][row] in (ModelVerdict.BREAKS_LIMITS, ModelVerdict.FALSELY_FEASIBLE)
    return str(miss) if breaks and miss.kind else ""


def _voltages(exact: Table, relaxed: Table, lines: Columns) -> list[Block]:
    feeder, row = exact.problem.feeder, _telling_row(relaxed, lines)
    real, which = row_voltages(relaxed, row), row_in_words(exact, row)
    if not relaxed.rows.has_control[row]:
        return [Chart("feeder", "The feeder. No row has a relaxed control.", feeder_figure(feeder, real))]
    claimed = relaxed_voltages(relaxed.problem, relaxed.rows.wind_mw[row])
    profiles = [
        Profile("relaxed control, in the AC power flow", real, RED, "^"),
        Profile(
            "exact optimum" if exact.rows.status[row] == Status.OPTIMAL else "exact model's control",
            row_voltages(exact, row),
            BLUE,
        ),
        Profile("relaxed control, as the relaxation claims", claimed, "#444444", "s", "--"),
    ]
    caption = (
        f"The voltage along the feeder for {which}: what the relaxation claims, and what its control does."
    )
    if not exact.rows.has_control[row]:
        caption += " The exact table has no control for this row."
    if not np.isfinite(real).any():
        caption += " The power flow has no solution under the relaxed control."
    drawn = f"The feeder in the AC power flow, under the relaxed control of {which}."
    return [
        Chart("voltage-profile", caption, profile_figure(feeder, profiles)),
        Chart("feeder", drawn, feeder_figure(feeder, real)),
    ]


def _maps(exact: Table, relaxed: Table, lines: Columns) -> Chart:
    quantities = [
        Quantity("Relaxation gap", "%", 100 * np.maximum(lines["relaxation_gap"], 0), 0.1),
        Quantity("Invented loss", "kW", 1000 * lines["invented_loss_mw"].round(5), 1),
    ]
    controls, apart = exact.problem.feeder.controls, (relaxed.control - exact.control).round(4)
    if len(controls.q_station):
        quantities.append(Quantity("Extra reactive power", "Mvar", apart[:, controls.reactive].sum(axis=1)))
    if controls.firm.any():
        quantities.append(
            Quantity("Extra firm output", "MW", apart[:, np.flatnonzero(controls.firm)].sum(axis=1))
        )
    fields: list[Field] = [Verdicts("Verdict", lines["verdict"], VERDICTS)]
    fields += [quantity for quantity in quantities if np.isfinite(quantity.values).any()]
    caption = (
        "The relaxation against the exact table. The relaxation gap is the excess of its objective over the "
        "exact one, as a share of that or, if larger, of the price of 1 MW. Invented loss is loss that its "
        "flows and voltages do not account for."
    )
    caption += " Extra is relaxed less exact, summed over the stations." * (len(quantities) > 2)
    return map_chart("relaxation-gap", caption, exact, fields)


def _listing(exact: Table, relaxed: Table, lines: Columns) -> Listing:
    count = len(lines["verdict"])
    columns = [
        *wind_columns(exact),
        Column("Verdict", [VERDICTS[name].label for name in lines["verdict"]]),
        Column("Exact objective", exact.rows.objective, ".2f", MONEY_RATE),
        Column("Relaxed objective", relaxed.rows.objective, ".2f", MONEY_RATE),
        Column("Gap", 100 * lines["relaxation_gap"], ".2f", "%"),
        Column("Invented loss", 1000 * lines["invented_loss_mw"], ".1f", "kW"),
        Column("Under the relaxed control", [_broken(lines, row) for row in range(count)], prose=True),
    ]
    return Listing("comparison", "The comparison, row by row.", columns, "compare.csv", folded=count > 12)


def _controls(exact: Table, relaxed: Table) -> Listing:
    feeder, columns = exact.problem.feeder, wind_columns(exact)
    for whose, table in (("Exact", exact), ("Relaxed", relaxed)):
        control, named = table.control, parts(feeder, _LISTED_STATIONS).items()
        columns += [
            Column(name, control[:, group].sum(axis=1), ".3f", "MW", group=whose) for name, group in named
        ]
        for name, group in named:
            if (q_mvar := reactive_mvar(feeder, table.rows.q_mvar, group)) is not None:
                columns.append(Column(f"Q {name}", q_mvar, ".3f", "Mvar", group=whose))
        columns += device_listing(feeder, table.rows.device_settings, whose)
        columns.append(Column("Slack voltage", table.rows.slack_voltage_pu, ".4f", "pu", group=whose))
    return Listing(
        "both-controls", "What each of the two controls injects.", columns, "compare.csv", folded=True
    )
