"""Stores in a day and in the live loop; named loads and solar."""

import json
import shutil

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from commands import run
from days import contents, two_buses
from schedules import LOSSY, WIND, with_battery, write_series
from stored import edit_json

import relaxopf
from relaxopf import InputError
from relaxopf.readers.series.read import read_series
from relaxopf.validation.day.synthetic import synthetic_timeline

HOURS = {"day": {"horizon_s": 1800, "sample_s": 900}}


def day(tmp_path, study, forecast, actual, prices=(10, 100, 20, 90), **options):
    columns = {"w_forecast_mw": forecast, "w_actual_mw": actual, "active_per_mwh": prices}
    return relaxopf.run_day(
        study, out=tmp_path / "day", series=write_series(tmp_path / "s.csv", **columns), **options
    )


def account(samples):
    mw = samples["injected_b_mw"].to_numpy()
    return 2 - 0.25 * np.cumsum(np.where(mw > 0, mw / 0.8, mw * 0.9))


@pytest.mark.parametrize(
    "options", [{}, {"method": "exact"}, {"safe": True}, {"method": "relaxed", "model": "soc"}]
)
def test_every_policy_follows_the_schedule(options, tmp_path):
    found = day(tmp_path, with_battery(LOSSY, HOURS), [1] * 4, [2, 1, 0.5, 1], **options)
    planned = pd.read_csv(found.folder / "schedule" / "schedule.csv")["injected_b_mw"]
    assert planned.tolist() == pytest.approx([-2, 2, -2, 0.88], abs=1e-3)
    for _, samples in found.samples.groupby("policy"):
        assert samples["injected_b_mw"].tolist() == pytest.approx(planned.repeat(4).tolist(), abs=1e-5)
        assert samples["energy_b_mwh"].tolist() == pytest.approx(account(samples))
    assert found.ok and relaxopf.verify(found.folder).ok and not found.summary["store_limited_samples"].any()
    line = found.samples.iloc[0]
    earned = line["injected_w_mw"] + line["injected_b_mw"] - line["loss_mw"] - line["slack_p_mw"]
    reactive = with_battery().problem.reactive_per_mvarh * line["slack_q_mvar"]
    assert line["objective"] == pytest.approx(10 * earned - reactive)


def test_a_row_gives_way_and_the_store_is_then_empty(tmp_path):
    """The wind that was to charge it fails, and the line cannot bring more than 3 MVA."""
    study = with_battery(LOSSY | {"final_mwh": 0}, HOURS, line_mva=3)
    found = day(tmp_path, study, [4, 0, 0], [0, 0, 0], prices=[10, 100, 90], policies=["cap", "perfect"])
    for _, samples in found.samples.groupby("policy"):
        assert (
            samples["scheduled_b_mw"].iloc[0] == pytest.approx(-2)
            and -0.9 < samples["injected_b_mw"].iloc[0] < 0
        )
        assert samples["energy_b_mwh"].tolist() == pytest.approx(account(samples), abs=1e-12)
        assert samples["energy_b_mwh"].min() >= 0 and "store_limited" in samples["flags"].iloc[-1]
        assert samples["status"].iloc[-1] == "feasible"
    assert not found.summary["infeasible_samples"].any() and relaxopf.verify(found.folder).ok


def test_the_wind_gives_way_when_a_store_is_full(tmp_path):
    """Wind that was not forecast keeps the store from discharging in the first hour, so it fills early."""
    study = with_battery(LOSSY | {"initial_mwh": 4}, HOURS, reverse_p=0.0)
    series = {
        "w_forecast_mw": [0, 8],
        "w_actual_mw": [0, 8],
        "load_scale": [1, 1],
        "actual_load_scale": [0.1, 1],
    }
    path = write_series(tmp_path / "s.csv", **series)
    samples = relaxopf.run_day(study, out=tmp_path / "day", series=path, policies="perfect").samples
    assert samples["feasible"].all() and samples["energy_b_mwh"].max() == 4
    assert samples["flags"].iloc[-1] == "store_limited" and 1.8 < samples["injected_w_mw"].iloc[-1] < 2.1
    assert relaxopf.verify(tmp_path / "day").ok


def test_a_users_policy_gets_no_energy_that_is_not_there(tmp_path):
    told = []

    def greedy(sample):
        told.append((sample.scheduled_mw["b"], sample.energy_mwh["b"]))
        return {"injected_mw": {"b": 2}}

    found = day(tmp_path, with_battery(LOSSY, HOURS), [1] * 4, [1] * 4, policies=["forecast", greedy])
    samples = found.samples.query("policy == 'greedy'")
    assert 0.25 * samples["injected_b_mw"].sum() == pytest.approx(2 * 0.8)
    labels = [axes.get_ylabel() for axes in relaxopf.figures(found)["trajectories"].axes]
    assert "Stored\n(MWh)" in labels
    assert np.ravel(told[:2]) == pytest.approx([-2, 2, -2, 2 - 0.5 / 0.8])
    assert relaxopf.verify(found.folder).ok


def test_a_day_resumes_and_verify_holds_it_to_its_schedule(tmp_path):
    study = with_battery(LOSSY, voltage=(0.98, 1.02), voltage_pu=[0.98, 1.0, 1.02], tap_cost=0.1)
    whole = relaxopf.run_day(study, out=tmp_path / "whole", horizons=4)
    relaxopf.run_day(study, out=tmp_path / "parts", horizons=2)
    assert relaxopf.run_day(study, out=tmp_path / "parts", horizons=4).samples.equals(whole.samples)
    assert relaxopf.verify(whole.folder).ok and "schedule/schedule.csv" in contents(whole.folder)

    path = whole.folder / "horizons" / "00002" / "samples.csv"
    samples = pd.read_csv(path)
    samples.assign(energy_b_mwh=samples["energy_b_mwh"] + 0.01).to_csv(path, index=False)
    assert "energy_b_mwh" in relaxopf.verify(whole.folder).failures[0].reason
    edit_json(tmp_path / "parts/schedule/result.json", lambda keys: keys.update(total=1e6))
    assert relaxopf.verify(tmp_path / "parts").failures[0].table == "schedule"
    shutil.rmtree(tmp_path / "parts" / "schedule")
    assert not relaxopf.verify(tmp_path / "parts").ok


@pytest.mark.parametrize("policy", ["cap", "direct"])
def test_the_live_loop_takes_the_scheduled_power_with_a_forecast(policy):
    with relaxopf.live_loop(with_battery(), policy=policy, wait=True) as loop:
        assert loop.measure([3]).firm_mw == {"b": 0}
        assert loop.handle(json.dumps({"type": "forecast", "wind_mw": [3], "stores_mw": {"b": -1.5}})) is None
        assert loop.measure([3]).firm_mw == {"b": pytest.approx(-1.5)}
        with pytest.raises(InputError, match="from -2 to 2"):
            loop.forecast([3], stores_mw={"b": 5})


def test_named_loads_take_their_own_columns(tmp_path):
    keys = relaxopf.load_study("paper-case2").resolved
    buses = relaxopf.load_study(keys).problem.feeder.network.buses
    first, second, third = np.flatnonzero(buses.load_q_mvar)[:3]
    keys["loads"] = [
        {"name": "homes", "buses": [buses.id[first]]},
        {"name": "mill", "buses": [buses.id[second]]},
    ]
    study = relaxopf.load_study(keys)
    winds = {
        f"{name}_{kind}_mw": [1, 1]
        for name in study.problem.feeder.station_names
        for kind in ("forecast", "actual")
    }
    scales = {
        "load_scale": [0.5] * 2,
        "homes_scale": [0.2] * 2,
        "mill_scale": [2] * 2,
        "mill_q_scale": [-1] * 2,
    }
    problem, at = (
        read_series(write_series(tmp_path / "s.csv", **winds, **scales), study).horizon(0).problem,
        [first, second, third],
    )
    assert problem.load_p_mw[at] / study.problem.load_p_mw[at] == pytest.approx([0.2, 2, 0.5])
    assert problem.load_q_mvar[at] / study.problem.load_q_mvar[at] == pytest.approx([0.2, -1, 0.5])
    with pytest.raises(InputError, match="no column 'homes_scale'"):
        read_series(write_series(tmp_path / "s.csv", **winds), study)
    with pytest.raises(InputError, match='belongs to "homes" already'):
        relaxopf.load_study(keys | {"loads": [keys["loads"][0], keys["loads"][0] | {"name": "mill"}]})


def test_the_synthetic_sun_shines_by_day(tmp_path):
    study = two_buses(more={"stations": [WIND | {"source": "solar"}]} | HOURS)
    timeline = synthetic_timeline(study)
    mw = np.concatenate([timeline.horizon(index).actual_mw[:, 0] for index in range(timeline.count)])
    hour = np.arange(96) / 4
    assert not mw[(hour <= 6) | (hour >= 18)].any() and mw[(hour > 6) & (hour < 18)].all()
    assert relaxopf.verify(relaxopf.run_day(study, out=tmp_path / "day", horizons=14).folder).ok


def test_a_net_with_profiles_goes_from_init_to_a_schedule_that_pandapower_confirms(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    net = pp.create_empty_network()
    source, bus = (pp.create_bus(net, kv) for kv in (20, 0.4))
    pp.create_ext_grid(net, source)
    pp.create_transformer(net, source, bus, "0.25 MVA 20/0.4 kV")
    pp.create_loads(net, [bus, bus], [0.05, 0.03], [0.02, 0.01], profile=["H0", "G1"])
    pp.create_sgen(net, bus, 0.4, name="roof", type="PV", profile="PV1")
    pp.create_storage(
        net,
        bus,
        -0.1,
        0.2,
        sn_mva=0.1,
        soc_percent=0,
        name="cell",
        min_p_mw=-0.1,
        max_p_mw=0,
        efficiency_percent=0.95,
    )
    net.storage["profile"] = "PV1"  # as in SimBench's larger grids; it must not limit the store
    time = {"time": [f"21.06.2016 12:{minute:02d}" for minute in (0, 15, 30, 45)]}
    loads = {
        "H0_pload": [0.2, 0.3, 1, 1],
        "H0_qload": [-0.1, 0, 0.5, 1],
        "G1_pload": [1, 0, 0.5, 0],
        "G1_qload": [1, 1, 0, 0],
    }
    net["profiles"] = {
        "load": pd.DataFrame(time | loads),
        "renewables": pd.DataFrame(time | {"PV1": [1, 0.9, 0, 0]}),
    }
    pp.to_json(net, "net.json")
    assert run("init", "--network", "net.json").status == 0
    found = relaxopf.schedule("study.toml", date="2016-06-21", out="o")
    assert found.status == "optimal" and relaxopf.verify("o").checked == 4
    assert found.periods["injected_cell_mw"][0] < 0 < found.periods["injected_cell_mw"][2:].sum()
    for at, line in found.periods.iterrows():
        net.load["p_mw"] = [0.05 * loads["H0_pload"][at], 0.03 * loads["G1_pload"][at]]
        net.load["q_mvar"] = [0.02 * loads["H0_qload"][at], 0.01 * loads["G1_qload"][at]]
        net.sgen["p_mw"], net.storage["p_mw"] = line["injected_roof_mw"], -line["injected_cell_mw"]
        pp.runpp(net, numba=False)
        assert net.res_ext_grid["p_mw"][0] == pytest.approx(line["slack_p_mw"], abs=1e-7)
        assert net.res_trafo["loading_percent"][0] <= 100.001
