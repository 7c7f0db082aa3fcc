"""``relaxopf run``."""

import json
import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import relaxopf
from relaxopf.cli import options as opt
from relaxopf.cli.terminal import warn
from relaxopf.model.caps import Caps

_POLICY = "factor or cap, from tables; or direct, which solves for each measurement."
_WAIT = "Hold a measurement until its table is ready, as when replaying a file."


def run(
    study: opt.StudyName,
    *,
    policy: Annotated[str, Option("--policy", metavar="NAME", help=_POLICY)] = "factor",
    table: Annotated[Path | None, Option("--table", metavar="DIR", help="Start with this table.")] = None,
    wait: Annotated[bool, Option("--wait", help=_WAIT)] = False,
    safe: opt.Safe = False,
    method: opt.Method = "auto",
    solving: opt.Solving,
    as_json: Annotated[bool, Option("--json", hidden=True)] = False,  # the output is JSON either way
    caps: Caps,
) -> int:
    """Answer live measurements with controls, as JSON lines.

    \b
    Standard input takes lines such as these, with a value for each wind station:
      {"type": "forecast", "wind_mw": [4.5, 6.0], "time": 120}
      {"type": "measurement", "wind_mw": [3.74, 4.17], "time": 20}

    Each measurement gets a control on standard output at once, while the next table builds in the
    background. "time" is optional. Events go to standard error.
    """
    from relaxopf.api.service import day_caps
    from relaxopf.live.loop import serve
    from relaxopf.live.messages import bounded_lines
    from relaxopf.results.table import Settings

    serve(
        relaxopf.load_study(study, caps=day_caps(caps, [policy])),
        Settings(method, solving["gap"], solving["time_limit_s"], safe),
        bounded_lines(sys.stdin.buffer) if sys.stdin else (),
        lambda line: print(line, end="", flush=True),
        policy=policy,
        workers=solving["workers"],
        table=None if table is None else relaxopf.LookupTable.load(table),
        wait=wait,
        notify=_show_event,
    )
    return 0


def _show_event(event: dict[str, Any]) -> None:
    with suppress(OSError):  # controls matter more than a log that nobody reads
        warn(json.dumps(event))
