"""A table's verdict in words. "Proved" is kept for a row that has a certificate."""

from __future__ import annotations

from collections import Counter

import numpy as np

from relaxopf.model.arrays import Bools, Texts, texts
from relaxopf.model.limits import Violation
from relaxopf.model.lines import topology
from relaxopf.model.problem import Feeder
from relaxopf.proof.fixedpoint import MAX_MESHED_BUSES
from relaxopf.report.document import Finding, Tone, counted, listed, percent
from relaxopf.report.stations import winds_in_words
from relaxopf.results.table import Cells, Rows, Safety, Table
from relaxopf.results.witness import demand_in_words

STANDINGS = {
    "optimal checked": "proved optimal",
    "optimal solver": "optimal on the solver's word",
    "feasible": "feasible with an open gap",
    "infeasible checked": "proved infeasible",
    "infeasible solver": "infeasible on the solver's word",
    "relaxed": "relaxed",
    "unknown": "without an answer",
}


def standings(rows: Rows) -> Texts:
    """Each row's key in ``STANDINGS``."""
    return texts(
        [
            f"{status} {'checked' if proof == 'checked' else 'solver'}"
            if status in ("optimal", "infeasible")
            else status
            for status, proof in zip(rows.status, rows.proof, strict=True)
        ]
    )


def tally(counts: dict[str, int], noun: str = "row") -> str:
    """Such as "All 4 rows are x." or "Of 4 rows, 3 are x and 1 is y." """
    counts = {words: count for words, count in counts.items() if count}
    total = sum(counts.values())
    if len(counts) == 1:
        return f"{f'The {noun} is' if total == 1 else f'All {total:,} {noun}s are'} {next(iter(counts))}."
    parts = [f"{counted(count, 'is', 'are')} {words}" for words, count in counts.items()]
    return f"Of {total:,} {noun}s, {listed(parts)}."


def row_tally(rows: Rows) -> Finding:
    counts = Counter(standings(rows))
    tone: Tone = "good" if set(counts) == {"optimal checked"} else "warn"
    if "unknown" in counts or not rows.has_control.any():
        tone = "bad"
    return Finding(tone, tally({STANDINGS[name]: counts[name] for name in sorted(counts, key=_rank)}))


def _rank(standing: str) -> int:
    return list(STANDINGS).index(standing)


def table_findings(table: Table) -> list[Finding]:
    """The tally of the rows, what it means, and the verdicts on the cells."""
    headline = row_tally(table.rows)
    if table.settings.safe:
        headline = Finding(headline.tone, f"{headline.text} Only controls that are safe on their cell count.")
    found = [headline, *_meanings(table), *scip_findings(table), *_infeasible(table)]
    if table.safety is not None and table.rows.has_control.any():
        found += _cell_findings(table.problem.feeder, table.rows, table.safety)
    found += [*cap_findings(table), *margin_findings(table)]
    found += held_findings(table)
    if (shape := topology(table.problem.feeder)) != "radial":
        found.append(Finding("note", f"The feeder is {shape}."))
    return found


def scip_findings(table: Table) -> list[Finding]:
    """On how many of the proved rows SCIP's own search comes to the same answer."""
    rows = table.rows
    asked = (
        np.isfinite(rows.scip_nodes)
        & (rows.proof == "checked")
        & np.isin(rows.status, ("optimal", "infeasible"))
    )
    if table.settings.safe or not asked.any():
        return []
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
    return [Finding("bad" if (asked & rows.contradiction).any() else "note", text)]


def demand_covered(feeder: Feeder) -> str:
    error = feeder.demand_error
    return f"with each bus's load off by up to {percent(error)}" if error else "with demand as forecast"


def cap_findings(table: Table) -> list[Finding]:
    safety = table.safety
    if safety is None or safety.caps is None or not (count := np.isfinite(safety.caps.objective).sum()):
        return []
    text = f"A cap serves {counted(count, 'cell')} for which no factor was found"
    return [Finding("note", f"{text}; the policy cap uses it, and the columns cap_* of table.csv hold it.")]


def held_findings(table: Table) -> list[Finding]:
    if not table.held:
        return []
    text = f"Moving the tap costs, so there {'is' if len(table.held) == 1 else 'are'}"
    return [
        Finding(
            "note", f"{text} {counted(len(table.held), 'more table')}, one for each tap that may be held."
        )
    ]


def margin_findings(table: Table) -> list[Finding]:
    """How far demand may be off, and what the margin for that costs."""
    safety, feeder, found = table.safety, table.problem.feeder, []
    if safety is None:
        return []
    errors = dict(zip(("factor", "cap"), safety.safe_error or (), strict=False))
    if reach := {policy: percent(error) for policy, error in errors.items() if np.isfinite(error)}:
        words = listed([f"{share} under {policy}" for policy, share in reach.items()])
        if len(reach) == 2 and reach["factor"] == reach["cap"]:
            words = reach["factor"]
        text = f"All cells stay safe up to a demand error of {words}."
        if words == percent(0):
            text = "No margin is proved for an error in demand; demand.error with --safe buys one."
        found.append(Finding("note", text))
    if safety.margin_cost is not None and np.isfinite(safety.margin_cost).any():
        cost = safety.probability @ np.nan_to_num(safety.margin_cost)
        text = f"The margin for a demand error of {percent(feeder.demand_error)} costs {cost:z.4g} an hour"
        found.append(Finding("note", f"{text} in expectation, as a part of the cost of safety."))
    if topology(feeder) != "radial" and feeder.network.size > MAX_MESHED_BUSES:
        text = f"Cells of a meshed feeder are proved safe only up to {MAX_MESHED_BUSES:,} buses."
        found.append(Finding("warn", text))
    return found


def _meanings(table: Table) -> list[Finding]:
    rows, settings, found = table.rows, table.settings, []
    counts = Counter(standings(rows))
    if (rows.status == "optimal").any():
        rivals = "control that holds on the row's whole cell" if settings.safe else "feasible control"
        text = f"Optimal means that no {rivals} earns more, to within a relative gap of {settings.gap:g}."
        if counts["optimal checked"]:
            text += " A proved row has a certificate that relaxopf verify checks without a solver."
        found.append(Finding("note", text))
    if trusted := counts["optimal solver"] + counts["infeasible solver"]:
        text = f"{counted(trusted, 'row rests', 'rows rest')} on the solver's word, with no certificate."
        found.append(
            Finding("warn", f"{text} relaxopf verify can confirm a control there, but not its bound.")
        )
    if counts["feasible"]:
        widest = rows.gap[rows.status == "feasible"].max()
        gap = f"The widest relative gap is {widest:.2g}" if np.isfinite(widest) else "Not all have a bound"
        text = f"In {counted(counts['feasible'], 'row')} the control is feasible, but a better one may exist."
        why = " It can be the cost of safety alone: the bound often allows unsafe controls too."
        found.append(Finding("warn", f"{text} {gap}.{why if settings.safe else ''}"))
    if counts["unknown"]:
        text = f"In {counted(counts['unknown'], 'row')} no control was found and none was ruled out."
        if any("time limit" in note for note in rows.note[rows.status == "unknown"]):
            text += " The time limit ended the search; a longer --time-limit may settle that."
        found.append(Finding("bad", text))
    if counts["relaxed"] and table.settings.model in ("lindistflow", "restricted"):
        text = f"A relaxed row is the answer of the model {table.settings.model}. Its control may not be"
        found.append(Finding("warn", f"{text} feasible, and its objective bounds nothing."))
    elif counts["relaxed"]:
        text = "A relaxed row is the relaxation's own answer. Its control may not be feasible, and its"
        found.append(Finding("warn", f"{text} objective is an upper bound that may not be earned."))
    return found


def _infeasible(table: Table) -> list[Finding]:
    rows, safety, found = table.rows, table.safety, []
    infeasible = rows.status == "infeasible"
    if safety is not None and safety.unrestricted_objective is not None:
        if (cell_only := infeasible & np.isfinite(safety.unrestricted_objective)).any():
            text = f"In {counted(cell_only.sum(), 'infeasible row')} the row's own wind has a control, but no"
            found.append(Finding("warn", f"{text} single factor serves its whole cell."))
        infeasible &= ~cell_only
    if infeasible.any():
        text = f"In {counted(infeasible.sum(), 'row')} no control meets the limits."
        found.append(Finding("bad", text + _example(rows, infeasible)))
    if safety is not None and rows.has_control.any() and not rows.has_control.all():
        chance = percent(safety.probability[~rows.has_control].sum())
        found.append(Finding("warn", f"A row without a control is selected with probability {chance}."))
    return found


def _example(rows: Rows, among: Bools) -> str:
    for row in np.flatnonzero(among & (rows.limit != ""))[:1]:
        miss = Violation(rows.limit[row], rows.limit_place[row], rows.limit_excess[row], rows.limit_unit[row])
        return f" At the closest control found for row {row + 1}, {miss}."
    return ""


def _cell_findings(feeder: Feeder, rows: Rows, safety: Safety) -> list[Finding]:
    served, found = rows.has_control, []
    if all((cells.verdict[served] == "safe").all() for cells in (safety.factor, safety.cap)):
        text = "Every control is proved to hold for every wind that selects it, as a factor and as a cap,"
        found.append(Finding("good", f"{text} {demand_covered(feeder)}."))
    else:
        factor, cap = _verdicts(feeder, safety.factor, safety), _verdicts(feeder, safety.cap, safety)
        each = (
            {"both policies": factor}
            if factor == cap
            else {"the factor policy": factor, "the cap policy": cap}
        )
        found += [Finding(finding.tone, f"Under {name}, {finding.text}") for name, finding in each.items()]
    if safety.unrestricted_objective is not None:
        cost = np.nan_to_num(np.maximum(safety.unrestricted_objective - rows.objective, 0))
        text = f"This is a safe table. Safety costs {safety.probability @ cost:.4g} an hour against the"
        text += f" unrestricted optimum, weighted by the rows' probabilities, and at most {cost.max():.4g}."
        found.append(Finding("note", text))
    return found


def _verdicts(feeder: Feeder, cells: Cells, safety: Safety) -> Finding:
    unsafe, unknown = cells.verdict == "unsafe", cells.verdict == "unknown"
    counts = {
        "proved safe": (cells.verdict == "safe").sum(),
        "unsafe": unsafe.sum(),
        "undecided": unknown.sum(),
    }
    sentence = tally(counts, "cell")
    text = sentence[0].lower() + sentence[1:]
    if unsafe.any():
        row = int(np.argmax(unsafe))
        wind = winds_in_words(feeder, cells.witness_mw[row])
        text += f" An unsafe one is selected with probability {percent(safety.probability[unsafe].sum())}."
        loads = demand_in_words(cells.witness_demand[row])
        verb = "lies in the cell of" if cells.violation[row].endswith("lower row") else "selects"
        text += f" A wind of about {wind} {verb} row {row + 1}, and then{loads and f', with {loads},'}"
        text += f" {cells.violation[row]}."
    return Finding("bad" if unsafe.any() else "warn" if unknown.any() else "good", text)
