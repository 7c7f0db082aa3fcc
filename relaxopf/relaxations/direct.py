"""A cone program with a linear cost and no semidefinite block, handed to Clarabel without CVXPY.

A tree whose every node has another program would spend most of its time in CVXPY's compiler.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from relaxopf.model.arrays import Bools, Floats, slices
from relaxopf.model.deadline import NEVER, Deadline
from relaxopf.proof.cones import ConeProgram
from relaxopf.relaxations.solver import new_solver, unless_panic


@dataclass(frozen=True, eq=False)
class Answer:
    status: str  # Clarabel's
    x: Floats
    dual: Floats  # for ``lower_bound``, which alone proves anything

    @property
    def has_point(self) -> bool:
        return "Infeasible" not in self.status and bool(np.isfinite(self.x).all())


def solve_directly(
    program: ConeProgram, scale: Floats, boxed: Bools, options: Mapping[str, Any], deadline: Deadline = NEVER
) -> Answer | None:
    """``scale`` is each variable's typical size, and the solver gets the box of those that are ``boxed``."""
    blocks, cones, order = list(program.constraints.values()), list[Any](), []
    for block, place in zip(blocks, slices([len(block.rows) for block in blocks]), strict=True):
        order.append(np.arange(place.start, place.stop).reshape(block.width, -1).T.ravel())  # cone by cone
        if block.kind == "second_order":
            cones += [clarabel.SecondOrderConeT(block.width)] * (len(block.rows) // block.width)
        elif len(block.rows):
            cones.append(
                (clarabel.ZeroConeT if block.kind == "zero" else clarabel.NonnegativeConeT)(len(block.rows))
            )
    rows = sparse.vstack([block.rows.matrix for block in blocks], format="csr")[
        by_cone := np.concatenate(order)
    ]
    rows.data *= np.r_[1, scale][rows.indices]
    linear = np.repeat([block.width == 1 for block in blocks], [len(block.rows) for block in blocks])
    largest = abs(rows).max(axis=1).toarray().ravel()
    per = 1 / np.where(linear & (largest > 0), largest, 1)
    rows.data *= per.repeat(np.diff(rows.indptr))

    lo, hi, unit = program.box.lo / scale, program.box.hi / scale, sparse.eye_array(len(scale), format="csr")
    point = boxed & (hi - lo <= 1e-12 * np.abs(hi) + 1e-100)  # it has no interior
    ranged, columns = boxed & ~point, rows.tocsc()
    matrix = sparse.vstack([-columns[:, 1:], unit[point], -unit[ranged], unit[ranged]], format="csc")
    sides = np.r_[columns[:, :1].toarray().ravel(), hi[point], -lo[ranged], hi[ranged]]
    cones += [clarabel.ZeroConeT(int(point.sum())), clarabel.NonnegativeConeT(2 * int(ranged.sum()))]
    cost = program.cost.matrix.toarray()[0, 1:] * scale
    money, timed = (
        np.abs(cost).max() or 1.0,
        {**options, "time_limit": min(max(deadline.seconds_left, 1), 1e9)},
    )
    if not np.isfinite(matrix.data).all() or not np.isfinite(sides).all():
        return None
    if (raw := unless_panic(lambda: new_solver(cost / money, matrix, sides, cones, timed).solve())) is None:
        return None
    dual = np.zeros(program.dual_size)
    dual[0], dual[1 + by_cone] = (
        "PrimalInfeasible" not in str(raw.status),
        np.array(raw.z[: len(per)]) * per * money,
    )
    return Answer(str(raw.status), np.array(raw.x) * scale, np.nan_to_num(dual, posinf=0, neginf=0))
