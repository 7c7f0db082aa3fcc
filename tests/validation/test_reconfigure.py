"""``reconfigure`` and ``judge`` with switches, as a user runs them, against the literature and pandapower."""

import random
import shutil
import tomllib
from pathlib import Path

import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from commands import run
from mutations import misleading, mutations

import relaxopf

EXAMPLES = Path(__file__).parents[2] / "examples"
EXAMPLE = EXAMPLES / "switches.toml"
STUDY = tomllib.loads(EXAMPLE.read_text()) | {"network": str(EXAMPLES / "two_feeders.m")}
LEAST_LOSS = {
    "switches": "all",
    "objective": {"wind": 0, "slack_p": 0, "slack_q": 0},
    "voltage": {"min_pu": 0.9, "max_pu": 1.1},
    "substation": {"rating_mva": 100, "voltage_pu": 1.0},
    "prices": {"active_per_mwh": 1000, "reactive_per_mvarh": 0},
}
SMALL = LEAST_LOSS | {"network": STUDY["network"]}


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("switches") / "out"
    return folder, run("reconfigure", EXAMPLE, "--wind", "100%", "--out", folder, "--json").json


def loss_kw(net):
    pp.runpp(net, tolerance_mva=1e-10, numba=False)
    return 1000 * net.res_line.pl_mw.sum()


def test_the_33_bus_feeder_has_its_published_optimum(tmp_path):
    net = pandapower.networks.case33bw()
    found = relaxopf.reconfigure(LEAST_LOSS | {"network": net}, out=tmp_path)
    assert (found.status, found.proof, found.objective) == (
        "optimal",
        "checked",
        pytest.approx(-139.551, abs=1e-3),
    )
    assert found.open == [[6, 7], [8, 9], [13, 14], [31, 32], [24, 28]]  # Baran and Wu's 7, 9, 14, 32 and 37
    assert relaxopf.verify(tmp_path).checked == 1
    assert relaxopf.solve(tmp_path / "study.toml", method="auto").rows.objective[0] == pytest.approx(
        found.objective
    )
    net.line["in_service"] = ~net.line.index.isin([6, 8, 13, 31, 36])
    assert loss_kw(net) == pytest.approx(-found.objective, abs=1e-5)


def test_two_sources_and_charged_line_switches_agree_with_pandapower():
    net = pp.create_empty_network()
    pp.create_buses(net, 6, 20)
    for bus in (0, 5):
        pp.create_ext_grid(net, bus)
    for bus, mw in zip(range(1, 5), (0.3, 0.5, 1.0, 3.0), strict=True):
        pp.create_load(net, bus, mw, 0.4 * mw)
    for bus in range(5):
        pp.create_line(net, bus, bus + 1, 4 + bus, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_switch(net, 4, 4, "l", closed=False)
    study = relaxopf.load_study(LEAST_LOSS | {"network": net})
    losses = [loss_kw(net)]
    assert relaxopf.solve(study, method="auto").rows.objective[0] == pytest.approx(-losses[0], abs=1e-5)
    net.switch["closed"] = True
    for line in range(4):
        net.line["in_service"] = net.line.index != line
        losses.append(loss_kw(net))
    assert relaxopf.reconfigure(study).objective == pytest.approx(-min(losses), abs=1e-5)


def test_the_folder_verifies_and_its_study_runs_anywhere(solved, tmp_path):
    folder, said = solved
    assert (said["status"], said["proof"], said["ok"], len(said["open"])) == ("optimal", "checked", True, 3)
    assert run("verify", folder, "--study", EXAMPLE).status == 0
    assert not relaxopf.verify(folder, study=STUDY | {"switches": [[7, 11], [13, 14], [5, 13]]}).ok
    shutil.copytree(folder, tmp_path / "moved")
    again = run(
        "solve", tmp_path / "moved" / "study.toml", "--wind", "100%", "--method", "auto", "--json"
    ).json
    assert again["objective"] == pytest.approx(said["objective"]) and again.keys() <= said.keys()
    assert all(
        f"{name}" in (folder / "report.html").read_text()
        for name in ("own configuration", "before and after")
    )


def test_no_change_of_a_file_passes_unnamed(solved, tmp_path):
    shutil.copytree(
        solved[0], folder := tmp_path / "copy", ignore=shutil.ignore_patterns("*.html", "*.toml", "network")
    )
    changes = list(mutations(folder, random.Random(0)))
    assert misleading(folder, changes[:: len(changes) // 40]) == []


def test_a_folder_of_this_format_still_verifies():
    assert relaxopf.verify(Path(__file__).parents[1] / "formats" / "reconfigure").checked == 1


def test_scip_and_the_cone_model_agree_where_the_cone_is_tight(tmp_path):
    study = SMALL | {"switches": [[6, 7], [10, 11], [7, 11], [12, 13], [13, 14], [5, 13]]}
    study["capacitors"] = [{"name": "c", "bus": 6, "step_mvar": 0.4, "steps": 3}]
    exact = relaxopf.reconfigure(study, method="exact")
    assert (exact.status, exact.proof, exact.row["warm_start"]) == ("optimal", "checked", "accepted")
    assert exact.row["scip_bound"] == pytest.approx(exact.objective, abs=0.01)
    relaxed = relaxopf.reconfigure(study, method="relaxed", out=tmp_path)
    assert (relaxed.status, relaxed.open, relaxed.row["real_violation"]) == ("relaxed", exact.open, "")
    assert relaxed.row["real_objective"] == pytest.approx(exact.objective, abs=1e-3)
    assert (relaxopf.verify(tmp_path).ok, relaxopf.verify(tmp_path).checked) == (True, 0)


def test_infeasibility_is_proved_and_names_a_limit(tmp_path):
    found = relaxopf.reconfigure(SMALL | {"voltage": {"min_pu": 0.99, "max_pu": 1.1}}, out=tmp_path)
    assert (found.status, found.proof, found.open, found.row["limit"]) == (
        "infeasible",
        "checked",
        None,
        "voltage_min",
    )
    assert relaxopf.verify(tmp_path).infeasible == 1 and not (tmp_path / "study.toml").exists()
    assert list(relaxopf.figures(tmp_path)) == ["before"]


def test_a_stopped_search_leaves_a_checked_gap(tmp_path, monkeypatch):
    monkeypatch.setattr("relaxopf.exact.switching.search.Search._go_on", lambda self: False)
    found, best = relaxopf.reconfigure(STUDY, "100%", out=tmp_path), 282.388
    assert (found.status, found.proof) == (
        "feasible",
        "checked",
    ) and found.objective < best + 1e-3 < found.bound
    assert relaxopf.verify(tmp_path).feasible == 1


def test_judge_proves_how_far_each_configuration_is(tmp_path):
    best = relaxopf.reconfigure(SMALL)
    cells = [best.open, "14 15 16", "7-11; branch 15; 13-5", "14 15", "6 14 15", ""]
    judged = relaxopf.judge(SMALL, pd.DataFrame({"open": cells}), out=tmp_path).rows
    own = relaxopf.solve(SMALL, method="auto").rows.objective[0]
    assert list(judged.verdict) == [
        "optimal",
        "suboptimal",
        "suboptimal",
        "infeasible",
        "infeasible",
        "no_control",
    ]
    assert list(judged.objective[:3]) == pytest.approx([best.objective, own, own])
    assert list(judged.broken_limit_place[3:5]) == ["a loop is closed", "bus 7 is cut off"]
    assert relaxopf.verify(tmp_path).controls_checked == 6 and "gaps" in relaxopf.figures(tmp_path)
    (path := tmp_path / "judged.csv").write_text(path.read_text().replace("14 15 16", "6 15 16"))
    assert not relaxopf.verify(tmp_path).ok
    with pytest.raises(relaxopf.InputError, match=r"line 1 .*no switch '99'"):
        relaxopf.judge(SMALL, {"open": ["99"]})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"switches": [[1, 7]]}, "no branch joins bus 1 to bus 7"),
        ({"switches": ["line x"]}, "no branch line x"),
        ({"open_branches": [[6, 7], [7, 11]]}, "nothing supplies bus 7"),
        ({"switches": [[7, 11]], "open_branches": [[6, 7]]}, "not among the switches"),
        ({"switches": None, "stations": STUDY["stations"]}, "has no switches"),
    ],
)
def test_bad_switches_get_one_message(keys, message):
    with pytest.raises(relaxopf.InputError, match=message):
        relaxopf.reconfigure(SMALL | keys)


def test_a_loop_without_a_switch_is_refused():
    net = pandapower.networks.case33bw()
    net.line.loc[35, "in_service"] = True
    with pytest.raises(relaxopf.InputError, match="closes a loop that has no switch"):
        relaxopf.reconfigure(LEAST_LOSS | {"network": net, "switches": [[20, 7]]})


def triangle():
    """A load at bus 1, and buses 2 and 3 for another path to it."""
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 20)
    pp.create_ext_grid(net, 0)
    pp.create_load(net, 1, 1.0)
    return net, lambda a, b, km=1, **keys: pp.create_line(net, a, b, km, "149-AL1/24-ST1A 20.0", **keys)


def test_all_switches_names_what_the_reader_has_fused_or_left_out():
    net, line = triangle()
    line(0, 1), line(0, 2), line(2, 3, in_service=False), line(3, 1, in_service=False)
    with pytest.raises(relaxopf.InputError, match='"all" cannot take in line 2'):
        relaxopf.load_study(LEAST_LOSS | {"network": net})
    pp.create_switch(net, 2, 3, "b")
    assert "1 bus-bus switch kept closed" in relaxopf.reconfigure(LEAST_LOSS | {"network": net})._repr_html_()


def test_one_of_two_parallel_switches_is_named_by_its_label():
    net, line = triangle()
    line(0, 1, 5), line(0, 1, 1), line(0, 2), line(0, 3)
    found = relaxopf.reconfigure(study := LEAST_LOSS | {"network": net})
    assert (found.open, found.open_branches) == ([[0, 1]], ["line 0"])
    again = relaxopf.solve(study | {"open_branches": found.open_branches}, method="auto")
    assert again.rows.objective[0] == pytest.approx(found.objective)
