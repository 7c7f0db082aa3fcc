"""SCIP as a solver that is independent of the tree: what it is given, what it finds, and its limits."""

import json
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from commands import run, write_study
from feeders import network, problem_on, random_problem, voltage_rise
from hard_studies import EXPECTED, hard_study, wind_of
from meshes import random_mesh

from relaxopf.cli import command
from relaxopf.exact import rows
from relaxopf.exact.scip import cross_check
from relaxopf.exact.scip.minlp import Reply, solve_minlp
from relaxopf.exact.table import solve_rows
from relaxopf.exact.tuning import TUNING
from relaxopf.model.controls import Terms
from relaxopf.model.problem import Problem
from relaxopf.results.store import feeder_from_json
from relaxopf.results.table import Settings
from relaxopf.workers.work import Work


def solve(problem, method="exact", wind=None, work=Work(), **settings):  # noqa: B008
    wind = problem.feeder.rated_mw[None] if wind is None else wind
    return solve_rows(problem, wind, Settings(method, **settings), work).rows


def agree(problem, found):
    return np.abs(found.scip_bound - found.objective) <= 1e-5 * problem.gap_scale(found.objective)


@pytest.fixture
def requests(monkeypatch):
    seen = []
    monkeypatch.setattr(
        cross_check, "solve_minlp", lambda request: seen.append(request) or solve_minlp(request)
    )
    return seen


@pytest.mark.parametrize("name", [name for name, line in EXPECTED.items() if line["objective"]])
def test_scip_closes_each_hard_study_from_the_relaxation(name, requests):
    problem, expected = hard_study(name).problem, EXPECTED[name]
    found, request = solve(problem, wind=wind_of(name)), requests[0]
    assert request.bound == pytest.approx(float(expected["plain_soc_bound"]), rel=5e-5)
    assert request.problem is problem and (request.wind_mw == wind_of(name)).all()  # so its box is whole
    assert (found.proof[0], found.warm_start[0]) == ("checked", "accepted") and agree(problem, found)[0]
    assert found.scip_nodes[0] > 1 or expected["objective"] == expected["plain_soc_bound"]


def test_a_tree_that_proves_a_poor_point_is_caught(monkeypatch):
    problem, search = voltage_rise(), rows.search

    def mistaken(problem, wind_mw, settings, best):
        return replace(search(problem, wind_mw / 10, settings), wind_mw=wind_mw)

    right = solve(problem)
    monkeypatch.setattr(rows, "search", mistaken)
    found = solve(problem)
    assert found.contradiction[0] and found.proof[0] != "checked"
    assert (found.objective[0], found.scip_bound[0]) == pytest.approx((right.objective[0],) * 2, rel=1e-5)


def test_only_a_windier_row_with_the_same_optimum_lends_its_bound(requests):
    """The ceiling allows 0.525 MW."""
    problem = problem_on(network([0, 0], [0, 0], [(0, 1)], 0.1, 0.0), [1], 1.0)
    found = solve(problem, wind=[[0.6], [1.0], [0.3], [0.8]])
    assert [request.wind_mw[0, 0] for request in requests] == [1.0, 0.3]
    assert (found.scip_nodes == 0).tolist() == [True, False, False, True] and agree(problem, found).all()
    assert (solve(problem, "cold", [[0.6], [1.0]]).status == "optimal").all() and len(requests) == 4


def test_a_row_shows_how_far_its_budget_took_scip(monkeypatch):
    monkeypatch.setitem(vars(TUNING), "scip_nodes", 1)
    found = solve(voltage_rise())
    assert (found.status[0], found.proof[0], found.note[0], found.scip_nodes[0]) == (
        "optimal",
        "checked",
        "",
        1,
    )
    assert found.scip_bound[0] > found.bound[0]
    assert np.isnan(solve(voltage_rise(), "auto").scip_nodes[0])


@pytest.mark.parametrize("seed", [1, 2, 3, 5, 6])
@pytest.mark.parametrize("make", [random_problem, random_mesh])
def test_scip_and_the_tree_agree_on_random_feeders(make, seed):
    problem = make(seed)
    found = solve(problem)
    assert found.proof[0] == "checked" and not found.contradiction[0]
    assert found.scip_bound[0] == -np.inf if found.status[0] == "infeasible" else agree(problem, found)[0]


@pytest.mark.parametrize("fixed_tap", [None, 0, 3])
def test_every_method_handles_every_control(fixed_tap):
    plain = voltage_rise()
    terms = (
        Terms(power_factor=0.95, rated_mva=1.2),
        Terms(firm=True, min_mw=-0.3, cost_per_mwh=150.0),
        Terms(firm=True, q_min_mvar=0.02, q_max_mvar=0.1),
        Terms(firm=True),
    )
    stations = {"station_names": tuple("abcd"), "station_buses": (4, 2, 3, 1), "terms": terms}
    feeder = replace(plain.feeder, rated_mw=np.array([1.5, 0.2, 0, 0]), **stations)
    problem = replace(plain, feeder=feeder, fixed_tap=fixed_tap)
    exact, cold, relaxed = (solve(problem, method) for method in ("exact", "cold", "relaxed"))
    assert (exact.proof[0], exact.warm_start[0], exact.firm_mw[0, 0]) == ("checked", "accepted", -0.3)
    assert agree(problem, exact)[0] and cold.status[0] == "optimal"
    assert cold.objective[0] == pytest.approx(exact.objective[0], rel=2e-5)
    assert relaxed.bound[0] >= exact.objective[0]
    if fixed_tap is not None:
        assert {own.slack_voltage_pu[0] for own in (exact, cold, relaxed)} == {feeder.taps_pu[fixed_tap]}


@pytest.mark.parametrize("method", ["auto", "exact", "cold"])
def test_a_solution_at_collapsed_voltage_is_not_called_infeasible(method):
    """With 0.2332 and 0.1401 MW at the lowest tap, a solution down to 0.74 per unit holds every limit."""
    path = Path(__file__).with_name("collapsed_feeder.json")
    feeder = feeder_from_json(json.loads(path.read_text()), path.name)
    loads = feeder.network.buses.load_p_mw, feeder.network.buses.load_q_mvar
    found = solve(Problem(feeder, *loads, 67.93717639221364, -0.11037241302233158), method, time_limit_s=1)
    assert found.status[0] != "infeasible" and not found.scip_bound[0] < -1722.072


@pytest.mark.parametrize(("second", "status"), [(-np.inf, "infeasible"), (np.inf, "unknown")])
def test_infeasibility_counts_only_without_presolve(monkeypatch, second, status):
    def reply(request):
        bound = -np.inf if request.presolve else second
        return Reply(None, bound, "", "SCIP reached the time limit" if bound > 0 else "")

    monkeypatch.setattr(cross_check, "solve_minlp", reply)
    overloaded = problem_on(network([0, 1], [0, 0], [(0, 1)], 0.1, 0.0), [1], 0.1)
    assert solve(overloaded, "cold").status[0] == status


def test_scip_gets_what_the_tree_leaves_of_the_time_limit(monkeypatch, requests):
    """On a clock that only the tree's search moves, so that no import or start-up can count."""
    now, search = [0.0], rows.search

    def slow(problem, wind_mw, settings, best):
        now[0] += settings.time_limit_s
        return search(problem, wind_mw, settings)

    monkeypatch.setattr(rows, "time", SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr(rows, "search", slow)
    solve(voltage_rise(), time_limit_s=16)
    assert now == [8] and 4 < requests[0].seconds <= 8


@pytest.mark.parametrize("method", ["auto", "exact", "cold", "relaxed"])
def test_a_time_limit_may_be_huge(method):
    for seconds in (1e30, 1.7e308):
        found = solve(voltage_rise(), method, [[1.5, 1.5], [0.1, 0.2]], time_limit_s=seconds)
        assert set(found.status) == {"relaxed" if method == "relaxed" else "optimal"}


def test_auto_leaves_many_stations_to_the_tree(monkeypatch, requests):
    monkeypatch.setitem(vars(TUNING), "few_powers", 1)
    monkeypatch.setattr(rows, "is_open", lambda *_: np.ones(1, bool))
    assert solve(voltage_rise(), "auto").has_control[0] and not requests


def test_the_journal_keeps_a_contradiction_and_the_nodes(monkeypatch, tmp_path):
    work = Work(journal=tmp_path / "journal")
    monkeypatch.setattr(cross_check, "solve_minlp", lambda request: Reply(None, 1.0, "", "", nodes=3))
    solve(voltage_rise(), work=work)
    work.journal.write_text(work.journal.read_text().replace("contradiction:", "in other words,"))
    monkeypatch.setattr(cross_check, "solve_minlp", None)
    found = solve(voltage_rise(), work=work)
    assert (found.contradiction[0], found.scip_nodes[0], found.note[0][:8]) == (True, 6, "in other")


def test_a_long_exact_run_points_to_auto(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(command, "LONG_RUN_S", 0)
    assert "--method auto" in run("table", write_study()).err
    assert "--method auto" not in run("table", write_study(), "--method", "auto").err


def test_a_settled_row_owes_nothing_to_the_rows_that_scip_had_before():
    """They share one model in SCIP, with other bounds."""
    problem = voltage_rise()
    wind = np.array([[0.4, 0.1], [0.0, 0.0], [0.1, 0.5], [0.3, 0.3]])
    rows, backwards = solve(problem, wind=wind), solve(problem, wind=wind[::-1])
    assert list(rows.warm_start) == ["accepted"] * 4 and list(rows.scip_nodes) == [1] * 4
    assert rows.scip_bound == pytest.approx(backwards.scip_bound[::-1], rel=1e-6)
    cold = solve(problem, "cold", wind)
    assert rows.scip_bound == pytest.approx(cold.objective, rel=2e-5)
