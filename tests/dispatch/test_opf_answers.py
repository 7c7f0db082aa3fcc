"""``opf`` against hand calculations, pandapower and PGLib's published figures."""

import csv
import logging
import warnings

import numpy as np
import pytest
from opf_cases import BUS, GEN, TRIANGLE, write_case

import relaxopf
from relaxopf.readers.cases import read_case

pytest.importorskip("casadi")

ENDLESS = [f"{bus} 0 0 Inf -Inf 1 100 1 Inf -Inf" for bus in (1, 1, 2)]
MOST_MW = 100 * 1.05**2 * np.sin(np.radians(3)) / 0.1  # over the line, at an angle of 3 degrees

BY_HAND = {
    "merit order": ({}, 1000, [10, 10]),
    "angle limit": ({"branch": ["1 2 0 0.1 0 0 0 0 0 0 1 -3 3"]}, 3000 - 20 * MOST_MW, [10, 30]),
    "reversed": ({"branch": ["2 1 0 0.1 0 0 0 0 0 0 1 -3 40"]}, 3000 - 20 * MOST_MW, [10, 30]),
    "two zeros are no limit": ({"branch": ["1 2 0 0.1 0 0 0 0 0 0 1 0 0"]}, 1000, [10, 10]),
    "one zero is a limit": ({"branch": ["1 2 0 0.1 0 0 0 0 0 0 1 -9 0"]}, 3000, None),
    "rated joint": ({"branch": ["1 2 0 0 0 60 0 0 0 0 1 0 0"]}, 1800, [10, 30]),
    "tiny impedance": ({"branch": ["1 2 1e-10 1e-9 0 0 0 0 0 0 1 0 0"]}, 1000, [10, 10]),
    "stiff loop": ({"branch": [f"1 2 0 1e-7 0 {mva} 0 0 0 0 1 0 0" for mva in (10, 200)]}, 2600, [10, 30]),
    "quadratic": ({"gencost": ["2 0 0 3 0.1 10 5", "2 0 0 3 0.3 10 0"]}, 1755, [25, 25]),
    "leading zero": ({"gencost": ["2 0 0 4 0 0 10 0", "2 0 0 2 30 0 0 0"]}, 1000, [10, 10]),
    "concave": (
        {
            "gencost": ["2 0 0 3 -0.05 20 0", "2 0 0 3 0 30 0"],
            "gen": [GEN[0].replace("200 0", "100 0"), GEN[1]],
        },
        1500,
        None,
    ),
    "piecewise": ({"gencost": ["1 0 0 3 0 7 40 407 50 907", "2 0 0 2 30 0 0 0 0 0"]}, 2207, [30, 30]),
    "reactive cost": ({"gencost": [*["2 0 0 3 0 10 0"] * 2, *["2 0 0 3 1 0 4"] * 2]}, 1008, [10, 10]),
    "no limits": (
        {"gen": ENDLESS, "gencost": ["2 0 0 3 0.2 10 0"] * 2 + ["2 0 0 3 0.3 10 0"]},
        1750,
        [25, 25],
    ),
    "no limits, joined": (
        {"gen": ENDLESS, "gencost": ["2 0 0 3 0 10 0"] * 3, "branch": ["1 2 0 0 0 0 0 0 0 0 1 0 0"]},
        1000,
        [10, 10],
    ),
    "generator off": (
        {"gen": [GEN[0].replace("100 1", "100 0"), GEN[1]], "bus": [BUS[0], "2 2" + BUS[1][3:]]},
        3000,
        [30, 30],
    ),
    "one bus": (
        {"bus": ["1 3" + BUS[1][3:]], "gen": GEN[:1], "branch": [], "gencost": ["2 0 0 2 10 0"]},
        1000,
        [10],
    ),
}


@pytest.mark.parametrize("name", BY_HAND)
def test_cost_bound_and_prices_meet_a_hand_calculation(tmp_path, name):
    tables, cost, prices = BY_HAND[name]
    relaxation = ("soc", "qc", "sdp")[list(BY_HAND).index(name) % 3]
    result = relaxopf.opf(write_case(tmp_path, **tables), relaxation=relaxation)
    assert (result.status, result.proof) == ("optimal", "checked")
    assert result.cost == pytest.approx(cost, rel=1e-6) and cost * (1 - 1e-4) < result.bound <= cost
    if prices:
        assert result.buses["price_per_mwh"].tolist() == pytest.approx(prices, rel=1e-4)


@pytest.mark.parametrize(
    "tables",
    [
        {"gen": [row.replace("200 0", "49 0") for row in GEN]},
        {"gen": GEN[:1], "gencost": ["2 0 0 2 10 0"], "branch": ["1 2 0.01 0.1 0 99 0 0 0 0 1 0 0"]},
        {"gen": GEN[:1], "gencost": ["2 0 0 2 10 0"], "branch": ["1 2 0 0.1 0 0 0 0 0 0 1 -3 3"]},
    ],
)
def test_an_infeasible_case_gets_a_checked_proof(tmp_path, tables):
    result = relaxopf.opf(write_case(tmp_path, **tables), out=tmp_path / "out")
    assert (result.status, result.proof, result.problems) == ("infeasible", "checked", ())
    assert np.isnan([result.cost, result.bound, result.gap]).all() and result.buses.empty
    assert relaxopf.verify(tmp_path / "out").checked == 1
    assert "The case is infeasible." in relaxopf.write_report(tmp_path / "out", exports=False).read_text()


def test_scip_closes_the_gap_that_the_relaxation_leaves(tmp_path):
    path = write_case(tmp_path, **TRIANGLE)
    relaxed, exact = relaxopf.opf(path), relaxopf.opf(path, method="exact", out=tmp_path / "out")
    assert (relaxed.status, exact.status, exact.proof) == ("feasible", "optimal", "solver")
    assert relaxed.bound == exact.summary["checked_bound"] < exact.bound <= exact.cost <= relaxed.cost
    assert exact.ok and "The solver is SCIP" in exact._repr_html_() and "gen 3" in exact._repr_html_()
    assert exact.summary["warm_start"] == "accepted"
    verified = relaxopf.verify(tmp_path / "out")
    assert verified.ok and (verified.checked, verified.unchecked) == (0, 1)


def test_surplus_that_only_the_relaxation_can_burn_is_unknown_until_scip_is_asked(tmp_path):
    gen = ["1 0 0 200 -200 1 100 1 200 110"]
    path = write_case(tmp_path, gen=gen, gencost=["2 0 0 2 10 0"], branch=["1 2 0.02 0.02 0 0 0 0 0 0 1 0 0"])
    first, exact = relaxopf.opf(path), relaxopf.opf(path, method="exact")
    assert first.status == "unknown" and not first.ok and "Ipopt" in first.summary["note"]
    assert (exact.status, exact.proof) == ("infeasible", "solver")


@pytest.mark.parametrize("name", ["case3_lmbd", "case5_pjm", "case14_ieee__sad"])
def test_pglib_figures_are_met(shared, name):
    with (shared / "pglib" / "baseline.csv").open() as file:
        (line,) = [line for line in csv.DictReader(file) if line["case"] == f"pglib_opf_{name}"]
    for relaxation, column in (("soc", "soc"), ("qc", "qc"), ("sdp", "prototype_sdp")):
        result = relaxopf.opf(shared / "pglib" / f"pglib_opf_{name}.m", relaxation=relaxation)
        published = float(line[f"{column}_gap_percent"])
        assert result.cost == pytest.approx(float(line["ac_cost"]), rel=1e-4)
        assert 0 < 100 * result.gap < published + 0.01
        assert relaxation != "soc" or 100 * result.gap > published - 0.02  # the others have further cuts


def feeder(pp):
    """A transformer that shifts the phase, a switch, a full cable, and each kind of controllable element."""
    net = pp.create_empty_network()
    buses = [pp.create_bus(net, kv, min_vm_pu=0.95, max_vm_pu=1.05) for kv in (110, 20, 20, 20)]
    pp.create_ext_grid(net, buses[0], vm_pu=1.02)
    pp.create_transformer(net, *buses[:2], "25 MVA 110/20 kV", max_loading_percent=100)
    pp.create_line(net, *buses[1:3], 4, "NA2XS2Y 1x95 RM/25 12/20 kV", max_loading_percent=50)
    pp.create_switch(net, *buses[2:], "b")
    pp.create_load(net, buses[1], 9, 2)
    pp.create_sgen(net, buses[1], 1, 0.3)
    steered = {"controllable": True, "min_q_mvar": -1, "max_q_mvar": 1}
    pp.create_sgen(net, buses[3], 1, min_p_mw=0, max_p_mw=12, **steered)
    pp.create_load(net, buses[2], 1, min_p_mw=0.5, max_p_mw=2, **steered)
    pp.create_storage(net, buses[1], 0, 10, min_p_mw=-1, max_p_mw=3, **steered)
    pp.create_pwl_cost(net, 0, "ext_grid", [[-50, 0, 20], [0, 50, 60]])
    pp.create_pwl_cost(net, 1, "sgen", [[0, 3, 5], [3, 12, 15]])
    pp.create_poly_cost(net, 1, "load", cp1_eur_per_mw=-40)
    pp.create_poly_cost(net, 0, "storage", cp1_eur_per_mw=-30)
    return net


@pytest.mark.parametrize("name", ["case9", "feeder"])
def test_a_pandapower_net_costs_what_runopp_finds(tmp_path, name):
    pp = pytest.importorskip("pandapower")
    from pandapower import networks

    net = feeder(pp) if name == "feeder" else getattr(networks, name)()
    pp.to_json(net, str(tmp_path / "net.json"))
    result = relaxopf.opf(tmp_path / "net.json" if name == "feeder" else net)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pp.runopp(net, calculate_voltage_angles=False, numba=False)
    assert result.cost == pytest.approx(net.res_cost, rel=1e-4) and result.bound <= result.cost
    prices = net.res_bus["lam_p"][result.buses["bus"].astype(int)]
    assert result.buses["price_per_mwh"].tolist() == pytest.approx(prices.tolist(), rel=5e-3)


def test_a_net_is_read_with_runopps_defaults_and_told_so():
    pp = pytest.importorskip("pandapower")
    net = feeder(pp)
    net.line = net.line.drop(columns="max_loading_percent")
    net.poly_cost, net.pwl_cost = net.poly_cost[:0], net.pwl_cost[:0]
    case = read_case(net)
    assert np.isfinite(case.network.branches.i_to_max_pu).tolist() == [False, True]
    assert case.outputs.linear.tolist() == [1, 1, 1, 1, 0, 0, 0, 0, 0, 0]
    assert "no costs" in case.network.notes[0] and "line 0" in case.network.notes[1]


@pytest.mark.parametrize(
    ("table", "column", "value", "words"),
    [
        ("pwl_cost", "points", [[0, 3, 15], [3, 12, 5]], "not convex"),
        ("pwl_cost", "points", "0,3,15", "points is not a list"),
        ("poly_cost", "element", 7, "there is no load 7"),
        ("storage", "min_p_mw", 9, "storage 0: min_p_mw is above"),
    ],
)
def test_a_bad_cost_or_limit_of_a_net_is_refused(table, column, value, words):
    net = feeder(pytest.importorskip("pandapower"))
    net[table].at[0, column] = value
    with pytest.raises(relaxopf.InputError, match=words):
        read_case(net)


def test_what_is_read_otherwise_than_in_matpower_is_noted(tmp_path, caplog):
    with caplog.at_level(logging.WARNING, "relaxopf"):
        relaxopf.opf(
            write_case(
                tmp_path, gen=[GEN[0], "2 0 0 0 -5 1 100 1 0 -10"], branch=["1 2 0 0.1 0 0 0 0 0 0 1 -30 30"]
            )
        )
    assert len(caplog.messages) == 1 and "power factor: gen 2" in caplog.messages[0]
