"""The four lookup tables against Tables 2 to 5 of the paper."""

from functools import cache

import numpy as np
import pytest
from stored import assert_verifies

from relaxopf.data import paper_tables
from relaxopf.exact.table import build_table, solve_rows
from relaxopf.model.operation import operate
from relaxopf.results.table import Settings
from relaxopf.study.load import load_study
from relaxopf.workers.work import Work

CASES = [1, 2, 3, 4]


@cache
def ours(case, method="exact"):
    study = load_study(f"paper-case{case}")
    return build_table(study.problem, study.forecast, Settings(method))


def published(case):
    return paper_tables().query(f"case == {case}")


@pytest.mark.parametrize("case", CASES)
def test_every_row_is_optimal_checked_and_near_the_papers(case, tmp_path):
    rows, paper = ours(case).rows, published(case)
    assert set(rows.status) == {"optimal"}
    assert set(rows.warm_start) == {"accepted"}
    assert rows.gap.max() <= 1e-5
    injection = paper[["beta_1", "beta_2"]].to_numpy() * paper[["wind_1_mw", "wind_2_mw"]].to_numpy()
    np.testing.assert_allclose(rows.beta * rows.wind_mw, injection, rtol=0, atol=0.03)
    np.testing.assert_allclose(rows.slack_p_mw, paper.slack_p_mw, rtol=0, atol=0.03)
    np.testing.assert_allclose(rows.slack_q_mvar, paper.slack_q_mvar, rtol=0, atol=0.01)
    assert (rows.beta[rows.wind_mw == 0] == 1).all()
    assert assert_verifies(ours(case), tmp_path).cells_checked == 98  # each safe, or with a witness


def test_taps_equal_the_papers_but_where_ours_earn_more():
    equal = 0
    for case in CASES:
        table, theirs = ours(case), published(case).slack_voltage_pu.to_numpy()
        same = table.rows.slack_voltage_pu == theirs
        equal += same.sum()
        with_theirs = operate(table.problem, table.rows.beta * table.rows.wind_mw, slack_voltage_pu=theirs)
        assert (with_theirs.objective < table.rows.objective)[~same].all()
    assert equal == 194


@pytest.mark.parametrize("case", [2, 4])
def test_auto_and_the_relaxation_agree_with_exact(case):
    exact = ours(case).rows
    for method in ("auto", "relaxed"):
        rows = ours(case, method).rows
        np.testing.assert_allclose(rows.objective, exact.objective, rtol=1e-6)
        np.testing.assert_array_equal(rows.slack_voltage_pu, exact.slack_voltage_pu)
        assert (rows.bound >= exact.objective - 1e-7).all()  # a control may use 1e-11 of the tolerance


def test_two_workers_give_the_same_rows():
    table = ours(2)
    one, two = (
        solve_rows(table.problem, table.rows.wind_mw[20:26], Settings(), work=Work(workers=n)) for n in (1, 2)
    )
    assert one.frame().equals(two.frame())
