"""The findings of a comparison: where the relaxation, or another convex model, misleads."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from relaxopf.findings.stations import row_in_words
from relaxopf.findings.words import Finding, Tone, counted, listed, percent
from relaxopf.model.arrays import Texts
from relaxopf.model.limits import Violation
from relaxopf.results.status import MISLEADING, ModelVerdict, Proof
from relaxopf.results.table import Table

_MEANINGS: dict[ModelVerdict, tuple[Tone, str]] = {
    ModelVerdict.BREAKS_LIMITS: ("bad", "its control breaks a limit in the real network"),
    ModelVerdict.FALSELY_FEASIBLE: ("bad", "it gives a control where none is feasible"),
    ModelVerdict.OVERSTATES: ("warn", "its control is feasible, but its objective is too high"),
    ModelVerdict.TIGHT: ("good", "it agrees with the exact optimum"),
    ModelVerdict.BOTH_INFEASIBLE: ("note", "both find no feasible control"),
    ModelVerdict.UNKNOWN: ("warn", "the comparison is undecided"),
    ModelVerdict.FALSELY_INFEASIBLE: ("bad", "it has no solution where a control is feasible"),
    ModelVerdict.FALSE_BOUND: ("bad", "it cuts off the optimum"),
    ModelVerdict.CONSERVATIVE: ("warn", "its control is feasible, but earns less than the optimum"),
}


def relaxation_findings(verdicts: Texts) -> list[Finding]:
    """From the column ``verdict`` of compare.csv. The first is the headline."""
    misleading, undecided = np.isin(verdicts, MISLEADING).sum(), ModelVerdict.UNKNOWN in verdicts
    text = f"The relaxation misleads in {misleading or 'none'} of {counted(len(verdicts), 'row')}."
    doubt = "It may in the undecided ones, where a gap is open or an answer missing." * undecided
    tone: Tone = "warn" if undecided else "good" if set(verdicts) == {ModelVerdict.TIGHT} else "note"
    return [Finding("bad" if misleading else tone, text, doubt), *_counts(verdicts)]


def _counts(verdicts: Texts) -> Iterator[Finding]:
    counts = Counter(verdicts)
    for verdict, (tone, meaning) in _MEANINGS.items():
        if counts[verdict]:
            yield Finding(tone, f"in {counted(counts[verdict], 'row')} {meaning}", item=True)


def model_findings(summary: Mapping[str, Any], verdicts: list[Texts]) -> Iterator[Finding]:
    """From the models' summary, and each model's verdicts. The first is the headline."""
    misleading = summary["model"][summary["misleads"] > 0].tolist()
    models, rows = counted(len(verdicts), "model"), counted(len(verdicts[0]), "row")
    if misleading:
        verb = "misleads" if len(misleading) == 1 else "mislead"
        yield Finding("bad", f"Of {models}, {listed(misleading)} {verb} on some of the {rows}.")
    elif any(ModelVerdict.UNKNOWN in of_model for of_model in verdicts):
        yield Finding("warn", f"Of {models}, none is shown to mislead on any of the {rows}.")
    else:
        yield Finding("good", f"Of {models}, none misleads on any of the {rows}.")
    for at, of_model in enumerate(verdicts):
        counts = list(_counts(of_model))
        text = f"{summary['model'][at]}: {'; '.join(count.brief for count in counts)}."
        if abs(gap := summary["widest_gap"][at]) >= 1e-4:
            text += f" Its objective is up to {percent(abs(gap))} too {'high' if gap > 0 else 'low'}."
        if summary["bound"][at] == Proof.NOT_CHECKED:
            text += " Its bound rests on your cuts, and is not checked."
        doubtful = any(count.tone == "warn" for count in counts)
        yield Finding("bad" if summary["misleads"][at] else "warn" if doubtful else "good", text)


def row_findings(exact: Table, relaxed: Table, lines: Mapping[str, Any], row: int) -> Iterator[Finding]:
    """What the relaxation promises in a misleading row, and what its control does."""
    text = f"For {row_in_words(exact, row)} it promises {relaxed.rows.objective[row]:,.2f} an hour"
    injections = f"the relaxed control injects {_injection(relaxed, row)}"
    if exact.rows.has_control[row]:
        text += f" against {exact.rows.objective[row]:,.2f} in the exact table, a relaxation gap of"
        text += f" {percent(lines['relaxation_gap'][row])}"
        injections += f", and the exact one {_injection(exact, row)}"
    yield Finding("note", detail=f"{text}.")
    yield Finding("note", f"In row {row + 1}, {injections}.")
    if branch := lines["invented_loss_branch"][row]:
        text = f"In row {row + 1} it invents {lines['invented_loss_mw'][row]:.4g} MW of loss,"
        yield Finding("note", f"{text} {lines['invented_loss_on_branch_mw'][row]:.4g} MW of it on {branch}.")
    if (miss := broken_limit(lines, row)).place:
        text = f"In the real network, the relaxed control of row {row + 1} misses {miss.kind}"
        yield Finding("note", f"{text} at {miss.place} by {miss.excess:.4g} {miss.unit}.")
    elif miss.kind:
        yield Finding("note", detail=f"Under its control, {miss}.")


def broken_limit(lines: Mapping[str, Any], line: int) -> Violation:
    """From the columns ``broken_limit*`` of compare.csv or judged.csv. Its kind is empty if there is none."""
    return Violation(*(lines[f"broken_limit{part}"][line] for part in ("", "_place", "_excess", "_unit")))


def _injection(table: Table, row: int) -> str:
    """A row's control, summed over the stations."""
    controls, control = table.problem.feeder.controls, table.control[row]
    mw, kinds = control[: controls.stations], {"of wind": ~controls.firm, "from firm units": controls.firm}
    sums = [f"{mw[stations].sum():z.4g} MW {kind}" for kind, stations in kinds.items() if stations.any()]
    if len(controls.q_station):
        sums.append(f"{control[controls.reactive].sum():z.4g} Mvar")
    return listed(sums)
