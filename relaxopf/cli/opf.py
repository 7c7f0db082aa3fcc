"""``relaxopf opf``."""

from __future__ import annotations

from typing import Annotated, Any

from typer import Argument, Option

import relaxopf
from relaxopf.cli import options as opt
from relaxopf.cli.terminal import finish, progress_bar, say_findings
from relaxopf.findings.opf import opf_findings
from relaxopf.findings.words import counted
from relaxopf.model.caps import Caps
from relaxopf.results.status import Proof

_CASE = "A MATPOWER .m or .mat file, or a pandapower .json file, with costs."
_METHOD = "local, or exact for SCIP's branch-and-bound on what gap is left."


def opf(
    case: Annotated[str, Argument(metavar="CASE", help=_CASE)],
    *,
    relaxation: Annotated[str, Option("--relaxation", metavar="NAME", help="soc, qc or sdp.")] = "soc",
    method: Annotated[str, Option("--method", metavar="NAME", help=_METHOD)] = "local",
    gap: opt.Gap = 1e-4,
    time_limit: Annotated[
        float, Option("--time-limit", metavar="SECONDS", help="Time for the case.")
    ] = 300.0,
    out: opt.OptionalOut = None,
    no_report: opt.NoReport = False,
    as_json: opt.Json = False,
    caps: Caps,
) -> int:
    """Dispatch a case with costs, and bound its optimum."""
    with progress_bar("Solving", gap=True):
        result = relaxopf.opf(
            case, relaxation=relaxation, method=method, gap=gap, time_limit_s=time_limit, out=out, caps=caps
        )
    if not as_json:
        _show(result.summary)
    return finish(result.folder, result.problems, result.summary if as_json else None, report=not no_report)


def _show(summary: dict[str, Any]) -> None:
    headline, *rest = opf_findings(summary)
    say_findings([headline])

    def figure(key: str, form: str) -> str:
        return "" if summary[key] is None else form.format(summary[key])

    by_scip = summary["proof"] == Proof.SOLVER
    facts = {
        "case": f"{summary['buses']:,} buses, {counted(summary['generators'], 'generator')}",
        "cost": figure("cost", "{:,.9g} an hour"),
        "bound": figure("bound", f"{{:,.9g}}, from {'SCIP' if by_scip else summary['bound_from']}"),
        "checked bound": figure("checked_bound", f"{{:,.9g}}, from {summary['bound_from']}")
        if by_scip
        else "",
        "gap": figure("gap", "{:.4%}"),
        "residual": figure("residual_pu", "{:.1e} per unit"),
    }
    print("", *(f"{name:15}{value}" for name, value in facts.items() if value), "", sep="\n")
    say_findings(rest)
