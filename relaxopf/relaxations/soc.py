"""The second-order cone relaxation (docs/relaxations.md, "soc").

The exact methods solve it so often that ``relax`` has CVXPY compile the program once a feeder. Its dual
vectors take the form of a certificate's, in which each bounds every tap of every row.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from relaxopf.model.arrays import Floats
from relaxopf.model.branchflow import Ratings, branch_flow, objective, right_side
from relaxopf.model.deadline import NEVER, Deadline
from relaxopf.model.problem import Feeder, Problem
from relaxopf.proof.bounds import whole_region
from relaxopf.proof.duality import rating_weights, upper_bound
from relaxopf.proof.intervals import Interval
from relaxopf.proof.programs.soc import Scope, soc_program, typical_sizes
from relaxopf.proof.sweep import controls_box, first_box, gain_box, swept_box
from relaxopf.proof.trees import Region
from relaxopf.relaxations.conic import Compiled, ConicAnswer
from relaxopf.relaxations.model import Formulation, Model
from relaxopf.relaxations.taps import TIE, Optimum, TapSearch, optimum

# Tried in turn. Clarabel's default regularisation is as large as a short line's squared impedance.
CLARABEL_OPTIONS: list[dict[str, float]] = [
    {"static_regularization_constant": 1e-11, "tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9},
    {"static_regularization_constant": 1e-10, "equilibrate_enable": False},
    {},
]
_ROUGH = CLARABEL_OPTIONS[0] | {
    "iterative_refinement_enable": False,
    "tol_gap_abs": 1e-8,
    "tol_gap_rel": 1e-8,
}
_ROUGH_TIE = (
    9e-7  # from here on those options are tried first: they take 2/3 of the time, and lose about 3e-7
)


def _formulate(scope: Scope) -> Formulation:
    return Formulation(soc_program(scope), scope.limits, typical_sizes(scope.problem.feeder))


MODEL = Model("soc", _formulate)


@dataclass(frozen=True, eq=False)
class OverTaps:
    problem: Problem
    best: Optimum | None  # None: no tap is feasible, or Clarabel failed
    ranges: Region  # of taps, which cover them all
    duals: list[Floats]  # of this search's solves,
    inherited: Sequence[Floats]  # and of other rows'

    def bound(self, *, swept: bool = False) -> float:
        """Proved. Clarabel's objective is no bound: it can lie a little low."""
        problem, region, duals = self.problem, self.ranges, [*self.inherited, *self.duals]
        bounds = _lowest_bound(problem, first_box(problem, region), duals)
        if swept:
            box, empty = swept_box(problem, region)
            bounds = np.where(empty, -np.inf, np.minimum(bounds, _lowest_bound(problem, box, duals)))
        return float(bounds.max())


def relax_over_taps(
    problem: Problem,
    wind_mw: Floats,
    deadline: Deadline = NEVER,
    tie: float = TIE,
    guess: int | None = None,
    inherited: Sequence[Floats] = (),
) -> OverTaps:
    """With a good ``guess`` of the tap and the vectors of similar rows, one solve is often enough."""
    duals: list[Floats] = []

    def solve(region: Region) -> Optimum:
        found, dual = relax(problem, region, rough=tie >= _ROUGH_TIE)
        duals.extend([] if dual is None else [dual])
        return found

    def known_bound(region: Region) -> float:
        return float(_lowest_bound(problem, first_box(problem, region), [*inherited, *duals])[0])

    search = TapSearch(problem, wind_mw, solve, deadline, tie, None if guess is None else known_bound)
    ranges = search.run(None if problem.feeder.controls.devices else guess)
    return OverTaps(problem, search.best, ranges, duals, inherited)


def relax(problem: Problem, region: Region, *, rough: bool = False) -> tuple[Optimum, Floats | None]:
    """The optimum on a region of one line, with the slack's voltage free between its taps; and its vector."""
    feeder, model = problem.feeder, branch_flow(problem.feeder)
    earned, demand, buses = objective(model, problem), right_side(model, problem), feeder.network.size
    constants = {"active_balance": -demand[:buses], "reactive_balance": -demand[buses : 2 * buses]}
    given = -earned, constants, _imposed(feeder, region), _device_rows(feeder, region)

    answer: ConicAnswer | None = None
    ratings, options = len(model.ratings.power), [_ROUGH] * rough + CLARABEL_OPTIONS
    if 16 * ratings > len(_compiled(feeder, rated=True).sides):  # so many seldom bind, and double the time
        answer = _most_accurate(_compiled(feeder, rated=False), options[: 1 + rough], *given)
        if answer.status != "Solved" or _breaks(model.ratings, answer.x):
            answer = None
    answer = answer or _most_accurate(_compiled(feeder, rated=True), options, *given)
    if "Solved" not in answer.status:  # infeasible or not, the caller has to prove it
        return optimum(problem, region, -np.inf, answer.x), None

    # The program's rows are ``A x - b``, a certificate's ``b - A x``.
    part = answer.by_block
    y = -np.concatenate([part["active_balance"], part["reactive_balance"], part["voltage_drop"]])
    by_rating = rating_weights(model, part.get("ratings", np.zeros(4 * ratings)).reshape(4, -1))
    dual = np.concatenate([[1.0], y, by_rating, part.get("power_factor", [])])
    return optimum(problem, region, float(earned @ answer.x + problem.constant), answer.x), dual


def _breaks(ratings: Ratings, x: Floats) -> bool:
    allowed = ratings.power**2 + ratings.current**2 * (ratings.v @ x)
    return bool(((ratings.p @ x) ** 2 + (ratings.q @ x) ** 2 > allowed).any())


def invented_current(feeder: Feeder, x: Floats) -> Floats:
    """How far each cone is from tight: ``ell`` less what the line's flow and voltage account for."""
    model = branch_flow(feeder)
    return x[model.at.ell] - (x[model.at.p] ** 2 + x[model.at.q] ** 2) / (model.w @ x)


def _lowest_bound(problem: Problem, box: Interval, duals: list[Floats]) -> Floats:
    """Of each box, by any of the vectors."""
    if not duals:
        return np.full(box.lo.shape[1], np.inf)
    count = box.lo.shape[1]
    each, vectors = np.tile(np.arange(count), len(duals)), np.column_stack(duals).repeat(count, axis=1)
    return upper_bound(problem, box[:, each], vectors).reshape(-1, count).min(axis=0)


def _imposed(feeder: Feeder, region: Region) -> Interval:
    """The limits on single variables, without those that the cones imply."""
    limits, at = controls_box(feeder, region)[:, 0], branch_flow(feeder).at
    limits.lo[at.ell], limits.hi[[at.p0, at.q0]] = -np.inf, np.inf
    limits.lo[at.effect], limits.hi[at.effect] = -np.inf, np.inf
    limits.lo[at.gain] = limits.hi[at.gain] = 0
    return limits


def _device_rows(feeder: Feeder, region: Region) -> tuple[Floats, Floats] | None:
    """Those of ``device_cones``, whose coefficients change with the region: equations, and inequalities."""
    if not feeder.controls.devices:
        return None
    model, gain = branch_flow(feeder), gain_box(feeder, region)[:, 0]
    each, rows = np.arange(len(gain.lo)), np.zeros((2, len(gain.lo), model.at.size))
    rows[:, each, model.at.effect.start + each] = [[1], [-1]]
    rows[:, each, model.at.v.start + model.devices.bus] = -gain.lo, gain.hi
    fixed = (region.lo == region.hi)[0, feeder.controls.device_axes]
    return rows[0, fixed], rows[:, ~fixed].reshape(-1, model.at.size)


@lru_cache(maxsize=8)
def _compiled(feeder: Feeder, *, rated: bool) -> Compiled:
    """For the widest region. Any other differs only in the numbers that ``relax`` gives."""
    buses = feeder.network.buses
    problem = Problem(feeder, buses.load_p_mw, buses.load_q_mvar, 1.0, 1.0)
    limits = _imposed(feeder, whole_region(problem, feeder.rated_mw[None]))
    program = soc_program(Scope(problem, limits, limits, empty=False))
    left_out = {"fixed_devices", "device_ranges", *["ratings"] * (not rated)}
    constraints = {name: block for name, block in program.constraints.items() if name not in left_out}
    return Compiled(
        Formulation(replace(program, constraints=constraints), limits, typical_sizes(feeder)).in_cvxpy()
    )


def _most_accurate(
    compiled: Compiled,
    in_turn: list[dict[str, float]],
    cost: Floats,
    constants: dict[str, Floats],
    box: Interval,
    further: tuple[Floats, Floats] | None,
) -> ConicAnswer:
    """An inaccurate answer is the last resort: it is still a start, and its bound is checked."""
    answers = []
    for options in in_turn:
        answers.append(compiled.solve(cost, constants, box, options, further))
        if answers[-1].status in ("Solved", "PrimalInfeasible"):
            return answers[-1]
    return next((answer for answer in answers[::-1] if answer.status == "AlmostSolved"), answers[-1])
