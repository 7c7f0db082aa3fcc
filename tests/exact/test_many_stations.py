"""Rows that halving the controls cannot close: many stations, and flat optima."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from feeders import random_controls, random_points, voltage_rise
from stored import assert_verifies, store

import relaxopf
from relaxopf.exact.table import solve_rows
from relaxopf.exact.tree import search
from relaxopf.model.controls import Terms
from relaxopf.results.table import Settings
from relaxopf.validation.checker.kinds import verify


def in_parts(problem, parts):
    """Each station as so many equal ones at its bus."""
    feeder = problem.feeder
    names = tuple(f"{name}_{part}" for part in range(parts) for name in feeder.station_names)
    rated_mw = np.tile(feeder.rated_mw, parts) / parts
    feeder = replace(
        feeder, station_names=names, station_buses=feeder.station_buses * parts, rated_mw=rated_mw
    )
    return replace(problem, feeder=feeder)


def solve(problem, **settings):
    return solve_rows(problem, problem.feeder.rated_mw[None], Settings("auto", **settings))


@pytest.mark.parametrize("parts", [2, 15])
def test_a_station_in_parts_has_the_same_proved_optimum(parts, tmp_path):
    whole, table = solve(voltage_rise()).rows, solve(in_parts(voltage_rise(), parts))
    assert table.rows.status[0] == "optimal"
    assert whole.objective[0] <= table.rows.bound[0]
    assert table.rows.objective[0] <= whole.bound[0]
    assert_verifies(table, tmp_path)


def test_wind_and_a_storage_at_one_bus(tmp_path):
    problem = in_parts(voltage_rise(), 2)
    terms = (Terms(), Terms(), Terms(firm=True, min_mw=-0.5), Terms(firm=True, min_mw=-0.5))
    table = solve(replace(problem, feeder=replace(problem.feeder, terms=terms)))
    assert table.rows.objective[0] == pytest.approx(solve(voltage_rise()).rows.objective[0], rel=1e-5)
    assert table.rows.status[0] == "optimal"
    assert_verifies(table, tmp_path)


def test_a_row_that_is_stopped_early_has_a_control_and_a_checked_bound(monkeypatch, tmp_path):
    problem, add_trees = in_parts(voltage_rise(), 15), search.add_trees
    optimum, hurried = solve(voltage_rise()).rows.objective[0], [solve(problem, time_limit_s=1e-6)]
    monkeypatch.setattr(search, "add_trees", lambda *args: add_trees(*args, max_nodes=3))
    hurried.append(solve(problem))
    for number, table in enumerate(hurried):
        assert (table.rows.status[0], table.rows.proof[0]) == ("feasible", "checked")
        assert table.rows.bound[0] == table.rows.checked_bound[0] > optimum
        assert verify(store(table, tmp_path / str(number))).ok
    assert hurried[1].rows.bound[0] < hurried[0].rows.bound[0]


@pytest.mark.parametrize("seed", range(24))
def test_no_random_control_beats_a_rows_bound(seed, tmp_path):
    problem = random_controls(seed, loops=int(seed % 6 == 5), stations=2 + seed % 2)
    table = solve(problem, gap=1e-4)
    rows, near = table.rows, table.control if table.rows.has_control[0] else None
    value = random_points(problem, problem.feeder.rated_mw, seed, 2000, near)[1]
    assert_verifies(table, tmp_path)
    if rows.status[0] == "infeasible":
        assert not len(value)
    else:
        assert rows.status[0] == "optimal"
        assert rows.bound[0] >= value.max(initial=-np.inf)
        assert (
            problem.fixed_tap is None or rows.slack_voltage_pu[0] == problem.feeder.taps_pu[problem.fixed_tap]
        )


def test_the_studies_with_many_stations_are_proved(studies):
    folder = studies / "many"
    for line in csv.DictReader((folder / "expected.csv").read_text().splitlines()):
        row = relaxopf.solve(folder / f"{line['study']}.toml", "100%", method="auto").rows.iloc[0]
        assert (row["status"], row["proof"]) == ("optimal", "checked"), line["study"]
        assert row["bound"] >= float(line["objective"]), line["study"]
