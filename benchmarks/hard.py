"""Single rows where the relaxation is not tight, by each method."""

from __future__ import annotations

import tomllib
from collections.abc import Iterator
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from relaxopf import Study, load_study
from relaxopf.exact.table import solve_rows
from relaxopf.results.table import Settings, Table

_STUDIES = Path(__file__).parents[1] / "tests" / "studies"


def radial(networks: Path) -> Iterator[dict[str, str]]:
    """Each study of the tests at full wind."""
    solve_rows(load_study("paper-case1").problem, np.ones((1, 2)), Settings())  # imports the solvers
    for path in sorted(_STUDIES.glob("*.toml")):
        study = _study(path, networks)
        wind = study.problem.feeder.rated_mw
        runs = {method: _timed(study, wind, method) for method in ("auto", "exact", "cold", "relaxed")}
        table, relaxed = runs["auto"][0], runs.pop("relaxed")[0]
        yield {
            "study": path.stem,
            "optimum": "infeasible"
            if table.rows.status[0] == "infeasible"
            else f"{table.rows.objective[0]:.4f}",
            "relaxation": f"{relaxed.rows.objective[0]:.4f}",
            "tree nodes": str(len(table.certificate.nodes.axis) if table.certificate else 0),
            **{f"{method}, s": f"{seconds:.2f}" for method, (_, seconds) in runs.items()},
        }


def _study(path: Path, networks: Path) -> Study:
    document = tomllib.loads(path.read_text())
    if document["network"] == "feeder41":
        return load_study(document)
    return load_study(document, network=networks / document["network"])


def _timed(study: Study, wind_mw: Any, method: str) -> tuple[Table, float]:
    began = perf_counter()
    return solve_rows(study.problem, wind_mw[None], Settings(method)), perf_counter() - began
