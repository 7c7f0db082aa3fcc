import numpy as np
import pytest
from days import paper_day

from relaxopf.model.controls import Terms, control_space
from relaxopf.results.table import Safety, Settings, Table, blank_rows
from relaxopf.study.load import load_study
from relaxopf.validation.day.audit import judge
from relaxopf.workers.local import TaskFailed

NONE = np.nan


def row(status, objective=NONE, bound=NONE):
    rows = blank_rows(control_space([Terms()] * 2, [1, 2], np.ones(1)), np.ones((1, 2)))
    rows.status[0], rows.objective[0], rows.bound[0] = status, objective, bound
    rows.slack_voltage_pu[0] = NONE if np.isnan(objective) else 1
    return rows


OPTIMAL = row("optimal", 1000, 1000.005)  # the default gap allows 0.01


@pytest.mark.parametrize(
    ("ours", "cold", "verdict"),
    [
        (OPTIMAL, row("optimal", 1000.004, 1000.009), "agree"),
        (OPTIMAL, row("optimal", 1000.03, 1000.035), "disagree"),
        (OPTIMAL, row("optimal", 999.97, 999.975), "disagree"),
        (OPTIMAL, row("infeasible"), "disagree"),
        (OPTIMAL, row("feasible", 900, 1100), "timed_out"),
        (OPTIMAL, row("feasible", 1001, 1100), "disagree"),
        (OPTIMAL, row("unknown"), "timed_out"),
        (OPTIMAL, TaskFailed("it died"), "undecided"),
        (row("feasible", 900, 1100), OPTIMAL, "agree"),
        (row("infeasible"), row("infeasible"), "agree"),
        (row("infeasible"), row("feasible", 900, 1100), "disagree"),
        (row("unknown"), OPTIMAL, "undecided"),
    ],
)
def test_each_objective_must_respect_the_others_bound(ours, cold, verdict):
    table = Table(load_study("paper-case1").problem, Settings(), ours)
    assert judge(table, 0, cold)["verdict"] == verdict


@pytest.mark.parametrize(
    ("ours", "unrestricted", "verdict"),
    [
        (row("optimal", 800, 800), 1000, "agree"),
        (row("optimal", 800, 800), 990, "disagree"),
        (row("infeasible"), 1000, "agree"),  # no single control serves the cell
        (row("infeasible"), NONE, "disagree"),
    ],
)
def test_a_safe_row_is_compared_through_its_unrestricted_objective(ours, unrestricted, verdict):
    safety = Safety(None, None, np.ones(1), np.array([unrestricted], float))
    table = Table(load_study("paper-case1").problem, Settings(safe=True), ours, safety=safety)
    assert judge(table, 0, OPTIMAL)["verdict"] == verdict


def test_an_audit_is_seeded_and_reads_the_rows_on_disk(tmp_path):
    day = paper_day(tmp_path, 2, case=3, audit=2)
    assert day.ok and day.audit["verdict"].tolist() == ["agree", "agree"]

    horizon, number = day.audit.loc[0, ["horizon", "row"]]
    path = tmp_path / "horizons" / f"{horizon:05d}" / "table.csv"
    lines = [line.split(",") for line in path.read_text().splitlines()]
    column = lines[0].index("objective")
    lines[number][column] = str(float(lines[number][column]) + 1)
    path.write_text("".join(",".join(line) + "\n" for line in lines))

    again = paper_day(tmp_path, 2, case=3, audit=2)
    assert again.audit[["horizon", "row"]].equals(day.audit[["horizon", "row"]])
    assert not again.ok and again.audit["verdict"].tolist() == ["disagree", "agree"]
