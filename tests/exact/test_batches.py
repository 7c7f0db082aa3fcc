"""Problems that differ in loads, prices or the fixed tap share a batch, and no case sees another's data."""

from dataclasses import replace

import numpy as np
import pytest
from feeders import random_controls, random_points, voltage_rise
from stored import store

from relaxopf.exact.batch import Request, solve_together
from relaxopf.exact.rows import find_solution
from relaxopf.exact.table import solve_rows
from relaxopf.model.errors import InputError
from relaxopf.model.operation import operate
from relaxopf.model.problem import batch_of, problem_from_json, problem_to_json
from relaxopf.proof.bounds import proved_bounds
from relaxopf.results.table import Settings
from relaxopf.validation.checker.kinds import verify
from relaxopf.workers.work import HERE


def requests(seed, count=4):
    problem, rng = random_controls(seed, loops=int(seed % 4 == 3), stations=2), np.random.default_rng(seed)
    feeder = problem.feeder
    for _ in range(count):
        varied = replace(
            problem,
            load_p_mw=problem.load_p_mw * rng.uniform(0.3, 1.3, feeder.network.size),
            load_q_mvar=problem.load_q_mvar * rng.uniform(0.3, 1.3, feeder.network.size),
            active_per_mwh=rng.uniform(-20, 90),
            reactive_per_mvarh=rng.uniform(0, 20),
            fixed_tap=int(rng.integers(len(feeder.taps_pu))) if rng.random() < 0.5 else None,
        )
        share = rng.uniform(0.2, 1, (rng.integers(1, 3), 2))
        yield varied, feeder.rated_mw * np.where(feeder.controls.firm, 1, share)


@pytest.mark.parametrize("seed", range(4))
def test_the_power_flow_of_a_batch_is_that_of_each_problem(seed):
    problems, winds = zip(*requests(seed), strict=True)
    controls = [problems[0].feeder.controls.start(wind) for wind in winds]
    together = operate(batch_of(problems, [len(wind) for wind in winds]), np.vstack(controls))
    alone = [operate(*pair) for pair in zip(problems, controls, strict=True)]
    for name in ("voltage_pu", "objective", "worst_pu"):
        expected = np.concatenate([getattr(state, name) for state in alone])
        np.testing.assert_allclose(getattr(together, name), expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    ("seed", "method"), [*((seed, "auto") for seed in range(6)), (0, "exact"), (1, "cold")]
)
def test_a_batch_answers_as_its_problems_do_alone(seed, method, tmp_path):
    asked, settings = list(requests(seed)), Settings(method, time_limit_s=100)
    for number, table in enumerate(solve_together([Request(*each) for each in asked], settings)):
        (problem, wind), rows = asked[number], table.rows
        alone = solve_rows(problem, wind, settings).rows
        assert (list(rows.status), list(rows.limit)) == (list(alone.status), list(alone.limit))
        apart = abs(rows.objective - alone.objective) / problem.gap_scale(alone.objective)
        assert (apart[rows.has_control] <= settings.gap).all()
        assert verify(store(table, tmp_path / str(number))).failures == []
        for row in range(len(wind)):
            planted = random_points(problem, wind[row], seed, 500)[1].max(initial=-np.inf)
            assert planted <= (rows.bound[row] if rows.has_control[row] else -np.inf)


def test_the_checker_bounds_each_tree_of_a_batch_with_its_own_data():
    """Twice the price earns twice as much, so a tree of the cheap problem must not bound the dear one."""
    cheap = voltage_rise()
    dear, wind = replace(cheap, active_per_mwh=2 * cheap.active_per_mwh), np.ones((2, 2))
    solution = find_solution(batch_of([cheap, dear], [1, 1]), wind, Settings("auto"), HERE)
    earned, tree = solution.incumbent.objective, solution.bounds.tree
    assert tree.tolist() == [0, 1] and earned[1] > 1.5 * earned[0] > 0

    def bounds(*problems):
        return proved_bounds(batch_of(problems, [1, 1]), solution.evidence, np.full(2, -np.inf))

    assert bounds(cheap, dear) == pytest.approx(earned, rel=1e-5)
    assert (bounds(dear, cheap) >= earned[::-1]).all()


def test_a_stored_problem_is_never_a_batch():
    problem = voltage_rise()
    document = problem_to_json(problem)
    assert problem_from_json(document, problem.feeder).digest == problem.digest
    for key in ("load_p_mw", "load_q_mvar"):
        document[key] = [document[key]] * 2
    with pytest.raises(InputError, match="one finite load a bus"):
        problem_from_json(document, problem.feeder)
