"""Seeded random feeders: every bound and optimum is held against a brute-force grid."""

from dataclasses import replace

import numpy as np
import pytest
from feeders import brute_force, grid_points, random_problem
from stored import assert_verifies

from relaxopf.exact.local.problem import LocalProblem
from relaxopf.exact.local.sqp import evaluate, optimise
from relaxopf.exact.table import solve_rows
from relaxopf.exact.tree.adjoint import dual_vectors, variables
from relaxopf.model.arrays import take
from relaxopf.model.branchflow import branch_flow, objective, right_side
from relaxopf.model.limits import limits_of
from relaxopf.model.operation import operate
from relaxopf.proof.bounds import proved_bounds
from relaxopf.proof.duality import upper_bound
from relaxopf.proof.sweep import first_box, swept_box
from relaxopf.proof.trees import Region
from relaxopf.results.table import Settings


def winds(problem, seed):
    rated = problem.feeder.rated_mw
    return np.vstack([rated, rated * np.random.default_rng(seed).random(len(rated))])


@pytest.mark.parametrize("seed", range(40))
def test_relaxed_bound_above_optimum_above_every_grid_point(seed, tmp_path):
    problem = random_problem(seed)
    wind = winds(problem, seed)
    table = solve_rows(problem, wind, Settings("exact" if seed % 2 else "auto"))
    exact, relaxed = table.rows, solve_rows(problem, wind, Settings("relaxed")).rows
    assert_verifies(table, tmp_path)
    for row in range(len(wind)):
        grid = brute_force(problem, wind[row])
        if exact.status[row] == "infeasible":
            assert grid == -np.inf
            continue
        scale = problem.gap_scale(exact.objective[row])
        assert exact.status[row] == "optimal"
        assert relaxed.objective[row] >= exact.objective[row] - 1e-6 * scale
        assert min(relaxed.bound[row], exact.bound[row]) >= grid
        assert exact.objective[row] >= grid - 1e-5 * scale
        assert operate(
            problem, (exact.beta * wind)[[row]], slack_voltage_pu=exact.slack_voltage_pu[[row]]
        ).feasible[0]


@pytest.mark.parametrize("seed", range(100, 110))
def test_scip_alone_agrees_with_the_proved_optimum(seed):
    problem = random_problem(seed)
    cold, auto = (solve_rows(problem, winds(problem, seed), Settings(m)).rows for m in ("cold", "auto"))
    np.testing.assert_array_equal(cold.status, auto.status)
    assert not (np.abs(cold.objective - auto.objective) > 1e-5 * problem.gap_scale(auto.objective)).any()


@pytest.mark.parametrize("seed", range(30))
def test_power_flows_satisfy_the_branch_flow_model(seed):
    """The two share no algebra; loops, ratios, shifts, charging and parallel branches are all drawn."""
    problem = random_problem(seed, loops=seed % 3)
    feeder, model, limits = problem.feeder, branch_flow(problem.feeder), limits_of(problem.feeder)
    injection, tap = winds(problem, seed) / 3, np.zeros(2, int)
    x, state = (
        variables(problem, evaluate(problem, np.column_stack([injection, tap]))),
        operate(problem, injection, slack_voltage_pu=feeder.taps_pu[tap]),
    )
    np.testing.assert_allclose((model.equations @ x).T, [right_side(model, problem)] * 2, atol=1e-10)
    np.testing.assert_allclose(
        x[model.at.p] ** 2 + x[model.at.q] ** 2, x[model.at.ell] * (model.w @ x), atol=1e-10
    )
    np.testing.assert_allclose(objective(model, problem) @ x, state.objective, atol=1e-7)
    discs, count = model.ratings, len(model.ratings.power)
    size = np.hypot(discs.p @ x, discs.q @ x) / np.where(discs.current[:, None] > 0, np.sqrt(discs.v @ x), 1)
    np.testing.assert_allclose(size.T - limits.size_pu[-count:], state.excess_pu[:, -count:], atol=1e-10)


@pytest.mark.parametrize("seed", range(40))
def test_no_dual_vector_bounds_a_box_below_a_feasible_point_in_it(seed):
    problem, rng = random_problem(seed), np.random.default_rng(seed)
    rated = problem.feeder.rated_mw
    control, value = grid_points(problem, rated, 9)
    if not len(value):
        assert solve_rows(problem, rated[None], Settings("auto")).rows.status[0] in ("infeasible", "optimal")
        return
    pick = rng.integers(len(value), size=60)
    control, value = control[pick], value[pick]
    injection, tap = control[:, :-1], control[:, -1]
    below, above = rng.random((2, *injection.shape)) * rated * 10.0 ** rng.integers(-9, 1, (60, 1))
    region = Region(
        np.c_[np.maximum(injection - below, 0), tap * rng.integers(2, size=60)], np.c_[injection + above, tap]
    )
    x = variables(problem, evaluate(problem, control))
    swept, empty = swept_box(problem, region)
    assert not empty.any()

    # Optimal dual vectors come closest to failing; the noise runs from rounding to nonsense.
    best = optimise(LocalProblem(problem, region.lo, region.hi), control)
    optimal = dual_vectors(problem, best, np.ones(60))
    for box in (first_box(problem, region), swept):
        assert ((box.lo - 1e-11 <= x) & (x <= box.hi + 1e-11)).all()
        for noise in (0, 1e-12, 1e-6, 1e-2, 1, 1e3):
            dual = optimal * (1 + noise * rng.normal(size=optimal.shape)) + noise * rng.normal(
                size=optimal.shape
            )
            for dual[0] in (1, 0):
                assert (upper_bound(problem, box, dual) >= value - 1e-9).all()
    assert (upper_bound(problem, swept, optimal) - best.objective).min() < 1e-6  # and not vacuously


@pytest.mark.parametrize("seed", range(200, 220))
def test_perturbed_certificates_never_prove_too_much(seed):
    problem, rng = random_problem(seed), np.random.default_rng(seed)
    wind = problem.feeder.rated_mw[None]
    proof, grid = solve_rows(problem, wind, Settings("auto")).certificate, brute_force(problem, wind[0], 40)
    trees = take(proof.trees, proof.row_tree)
    for noise in (0, 1e-7, 1e-4, 0.1):
        duals = proof.duals * (1 + noise * rng.normal(size=proof.duals.shape))
        duals[:, 0] = proof.duals[:, 0]
        assert (
            proved_bounds(problem, replace(proof, trees=trees, duals=duals), np.array([-np.inf]))[0] >= grid
        )
