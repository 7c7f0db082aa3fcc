"""Nothing starts after a deadline, and a message blames the time limit only where it ended the search."""

import time
from dataclasses import replace

import numpy as np
import pytest
from feeders import unsafe_cells, voltage_rise
from opf_cases import TRIANGLE, write_case
from stored import store

import relaxopf
from relaxopf.api.results import table_result
from relaxopf.dispatch import solve as dispatch
from relaxopf.exact.publish import publish
from relaxopf.exact.robust import generation
from relaxopf.exact.solution import unproved
from relaxopf.exact.table import build_table, solve_rows
from relaxopf.exact.tree.search import search
from relaxopf.findings.table import table_findings
from relaxopf.model.deadline import NEVER, TIME_LIMIT, Deadline
from relaxopf.model.scenarios import Forecast
from relaxopf.proof import safety
from relaxopf.relaxations import conic
from relaxopf.results.table import Settings
from relaxopf.validation.checker.kinds import verify
from relaxopf.workers.local import run_until
from relaxopf.workers.tasks import TaskFailed

NO_TIME, FORECAST = 1e-9, Forecast(np.full(2, 0.375), np.full(2, 0.1), 3)


def forbid(monkeypatch, module, name):
    monkeypatch.setattr(module, name, lambda *_, **__: pytest.fail(f"{name} started after the deadline"))


def test_a_share_is_of_the_time_that_is_left():
    assert Deadline.after(-1).share(0.5).passed and NEVER.share(0.5) == NEVER
    assert 30 < Deadline.after(400).share(0.25).seconds_left <= 100


@pytest.mark.parametrize("safe", [False, True])
@pytest.mark.parametrize("error", [0.0, 0.05])
def test_cells_are_unknown_where_time_ran_out(safe, error, monkeypatch, tmp_path):
    problem = unsafe_cells()
    problem = replace(problem, feeder=replace(problem.feeder, demand_error=error))
    with monkeypatch.context() as patch:
        forbid(patch, safety, "_enclosed")
        table = build_table(problem, FORECAST, Settings("auto", time_limit_s=NO_TIME, safe=safe))
    verdicts = set(table.safety.factor.verdict) | set(table.safety.cap.verdict)
    assert "unknown" in verdicts and "safe" not in verdicts and not (safe and "unsafe" in verdicts)
    assert all("time limit" in note for note in table.rows.note[table.rows.status != "optimal"])
    assert table.settings.time_limit_s == NO_TIME and verify(store(table, tmp_path)).failures == []


def test_a_cell_whose_proof_is_cut_short_is_not_safe(monkeypatch):
    """The deadline passes between the enclosure and the limits that it leaves open."""
    now, enclosed = [0.0], safety._enclosed

    def slow(*inputs):
        now[0] = np.inf
        return enclosed(*inputs)

    true = build_table(voltage_rise(), FORECAST, Settings("auto"))
    monkeypatch.setattr(Deadline, "passed", property(lambda self: now[0] > 0))
    monkeypatch.setattr(safety, "_enclosed", slow)
    hurried = build_table(voltage_rise(), FORECAST, Settings("auto"))
    assert true.safety.factor.verdict[0] == "safe"  # it meets a limit, so it needs the slopes
    assert hurried.safety.factor.verdict[0] == "unknown"


@pytest.mark.parametrize("model", [None, "soc", "sdp", "lindistflow"])
def test_no_cone_solve_starts_after_the_time_limit(model, monkeypatch):
    forbid(monkeypatch, conic, "new_solver")
    rows = solve_rows(
        voltage_rise(), np.ones((2, 2)), Settings("relaxed", time_limit_s=NO_TIME, model=model)
    ).rows
    assert rows.status.tolist() == ["unknown"] * 2 and set(rows.note) == {TIME_LIMIT}


def test_an_unknown_row_blames_the_time_limit_only_if_that_ended_it():
    problem, wind = voltage_rise(), np.ones((1, 2))
    best = search(problem, wind, Settings("auto")).incumbent
    best.worst_pu[:] = 1
    solution = unproved(problem, wind, best)
    for timed_out in (False, True):
        solution.bounds.timed_out[:] = timed_out
        table = publish(problem, Settings("auto"), solution)
        said = [*table_result(table, None).problems], [finding.text for finding in table_findings(table)]
        assert table.rows.status[0] == "unknown"
        assert ["time limit" in " ".join(texts) for texts in said] == [timed_out] * 2


def test_opf_keeps_its_dispatch_and_starts_no_relaxation_after_the_time_limit(monkeypatch, tmp_path):
    case = write_case(tmp_path, **TRIANGLE)
    cost = relaxopf.opf(case).cost
    forbid(monkeypatch, conic, "new_solver")
    found = relaxopf.opf(case, relaxation="sdp", method="exact", time_limit_s=NO_TIME, out=tmp_path / "out")
    assert (found.status, found.cost) == ("feasible", pytest.approx(cost))
    assert "the time limit stopped Clarabel on sdp" in found.summary["note"]
    assert relaxopf.verify(tmp_path / "out").ok


def test_a_large_case_gets_the_same_bound_from_a_process_of_its_own(monkeypatch, tmp_path):
    case = write_case(tmp_path, **TRIANGLE)
    here = relaxopf.opf(case, relaxation="sdp")
    monkeypatch.setattr(dispatch, "_APART_BUSES", 0)
    assert relaxopf.opf(case, relaxation="sdp").bound == pytest.approx(here.bound, rel=1e-7)
    assert here.bound > relaxopf.opf(case).bound


def test_a_worker_is_ended_at_the_deadline():
    assert run_until(time.sleep, 3600, Deadline.after(0.1)) == TaskFailed(TIME_LIMIT)


def test_a_control_whose_cell_time_left_unproved_is_not_optimal(monkeypatch, tmp_path):
    """The rows are solved to the gap, and then every cell's proof finds that its time is up."""
    search_cells = generation.search_cells

    def too_late(problem, policy, cells, error, budget, deadline):
        monkeypatch.setattr(Deadline, "passed", property(lambda self: True))
        return search_cells(problem, policy, cells, error, budget, deadline)

    monkeypatch.setattr(generation, "search_cells", too_late)
    table = build_table(voltage_rise(), FORECAST, Settings("auto", safe=True))
    monkeypatch.undo()
    unproved = table.safety.factor.verdict == "unknown"
    assert unproved.any() and set(table.rows.status[unproved]) == {"feasible"}
    assert all("before its cell was proved safe" in note for note in table.rows.note[unproved])
    assert verify(store(table, tmp_path)).failures == []
