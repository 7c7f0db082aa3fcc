"""``relaxopf compare``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import relaxopf
from relaxopf.cli import options as opt
from relaxopf.cli.rows import broken_limits, rows_summary, taps
from relaxopf.cli.terminal import finish, fixed, progress_bar, say, say_findings, show_table
from relaxopf.findings.words import counted
from relaxopf.model.caps import Caps
from relaxopf.results.status import ONLY_IN_MODELS_CSV, ModelVerdict

if TYPE_CHECKING:
    import pandas as pd

    from relaxopf.api.results import Comparison

_MODELS = "Also set these side by side: soc, soc-cuts, sdp, lindistflow, restricted."
_MOST_ROWS = 12


def compare(
    study: opt.StudyName,
    *,
    out: opt.OptionalOut = None,
    models: Annotated[str | None, Option("--models", metavar="NAME,NAME", help=_MODELS)] = None,
    method: opt.Method = "exact",
    solving: opt.ClusterSolving,
    as_json: opt.Json = False,
    no_report: opt.NoReport = False,
    caps: Caps,
) -> int:
    """Show where the convex relaxation misleads."""
    from relaxopf.findings.comparison import relaxation_findings

    loaded = relaxopf.load_study(study, caps=caps)
    with progress_bar("Solving both tables" if models is None else "Solving the tables") as progress:
        result = relaxopf.compare(loaded, out=out, models=models, method=method, progress=progress, **solving)
    rows, document = result.rows, None
    if as_json:
        verdicts = {v: (rows["verdict"] == v).sum() for v in ModelVerdict if v not in ONLY_IN_MODELS_CSV}
        document = {"rows": len(rows), "misleads": rows["misleads"].sum(), "verdicts": verdicts}
        document |= {"exact": rows_summary(result.exact), "comparison": rows}
        document |= {} if result.models is None else {"summary": result.summary, "models": result.models}
    else:
        say_findings(relaxation_findings(rows["verdict"].to_numpy()), loaded.name)
        _show_worst(result)
        if result.summary is not None:
            _show_models(result.summary)
    return finish(result.folder, result.problems, document, report=not no_report)


def _show_worst(result: Comparison) -> None:
    from relaxopf.findings.comparison import row_findings

    rows = result.rows
    misleading = rows[rows["misleads"]]
    if misleading.empty:
        if (apart := rows["objective_difference"].abs()).notna().any():
            other_tap = (rows["slack_voltage_difference_pu"].abs() > 0).sum()
            say(
                f"The objectives differ by at most {apart.max():.2g} an hour, "
                f"and the taps in {counted(other_tap, 'row')}."
            )
        return
    ranked = misleading.sort_values(
        ["relaxation_gap", "broken_limit_excess"], ascending=False, na_position="first", kind="stable"
    )
    worst = ranked.head(_MOST_ROWS).sort_index()
    columns: dict[str, Any] = {
        "row": worst["row"],
        "exact\nan hour": fixed(worst["exact_objective"], 2),
        "relaxed\nan hour": fixed(worst["relaxed_objective"], 2),
        "exact\ntap": taps(worst["exact_slack_voltage_pu"]),
        "relaxed\ntap": taps(worst["relaxed_slack_voltage_pu"]),
        "invented\nloss MW": fixed(worst["invented_loss_mw"], 3),
        "limit broken": broken_limits(worst),
    }
    show_table(columns, left=["limit broken"])
    if len(misleading) > len(worst):
        say(f"These are the {len(worst)} worst rows; compare.csv has them all.")
    say_findings(row_findings(result.exact.table, result.relaxed.table, dict(rows), ranked.index[0]))


def _show_models(summary: pd.DataFrame) -> None:
    columns = {
        "model": summary["model"],
        "bound": summary["bound"],
        "mean\ngap %": fixed(100 * summary["mean_gap"], 2),
        "widest\ngap %": fixed(100 * summary["widest_gap"], 2),
        "misleads\nrows": summary["misleads"],
        "breaks\nlimits": summary["breaks_limits"],
        "yield lost\nan hour": fixed(summary["mean_yield_lost"], 2),
        "seconds": fixed(summary["seconds"], 2),
    }
    show_table(columns, left=["model", "bound"])
    say(
        "A gap is a model's objective less the optimum. The yield lost is the mean over the rows where its "
        "control breaks no limit. models.csv has each row."
    )
