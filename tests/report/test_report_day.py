"""The report of a day."""

import shutil

import numpy as np
import pandas as pd
import pytest
from days import measured_day
from reports import Page, blocks, study, words

from relaxopf.findings.day import horizons_finding
from relaxopf.model.errors import InputError
from relaxopf.report import day_report, traces
from relaxopf.report.day_figures import totals_figure
from relaxopf.report.page import write_report
from relaxopf.report.traces import read_traces, worst_violations
from relaxopf.results.store import read_feeder
from relaxopf.validation.day.run import read_day

NAMES = ("<b>x</b>", 'NA, "=1"')
WINDS = [
    [[2, 2], [9, 9], [-999, 3], [1, 1], [2, 1], [1, 2]],
    [[8, 8], [1, 1], [3, 2], [2, 3], [0, 0], [1, 3]],
]


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    """No export, and a forecast of 5 and 5 MW against a demand of 6.7: more wind breaks that baseline."""
    case = study(NAMES, substation={"rating_mva": 20, "reverse_p": 0, "voltage_pu": 1.0})
    return measured_day(case, tmp_path_factory.mktemp("day"), WINDS)


def test_the_verdict_says_which_totals_cannot_be_earned(day):
    page = Page(write_report(day.folder))
    assert "The lookup tables keep all 12 samples feasible" in page
    assert "the forecast alone leaves 2 infeasible" in page
    assert "That of forecast includes infeasible samples, and could not be earned." in page
    assert "Samples with a missing reading: 1." in page and "synthetic" in page
    assert "forecast *" in page.texts and "factor" in page.texts
    assert set(NAMES) <= set(page.drawn) and "includes infeasible samples" in page.drawn


@pytest.mark.parametrize("lines", [7, 1000])
def test_steps_keep_their_extremes_however_the_file_is_cut(day, lines, monkeypatch):
    monkeypatch.setattr(traces, "_CHUNK_LINES", lines)
    read = read_traces(day, read_feeder(day.folder), 3)
    assert list(read.edges * read.unit_s) == pytest.approx([0, 80, 160, 240])
    wind = read.by_policy["cap"][f"measured_{NAMES[0]}_mw"]
    assert (list(wind.low), list(wind.high), list(wind.count)) == ([1, 1, 0], [9, 8, 3], [3, 4, 4])
    assert list(wind.mean) == [4, 3, 1.5]  # the fault code is no wind
    assert list(read.by_policy["forecast"]["feasible"].mean) == [0.75, 0.75, 1]
    factor = day.samples[day.samples["policy"] == "factor"]
    room = np.minimum(1.06 - factor["v_max_pu"], factor["v_min_pu"] - 0.94)
    assert read.tightest["time_s"] == factor["time_s"][room.idxmin()]


def test_violations_are_counted_across_pieces(day, monkeypatch):
    monkeypatch.setattr(traces, "_CHUNK_LINES", 1)
    (worst,) = worst_violations(day).to_dict("records")
    assert (worst["policy"], worst["kind"], worst["count"]) == ("forecast", "reverse_p", 2)
    assert (worst["horizon"], worst["sample"]) == (1, 2)


def test_one_horizon_without_a_control(tmp_path):
    case = study("a", levels=2, voltage={"min_pu": 1.04, "max_pu": 1.06})
    day = measured_day(case, tmp_path, [[[1], [2]]])
    report = day_report.describe(tmp_path, day.manifest)
    assert report.verdict[0].tone == "bad" and "2 are infeasible under the factor" in report.verdict[0].text
    assert "2 rows: 2 infeasible; 2 with a certificate." in words(report.verdict)
    assert set(blocks(report)["violations"].columns[1].cells()) == {"voltage_min"}


def test_the_tables_of_a_day_are_sound_only_with_certificates(day):
    found = horizons_finding(day.horizons, 12, False)
    assert found.tone == "good" and "18 rows: 18 optimal; 18 with a certificate." in found.text
    found = horizons_finding(day.horizons.assign(rows_checked=7), 12, False)
    assert found.tone == "warn" and "the other 4 rows is the solver's word" in found.text
    found = horizons_finding(day.horizons.assign(late=[True, False]), 12, False)
    assert found.tone == "warn" and "1 table came late" in found.text
    found = horizons_finding(day.horizons.assign(rows_optimal=0, rows_relaxed=9), 12, False)
    assert "18 rows: 18 relaxed;" in found.text and "no claim of feasibility" in found.text


def test_a_missing_horizon_reaches_the_headline(day, tmp_path):
    folder = shutil.copytree(day.folder, tmp_path / "day")
    for name in ("horizons.csv", "samples.csv"):
        frame = pd.read_csv(folder / name)
        frame[frame["horizon"] == 2].to_csv(folder / name, index=False)
    headline = day_report.describe(folder, read_day(folder).manifest).verdict[0]
    assert headline.tone != "good" and "incomplete" in headline.text


def test_a_damaged_or_unfinished_day_is_refused(day, tmp_path):
    folder = shutil.copytree(day.folder, tmp_path / "day")
    (folder / "samples.csv").write_text("horizon\n1\n")
    with pytest.raises(InputError, match=r"samples\.csv: cannot be read"):
        write_report(folder)
    (folder / "summary.csv").unlink()
    with pytest.raises(InputError, match="not finished"):
        write_report(folder)


def test_rounding_noise_draws_no_bar(day):
    figure = totals_figure(day.summary.assign(curtailed_mwh=[0, 1e-5, 0, 2e-9]))
    assert [bar.get_width() for bar in figure.axes[1].patches] == [0] * 4


def test_own_policies_and_a_day_without_tables_are_reported(tmp_path):
    policies = ["perfect", {"mine": lambda sample: {"beta": 2}}]
    day = measured_day(study("a", levels=2), tmp_path, [[[1], [2]]], policies=policies)
    report = day_report.describe(tmp_path, day.manifest)
    assert "Of 2 samples, 0 are infeasible under the perfect policy." in report.verdict[0].text
    assert "moved into it: 2 under mine" in words(report.verdict) and "build-time" not in blocks(report)
    assert [axes.get_title() for axes in blocks(report)["trajectories"].figure.axes[:2]] == [
        "perfect",
        "mine",
    ]
