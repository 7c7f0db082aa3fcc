"""Solve a case's relaxation for the dual vector that gives the best checked bound."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from relaxopf.dispatch.checked.pairs import Pairs
from relaxopf.model.arrays import Floats
from relaxopf.model.deadline import Deadline
from relaxopf.proof.affine import Affine, identity, stack
from relaxopf.proof.cones import ConeProgram, in_dual_cones, lower_bound
from relaxopf.proof.intervals import Interval
from relaxopf.relaxations.conic import ConicAnswer, solve_conic, to_cvxpy

_ROUNDS = 4
_LOOSE = 1e5  # an end of the box beyond this, in per unit, would only spoil Clarabel's scaling


@dataclass(frozen=True, eq=False)
class Relaxed:
    name: str
    program: ConeProgram
    pairs: Pairs
    bound: float  # checked; inf where the dual vector proves the case infeasible
    dual: Floats
    x: Floats | None  # Clarabel's point, if it claims one
    status: str


def box_bound(name: str, program: ConeProgram, pairs: Pairs, status: str) -> Relaxed:
    """What the variables' ranges alone prove."""
    idle = np.eye(1, program.dual_size)[0]
    return Relaxed(name, program, pairs, lower_bound(program, idle), idle, None, status)


def relax(unsolved: Relaxed, money: float, deadline: Deadline, *, feasible: bool) -> Relaxed:
    """``money`` is a typical cost of one per unit of power. A case that is known to be ``feasible`` is
    spared the search for a proof that it is not."""
    program = unsolved.program
    if not (answers := _rounds(program, money, deadline)):
        return unsolved
    duals, first = [unsolved.dual, *(answer.dual for answer in answers)], answers[0]
    if not feasible and "Solved" not in first.status and max(lower_bound(program, d) for d in duals) < np.inf:
        duals += [
            np.concatenate([[0.0], a.dual[1:]]) for a in _rounds(_least_shortage(program), 1.0, deadline)
        ]
    bounds = [lower_bound(program, dual) for dual in duals]
    best, x = int(np.argmax(bounds)), first.x if first.dual[0] else None
    return replace(unsolved, bound=bounds[best], dual=duals[best], x=x, status=first.status)


def _rounds(program: ConeProgram, money: float, deadline: Deadline) -> list[ConicAnswer]:
    """Solve, and again with a tilted cost while the box takes a share of the bound.

    A branch without a tight rating has a vast box for its current, so a slope of -1e-9 that Clarabel leaves
    there can spoil the bound. A small reward for that current makes the true slope positive, which costs
    only the reward times the real current.
    """
    ell, most = program.variables["ell"], program.box.hi[program.variables["ell"]]
    scale, tilt = np.ones(len(program.box.lo)), np.zeros(len(program.box.lo))
    scale[ell] = np.clip(np.sqrt(most), 1, 1e3)
    worthwhile = 3e-5 if any(b.kind == "semidefinite" for b in program.constraints.values()) else 1e-6
    answers: list[ConicAnswer] = []
    while len(answers) < _ROUNDS and not deadline.passed:
        started = time.monotonic()
        tilted = replace(program, cost=program.cost - identity(len(tilt)).mapped(tilt[None]))
        conic = to_cvxpy(tilted, imposed=_imposed(program), scale=scale, cost_scale=money)
        answers.append(answer := solve_conic(conic, deadline=deadline))
        slope = _slope(program, answer.dual)[ell]
        loss = np.maximum(-slope, 0) * (most - answer.x[ell])
        enough = not loss.sum() > worthwhile * abs(answer.cost)
        if enough or not answer.dual[0] or time.monotonic() - started > deadline.seconds_left:
            break
        reward = 3 * -slope[loss > 0.01 * loss.max()].min()
        vast = (most > 10 * answer.x[ell]) & (reward * most > worthwhile * abs(answer.cost) / len(most))
        tilt[ell] += reward * vast
    return answers


def _imposed(program: ConeProgram) -> Interval:
    """The box, without the flows, which the constraints bound already, and without its vast ends."""
    lo, hi = program.box.lo, program.box.hi
    imposed = Interval(np.where(lo < -_LOOSE, -np.inf, lo), np.where(hi > _LOOSE, np.inf, hi))
    for name in ("p", "q", "ell"):
        imposed.lo[program.variables[name]], imposed.hi[program.variables[name]] = -np.inf, np.inf
    idle = program.box.magnitude < 1e-100  # the current of a joint
    imposed[idle] = program.box[idle]
    return imposed


def _slope(program: ConeProgram, dual: Floats) -> Floats:
    """What the dual vector leaves of the cost's linear part."""
    blocks = list(program.constraints.values())
    rows = stack([program.cost, *(block.rows for block in blocks)])
    with np.errstate(all="ignore"):
        return (rows.matrix.T @ np.concatenate([dual[:1], -in_dual_cones(blocks, dual[1:])[0]]))[1:]


def _least_shortage(program: ConeProgram) -> ConeProgram:
    """The same rows, with a shortage and a surplus in each balance, whose sum is the cost.

    Where that cannot be 0, its dual vector proves the program empty, and can be tilted as a ray cannot.
    """
    size, count = len(program.box.lo), len(program.constraints["balance"].rows)
    added = identity(size + 2 * count)[size:]

    def widened(rows: Affine) -> Affine:
        blank = sparse.csr_array((len(rows), 2 * count))
        return Affine(*(sparse.hstack([part, blank], format="csr") for part in (rows.matrix, rows.error)))

    blocks = {name: replace(block, rows=widened(block.rows)) for name, block in program.constraints.items()}
    blocks["balance"] = replace(
        blocks["balance"], rows=blocks["balance"].rows + added[:count] - added[count:]
    )
    box = Interval(
        np.pad(program.box.lo, (0, 2 * count)), np.append(program.box.hi, np.full(2 * count, np.inf))
    )
    return ConeProgram(program.variables, box, blocks, added.summed(np.zeros(2 * count, int), 1))
