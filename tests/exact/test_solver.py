"""Faults that users of similar tools reported, as they bear on the optimisation; and meshed feeders."""

import os
from dataclasses import replace

import numpy as np
import pytest
from feeders import brute_force, network, problem_on, random_problem, voltage_rise
from stored import assert_verifies, store

from relaxopf.exact import rows
from relaxopf.exact.scip import cross_check
from relaxopf.exact.scip.minlp import Reply, solve_minlp
from relaxopf.exact.scip.running import without_chatter
from relaxopf.exact.table import solve_rows
from relaxopf.exact.tree import search
from relaxopf.exact.tuning import TUNING, Tuning
from relaxopf.results.table import Settings
from relaxopf.validation.checker.kinds import verify
from relaxopf.validation.compare import compare_tables
from relaxopf.workers.process import own_process
from relaxopf.workers.tasks import TaskFailed
from relaxopf.workers.work import Work

METHODS = ["exact", "auto", "cold"]


def solve(problem, method="auto", **settings):
    return solve_rows(problem, problem.feeder.rated_mw[None], Settings(method, **settings))


def two_buses(r=0.1, x=0.0, load=0.0, **branch):
    return network([0, load], [0, 0], [(0, 1)], r, x, **branch)


@pytest.mark.parametrize("method", METHODS)
def test_a_voltage_ceiling_by_hand(method):
    """At 1.05 per unit the current is 0.5, so 0.525 is injected and 0.5 arrives."""
    row = solve(problem_on(two_buses(), [1], 1.0), method).rows
    assert (row.status[0], row.beta[0, 0], row.slack_p_mw[0]) == (
        "optimal",
        pytest.approx(0.525),
        pytest.approx(-0.5),
    )
    assert row.objective[0] == pytest.approx(50 * (0.525 - 0.025 + 0.5))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("slack", [1.0, 1.02])
def test_a_limit_in_amperes_is_on_current(method, slack):
    row = solve(problem_on(two_buses(0.01, i_from_max_pu=0.3), [1], 1.0, taps=[slack]), method).rows
    assert row.slack_p_mw[0] == pytest.approx(-0.3 * slack)
    row = solve(problem_on(two_buses(0.01, rating_mva=0.3), [1], 1.0, taps=[slack]), method).rows
    assert row.beta[0, 0] == pytest.approx(0.3)  # the sending end is the fuller one


@pytest.mark.parametrize("method", [*METHODS, "relaxed"])
def test_an_unreachable_floor_is_named_with_its_size(method):
    """0.9 MW net through 0.1 per unit leaves 0.9 per unit."""
    row = solve(problem_on(two_buses(load=1.0), [1], 0.1), method).rows
    assert (row.status[0], row.limit[0], row.limit_place[0]) == ("infeasible", "voltage_min", "bus 1")
    assert row.limit_excess[0] == pytest.approx(0.05)
    assert np.isnan(row.objective[0])


def test_a_load_beyond_any_power_flow_is_infeasible(tmp_path):
    table = solve(problem_on(two_buses(load=5.0), [1], 0.1))
    assert (table.rows.status[0], table.rows.limit[0]) == ("infeasible", "no_power_flow")
    assert_verifies(table, tmp_path)


def test_wind_beyond_any_power_flow_is_curtailed(tmp_path):
    huge, fair = (
        solve(problem_on(two_buses(0.1, 0.3), [1], rated, rating_mva=100.0)) for rated in (50.0, 1.0)
    )
    assert huge.rows.objective[0] >= fair.rows.objective[0] - 1e-6
    assert_verifies(huge, tmp_path)


def test_a_time_out_is_never_called_infeasible_or_optimal():
    assert solve(voltage_rise(), "cold", time_limit_s=1e-6).rows.status[0] == "unknown"
    row = solve(voltage_rise(), "auto", time_limit_s=1e-6).rows
    assert (row.status[0], row.note[0]) == ("feasible", "SCIP reached the time limit")
    assert row.bound[0] >= solve(voltage_rise()).rows.objective[0]


def test_where_no_tree_closes_the_row_rests_on_scip(monkeypatch, tmp_path):
    proved, add_trees = solve(voltage_rise()).rows, search.add_trees
    monkeypatch.setattr(search, "add_trees", lambda *args: add_trees(*args, max_nodes=4))
    table = solve(voltage_rise())
    assert (table.rows.status[0], table.rows.proof[0], table.rows.warm_start[0]) == (
        "optimal",
        "solver",
        "accepted",
    )
    assert table.rows.objective[0] == pytest.approx(proved.objective[0], rel=1e-5)
    assert table.rows.bound[0] < table.rows.checked_bound[0] < 1.1 * table.rows.bound[0]
    result = verify(store(table, tmp_path))
    assert (result.ok, result.checked, result.unchecked) == (True, 0, 1)


def test_a_shift_of_150_degrees_changes_nothing():
    plain = voltage_rise()
    net = plain.feeder.network
    turned = replace(net, branches=replace(net.branches, shift_deg=np.array([150.0, 0, -30, 0])))
    shifted = replace(plain, feeder=replace(plain.feeder, network=turned))
    np.testing.assert_allclose(solve(shifted).rows.beta, solve(plain).rows.beta, atol=1e-7)


@pytest.mark.parametrize("method", ["exact", "cold"])
@pytest.mark.parametrize("x", [0.0, 1e-9])
def test_a_branch_without_impedance_joins_its_buses(method, x):
    net = network([0, 0, 0], [0, 0, 0], [(0, 1), (1, 2)], np.array([0, 0.1]), np.array([x, 0]))
    row = solve(problem_on(net, [2], 1.0, taps=[1.0, 1.05]), method).rows
    assert (row.status[0], row.objective[0]) == ("optimal", pytest.approx(50.0))


def test_parallel_lines_are_one_line_and_keep_their_own_ratings(tmp_path):
    net = network(
        [0, 0], [0, 0], [(0, 1), (1, 0)], np.array([0.01, 0.03]), 0.0, i_to_max_pu=np.array([np.inf, 0.1])
    )
    table = solve(problem_on(net, [1], 1.0))
    assert table.rows.slack_p_mw[0] == pytest.approx(-0.4)  # the weaker line carries a quarter
    assert_verifies(table, tmp_path)


@pytest.mark.parametrize(("reverse_p", "prices"), [(0.0, (50.0, -12.0)), (1.0, (-50.0, 12.0))])
def test_invented_losses_are_flagged_and_not_published(reverse_p, prices):
    problem = problem_on(two_buses(0.02, 0.02, load=0.2), [1], 1.0, reverse=(reverse_p, 1.0), prices=prices)
    relaxed, exact = solve(problem, "relaxed"), solve(problem, "exact")
    assert "invents" in relaxed.rows.note[0]
    assert compare_tables(relaxed, exact).misleads[0]
    assert exact.rows.loss_mw[0] < 0.001
    assert exact.rows.objective[0] == pytest.approx(brute_force(problem, [1.0], 2001), abs=0.06)


@pytest.mark.parametrize("lie", [-np.inf, 1.0])
@pytest.mark.parametrize("method", ["exact", "cold"])
def test_a_false_claim_by_scip_is_reported(monkeypatch, method, lie):
    monkeypatch.setattr(cross_check, "solve_minlp", lambda request: Reply(None, lie, "", ""))
    row = solve(problem_on(two_buses(), [1], 1.0), method).rows
    assert row.note[0].startswith("contradiction") and row.contradiction[0] and np.isnan(row.scip_bound[0])
    assert row.objective[0] == pytest.approx(50.0)
    assert (row.status[0], row.proof[0]) == (
        ("optimal", "checked") if method == "exact" else ("feasible", "none")
    )


def test_a_point_found_for_one_row_refutes_the_claim_for_a_windier_one(monkeypatch):
    def careless(task):
        if task.wind_mw[0, 0] < 1:
            return cross_check.ScipResult(task.incumbent, task.incumbent.objective[0])
        return cross_check.ScipResult(replace(task.incumbent, worst_pu=np.ones(1)), -np.inf)

    monkeypatch.setattr(cross_check, "run_scip", careless)
    found = solve_rows(problem_on(two_buses(), [1], 1.0), [[1.0], [0.25]], Settings("cold")).rows
    assert found.status.tolist() == ["feasible", "optimal"]
    assert found.note[0].startswith("contradiction: SCIP claims infeasibility")
    assert found.objective == pytest.approx([500 * (1.1**0.5 - 1)] * 2)  # V (V - 1) = 0.025


def test_scip_gets_little_time_on_a_row_that_is_proved_infeasible(monkeypatch):
    allowed = []

    def slow(request):
        allowed.append(request.seconds)
        return Reply(None, np.inf, "", "SCIP reached the time limit")

    monkeypatch.setattr(cross_check, "solve_minlp", slow)
    row = solve(problem_on(two_buses(load=1.0), [1], 0.1), "exact").rows
    assert (row.status[0], row.proof[0]) == ("infeasible", "checked")
    assert sum(allowed) <= TUNING.scip_s
    assert row.note[0].startswith("at best voltage_min")


def test_the_bound_covers_a_collapsed_solution_and_the_note_says_so():
    """V (1 - V) = 0.24 gives 0.6 or 0.4, so the slack sends 0.4 or 0.6 MW and 0.16 or 0.36 MW is lost."""
    problem = problem_on(two_buses(1.0, load=0.24, v_limits=(0.3, 1.1)), [1], 1.0, prices=(-1.0, 0.0))
    row = solve_rows(problem, [[0.0]], Settings("auto")).rows
    assert row.status[0] == "feasible"
    assert (row.objective[0], row.bound[0]) == pytest.approx((0.56, 0.96), abs=1e-4)
    assert "voltage collapse" in row.note[0]


def test_a_faulty_warm_start_is_recorded(monkeypatch):
    def spoilt(request):
        start = replace(request.start, voltage_pu=request.start.voltage_pu * 0.9)
        return solve_minlp(replace(request, start=start))

    monkeypatch.setattr(cross_check, "solve_minlp", spoilt)
    assert solve(problem_on(two_buses(), [1], 1.0), "exact").rows.warm_start[0] == "rejected"


@pytest.mark.parametrize("method", ["exact", "cold"])
def test_a_row_that_crashes_scip_is_not_certified_by_it(monkeypatch, method):
    monkeypatch.setattr(cross_check, "run_scip", lambda task: TaskFailed("the worker process died"))
    row = solve(voltage_rise(), method).rows
    assert "SCIP crashed" in row.note[0]
    assert row.proof[0] == ("checked" if method == "exact" else "none")


def test_rows_in_several_chunks_keep_their_proofs(monkeypatch, tmp_path):
    problem, wind = voltage_rise(), np.random.default_rng(0).uniform(0, 1.5, (7, 2))
    whole, steps = solve_rows(problem, wind, Settings("auto")), []
    monkeypatch.setattr(rows, "TUNING", Tuning(chunk_rows=3))
    table = solve_rows(
        problem, wind, Settings("auto"), work=Work(progress=lambda done, total: steps.append(done))
    )
    np.testing.assert_allclose(table.rows.objective, whole.rows.objective, rtol=1e-5)
    assert_verifies(table, tmp_path)
    assert steps == sorted(steps)
    assert (steps[0], steps[-1]) == (0, 7)


@pytest.mark.parametrize("method", ["exact", "cold"])
@pytest.mark.parametrize("seed", [0, 1, 2, 3, 5])
def test_a_meshed_feeder_gets_a_feasible_control_and_a_true_gap(seed, method, tmp_path):
    problem = random_problem(seed, loops=1)
    table, grid = solve(problem, method, time_limit_s=100), brute_force(problem, problem.feeder.rated_mw, 40)
    row = table.rows
    assert row.status[0] == "optimal"
    assert min(row.bound[0], solve(problem, "relaxed").rows.bound[0]) >= grid
    assert row.objective[0] >= grid - 1e-5 * problem.gap_scale(grid)
    assert verify(store(table, tmp_path)).ok


def test_an_interrupted_table_resumes_and_equals_an_unbroken_one(monkeypatch, tmp_path):
    problem, wind = voltage_rise(), np.array([[1.5, 1.5], [0.2, 0.3], [1.0, 0.1]])
    unbroken, asked = solve_rows(problem, wind, Settings("cold")), []

    def interrupted_at_the_third(request):
        asked.append(request.wind_mw.ravel().tolist())
        if len(asked) == 3:
            raise KeyboardInterrupt
        return solve_minlp(request)

    monkeypatch.setattr(cross_check, "solve_minlp", interrupted_at_the_third)
    journal = tmp_path / "journal"
    with pytest.raises(KeyboardInterrupt):
        solve_rows(problem, wind, Settings("cold"), work=Work(journal=journal))
    with journal.open("a") as file:
        file.write('\n["cut sho')
    assert (
        solve_rows(problem, wind, Settings("cold"), work=Work(journal=journal))
        .frame()
        .equals(unbroken.frame())
    )
    assert asked[3:] == [[1.0, 0.1]]
    solve_rows(problem, wind[1:2], Settings("cold", gap=1e-4), work=Work(journal=journal))
    assert asked[4:] == [[0.2, 0.3]]  # other settings are never mixed in


@pytest.mark.parametrize("oversize", [1e3, 1e5])
def test_scip_alone_copes_with_an_oversized_station(oversize):
    problem = voltage_rise()
    huge = replace(problem, feeder=replace(problem.feeder, rated_mw=problem.feeder.rated_mw * oversize))
    assert solve(huge, "cold").rows.bound[0] >= solve(problem).rows.objective[0] - 1e-6


def test_only_the_lp_solvers_warning_is_kept_off_standard_error(capfd):
    with own_process(), without_chatter():
        os.write(
            2, b"a\nCannot set feasibility tolerance to small value 1e-12 without GMP - using 1e-10.\nb\n"
        )
    assert capfd.readouterr().err == "a\nb\n"
