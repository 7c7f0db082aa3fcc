"""Devices against the plain networks that their positions stand for, and bounds against planted points."""

from dataclasses import replace

import numpy as np
import pytest
from devices import random_case, random_states, with_sections
from feeders import network, problem_on

from relaxopf.exact.local.coordinates import controls_at, coordinate_sizes, coordinates
from relaxopf.exact.local.derivatives import Derivatives
from relaxopf.exact.local.sqp import evaluate
from relaxopf.exact.scip import minlp
from relaxopf.exact.table import build_table, solve_rows
from relaxopf.exact.tree.adjoint import dual_vectors, variables
from relaxopf.model.branchflow import branch_flow, objective, right_side
from relaxopf.model.operation import operate
from relaxopf.model.scenarios import Forecast, cell_floors
from relaxopf.proof.duality import upper_bound
from relaxopf.proof.intervals import Interval
from relaxopf.proof.programs.bound import RangeDual, lowest_cover, row_bound
from relaxopf.proof.sweep import first_box, swept_box
from relaxopf.proof.trees import Region
from relaxopf.relaxations.solve import BUILT_IN, solve_model
from relaxopf.results.table import Settings

CASES = [(seed, seed % 4 // 2 * (1 + seed % 2)) for seed in range(20)]  # half of them meshed
AUTO = Settings("auto", time_limit_s=20)


@pytest.mark.parametrize(("seed", "loops"), CASES)
def test_the_power_flow_and_the_model_are_those_of_each_combinations_own_network(seed, loops):
    case = random_case(seed, loops)
    problem, model, control = case.problem, branch_flow(case.problem.feeder), random_states(case, seed, 3)
    state, devices = operate(problem, control), problem.feeder.controls.device_axes
    for line, each in enumerate(control):
        own = operate(case.own_network(each[devices]), each[None, : devices.start])
        assert state.voltage_pu[line, problem.feeder.real_buses] == pytest.approx(own.voltage_pu[0], abs=1e-9)
        assert state.objective[line] == pytest.approx(own.objective[0], abs=1e-6)
        assert state.feasible[line] == own.feasible[0]
    x = variables(problem, evaluate(problem, control))
    assert pytest.approx(np.tile(right_side(model, problem), (3, 1)), abs=1e-9) == (model.equations @ x).T
    assert objective(model, problem) @ x == pytest.approx(state.objective, abs=1e-6)


@pytest.mark.parametrize(("seed", "loops"), CASES)
def test_no_box_or_vector_excludes_a_planted_point(seed, loops):
    case, rng = random_case(seed, loops, 6), np.random.default_rng(seed)
    problem, control = case.problem, random_states(case, seed, 200)
    state = operate(problem, control, newton=False)
    if not len(control := control[state.worst_pu <= 0]):
        assert not (state.worst_pu <= 0).any()
        return
    points, (lo, hi), integer = (
        evaluate(problem, control),
        problem.box(case.wind_mw),
        problem.feeder.controls.integer,
    )
    x, widths = variables(problem, points), rng.choice([0, 1e-3, 0.3, 1], (2, *control.shape))
    ends = control - widths[0] * (control - lo), control + widths[1] * (hi - control)
    region = Region(*(np.where(integer, end.round(), end) for end in ends))
    swept, empty = swept_box(problem, region)
    own = dual_vectors(problem, points, np.ones(len(control)))
    noisy = own * rng.normal(1, 0.3, own.shape) + rng.normal(0, 1, own.shape)
    noisy[0] = 1
    assert not empty.any()
    for box in (first_box(problem, region), swept):
        assert ((box.lo <= x + 1e-10) & (x - 1e-10 <= box.hi)).all()
        for dual in (own, noisy):
            assert (upper_bound(problem, box, dual) >= points.objective - 1e-7).all()


@pytest.mark.parametrize(("seed", "loops"), CASES)
def test_the_optimum_is_the_best_of_every_combination_solved_as_its_own_network(seed, loops):
    case = random_case(seed, loops, 2 if seed % 5 == 4 else 3)
    rows = solve_rows(case.problem, case.wind_mw, AUTO).rows
    each = [solve_rows(case.own_network(at), case.wind_mw, AUTO).rows for at in case.combinations()]
    best = np.fmax.reduce([one.objective[0] for one in each])
    assert rows.proof[0] == "checked" and rows.status[0] == ("infeasible" if np.isnan(best) else "optimal")
    assert rows.objective[0] == pytest.approx(best, abs=2e-5 * np.fmax(abs(best), 50), nan_ok=True)
    assert not rows.bound[0] < best - 1e-6


@pytest.mark.parametrize(("seed", "loops"), [(0, 0), (4, 0), (7, 0), (10, 1), (12, 2)])
def test_scip_alone_and_the_relaxations_agree_with_the_tree(seed, loops):
    case = random_case(seed, loops)
    problem, wind = case.problem, case.wind_mw
    proved, cold = (solve_rows(problem, wind, replace(AUTO, method=m)).rows for m in ("auto", "cold"))
    assert proved.status[0] == cold.status[0] == "optimal"
    assert cold.objective == pytest.approx(proved.objective, rel=3e-5, abs=2e-3)
    own = max(
        solve_model(BUILT_IN["soc"], case.own_network(at), wind[0]).objective for at in case.combinations()
    )
    for name in ("soc", "soc-cuts"):
        answer = solve_model(BUILT_IN[name], problem, wind[0])
        assert proved.objective[0] - 1e-6 <= row_bound(problem, wind[0], name, answer.duals) <= answer.bound
        assert answer.objective <= own + 1e-3 and (name != "soc" or answer.objective >= own - 1e-3)


def test_a_model_that_scip_refuses_gives_no_bound_and_a_note(monkeypatch):
    def huge(problem, region):
        box, flows = first_box(problem, region), slice(branch_flow(problem.feeder).at.p0)
        box[flows] = Interval(box.lo[flows] * 1e25, box.hi[flows] * 1e25)
        return box

    monkeypatch.setattr(minlp, "first_box", huge)
    case = random_case(0)
    rows = solve_rows(case.problem, case.wind_mw, Settings("cold", time_limit_s=1)).rows
    assert rows.status[0] == "unknown" and not np.isfinite(rows.bound[0]) and "SCIP failed" in rows.note[0]


def test_ranges_bound_a_row_only_if_they_leave_out_no_combination():
    rng, grid = np.random.default_rng(0), np.indices((3, 4, 2)).reshape(3, -1).T
    whole, covered = Region(np.zeros((1, 3)), np.array([[2.0, 3, 1]])), 0
    for _ in range(200):
        ends = np.sort(grid[rng.integers(len(grid), size=(2, count := rng.integers(1, 40)))], axis=0)
        bounds, holds = (
            rng.normal(size=count),
            ((ends[0] <= grid[:, None]) & (grid[:, None] <= ends[1])).all(axis=2),
        )
        true = np.where(holds, bounds, np.inf).min(axis=1).max()
        assert (
            lowest_cover(whole, [RangeDual(*pair, bounds) for pair in zip(*ends, strict=True)], bounds)
            == true
        )
        covered += true < np.inf
    assert 20 < covered < 180


@pytest.mark.parametrize(("seed", "loops"), [(0, 0), (1, 0), (4, 0), (7, 0), (10, 1), (16, 1)])
def test_a_safe_cell_holds_at_random_winds_and_an_unsafe_one_breaks(seed, loops):
    case, rng = random_case(seed, loops, 5), np.random.default_rng(seed)
    problem, feeder = case.problem, case.problem.feeder
    forecast = Forecast(feeder.rated_mw / 2, np.full(len(feeder.rated_mw), 0.2), 3)
    for safe in (False, True):
        table = build_table(problem, forecast, replace(AUTO, safe=safe))
        rows, cells, floor = table.rows, table.safety.factor, cell_floors(feeder, table.levels_mw)
        assert set(cells.verdict) <= {"safe", "", *["unsafe"] * (not safe)} and "safe" in cells.verdict
        row = np.flatnonzero(cells.verdict == "safe").repeat(30)
        wind = floor[row] + (rows.wind_mw - floor)[row] * rng.uniform(-0.3, 1.3, floor[row].shape).clip(0, 1)
        control = feeder.controls.at_wind(
            "factor", table.control[row], rows.beta[row], rows.wind_mw[row], wind
        )
        assert operate(problem, control).feasible.all()


@pytest.mark.parametrize(("seed", "loops"), [(0, 0), (4, 0), (14, 1), (17, 2), (29, 0)])
def test_slopes_in_the_integer_axes_are_those_of_finite_differences(seed, loops):
    case = random_case(seed, loops)
    if seed == 29:  # a bank at the slack changes no voltage
        case = with_sections(
            case.plain, [{"name": "c", "bus": 0, "step_mvar": 0.1, "steps": 3}], case.regulators
        )
    problem, feeder, step = case.problem, case.problem.feeder, 1e-5
    problem = replace(
        problem, fixed_tap=None, feeder=(feeder := replace(feeder, taps_pu=np.array([0.98, 1.03])))
    )
    middle = coordinates(feeder, np.mean(problem.box(case.wind_mw), axis=0) + 0.01, relaxed=True)
    moves = step * np.diag(coordinate_sizes(feeder, relaxed=True))
    control = controls_at(feeder, middle + np.vstack([0 * middle, moves, -moves]))
    state, count = operate(problem, control), len(moves)
    flow, prices = (
        Derivatives(problem, control, state, np.ones(control.shape)),
        np.ones(state.excess_pu.shape),
    )
    prices[
        :, len(prices[0]) - 2 * len(feeder.controls.with_power_factor) - len(feeder.controls.with_rating) :
    ] = 0
    of_objective, of_limits = flow.linearise()

    def slopes(values):
        return (values[1 : 1 + count] - values[1 + count :]).T / (2 * moves.diagonal())

    whole = of_objective - np.einsum("cl,lca->ca", prices, of_limits)
    assert of_objective[0] == pytest.approx(slopes(state.objective), rel=1e-4, abs=1e-4)
    assert of_limits[:, 0] == pytest.approx(slopes(state.excess_pu), rel=1e-4, abs=1e-5)
    assert flow.gradient(np.ones(len(control)), prices) == pytest.approx(whole, rel=1e-4, abs=1e-4)
    curve = flow.hessian(np.ones(len(control)), prices)[0]
    assert np.abs(curve - slopes(whole)).max() < 0.03 * np.abs(curve).max()


def test_two_buses_by_hand():
    """Through r = 0.1 at a ceiling of 1.05, the wind is 1.05 (1.05 - ratio) / 0.1: the lowest ratio that the
    floor allows wins. Without wind that floor, 0.95, admits no ratio below it."""
    plain = problem_on(network([0, 0], [0, 0], [(0, 1)], 0.1, 0.0), [1], 3.0, prices=(50.0, 0.0))
    case = with_sections(plain, regulators=[{"name": "r", "branch": [0, 1], "ratio": [0.9, 0.96, 1.0, 1.04]}])
    table = solve_rows(case.problem, np.array([[3.0], [0.0]]), AUTO)
    assert table.control[0, 0] == pytest.approx(1.05 * 0.15 / 0.1) and table.columns()["ratio_r"][0] == 0.9
    assert table.columns()["ratio_r"][1] >= 0.96 and list(table.rows.status) == ["optimal"] * 2
