"""The best dual vector for a box: Clarabel solves the cone program whose constraints are the checker's cuts.

Nothing here is trusted. A vector counts only through the bound that ``upper_bound`` finds for it.
Each constraint is written as ``G x + h`` in a cone, so that its multiplier is the dual vector's own.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from relaxopf.model.arrays import Floats, Ints, Matrix, slices
from relaxopf.model.branchflow import BranchFlow, branch_flow, objective, right_side
from relaxopf.model.problem import Feeder, Problem
from relaxopf.proof.duality import dual_layout, rating_weights, w_box
from relaxopf.proof.intervals import Interval
from relaxopf.proof.loops import loop_cuts
from relaxopf.proof.sweep import rating_excess
from relaxopf.relaxations.solver import new_solver, unless_panic

_ROOM = 1e-6  # of a row's scale: gives a box without width an interior, and so finite multipliers
_LEAST_PRICE = 1e-4  # of the objective against a variable, both scaled to the box
_OPTIONS: dict[str, Any] = {
    **dict.fromkeys(("presolve_enable", "equilibrate_enable", "iterative_refinement_enable"), False),
    "max_iter": 60,
    "direct_solve_method": "qdldl",
}


@dataclass(frozen=True, eq=False)
class Answer:
    dual: Floats  # of weight 0 if the program has no point
    x: Floats | None


@dataclass(frozen=True, eq=False)
class _Rows:
    """``G x + h``, with ``G`` by its entries."""

    row: Ints
    column: Ints
    value: Floats
    h: Floats


def _of_matrix(matrix: Matrix, h: Floats) -> _Rows:
    entries = sparse.coo_array(matrix)
    return _Rows(entries.row, entries.col, entries.data, h)


def _of_terms(h: Floats, *terms: tuple[Ints, Floats | float]) -> _Rows:
    """Row i is ``h[i]`` plus, for each term, ``value[i] * x[column[i]]``."""
    values = [np.broadcast_to(value, h.shape) for _, value in terms]
    columns = [column for column, _ in terms]
    return _Rows(np.tile(np.arange(len(h)), len(terms)), np.concatenate(columns), np.concatenate(values), h)


def _interleaved(parts: list[_Rows]) -> _Rows:
    """The first row of each part, then the second of each, and so on: cone by cone."""
    rows = [part.row * len(parts) + place for place, part in enumerate(parts)]
    columns, values = [part.column for part in parts], [part.value for part in parts]
    h = np.column_stack([part.h for part in parts]).ravel()
    return _Rows(np.concatenate(rows), np.concatenate(columns), np.concatenate(values), h)


@lru_cache(maxsize=8)
def _constant_rows(feeder: Feeder) -> tuple[_Rows, _Rows]:
    model = branch_flow(feeder)
    equations, power_factors = (
        _of_matrix(-rows, np.zeros(rows.shape[0])) for rows in (model.equations, model.power_factors)
    )
    return equations, power_factors


class NodeProgram:
    """The program of one box. With a ``cutoff``, only its points that earn at least that much."""

    @np.errstate(invalid="ignore")  # an infinite box gives rows that ``_maximise`` refuses
    def __init__(
        self, problem: Problem, box: Interval, branched: Interval, cutoff: float | None = None
    ) -> None:
        """``box`` has one column; ``branched`` is what the tree's branches on variables say of it."""
        self.model = model = branch_flow(problem.feeder)
        self.c, self.box, self._solver = objective(model, problem), box[:, 0], None
        self.frame = _Frame(model, box)
        equations, power_factors = _constant_rows(problem.feeder)
        linear = {
            "y": _Rows(equations.row, equations.column, equations.value, right_side(model, problem)),
            "mu": power_factors,
            **self._secants(w_box(model, box)[:, 0]),
            **self._loops(problem.feeder, box),
            **self._devices(),
            **self._ends(branched[:, 0]),
        }
        if cutoff is not None:
            used = np.flatnonzero(self.c)
            linear["cutoff"] = _Rows(0 * used, used, self.c[used], np.array([problem.constant - cutoff]))
        self._assemble(linear, {"cones": self.frame.cones(), "ratings": self._ratings(problem.feeder, box)})

    def best(self, tolerance: float) -> Answer | None:
        """The vector with the lowest bound, within about ``tolerance`` (money an hour)."""
        found = self._maximise(self.c, tolerance)
        if found is None:
            return None
        multipliers, x = found
        return Answer(self._vector(multipliers, 0.0 if x is None else 1.0), x)

    def furthest(self, variable: int, sign: int) -> Answer | None:
        """A vector whose bound falls below the cutoff as soon as can be, as ``sign * x[variable]`` rises."""
        direction = np.zeros(len(self.c))
        direction[variable] = sign / self.frame.scale[variable]
        found = self._maximise(direction, 2e-3)
        if found is None:
            return None
        multipliers, x = found
        cutoff = self._place["cutoff"].start
        least = _LEAST_PRICE * self._row_scale[cutoff] * (1 if x is not None else 1e-6)
        return Answer(self._vector(multipliers / max(multipliers[cutoff], least), 1.0), x)

    def _secants(self, w: Interval) -> dict[str, _Rows]:
        frame, lo, hi = self.frame, self.box.lo, self.box.hi
        p, q, ell = frame.p, frame.q, frame.ell
        one = _ROOM * frame.reach**2 - lo[p] * hi[p] - lo[q] * hi[q]
        flows = (p, lo[p] + hi[p]), (q, lo[q] + hi[q])
        return {
            name: _of_terms(one + end * w_end, *flows, (ell, -w_end), (frame.v, -end * frame.turns))
            for name, end, w_end in (("low", lo[ell], w.lo), ("high", hi[ell], w.hi))
        }

    def _loops(self, feeder: Feeder, box: Interval) -> dict[str, _Rows]:
        if self.model.radial:
            return {}
        cuts, frame = loop_cuts(feeder, box), self.frame
        self._cut_loops = loops = np.flatnonzero(np.isfinite(cuts.hi - cuts.lo)[:, 0])
        signs = sparse.coo_array(cuts.signs[loops])
        line, row = signs.col, np.tile(signs.row, 3)
        column = np.concatenate([frame.p[line], frame.q[line], frame.v[line]])
        value = np.concatenate(
            [signs.data * slope[line] for slope in (cuts.p[:, 0], cuts.q[:, 0], cuts.w[:, 0] * frame.turns)]
        )
        return {
            "below": _Rows(row, column, -value, cuts.hi[loops, 0]),
            "above": _Rows(row, column, value, -cuts.lo[loops, 0]),
        }

    def _devices(self) -> dict[str, _Rows]:
        """Each effect lies between ``v`` times the ends of its gain. The checker finds their multipliers."""
        at, gain = self.model.at, self.box[self.model.at.gain]
        effect, v = np.r_[at.effect], at.v.start + self.model.devices.bus
        if not len(v):
            return {}
        room = _ROOM * self.frame.scale[effect]
        return {
            "least_gain": _of_terms(room, (effect, 1.0), (v, -gain.lo)),
            "most_gain": _of_terms(room, (effect, -1.0), (v, gain.hi)),
        }

    def _ends(self, branched: Interval) -> dict[str, _Rows]:
        """The sides of the box that the other constraints do not imply."""
        model, at, box = self.model, self.model.at, self.box
        always = np.full(at.size, not model.radial)
        always[at.u] = always[at.gain] = always[at.v0] = True
        always[at.ell] = always[at.effect] = False
        lower, upper = np.fmax(model.lower, branched.lo), np.fmin(model.upper, branched.hi)
        lower[at.ell] = branched.lo[at.ell]
        room = _ROOM * self.frame.scale * (box.hi - box.lo < _ROOM * self.frame.scale)
        low, high = np.flatnonzero(always | (box.lo <= lower)), np.flatnonzero(always | (box.hi >= upper))
        return {
            "floors": _of_terms((room - box.lo)[low], (low, 1.0)),
            "ceilings": _of_terms((room + box.hi)[high], (high, -1.0)),
        }

    def _ratings(self, feeder: Feeder, box: Interval) -> _Rows:
        """The ratings that the box may exceed, as ``(t + 1, t - 1, 2 P / R, 2 Q / R)`` with t = v or 1."""
        ratings = self.model.ratings
        self._near = near = np.flatnonzero(rating_excess(feeder, self.model, box, 0.0).hi[:, 0] > 0)
        if not len(near):
            return _of_terms(np.zeros(0), (near, 0.0))
        size, by_current = (ratings.power + ratings.current)[near], 1.0 * (ratings.current[near] > 0)
        t = ratings.v[near] * by_current[:, None]
        flows = [_of_matrix(flow[near] * (2 / size)[:, None], 0 * size) for flow in (ratings.p, ratings.q)]
        return _interleaved([_of_matrix(t, 2 - by_current), _of_matrix(t, -by_current), *flows])

    def _assemble(self, linear: dict[str, _Rows], conic: dict[str, _Rows]) -> None:
        """In the frame's coordinates, each linear row scaled to a largest entry of 1."""
        blocks = linear | conic
        self._place = dict(zip(blocks, slices([len(block.h) for block in blocks.values()]), strict=True))
        row = np.concatenate([block.row + self._place[name].start for name, block in blocks.items()])
        column, value, h = (
            np.concatenate([getattr(block, name) for block in blocks.values()])
            for name in ("column", "value", "h")
        )
        rows = sparse.csr_array((value, (row, column)), (len(h), len(self.c)))
        matrix, self._linear = (rows @ self.frame.matrix).tocsc(), self._place["cones"].start
        largest = np.zeros(len(h))
        np.maximum.at(largest, matrix.indices, np.abs(matrix.data))
        largest[self._linear :] = 1
        self._row_scale = 1 / np.where(largest > 0, largest, 1)
        matrix.data *= -self._row_scale[matrix.indices]
        matrix.sort_indices()
        self._matrix, self._sides = matrix, self._row_scale * (rows @ self.frame.centre + h)

    def _maximise(self, direction: Floats, tolerance: float) -> tuple[Floats, Floats | None] | None:
        """The multipliers of the rows as written, and the point."""
        cost = -(direction @ self.frame.matrix)
        size = np.abs(cost).max() or 1.0
        if not (np.isfinite(self._matrix.data).all() and np.isfinite(self._sides).all()):
            return None
        raw = unless_panic(lambda: self._clarabel(cost / size, tolerance / size))
        if raw is None or not np.isfinite(raw.z).all():
            self._solver = None
            return None
        x = None if "PrimalInfeasible" in str(raw.status) else self.frame.centre + self.frame.matrix @ raw.x
        return size * self._row_scale * np.array(raw.z), x

    def _clarabel(self, cost: Floats, tolerance: float) -> Any:
        if self._solver is not None:
            self._solver.update(q=cost)
            return self._solver.solve()
        gap = float(np.clip(tolerance, 1e-9, 2e-3))
        options = _OPTIONS | {"tol_gap_abs": gap, "tol_feas": max(gap / 100, 1e-9)}
        equations = self._place["y"].stop
        cones = [clarabel.ZeroConeT(equations), clarabel.NonnegativeConeT(self._linear - equations)]
        cones += [clarabel.SecondOrderConeT(4)] * ((len(self._sides) - self._linear) // 4)
        self._solver = solver = new_solver(cost, self._matrix, self._sides, cones, options)
        return solver.solve()

    def _vector(self, multipliers: Floats, weight: float) -> Floats:
        layout = dual_layout(self.model)
        part = {name: multipliers[place] for name, place in self._place.items()}
        dual = np.zeros(layout.lines.stop)
        dual[0], dual[layout.y], dual[layout.mu] = weight, part["y"], part["mu"]
        by_rating = np.zeros((4, len(self.model.ratings.power)))
        by_rating[:, self._near] = part["ratings"].reshape(-1, 4).T
        dual[layout.nu.start : layout.beta.stop] = rating_weights(self.model, by_rating)
        if not self.model.radial:
            dual[layout.loops][self._cut_loops] = part["below"] - part["above"]
        dual[layout.lines] = np.concatenate([*self.frame.tangents(part["cones"]), part["low"], part["high"]])
        return dual


class _Frame:
    """Coordinates in which a box of any size looks alike: ``x = centre + matrix @ z``.

    A line's ``ell`` is measured from the cone's tangent at the centre, ``p = a w`` and ``q = b w``. That
    height is of the size of the box's width squared, which the solver could not resolve in ``ell`` itself.
    """

    def __init__(self, model: BranchFlow, box: Interval) -> None:
        at, every = model.at, np.arange(model.at.size)
        self.p = every[at.p]
        self.q = every[at.q]
        self.ell = every[at.ell]
        self.v = every[at.v][model.lines.down]
        self.turns = model.lines.down_scale
        self.centre, radius = (box.lo + box.hi)[:, 0] / 2, (box.hi - box.lo)[:, 0] / 2
        self.scale = np.maximum(
            radius, 1e-3 * radius[: at.p0].max() + 1e-5 * np.abs(self.centre[: at.v.start]).max() + 1e-12
        )
        self.scale[at.v] = np.maximum(radius[at.v], 1e-3 * radius[at.v].max() + 1e-6)
        w = self.turns * self.centre[self.v]
        self.a, self.b = a, b = self.centre[at.p] / w, self.centre[at.q] / w
        self.reach = np.hypot(self.scale[at.p], self.scale[at.q]) + np.hypot(a, b) * self.scale[self.v]
        self.centre[at.ell], self.scale[at.ell] = (a**2 + b**2) * w, self.reach**2
        column = np.concatenate([every, self.p, self.q, self.v])
        value = (
            np.concatenate([np.ones(at.size), 2 * a, 2 * b, -(a**2 + b**2) * self.turns]) * self.scale[column]
        )
        self.matrix = sparse.csr_array(
            (value, (np.append(every, np.tile(self.ell, 3)), column)), (at.size, at.size)
        )

    def cones(self) -> _Rows:
        """``(p - a w)^2 + (q - b w)^2 <= height * w``, which is ``p^2 + q^2 <= ell * w``."""
        a, b, per, zero = self.a, self.b, 1 / self.reach, 0 * self.reach
        height = (self.ell, per**2), (self.p, -2 * a * per**2), (self.q, -2 * b * per**2)
        bend = (a**2 + b**2) * per**2
        sides = [_of_terms(zero, *height, (self.v, (bend + sign) * self.turns)) for sign in (1, -1)]
        sides += [
            _of_terms(zero, (flow, 2 * per), (self.v, -2 * per * slope * self.turns))
            for flow, slope in ((self.p, a), (self.q, b))
        ]
        return _interleaved(sides)

    def tangents(self, multipliers: Floats) -> tuple[Floats, Floats, Floats]:
        """The weight and the point of the tangent that the multipliers of each cone amount to."""
        plus, minus, by_p, by_q = multipliers.reshape(-1, 4).T
        weight = np.maximum(plus + minus, 1e-30)
        return (
            weight / self.reach**2,
            self.a - by_p * self.reach / weight,
            self.b - by_q * self.reach / weight,
        )
