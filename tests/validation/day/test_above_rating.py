"""Wind above the rating counts as the rating, under every policy."""

import json
import shutil
from pathlib import Path

import pytest
from commands import run
from days import contents, measured_day, two_buses

import relaxopf
from relaxopf.findings.day import replay_findings

INPUTS = Path(__file__).parent / "above_rating"  # a station of 2 MW reads 2.2 MW
STORED = Path(__file__).parents[2] / "formats"
DAY = ("day", INPUTS / "study.toml", "--series", INPUTS / "series.csv", "--workers", "1", "--no-report")


def everything(sample):
    return {"beta": 1}


def too_much(sample):
    return {"injected_mw": 2.2}


def test_every_policy_stops_at_the_rating(tmp_path):
    day = relaxopf.run_day(
        INPUTS / "study.toml", series=INPUTS / "series.csv", out=tmp_path, policies=[everything, too_much]
    )
    assert day.samples["injected_w_mw"].tolist() == pytest.approx([2] * 12)
    assert day.summary["total"].tolist() == pytest.approx([1.92] * 6, abs=0.005)
    assert relaxopf.verify(tmp_path).ok
    assert "only where its solves closed" in relaxopf.write_report(tmp_path, exports=False).read_text("utf-8")


@pytest.mark.parametrize("tap_cost", [0, 1])
def test_a_factor_below_one_applies_to_the_rating(tap_cost, tmp_path):
    study = two_buses(voltage=(0.9, 0.99), tap_cost=tap_cost, voltage_pu=[1.0, 1.01])
    day = measured_day(study, tmp_path, [[[8], [9], [12]]])
    for _, injected in day.samples.groupby("policy")["injected_w_mw"]:
        assert injected.tolist() == pytest.approx([injected.iloc[0]] * 3, rel=1e-4) and injected.max() < 7.9


@pytest.mark.parametrize("policy", ["factor", "cap", "direct"])
def test_the_live_loop_stops_at_the_rating(policy):
    with relaxopf.live_loop(INPUTS / "study.toml", policy=policy, wait=True) as loop:
        control = loop.measure([2.2])
    assert (2.2 * control.beta["w"], control.cap_mw["w"]) == pytest.approx((2, 2))


def test_the_terminal_says_when_perfect_is_a_bound(tmp_path):
    assert "only where its solves closed" in " ".join(run(*DAY, "--out", tmp_path / "a").out.split())
    assert "no bound" in " ".join(run(*DAY, "--method", "relaxed", "--out", tmp_path / "b").out.split())


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_an_earlier_day_opens_and_verifies_but_is_not_mixed_with_todays(version, tmp_path):
    folder = shutil.copytree(STORED / version / "above-rating", tmp_path / "out")
    day, before = relaxopf.read_day(folder), contents(folder)
    assert day.samples["injected_w_mw"].max() == 2.2 and relaxopf.verify(folder).ok
    assert "let forecast exceed the rating" in next(replay_findings(day)).text
    run(*DAY, "--out", folder).refused("earlier release")
    assert contents(folder) == before


def test_verify_holds_a_day_to_the_rule_that_it_states(tmp_path):
    folder = shutil.copytree(STORED / "v2" / "above-rating", tmp_path / "out")
    manifest = json.loads((folder / "manifest.json").read_text())
    manifest["extra"]["forecast_within_rating"] = True
    (folder / "manifest.json").write_text(json.dumps(manifest))
    assert "outside what the wind and the stations allow" in str(relaxopf.verify(folder).failures)
