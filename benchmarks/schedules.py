"""Schedules with stores, as whole commands on one core: ``python -m benchmarks.schedules FOLDER``.

The folder has study files, series, and an ``expected.csv`` with the columns study, series and total.
"""

from __future__ import annotations

import argparse
import csv
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.__main__ import _print_table


def _command(*arguments: object) -> tuple[dict[str, Any], float, float]:
    """Its JSON, its seconds and its peak MB."""
    command, began = [sys.executable, "-m", "relaxopf", *map(str, arguments), "--json"], time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
        assert child.stdout is not None
        said, usage = child.stdout.read(), os.wait4(child.pid, 0)[2]
    return json.loads(said), time.perf_counter() - began, usage.ru_maxrss / 1e3


def _line(study: Path, series: Path, gap: float, reference: str) -> dict[str, str]:
    with TemporaryDirectory() as out:
        options = "--gap", gap, "--workers", 1, "--no-report", "--out", out
        found, seconds, mb = _command("schedule", study, "--series", series, *options)
        verified, verify_s, _ = _command("verify", out)
    return {
        "study": f"`{study.stem}`",
        "series": f"`{series.stem}`",
        "status": found["status"] if verified["checked"] else "not verified",
        "total": f"{found['total']:,.3f}",
        "reference": reference,
        "gap": f"{found['gap']:.0e}",
        "s": f"{seconds:.1f}",
        "MB": f"{mb:.0f}",
        "`verify`, s": f"{verify_s:.1f}",
    }


def _write_week(day: Path, path: Path) -> Path:
    header, *lines = day.read_text().splitlines()
    stamped = [
        (datetime.fromisoformat(stamp), rest) for stamp, rest in (line.split(",", 1) for line in lines)
    ]
    week = [f"{start + timedelta(days)},{rest}" for days in range(7) for start, rest in stamped]
    path.write_text("\n".join([header, *week, ""]))
    return path


def schedules(folder: Path, gap: float, *, week: bool) -> Iterator[dict[str, str]]:
    """With ``week``, also the first line's day seven times over."""
    with (folder / "expected.csv").open() as file:
        cases = [
            (folder / f"{line['study']}.toml", folder / line["series"], line["total"])
            for line in csv.DictReader(file)
        ]
    for study, series, total in cases:
        yield _line(study, series, gap, f"{float(total):,.3f}")
    if week:
        with TemporaryDirectory() as place:
            yield _line(cases[0][0], _write_week(cases[0][1], Path(place, "week.csv")), gap, "")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.schedules", description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--gap", type=float, default=2e-4)
    parser.add_argument("--week", action="store_true", help="also the first day, seven times over")
    options = parser.parse_args()
    _print_table(schedules(options.folder, options.gap, week=options.week))


if __name__ == "__main__":
    main()
