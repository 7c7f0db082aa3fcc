"""A cone program as a CVXPY problem with named parts, and Clarabel's answer as a dual vector."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from math import isqrt
from operator import eq, ge, le
from types import SimpleNamespace
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones
from scipy import sparse

from relaxopf.model.arrays import Floats, Ints, Matrix, slices
from relaxopf.model.deadline import NEVER, Deadline
from relaxopf.proof.cones import ConeProgram, Cones, pack, unpack
from relaxopf.proof.intervals import Interval
from relaxopf.relaxations.solver import STOPPED, new_solver, solved, unless_panic

_KINDS = "zero", "nonnegative", "second_order"


@dataclass(frozen=True, eq=False)
class Conic:
    """``problem`` minimises the program's cost divided by ``cost_scale``, over ``x = scale * z``."""

    program: ConeProgram
    problem: cp.Problem
    variables: dict[str, cp.Expression]  # in the program's units
    constraints: dict[str, list[cp.Constraint]]  # one a block, or one a semidefinite matrix
    z: cp.Variable
    scale: Floats
    cost_scale: float
    row_scales: dict[str, Floats]  # each cone's rows were divided by this
    box: Interval  # what the solver is given, in ``z``


@dataclass(frozen=True, eq=False)
class ConicAnswer:
    """Clarabel's last iterate, however it ended. Only ``lower_bound(program, dual)`` proves anything."""

    status: str  # Clarabel's: Solved, AlmostSolved, PrimalInfeasible, InsufficientProgress, STOPPED, ...
    x: Floats
    cost: float
    by_block: dict[str, Floats]  # the multipliers

    @property
    def dual(self) -> Floats:
        """Its weight is 0 where Clarabel found the program infeasible."""
        return np.concatenate([[0.0 if "PrimalInfeasible" in self.status else 1.0], *self.by_block.values()])


def to_cvxpy(
    program: ConeProgram,
    *,
    unboxed: Collection[str] = (),
    imposed: Interval | None = None,
    scale: Floats | None = None,
    cost_scale: float = 1.0,
    scale_rows: bool = False,
) -> Conic:
    """The solver gets the box, or ``imposed`` in its place, but not on the blocks ``unboxed``.

    ``scale`` is each variable's typical size.
    """
    size = len(program.box.lo)
    scale = np.ones(size) if scale is None else scale
    z, unscale = cp.Variable(size, name="z"), sparse.diags_array(np.concatenate([[1.0], scale]))
    constraints, row_scales = {}, {}
    for name, block in program.constraints.items():
        if len(block.rows):
            rows = block.rows.matrix @ unscale
            row_scales[name] = _largest(rows, block) if scale_rows else np.ones(len(block.rows))
            constraints[name] = _constraints(block, sparse.diags_array(1 / row_scales[name]) @ rows, z)
    box = program.box if imposed is None else imposed
    lo, hi = box.lo / scale, box.hi / scale
    for name in unboxed:
        lo[program.variables[name]], hi[program.variables[name]] = -np.inf, np.inf
    constraints["box"] = [holds(z[at], end) for holds, at, end in _ends(Interval(lo, hi)) if len(at)]

    cost = cp.sum(_affine(program.cost.matrix @ unscale / cost_scale, z))
    if program.square is not None and program.square.any():
        at = np.flatnonzero(program.square)
        cost += (program.square * scale**2 / cost_scale)[at] @ cp.square(z[at])
    problem = cp.Problem(cp.Minimize(cost), [part for parts in constraints.values() for part in parts])
    variables: dict[str, cp.Expression] = {
        name: cp.multiply(scale[at], z[at]) for name, at in program.variables.items() if at.stop > at.start
    }
    return Conic(program, problem, variables, constraints, z, scale, cost_scale, row_scales, Interval(lo, hi))


def solve_conic(
    conic: Conic,
    options: Mapping[str, Any] | None = None,
    extra: Sequence[cp.Constraint] = (),
    deadline: Deadline = NEVER,
) -> ConicAnswer:
    """Solve with Clarabel's ``options``. The dual vector leaves out the ``extra`` constraints."""
    problem = conic.problem
    if extra:
        problem = cp.Problem(problem.objective, [*problem.constraints, *extra])
    if deadline.passed:
        return _no_answer(conic, STOPPED)
    data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts={})
    if deadline.passed:
        return _no_answer(conic, STOPPED)
    cones = dims_to_solver_cones(data["dims"])
    options = {"chordal_decomposition_enable": False, **(options or {})}
    raw = solved(lambda: new_solver(data["c"], data["A"], data["b"], cones, options, data.get("P")), deadline)
    if raw is None:
        return _no_answer(conic, "Panic")

    # CVXPY drops the iterate of a solve that ends badly, though it may prove a bound or infeasibility.
    kept = {name: getattr(raw, name) for name in ("x", "z", "s", "obj_val", "solve_time", "iterations")}
    solution = chain.invert(SimpleNamespace(status="Solved", **kept), inverse)
    problem.unpack(solution)
    by_block = {
        name: _multipliers(
            conic.program.constraints[name], conic.constraints[name], conic.cost_scale / row_scale
        )
        for name, row_scale in conic.row_scales.items()
    }
    x = np.nan_to_num(np.asarray(conic.z.value)) * conic.scale
    return ConicAnswer(str(raw.status), x, float(solution.opt_val) * conic.cost_scale, by_block)


class Compiled:
    """A program with a linear cost and no semidefinite block, as CVXPY hands it to Clarabel, to be solved
    with other constants. CVXPY's parameters would take longer to apply than Clarabel takes to solve.

    Clarabel takes equations, then inequalities, then cones, each with its entries together.
    """

    def __init__(self, conic: Conic) -> None:
        data = conic.problem.get_problem_data(cp.CLARABEL, solver_opts={})[0]
        self.conic = conic
        self.matrix = data["A"]
        self.sides = data["b"]
        self.cones = dims_to_solver_cones(data["dims"])
        self.ends = [at for _, at, _ in _ends(conic.box)]
        blocks = {name: conic.program.constraints[name] for name in conic.row_scales}
        parts = [(_KINDS.index(block.kind), name, len(block.rows)) for name, block in blocks.items()]
        parts += [(min(side, 1), f"box {side}", len(at)) for side, at in enumerate(self.ends)]
        _, names, sizes = zip(*sorted(parts, key=lambda part: part[0]), strict=True)
        rows = dict(zip(names, map(np.r_.__getitem__, slices(sizes)), strict=True))
        self.box_rows = np.concatenate([rows[f"box {side}"] for side in range(3)])
        self.rows = {name: rows[name].reshape(-1, block.width).T.ravel() for name, block in blocks.items()}
        self.per_row = {
            name: (-1 if block.kind == "zero" else 1) / conic.row_scales[name]
            for name, block in blocks.items()
        }
        constants = {name: block.rows.at(0 * conic.scale) for name, block in blocks.items()}
        if not np.allclose(self._sides(constants, conic.box), self.sides):
            raise RuntimeError("CVXPY orders a program's rows in a way that relaxopf does not know")

    def solve(
        self,
        cost: Floats,
        constants: Mapping[str, Floats],
        box: Interval,
        options: Mapping[str, Any],
        further: tuple[Floats, Floats] | None = None,
    ) -> ConicAnswer:
        """With the constant terms of some blocks replaced, and the finite ends of the box.

        ``further`` has the rows of ``F x = 0`` and of ``G x >= 0``, whose multipliers are not kept.
        """
        scale = self.conic.scale
        size = np.abs(cost * scale).max() or 1.0
        sides = self._sides(constants, Interval(box.lo / scale, box.hi / scale))
        matrix, cones = self.matrix, self.cones
        if further is not None:
            rows = np.vstack(further) * scale
            matrix, sides = (
                sparse.vstack([matrix, sparse.csc_array(-rows)], format="csc"),
                np.r_[sides, np.zeros(len(rows))],
            )
            cones = [*cones, clarabel.ZeroConeT(len(further[0])), clarabel.NonnegativeConeT(len(further[1]))]
        raw = unless_panic(lambda: new_solver(cost * scale / size, matrix, sides, cones, options).solve())
        if raw is None:
            return _no_answer(self.conic, "Panic")
        x, z = np.array(raw.x) * scale, np.array(raw.z) * size
        return ConicAnswer(
            str(raw.status), x, cost @ x, {name: z[at] * self.per_row[name] for name, at in self.rows.items()}
        )

    def _sides(self, constants: Mapping[str, Floats], box: Interval) -> Floats:
        sides, (fixed, floors, ceilings) = self.sides.copy(), self.ends
        sides[self.box_rows] = np.concatenate([box.lo[fixed], -box.lo[floors], box.hi[ceilings]])
        for name, values in constants.items():
            sides[self.rows[name]] = values * self.per_row[name]
        return sides


def _no_answer(conic: Conic, status: str) -> ConicAnswer:
    return ConicAnswer(
        status, 0 * conic.scale, np.nan, {name: 0 * rows for name, rows in conic.row_scales.items()}
    )


def _ends(box: Interval) -> list[tuple[Any, Ints, Floats]]:
    """The relation, the variables and the values of the box's equations, floors and ceilings.

    A range that is a point but for rounding becomes an equation, as it has no interior.
    """
    lo, hi = box.lo, box.hi
    fixed = np.isfinite(hi - lo) & (np.abs(hi - lo) <= 1e-12 * np.abs(hi) + 1e-100)
    sides = (eq, lo, fixed), (ge, lo, ~fixed & np.isfinite(lo)), (le, hi, ~fixed & np.isfinite(hi))
    return [(holds, np.flatnonzero(at), end[at]) for holds, end, at in sides]


def _affine(rows: Matrix, z: cp.Variable) -> cp.Expression:
    rows = sparse.csr_array(rows)
    return rows[:, 1:] @ z + rows[:, [0]].toarray().ravel()


def _largest(rows: Matrix, block: Cones) -> Floats:
    """For each row, the largest coefficient in its cone."""
    largest = abs(rows).max(axis=1).toarray().reshape(block.width, -1).max(axis=0)
    return np.tile(np.where(largest > 0, largest, 1.0), block.width)


def _constraints(block: Cones, rows: Matrix, z: cp.Variable) -> list[cp.Constraint]:
    count = len(block.rows) // block.width
    if block.kind == "zero":
        return [_affine(rows, z) == 0]
    if block.kind == "nonnegative":
        return [_affine(rows, z) >= 0]
    if block.kind == "second_order":
        parts = cp.reshape(_affine(rows[count:], z), (block.width - 1, count), order="C")
        return [cp.SOC(_affine(rows[:count], z), parts, axis=0)]
    shape, to_real = (2 * isqrt(block.width),) * 2, _real_form(block.width)
    return [
        cp.PSD(cp.reshape(_affine(to_real @ rows[np.arange(k, len(block.rows), count)], z), shape, order="C"))
        for k in range(count)
    ]


def _real_form(width: int) -> Matrix:
    """Takes a packed Hermitian ``W`` to ``[[Re W, -Im W], [Im W, Re W]]``, semidefinite when ``W`` is."""
    w = unpack(np.eye(width))
    return sparse.csr_array(np.block([[w.real, -w.imag], [w.imag, w.real]]).reshape(width, -1).T)


def _multipliers(block: Cones, constraints: Sequence[cp.Constraint], unscale: Floats) -> Floats:
    """The block's part of the dual vector."""
    values = [constraint.dual_value for constraint in constraints]
    if block.kind == "second_order":
        return np.nan_to_num(np.concatenate([np.ravel(part) for part in values[0]]) * unscale)
    if block.kind != "semidefinite":
        return np.nan_to_num(np.ravel(values[0]) * unscale * (-1 if block.kind == "zero" else 1))
    n = isqrt(block.width)
    real = np.nan_to_num(np.array(values) * unscale[: len(values), None, None], posinf=0, neginf=0)
    y = real[:, :n, :n] + real[:, n:, n:] + 1j * (real[:, n:, :n] - real[:, :n, n:])
    eigenvalues, vectors = np.linalg.eigh(y)
    factor = np.linalg.qr(np.sqrt(np.maximum(eigenvalues, 0))[:, :, None] * vectors.conj().mT, mode="r")
    factor *= np.exp(-1j * np.angle(np.diagonal(factor, axis1=1, axis2=2)))[:, :, None]  # a real diagonal
    return pack(factor + np.triu(factor, 1).conj().mT).ravel()
