"""The largest demand error at which all cells of a table stay safe (docs/safe-tables.md, "Demand")."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from relaxopf.exact.robust.cells import Cases, broken, corner_cases, search_cells
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Floats, take
from relaxopf.model.deadline import Deadline
from relaxopf.model.problem import Problem
from relaxopf.proof.cells import CellControls
from relaxopf.results.status import CellVerdict

_ERRORS = np.r_[0:100, 100:1000:10, 1000:10001:100] / 1e4  # two digits, and steps of at least 0.01%


def safe_error(
    problem: Problem, policy: str, in_cells: CellControls, known: float, deadline: Deadline
) -> float:
    """Proved, and at least ``known``: an error at which all cells are safe, or NaN for none.

    Power flows find the largest error that the cases in hand allow. If its proof fails, that gives new cases.
    """
    errors, cases = _ERRORS[~(known >= _ERRORS)], corner_cases(problem, in_cells, 1.0)
    windiest = take(cases, cases.cell < 2)  # there a limit is often met exactly, which allows no error
    if not deadline.passed and not _unbroken(problem, policy, in_cells, windiest, errors[:1]):
        return known
    for _ in range(TUNING.margin_proofs):
        if deadline.passed:
            break
        errors = errors[: _unbroken(problem, policy, in_cells, cases, errors)]
        if not len(errors):
            break
        found = search_cells(problem, policy, in_cells, errors[-1], TUNING.cell_work, deadline)
        if (found.verdict == CellVerdict.SAFE).all():
            return float(errors[-1])
        cases = found.breaches
        errors = errors[:-1] if len(cases.cell) else errors[errors < TUNING.margin_step * errors[-1]]
    else:
        if (
            np.isnan(known)
            and (
                search_cells(problem, policy, in_cells, 0.0, deadline=deadline).verdict == CellVerdict.SAFE
            ).all()
        ):
            return 0.0
    return known


def _unbroken(problem: Problem, policy: str, in_cells: CellControls, cases: Cases, errors: Floats) -> int:
    """How many of the ascending ``errors`` break none of the cases, by bisection."""
    low, high, middle = 0, len(errors), 0  # a limit is often met exactly, so the least comes first
    while low < high:
        scaled = replace(cases, deviation=np.sign(cases.deviation) * errors[middle])
        breaches = broken(problem, policy, in_cells, scaled)
        if len(breaches.cell):
            cases, high = breaches, middle
        else:
            low = middle + 1
        middle = (low + high) // 2
    return low
