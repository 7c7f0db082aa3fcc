"""Whole tables by ``exact`` beside ``cold``."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from time import process_time

from relaxopf import build_table, load_study, solve


def scip(names: Sequence[str]) -> Iterator[dict[str, str]]:
    """One process, in CPU seconds. SCIP agrees where its own bound is within the gap of the optimum."""
    solve("paper-case1", [1, 1], method="exact")  # imports the solvers
    for name in names:
        study, seconds, rows = load_study(name), {}, {}
        for method in ("auto", "exact", "cold"):
            began = process_time()
            rows[method] = build_table(study, method=method, workers=1).rows
            seconds[method] = process_time() - began
        exact = rows["exact"]
        allowed = 1e-5 * study.problem.gap_scale(exact["objective"].to_numpy())
        agrees = (exact["scip_bound"] - exact["objective"] <= allowed) | (
            exact["scip_bound"] == float("-inf")
        )
        yield {
            "study": study.name,
            **{f"{method}, s": f"{spent:.2f}" for method, spent in seconds.items()},
            "cold / exact": f"{seconds['cold'] / seconds['exact']:.1f}",
            "rows that SCIP searched": str((exact["scip_nodes"] > 0).sum()),
            "rows where it agrees": f"{agrees.sum()} of {len(exact)}",
        }
