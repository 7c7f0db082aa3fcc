"""The arguments and options that commands share."""

import os
from pathlib import Path
from typing import Annotated, TypedDict

from typer import Argument, Option

from relaxopf.model.caps import Caps

GAP = 1e-5
TIME_LIMIT_S = 60.0
WORKERS = min(8, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)

_OUT = Option("--out", metavar="DIR", help="Folder for the results.", show_default=False)

_WIND = "Each station's wind: 3,3 in the study's order, ws1=3,ws2=3, 80% of the ratings, or forecast."
Wind = Annotated[str | None, Option("--wind", metavar="MW,MW", help=_WIND)]
StudyName = Annotated[str, Argument(metavar="STUDY", help="A study file, or paper-case1 to paper-case4.")]
Folder = Annotated[Path, Argument(metavar="DIR", help="A folder of results.")]
Out = Annotated[Path, _OUT]
OptionalOut = Annotated[Path | None, _OUT]
Method = Annotated[str, Option("--method", metavar="NAME", help="exact, auto, relaxed or cold.")]
Model = Annotated[
    str | None,
    Option("--model", metavar="NAME", help="With relaxed: soc, soc-cuts, sdp, lindistflow or restricted."),
]
Verbose = Annotated[bool, Option("--verbose", help="Show the solver's log on standard error.")]
Safe = Annotated[bool, Option("--safe", help="Each control must hold for every wind that selects it.")]
Horizons = Annotated[int | None, Option("--horizons", metavar="N", help="Only the first N horizons.")]
Series = Annotated[
    list[Path] | None,
    Option("--series", metavar="FILE", help="Measured inputs, in place of a synthetic day."),
]
Date = Annotated[str | None, Option("--date", metavar="YYYY-MM-DD", help="One day of the series.")]
Seed = Annotated[int, Option("--seed", metavar="N", help="Seed of the random draws.")]
Gap = Annotated[float, Option("--gap", metavar="GAP", help="Relative gap that counts as optimal.")]
SearchTime = Annotated[float, Option("--time-limit", metavar="SECONDS", help="Time for the search.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]
NoReport = Annotated[bool, Option("--no-report", help="Do not write report.html.")]


class Solving(TypedDict):
    """The options of every command that solves rows, named as the public functions take them."""

    gap: Annotated[float, Option("--gap", metavar="GAP", help="Relative gap at which a row is optimal.")]
    time_limit_s: Annotated[float, Option("--time-limit", metavar="SECONDS", help="Time for each row.")]
    workers: Annotated[int, Option("--workers", metavar="N", help="Local processes.")]


class ClusterSolving(Solving):
    scheduler: Annotated[
        str | None, Option("--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
    ]


_CAPS = {
    "buses": Annotated[int, Option("--max-buses", metavar="N", help="Limit on a network's buses.")],
    "rows": Annotated[int, Option("--max-rows", metavar="N", help="Limit on a table's rows.")],
    "samples": Annotated[int, Option("--max-samples", metavar="N", help="Limit on samples.")],
    "file_mb": Annotated[float, Option("--max-file-mb", metavar="MB", help="Limit on an input file's size.")],
}

# A command's parameter of one of these types stands for all of its options.
GROUPS = {Caps: _CAPS, Solving: Solving.__annotations__, ClusterSolving: ClusterSolving.__annotations__}
DEFAULTS = vars(Caps()) | {"gap": GAP, "time_limit_s": TIME_LIMIT_S, "workers": WORKERS, "scheduler": None}
