"""Capacitors and regulators in every command, and what ``verify`` makes of their folders."""

import json
import random
import shutil
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import run
from feeders import network
from mutations import misleading, mutations
from stored import edit_json, edit_row

import relaxopf
from relaxopf.model.network import Generators, with_shunts

NET = network(
    [0, 0.2, 0.1, 0.15, 0.3], [0, 0.1, 0.05, 0.05, 0.2], [(0, 1), (1, 2), (1, 3), (3, 4)], 0.03, 0.04
)
RATIOS = [0.94, 0.97, 1.0, 1.03]
ALONE = {
    "network": NET,
    "substation": {"rating_mva": 10, "voltage_pu": [1.02, 1.04]},
    "prices": {"active_per_mwh": 50, "reactive_per_mvarh": 12},
    "scenarios": {"levels": 3},
    "schedule": {"period_s": 240},
    "capacitors": [{"name": "c", "bus": 4, "step_mvar": 0.1, "steps": 3}],
    "regulators": [{"name": "r", "branch": [1, 3], "ratio": RATIOS}],
}
STUDY = ALONE | {"stations": [{"name": "w", "bus": 4, "rated_mw": 2.5, "forecast_mw": 1.2, "sigma_pu": 0.2}]}
SETTINGS = ["position_c", "ratio_r"]
both = pytest.mark.parametrize("study", [STUDY, ALONE], ids=["with wind", "alone"])


def assert_sound(folder, pattern=None):
    """It verifies, and no change to a device's column or key goes unnoticed."""
    result = relaxopf.verify(folder)
    assert result.failures == [] and result.checked == result.rows
    changes = mutations(folder, random.Random(0), pattern) if pattern else ()
    words = "position", "ratio", "moves", "capacitors", "regulators", "devices"
    assert misleading(folder, [each for each in changes if any(word in each.item for word in words)]) == []


@both
def test_a_table_is_proved_judged_and_compared(study, tmp_path):
    table = relaxopf.build_table(study, out=tmp_path / "table", safe=study is ALONE)
    assert len(table.rows) == (1 if study is ALONE else 3) and set(table.rows.cell_factor) <= {
        "safe",
        "unsafe",
    }
    assert set(table.rows.warm_start) <= {"accepted", ""} and not table.rows.contradiction.any()
    assert_sound(tmp_path / "table", "*")
    assert relaxopf.read_table(tmp_path / "table").rows[SETTINGS].equals(table.rows[SETTINGS])
    judged = relaxopf.judge(study, tmp_path / "table" / "table.csv", out=tmp_path / "judged")
    assert set(judged.rows.verdict) == {"optimal"}
    assert_sound(tmp_path / "judged")
    models = ["soc", "lindistflow", "restricted"]
    compared = relaxopf.compare(study, models=models, method="auto", out=tmp_path / "compare")
    assert set(compared.models.ratio_r) <= set(RATIOS) and "exact_position_c" in compared.rows
    assert_sound(tmp_path / "compare")


def test_judge_runs_the_settings_that_it_is_given():
    lines = pd.DataFrame({"position_c": [3, 0, 2.5, 3, None], "ratio_r": [1.0, 1.0, 1.0, 0.985, 1.0]})
    rows = relaxopf.judge(ALONE, lines.assign(slack_voltage_pu=1.04)).rows
    assert rows["flags"].tolist() == ["", "", "no_setting", "no_setting", "missing"]
    assert rows.objective[1] < rows.objective[2] < rows.objective[0]
    assert rows.broken_limit_place[2:4].tolist() == ["capacitor c", "regulator r"]
    assert rows.broken_limit_excess[2:4].tolist() == pytest.approx([0.5, 0.015])
    with pytest.raises(relaxopf.InputError, match="no column ratio_r"):
        relaxopf.judge(ALONE, lines[["position_c"]].assign(slack_voltage_pu=1.04))


def test_a_bound_for_held_devices_or_a_setting_between_positions_fails(tmp_path):
    relaxopf.solve(STUDY, [2.5], method="auto", out=(folder := tmp_path / "solve"))
    edit_row(shutil.copytree(folder, tmp_path / "between"), 1, position_c=1.5)
    assert "none of its own" in relaxopf.verify(tmp_path / "between").failures[0].reason
    edit_json(folder / "problem.json", lambda stored: stored.update(held_devices=[0, 2]))
    assert any("holds the devices" in failure.reason for failure in relaxopf.verify(folder).failures)


def test_an_output_has_nothing_at_it_and_no_limit_that_can_bind():
    series = [*STUDY["regulators"], {"name": "s", "branch": [0, 1], "ratio": RATIOS}]
    problem = relaxopf.load_study(STUDY | {"regulators": series}).problem
    feeder, grid = problem.feeder, problem.feeder.network
    inner, at_slack = feeder.outputs.tolist()

    def with_bus(bus, key, value):
        changed = np.where(np.arange(grid.size) == bus, value, getattr(grid.buses, key))
        return {"network": replace(grid, buses=replace(grid.buses, **{key: changed}))}

    starts = np.r_[grid.branches.from_bus[:-2], at_slack, 0]
    for change in (
        with_bus(inner, "v_min_pu", grid.buses.v_min_pu[1] * 0.95),
        with_bus(inner, "v_max_pu", grid.buses.v_max_pu[1] * 1.02),
        with_bus(at_slack, "v_min_pu", 1.02 * 0.95),
        with_bus(at_slack, "v_max_pu", 1.04 * 1.02),
        *(with_bus(inner, key, 0.1) for key in ("load_p_mw", "load_q_mvar", "shunt_g_pu")),
        {
            "network": replace(
                grid, generators=Generators(*map(np.atleast_1d, ("g", inner, 0.1, 0.0, np.inf)))
            )
        },
        {"station_buses": (inner,)},
        {"capacitors": (replace(feeder.capacitors[0], bus=inner),)},
        {"network": replace(grid, branches=replace(grid.branches, from_bus=starts))},
    ):
        with pytest.raises(relaxopf.InputError, match="its output must be"):
            replace(feeder, **change)
    with pytest.raises(relaxopf.InputError, match="output can have no load"):
        replace(problem, load_q_mvar=problem.load_q_mvar + 0.1)
    charged = with_shunts(grid.buses, np.array([inner]), np.array([1e-4 + 1e-2j]))
    assert replace(feeder, network=replace(grid, buses=charged)) != feeder


def test_stored_positions_are_whole_distinct_and_bounded(tmp_path):
    relaxopf.solve(ALONE, method="auto", out=(folder := tmp_path / "solve"))
    for number, (file, part, change, reason) in enumerate([
        ("feeder.json", "regulators", {"tap_positions": [10**400, 2, 3, 4]}, "distinct positions"),
        ("feeder.json", "regulators", {"tap_positions": [1, 1, 1, 1]}, "distinct positions"),
        ("feeder.json", "regulators", {"tap_positions": [1, 2, 3, 4.5]}, "whole number"),
        ("feeder.json", "capacitors", {"steps": 3.9}, "whole number"),
        ("feeder.json", None, {"tap_positions": [1, 1]}, "a position for each tap"),
        ("problem.json", None, {"held_devices": [0.5, 1]}, "whole number"),
        ("problem.json", None, {"held_devices": "01"}, "whole number"),
    ]):  # fmt: skip
        copy = shutil.copytree(folder, tmp_path / str(number))
        edit_json(copy / file, lambda stored, p=part, c=change: (stored[p][0] if p else stored).update(c))
        assert reason in relaxopf.verify(copy).failures[0].reason


def test_a_regulator_on_a_meshed_branch_without_impedance_warns_of_nothing_and_needs_one_for_a_proof():
    def row(own, **how):
        r, ends = np.array([0.03, 0.03, own, 0.03, 0.03]), [(0, 1), (1, 2), (1, 3), (3, 4), (2, 4)]
        net = network([0, 0.2, 0.1, 0.15, 0.3], [0, 0.1, 0.05, 0.05, 0.2], ends, r, r * 4 / 3)
        return relaxopf.solve(STUDY | {"network": net}, [2.5], **how).rows.iloc[0]

    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        assert row(0, method="auto", time_limit_s=0.3).proof != "checked"
        assert row(0, method="relaxed", model="soc-cuts", time_limit_s=0.1).proof != "checked"
        assert row(1e-6, method="auto").proof == "checked"


@both
@pytest.mark.parametrize("hold", [False, True])
def test_a_day_counts_the_moves_and_may_hold_the_devices(study, hold, tmp_path):
    study = study | {"schedule": {"period_s": 21_600}, "day": {"horizon_s": 10_800, "sample_s": 3600}}

    def own(sample):
        step = (
            sample.power_flow({}).device_voltage_pu["c"] < 1.2
            and sample.position["c"] < sample.settings["c"][-1]
        )
        return {"position": {"c": sample.position["c"] + step}, "ratio": {"r": 0.98}}

    day = relaxopf.run_day(study, out=tmp_path, horizons=4, hold_devices=hold, safe=not hold, policies=[own])
    for policy, lines in day.samples.groupby("policy"):
        moves = np.count_nonzero(np.diff(lines[SETTINGS].to_numpy(float), axis=0), axis=0)
        assert day.summary.set_index("policy").loc[policy, ["moves_c", "moves_r"]].tolist() == moves.tolist()
        if policy == "own":
            assert set(lines.ratio_r) == {0.97} and all("out_of_range" in flags for flags in lines["flags"])
            assert hold or lines.position_c.tolist()[:4] == [1, 2, 3, 3]
        elif hold:
            planned = pd.read_csv(tmp_path / "schedule" / "schedule.csv")[SETTINGS].to_numpy()
            assert (lines[SETTINGS].to_numpy(float) == planned[:2].repeat(6, axis=0)).all()
        elif policy in ("factor", "cap"):
            assert lines.feasible.all()
    assert_sound(tmp_path, "summary.csv")
    with pytest.raises(relaxopf.InputError, match="holds a day with"):
        relaxopf.run_day(
            study, out=tmp_path, horizons=4, hold_devices=not hold, safe=not hold, policies=[own]
        )
    if hold:
        edit_json(tmp_path / "manifest.json", lambda stored: stored["extra"].pop("hold_devices"))
        assert any("not held as" in failure.reason for failure in relaxopf.verify(tmp_path).failures)


def test_a_schedule_without_stores_is_its_periods_optima_and_with_one_earns_more(tmp_path):
    from relaxopf.exact.table import solve_rows
    from relaxopf.results.schedule import read_schedule
    from relaxopf.results.table import Settings

    study = STUDY | {"schedule": {"period_s": 14_400}}
    plain, feeder = (
        relaxopf.schedule(study, periods=4, out=tmp_path / "plain"),
        relaxopf.load_study(study).problem.feeder,
    )
    periods = read_schedule(tmp_path / "plain", feeder)[0].periods
    each = [
        solve_rows(p, periods.wind_mw[[at]], Settings("auto")).rows.objective[0]
        for at, p in enumerate(periods.problems)
    ]
    assert plain.total == pytest.approx(4 * sum(each), rel=1e-4) and set(plain.summary["moves"]) == {"c", "r"}
    assert_sound(tmp_path / "plain", "result.json")
    store = {"name": "b", "bus": 4, "sigma_pu": 0, "rated_mw": 0.3, "min_mw": -0.3, "energy_mwh": 2}
    study["stations"] = [*study["stations"], store]
    relaxed = relaxopf.schedule(study, periods=4, gap=1e-3, method="relaxed", out=tmp_path / "store")
    assert relaxed.exact.status == "optimal" and relaxed.total + 1e-3 >= relaxed.exact.total
    assert relaxed.exact.total > relaxed.exact.summary["idle_total"]
    assert set(relaxed.periods.ratio_r) <= set(RATIOS) and relaxopf.verify(tmp_path / "store").ok


def test_the_live_loop_commands_the_devices_and_holds_them_when_told():
    with relaxopf.live_loop(STUDY, wait=True) as loop:
        free = loop.measure([2.5])
        loop.forecast([1.2], position={"c": 1}, ratio={"r": 1.0})
        held = json.loads(json.dumps(loop.handle('{"type": "measurement", "wind_mw": [2.5]}')))
        refused = loop.handle('{"type": "forecast", "wind_mw": [1], "position": {"c": 1}}')
    assert free.ratio["r"] < 1 and (held["position"], held["ratio"]) == ({"c": 1}, {"r": 1.0})
    assert "r is left out" in refused["note"]


def test_the_command_line_needs_no_wind_without_a_station_and_the_report_keeps_names_as_text(tmp_path):
    text = (Path(__file__).parents[2] / "examples" / "regulator.toml").read_text().replace('"c1"', '"<b>$c"')
    (study := tmp_path / "alone.toml").write_text(
        text[: text.index("[[stations]]")] + text[text.index("[[capacitors]]") :]
    )
    row = run("solve", study, "--json", "--out", tmp_path / "out").json
    assert (row["status"], row["proof"], row["position_<b>$c"]) == ("optimal", "checked", 4)
    page = relaxopf.write_report(tmp_path / "out", exports=False).read_text()
    assert "&lt;b&gt;$c has the position 4" in page and "<b>$c" not in page
    run("day", "paper-case1", "--hold-devices", "--out", tmp_path / "day").refused(
        "no capacitor or regulator"
    )
