"""The report of ``judge``: how far a user's controls are from the optimum, and which limits they break."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from relaxopf.findings.judge import (
    VERDICTS,
    Judged,
    broken_in_words,
    judge_findings,
    worst_first,
    worst_of_each_kind,
)
from relaxopf.model.arrays import Floats
from relaxopf.model.errors import InputError
from relaxopf.report.columns import REPEAT
from relaxopf.report.document import MONEY_RATE, Block, Chart, Column, Listing, Report, Section
from relaxopf.report.style import BLUE, GREY, INK, LIMIT_LINE, ORANGE, PURPLE, RED, legend, new_figure
from relaxopf.report.table_report import row_listings
from relaxopf.results.status import ControlVerdict
from relaxopf.results.store import read_table
from relaxopf.results.table import Table
from relaxopf.validation.judge.configurations import WINDS, read_best_table
from relaxopf.validation.judge.stored import read_judged
from relaxopf.validation.judge.verdicts import JUDGED

_LOOKS = {
    ControlVerdict.OPTIMAL: (BLUE, "o"),
    ControlVerdict.SUBOPTIMAL: (ORANGE, "s"),
    ControlVerdict.FEASIBLE: (GREY, "^"),
    ControlVerdict.WITHIN_ROUNDING: (PURPLE, "+"),
    ControlVerdict.INFEASIBLE: (RED, "x"),
}
_WORST_LINES = 10
_VECTOR_POINTS = 400


def describe(folder: Path, manifest: dict[str, Any]) -> Report:
    winds, lines = manifest["extra"].get(WINDS), read_judged(folder)
    best = read_best_table(folder, winds) if isinstance(winds, int) and winds > 0 else read_table(folder)
    row = lines["best_row"]
    if (
        not (len(row) and set(lines["verdict"]) <= set(VERDICTS))
        or ((row < 1) | (row > len(best.rows.gap))).any()
    ):
        raise InputError("does not match table.csv", folder / JUDGED, mend=REPEAT)
    measured_mw = best.rows.wind_mw[:, ~best.problem.feeder.controls.firm].sum(axis=1)
    wind_mw = np.r_[np.nan, measured_mw][np.nan_to_num(row).astype(int)]

    caption = (
        "Left, what each feasible control earns beside the optimum. A control that breaks a limit earns "
        "nothing that counts, and is marked at the foot. Right, the gap of each feasible control: the bound "
        "less its objective, as a share of that objective or, if larger, of the price of 1 MW."
    )
    blocks: list[Block] = [
        f"The controls are those of {manifest['extra'].get('controls', 'the user')}.",
        Chart("gaps", caption, _figure(lines, wind_mw, best)),
    ]
    if (lines["broken_limit"] != "").any():
        blocks.append(_limits(lines))
    if len(worst := worst_first(lines)[:_WORST_LINES]):
        blocks.append(Listing("worst", "The worst lines.", _columns(lines, wind_mw, worst), JUDGED))
    every = _columns(lines, wind_mw, np.arange(len(row)))
    blocks.append(Listing("judged", "Every line.", every, JUDGED, folded=len(row) > 12))
    sections = [
        Section("The controls", blocks),
        Section("The optimum of each wind", row_listings(best, "" if winds else "table.csv")),
    ]
    return Report("Controls judged", list(judge_findings(lines, best)), sections)


def _figure(lines: Judged, wind_mw: Floats, best: Table) -> Figure:
    figure, many = new_figure(3.0), len(wind_mw) > _VECTOR_POINTS
    earned, gaps = figure.subplots(1, 2, sharex=True)
    varies = np.nanmax(wind_mw) > np.nanmin(wind_mw)
    x = wind_mw if varies else np.arange(1.0, len(wind_mw) + 1)
    look: dict[str, Any] = {
        "ls": "none",
        "ms": 2 if many else 4,
        "mew": 0.8,
        "mfc": "none",
        "rasterized": many,
    }
    entries = {"the optimum": earned.plot(x, lines["best_objective"], marker="_", color=INK, **look)[0]}
    for verdict, (colour, marker) in _LOOKS.items():
        if not (shown := lines["verdict"] == verdict).any():
            continue
        style = look | {"color": colour, "marker": marker}
        if verdict in (ControlVerdict.WITHIN_ROUNDING, ControlVerdict.INFEASIBLE):
            foot = np.full(shown.sum(), 0.025 if verdict == ControlVerdict.INFEASIBLE else 0.06)
            dots = earned.plot(x[shown], foot, transform=earned.get_xaxis_transform(), **style)
        else:
            dots = earned.plot(x[shown], lines["objective"][shown], **style)
            gaps.plot(x[shown], 100 * lines["gap"][shown], clip_on=False, **style)
        entries[VERDICTS[verdict]] = dots[0]
    entries["target gap"] = gaps.axhline(100 * best.settings.gap, **LIMIT_LINE)
    earned.margins(y=0.14)
    earned.set_ylabel(f"Objective ({MONEY_RATE})")
    widest = np.fmax.reduce(lines["gap"], initial=best.settings.gap)
    gaps.set(ylabel="Gap (%)", ylim=(0, 110 * widest))
    for axes in (earned, gaps):
        axes.set_xlabel("Total wind (MW)" if varies else "Line (number)")
        axes.grid(axis="y")
    legend(figure, entries, 3)
    return figure


def _limits(lines: Judged) -> Listing:
    kinds = worst_of_each_kind(lines, lines["feasible"] == 0)
    counts, worst = zip(*kinds.values(), strict=True)
    columns = [
        Column("Limit", list(kinds)),
        Column("Lines", counts, ",.0f"),
        Column("Worst line", np.add(worst, 1), ".0f"),
        Column("There", [broken_in_words(lines, line) for line in worst], prose=True),
    ]
    return Listing("limits", "The lines by the limit that each breaks most.", columns)


def _columns(lines: Judged, wind_mw: Floats, index: Any) -> list[Column]:
    objective = np.where(lines["feasible"] == 1, lines["objective"], np.nan)
    return [
        Column("Line", index + 1, ".0f"),
        Column("Total wind", wind_mw[index], ".3f", "MW"),
        Column("Verdict", [name.replace("_", " ") for name in lines["verdict"][index]]),
        Column("Objective, if feasible", objective[index], ",.2f", MONEY_RATE),
        Column("Best", lines["best_objective"][index], ",.2f", MONEY_RATE),
        Column("Gap", 100 * lines["gap"][index], ".4f", "%"),
        Column("Proof", lines["proof"][index]),
        Column("Flags", lines["flags"][index]),
        Column("Worst broken limit", [broken_in_words(lines, line) for line in index], prose=True),
    ]
