"""Folders that earlier releases wrote still open whole. Never regenerate them; add one a format version."""

import shutil
from pathlib import Path

import pytest
from stored import edit_row

import relaxopf

each_version = pytest.mark.parametrize(
    "stored", sorted((Path(__file__).parents[1] / "formats").glob("v*")), ids=lambda p: p.name
)


@each_version
@pytest.mark.parametrize(("name", "rows"), [("compare", 9), ("safe", 9), ("solve", 1), ("day", 9)])
def test_stored_certificates_verify_against_the_stored_study(stored, name, rows):
    result = relaxopf.verify(stored / name, study=stored / "study.toml")
    assert (result.failures, result.checked) == ([], rows)


@each_version
def test_every_stored_folder_with_certificates_verifies(stored):
    for manifest in stored.glob("*/manifest.json"):
        if manifest.parent.name != "levels":
            assert relaxopf.verify(manifest.parent).failures == []


@each_version
def test_stored_results_read_back_and_equal_todays(stored):
    table, today = (
        relaxopf.read_table(stored / "compare"),
        relaxopf.build_table(stored / "study.toml", method="auto"),
    )
    assert table.rows.objective.tolist() == pytest.approx(today.rows.objective.tolist(), rel=1e-5)
    assert relaxopf.LookupTable.load(stored / "safe").select([6, 4]).row == 1
    day = relaxopf.read_day(stored / "day")
    assert (day.ok, len(day.samples), day.summary.policy.tolist()) == (
        True,
        8,
        ["factor", "cap", "forecast", "perfect"],
    )


@each_version
@pytest.mark.parametrize("name", ["compare", "day", "levels"])
def test_stored_folders_give_a_report(stored, name, tmp_path):
    page = relaxopf.write_report(shutil.copytree(stored / name, tmp_path / name), exports=False)
    assert "<h1" in page.read_text(encoding="utf-8")


def copied(name, tmp_path):
    return shutil.copytree(Path(__file__).parents[1] / "formats/v2" / name, tmp_path / name)


def test_a_voltage_that_lost_its_last_digits_is_its_tap_and_another_is_refused(tmp_path):
    folder = copied("safe", tmp_path)
    stored = relaxopf.read_table(folder).rows
    edit_row(folder, 1, slack_voltage_pu=lambda voltage: voltage + 1e-14)
    assert relaxopf.read_table(folder).rows.equals(stored) and not relaxopf.verify(folder).ok
    edit_row(folder, 1, slack_voltage_pu=1.234)
    with pytest.raises(relaxopf.InputError, match=r"table\.csv.*1\.234 is not a tap"):
        relaxopf.LookupTable.load(folder)


@pytest.mark.parametrize("off", [1e-13, float("inf")])
def test_a_relaxed_control_must_be_on_a_tap(off, tmp_path):
    folder = copied("model-solve", tmp_path)
    edit_row(folder, 1, slack_voltage_pu=lambda voltage: voltage + off)
    assert "its voltage is not a tap" in str(relaxopf.verify(folder).failures)


def test_a_meshed_table_at_the_tightest_gap_still_verifies():
    """Written by 0.2.0 at a gap of 1e-9, where the checker's own rounding bounds may hardly grow."""
    result = relaxopf.verify(Path(__file__).parents[1] / "formats/tightest-gap")
    assert result.failures == [] and result.checked > 0 and result.gap == 1e-9
