"""Which of the tree's bound and SCIP's a row publishes."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from feeders import network, problem_on, voltage_rise
from random_studies import random_study
from stored import store

import relaxopf
from relaxopf.exact.local.sqp import evaluate
from relaxopf.exact.publish import publish
from relaxopf.exact.scip import cross_check
from relaxopf.exact.scip.scheduling import add_scip
from relaxopf.exact.solution import unproved
from relaxopf.exact.table import build_table, solve_rows
from relaxopf.exact.tree.search import add_trees, search
from relaxopf.model.controls import Terms, control_space
from relaxopf.model.deadline import NEVER
from relaxopf.results.table import Settings
from relaxopf.validation.checker.kinds import verify
from relaxopf.workers.work import HERE

AUTO, ROW = Settings("auto"), np.zeros(1, int)


@pytest.mark.parametrize(
    ("above", "status", "proof"),
    [(1e-7, "optimal", "solver"), (2e-5, "feasible", "checked"), (-0.1, "feasible", "checked")],
)
def test_scips_claim_never_hides_the_checked_bound(above, status, proof, tmp_path):
    problem = voltage_rise()
    wind = problem.feeder.rated_mw[None]
    solution = unproved(problem, wind, search(problem, wind, AUTO).incumbent)
    solution = add_trees(problem, solution, ROW, ROW, AUTO.gap, NEVER, max_nodes=0)
    claim = solution.bounds.claimed[0] = solution.incumbent.objective[0] * (1 + above)
    table = publish(problem, AUTO, solution)
    rows = table.rows
    assert (rows.status[0], rows.proof[0], rows.contradiction[0]) == (status, proof, above < 0)
    assert claim < rows.checked_bound[0] == pytest.approx(solution.bounds.proved[0])
    assert rows.bound[0] == (claim if proof == "solver" else rows.checked_bound[0])
    assert np.isnan(rows.scip_bound[0]) if above < 0 else rows.scip_bound[0] == claim
    assert verify(store(table, tmp_path)).ok


def test_a_relaxed_table_with_an_infeasible_row_verifies(tmp_path):
    problem = problem_on(network([0, 1.0], [0, 0], [(0, 1)], 0.1, 0.0), [1], 0.1)
    table = solve_rows(problem, np.array([[0.1]]), Settings("relaxed"))
    assert table.rows.status[0] == "infeasible"
    assert verify(store(table, tmp_path)).ok


def test_a_refuted_claim_of_infeasibility_is_not_handed_on(monkeypatch):
    """The calmest row's control is allowed in the other two, whose own searches found none."""
    problem, wind = voltage_rise(), np.array([[1.5, 1.5], [0.1, 0.1], [0.1, 1.0]])
    best, ask = search(problem, wind, AUTO).incumbent, cross_check.run_scip
    best.worst_pu[[0, 2]] = 1

    def careless(task):
        return cross_check.ScipResult(task.incumbent, -np.inf) if task.wind_mw.min() == 1.5 else ask(task)

    monkeypatch.setattr(cross_check, "run_scip", careless)
    heard = add_scip(problem, AUTO, HERE, unproved(problem, wind, best), np.arange(3), np.full(3, 30.0), id)
    rows = publish(problem, AUTO, heard).rows
    assert rows.status.tolist() == ["feasible", "optimal", "optimal"]
    assert rows.contradiction[0]


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_an_inverter_at_its_rating_keeps_its_optimum(method):
    """The value is Ipopt's, confirmed by a separate power flow."""
    table = relaxopf.build_table(Path(__file__).parents[1] / "studies/inverter/study.toml", method=method)
    assert set(table.rows.status) == {"optimal"} and set(table.rows.proof) == {"checked"}
    assert table.rows.objective[0] == pytest.approx(648.745993, abs=2e-6)


def test_a_station_that_just_misses_its_rating_hardly_moves():
    controls, wind = control_space([Terms(rated_mva=4.5)], [1], np.ones(1)), np.array([[5.0]])
    near, far = (controls.clip(np.array([[4.5, q, 0]]), wind)[0, :2] for q in (-1e-4, -1.0))
    assert near == pytest.approx([4.5, -1e-4], abs=2e-9) and np.hypot(*near) <= 4.5 * (1 + 1e-15)
    assert far.tolist() == [4.5, 0]


def test_a_control_is_kept_where_its_own_limits_could_only_be_met_by_breaking_the_networks():
    """The unit must fill its rating, and the feeder needs the trace of reactive power that it still gives."""
    problem = problem_on(network([0, 1.0], [0, -1e-5], [(0, 1)], 0.01, 0.01), [1], 1.0, reverse=(1.0, 0.0))
    terms = (Terms(firm=True, min_mw=1.0, rated_mva=1.0),)
    problem = replace(problem, feeder=replace(problem.feeder, terms=terms))
    control, wind = np.array([[1.0, -1e-5, 0]]), np.ones((1, 1))
    best = evaluate(problem, control)
    assert best.feasible[0] and problem.feeder.controls.clip(control, wind)[0, 1] == 0
    assert publish(problem, AUTO, unproved(problem, wind, best)).rows.q_mvar[0, 0] == -1e-5


@pytest.mark.parametrize("seed", range(30))
def test_no_row_of_a_random_table_is_left_without_an_answer(seed):
    rows = build_table(*random_study(seed), AUTO, judge_cells=False).rows
    assert set(rows.status) <= {"optimal", "infeasible"}
