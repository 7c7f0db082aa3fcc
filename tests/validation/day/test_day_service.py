"""Days with reactive power, firm units, groups, demand off its forecast, and the user's own policies."""

from dataclasses import replace

import numpy as np
import pytest
from days import AUTO, by_hand, contents, measured_day, two_buses

import relaxopf
from relaxopf.exact import batch
from relaxopf.exact.tuning import Tuning
from relaxopf.model.errors import InputError
from relaxopf.results.table import Settings
from relaxopf.validation.day.run import run_day
from relaxopf.validation.day.synthetic import synthetic_timeline

WIND = {"name": "w", "bus": 2, "rated_mw": 8, "forecast_mw": 3}
BATTERY = {
    "name": "b",
    "bus": 2,
    "rated_mw": 1,
    "forecast_mw": 1,
    "sigma_pu": 0,
    "min_mw": -1,
    "cost_per_mwh": 130,
}
HOURS = 20 / 3600


def of(day, policy):
    return day.samples[day.samples["policy"] == policy]


def test_reactive_power_firm_units_and_weights_by_hand(tmp_path):
    """The ceiling binds, so the station absorbs all that it may; the battery is paid to charge."""
    more = {"stations": [WIND | {"power_factor": 0.98}, BATTERY], "objective": {"loss": 2, "slack_q": 0.5}}
    study = two_buses(voltage=(0.9, 1.0), more=more)
    day = measured_day(study, tmp_path, [[[7.5, 1], [6, 1], [1, 1]]])
    assert "measured_b_mw" not in day.samples and not any(day.samples["flags"])
    for line in day.samples.itertuples():
        injected = line.injected_w_mw + line.injected_b_mw
        voltage, slack, _ = by_hand(injected + 1j * line.q_w_mvar - 2 - 1j)
        earned = 50 * (injected - 2 * (slack.real + injected - 2) - slack.real) - 5 * slack.imag
        assert (line.v_max_pu, line.objective) == pytest.approx((voltage, earned - 130 * line.injected_b_mw))
        assert abs(line.q_w_mvar) <= np.tan(np.arccos(0.98)) * line.injected_w_mw + 1e-7
    assert of(day, "perfect")["injected_b_mw"].tolist() == pytest.approx([-1] * 3)
    factor = of(day, "factor")
    assert (factor["q_w_mvar"] / factor["injected_w_mw"])[:2].tolist() == pytest.approx(
        [-0.20306] * 2, abs=1e-4
    )
    for line in day.summary.itertuples():
        assert line.total == pytest.approx(HOURS * of(day, line.policy)["objective"].sum())
        assert line.station_cost == pytest.approx(130 * HOURS * of(day, line.policy)["injected_b_mw"].sum())
    assert relaxopf.verify(tmp_path).failures == []


def test_a_cell_that_only_a_cap_serves_is_served(tmp_path, monkeypatch):
    """The voltage holds only near 3.5 MW, so no factor serves the winds from 4 to 8 MW."""
    monkeypatch.setattr("relaxopf.exact.robust.levels.TUNING", Tuning(refinements=0))
    study = two_buses(voltage=(0.999, 1.0004), more={"stations": [WIND | {"forecast_mw": 4}]})
    day = measured_day(study, tmp_path, [[[7.9], [6.1]]], settings=Settings("auto", safe=True))
    assert not day.table(1).table.rows.has_control[of(day, "cap")["row"] - 1].any()
    assert of(day, "cap")[["flags", "feasible"]].values.tolist() == [["", True]] * 2
    assert of(day, "factor")[["flags", "feasible"]].values.tolist() == [["no_control", True]] * 2


def test_demand_off_its_forecast_breaks_a_plain_table_and_not_a_safe_one(tmp_path):
    study = two_buses(reverse_p=0, more={"demand": {"error": 0.05}})
    days = [
        run_day(
            study, synthetic_timeline(study, horizons=2), tmp_path / str(safe), Settings("auto", safe=safe)
        )
        for safe in (False, True)
    ]
    plain, safe = (day.summary.set_index("policy")["infeasible_samples"] for day in days)
    assert plain["cap"] > 0 and (plain["perfect"], safe["factor"], safe["cap"]) == (0, 0, 0)
    assert not days[1].summary["demand_outside_samples"].any() and (days[1].horizons["margin_cost"] > 0).all()
    horizon = synthetic_timeline(study, horizons=2).horizon(1)
    loads = (horizon.actual_load_p_mw + 1j * horizon.actual_load_q_mvar)[:, 1]
    for line, load in zip(of(days[0], "cap")[6:].itertuples(), loads, strict=True):
        assert line.slack_p_mw == pytest.approx(by_hand(line.injected_w_mw - load)[1].real, abs=1e-8)
    assert relaxopf.verify(days[1].folder).failures == []


def test_a_sample_outside_the_box_is_flagged(tmp_path):
    study = two_buses(more={"demand": {"error": 0.05}})
    timeline, scale = synthetic_timeline(study, horizons=1), np.array([1, 1.05, 0.95, 1.051, 0.9, 1])[:, None]
    p_mw, q_mvar = scale * study.problem.load_p_mw, scale * study.problem.load_q_mvar
    horizon = replace(timeline.horizon(0), actual_load_p_mw=p_mw, actual_load_q_mvar=q_mvar)
    day = run_day(study, replace(timeline, make=lambda _: horizon), tmp_path, AUTO, policies="cap")
    assert day.samples["flags"].tolist() == ["", "", "", "demand_outside", "demand_outside", ""]


def test_drawn_demand_reaches_the_corners_and_a_group_moves_together():
    stations = [WIND | {"name": name, "group": name[0]} for name in ("a1", "a2", "b1")]
    study = two_buses(more={"stations": stations, "demand": {"error": 0.03}})
    horizons = list(map(synthetic_timeline(study, horizons=100).horizon, range(100)))
    off = np.vstack([own.actual_mw - own.forecast.mean_mw for own in horizons])
    assert np.corrcoef(off.T)[0, 1:] == pytest.approx([0.9, 0], abs=0.1) and off.std() == pytest.approx(
        0.8, rel=0.1
    )
    on_p = np.concatenate([own.actual_load_p_mw[:, 1] / own.problem.load_p_mw[1] - 1 for own in horizons])
    on_q = np.concatenate([own.actual_load_q_mvar[:, 1] / own.problem.load_q_mvar[1] - 1 for own in horizons])
    assert [(on_p + on_q).min(), (on_p + on_q).max(), abs(on_p).max()] == pytest.approx([-0.06, 0.06, 0.03])
    assert (on_p != on_q).any()


def test_policies_that_need_no_table_get_none_and_the_same_lines(tmp_path):
    study = two_buses(reverse_p=0.05)
    every = relaxopf.run_day(study, out=tmp_path / "a", horizons=2).summary.set_index("policy")
    few = relaxopf.run_day(study, out=tmp_path / "b", horizons=2, policies="perfect, forecast")
    assert few.summary["policy"].tolist() == ["forecast", "perfect"] and not list(
        few.folder.rglob("table.csv")
    )
    assert few.summary["total"].tolist() == pytest.approx(every["total"][2:].tolist())
    assert relaxopf.verify(few.folder).failures == []
    with pytest.raises(InputError, match="needed no tables"):
        few.table(1)
    with pytest.raises(InputError, match="holds a day with policies"):
        relaxopf.run_day(study, out=few.folder, horizons=2)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"policies": "cap,best"}, "'best' is unknown"),
        ({"policies": [lambda sample: {}]}, "cannot be called '<lambda>'"),
        ({"policies": {"cap": print}}, "cannot be called 'cap'"),
        ({"policies": [3]}, "3 is not a function"),
        ({"policies": ["perfect"], "safe": True}, "need none"),
        ({"policies": ["perfect"], "audit": 1}, "need none"),
    ],
)
def test_bad_policies_are_refused_before_anything_is_written(options, words, tmp_path):
    with pytest.raises(InputError, match=words):
        relaxopf.run_day(two_buses(), out=tmp_path / "day", horizons=1, **options)
    assert not (tmp_path / "day").exists()


def test_a_contradiction_in_a_policys_own_solve_is_counted(tmp_path, monkeypatch):
    honest = batch.solve_together

    def solve(*arguments):
        tables = honest(*arguments)
        for table in tables:
            table.rows.contradiction[-1] = True
        return tables

    monkeypatch.setattr(batch, "solve_together", solve)
    day = measured_day(two_buses(), tmp_path, [[[1]], [[2]]], policies="perfect")
    assert not day.ok and day.problems[0].startswith("2 solve(s)")


def test_own_policies_are_judged_beside_ours_and_their_faults_are_flagged(tmp_path):
    answers = [
        {"beta": 0.5},
        {"injected_mw": {"w": 9}, "slack_voltage_pu": 1.019},
        {"q_mvar": [1]},
        {"beta": [np.nan]},
        {"betas": 1},
        None,
    ]

    def odd(sample):
        return answers[round(sample.time_s / 20)] or 1 / 0

    def halved(sample):
        trial = sample.power_flow({"beta": 0.5})
        assert trial.voltage_pu["w"] == pytest.approx(by_hand(-1j)[0]) and trial.feasible
        return {"injected_mw": [sample.wind_mw["w"] / 2]}

    study, winds = two_buses(voltage_pu=[1.0, 1.02]), [[[4]] * 6]
    day = measured_day(study, tmp_path, winds, policies=[odd, {"half": halved}])
    assert (
        day.summary["policy"].tolist() == ["factor", "cap", "forecast", "perfect", "odd", "half"] and day.ok
    )
    own = of(day, "odd")
    assert own["flags"].tolist() == ["", *["out_of_range"] * 2, *["policy_failed"] * 3]
    assert own["injected_w_mw"].tolist() == [2, 4, 4, 0, 0, 0]
    assert own["slack_voltage_pu"].tolist() == [1] + [1.02] * 5
    assert own["note"].iloc[-1] == "ZeroDivisionError: division by zero"
    assert of(day, "half")["slack_p_mw"].tolist() == pytest.approx([by_hand(-1j)[1].real] * 6)
    assert day.summary[["out_of_range_samples", "policy_failed_samples"]].values.tolist()[-2:] == [
        [2, 3],
        [0, 0],
    ]
    assert relaxopf.verify(tmp_path).failures == []

    before, answers[0] = contents(tmp_path), {"beta": 0.25}  # a changed function is judged on the same tables
    again = measured_day(study, tmp_path, winds, policies=[odd, {"half": halved}])
    assert of(again, "odd")["injected_w_mw"].iloc[0] == 1
    assert contents(tmp_path)["horizons/00001/table.csv"] == before["horizons/00001/table.csv"]


def test_the_study_of_levels_takes_the_new_controls():
    study = two_buses(voltage=(0.9, 1.0), more={"stations": [WIND | {"rated_mva": 8}, BATTERY]})
    lines = relaxopf.level_study(study, levels=[3], samples=8).set_index("policy")
    assert lines["infeasible_samples"].tolist() == [0] * 3
    assert lines["mean_objective"].idxmax() == "perfect"
