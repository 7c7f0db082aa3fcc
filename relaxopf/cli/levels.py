"""``relaxopf levels``."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

from typer import Option

import relaxopf
from relaxopf.cli import options as opt
from relaxopf.cli.terminal import finish, fixed, progress_bar, say_findings, show_table
from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

_LEVELS = "The numbers of levels a station or group to try."


def levels(
    study: opt.StudyName,
    *,
    out: opt.OptionalOut = None,
    counts: Annotated[str, Option("--levels", metavar="N,N", help=_LEVELS)] = "3,5,7,11,15",
    samples: Annotated[int, Option("--samples", metavar="N", help="Winds to draw from the forecast.")] = 1000,
    seed: opt.Seed = 0,
    safe: opt.Safe = False,
    method: opt.Method = "auto",
    solving: opt.Solving,
    as_json: opt.Json = False,
    caps: Caps,
) -> int:
    """Weigh what a table earns against its size."""
    try:
        numbers = [int(count) for count in counts.split(",")]
    except ValueError:
        mend = "Give whole numbers with commas between, such as 3,5,7"
        raise InputError(f"{counts!r} cannot be read", place="--levels", mend=mend) from None
    from relaxopf.api.loading import any_rows
    from relaxopf.findings.levels import level_findings

    loaded = relaxopf.load_study(study, caps=any_rows(caps))
    with progress_bar("Building tables") as progress:
        lines = relaxopf.level_study(
            loaded,
            out=out,
            levels=numbers,
            samples=samples,
            seed=seed,
            safe=safe,
            method=method,
            caps=caps,
            progress=progress,
            **solving,
        )
    if not as_json:
        say_findings(level_findings(dict(lines), loaded.problem.feeder, samples, method, safe))
        _show(lines)
    return finish(out, (), {"levels": lines} if as_json else None, report=False)


def _show(lines: pd.DataFrame) -> None:
    columns = {name: lines[name].astype("string").fillna("-") for name in ("levels", "rows", "policy")}
    columns |= {
        "injection\nMW": fixed(lines["mean_injection_mw"], 3),
        "objective\nan hour": fixed(lines["mean_objective"], 2),
        "shortfall\n%": fixed(100 * lines["shortfall"], 2),
        "infeasible\nsamples": lines["infeasible_samples"],
    }
    show_table(columns, left=["policy"])
