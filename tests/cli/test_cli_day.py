"""The day as a user runs it."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from commands import command_line, run
from days import contents, paper_day

import relaxopf
from relaxopf.results.folder import write_files
from relaxopf.validation.day import horizon


def day(study, out, *options):
    return run("day", study, "--out", out, "--no-report", *options)


def test_json_holds_the_counts_and_the_summary(tmp_path):
    outcome = day("paper-case3", tmp_path, "--horizons", "2", "--audit", "1", "--json")
    facts = outcome.json
    assert (outcome.status, facts["ok"], facts["audit"]["agree"]) == (0, True, 1)
    assert [facts[key] for key in ("horizons", "samples", "rows", "optimal", "checked")] == [
        2,
        12,
        98,
        98,
        98,
    ]
    assert [line["policy"] for line in facts["summary"]] == ["factor", "cap", "forecast", "perfect"]


def test_a_series_with_odd_readings_and_a_marked_total(tmp_path):
    readings = ["3.74,4.17", "9,9", "-0.05,4", "10.2,4", ",4", "3,7"]
    lines = [f"{20 * i},3.8,7.05,{pair}" for i, pair in enumerate(readings)]
    series = tmp_path / "wind.csv"
    series.write_text("\n".join(["time,ws1_forecast_mw,ws2_forecast_mw,ws1_actual_mw,ws2_actual_mw", *lines]))
    outcome = day("paper-case1", tmp_path / "out", "--series", str(series))
    assert outcome.status == 0
    for words in ("a reading below zero", "a reading above the rating", "a missing reading"):
        assert f"Samples with {words}: 1." in outcome.out
    assert [line.split()[0] for line in outcome.out.splitlines() if line.endswith("*")] == ["forecast"]


def test_the_audit_of_a_series_follows_the_seed_and_ends_the_old_report(tmp_path):
    series, out = tmp_path / "wind.csv", tmp_path / "out"
    header = "time,ws1_forecast_mw,ws2_forecast_mw,ws1_actual_mw,ws2_actual_mw"
    series.write_text(f"{header}\n00:00,4,7,3,6\n00:01,4,7,3,6\n")
    drawn = []
    for seed in (0, 1):
        assert day("paper-case1", out, "--series", series, "--audit", 1, "--seed", seed).status == 0
        drawn.append(relaxopf.read_day(out).audit["row"][0])
        assert not (out / "report.html").exists()
        write_files(out, {"report.html": "about the audit before"})
    assert drawn[0] != drawn[1]


@pytest.mark.parametrize(
    ("tabled", "column", "value", "words"),
    [
        (False, "status", "unknown", "12 sample(s) of the policies forecast and perfect"),
        (True, "contradiction", True, "49 row(s) note a contradiction"),
    ],
)
def test_a_solve_that_went_wrong_fails_the_day(tabled, column, value, words, tmp_path, monkeypatch):
    solve = horizon.solve_all

    def spoilt(*arguments, **options):
        tables = solve(*arguments, **options)
        for table in filter(lambda table: bool(table.forecast) == tabled, tables):
            getattr(table.rows, column)[:] = value
        return tables

    monkeypatch.setattr(horizon, "solve_all", spoilt)
    outcome = day("paper-case1", tmp_path, "--horizons", 1)
    assert outcome.status == 1 and words in outcome.err


@pytest.mark.parametrize("option", ["--audit", "--workers", "--horizons"])
def test_a_bad_number_is_refused_before_anything_is_written(option, tmp_path):
    outcome = day("paper-case1", tmp_path / "out", option, "-1")
    assert outcome.status == 2 and option[2:] in outcome.err and not (tmp_path / "out").exists()


@pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals")
def test_ctrl_c_stops_a_day_on_two_workers_cleanly_and_keeps_its_horizons(tmp_path):
    command = command_line("day", "paper-case2", "--out", tmp_path / "a", "--workers", 2)
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    ) as process:
        while process.poll() is None and not (tmp_path / "a/horizons/00001").exists():
            time.sleep(0.01)
        os.killpg(process.pid, signal.SIGINT)
        said = process.communicate(timeout=60)[1].splitlines()
    assert process.returncode == 130
    assert len(said) == 2 and "repeat the command to resume" in said[0] and said[1] == "interrupted"
    assert contents(tmp_path / "a/horizons/00001") == contents(
        paper_day(tmp_path / "b", 1).folder / "horizons/00001"
    )


def test_a_study_that_names_its_files_needs_no_series_and_a_second_series_is_refused(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "readers/series_findings/two-files", tmp_path / "in")
    study, out = folder / "study.toml", tmp_path / "out"
    twice = ["--series", folder / "series.csv", "--series", folder / "forecast.csv"]
    day(study, out, *twice).refused("--series", 'file = "forecast.csv"')
    text = study.read_text().replace("forecast_mw={", 'forecast_mw={file="forecast.csv",')
    study.write_text(text.replace("actual_mw={", 'actual_mw={file="series.csv",'))
    outcome = day(study, out, "--date", "2024-02-01")
    assert outcome.status == 0 and "(from the study's series): 7 horizons" in outcome.words
