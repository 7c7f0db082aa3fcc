"""The paper's tables beside ours."""

import shutil
from dataclasses import replace

import pandas as pd
import pytest
from reports import AUTO, Page, words

import relaxopf
from relaxopf.model.errors import InputError
from relaxopf.report.page import write_report
from relaxopf.report.paper_findings import findings
from relaxopf.validation import paper
from relaxopf.validation.checker.kinds import verify
from relaxopf.validation.paper import run_paper
from relaxopf.validation.reproduction import read_reproduction
from relaxopf.workers.work import Work


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    return relaxopf.reproduce(out=tmp_path_factory.mktemp("paper"), method="auto", horizons=1)


def test_our_tables_stand_beside_the_papers(quick):
    first = pd.read_csv(quick.folder / "table2.csv").iloc[0]
    assert (first["paper_beta_1"], first["paper_beta_2"], first["paper_slack_q_mvar"]) == (
        0.379,
        0.288,
        2.375,
    )
    assert first["difference_beta_1"] == pytest.approx(first["our_beta_1"] - 0.379)
    lines = pd.concat(pd.read_csv(quick.folder / f"table{number}.csv") for number in (2, 3, 4, 5))
    assert len(lines) == 196 and lines.filter(like="difference_").abs().max().max() < 0.02
    other_tap = lines[lines["difference_slack_voltage_pu"] != 0]
    assert other_tap[["case", "row"]].to_numpy().tolist() == [[4, 19], [4, 32]]
    assert "194 of the paper's 196 rows" in findings(quick)[0].text
    assert quick.ok and all(verify(quick.folder / "case4" / part).ok for part in ("table", "day"))


def test_the_papers_own_controls_are_judged(quick):
    cases = [pd.read_csv(quick.folder / f"case{case}/judge/judged.csv") for case in (1, 2, 3, 4)]
    assert cases[0].loc[0, ["wind_ws1_mw", "beta_ws1", "beta_ws2"]].tolist() == [10, 0.379, 0.288]
    lines = pd.concat(cases)
    assert set(lines["verdict"]) == {"optimal", "suboptimal", "within_rounding"} and len(lines) == 196
    assert set(lines["broken_limit"].dropna()) == {"reverse_p"} and lines["gap"].max() < 0.002
    assert cases[3].loc[cases[3]["verdict"] != "optimal", "line"].tolist() == [19, 32]  # the other tap
    assert "The paper's own controls, judged on the stand-in" in Page(quick.folder / "report.html")
    assert (quick.folder / "tables/judged.tex").is_file()


def test_verify_holds_them_to_the_papers_and_a_folder_without_them_still_opens(quick, tmp_path):
    folder = shutil.copytree(quick.folder, tmp_path / "paper")
    theirs = pd.read_csv(folder / "case1/judge/judged.csv").iloc[:, 1:6]
    shutil.rmtree(folder / "case1/judge")
    relaxopf.judge("paper-case1", theirs.assign(beta_ws1=0.3), out=folder / "case1/judge")
    shutil.rmtree(folder / "case4/judge")
    (failure,) = (result := verify(folder)).failures
    assert "its beta_ws1 is 0.3, and should be 0.379" in failure.reason and result.controls_checked == 98
    for case in (1, 2, 3):
        shutil.rmtree(folder / f"case{case}/judge")
    assert "own controls" not in words(findings(read_reproduction(folder)))


def test_the_report_has_every_table_and_figure_and_says_what_is_assumed(quick):
    page = Page(quick.folder / "report.html")
    assert "The feeder is a stand-in." in page and "The day is synthetic" in page
    figures = {path.stem for path in (quick.folder / "figures").glob("*.pdf")}
    assert figures >= {"levels", "inputs", "case1", "case2", "case3", "case4"}
    assert all((quick.folder / f"tables/table{number}.tex").is_file() for number in range(2, 7))


def test_a_partial_day_is_not_compared_with_the_papers(quick):
    totals = pd.read_csv(quick.folder / "table6.csv")
    assert totals["difference"].isna().all() and not totals["comparable"].any()
    assert "5,304.88" not in (quick.folder / "tables/table6.tex").read_text("utf-8").replace("{,}", ",")
    assert "not comparable" in words(findings(quick)) and "5,305" not in words(findings(quick))


def test_a_full_day_is(quick, monkeypatch):
    monkeypatch.setattr("relaxopf.validation.reproduction.DAY_HORIZONS", 1)
    result = read_reproduction(quick.folder)
    line = result.totals.set_index(["case", "quantity"]).loc[1, "total"]
    factor = pd.read_csv(quick.folder / "case1/day/summary.csv", index_col="policy").loc["factor"]
    assert line["difference"] == pytest.approx(factor["total"] - 5304.88)
    assert "the paper has 2,066, 2,110, 0 and 625" in words(findings(result))


def test_it_resumes_after_an_interruption(quick, tmp_path, monkeypatch):
    folder, told = shutil.copytree(quick.folder, tmp_path / "paper"), []
    monkeypatch.setattr(paper, "build_table", None)  # the four tables must not be solved again
    kept = (folder / "case1/day/horizons/00001/horizons.csv").read_bytes()  # it holds a wall-clock time

    def interrupt(done, total):
        if done == 6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_paper(folder, AUTO, horizons=2, work=Work(progress=interrupt))
    with pytest.raises(InputError, match="relaxopf reproduce"):
        write_report(folder)
    result = run_paper(folder, AUTO, horizons=2, work=Work(progress=lambda *step: told.append(step)))
    assert told == sorted(told) and told[-1] == (12, 12)
    assert set(pd.read_csv(folder / "table6.csv")["our_horizons"]) == {result.horizons} == {2}
    assert (folder / "case1/day/horizons/00001/horizons.csv").read_bytes() == kept


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed 0"),
        ({"day_method": "exact"}, "differs in day_method"),
        ({"settings": replace(AUTO, gap=1e-3)}, "differs in settings"),
        ({"settings": replace(AUTO, safe=True)}, "not safe tables"),
    ],
)
def test_other_settings_are_refused(quick, change, message):
    with pytest.raises(InputError, match=message):
        run_paper(quick.folder, **{"settings": AUTO, "horizons": 1} | change)
