"""The public API. Users' scripts rely on the names and signatures that are pinned here."""

import json
import pkgutil
import re
from dataclasses import fields
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import write_study

import relaxopf
from relaxopf.exact.scip.cross_check import run_scip

DOCS = Path(__file__).resolve().parents[2] / "docs"
ATTRIBUTES = {
    "Caps": "buses rows samples file_mb",
    "Comparison": "rows exact relaxed folder problems ok",
    "DayResult": "summary samples violations horizons audit table manifest folder problems ok",
    "InputError": "",
    "LiveLoop": "forecast measure handle wait close",
    "LookupTable": "load select select_many",
    "Network": "name notes",
    "PowerFlowResult": "converged slack_p_mw slack_q_mvar loss_mw v_min_pu v_max_pu buses branches",
    "Reproduction": "tables totals folder problems ok",
    "Study": "name notes resolved",
    "TableResult": "rows stations levels_mw lookup problem_sha256 folder problems ok",
    "Verification": "rows checked unchecked failed failures cells_checked gap digest ok",
}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_public_names_are_documented():
    assert set(ATTRIBUTES) <= set(relaxopf.__all__) <= set(dir(relaxopf))
    assert set(relaxopf.__all__) <= set(re.findall(r"`(\w+)", (DOCS / "api.md").read_text(encoding="utf-8")))
    assert not hasattr(relaxopf, "Settings")


def test_no_submodule_can_shadow_a_public_name():
    submodules = {module.name for module in pkgutil.iter_modules(relaxopf.__path__)}
    assert not set(relaxopf.__all__) & (submodules | {"data", "exact", "validation"})


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_a_class_keeps_its_attributes(name):
    kind = getattr(relaxopf, name)
    own = [field.name for field in fields(kind)] if hasattr(kind, "__dataclass_fields__") else []
    assert kind.__name__ == name and set(ATTRIBUTES[name].split()) <= {*own, *dir(kind)}


@pytest.mark.parametrize(
    ("wind", "expected"),
    [
        ((1, 2), [[1, 2]]),
        ("80%", [[8, 8]]),
        (["0%", [1, 2]], [[0, 0], [1, 2]]),
        (np.array([1.0, 2.0]), [[1, 2]]),
        ({"ws2": 2, "ws1": 1}, [[1, 2]]),
        (pd.Series({"ws2": 2, "ws1": 1}), [[1, 2]]),
        ([[1, 2], {"ws2": 0, "ws1": 10}], [[1, 2], [10, 0]]),
        (np.array([[1, 2], [3, 4]]), [[1, 2], [3, 4]]),
        (pd.DataFrame({"ws2": [2, 4], "ws1": [1, 3]}), [[1, 2], [3, 4]]),
    ],
)
def test_solve_takes_wind_in_any_usual_form(wind, expected):
    result = relaxopf.solve("paper-case3", wind, method="auto")
    assert result.rows[["wind_ws1_mw", "wind_ws2_mw"]].to_numpy().tolist() == expected
    assert result.ok and result.lookup is result.levels_mw is result.folder is None


@pytest.mark.parametrize(
    ("wind", "says"),
    [
        ([], "empty"),
        (None, "it is missing"),
        ("3,3", "other than numbers"),
        ([1, None], "ws2 has no value"),
        ([[1, 2], [3]], "1 value.* for 2"),
        ([[1, 2], [3, 11]], "scenario 2: station ws2"),
        (np.ones((2, 2, 2)), "nested"),
        (pd.DataFrame({"ws1": [1], "wind": [2]}), "each of ws1, ws2"),
    ],
)
def test_solve_refuses_other_wind(wind, says):
    with pytest.raises(relaxopf.InputError, match=says):
        relaxopf.solve("paper-case3", wind)


def test_a_stored_table_is_the_one_that_was_returned():
    steps = []
    built = relaxopf.build_table(
        "paper-case2", out="t", method="auto", progress=lambda *step: steps.append(step)
    )
    stored = relaxopf.read_table("t")
    pd.testing.assert_frame_equal(built.rows, stored.rows, check_exact=True)
    assert (stored.levels_mw, stored.problem_sha256) == (built.levels_mw, built.problem_sha256)
    assert stored.lookup.select([3.74, 4.17]).row == 27  # as in the paper
    assert steps[-1] == (49, 49)
    with relaxopf.live_loop("paper-case2", table="t") as loop:
        assert loop.measure([3.74, 4.17]).row == 27


def test_a_live_pandapower_net_works_throughout():
    pp = pytest.importorskip("pandapower")
    net = pp.create_empty_network()
    grid, middle, end = pp.create_buses(net, 3, 20.0, min_vm_pu=0.95, max_vm_pu=1.03)
    pp.create_ext_grid(net, grid)
    pp.create_lines_from_parameters(net, [grid, end], [middle, middle], 8, 0.4, 0.35, 200, 0.4)
    pp.create_load(net, middle, 1.0, 0.3)
    flow = relaxopf.power_flow(net)
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    for ours, theirs in ("v_pu", "vm_pu"), ("angle_deg", "va_degree"):
        assert flow.buses[ours].tolist() == pytest.approx(net.res_bus[theirs].tolist(), abs=1e-7)
    for column in "p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar":
        assert flow.branches[column].tolist() == pytest.approx(net.res_line[column].tolist(), abs=1e-7)

    study = {
        "network": net,
        "substation": {"rating_mva": 10},
        "prices": {"active_per_mwh": 50, "reactive_per_mvarh": 0},
        "stations": [{"name": "w", "bus": int(end), "rated_mw": 6, "forecast_mw": 2}],
    }
    row = relaxopf.solve(study, 6, out="s").rows.iloc[0]
    assert relaxopf.verify("s", study=study).checked == 1
    pp.create_sgen(net, end, 6 * row["beta_w"])
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    assert net.res_bus["vm_pu"].max() == pytest.approx(1.03, abs=1e-6)
    assert relaxopf.verify("s", study=study).failed == 1  # the net is no longer the one that was solved


def test_notes_are_logged_once(caplog):
    Path("study.toml").write_bytes(Path(write_study()).read_bytes() + "# Süd\n".encode("cp1252"))
    study = relaxopf.load_study("study.toml")
    relaxopf.solve(study, [1, 1], method="auto")
    assert caplog.messages == list(study.notes) != []


def test_a_date_needs_a_series():
    with pytest.raises(relaxopf.InputError, match="series"):
        relaxopf.run_day("paper-case1", out="day", date="2024-05-21")


def test_every_column_and_key_of_a_folder_is_documented():
    study = write_study()
    relaxopf.build_table(study, out="safe", safe=True, method="auto")
    relaxopf.compare(study, out="compare", method="auto")
    relaxopf.level_study(study, out="levels", levels=[2], samples=2)
    relaxopf.solve(study, [1, 1], out="solve", method="auto")
    names = {path.name for path in Path().glob("*/**/*.*")}
    names |= {column for path in Path().rglob("*.csv") for column in pd.read_csv(path)}
    names |= {key for path in Path().rglob("*.json") for key in json.loads(path.read_text())}
    general = {re.sub("(?<=_)(factor|cap)", "<policy>", re.sub(r"ws\d", "<name>", name)) for name in names}
    assert general <= set(re.findall("`([^`]+)`", (DOCS / "outputs.md").read_text(encoding="utf-8")))


def test_numpys_whole_numbers_serve_and_a_days_tables_are_asked_for_by_horizon(tmp_path):
    one, folder = np.int64(1), tmp_path / "day"
    relaxopf.level_study("paper-case1", levels=[2], samples=one, seed=one, out=tmp_path / "levels")
    day = relaxopf.run_day("paper-case1", out=folder, horizons=one, seed=one)
    assert (day.manifest["seed"], len(day.horizons)) == (1, 1)
    with pytest.raises(relaxopf.InputError, match="not a whole number"):
        relaxopf.run_day("paper-case1", out=folder, horizons=1.5)
    with pytest.raises(relaxopf.InputError, match="no horizon 0"):
        day.table(0)
    with pytest.raises(relaxopf.InputError, match="many tables"):
        relaxopf.LookupTable.load(folder)


def test_a_net_is_not_taken_for_a_study():
    with pytest.raises(relaxopf.InputError, match="network=net"):
        relaxopf.load_study(pytest.importorskip("pandapower").create_empty_network())


def test_an_interrupted_table_resumes_after_the_rows_that_scip_finished(tmp_path, monkeypatch):
    build, asked = partial(relaxopf.build_table, write_study(names=["one"], levels=3), method="cold"), []

    def ask_and_stop_at_the_third(task):
        asked.append(task)
        if len(asked) == 3:
            raise KeyboardInterrupt
        return run_scip(task)

    unbroken = build()
    monkeypatch.setattr("relaxopf.exact.scip.cross_check.run_scip", ask_and_stop_at_the_third)
    with pytest.raises(KeyboardInterrupt):
        build(out=tmp_path / "t")
    assert build(out=tmp_path / "t").rows.equals(unbroken.rows)
    assert len(asked) == len(unbroken.rows) + 1 and not list(tmp_path.rglob("*.jsonl"))
