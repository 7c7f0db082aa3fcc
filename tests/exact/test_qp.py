import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

from relaxopf.exact.local.qp import PENALTY, Programs, solve_qps


@pytest.mark.parametrize("seed", range(30))
def test_the_answer_meets_the_optimality_conditions(seed):
    rng = np.random.default_rng(seed)
    size, limits = rng.integers(1, 8), rng.integers(0, 12)
    root = rng.normal(size=(size, size))
    hessian, gradient = root @ root.T + 1e-3 * np.eye(size), rng.normal(size=size)
    rows, sides, one = rng.normal(size=(limits, size)), rng.normal(0.5, 1, limits), np.ones(size)
    program = hessian, gradient, rows, sides, np.ones(limits, bool), -one, one
    [step], [multipliers] = solve_qps(Programs(*(array[None] for array in program)))
    on_bounds, on_rows = multipliers[:size], multipliers[size:]
    excess = rows @ step - sides
    worst = excess.max(initial=0)
    scale = PENALTY if worst > 1e-9 else 1  # the rows cannot hold: their worst excess is least
    assert np.abs(step).max() <= 1 + 1e-9 and on_rows.min(initial=0) >= 0
    assert np.abs(on_rows * (excess - worst)).max(initial=0) < 1e-6 * scale
    assert np.abs(on_bounds * (step - np.sign(on_bounds))).max() < 1e-6 * scale
    assert np.abs(hessian @ step + gradient + on_bounds + on_rows @ rows).max() < 1e-7 * scale


@pytest.mark.parametrize("seed", range(5))
def test_programs_with_many_rows_are_solved_together_as_by_scipy(seed):
    rng, count, size, limits = np.random.default_rng(seed), 3, 3, 400
    gradient, rows = 5 * rng.normal(size=(count, size)), rng.normal(size=(count, limits, size))
    sides, used, one = (
        rng.uniform(0.1, 3, (count, limits)),
        rng.random((count, limits)) < 0.8,
        np.ones((count, size)),
    )
    steps, _ = solve_qps(
        Programs(np.tile(np.eye(size), (count, 1, 1)), gradient, rows, sides, used, -one, one)
    )
    for step, slope, normals, side, counts in zip(steps, gradient, rows, sides, used, strict=True):
        limit = LinearConstraint(normals[counts], ub=side[counts])
        best = minimize(
            lambda d, g: d @ d / 2 + g @ d, 0 * step, slope, "SLSQP", constraints=limit, tol=1e-12
        )
        assert step == pytest.approx(best.x, abs=1e-5)
