"""Each command as a user calls it. ``day`` and ``run`` have their own tests."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import run, write_study

import relaxopf
from relaxopf.cli import options
from relaxopf.data import paper_tables
from relaxopf.exact import table as tables
from relaxopf.results.table import Settings, blank_rows

LIGHT_LOAD = {"load_scale": 0.05, "reverse": 0, "taps": "{ min = 0.9, max = 1.1, step = 0.01 }"}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    return run("table", "paper-case4", "--out", folder, "--no-report"), folder


def fits(outcome, but=""):
    return max(len(line) for line in outcome.out.splitlines() if not (but and but in line)) <= 80


def test_the_demo_shows_the_verdict_and_then_the_papers_table(demo):
    outcome, folder = demo
    assert (outcome.status, outcome.err) == (0, "")
    assert outcome.out.startswith("paper-case4: all 49 rows are globally optimal")
    assert fits(outcome, but=str(folder))
    shown = [line.split() for line in outcome.out.splitlines() if line.endswith("  optimal")]
    paper = paper_tables().query("case == 4")
    assert [int(cells[0]) for cells in shown] == list(range(1, 50))
    assert [float(cells[6]) for cells in shown] == pytest.approx(paper["slack_p_mw"].tolist(), abs=0.035)
    files = {"table.csv", "certificate.npz", "problem.json", "feeder.json", "manifest.json"}
    assert {path.name for path in folder.glob("[!.]*")} == files


def test_the_json_of_a_table_is_its_file():
    document = run("table", write_study(), "--out", "t", "--json", "--no-report", "--gap", "1e-4").json
    assert (document["rows"], document["optimal"], document["checked"], document["ok"]) == (4, 4, 4, True)
    assert document["levels_mw"] == {"ws1": [0, 10], "ws2": [0, 10]}
    stored = pd.read_csv("t/table.csv", float_precision="round_trip")
    assert [line["objective"] for line in document["table"]] == stored["objective"].tolist()
    assert document["table"][0]["limit_excess"] is None
    checked = run("verify", "t", "--json").json
    assert (checked["sha256"], checked["gap"]) == (document["problem_sha256"], 1e-4)


def test_without_out_nothing_is_written_and_a_long_table_is_cut(tmp_path):
    outcome = run("table", write_study(levels=9), "--method", "auto")
    assert "the first 64 of 81 rows" in outcome.words and "Nothing was written" in outcome.words
    assert [path.name for path in tmp_path.iterdir()] == ["study.toml"]


def test_infeasible_rows_are_answers_and_name_their_limit():
    outcome = run("table", write_study(**LIGHT_LOAD), "--method", "auto")
    assert outcome.status == 0 and "all 4 rows are infeasible" in outcome.words
    assert "Row 1 is infeasible: at best reverse_q at bus 1" in outcome.words
    assert "Likewise rows 2 to 4." in outcome.words
    row = run("solve", "study.toml", "--wind", "10,10", "--json").json
    assert (row["status"], row["limit"], row["objective"]) == ("infeasible", "reverse_q", None)
    assert "infeasible: at best reverse_q" in run("solve", "study.toml", "--wind", "1,1").words


def test_a_safe_table_says_what_it_refined_and_what_it_cannot_serve():
    study = write_study(min_pu=0.972, taps=1.0)  # without wind, bus 41 is at 0.968
    plain = run("table", study, "--method", "auto", "--json").json
    assert plain["cells"]["factor"]["unsafe_probability"] == pytest.approx(1)
    assert "row 1 near 0, 0 MW: voltage_min at bus 41" in run("table", study, "--method", "auto").words
    safe = run("table", study, "--method", "auto", "--safe")
    assert safe.status == 0 and fits(safe)
    assert "The levels of ws2 were refined from 2 to" in safe.words
    assert "No safe factor was found for the winds of" in safe.words
    assert "has no feasible control" in safe.words


def test_solve_sums_many_stations_and_gives_a_firm_unit_no_factor():
    head = Path(write_study()).read_text().partition("[[stations]]")[0]
    station = '[[stations]]\nname = "{}"\nbus = 2\nrated_mw = 0.1\nforecast_mw = 0.05\n{}\n'
    many = [station.format(f"s{i}", f'group = "{"ab"[i % 2]}"') for i in range(21)]
    Path("many.toml").write_text(head + "".join(many))
    Path("firm.toml").write_text(head + station.format("gas", "sigma_pu = 0"))
    many, firm = (
        " ".join(run("solve", study, "--wind", "100%", "--method", "auto").out.split())
        for study in ("many.toml", "firm.toml")
    )
    assert "a 1.1000 1.1000 11 0 0 b 1.0000 1.0000 10 0 0" in many  # nothing binds next to the substation
    assert "gas - - 0.0500" in firm


def test_a_wide_table_comes_in_parts_and_names_stay_text():
    names = ["[red]a[/red]", "=1+1 :smile:", "風力\u001b[2J"]
    outcome = run("table", write_study(names=names), "--method", "auto")
    assert outcome.status == 0 and fits(outcome)
    assert all(name in outcome.out for name in names[:2]) and "風力\\x1b[2J" in outcome.out
    assert outcome.out.count("\nrow ") == 2
    wind = ",".join(f"{name}={value}" for name, value in zip(names[::-1], (1, 2, 3), strict=True))
    row = run("solve", "study.toml", "--wind", wind, "--json").json
    assert [row[f"wind_{name}_mw"] for name in names] == [3, 2, 1]


@pytest.mark.parametrize("method", ["exact", "auto", "cold"])
def test_solve_meets_an_independent_optimum(method):
    outcome = run(
        "solve", write_study(taps=1.05), "--wind", "10,10", "--method", method, "--json", "--out", "s"
    )
    row = outcome.json
    assert (outcome.status, row["status"]) == (0, "optimal")
    assert row["objective"] == pytest.approx(1437.488, rel=2e-5)  # SCIP and a multi-start search agree on it
    assert list(row) == list(pd.read_csv("s/table.csv"))
    checked = run("verify", "s")
    assert checked.status == 0
    assert checked.out.startswith("Not verified: 1 of 1 row" if method == "cold" else "Verified: 1 of 1 row")


def test_solve_shows_the_control_and_needs_no_room_for_a_table():
    outcome = run("solve", write_study(taps=1.05, levels=1000), "--wind", "10, 10")
    assert "ws2 10.0000 0.8216 8.2161" in outcome.words and fits(outcome)


@pytest.mark.parametrize(("note", "status"), [("", "unknown"), ("contradiction: planted", "feasible")])
def test_no_answer_or_a_contradiction_exits_1_and_is_kept(note, status, monkeypatch, tmp_path):
    def doubtful(problem, wind_mw, settings, work):
        rows = blank_rows(problem.feeder.controls, np.array(wind_mw))
        rows.status[:], rows.note[:], rows.contradiction[:] = status, note, bool(note)
        return replace(real(problem, wind_mw, replace(settings, method="auto")), rows=rows)

    real = tables.solve_rows
    monkeypatch.setattr(tables, "solve_rows", doubtful)
    study = write_study()
    for command, *more in ("solve", "--wind", "1,1"), ("table", "--no-report"), ("compare", "--no-report"):
        for as_json in [], ["--json"]:
            outcome = run(command, study, *more, *as_json, "--out", command)
            assert outcome.status == 1 and (note or "no answer") in outcome.err
        assert outcome.json.get("ok", False) is False
        assert (tmp_path / command / "table.csv").is_file()


def test_compare_says_where_the_relaxation_misleads():
    outcome = run("compare", write_study(taps=1.05), "--out", "c", "--no-report")
    assert outcome.status == 0 and fits(outcome)
    assert outcome.out.startswith("study: the relaxation misleads in ")
    assert "1 1437.49 1578.01" in outcome.words and "misses voltage_max at bus" in outcome.words
    assert pd.read_csv("c/compare.csv")["misleads"].tolist()[::3] == [True, False]
    assert set(relaxopf.read_table("c/relaxed").rows["status"]) == {"relaxed"}
    assert run("verify", "c", "--json").json["checked"] == 4


def test_compare_says_where_it_does_not_and_where_it_invents_feasibility():
    assert "misleads in none of 4 rows" in run("compare", write_study(), "--method", "auto").words
    document = run("compare", write_study(**LIGHT_LOAD), "--method", "auto", "--json").json
    assert document["comparison"][0]["verdict"] == "falsely_feasible"
    assert document["misleads"] == document["verdicts"]["falsely_feasible"] > 0
    assert "gives a control where none is feasible" in run("compare", "study.toml", "--method", "auto").words


def test_verify_prints_the_hash_and_holds_a_folder_against_a_study(demo):
    digest = relaxopf.load_study("paper-case4").problem.digest
    outcome = run("verify", demo[1], "--study", "paper-case4")
    assert outcome.status == 0 and fits(outcome)
    assert digest in outcome.out and "gap 1e-05" in outcome.words and "not checked 0" in outcome.words
    other = run("verify", demo[1], "--study", "paper-case2")
    assert other.status == 1 and "rows 1 to 49: the stored problem is not the study's" in other.out


def test_verify_names_the_row_and_the_reason(demo):
    shutil.copytree(demo[1], "moved")
    rows = pd.read_csv("moved/table.csv", dtype=str)
    rows.loc[4, "objective"] = "2000"
    rows.drop(index=8).to_csv("moved/table.csv", index=False)
    outcome = run("verify", "moved")
    assert outcome.status == 1 and outcome.out.startswith("FAILED: 2 of 49")
    assert "row 5: its objective is 2000" in outcome.out and "row 9: is missing" in outcome.out
    document = run("verify", "moved", "--json").json
    assert [document[key] for key in ("rows", "checked", "failed", "ok")] == [49, 47, 2, False]
    assert [failure["row"] for failure in document["failures"]] == [5, 9]


def write_line(folder, load_mw):
    folder.mkdir()
    (folder / "buses.csv").write_text(f"bus,type,base_kv,p_mw,q_mvar\na,slack,10,0,0\nb,,10,{load_mw},0\n")
    (folder / "branches.csv").write_text("from,to,r_ohm,x_ohm\na,b,1,0\n")
    return folder


def test_powerflow_meets_a_line_solved_by_hand(tmp_path):
    outcome = run("powerflow", write_line(tmp_path / "line", 9), "--json")  # 1 kA through 1 ohm, from 10 kV
    keys = ("slack_p_mw", "slack_q_mvar", "loss_mw", "v_min_pu", "v_max_pu")
    assert [outcome.json[key] for key in keys] == pytest.approx([10, 0, 1, 0.9, 1], abs=1e-9)
    assert outcome.err.startswith("note: ") and "voltage limits" in outcome.err
    assert "lowest voltage 0.900000 pu at bus b" in run("powerflow", "line").words


def test_a_power_flow_without_a_solution_exits_1(tmp_path):
    outcome = run("powerflow", write_line(tmp_path / "line", 26), "--json")  # the line carries at most 25 MW
    assert (outcome.status, outcome.json["converged"], outcome.json["slack_q_mvar"]) == (1, False, None)
    assert "did not converge" in run("powerflow", "line").err


def test_init_writes_a_study_that_runs_and_replaces_nothing(tmp_path):
    assert run("init").status == 0
    assert run("solve", "study.toml", "--wind", "3,3", "--json").json["status"] == "optimal"
    assert run("init", "-").out == (tmp_path / "study.toml").read_text()
    (tmp_path / "study.toml").write_text("mine")
    run("init").refused("study.toml", "exists")
    run("init", "study.toml/inside.toml").refused("cannot be written")
    assert (tmp_path / "study.toml").read_text() == "mine"
    assert run("init", "new/a.toml", "--json").json["file"] == "new/a.toml"


def test_levels_finds_that_a_finer_table_earns_more(tmp_path):
    arguments = "levels", "paper-case1", "--levels", "3,7", "--samples", "40", "--out", "l"
    lines = run(*arguments, "--json").json["levels"]
    assert [line["rows"] for line in lines] == [9, 9, 49, 49, None]
    coarse, _, fine, capped, perfect = (line["mean_objective"] for line in lines)
    assert coarse < fine < capped < perfect
    assert pd.read_csv("l/levels.csv")["mean_objective"].iloc[-1] == pytest.approx(perfect)
    assert json.loads((tmp_path / "l/manifest.json").read_text())["seed"] == 0
    outcome = run(*arguments)
    assert "With 7 levels" in outcome.words and fits(outcome)
    run(*arguments, "--seed", "1").refused("seed 0")


def test_a_command_writes_the_page_and_report_adds_the_exports(tmp_path):
    study = write_study(names=["only"])
    assert run("table", study, "--out", "t", "--json").json["report"] == "t/report.html"
    assert not list(tmp_path.rglob("*.pdf"))
    assert run("report", "t", "--json").json == {"report": "t/report.html"}
    assert {".html", ".png", ".pdf", ".tex"} <= {path.suffix for path in tmp_path.rglob("*")}
    (tmp_path / "t/figures/mine.png").write_text("the user's own")
    run("table", study, "--out", "t", "--method", "relaxed", "--no-report")
    left = [path.name for path in tmp_path.rglob("*") if path.suffix in (".html", ".png", ".pdf", ".tex")]
    assert left == ["mine.png"]  # the rest described the earlier table


def test_a_failing_report_loses_nothing(monkeypatch):
    monkeypatch.setattr("relaxopf.report.page.write_report", lambda *_, **__: 1 / 0)
    outcome = run("table", write_study(), "--out", "t", "--json")
    assert (outcome.status, outcome.json["report"]) == (0, None)
    assert "report could not be written" in outcome.err
    assert run("verify", "t", "--json").json["checked"] == 4


def test_reproduce_gives_its_verdict(monkeypatch, tmp_path):
    drawn = []  # the report has its own tests
    monkeypatch.setattr("relaxopf.report.page.write_report", lambda out, exports: drawn.append(exports))
    arguments = "reproduce", "--out", "paper", "--horizons", "1", "--method", "auto"
    outcome = run(*arguments)
    assert outcome.status == 0 and fits(outcome) and drawn == [True]
    assert "196" in outcome.words and "stand-in" in outcome.words
    document = run(*arguments, "--json").json
    assert document["ok"] and {line["case"] for line in document["totals"]} == {1, 2, 3, 4}
    assert (
        json.loads((tmp_path / "paper/case1/table/problem.json").read_text())["settings"]["method"] == "auto"
    )


def test_the_defaults_that_help_shows_are_the_solvers():
    assert Settings(gap=options.GAP, time_limit_s=options.TIME_LIMIT_S) == Settings()
    assert run("--version").out == f"relaxopf {relaxopf.__version__}\n"
