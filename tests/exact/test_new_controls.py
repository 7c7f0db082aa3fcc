"""Reactive power, firm units and weights, from the study to pandapower's power flow."""

import csv

import numpy as np
import pytest

import relaxopf

pandapower = pytest.importorskip("pandapower")
networks = pytest.importorskip("pandapower.networks")

LEAST_LOSS = {"wind": 0, "slack_p": 0, "slack_q": 0}


def study(stations, **sections):
    return {
        "network": networks.case33bw(),
        "voltage": {"min_pu": 0.9, "max_pu": 1.05},
        "substation": {"rating_mva": 100, "voltage_pu": 1.0},
        "prices": {"active_per_mwh": 50.1, "reactive_per_mvarh": 12.0},
        "stations": [
            {"name": f"s{bus}", "bus": bus, "rated_mw": 3, "forecast_mw": 1.8} | own
            for bus, own in stations.items()
        ],
    } | sections


def in_pandapower(row, buses):
    net = networks.case33bw()
    net.ext_grid["vm_pu"] = row["slack_voltage_pu"]
    for bus in buses:
        power = row.get(f"injected_s{bus}_mw", row[f"beta_s{bus}"] * row[f"wind_s{bus}_mw"])
        pandapower.create_sgen(net, bus, power, row.get(f"q_s{bus}_mvar", 0))
    pandapower.runpp(net, numba=False, tolerance_mva=1e-10)
    return net


@pytest.mark.parametrize(("terms", "loss_kw"), [({}, 71.457), ({"q_mvar": {"min": -3, "max": 3}}, 11.630)])
def test_the_least_loss_of_the_33_bus_feeder(terms, loss_kw):
    buses = (13, 23, 29)
    result = relaxopf.solve(study(dict.fromkeys(buses, terms), objective=LEAST_LOSS), "100%", method="auto")
    row = result.rows.iloc[0]
    assert (row["status"], row["proof"]) == ("optimal", "checked")
    assert 1000 * row["loss_mw"] == pytest.approx(loss_kw, abs=1e-3)
    assert in_pandapower(row, buses).res_line.pl_mw.sum() == pytest.approx(row["loss_mw"], abs=1e-8)


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_a_mixed_control_holds_its_limits_and_earns_what_pandapower_says(method, tmp_path):
    stations = {
        17: {"rated_mw": 5, "power_factor": 0.95, "rated_mva": 4},
        16: {"sigma_pu": 0, "min_mw": -0.5, "forecast_mw": 0, "rated_mw": 0, "cost_per_mwh": 5},
        32: {"sigma_pu": 0, "forecast_mw": 0, "rated_mw": 0, "q_mvar": {"min": 0.1, "max": 0.4}},
        24: {"sigma_pu": 0, "min_mw": 0.2, "cost_per_mwh": 500},
    }
    result = relaxopf.solve(study(stations, objective={"slack_q": 0.5}), [5], method=method, out=tmp_path)
    row = result.rows.iloc[0]
    net, injected = in_pandapower(row, stations), row["beta_s17"] * 5
    assert (row["status"], row["injected_s24_mw"]) == ("optimal", 0.2)  # too dear to run above its least
    assert -0.5 <= row["injected_s16_mw"] < -0.1  # the flexible load makes room for wind
    assert np.hypot(injected, row["q_s17_mvar"]) <= 4 + 1e-12
    assert abs(row["q_s17_mvar"]) <= np.tan(np.arccos(0.95)) * injected + 1e-12
    assert 0.1 <= row["q_s32_mvar"] <= 0.4 and net.res_bus.vm_pu.max() == pytest.approx(1.05, abs=1e-7)
    slack, loss = net.res_ext_grid.iloc[0], net.res_line.pl_mw.sum()
    earned = 50.1 * (net.sgen.p_mw.sum() - loss - slack.p_mw) - 6 * slack.q_mvar
    earned -= 5 * row["injected_s16_mw"] + 500 * 0.2
    assert row["objective"] == pytest.approx(earned, abs=1e-5)
    assert relaxopf.verify(tmp_path).checked == 1
    assert "Mvar" in relaxopf.write_report(tmp_path, exports=False).read_text()


def test_the_reactive_studies_reach_their_reference(studies):
    folder = studies / "reactive"
    for line in csv.DictReader((folder / "expected.csv").read_text().splitlines()):
        row = relaxopf.solve(folder / f"{line['study']}.toml", "100%", method="auto").rows.iloc[0]
        assert (row["status"], row["proof"]) == ("optimal", "checked"), line["study"]
        assert row["objective"] >= float(line["objective"]) - 2e-4, line["study"]


def test_loads_that_cancel_at_a_bus_get_a_note_under_a_demand_error():
    plain = study({17: {}})
    pandapower.create_load(plain["network"], 5, 0, -0.02)
    for sections, noted in (({}, False), ({"demand": {"error": 0.1}}, True)):
        assert ("cancel at bus 5" in " ".join(relaxopf.load_study(plain | sections).notes)) == noted
