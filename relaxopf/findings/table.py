"""The findings of a lookup table, or of loose rows. "Proved" is kept for what has a certificate."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import numpy as np

from relaxopf.findings.cells import cell_findings
from relaxopf.findings.words import BACKING, Finding, Tone, counted, listed
from relaxopf.model.limits import Violation
from relaxopf.model.lines import topology
from relaxopf.results.status import CellVerdict, Proof, Status
from relaxopf.results.table import Rows, Settings, Table

_NO_ANSWER = "no feasible control was found, and infeasibility was not proved"


def table_findings(table: Table) -> list[Finding]:
    """The first is the headline."""
    rows, shape = table.rows, topology(table.problem.feeder)
    single = table.levels_mw is None and len(rows.status) == 1
    headline = status_finding(rows, table.settings, single)
    cells = () if table.safety is None else (table.safety.factor, table.safety.cap)
    if unsafe := np.any([policy.verdict == CellVerdict.UNSAFE for policy in cells], axis=0).sum():
        text = f"{counted(unsafe, 'control is', 'controls are')} unsafe at lower winds in the same cell."
        headline = Finding("bad" if headline.tone == "bad" else "warn", headline.brief, text)
    found = [headline]
    if shape != "radial":  # a table's shape is printed beside its name
        text = f"The feeder is {shape}."
        found.append(Finding("note", text) if single else Finding("note", detail=text))
    found += [*_meanings(table), *_cross_check(table), *_infeasible(table), *cell_findings(table)]
    if count := len(table.held):
        tables = f"{'is' if count == 1 else 'are'} {counted(count, 'more table')}"
        text = f"Moving the tap costs, so there {tables}, one for each tap that may be fixed."
        found.append(Finding("note", text))
    return found


def table_problems(table: Table) -> Iterator[str]:
    """Contradictions, and rows without an answer. An infeasible row is an answer."""
    rows = table.rows
    yield from (f"Row {row + 1}: {rows.note[row]}." for row in np.flatnonzero(rows.contradiction))
    for held in table.held:
        at = f"with the tap fixed at {held.problem.feeder.taps_pu[held.problem.tap_range[0]]:g} pu"
        for row in np.flatnonzero(held.rows.contradiction):
            yield f"Row {row + 1}, {at}: {held.rows.note[row]}."
    if len(unknown := np.flatnonzero(rows.status == Status.UNKNOWN)):
        yield unanswered((unknown + 1).tolist(), rows.note[unknown[0]] or _NO_ANSWER)


def unanswered(rows: list[int], why: str) -> str:
    return f"{len(rows)} row(s) have no answer. The first is row {rows[0]}: {why}."


def status_finding(rows: Rows, settings: Settings, single: bool = False) -> Finding:
    """How many rows have each status, and what backs them. A ``single`` row is "the result"."""
    statuses, proofs, total = Counter(rows.status), Counter(rows.proof), len(rows.status)
    optimal = "optimal among safe controls" if settings.safe else "globally optimal"
    widest = np.fmax.reduce(rows.gap, initial=np.nan)
    gap = "unknown" if np.isnan(widest) else f"up to {widest:.2g}"
    phrases = {
        Status.OPTIMAL: f"{optimal} within a gap of {settings.gap:g}",
        Status.FEASIBLE: f"feasible but not shown to be optimal (gap {gap})",
        Status.INFEASIBLE: "infeasible",
        Status.UNKNOWN: "without an answer",
        Status.RELAXED: "relaxed, with no claim that the control is feasible",
    }

    def subject(count: int, of_all: str) -> str:
        some = f"{count:,} of {counted(total, 'row')} {'is' if count == 1 else 'are'}"
        return of_all if count == total else some

    every = "The result is" if single else f"All {total:,} rows are" if total > 1 else "1 of 1 row is"
    text = "; ".join(f"{subject(statuses[s], every)} {phrases[s]}" for s in Status if statuses[s])
    text += f": {rows.note[0]}." if single and rows.note[0] else "."
    for proof, backing in BACKING.items():
        if proofs[proof]:
            text += f" {subject(proofs[proof], 'It is' if single else 'Each is')} backed {backing}."
    tone: Tone = "good" if statuses[Status.OPTIMAL] == proofs[Proof.CHECKED] == total else "warn"
    return Finding("bad" if statuses[Status.UNKNOWN] or not rows.has_control.any() else tone, text)


def _meanings(table: Table) -> Iterator[Finding]:
    """What each status that occurs does and does not claim."""
    rows, settings, counts = table.rows, table.settings, Counter(table.rows.status)
    if counts[Status.OPTIMAL]:
        rivals = "control that holds on the row's whole cell" if settings.safe else "feasible control"
        text = f"Optimal means that no {rivals} earns more, to within a relative gap of {settings.gap:g}."
        yield Finding(
            "note", detail=text + " Checking a certificate needs no solver." * (Proof.CHECKED in rows.proof)
        )
    unproved = Counter(rows.status[rows.proof != Proof.CHECKED])
    if claims := [
        counted(unproved[s], f"{s} row") for s in (Status.OPTIMAL, Status.INFEASIBLE) if unproved[s]
    ]:
        text = f"There is no certificate for {listed(claims)}."
        yield Finding(
            "warn", detail=f"{text} relaxopf verify can confirm a control there, but not its bound."
        )
    if count := counts[Status.FEASIBLE]:
        text = f"In {counted(count, 'row')} the control is feasible, but a better one may exist."
        if np.isnan(rows.gap[rows.status == Status.FEASIBLE]).any():
            text += " Not all have a bound."
        if settings.safe:
            text += " The gap can be the cost of safety alone: the bound often allows unsafe controls too."
        yield Finding("warn", detail=text)
    if count := counts[Status.UNKNOWN]:
        text = f"In {counted(count, 'row')} {_NO_ANSWER}."
        if any("time limit" in note for note in rows.note[rows.status == Status.UNKNOWN]):
            text += " The time limit ended the search; a longer --time-limit may settle that."
        yield Finding("bad", detail=text)
    if counts[Status.RELAXED]:
        model = settings.model and f"The model is {settings.model}."
        if model and np.isnan(rows.bound).all():
            text = f"{model} It proves no bound: its objective may lie on either side of the optimum."
            yield Finding("warn", text)
        else:
            text = f"{model} Its bounds are checked from its dual vectors." if model else ""
            yield Finding("warn", text, "A relaxed objective is an upper bound that may not be earned.")


def _cross_check(table: Table) -> Iterator[Finding]:
    """On how many of the proved rows SCIP comes to the same answer."""
    rows = table.rows
    answered = np.isin(rows.status, (Status.OPTIMAL, Status.INFEASIBLE))
    asked = np.isfinite(rows.scip_nodes) & (rows.proof == Proof.CHECKED) & answered
    if table.settings.safe or not asked.any():
        return
    within = rows.scip_bound - rows.objective <= table.settings.gap * table.problem.gap_scale(rows.objective)
    agrees = asked & ~rows.contradiction & np.where(rows.has_control, within, rows.scip_bound == -np.inf)
    text = (
        f"SCIP's own search agrees with the certificate on {agrees.sum():,} of {counted(asked.sum(), 'row')}."
    )
    if shared := (agrees & (rows.scip_nodes == 0)).sum():
        text += f" For {shared:,} of them it needed no nodes of their own."
    if short := (asked & ~agrees & ~rows.contradiction).sum():
        text += (
            f" On {short:,} it used up its budget before closing the gap; scip_bound shows how far it got."
        )
    yield Finding("bad" if (asked & rows.contradiction).any() else "note", text)


def _infeasible(table: Table) -> Iterator[Finding]:
    rows, safety = table.rows, table.safety
    infeasible = rows.status == Status.INFEASIBLE
    if safety is not None and safety.unrestricted_objective is not None:
        if (cell_only := infeasible & np.isfinite(safety.unrestricted_objective)).any():
            text = f"In {counted(cell_only.sum(), 'infeasible row')} the row's own wind has a control, but no"
            yield Finding("warn", detail=f"{text} single factor serves its whole cell.")
        infeasible &= ~cell_only
    if infeasible.any():
        text = f"In {counted(infeasible.sum(), 'row')} no control meets the limits."
        for at in np.flatnonzero(infeasible & (rows.limit != ""))[:1]:
            miss = Violation(rows.limit[at], rows.limit_place[at], rows.limit_excess[at], rows.limit_unit[at])
            text += f" At the closest control found for row {at + 1}, {miss}."
        yield Finding("bad", detail=text)
