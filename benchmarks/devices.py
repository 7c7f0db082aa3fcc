"""Capacitors and regulators, as whole commands on one core: ``python -m benchmarks.devices FOLDER``.

The folder has study files, and an ``expected.csv`` with the columns study and objective, at full wind.
"""

from __future__ import annotations

import argparse
import csv
import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import relaxopf
from benchmarks.__main__ import _print_table
from benchmarks.schedules import _command


def _line(study: Path, reference: float, limit_s: float) -> dict[str, str]:
    feeder = relaxopf.load_study(study).problem.feeder
    options = *["--wind", "100%"] * bool(feeder.station_names), "--time-limit", limit_s, "--workers", 1
    (auto, auto_s, _), (cold, cold_s, _) = (
        _command("solve", study, "--method", method, *options) for method in ("auto", "cold")
    )
    stopped = cold["status"] not in ("optimal", "infeasible")
    return {
        "study": f"`{study.stem}`",
        "combinations": f"{math.prod(map(len, feeder.controls.settings)):,}",
        "objective": "" if auto["objective"] is None else f"{auto['objective']:,.4f}",
        "reference": f"{reference:,.4f}",
        "status": f"{auto['status']}, {auto['proof']}",
        "`auto`, s": f"{auto_s:.1f}",
        "`cold`": cold["status"],
        "`cold`, s": f"{cold_s:.1f}",
        "ratio": f"{'over ' * stopped}{cold_s / auto_s:.1f}",
    }


def optima(folder: Path, limit_s: float) -> Iterator[dict[str, str]]:
    """The combinations are those of the substation's tap and all devices."""
    with (folder / "expected.csv").open() as file:
        for line in csv.DictReader(file):
            yield _line(folder / f"{line['study']}.toml", float(line["objective"]), limit_s)


def table(study: Path) -> dict[str, str]:
    with TemporaryDirectory() as out:
        options = "--method", "auto", "--workers", 1, "--no-report", "--out", out
        seconds = _command("table", study, *options)[1]
        verified, verify_s, _ = _command("verify", out)
        statuses = Counter(relaxopf.read_table(out).rows.status)
    rows = ", ".join(f"{count} {status}" for status, count in statuses.items())
    return {
        "table": f"`{study.stem}`",
        "rows": rows if verified["ok"] else "not verified",
        "`auto`, s": f"{seconds:.1f}",
        "`verify`, s": f"{verify_s:.1f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.devices", description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--time-limit", type=float, default=60, help="seconds for each solve")
    parser.add_argument("--table", default="case33_regulator", help="the study whose table is timed")
    options = parser.parse_args()
    _print_table(optima(options.folder, options.time_limit))
    print()
    _print_table([table(options.folder / f"{options.table}.toml")])


if __name__ == "__main__":
    main()
