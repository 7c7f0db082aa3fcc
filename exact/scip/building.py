"""What SCIP's models of a feeder share: their settings, their linear rows, and how a search ended."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from pyscipopt import Expr, Model
from pyscipopt.scip import Term

from relaxopf.model.arrays import Floats, Matrix

TIME_LIMIT = "SCIP reached the time limit"
LONGEST_S = 1e19  # SCIP refuses more than 1e20

_FINISHED = ("optimal", "gaplimit", "infeasible")
_STOPPED = {"timelimit": TIME_LIMIT, "memlimit": "SCIP reached its memory limit"}


@dataclass(frozen=True, eq=False)
class Reply:
    """SCIP's word. ``bound`` is ``-inf`` for infeasible, ``inf`` for none."""

    control: Floats | None
    bound: float
    warm_start: str
    stopped: str  # why it ended before reaching the gap, if it did
    nodes: int = 0


def scip_model(gap: float, tolerance: float) -> Model:
    scip = Model()
    scip.hideOutput()
    scip.setParams(
        {
            "limits/gap": gap,
            "limits/absgap": gap,  # the objective is in units of the gap's floor
            "numerics/feastol": tolerance,
            "propagating/obbt/freq": -1,  # two LPs a variable cost more than their bounds save
            "lp/checkprimfeas": False,  # its retries ask more than the LP solver can give
        }
    )
    return scip


def linear_rows(matrix: Matrix, terms: list[Term], size: Floats, per: Floats | float = 1.0) -> list[Any]:
    """Each row of ``matrix @ x / per``, where ``x`` is ``size`` times the variables of ``terms``."""
    divisors = np.repeat(np.broadcast_to(per, matrix.shape[0]), np.diff(matrix.indptr))
    weights = (matrix.data * size[matrix.indices] / divisors).tolist()
    entries = list(zip([terms[i] for i in matrix.indices.tolist()], weights, strict=True))
    return [Expr(dict(entries[first:end])) for first, end in pairwise(matrix.indptr.tolist())]


def row_sizes(matrix: Matrix, size: Floats) -> Floats:
    """Each row's largest coefficient, in the scaled variables."""
    largest = np.full(matrix.shape[0], 1e-300)
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    np.maximum.at(largest, rows, np.abs(matrix.data) * size[matrix.indices])
    return largest


def refused(error: Exception) -> Reply:
    """For a model that SCIP does not take, as with a coefficient from 1e20. Any other error is raised again,
    since SCIP's have no class of their own."""
    if not str(error).startswith("SCIP:"):
        raise error
    return Reply(None, np.inf, "", f"SCIP failed ({error})")


def stopped_reply(scip: Model, money: float, warm_start: str) -> Reply:
    """After a search, and without its control. The objective was in units of ``money``."""
    status, dual = scip.getStatus(), scip.getDualbound()
    bound = -np.inf if status == "infeasible" else dual * money if abs(dual) < 1e19 else np.inf
    stopped = "" if status in _FINISHED else _STOPPED.get(status, f"SCIP stopped ({status})")
    return Reply(None, bound, warm_start, stopped, scip.getNTotalNodes())
