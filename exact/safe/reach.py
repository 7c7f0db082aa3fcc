"""The largest demand error at which all cells of a table stay safe (docs/safe-tables.md, "Demand")."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from relaxopf.exact.safe.search import Cases, broken, corner_cases, search_cells
from relaxopf.model.arrays import Floats
from relaxopf.model.deadline import Deadline
from relaxopf.model.problem import Problem
from relaxopf.proof.cells import Served

_ERRORS = np.r_[0:100, 100:1000:10, 1000:10001:100] / 1e4  # two digits, and steps of at least 0.01%
_PROOFS = 8
_BUDGET = 300


def safe_error(problem: Problem, policy: str, served: Served, known: float, deadline: Deadline) -> float:
    """Proved, and at least ``known``: an error at which all cells are safe, or NaN for none.

    Power flows find the largest error that the cases in hand allow. If its proof fails, that gives new cases.
    """
    errors, cases = _ERRORS[~(known >= _ERRORS)], corner_cases(problem, served, 1.0)
    for _ in range(_PROOFS):
        if deadline.passed:
            break
        errors = errors[: _unbroken(problem, policy, served, cases, errors)]
        if not len(errors):
            break
        found = search_cells(problem, policy, served, errors[-1], _BUDGET, deadline)
        if (found.verdict == "safe").all():
            return float(errors[-1])
        cases = found.breaches
        errors = errors[:-1] if len(cases.cell) else errors[errors < 0.8 * errors[-1]]
    else:
        if (
            np.isnan(known)
            and (search_cells(problem, policy, served, 0.0, deadline=deadline).verdict == "safe").all()
        ):
            return 0.0
    return known


def _unbroken(problem: Problem, policy: str, served: Served, cases: Cases, errors: Floats) -> int:
    """How many of the ascending ``errors`` break none of the cases, by bisection."""
    low, high, middle = 0, len(errors), 0  # a limit is often met exactly, so the least comes first
    while low < high:
        scaled = replace(cases, deviation=np.sign(cases.deviation) * errors[middle])
        breaches = broken(problem, policy, served, scaled)
        if len(breaches.cell):
            cases, high = breaches, middle
        else:
            low = middle + 1
        middle = (low + high) // 2
    return low
