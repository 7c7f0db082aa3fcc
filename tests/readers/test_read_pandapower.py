"""Every expected value is that of pandapower's own power flow."""

import copy
import functools
import json
import random
import sys

import numpy as np
import pandas as pd
import pytest

from relaxopf.exact.table import build_table
from relaxopf.model.errors import InputError
from relaxopf.model.powerflow import base_flow, compile_grid
from relaxopf.readers import read_network
from relaxopf.results.table import Settings
from relaxopf.study.load import load_study

pp = pytest.importorskip("pandapower")
networks = pytest.importorskip("pandapower.networks")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

CABLE = {"r_ohm_per_km": 0.2, "x_ohm_per_km": 0.12, "c_nf_per_km": 280, "g_us_per_km": 2, "max_i_ka": 0.3}
TAP = {"tap_side": "hv", "tap_neutral": 1, "tap_pos": 4, "tap_step_percent": 1.5, "tap_changer_type": "Ratio"}


@pytest.fixture(scope="module")
def template():
    """110 kV bus 5 - transformer - 10 - line 0 - 20 - line 1 - 30, and a spare bus 40."""
    net = pp.create_empty_network(sn_mva=5, f_hz=60)
    pp.create_buses(net, 5, [110, 20, 20, 20, 20], index=[5, 10, 20, 30, 40])
    pp.create_ext_grid(net, 5, 1.02, 7)
    pp.create_transformer_from_parameters(net, 5, 10, 25, 112, 21, 0.3, 11, 29, 0.4, shift_degree=150, **TAP)
    pp.create_line_from_parameters(net, 10, 20, 3, **CABLE)
    pp.create_line_from_parameters(net, 30, 20, 2, **CABLE)
    pp.create_loads(net, [20, 30], [2, 3], [0.5, 1], scaling=0.9)
    return net


@pytest.fixture
def net(template):
    return copy.deepcopy(template)


def assert_same_flow(net, source=None, **options):
    network = read_network(net if source is None else source)
    pp.runpp(net, numba=False, tolerance_mva=1e-9, **options)
    flow, solved = base_flow(network), net.res_bus.dropna()
    expected = solved.vm_pu * np.exp(1j * np.radians(solved.va_degree))
    assert flow.voltage[[network.find_bus(i) for i in solved.index], 0] == pytest.approx(
        expected.values, abs=1e-8
    )
    slack = pd.concat([net.res_ext_grid, net.res_gen[net.gen.slack]])[["p_mw", "q_mvar"]].sum()
    assert flow.slack_power.sum() * network.base_mva == pytest.approx(complex(*slack), abs=1e-6)
    loss = sum(net[f"res_{table}"].pl_mw.sum() for table in ("line", "trafo", "trafo3w", "impedance"))
    loss += (net.res_switch.p_from_mw + net.res_switch.p_to_mw)[net.switch.z_ohm > 0].sum()
    assert flow.loss[0] * network.base_mva == pytest.approx(loss, abs=1e-6)
    return network


@functools.cache
def simbench_rural():
    net = pytest.importorskip("simbench").get_simbench_net("1-MV-rural--0-sw")
    del net["profiles"]  # a year of them is slow to copy and write
    return net


@pytest.mark.parametrize(
    "build",
    [
        networks.case33bw,
        networks.create_cigre_network_mv,
        lambda: networks.create_cigre_network_mv("pv_wind"),
        lambda: networks.create_cigre_network_mv("all"),
        networks.create_cigre_network_lv,
        networks.mv_oberrhein,
        simbench_rural,
        networks.case14,
    ],
    ids=["case33bw", "cigre", "cigre pv wind", "cigre all", "cigre lv", "oberrhein", "simbench", "case14"],
)
def test_public_networks_live_and_as_json(build, tmp_path):
    net = build()
    pp.to_json(net, str(tmp_path / "net.json"))
    assert_same_flow(net)
    assert_same_flow(net, tmp_path / "net.json")


@pytest.mark.parametrize(
    ("build", "buses"),
    [(lambda: networks.create_cigre_network_mv("pv_wind"), (6, 14)), (simbench_rural, (15, 68))],
    ids=["cigre", "simbench"],
)
def test_controls_of_a_table_are_feasible_in_pandapower(build, buses):
    net = copy.deepcopy(build())
    document = {
        "voltage": {"min_pu": 0.94, "max_pu": 1.055},
        "substation": {"rating_mva": 60, "voltage_pu": [1.0, 1.025, 1.05]},
        "prices": {"active_per_mwh": 50, "reactive_per_mvarh": 5},
        "scenarios": {"levels": 3},
        "stations": [{"name": f"w{bus}", "bus": bus, "rated_mw": 12, "forecast_mw": 3} for bus in buses],
    }
    study = load_study(document, network=net)
    rows = build_table(study.problem, study.forecast, Settings("auto"), judge_cells=False).rows
    assert set(rows.status) == {"optimal"} and rows.beta.min() < 0.9
    stations = pp.create_sgens(net, buses, 0.0)
    for row, injected in enumerate(rows.beta * rows.wind_mw):
        net.sgen.loc[stations, "p_mw"], net.ext_grid["vm_pu"] = injected, rows.slack_voltage_pu[row]
        pp.runpp(net, numba=False, tolerance_mva=1e-9)
        assert net.res_bus.vm_pu.between(0.94 - 1e-7, 1.055 + 1e-7).all()
        assert max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max()) < 100 + 1e-4
        expected = [rows.slack_p_mw[row], rows.slack_q_mvar[row]]
        assert net.res_ext_grid.iloc[0].tolist() == pytest.approx(expected, abs=1e-6)


def setting(table, **cells):
    def change(net):
        for column, value in cells.items():
            net[table].loc[net[table].index[-1], column] = value

    return change


def spur(net):
    return pp.create_line_from_parameters(net, 30, 40, 9, **CABLE)


def angles(net, choice):
    pp.set_user_pf_options(net, calculate_voltage_angles=choice)


def phase_tap_in_parallel(net):
    tap = TAP | {"tap_step_degree": 60}
    pp.create_transformer_from_parameters(net, 5, 10, 25, 112, 21, 0.3, 11, 29, 0.4, shift_degree=150, **tap)


def high_voltage_ring(net):
    buses = [5, *pp.create_buses(net, 2, 110)]
    for start, end in zip(buses, buses[1:] + buses[:1], strict=True):
        pp.create_line_from_parameters(net, start, end, 2, **CABLE)


def second_trafo(net):
    return pp.create_transformer_from_parameters(net, 5, 30, 10, 110, 20, 0.5, 9, 20, 0.6, 150, **TAP)


def three_winding(net, **more):
    low = pp.create_bus(net, 10)
    pp.create_loads(net, [40, low], [3, 1], [1, 0.2])
    pp.create_transformer3w_from_parameters(
        net,
        5,
        40,
        low,
        112,
        21,
        10.5,
        40,
        25,
        15,
        10,
        11,
        12,
        0.3,
        0.31,
        0.32,
        30,
        0.3,
        30,
        150,
        **(TAP | more),
    )


def tap_table(net):
    columns = ["id_characteristic", "step", "voltage_ratio", "angle_deg", "vk_percent", "vkr_percent"]
    net["trafo_characteristic_table"] = pd.DataFrame(
        [[0, 3, 1, 0, 9, 1], [0, 4, 1.03, 2, 13, 0.5]], columns=columns
    )
    setting("trafo", tap_dependency_table=True, id_characteristic_table=0, tap_side="lv")(net)


def shunt_table(net):
    columns = ["id_characteristic", "step", "q_mvar", "p_mw"]
    net["shunt_characteristic_table"] = pd.DataFrame([[0, 1, -1, 0.0], [0, 2, -1.5, 0.1]], columns=columns)
    pp.create_shunt(net, 30, -9, step=2, max_step=2, step_dependency_table=True, id_characteristic_table=0)


QUIRKS = {
    "unloaded transformer with iron losses": lambda net: net.load.drop(net.load.index, inplace=True),
    "tap on the low side": setting("trafo", tap_side="lv"),
    "tap with an angle": setting("trafo", tap_step_degree=40.0, tap_side="lv"),
    "phase shifter in degrees": setting(
        "trafo", tap_changer_type="Ideal", tap_step_percent=0, tap_step_degree=2
    ),
    "phase shifter in percent": setting("trafo", tap_changer_type="Ideal"),
    "tap without a changer": setting("trafo", tap_changer_type=None),
    "second tap": setting("trafo", **{key.replace("tap", "tap2", 1): value for key, value in TAP.items()}),
    "tap table": tap_table,
    "uneven leakage": setting("trafo", leakage_resistance_ratio_hv=0.2, leakage_reactance_ratio_hv=0.7),
    "pi transformer": lambda net: pp.set_user_pf_options(net, trafo_model="pi"),
    "no angles": lambda net: pp.set_user_pf_options(net, calculate_voltage_angles=False),
    "no angles but a tap's": lambda net: (phase_tap_in_parallel(net), angles(net, False)),
    "parallel transformers": setting("trafo", parallel=2),
    "parallel = 2": setting("line", parallel=2),
    "two lines": lambda net: pp.create_line_from_parameters(net, 20, 30, 2, **CABLE),
    "loop through a transformer": second_trafo,
    "line open at its far end": lambda net: pp.create_switch(net, 40, spur(net), "l", closed=False),
    "line open at its near end": lambda net: pp.create_switch(net, 30, spur(net), "l", closed=False),
    "open line neglected": lambda net: (
        pp.create_switch(net, 40, spur(net), "l", closed=False),
        pp.set_user_pf_options(net, neglect_open_switch_branches=True),
    ),
    "line to a dead bus": lambda net: (
        spur(net),
        pp.create_load(net, 40, 1),
        setting("bus", in_service=False)(net),
    ),
    "line out of service": lambda net: (spur(net), setting("line", in_service=False)(net)),
    "transformer open below": lambda net: pp.create_switch(net, 30, second_trafo(net), "t", closed=False),
    "transformer open above": lambda net: pp.create_switch(net, 5, second_trafo(net), "t", closed=False),
    "coupler across a line": lambda net: pp.create_switch(net, 20, 30, "b"),
    "open coupler": lambda net: pp.create_switch(net, 10, 30, "b", closed=False),
    "coupler with impedance": lambda net: pp.create_switch(net, 10, 30, "b", z_ohm=0.5),
    "load out of service": setting("load", in_service=False),
    "static generator": lambda net: pp.create_sgen(net, 30, 4, -1, scaling=0.5),
    "storage": lambda net: pp.create_storage(net, 30, 1, 5, q_mvar=0.2, scaling=0.5),
    "voltage-holding generator": lambda net: pp.create_gen(net, 30, 2, 1.0, scaling=0.5),
    "generator as slack": lambda net: (
        setting("ext_grid", in_service=False)(net),
        pp.create_gen(net, 5, 1, slack=True),
    ),
    "second external grid": lambda net: pp.create_ext_grid(net, 30, 1.0, -144),
    "shunt": lambda net: pp.create_shunt(net, 30, -0.5, 0.01, vn_kv=21, step=2, max_step=3),
    "shunt table": shunt_table,
    "ward": lambda net: pp.create_ward(net, 30, 0.1, 0.2, 0.3, 0.4),
    "motor": lambda net: pp.create_motor(net, 30, 0.5, 0.85, efficiency_percent=90, loading_percent=70),
    "asymmetric": lambda net: (
        pp.create_asymmetric_load(net, 30, 0.1, 0.2),
        pp.create_asymmetric_sgen(net, 20, 0.5),
    ),
    "impedance": lambda net: pp.create_impedance(
        net, 10, 30, 0.02, 0.05, 20, gf_pu=0.001, bf_pu=0.01, bt_pu=0.02
    ),
    "three windings": three_winding,
    "three windings, middle tap": lambda net: three_winding(net, tap_side="mv"),
    "three windings, one open": lambda net: (
        three_winding(net),
        spur(net),
        pp.create_switch(net, 40, 0, "t3", closed=False),
    ),
}


@pytest.mark.parametrize("quirk", QUIRKS)
def test_quirk_matches_pandapower(net, quirk):
    QUIRKS[quirk](net)
    assert_same_flow(net)


@pytest.mark.parametrize("slack_voltage", [1.0, 1.02])
def test_limits_are_on_current_as_loading_percent_has_it(net, slack_voltage):
    net.ext_grid.vm_pu = slack_voltage
    three_winding(net)
    setting("line", df=0.8, parallel=2, max_loading_percent=60)(net)
    setting("trafo", df=0.9, parallel=2, max_loading_percent=120)(net)
    network = assert_same_flow(net)
    grid, state, branches = compile_grid(network), base_flow(network).unknowns[:, 0], network.branches
    used = np.maximum(
        abs(grid.from_end @ state) / branches.i_from_max_pu, abs(grid.to_end @ state) / branches.i_to_max_pu
    )
    expected = [*(net.res_line.loading_percent / [100, 60]), net.res_trafo.loading_percent[0] / 120]
    assert [*used[:3], used[3:].max()] == pytest.approx([*expected, net.res_trafo3w.loading_percent[0] / 100])
    assert np.isinf(branches.rating_mva).all()


def test_transformers_are_limited_in_power_where_the_net_asks_for_it(net):
    three_winding(net)
    setting("trafo", df=0.9, max_loading_percent=120)(net)
    pp.set_user_pf_options(net, trafo_loading="power")
    network = assert_same_flow(net)
    grid, flow, branches = compile_grid(network), base_flow(network), network.branches
    used = np.zeros(len(branches.name))
    for end, bus, rating in (
        (grid.from_end, branches.from_bus, branches.from_rating_mva),
        (grid.to_end, branches.to_bus, branches.to_rating_mva),
    ):
        power = abs(flow.voltage[bus, 0] * (end @ flow.unknowns[:, 0])) * network.base_mva
        used = np.maximum(used, power / np.minimum(rating, branches.rating_mva))
    expected = [net.res_trafo.loading_percent[0] / 120, net.res_trafo3w.loading_percent[0] / 100]
    assert [used[2], used[3:].max()] == pytest.approx(expected)
    assert np.isinf([branches.i_from_max_pu[2:], branches.i_to_max_pu[2:]]).all()


@pytest.mark.parametrize(("change", "kept"), [(phase_tap_in_parallel, False), (high_voltage_ring, True)])
def test_angles_by_auto(net, change, kept):
    change(net)
    angles(net, "auto")
    network = assert_same_flow(net, calculate_voltage_angles="auto")
    assert (network.branches.shift_deg.max() > 100) == kept
    assert any('"auto"' in note for note in network.notes) != kept


def to_excel(net, path):
    """What ``pandapower.to_excel`` does, with the writer that is at hand."""
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        for name, table in pp.io_utils.to_dict_of_dfs(net, True, include_empty_tables=False).items():
            table.to_excel(writer, sheet_name=name)


def test_the_excel_export(net, tmp_path):
    three_winding(net)
    phase_tap_in_parallel(net)
    pp.create_switch(net, 30, pp.create_line_from_parameters(net, 10, 30, 2, **CABLE), "l", closed=False)
    pp.create_sgen(net, 30, 1, name="Wind", type="WP", max_p_mw=np.inf)
    pp.create_load(net, 20, 9, in_service=False)
    pp.set_user_pf_options(net, trafo_model="pi", calculate_voltage_angles=False)
    to_excel(net, tmp_path / "net.xlsx")
    network = assert_same_flow(net, tmp_path / "net.xlsx")
    assert network.units == read_network(net).units


def test_limits_that_no_key_can_use_are_named(net):
    pp.create_switch(net, 30, 40, "b", in_ka=0.2)
    pp.create_gen(net, 20, 1, 1.02, max_vm_pu=1.04)
    notes = " ".join(read_network(net).notes)
    assert all(words in notes for words in ("enforced: switch 0", "its bus: gen 0"))


def test_coupled_buses_are_one_with_the_tightest_limits(net):
    pp.create_switch(net, 40, 30, "b")
    pp.create_sgen(net, 40, 1, name="Wind", index=7)
    pp.create_sgen(net, 30, 1, index=9)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = [0.9, 0.9, 0, 0.93, 0.95], [1.1, 1.1, 2, 1.04, 1.07]
    network = assert_same_flow(net)
    assert (network.buses.id.tolist(), network.aliases) == (["5", "10", "20", "30"], {"40": "30"})
    assert (network.buses.v_min_pu[2:].tolist(), network.buses.v_max_pu[2:].tolist()) == (
        [0.9, 0.95],
        [1.1, 1.04],
    )
    assert network.notes == ("voltage limits are missing at bus 20, and taken as 0.9 to 1.1 per unit",)
    assert network.generators.name.tolist() == ["sgen 7 (Wind)", "sgen 9"]


def test_the_net_is_left_as_it_was(net):
    pp.create_shunt(net, 30, 1)
    before = pp.to_json(net)
    read_network(net)
    assert pp.to_json(net) == before


def test_controllers_are_named_but_not_run(net):
    pp.control.DiscreteTapControl(net, 0, 0.99, 1.01)
    assert "controller 0" in assert_same_flow(net).notes[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda net: pp.create_dcline(net, 10, 30, 1, 1, 0, 1, 1, name="Link"),
            r"dcline 0 \(Link\): .*not modelled",
        ),
        (lambda net: pp.create_xward(net, 30, 1, 1, 1, 1, 1, 1, 1), "xward 0: .*not modelled"),
        (lambda net: pp.create_svc(net, 30, 1, -10, 1, 130), "svc 0: .*not modelled"),
        (
            lambda net: pp.create_impedance(net, 10, 30, 0.1, 0.1, 1, rtf_pu=0.2),
            "impedance 0: .*by direction",
        ),
        (lambda net: three_winding(net, tap_at_star_point=True), "trafo3w 0: .*star point"),
        (lambda net: pp.create_load(net, 40, 1), "bus 40: load or generation that no closed branch"),
        (lambda net: pp.create_switch(net, 5, 10, "b"), "switch 0: it joins 110 kV to 20 kV"),
        (lambda net: pp.create_ext_grid(net, 5, 1.0), "ext_grid 1: ext_grid 0 holds its bus"),
        (
            lambda net: pp.set_user_pf_options(net, distributed_slack=True),
            "distributed_slack is not modelled",
        ),
        (setting("load", const_z_p_percent=30), "load 1: a load that depends on voltage"),
        (setting("load", p_mw=np.nan), "load 1: p_mw has no value"),
        (setting("line", to_bus=99), "line 1: to_bus is 99, but there is no such bus"),
        (setting("trafo", vkr_percent=20), "trafo 0: vkr_percent is above"),
        (setting("ext_grid", in_service=False), "no ext_grid is in service"),
    ],
)
def test_refused_by_name(net, change, message):
    change(net)
    with pytest.raises(InputError, match=message):
        read_network(net)


def test_element_that_is_not_modelled_may_be_out_of_service(net):
    pp.create_xward(net, 30, 1, 1, 1, 1, 1, 1, 1, in_service=False)
    assert_same_flow(net)


def test_json_of_pandapower_2(net, tmp_path):
    old = copy.deepcopy(net)
    old.trafo = old.trafo.drop(columns=["tap_changer_type", "tap_dependency_table"]).assign(
        tap_phase_shifter=False
    )
    (tmp_path / "old.json").write_text(pp.to_json(old), encoding="utf-16")
    assert_same_flow(net, tmp_path / "old.json")


def test_json_imports_nothing_that_it_names(net, tmp_path, monkeypatch):
    (tmp_path / "named_module.py").write_text("class Thing: pass")
    monkeypatch.syspath_prepend(tmp_path)
    document = json.loads(pp.to_json(net))
    thing = {"_module": "named_module", "_class": "Thing", "_object": "{}"}
    document["_object"] |= {"extra": thing, "user_pf_options": {"init": thing}}
    (tmp_path / "net.json").write_text(json.dumps(document))
    assert_same_flow(net, tmp_path / "net.json")
    assert "named_module" not in sys.modules


@pytest.mark.parametrize(
    "text", ["", "[1]", '{"bus": 1}', '{"_object": "x"}', '{"bus": {"_class": "DataFrame"}}']
)
def test_json_that_is_no_net(tmp_path, text):
    (tmp_path / "net.json").write_text(text)
    with pytest.raises(InputError, match=r"pandapower\.to_json"):
        read_network(tmp_path / "net.json")


def test_fuzzed_cells_give_only_results_or_clear_errors(net, tmp_path):
    for quirk in ("three windings, one open", "coupler with impedance", "shunt table", "motor", "impedance"):
        QUIRKS[quirk](net)
    tables = {
        key: value
        for key, value in json.loads(pp.to_json(net))["_object"].items()
        if isinstance(net[key], pd.DataFrame) and len(net[key])
    }
    chance, refused = random.Random(0), 0
    for _ in range(600):
        table = chance.choice(list(tables))
        frame = json.loads(tables[table]["_object"])
        row = chance.choice([*frame["data"], frame["index"]])
        row[chance.randrange(len(row))] = chance.choice(
            [None, 0, -1, 1e17, 1e-300, 10**400, "x", True, [1], {}]
        )
        document = tables | {table: tables[table] | {"_object": json.dumps(frame)}, "sn_mva": 5, "f_hz": 50}
        (tmp_path / "net.json").write_text(json.dumps(document))
        try:
            read_network(tmp_path / "net.json")
        except InputError:
            refused += 1
    assert 100 < refused < 500
