"""The solver's log: on the logger, on standard error, from workers and on the progress bar."""

import logging
import re
import sys

import numpy as np
import pytest
from commands import run
from feeders import voltage_rise
from opf_cases import TRIANGLE, write_case

from relaxopf.cli.terminal import progress_bar
from relaxopf.exact.table import solve_rows
from relaxopf.results.table import Settings
from relaxopf.search.log import PhaseLog
from relaxopf.workers.work import Work

LINE = re.compile(r"(.+?) +nodes +\d+ +incumbent +\S+ +bound +\S+ +gap +\S+ +[\d.]+ s")


def phases(text):
    return [LINE.match(line)[1] for line in text.splitlines()]


def test_the_log_ends_with_the_figures_of_the_row(caplog):
    solve_rows(voltage_rise(), np.full((1, 2), 1.5), Settings("exact"))
    assert not caplog.records
    with caplog.at_level(logging.INFO, "relaxopf"):
        rows = solve_rows(voltage_rise(), np.full((1, 2), 1.5), Settings("exact")).rows
    last = {record.phase: record for record in caplog.records}
    assert list(last) == ["local search", "branch-and-bound", "check", "relaxation", "SCIP"]
    assert last["check"].incumbent == pytest.approx(rows.objective[0], rel=1e-7)
    assert last["check"].bound == pytest.approx(rows.checked_bound[0], rel=1e-7)
    assert last["check"].gap <= 1e-5 and last["branch-and-bound"].nodes > 1
    assert last["SCIP"].nodes == rows.scip_nodes[0]


def test_the_log_of_workers_reaches_the_caller(caplog):
    with caplog.at_level(logging.INFO, "relaxopf"):
        solve_rows(voltage_rise(), np.array([[1.5, 1.5], [1, 1]]), Settings("cold"), work=Work(workers=2))
    assert {record.getMessage().split("wind ")[1] for record in caplog.records if record.phase == "SCIP"} == {
        "1.5, 1.5 MW",
        "1, 1 MW",
    }


def test_verbose_writes_the_log_to_standard_error_and_changes_nothing_else(tmp_path):
    command = "solve", "paper-case1", "--wind", "5,5", "--method", "auto", "--json"
    quiet, verbose = run(*command), run(*command, "--verbose")
    assert (quiet.err, quiet.json) == ("", verbose.json)
    assert {"local search", "branch-and-bound"} <= set(phases(verbose.err))
    assert run(*command).err == ""
    assert {"Ipopt", "soc"} <= set(phases(run("opf", write_case(tmp_path, **TRIANGLE), "--verbose").err))


def test_the_progress_bar_shows_the_gap(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with progress_bar("Solving", gap=True):
        PhaseLog("OBBT").line(7, 100.0, 102.5, 0.025)
    assert "Solving: OBBT, gap 2.5e-02" in capsys.readouterr().err
