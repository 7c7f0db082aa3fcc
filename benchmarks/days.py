"""Whole days: ``python -m benchmarks.days [service] [week]``. Run it on an otherwise idle machine.

service  what a demand error and a tap cost do to a day
week     a week through Dask on two local workers, with the memory in use at the end of each day
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import psutil

import relaxopf
from benchmarks.__main__ import _print_table
from relaxopf.data import FOLDER

_A_DAY = 720
_TAP_COST = ("[substation]", "[substation]\ntap_cost = 1")
_DEMAND_ERROR = ("[prices]", "[demand]\nerror = 0.03\n\n[prices]")


def service(studies: Path | None, horizons: int, workers: int) -> Iterator[dict[str, str]]:
    cases = [(FOLDER / "paper-case2.toml", _DEMAND_ERROR, safe) for safe in (False, True)]
    cases += [(FOLDER / "paper-case4.toml", _TAP_COST, False)]
    cases += (
        [(studies / "case33_unsafe_cells.toml", key, True) for key in (("", ""), _TAP_COST)]
        if studies
        else []
    )
    for path, key, safe in cases:
        with TemporaryDirectory() as folder:
            study = Path(folder, "study.toml")
            study.write_text(
                path.read_text().replace(*key, 1).replace('"../', f'"{path.parents[1].as_posix()}/')
            )
            began = perf_counter()
            day = relaxopf.run_day(
                study, out=Path(folder, "day"), horizons=horizons, safe=safe, workers=workers
            )
            head = {"day": path.stem + " --safe" * safe, "key": " ".join(key[1].replace(key[0], "").split())}
            for line in day.summary.itertuples():
                yield head | {
                    "policy": str(line.policy),
                    "infeasible": str(line.infeasible_samples),
                    "tap changes": str(line.tap_changes),
                    "total": f"{line.total:.2f}",
                    "s": f"{perf_counter() - began:.0f}",
                }


def week(horizons: int) -> Iterator[dict[str, str]]:
    import dask.config
    from distributed import LocalCluster

    lines, began, caller = [], perf_counter(), psutil.Process()

    def progress(done: int, _: int) -> None:
        if done and not done % horizons:
            workers_mb = sum(child.memory_info().rss for child in caller.children(recursive=True)) / 1e6
            memory = {"caller and scheduler, MB": caller.memory_info().rss / 1e6, "workers, MB": workers_mb}
            numbers = {"day": done / horizons, "s": perf_counter() - began} | memory
            lines.append({name: f"{value:.0f}" for name, value in numbers.items()})

    with (
        dask.config.set({"distributed.worker.profile.enabled": False}),  # its history would count as growth
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        TemporaryDirectory() as out,
    ):
        address = cluster.scheduler_address
        relaxopf.run_day("paper-case4", out=out, horizons=7 * horizons, scheduler=address, progress=progress)
    yield from lines


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.days", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help="default: all")
    parser.add_argument("--horizons", type=int, default=_A_DAY, help="of a day")
    parser.add_argument("--workers", type=int, default=2, help="for service")
    parser.add_argument("--studies", type=Path, help="the folder of case33_unsafe_cells.toml")
    options = parser.parse_args()
    studies = options.studies and options.studies.resolve()
    parts = {
        "service": service(studies, options.horizons, options.workers),
        "week": week(options.horizons),
    }
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no part is called {unknown.pop()}")
    for name in options.parts or parts:
        print(f"\n## {name}\n")
        _print_table(parts[name])


if __name__ == "__main__":
    main()
