"""``relaxopf judge``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

from typer import Option

import relaxopf
from relaxopf.cli import options as opt
from relaxopf.cli.rows import broken_limits
from relaxopf.cli.terminal import finish, fixed, progress_bar, say, show_table
from relaxopf.model.caps import Caps
from relaxopf.results.status import ControlVerdict

if TYPE_CHECKING:
    import pandas as pd

_CONTROLS = "A CSV file or a sheet of winds and controls, such as a table.csv."
_MOST_LINES = 12


def judge(
    study: opt.StudyName,
    *,
    controls: Annotated[str, Option("--controls", metavar="FILE", help=_CONTROLS, show_default=False)],
    out: opt.OptionalOut = None,
    method: Annotated[str, Option("--method", metavar="NAME", help="auto, exact or cold.")] = "auto",
    solving: opt.ClusterSolving,
    as_json: opt.Json = False,
    no_report: opt.NoReport = False,
    caps: Caps,
) -> int:
    """Prove how far your own controls are from the optimum."""
    with progress_bar("Solving the winds") as progress:
        result = relaxopf.judge(
            study, controls, out=out, method=method, caps=caps, progress=progress, **solving
        )
    rows, document = result.rows, None
    if as_json:
        document = {
            "lines": len(rows),
            "winds": len(result.best.rows),
            "feasible": rows["feasible"].sum(),
            "flagged": (rows["flags"] != "").sum(),
            "worst_gap": rows["gap"].max(),
            "mean_gap": rows["gap"].mean(),
            "verdicts": {verdict: (rows["verdict"] == verdict).sum() for verdict in ControlVerdict},
            "findings": result.findings,
            "judged": rows.astype(object).where(rows.notna(), None),
        }
    else:
        say(result.findings[0])
        for finding in result.findings[1:]:
            say(finding, "  ")
        _show_worst(rows)
    return finish(result.folder, result.problems, document, report=not no_report)


def _show_worst(rows: pd.DataFrame) -> None:
    from relaxopf.findings.judge import worst_first

    ranked = worst_first({name: column.to_numpy() for name, column in rows.items()})
    if not len(ranked):
        return
    worst = rows.iloc[ranked[:_MOST_LINES]].sort_index()
    columns = {
        "line": worst["line"],
        "verdict": worst["verdict"],
        "objective\nan hour": fixed(worst["objective"].where(worst["feasible"]), 2),
        "best\nan hour": fixed(worst["best_objective"], 2),
        "gap\n%": fixed(100 * worst["gap"], 3),
        "limit broken": broken_limits(worst),
    }
    show_table(columns, left=["verdict", "limit broken"])
    if len(ranked) > len(worst):
        say(f"These are the {len(worst)} worst lines; judged.csv has them all.")
