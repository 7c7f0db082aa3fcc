"""The lookup rules, on a table made by hand, and the paper's own example."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings, strategies as st

from relaxopf.exact.table import build_table
from relaxopf.model.arrays import texts
from relaxopf.model.controls import Terms
from relaxopf.model.errors import InputError
from relaxopf.results.lookup import LookupTable
from relaxopf.results.manifest import open_output
from relaxopf.results.store import write_table
from relaxopf.results.table import Cells, Safety, Settings, Table, blank_rows
from relaxopf.study.load import load_study

STUDY = load_study("paper-case2")  # two stations of 10 MW; taps from 0.9 to 1.1; set point 1.0
A, B = STUDY.problem.feeder.station_names
LEVELS = (np.array([0.0, 4, 10]), np.array([0.0, 6, 10]))
WINDS = np.array([[a, b] for a in (10.0, 4, 0) for b in (10.0, 6, 0)])


def by_hand(without_control=()):
    """Every station is held to 2 MW, and row r takes the tap 1 + r/100."""
    rows = blank_rows(STUDY.problem.feeder.controls, WINDS)
    kept = np.setdiff1d(np.arange(9), np.array(without_control, int) - 1)
    rows.beta[kept] = (2 / np.maximum(WINDS, 2))[kept]
    rows.slack_voltage_pu[kept] = (100 + kept + 1) / 100
    rows.objective[kept] = (np.minimum(WINDS, 2).sum(axis=1) - np.arange(9) / 100)[kept]
    return Table(STUDY.problem, Settings(), rows, levels_mw=LEVELS)


def summary(control):
    return control.row, list(control.beta.values()), list(control.cap_mw.values()), control.slack_voltage_pu


def test_the_papers_measurement_selects_row_27_also_from_disk(tmp_path):
    table = build_table(STUDY.problem, STUDY.forecast, Settings("auto"), judge_cells=False)
    open_output(tmp_path, "table", STUDY.problem.feeder, STUDY.resolved, STUDY.input_hashes, extra={})
    write_table(table, tmp_path)
    lookup, loaded = LookupTable(table), LookupTable.load(str(tmp_path))
    assert lookup.select([3.74, 4.17]).row == 27
    assert loaded.select([3.74, 4.17]) == lookup.select([3.74, 4.17])
    assert loaded.select_many(table.rows.wind_mw).row.tolist() == list(range(1, 50))


@pytest.mark.parametrize(
    ("wind", "row"),
    [([4, 6], 5), ([np.nextafter(4, 5), 6], 2), ([0, 0], 9), ([1e-300, 0], 6), ([10, 10], 1), ([3, 7], 4)],
)
def test_wind_rounds_up_and_stays_on_a_level(wind, row):
    control = LookupTable(by_hand()).select(wind)
    assert (control.row, control.flags) == (row, ())


def test_factor_scales_and_cap_limits():
    lookup = LookupTable(by_hand())
    assert summary(lookup.select([1, 8], "factor")) == (4, [0.5, 0.2], [2, 2], 1.04)
    assert summary(lookup.select([1, 8], "cap")) == (4, [1, 0.25], [2, 2], 1.04)


@pytest.mark.parametrize(
    ("reading", "flag", "row", "beta"),
    [
        (-0.03, "negative", 8, 1),
        (12.5, "above_rating", 2, 2 / 12.5),
        *((odd, "missing", 2, 0.2) for odd in (None, np.nan, np.inf, -999)),
    ],
)
def test_an_odd_reading_is_flagged(reading, flag, row, beta):
    control = LookupTable(by_hand()).select([reading, 6])
    assert (control.row, control.beta[A], control.flags) == (row, beta, (flag,))


def test_winds_can_be_named():
    lookup = LookupTable(by_hand())
    assert lookup.select({B: 7, A: 3}) == lookup.select(pd.Series({B: 7, A: 3})) == lookup.select([3, 7])
    assert lookup.select({B: 7}) == lookup.select([None, 7])


def test_a_frames_columns_count_by_name_and_never_by_place():
    lookup = LookupTable(by_hand())
    for columns in ({B: [7], A: [3]}, {"row": [1], f"wind_{B}_mw": [7], f"wind_{A}_mw": [3]}):
        assert lookup.select_many(pd.DataFrame(columns)).row.tolist() == [4]
    with pytest.raises(InputError, match="columns are not the stations"):
        lookup.select_many(pd.DataFrame({"north": [7], "south": [3]}))


def test_an_empty_row_borrows_the_best_injections_that_the_wind_can_deliver():
    control = LookupTable(by_hand([1])).select([5, 8])
    assert summary(control) == (1, [2 / 5, 2 / 8], [2, 2], 1.02)
    assert control.flags == ("no_control",)
    assert summary(LookupTable(by_hand([4])).select([1, 8])) == (4, [0, 2 / 8], [0, 2], 1.07)


def test_an_empty_row_does_not_curtail_a_network_that_needs_more_wind():
    control = LookupTable(by_hand([2, 3, 4, 5, 6, 7, 8, 9])).select([1, 1])
    assert summary(control) == (5, [1, 1], [2, 2], 1.01)


@pytest.mark.parametrize("policy", ["factor", "cap"])
def test_a_table_without_any_control_stops_the_stations(policy):
    control = LookupTable(by_hand(range(1, 10))).select([5, 0], policy)
    assert summary(control) == (3, [0, 0], [0, 0], pytest.approx(1.0))


def cells(first):
    return Cells(texts([first] + ["safe"] * 8), np.full((9, 2), np.nan), texts([""] * 9))


def test_a_safe_row_can_be_borrowed_down_to_the_floor_of_its_cell():
    table = replace(by_hand([4]), safety=Safety(cells("safe"), cells("safe"), np.ones(9) / 9))
    lookup = LookupTable(table)  # row 1 needs 0.2 x 4 MW at the first station, and row 5 nothing
    assert [lookup.select([mw, 8]).slack_voltage_pu for mw in (0.9, 0.7)] == [1.01, 1.05]


def test_a_cell_that_is_not_proved_safe_is_flagged_under_its_policy():
    lookup = LookupTable(replace(by_hand(), safety=Safety(cells("unsafe"), cells("safe"), np.ones(9) / 9)))
    assert lookup.select([9, 9], "factor").flags == ("cell_not_safe",)
    assert lookup.select([9, 9], "cap").flags == lookup.select([1, 1], "factor").flags == ()


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.lists(st.floats(-1, 30), min_size=2, max_size=2), st.sampled_from(["factor", "cap"]))
def test_the_row_is_the_lowest_that_covers_the_wind_and_is_never_exceeded(wind, policy):
    control = LookupTable(by_hand()).select(wind, policy)
    assert control.row == max(n for n, row in enumerate(WINDS, 1) if (row >= np.minimum(wind, 10)).all())
    assert all(0 <= beta <= 1 for beta in control.beta.values())
    assert all(beta * mw <= 2 + 1e-12 for beta, mw in zip(control.beta.values(), wind, strict=True))


@pytest.mark.parametrize(
    ("wind", "policy", "message"),
    [
        ([1], "factor", "1 value.* for 2"),
        ({"nobody": 1}, "factor", "no station 'nobody'"),
        (["windy", 1], "factor", "other than numbers"),
        ([1, 1], "perfect", "Use factor or cap"),
    ],
)
def test_bad_arguments_are_bad_input(wind, policy, message):
    with pytest.raises(InputError, match=message):
        LookupTable(by_hand()).select(wind, policy)


def test_loose_rows_are_no_lookup_table():
    with pytest.raises(InputError, match="not a lookup table"):
        LookupTable(replace(by_hand(), levels_mw=None))


def test_firm_units_reactive_power_and_tap_positions_are_commanded():
    terms = (Terms(power_factor=0.8), Terms(firm=True, min_mw=-3, q_min_mvar=-1, q_max_mvar=1))
    feeder = replace(STUDY.problem.feeder, terms=terms, tap_positions=tuple(range(10, -11, -1)))
    rows = blank_rows(feeder.controls, np.array([[10.0, 2], [0, 2]]))
    rows.set_control(feeder.controls, [0], np.array([[8, -3, -4, 0.5, 12]]))
    rows.objective[0] = 1
    levels = (np.array([0.0, 10]), np.array([2.0]))
    lookup = LookupTable(Table(replace(STUDY.problem, feeder=feeder), Settings(), rows, levels_mw=levels))
    control = lookup.select([5])
    assert control == lookup.select([5, 99]) == lookup.select({A: 5}) and control.flags == ()
    assert (control.beta, control.firm_mw, control.tap_position) == ({A: 0.8}, {B: -3}, -2)
    assert (control.q_mvar, control.q_per_mw) == ({A: -2, B: 0.5}, {A: -0.5})
    assert lookup.select([5], "cap").q_mvar == {A: -2.5, B: 0.5}
    borrowed = lookup.select([0])
    assert (borrowed.flags, borrowed.firm_mw, borrowed.q_mvar) == (("no_control",), {B: -3}, {A: 0, B: 0.5})
    assert lookup.select_many(pd.DataFrame({A: [5]})).q_mvar.tolist() == [[-2, 0.5]]
