"""``relaxopf reconfigure``."""

from __future__ import annotations

from typing import Annotated

from typer import Option

import relaxopf
from relaxopf.cli import options as opt
from relaxopf.cli.solve import read_wind
from relaxopf.cli.stations import show_devices, show_stations
from relaxopf.cli.terminal import finish, progress_bar, say, say_findings
from relaxopf.model.caps import Caps

_METHOD = "auto; exact, for SCIP too; or relaxed, for the cone model's answer."


def reconfigure(
    study: opt.StudyName,
    *,
    wind: opt.Wind = None,
    out: opt.OptionalOut = None,
    method: Annotated[str, Option("--method", metavar="NAME", help=_METHOD)] = "auto",
    gap: opt.Gap = opt.GAP,
    time_limit: opt.SearchTime = opt.TIME_LIMIT_S,
    workers: Annotated[int, Option("--workers", metavar="N", help="Threads.")] = opt.WORKERS,
    as_json: opt.Json = False,
    no_report: opt.NoReport = False,
    caps: Caps,
) -> int:
    """Choose which switches to open, with a bound."""
    from relaxopf.findings.reconfiguration import reconfiguration_findings

    with progress_bar("Solving", gap=True):
        result = relaxopf.reconfigure(
            study,
            read_wind(wind),
            out=out,
            method=method,
            gap=gap,
            time_limit_s=time_limit,
            workers=workers,
            caps=caps,
        )
    if not as_json:
        say_findings(reconfiguration_findings(result._found))
    if not as_json and result.open is not None:
        say(f"The slack is at {result.row['slack_voltage_pu']:g} pu.", "  ")
        show_stations(result._found.chosen)
        show_devices(result._found.chosen)
    document = result.row | {"open": result.open}
    return finish(result.folder, result.problems, document if as_json else None, report=not no_report)
