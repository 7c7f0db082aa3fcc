"""The replay: its physics, its totals, and that it can fail."""

import numpy as np
import pytest
from days import AUTO, BASE_A, by_hand, contents, measured_day, paper_day, two_buses

from relaxopf.results.table import Settings
from relaxopf.study.load import load_study
from relaxopf.validation.checker.kinds import verify
from relaxopf.validation.day import horizon, horizon as day_horizon
from relaxopf.validation.day.run import run_day
from relaxopf.validation.day.synthetic import synthetic_timeline


@pytest.fixture
def planted(monkeypatch):
    """Makes every row of every table say: inject everything, at 1 per unit."""
    honest = horizon.solve_all

    def build(*arguments):
        tables = honest(*arguments)
        for table in filter(lambda table: table.forecast, tables):
            table.rows.beta[:] = table.rows.slack_voltage_pu[:] = 1
        return tables

    monkeypatch.setattr(horizon, "solve_all", build)


V, SLACK, CURRENT = by_hand(7 - (2 + 1j))
PLANTS = {
    "voltage_max": ({"voltage": (0.9, 1.01)}, 7, [("bus 2", V - 1.01, "pu")]),
    "voltage_min": ({"voltage": (0.99, 1.1)}, 0, [("bus 2", 0.99 - by_hand(-2 - 1j)[0], "pu")]),
    "reverse_p": ({"reverse_p": 0.1}, 7, [("bus 1", -SLACK.real - 3, "MW")]),
    "reverse_q": ({"reverse_q": 0, "load": 2 - 1j}, 7, [("bus 1", -by_hand(5 + 1j)[1].imag, "Mvar")]),
    "substation_rating": ({"rating_mva": 5}, 7, [("bus 1", abs(SLACK) - 5, "MVA")]),
    "branch_rating": (
        {"line_mva": 4},
        7,
        [("=line, at bus 2", abs(5 - 1j) - 4, "MVA"), ("=line, at bus 1", abs(SLACK) - 4, "MVA")],
    ),
    "branch_current": ({"i_max_pu": 0.4}, 7, [("=line, at bus 2", (CURRENT - 0.4) * BASE_A, "A")]),
}


@pytest.mark.parametrize("kind", PLANTS)
def test_a_planted_violation_is_found_with_its_place_and_size(kind, planted, tmp_path):
    options, wind, expected = PLANTS[kind]
    day = measured_day(two_buses(**options), tmp_path, [[[wind]]])
    found = day.violations.query("policy == 'factor'")
    assert found[["kind", "place", "unit"]].values.tolist() == [[kind, at, unit] for at, _, unit in expected]
    assert found["excess"].tolist() == pytest.approx([size for _, size, _ in expected], abs=1e-8)
    assert not day.samples.query("policy == 'factor'")["feasible"].any()
    factor = day.summary.set_index("policy").loc["factor"]
    assert (factor["infeasible_samples"], factor["includes_infeasible"]) == (1, True)
    assert ",=line" not in (tmp_path / "violations.csv").read_text().replace('"', "")


def test_a_sample_without_a_power_flow_is_infeasible_and_adds_no_money(tmp_path):
    study = two_buses(more={"stations": [{"name": "w", "bus": 2, "rated_mw": 9999, "forecast_mw": 3}]})
    day = measured_day(study, tmp_path, [[[3], [9999]]], policies="forecast")  # which lets all of it in
    assert day.violations[["sample", "policy", "kind"]].values.tolist() == [[2, "forecast", "no_power_flow"]]
    line = day.summary.set_index("policy").loc["forecast"]
    assert line[["samples", "infeasible_samples", "no_power_flow_samples"]].tolist() == [2, 1, 1]
    assert line["wind_revenue"] == pytest.approx(50 * 3 * 20 / 3600)


def test_totals_by_hand(tmp_path):
    winds = [1.0, 4.0, 7.5]  # no limit binds, so each policy injects it all
    day = measured_day(two_buses(), tmp_path, [[[1.0], [4.0]], [[7.5]]])
    slack = np.array([by_hand(wind - 2 - 1j)[1] for wind in winds])
    loss, hours = slack.real + winds - 2, 20 / 3600
    money = hours * np.array([50 * sum(winds), 50 * loss.sum(), 50 * slack.real.sum(), 10 * slack.imag.sum()])
    expected = [3, 0, 1000 * loss.mean(), *money, money[0] - money[1:].sum()]
    assert day.summary["policy"].tolist() == ["factor", "cap", "forecast", "perfect"]
    assert day.summary.iloc[:, 1:9].to_numpy() == pytest.approx(np.tile(expected, (4, 1)), rel=1e-6)
    assert day.summary["curtailed_mwh"].tolist() == pytest.approx([0] * 4, abs=1e-6)


def test_an_awkward_station_name_survives_the_files(tmp_path):
    name = '=Süd, "1"\n{0}_samples'
    day = measured_day(two_buses(name=name), tmp_path, [[[1]], [[2]]])
    assert day.samples[f"measured_{name}_mw"].tolist() == [1] * 4 + [2] * 4
    assert day.samples[f"beta_{name}"].tolist() == pytest.approx([1] * 8)


def test_odd_readings_are_replayed_flagged_and_counted(tmp_path):
    day = measured_day(two_buses(), tmp_path, [[[-0.02], [8.5], [np.nan], [-999], [2]]])
    factor = day.samples.query("policy == 'factor'")
    assert factor["flags"].tolist() == ["negative", "above_rating", "missing", "missing", ""]
    assert factor["row"].tolist() == [3, 1, 1, 1, 2]
    assert factor["injected_w_mw"].tolist() == pytest.approx([0, 8, 3, 3, 2], abs=1e-4)
    counts = day.summary[["negative_samples", "above_rating_samples", "missing_samples"]]
    assert counts.values.tolist() == [[1, 1, 2]] * 4


def test_rows_without_a_control_are_an_answer_with_a_counted_fallback(tmp_path):
    day = measured_day(two_buses(voltage=(0.999, 1.1)), tmp_path, [[[1], [7]]])  # needs about 3.3 MW of wind
    assert day.ok and day.horizons["rows_infeasible"].tolist() == [2]
    for policy in ("factor", "cap", "perfect"):
        samples = day.samples[day.samples["policy"] == policy]
        assert samples[["flags", "feasible"]].values.tolist() == [["no_control", False], ["", True]]
        assert samples["injected_w_mw"].tolist() == pytest.approx([1, 7], abs=1e-4)
    assert day.summary["no_control_samples"].tolist() == [1, 1, 2, 1]


@pytest.fixture(scope="module")
def case2(tmp_path_factory):
    return paper_day(tmp_path_factory.mktemp("case2"), 6, seed=3)


def test_the_policies_rank_as_the_method_promises(case2):
    summary = case2.summary.set_index("policy")
    assert summary["samples"].tolist() == [36] * 4
    assert (summary["infeasible_samples"] > 0).tolist() == [False, False, True, False]
    assert summary["total"]["factor"] < summary["total"]["cap"] <= summary["total"]["perfect"]
    assert set(case2.violations["kind"]) == {"reverse_p"}
    assert case2.samples["row"][0] == 27


def test_the_summary_is_the_sum_of_the_samples(case2):
    for policy, samples in case2.samples.groupby("policy"):
        line = case2.summary.set_index("policy").loc[policy]
        spilt = samples.filter(like="measured_").sum(axis=1) - samples.filter(like="injected_").sum(axis=1)
        assert line["total"] == pytest.approx(samples["objective"].sum() / 180)
        assert line["curtailed_mwh"] == pytest.approx(spilt.sum() / 180)
        assert line["tap_changes"] == np.count_nonzero(np.diff(samples["slack_voltage_pu"]))


def test_a_days_tables_verify_and_meet_the_papers_deadline_rule(case2):
    result = verify(case2.folder)
    assert (result.rows, result.checked, result.failed) == (6 * 49, 6 * 49, 0)
    assert case2.table(1).select([3.74, 4.17]).row == 27
    assert case2.horizons[["rows_optimal", "deadline_s"]].values.tolist() == [[49, 112]] * 6


def test_two_workers_give_the_same_bytes_and_another_seed_does_not(case2, tmp_path):
    assert contents(paper_day(tmp_path / "a", 6, seed=3, workers=2).folder) == contents(case2.folder)
    other = paper_day(tmp_path / "b", 2, seed=4).samples
    assert not other["objective"].equals(case2.samples["objective"][: len(other)])


def test_a_table_that_misses_its_deadline_is_marked(monkeypatch, tmp_path):
    monkeypatch.setattr(day_horizon, "deadline_s", lambda _: 0.0)
    assert measured_day(two_buses(), tmp_path, [[[1]]]).horizons["late"].tolist() == [True]


def feeder33():
    """Baran and Wu's feeder with stations at its two far ends, and the net itself."""
    net = pytest.importorskip("pandapower.networks").case33bw()
    stations = [
        {"name": name, "bus": bus, "rated_mw": 2, "forecast_mw": 0.6} for name, bus in (("a", 17), ("b", 32))
    ]
    study = {
        "voltage": {"min_pu": 0.95, "max_pu": 1.05},
        "substation": {"rating_mva": 10, "voltage_pu": [0.95, 0.975, 1.0, 1.025, 1.05]},
        "prices": {"active_per_mwh": 50.1, "reactive_per_mvarh": 12.0},
        "stations": stations,
        "scenarios": {"levels": 3},
    }
    return load_study(study, network=net), net


def test_the_replay_agrees_with_pandapower(tmp_path):
    pandapower = pytest.importorskip("pandapower")
    study, net = feeder33()
    timeline = synthetic_timeline(study, horizons=2, seed=1)
    samples = run_day(study, timeline, tmp_path, AUTO).samples
    for bus in (17, 32):
        pandapower.create_sgen(net, bus, 0)
    at = [study.problem.feeder.network.find_bus(bus) for bus in net.load["bus"]]
    for line in samples.iloc[::5].itertuples():
        problem = timeline.horizon(line.horizon - 1).problem
        net.load["p_mw"], net.load["q_mvar"] = problem.load_p_mw[at], problem.load_q_mvar[at]
        net.sgen["p_mw"] = [line.beta_a * line.measured_a_mw, line.beta_b * line.measured_b_mw]
        net.ext_grid["vm_pu"] = line.slack_voltage_pu
        pandapower.runpp(net, tolerance_mva=1e-10, numba=False)
        voltages = net.res_bus["vm_pu"].drop(0)
        theirs = [*net.res_ext_grid.iloc[0], net.res_line["pl_mw"].sum(), voltages.min(), voltages.max()]
        ours = [line.slack_p_mw, line.slack_q_mvar, line.loss_mw, line.v_min_pu, line.v_max_pu]
        assert ours == pytest.approx(theirs, abs=1e-6)


def test_rounding_up_can_fail_and_a_safe_day_does_not(tmp_path):
    study, _ = feeder33()
    winds = [[[0.798, 0.798], [2, 0.7], [0.1, 1.9]]]
    plain = measured_day(study, tmp_path / "plain", winds)
    first = plain.violations.query("policy == 'factor' and sample == 1")
    assert set(first["kind"]) == {"voltage_min"} and first["excess"].max() == pytest.approx(0.015, abs=1e-3)
    safe = measured_day(study, tmp_path / "safe", winds, settings=Settings("auto", safe=True), audit=1)
    assert safe.summary["infeasible_samples"].tolist()[:2] == [0, 0]
    assert safe.ok and safe.audit["verdict"].tolist() == ["agree"]


def test_a_relaxed_day_breaks_limits_that_an_exact_day_holds_and_fails_its_audit(tmp_path):
    study, winds = two_buses(voltage=(0.9, 1.002)), [[[7], [5]]]  # invented losses would lower the voltage
    exact = measured_day(study, tmp_path / "exact", winds, audit=10)
    assert exact.ok and exact.audit["verdict"].tolist() == ["agree"] * 3
    assert exact.summary.set_index("policy")["infeasible_samples"]["perfect"] == 0

    relaxed = measured_day(study, tmp_path / "relaxed", winds, settings=Settings("relaxed"), audit=10)
    assert set(relaxed.samples["status"]) == {"relaxed"}
    assert relaxed.summary.set_index("policy")["infeasible_samples"]["perfect"] == 2
    assert not relaxed.ok and "horizon 1, row 1" in relaxed.problems[0]
