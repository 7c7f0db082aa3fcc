"""Time and peak memory of whole commands, as buses, stations and horizons grow."""

from __future__ import annotations

import csv
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter, sleep

import psutil

from relaxopf.data import FOLDER

# MATPOWER case, the buses of two stations, and their rating: enough to meet the voltage ceiling.
_FEEDERS = [
    ("case69", 27, 65, 3),
    ("case141", 32, 87, 8),
    ("case533mt_hi", 295, 480, 4),
    ("case1197", 806, 1100, 0.1),
]

_STUDY = """network = '{network}'
load_scale = 0.5
voltage = {{ min_pu = 0.95, max_pu = 1.05 }}
substation = {{ rating_mva = {rating}, voltage_pu = {{ min = 1.0, max = 1.05, step = 0.0125 }} }}
prices = {{ active_per_mwh = 50.1, reactive_per_mvarh = 12.0 }}
"""
_STATION = '\n[[stations]]\nname = "bus{0}"\nbus = {0}\nrated_mw = {1}\nforecast_mw = {2}\n'


def buses(networks: Path) -> Iterator[dict[str, str]]:
    yield {"study": "paper-case4", "method": "auto"} | _table(_paper(), "auto")
    for case, first, second, rated in _FEEDERS:
        text = _STUDY.format(network=networks.resolve() / f"{case}.m", rating=10 if rated <= 3 else 50)
        text += "".join(_STATION.format(bus, rated, 0.4 * rated) for bus in (first, second))
        for method in ("auto", "exact"):
            yield {"study": case, "method": method} | _table(text, method)


def stations() -> Iterator[dict[str, str]]:
    further = [_STATION.format(bus, 3, 1.2) for bus in (25, 41)]
    for count in range(len(further) + 1):
        yield {"stations": str(2 + count)} | _table(_paper() + "".join(further[:count]), "auto")


def days(counts: list[int]) -> Iterator[dict[str, str]]:
    for count in counts:
        with TemporaryDirectory() as out:
            day = _measure(
                "day", "paper-case4", "--out", out, "--horizons", str(720 * count), "--workers", "2"
            )
            size = sum(path.stat().st_size for path in Path(out).rglob("certificate.npz"))
            check = _measure("verify", out)
            yield {
                "days": str(count),
                **day,
                "certificates, MB": f"{size / 1e6:.0f}",
                "verify, s": check["s"],
            }


def commands() -> Iterator[dict[str, str]]:
    with TemporaryDirectory() as out:
        for shown in ("--help", "table paper-case4 --out DIR", "verify DIR"):
            yield {"command": f"relaxopf {shown}"} | _measure(
                *(out if w == "DIR" else w for w in shown.split())
            )


def _paper() -> str:
    return (FOLDER / "paper-case4.toml").read_text()


def _table(study: str, method: str) -> dict[str, str]:
    with TemporaryDirectory() as folder:
        path, out = Path(folder, "study.toml"), Path(folder, "out")
        path.write_text(study)
        used = _measure(
            "table", str(path), "--out", str(out), "--method", method, "--workers", "1", "--no-report"
        )
        rows = list(csv.DictReader((out / "table.csv").read_text().splitlines()))
    return {"rows": str(len(rows)), "checked": str(sum(row["proof"] == "checked" for row in rows)), **used}


def _measure(*arguments: str) -> dict[str, str]:
    """Wall time from start to exit, and the peak of the resident memory summed over its processes."""
    began, peak = perf_counter(), 0
    process = psutil.Popen([sys.executable, "-m", "relaxopf", *arguments], stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.Error):
            peak = max(
                peak, sum(part.memory_info().rss for part in [process, *process.children(recursive=True)])
            )
        sleep(min(0.005 + (perf_counter() - began) / 100, 0.25))
    if process.returncode:
        raise SystemExit(f"relaxopf {' '.join(arguments)} ended with status {process.returncode}")
    return {"s": f"{perf_counter() - began:.2f}", "peak MB": f"{peak / 1e6:.0f}"}
