"""The findings of a table's cells: whether each control is robust, and what that costs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import numpy as np

from relaxopf.findings.stations import megawatts
from relaxopf.findings.words import Finding, counted, listed, percent
from relaxopf.model.arrays import Floats
from relaxopf.model.lines import topology
from relaxopf.model.problem import Feeder
from relaxopf.proof.fixedpoint import MAX_MESHED_BUSES
from relaxopf.results.status import CellVerdict
from relaxopf.results.table import Cells, Safety, Table
from relaxopf.results.witness import demand_in_words

_MOST_WITNESSES = 3


def cell_findings(table: Table) -> Iterator[Finding]:
    if (safety := table.safety) is None:
        return
    has_control = table.rows.has_control
    chance = safety.probability[~has_control].sum()
    if has_control.any():
        yield from _verdicts(table, safety)
    if safety.unrestricted_objective is not None:
        yield from _cost_of_safety(table, safety.unrestricted_objective, safety.probability)
        yield from _refinements(table)
        if count := (~has_control).sum():
            text = f"No safe factor was found for the winds of {counted(count, 'row')}, which have"
            yield Finding("warn", f"{text} probability {chance:.3g}; the reasons follow the table.")
    elif has_control.any() and not has_control.all():
        yield Finding("warn", detail=f"A row without a control is selected with probability {chance:.3g}.")
    if safety.caps is not None and (count := np.isfinite(safety.caps.objective).sum()):
        text = f"A cap serves {counted(count, 'cell')} for which no factor was found"
        yield Finding("note", f"{text}; the policy cap uses it, and the columns cap_* of table.csv hold it.")
    yield from _demand_margin(table.problem.feeder, safety)


def _verdicts(table: Table, safety: Safety) -> Iterator[Finding]:
    policies = {"factor": safety.factor, "cap": safety.cap}
    verdicts = np.array([cells.verdict for cells in policies.values()])
    unneeded = (verdicts == "") & ~table.rows.has_control
    if ((verdicts == CellVerdict.SAFE) | unneeded).all():
        yield Finding(
            "good", "Every control is proved safe for all winds that select it, as a factor or a cap."
        )
        if error := table.problem.feeder.demand_error:
            yield Finding("good", f"That holds with each bus's load off by up to {percent(error)}.")
        else:
            yield Finding("note", detail="That holds with demand as forecast.")
        return
    for policy, cells in policies.items():
        yield from _under_policy(policy, cells, safety.probability)
    if not table.settings.safe and (verdicts == CellVerdict.UNSAFE).any():
        yield Finding("note", "--safe gives controls that hold on their whole cells.")


def _under_policy(policy: str, cells: Cells, probability: Floats) -> Iterator[Finding]:
    """The count of each verdict, then a violating scenario of each of the likeliest unsafe cells."""
    counts, unsafe = Counter(cells.verdict), np.flatnonzero(cells.verdict == CellVerdict.UNSAFE)
    unknown = counts[CellVerdict.UNKNOWN]
    text = f"Cells under {policy}: {counts[CellVerdict.SAFE]:,} safe, {len(unsafe):,} unsafe"
    text += f", {unknown:,} unknown." if unknown else "."
    if len(unsafe):
        text += f" The wind falls in an unsafe one with probability {probability[unsafe].sum():.3g}."
    yield Finding("bad" if len(unsafe) else "warn" if unknown else "good", text)
    likeliest = unsafe[np.argsort(-probability[unsafe].round(9), kind="stable")[:_MOST_WITNESSES]]
    for row in sorted(likeliest):
        wind = megawatts(cells.witness_mw[row].tolist())
        if loads := demand_in_words(cells.witness_demand[row]):
            wind += f", with {loads}"
        yield Finding("bad", f"row {row + 1} near {wind}: {cells.violation[row]}", item=True)


def _cost_of_safety(table: Table, unrestricted: Floats, probability: Floats) -> Iterator[Finding]:
    rows = table.rows
    cost = np.nan_to_num(np.maximum(unrestricted - rows.objective, 0))
    if dearer := (cost > table.settings.gap * np.maximum(np.abs(rows.objective), 1)).sum():
        yield Finding(
            "note",
            f"Safety costs {probability @ cost:.4g} an hour in expectation, against an unrestricted "
            f"{np.nansum((probability * unrestricted)[rows.has_control]):.6g}. It lowers the objective of "
            f"{counted(dearer, 'row')}, most in row {cost.argmax() + 1}, by {cost.max():.4g}.",
        )
    elif rows.has_control.any():
        yield Finding("note", "Safety costs nothing: each control is also optimal for its row's wind alone.")


def _refinements(table: Table) -> Iterator[Finding]:
    if table.levels_mw is None or table.forecast is None:
        return
    for name, stations in table.problem.feeder.groups.items():
        levels = np.sum([table.levels_mw[i] for i in stations], axis=0).tolist()
        if len(levels) > table.forecast.levels:
            text = f"The levels of {name} were refined from {table.forecast.levels} to {len(levels)}"
            yield Finding("note", f"{text}: {megawatts(levels)}.", "No single control served a cell before.")


def _demand_margin(feeder: Feeder, safety: Safety) -> Iterator[Finding]:
    """How far demand may be off, and what the margin for that costs."""
    errors = dict(zip(("factor", "cap"), safety.safe_error or (), strict=False))
    if margins := {policy: percent(error) for policy, error in errors.items() if np.isfinite(error)}:
        words = listed([f"{share} under {policy}" for policy, share in margins.items()])
        if len(margins) == 2 and margins["factor"] == margins["cap"]:
            words = margins["factor"]
        text = f"All cells stay safe up to a demand error of {words}."
        if words == percent(0):
            text = "No margin is proved for an error in demand; demand.error with --safe buys one."
        yield Finding("note", text)
    if safety.margin_cost is not None and np.isfinite(safety.margin_cost).any():
        cost = safety.probability @ np.nan_to_num(safety.margin_cost)
        text = f"The margin for a demand error of {percent(feeder.demand_error)} costs {cost:z.4g} an hour"
        yield Finding("note", f"{text} in expectation, as a part of the cost of safety.")
    if topology(feeder) != "radial" and feeder.network.size > MAX_MESHED_BUSES:
        yield Finding(
            "warn", f"Cells of a meshed feeder are proved safe only up to {MAX_MESHED_BUSES:,} buses."
        )
