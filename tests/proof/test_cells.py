"""Verdicts on cells, and safe tables, against the power flow at many winds."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from feeders import grid_points, network, problem_on, random_problem, unsafe_cells
from hard_studies import hard_study
from stored import assert_verifies

from relaxopf.exact.robust.cells import search_cells
from relaxopf.exact.table import build_table
from relaxopf.model.limits import violations
from relaxopf.model.operation import operate
from relaxopf.model.scenarios import Forecast, cell_floors, select_rows
from relaxopf.proof.cells import POLICIES, CellControls, cell_boxes
from relaxopf.proof.safety import examine
from relaxopf.results.table import Settings
from relaxopf.validation.day.run import run_day
from relaxopf.validation.day.synthetic import synthetic_timeline
from relaxopf.validation.levels import level_study

AUTO, SAFE = Settings("auto"), Settings("auto", safe=True)


def corners(stations):
    return np.array(list(product([True, False], repeat=stations)))


def forecast_for(problem, levels=3):
    return Forecast(0.2 * problem.feeder.rated_mw, np.full(len(problem.feeder.rated_mw), 0.1), levels)


def applied(table, policy, wind, row=None):
    rows, row = table.rows, select_rows(table.problem.feeder, table.levels_mw, wind) if row is None else row
    return operate(
        table.problem,
        table.problem.feeder.controls.at_wind(
            policy, table.control[row], rows.beta[row], rows.wind_mw[row], wind
        ),
        slack_voltage_pu=rows.slack_voltage_pu[row],
    )


def test_rounding_up_is_not_always_feasible(tmp_path):
    study = hard_study("case33_unsafe_cells")
    table = build_table(study.problem, study.forecast, AUTO)
    wind = np.array([[0.798, 0.798]])
    assert (select_rows(table.problem.feeder, table.levels_mw, wind)[0], table.rows.slack_voltage_pu[0]) == (
        0,
        0.975,
    )
    assert np.abs(applied(table, "factor", wind).voltage_pu).min() == pytest.approx(0.935, abs=5e-4)
    for policy in POLICIES:
        cells = getattr(table.safety, policy)
        assert (cells.verdict[0], cells.violation[0][:11]) == ("unsafe", "voltage_min")
        assert select_rows(table.problem.feeder, table.levels_mw, cells.witness_mw[:1])[0] == 0
    assert table.safety.probability[0] == pytest.approx(1 / 36)
    assert_verifies(table, tmp_path)


@pytest.mark.parametrize("settings", [AUTO, SAFE], ids=["plain", "safe"])
def test_the_counterexample_shows_in_a_day_unless_the_tables_are_safe(settings, tmp_path):
    study = hard_study("case33_unsafe_cells")
    summary = run_day(study, synthetic_timeline(study, horizons=4, seed=3), tmp_path, settings).summary
    infeasible = summary.set_index("policy").infeasible_samples[list(POLICIES)]
    assert (infeasible == 0).all() if settings.safe else (infeasible > 0).all()


def test_a_safe_table_holds_at_100_000_winds(tmp_path):
    study = hard_study("case33_unsafe_cells")
    table = build_table(study.problem, study.forecast, SAFE)
    assert set(table.rows.status) == {"optimal"}
    assert assert_verifies(table, tmp_path).cells_checked == 98
    assert table.columns()["safety_cost"][0] > 1
    for wind in np.random.default_rng(0).uniform(0, 2, (20, 5000, 2)):
        assert all(applied(table, policy, wind).feasible.all() for policy in POLICIES)


@pytest.mark.parametrize("seed", range(30))
def test_no_violation_inside_any_cell_called_safe(seed, tmp_path):
    problem = random_problem(seed)
    table = build_table(problem, forecast_for(problem), SAFE if seed % 3 == 0 else AUTO)
    assert_verifies(table, tmp_path)
    stations, floors = len(problem.feeder.rated_mw), cell_floors(table.problem.feeder, table.levels_mw)
    share = np.vstack([corners(stations), np.random.default_rng(seed).beta(0.4, 0.4, (150, stations))])
    for policy in POLICIES:
        verdict = getattr(table.safety, policy).verdict
        assert set(verdict) <= ({"safe", ""} if table.settings.safe else {"safe", "unsafe", ""})
        for row in np.flatnonzero(verdict == "safe"):
            wind = floors[row] + share * (table.rows.wind_mw[row] - floors[row])
            assert applied(table, policy, wind, np.full(len(wind), row)).feasible.all()


def test_corners_alone_are_no_proof():
    """Charging flows upstream just where the line's own reactive loss is least: in the middle of the box."""
    net = network([0, 0.5], [0, 0], [(0, 1)], 0.01, 0.05, b_to_pu=0.001)
    problem = problem_on(net, [1], 1.0, reverse=(1.0, 0.0))
    lo, hi, tap = np.array([[0.1]]), np.array([[0.8]]), np.zeros(1, int)
    assert operate(problem, np.vstack([lo, hi]), slack_voltage_pu=np.ones(2)).feasible.all()
    served = CellControls(np.c_[hi, tap], np.ones((1, 1)), lo, hi)
    assert not examine(problem, cell_boxes(problem, "factor", served, 0.0))[0].holds[0]
    cells = search_cells(problem, "factor", served, 0.0)
    assert cells.verdict[0] == "unsafe"
    assert (
        violations(
            problem.feeder,
            operate(problem, cells.breaches.wind_mw[:1], slack_voltage_pu=np.ones(1)).excess_pu[0],
        )[0].kind
        == "reverse_q"
    )


def test_a_safe_row_is_the_best_of_a_grid_of_safe_controls():
    problem = unsafe_cells()
    table = build_table(problem, forecast_for(problem), SAFE)
    wind, floor = table.rows.wind_mw[0], cell_floors(table.problem.feeder, table.levels_mw)[0]
    control, value = grid_points(problem, wind, 60)
    injection, tap = control[:, :-1], control[:, -1].astype(int)
    holds = np.all(
        [
            operate(
                problem,
                injection * np.where(top, 1, floor / wind),
                slack_voltage_pu=problem.feeder.taps_pu[tap],
            ).feasible
            for top in corners(2)
        ],
        axis=0,
    )
    assert table.rows.status[0] == "optimal"
    assert value[holds].max() <= table.rows.bound[0] < table.safety.unrestricted_objective[0]


def test_levels_are_refined_where_no_single_control_serves_a_cell(tmp_path):
    """The load needs 0.2 MW of wind to hold its voltage, and the line cannot export more than 0.05 MW."""
    net = network([0, 0.6], [0, 0], [(0, 1)], 0.12, 0.0)
    problem = problem_on(net, [1], 2.0, rating_mva=1.0, reverse=(0.05, 1.0))
    table = build_table(problem, Forecast(np.array([0.5]), np.array([0.1]), 3), SAFE)
    assert_verifies(table, tmp_path)
    assert len(table.levels_mw[0]) > 3
    least = 0.6 - 0.95 * 0.05 / 0.12  # by hand: the wind at which the voltage is 0.95
    served = table.rows.has_control
    assert (table.safety.factor.verdict[served] == "safe").all()
    assert least <= cell_floors(table.problem.feeder, table.levels_mw)[served].min() < least + 0.04
    assert set(table.rows.status[~served]) == {"infeasible"}
    assert all("feasible control" in note for note in table.rows.note[~served])


def test_a_meshed_feeder_gets_verdicts():
    net = network([0, 0.1, 0.1], [0, 0, 0], [(0, 1), (1, 2), (2, 0)], 0.01, 0.01)
    problem = problem_on(net, [1], 0.2)
    assert set(build_table(problem, forecast_for(problem), AUTO).safety.factor.verdict) == {"safe"}


def test_finer_tables_approach_perfect_foresight():
    plain = unsafe_cells()
    problem = replace(plain, feeder=replace(plain.feeder, reverse_p=0.0, taps_pu=np.ones(1)))
    frame = level_study(problem, forecast_for(problem), AUTO, [2, 5, 9], samples=100).set_index("policy")
    assert frame.shortfall.min() >= -1e-5
    assert frame.shortfall["perfect"] == pytest.approx(0, abs=1e-9)
    assert (np.diff(frame.shortfall["factor"]) < 0).all()
    assert (frame.shortfall["cap"].to_numpy() <= frame.shortfall["factor"].to_numpy()).all()
