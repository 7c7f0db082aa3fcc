"""`schedule` from the study file to its verified folder."""

import csv
import json
import random
import shutil
from pathlib import Path

import numpy as np
import pytest
from commands import run
from days import contents, two_buses
from mutations import misleading, mutations
from schedules import LOSSY, with_battery, write_series
from stored import edit_json

import relaxopf
from relaxopf import InputError
from relaxopf.search.best_first import BestFirst

ARBITRAGE = {"objective": {"wind": 1, "loss": 0, "slack_p": 0, "slack_q": 0}}
RISE = {"voltage": (0.98, 1.02), "voltage_pu": [0.98, 1.0, 1.02]}


@pytest.fixture
def prices(tmp_path):
    return write_series(tmp_path / "p.csv", w_forecast_mw=[1, 1, 1, 1], active_per_mwh=[10, 100, 20, 90])


@pytest.fixture(scope="module")
def windy(tmp_path_factory):
    path = tmp_path_factory.mktemp("windy") / "s.csv"
    return write_series(path, w_forecast_mw=[8, 8, 8, 0, 1], active_per_mwh=[50, -20, 40, 80, 60])


@pytest.fixture(scope="module")
def folder(windy):
    return relaxopf.schedule(with_battery(LOSSY, **RISE), series=windy, out=windy.parent / "out").folder


def test_arbitrage_is_that_of_a_hand_calculation(prices, tmp_path):
    """Two charges of 2 MWh store 3.6, which give 2.88: 2 in the dearest hour, and the rest in the last."""
    found = relaxopf.schedule(with_battery(LOSSY, ARBITRAGE), series=prices, gap=1e-7, out=tmp_path / "o")
    earned = -2 * 10 + 2 * 100 - 2 * 20 + 0.88 * 90
    assert (found.status, found.proof) == ("optimal", "checked")
    assert found.periods["injected_b_mw"].tolist() == pytest.approx([-2, 2, -2, 0.88])
    assert found.periods["energy_b_mwh"].tolist() == pytest.approx([3.8, 1.3, 3.1, 2])
    assert found.periods["price_b_per_mwh"].iloc[-1] == pytest.approx(0.8 * 90, rel=1e-3)
    assert (found.total, found.summary["idle_total"]) == pytest.approx((220 + earned, 220))
    assert found.summary["stores"]["b"]["earned"] == pytest.approx(earned)
    assert relaxopf.verify(found.folder).checked == 4


def test_only_the_relaxation_charges_and_discharges_at_once(tmp_path):
    """At a price of -50 a full store is paid for 2 MW in and 1.44 MW out, which leave it as it is."""
    series = write_series(tmp_path / "s.csv", w_forecast_mw=[0, 0], active_per_mwh=[-50, -50])
    study = with_battery(LOSSY | {"initial_mwh": 4}, ARBITRAGE)
    found = relaxopf.schedule(study, series=series, periods=1, method="relaxed", out=tmp_path / "o")
    assert (found.status, found.exact.status) == ("relaxed", "optimal")
    assert (found.total, found.exact.total) == pytest.approx((50 * 0.56, 0), abs=1e-4)
    assert found.summary["periods_charging_and_discharging"] == 1
    assert "store b holds 0.504 MWh too much" in found.periods["violation"][0]
    assert relaxopf.verify(found.folder).ok


def test_the_report_sets_the_relaxed_schedule_beside_the_exact_one(windy, tmp_path):
    study = with_battery(LOSSY, {"objective": {"loss": 0}}, reverse_p=0.0)  # burning the surplus would pay
    found = relaxopf.schedule(study, series=windy, method="relaxed", out=tmp_path / "o")
    assert found.total > found.exact.total and found.summary["invented_loss_mwh"] > 0.01
    assert found.summary["periods_breaking_limits"] and relaxopf.verify(found.folder).ok
    assert set(relaxopf.figures(found)) == {"relaxed", "stores", "network"}


def test_a_dear_tap_stays_and_a_study_needs_no_store(windy):
    free, dear = (relaxopf.schedule(two_buses(**RISE, tap_cost=cost), series=windy) for cost in (0, 1000))
    assert free.summary["tap_changes"] > 0 == dear.summary["tap_changes"]
    assert free.status == dear.status == "optimal" and free.total > dear.total


@pytest.mark.parametrize(
    ("battery", "keys", "reason"),
    [
        (
            {"min_mw": -0.25},
            {},
            "cannot reach its final_mwh of 4: charging at full power throughout, it ends at 3",
        ),
        ({"initial_mwh": 0}, {"line_mva": 2}, "MWh short of keeping its min_mwh and reaching its final_mwh"),
        ({}, {"line_mva": 0.5}, "period 1 and 3 more, whatever the stores hold: at best"),
    ],
)
def test_infeasibility_is_proved_and_explained(battery, keys, reason, prices, tmp_path):
    found = relaxopf.schedule(
        with_battery(battery | {"final_mwh": 4}, **keys), series=prices, out=tmp_path / "o"
    )
    assert (found.status, found.proof, found.ok) == ("infeasible", "checked", True)
    assert reason in found.summary["note"] and relaxopf.verify(found.folder).infeasible == 4
    assert "No schedule is feasible" in relaxopf.write_report(found.folder).read_text()


def test_a_relaxed_schedule_is_infeasible_on_the_exact_ones_proof(prices, tmp_path):
    study = with_battery({"min_mw": -0.25, "final_mwh": 4})
    found = relaxopf.schedule(study, series=prices, method="relaxed", out=tmp_path / "o")
    assert (found.status, found.proof, found.exact.proof) == ("infeasible", "none", "checked")
    assert "cannot reach its final_mwh" in found.summary["note"] and relaxopf.verify(found.folder).ok


def test_a_huge_store_has_no_huge_tolerance(prices, tmp_path):
    study = with_battery({"energy_mwh": 1e8, "initial_mwh": 0}, ARBITRAGE)
    found = relaxopf.schedule(study, series=prices, out=tmp_path / "o")
    assert found.status == "optimal" and found.total == pytest.approx(220 + 2 * (100 - 10 + 90 - 20))
    _cell("injected_b_mw", lambda mw: 2, line=2)(found.folder)
    assert "MWh too little" in relaxopf.verify(found.folder).failures[0].reason


def test_the_checker_decides_before_a_schedule_is_published(prices, monkeypatch):
    monkeypatch.setattr(BestFirst, "bound", -np.inf)
    found = relaxopf.schedule(with_battery(), series=prices)
    assert (found.status, found.proof, found.ok) == ("feasible", "none", False)


def test_scip_agrees_and_workers_change_nothing(windy, folder, tmp_path):
    study = with_battery(LOSSY, **RISE)
    found = relaxopf.schedule(study, series=windy, method="exact", workers=2, out=tmp_path / "o")
    assert found.summary["scip_solves"] == 5 and found.ok
    for name in ("schedule.csv", "schedule.npz", "certificate.npz"):
        assert contents(found.folder)[name] == contents(folder)[name]


def test_a_search_that_is_out_of_time_still_claims_only_what_verifies(windy, folder, tmp_path):
    found = relaxopf.schedule(
        with_battery(LOSSY, **RISE), series=windy, time_limit_s=1e-6, out=tmp_path / "o"
    )
    assert not found.bound < json.loads((folder / "result.json").read_text())["total"]
    assert relaxopf.verify(found.folder).ok and found.status != "infeasible"


def _cell(column, change, line=3):
    def edit(folder):
        with (folder / "schedule.csv").open() as file:
            lines = list(csv.DictReader(file))
        lines[line][column] = change(float(lines[line][column]))
        with (folder / "schedule.csv").open("w") as file:
            writer = csv.DictWriter(file, lines[0])
            writer.writeheader()
            writer.writerows(lines)

    return edit


def _key(name, change):
    return lambda folder: edit_json(folder / "result.json", lambda keys: keys.update({name: change(keys)}))


@pytest.mark.parametrize(
    ("edit", "reason"),
    [
        (_key("total", lambda keys: keys["total"] + 1), "its total is"),
        (_key("bound", lambda keys: keys["total"] - 1), "its proof gives only"),
        (_key("settings", lambda keys: keys["settings"] | {"safe": True}), "not those of a schedule"),
        (_key("status", lambda keys: "infeasible"), "does not show that no schedule is feasible"),
        (_key("settings", lambda keys: keys["settings"] | {"gap": 1e-9}), "its status is optimal"),
        (_cell("energy_b_mwh", lambda mwh: mwh + 0.1), "its energy_b_mwh is"),
        (_cell("injected_b_mw", lambda mw: 3), "outside what the wind and the stations allow"),
        (_cell("injected_b_mw", lambda mw: mw - 3.9), "period"),
        (_cell("slack_voltage_pu", lambda pu: pu + 0.001), "not a tap"),
        (lambda folder: (folder / "schedule.npz").write_bytes(b"x"), "its proof cannot be read"),
        (
            lambda folder: edit_json(folder / "periods.json", lambda keys: keys.update(period_s=3599)),
            "another problem",
        ),
    ],
)
def test_verify_finds_each_edit(folder, edit, reason, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "copy")
    edit(copy)
    result = relaxopf.verify(copy)
    assert not result.checked and any(reason in failure.reason for failure in result.failures)


def test_the_command_prints_the_keys_of_a_synthetic_day(tmp_path):
    outcome = run(
        "schedule", "paper-case2", "--periods", "3", "--out", tmp_path / "o", "--json", "--no-report"
    )
    keys = json.loads(outcome.out)
    assert (outcome.status, keys["status"], keys["proof"], keys["periods"]) == (0, "optimal", "checked", 3)
    assert 0 <= keys["bound"] - keys["total"] == pytest.approx(keys["gap"] * keys["total"])
    assert "cold proves nothing" in run("schedule", "paper-case2", "--method", "cold").err


@pytest.mark.parametrize(
    ("keys", "place"),
    [
        ({"initial_mwh": 5}, "initial_mwh"),
        ({"final_mwh": 5}, "final_mwh"),
        ({"min_mwh": 3}, "initial_mwh"),
        ({"min_mwh": 5}, "min_mwh"),
        ({"min_mw": 0.5}, "min_mw"),
        ({"sigma_pu": 0.1}, "energy_mwh"),
        ({"charge_efficiency": 95}, "charge_efficiency"),
        ({"energy_mwh": None, "final_mwh": 1}, "final_mwh"),
    ],
)
def test_limits_that_contradict_each_other_name_their_key(keys, place):
    with pytest.raises(InputError) as refusal:
        with_battery(keys)
    assert refusal.value.place == f"stations[2].{place}"


def test_a_period_takes_the_mean_of_its_lines(tmp_path):
    series = write_series(tmp_path / "s.csv", 15, w_forecast_mw=[1, 2, 3, 4], active_per_mwh=[10, 20, 30, 60])
    found = relaxopf.schedule(with_battery(more={"schedule": {"period_s": 1800}}), series=series).periods
    assert found[["wind_w_mw", "active_per_mwh"]].to_numpy().tolist() == [[1.5, 15], [3.5, 45]]


def test_one_horizon_uses_only_the_energy_that_is_there(tmp_path):
    study = with_battery(LOSSY | {"initial_mwh": 0.01})
    found = relaxopf.solve(study, [1], out=tmp_path / "o")
    assert found.rows["injected_b_mw"][0] == pytest.approx(0.01 * 0.8 * 3600 / 120)
    assert relaxopf.verify(tmp_path / "o", study=study).checked == 1


def test_the_reference_schedule_is_reached(shared):
    """Its total and its bound are from a prototype that used Ipopt on the whole day."""
    studies = shared / "studies" / "storage"
    found = relaxopf.schedule(studies / "case33_battery.toml", series=studies / "hours_3mw_negative.csv")
    assert found.status == "optimal" and 2755.887 <= found.total <= 2756.274
    assert np.all(found.periods["v_max_pu"] <= 1.05 + 1e-6)


def test_no_change_to_a_folder_misleads(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "copy")
    assert misleading(copy, mutations(copy, random.Random(0), "[prs]*")) == []


def test_a_stored_schedule_of_this_format_still_verifies():
    assert relaxopf.verify(Path(__file__).parents[1] / "formats" / "schedule").checked == 5
