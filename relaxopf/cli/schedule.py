"""``relaxopf schedule``."""

from __future__ import annotations

from typing import Annotated

from typer import Option

import relaxopf
from relaxopf.cli import options as opt
from relaxopf.cli.day import only_series
from relaxopf.cli.terminal import finish, fixed, progress_bar, say_findings, show_table
from relaxopf.findings.schedule import schedule_findings
from relaxopf.model.caps import Caps

_METHOD = "auto; exact, for SCIP on each period too; or relaxed, beside the exact schedule."


def schedule(
    study: opt.StudyName,
    *,
    out: opt.OptionalOut = None,
    series: opt.Series = None,
    date: opt.Date = None,
    periods: Annotated[int | None, Option("--periods", metavar="N", help="Only the first N periods.")] = None,
    seed: opt.Seed = 0,
    method: Annotated[str, Option("--method", metavar="NAME", help=_METHOD)] = "auto",
    gap: opt.Gap = 1e-4,
    time_limit: opt.SearchTime = 300.0,
    workers: Annotated[int, Option("--workers", metavar="N", help="Local processes.")] = opt.WORKERS,
    as_json: opt.Json = False,
    no_report: opt.NoReport = False,
    caps: Caps,
) -> int:
    """Schedule stores, curtailment and taps, with a bound."""
    with progress_bar("Solving", gap=True):
        result = relaxopf.schedule(
            study,
            out=out,
            series=only_series(series or []),
            date=date,
            periods=periods,
            seed=seed,
            method=method,
            gap=gap,
            time_limit_s=time_limit,
            workers=workers,
            caps=caps,
        )
    exact, stores = result.exact.summary if result.exact else None, result.summary["stores"]
    if not as_json:
        say_findings(schedule_findings(result.summary, exact))
    if stores and not as_json:
        titles = {
            "charged\nMWh": "charged_mwh",
            "discharged\nMWh": "discharged_mwh",
            "earned at\nthe price": "earned",
        }
        figures = {title: fixed([each[key] for each in stores.values()], 3) for title, key in titles.items()}
        show_table({"store": list(stores), **figures}, left=["store"])
    document = result.summary | ({"exact": exact} if exact else {})
    return finish(result.folder, result.problems, document if as_json else None, report=not no_report)
