"""``relaxopf report`` and ``relaxopf reproduce``."""

from typing import Annotated

from typer import Option

import relaxopf
from relaxopf.cli import options as opt
from relaxopf.cli.terminal import fail, print_json, progress_bar, say

_METHOD = "exact, auto, relaxed or cold.  [default: exact for the tables, auto for the days]"


def report(folder: opt.Folder, *, as_json: opt.Json = False) -> int:
    """Write report.html, with PNG, PDF and LaTeX exports."""
    with progress_bar("Writing the report"):
        page = relaxopf.write_report(folder, exports=True)
    if as_json:
        print_json({"report": page})
    else:
        say(f"Wrote {page}, with figures/ (PNG and PDF) and tables/ (LaTeX) beside it.")
    return 0


def reproduce(
    *,
    out: opt.Out,
    horizons: opt.Horizons = None,
    seed: opt.Seed = 0,
    method: Annotated[str | None, Option("--method", metavar="NAME", help=_METHOD)] = None,
    solving: opt.ClusterSolving,
    as_json: opt.Json = False,
) -> int:
    """Put the paper's tables and figures beside ours."""
    from relaxopf.report.paper_findings import findings

    with progress_bar("Solving four cases") as progress:
        result = relaxopf.reproduce(
            out=out, horizons=horizons, seed=seed, method=method, progress=progress, **solving
        )
    page, verdict = out / "report.html", [finding.text for finding in findings(result)]
    if as_json:
        document = {"findings": verdict, "totals": result.totals, "ok": result.ok}
        print_json(document | {"problems": result.problems, "out": out, "report": page})
    else:
        for paragraph in verdict:
            say(paragraph)
            say()
        say(f"Results are in {out}; open {page}")
    return fail(result.problems)
