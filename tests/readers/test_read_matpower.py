import contextlib
import csv
import random
import re
from pathlib import Path

import numpy as np
import pytest
from cases import (
    BRANCHES,
    BUSES,
    GENS,
    MATPOWER,
    branch,
    bus,
    case_text,
    gen,
    read_case,
    read_source,
    textbook_flow,
    totals,
    voltages,
)
from scipy import sparse
from scipy.io import savemat

from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError
from relaxopf.model.network import network_to_json
from relaxopf.model.powerflow import base_flow
from relaxopf.readers import network_files, read_network

CONVERSIONS = """
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, ...
    BUS_AREA, VM, VA, BASE_KV] = idx_bus;
[~, ~, R, X] = idx_brch;
z = (mpc.bus(1, BASE_KV) * 1e3)^2 / (mpc.baseMVA * 1e6);  % ohms
mpc.branch(:, [R X]) = mpc.branch(:, [R X]) / z;
pf = 0.8;
mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(pf)) / 1e3;
mpc.bus(:, PD) = mpc.bus(:, PD) * pf / 1e3;
"""
MATRICES = {"baseMVA": 10, "bus": BUSES, "gen": GENS, "branch": BRANCHES}


def assert_solves_as(network, buses=BUSES, gens=GENS, branches=BRANCHES):
    v, slack = textbook_flow(buses, gens, branches)
    found = totals(network)
    assert found[:2] + found[3:] == pytest.approx(
        [slack.real, slack.imag, min(abs(v)), max(abs(v))], abs=1e-8
    )


def test_matpower_cases_match_runpf():
    with Path(__file__).with_name("powerflow_expected.csv").open() as file:
        expected = {row.pop("case"): list(map(float, row.values())) for row in csv.DictReader(file)}
    assert len(expected) == 11
    for case, figures in expected.items():
        network = read_network(MATPOWER / f"{case}.m")
        found = [network.size, len(network.branches.name), len(network.slacks.bus), *totals(network)]
        assert found == pytest.approx(figures, abs=1e-5), case


def test_built_in_feeder_and_a_network_itself():
    network = read_network("feeder41")
    assert (network.name, network.size) == ("feeder41", 41)
    assert read_network(network) is network
    assert [path.name for path in network_files("feeder41")] == ["feeder41.m"]
    assert network_files(network) == []


def test_ohms_kva_and_power_factor_are_converted(tmp_path):
    network = read_case(tmp_path, [bus(1, 3), bus(2, 1, 500)], GENS, [branch(1, 2, 1.21, 2.42)], CONVERSIONS)
    assert_solves_as(network, [bus(1, 3), bus(2, 1, 0.4, 0.3)], GENS, [branch(1, 2, 0.1, 0.2)])


def test_constants_come_in_the_order_of_matpower(tmp_path):
    names = "a, b, c, d, e, f, g, h, i, j, k, l, m, n, o, p, q, ANGMIN"
    after = f"[{names}] = idx_brch; mpc.bus(2, 3) = ANGMIN; define_constants; mpc.bus(3, PD) = PC1;"
    assert read_case(tmp_path, after=after).buses.load_p_mw.tolist() == [0, 12, 11]


@pytest.mark.parametrize(
    "rewrite",
    [
        lambda text: text.replace("mpc", "feeder"),
        lambda text: text.partition("\n")[2],
        lambda text: text.replace("mpc =", "[baseMVA, bus, gen, branch] =").replace("mpc.", ""),
        lambda text: re.sub(r"(?<=\d)\t", ", ", text).replace(";\n\t", "\n"),
        lambda text: text.replace("360;", "360 7 8 9;") + "mpc.bus_name = {'a'; 'b'; 'c'};\nend\n",
        lambda text: text.replace("\t-360\t360", "").replace("99", "Inf").replace("1.5", "3/2"),
    ],
    ids=["other name", "script", "version 1", "commas", "more columns", "fewer columns"],
)
def test_other_ways_to_write_a_case(tmp_path, rewrite):
    assert_solves_as(read_source(tmp_path, rewrite(case_text())))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_encodings_and_line_ends(tmp_path, encoding, line_end):
    path = tmp_path / "Käse 1.M"
    path.write_bytes(("% Müller … 20 °C\n" + case_text()).replace("\n", line_end).encode(encoding))
    assert_solves_as(read_network(path))


@pytest.mark.parametrize(
    "stored",
    [
        {"mpc": MATRICES | {"version": "2", "bus_name": np.array(["a", "b", "c"], object), "x": {"y": 1}}},
        {"results": MATRICES | {"gen": np.array(GENS, np.int16), "branch": sparse.csc_array(BRANCHES)}},
        MATRICES,
    ],
)
def test_mat_file(tmp_path, stored):
    savemat(tmp_path / "case.mat", stored, do_compression=True)
    assert_solves_as(read_network(tmp_path / "case.mat"))


def test_unusable_mat_files(tmp_path):
    path = tmp_path / "case.mat"
    for stored, cause in [
        ({"a": MATRICES, "b": MATRICES}, "several cases: a, b"),
        ({"mpc": MATRICES | {"bus": "text"}}, r"mpc\.bus: it is not a matrix"),
        ({"x": 1}, "does not set baseMVA"),
    ]:
        savemat(path, stored)
        with pytest.raises(InputError, match=cause):
            read_network(path)
    unknown_type = path.read_bytes()[:-16] + b"\xee" + path.read_bytes()[-15:]  # can crash scipy's reader
    for raw in (unknown_type, b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM"):
        path.write_bytes(raw)
        with pytest.raises(InputError, match="-v7"):
            read_network(path)


def test_ratio_0_keeps_its_shift_and_rating_0_is_no_limit(tmp_path):
    branches = read_case(tmp_path, branches=[branch(1, 2, shift=5), branch(2, 3, rating=4)]).branches
    assert (branches.ratio.tolist(), branches.shift_deg.tolist()) == ([1, 1], [5, 0])
    assert branches.rating_mva.tolist() == [np.inf, 4]


def test_base_voltage_0_works_in_per_unit(tmp_path):
    assert_solves_as(read_case(tmp_path, [bus(*row[:4], kv=0) for row in BUSES]))


def test_negative_impedance_is_kept(tmp_path):
    branches = [branch(1, 2, -0.01, 0.04), branch(2, 3, 0.02, -0.03)]
    assert_solves_as(read_case(tmp_path, branches=branches), branches=branches)


def test_open_ties_and_dead_buses_are_left_out(tmp_path):
    buses = [*BUSES, bus(4, 4, 7, 1), bus(5), bus(6)]
    branches = [*BRANCHES, branch(1, 3, on=0), branch(3, 4, b=0.5), branch(4, 1), branch(5, 6)]
    network = read_case(tmp_path, buses, [*GENS, gen(4, 2)], branches)
    assert_solves_as(network)
    assert network.branches.name.tolist() == ["branch 1 (1-2)", "branch 2 (2-3)"]
    assert "bus 4, with 7 MW of load and 2 MW of generation" in network.notes[0]
    assert "bus 5, 6" in network.notes[1]


def test_any_numbers_in_any_order_and_a_tap_that_points_at_the_slack(tmp_path):
    buses = [bus(400, 1, 2, 1), bus(7, 3), bus(0, 1, 1.5, 0.5)]
    network = read_case(tmp_path, buses, [gen(7)], [branch(400, 0), branch(0, 7, ratio=1.05)])
    turned = branch(1, 2, 0.02 * 1.05**2, 0.04 * 1.05**2, ratio=1 / 1.05)
    assert_solves_as(network, branches=[turned, branch(2, 3)])
    assert network.find_bus(400) == 0


def test_three_slacks_supply_an_island_each(tmp_path):
    buses = [row for n in (1, 2, 3) for row in (bus(n, 3, angle=10 * n), bus(10 + n, 1, n, 1))]
    gens, branches = [gen(n, v=1 + n / 100) for n in (1, 2, 3)], [branch(n, 10 + n) for n in (1, 2, 3)]
    found = voltages(read_case(tmp_path, buses, gens, branches))
    for at in range(3):
        v, _ = textbook_flow(buses[2 * at : 2 * at + 2], [gens[at]], [branches[at]])
        assert found[str(11 + at)] == pytest.approx(v[1] * np.exp(1j * np.radians(10 * at + 10)))


def test_branches_without_impedance_join_buses_even_in_a_loop(tmp_path):
    buses = [*BUSES[:2], bus(3, 1, 2), bus(4, 1, 0, 1), bus(5)]
    joints = [branch(3, 4, 0, 0, 0.1, rating=1), branch(4, 5, 0, 0), branch(5, 3, 0, 0), branch(2, 2, 0, 0)]
    network = read_case(tmp_path, buses, GENS, BRANCHES + joints)
    assert_solves_as(network, [*BUSES[:2], bus(3, 1, 2, 1, b=1)])
    assert network.notes == ("left out for closing a loop without impedance: branch 3 (3-4), branch 6 (2-2)",)


def test_branch_from_a_bus_to_itself_is_a_shunt(tmp_path):
    branches = [*BRANCHES, branch(3, 3, b=0.1, ratio=1.02, shift=1)]
    network = read_case(tmp_path, branches=branches)
    assert_solves_as(network, branches=branches)
    assert len(network.branches.name) == 2
    assert totals(network)[2] == pytest.approx(totals(network)[0] - 3.5)


def test_generators_follow_matpower(tmp_path):
    buses = [bus(1, 3), bus(2, 2, 1.5, 0.5), bus(3, 1, 2, 1), bus(4, 2), bus(5, 3, 1)]
    gens = [gen(1, v=0.5, on=0), gen(1, 9, 9, v=1.01), gen(1, 0.25, 9, v=1.03), gen(2, 9, v=1.2, on=-1)]
    gens += [gen(3, 0.5, 0.2, v=1.2), gen(4, 0.1, v=0.9), gen(4, 0.2, v=1.02)]
    branches = [*BRANCHES, branch(3, 4), branch(4, 5)]
    network = read_case(tmp_path, buses, gens, branches)
    tidy = [bus(1, 3, -0.25), bus(2, 1, 1.5, 0.5), bus(3, 1, 1.5, 0.8), bus(4, 2), bus(5, 1, 1)]
    assert_solves_as(network, tidy, [gen(1, v=1.03), gen(4, 0.3, v=1.02)], branches)
    assert "hold the voltage at bus 2, 5" in network.notes[0]


def test_first_pv_bus_is_the_slack_where_there_is_none(tmp_path):
    network = read_case(tmp_path, [bus(1, 2), *BUSES[1:]])
    assert_solves_as(network)
    assert network.notes[0].startswith("bus 1 is the slack")


def test_what_is_not_used_is_noted(tmp_path):
    after = "mpc.branch(2, 13) = 30; mpc.reserves.req = 1; mpc.dcline = [1 3 0]; mpc.bus(3, 12:13) = 0;"
    network = read_case(tmp_path, after=after)
    assert network.notes == (
        "not used: mpc.reserves",
        "limits on angle difference are not modelled: branch 2 (2-3)",
        "voltage limits are missing at bus 3, and taken as 0.9 to 1.1 per unit",
    )


@pytest.mark.parametrize(
    ("after", "message"),
    [
        ("mpc.dcline = [1 3 1 5 5];", r"mpc\.dcline: DC lines"),
        ("mpc.bus3p = [1 2 3];", "three-phase"),
        ("mpc.baseMVA = 0;", "baseMVA: it is not one positive number"),
        ("mpc.bus(:, 13) = [];", "at least 13 columns"),
        ("mpc.bus = [];", "no rows"),
        ("mpc.bus(3, 1) = 2;", r"line 7 \(row 3 of mpc.bus\): BUS_I is 2, like an earlier bus"),
        ("mpc.bus(2, 2) = 7;", "BUS_TYPE is 7"),
        ("mpc.bus(2, 3) = NaN;", "line 6 .* PD is nan"),
        ("mpc.branch(2, 2) = 9;", "line 14 .* T_BUS is 9, but there is no such bus"),
        ("mpc.branch(2, 11) = 2;", "BR_STATUS is 2"),
        ("mpc.branch(2, 11) = 0;", "bus 3: load or generation that no closed branch connects"),
        ("mpc.branch(1, 6) = -1;", "RATE_A is -1"),
        ("mpc.branch(1, 9) = 1e-300;", "the ratio is 1e-300"),
        ("mpc.gen(1, 8) = 0;", "no bus of type 3 has a generator"),
        ("mpc.gen(1, 6) = 0;", "VG is 0"),
        ("mpc.branch(:, 3:4) = 0; mpc.branch(3, :) = [1 3 0 0 0 0 0 0 1.1 0 1 0 0];", "short circuit"),
        ("mpc.branch(1, 3:4) = 0; mpc.bus(2, 2) = 3; mpc.gen(2, [1 6 8]) = [2 1 1];", "gen 1, gen 2: no imp"),
        ("mpc.branch(1, 4) = 2i;", r"mpc\.branch: it holds a complex number"),
        ("mpc = 1;", r"does not set mpc\.baseMVA"),
    ],
)
def test_bad_case_is_refused_by_place(tmp_path, after, message):
    with pytest.raises(InputError, match=message):
        read_case(tmp_path, after=after)


def test_a_command_in_the_file_is_not_run(tmp_path):
    with pytest.raises(InputError, match="line 16: system is not a variable"):
        read_case(tmp_path, after=f"system('touch {tmp_path}/ran');")
    assert not (tmp_path / "ran").exists()


def test_a_solver_below_the_case_is_no_obstacle(tmp_path):
    assert_solves_as(read_case(tmp_path, after="warning off\nresults = runpf(mpc, mpoption('verbose', 0));"))


def test_wrong_sources(tmp_path):
    for name in ("a.p", "a.csv", "a.raw", "b.m"):
        (tmp_path / name).write_bytes(b"\x80\0\0\0\1")
    causes = {"a.p": "pickle", "a.csv": "Give the folder", "a.raw": "not read", "b.m": "not a text file"}
    for name, cause in (causes | {"b": r"Did you mean b\.m", "c.m": "no such file"}).items():
        with pytest.raises(InputError, match=cause):
            read_network(tmp_path / name)
    with pytest.raises(InputError, match="dict is not a network"):
        read_network({"bus": []})


def test_size_limits_name_the_count_and_the_option():
    with pytest.raises(InputError, match=r"41 buses is above the limit of 40.*--max-buses"):
        read_network("feeder41", caps=Caps(buses=40))
    with pytest.raises(InputError, match="--max-file-mb"):
        read_network("feeder41", caps=Caps(file_mb=0.001))


@pytest.mark.filterwarnings("error")
def test_fuzz_gives_only_results_or_clear_errors(tmp_path):
    loop = "for k = 1:size(mpc.bus, 1)\n if mpc.bus(k, 3) > 0 && k ~= 1\n"
    loop += "mpc.bus(k, 3:end-9) = [1 2]';\nend\nend\n"
    pieces = re.findall(r"\s+|[\w.]+|.", case_text(after=CONVERSIONS + loop))
    odd = [
        *"[](){};:,'\"%=-^*/.~\n\0é01234",
        "...",
        "end",
        "Inf",
        "NaN",
        "1e308",
        "1e-320",
        "[]",
        "-1",
        "zeros",
    ]
    chance, results = random.Random(0), 0
    for _ in range(1500):
        mutant = list(pieces)
        for _ in range(chance.randint(1, 3)):
            at = chance.randrange(len(mutant))
            mutant[at : at + chance.randint(0, 2)] = [chance.choice(chance.choice([pieces, odd, [""]]))]
        try:
            network = read_source(tmp_path, "".join(mutant))
        except InputError as error:
            assert str(error).startswith(str(tmp_path / "case.m")) and "\n" not in str(error)
            continue
        results += 1
        assert np.isfinite(network_to_json(network)["branches"]["r_pu"]).all()
        with contextlib.suppress(InputError):
            flow = base_flow(network)
            assert np.isfinite(flow.voltage).all() == flow.converged.all()
    assert 50 < results < 1450
