"""Expected values are PyPSA's own power flow, recorded by ``pypsa/record.py``."""

import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError
from relaxopf.model.powerflow import base_flow
from relaxopf.readers import network_files, read_network
from relaxopf.study.load import load_study
from relaxopf.study.starter import starter_study

RECORDED = Path(__file__).with_name("pypsa")
PRICES = {"active_per_mwh": 50, "reactive_per_mvarh": 0}


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(RECORDED / "seed2", tmp_path / "net"))


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.parametrize("name", ["seed1", "seed2"])
def test_agrees_with_pypsa(name):
    network, expected = (
        read_network(RECORDED / name),
        json.loads((RECORDED / name / "expected.json").read_text()),
    )
    flow = base_flow(network)
    voltage = [expected["v_pu"][bus] * np.exp(1j * expected["angle_rad"][bus]) for bus in network.buses.id]
    assert flow.voltage[:, 0] == pytest.approx(voltage, abs=1e-9)
    assert flow.slack_power.sum() * network.base_mva == pytest.approx(complex(*expected["slack"]), abs=1e-8)
    assert any("first snapshot" in note for note in network.notes) == (name == "seed1")
    assert "loads-p_set.csv" in [path.name for path in network_files(RECORDED / name)]


def test_a_folder_typed_by_hand(tmp_path):
    (tmp_path / "buses.csv").write_text("name,v_nom\n1,11\n2,11\n3,11\n")
    (tmp_path / "lines.csv").write_text("name,bus0,bus1,x,r,s_nom\na,1,2,0.32,0.45,10\nb,2,3,0.75,1.10,10\n")
    (tmp_path / "loads.csv").write_text("name,bus,p_set,q_set\nd2,2,0.4,0.2\nd3,3,0.25,0.12\n")
    network = read_network(tmp_path)
    flow = base_flow(network)
    assert flow.slack_power.real.sum() * network.base_mva == pytest.approx(0.652678, abs=1e-6)
    assert abs(flow.voltage[2, 0]) == pytest.approx(0.993686, abs=1e-6)
    assert "the first bus, 1, is the slack" in network.notes[0]
    with pytest.raises(InputError, match="one file of a PyPSA network"):
        read_network(tmp_path / "lines.csv")


def test_ratings_stations_and_taps(folder):
    station = {"name": "w", "replaces": "wind", "rated_mw": 3, "forecast_mw": 2}
    substation = {"rating_mva": 50, "transformer": "main"}
    study = load_study({"network": folder, "substation": substation, "prices": PRICES, "stations": [station]})
    feeder = study.problem.feeder
    assert feeder.network.branches.rating_mva[0] == pytest.approx(9 * 0.8)
    assert feeder.tap_positions == tuple(range(9, -10, -1))
    assert feeder.taps_pu[-1] / feeder.taps_pu[0] == pytest.approx((1 + 9 * 0.015) / (1 - 9 * 0.015))
    assert any("(battery) is controllable" in note and "min_mw = -1" in note for note in study.notes)


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("lines.csv", "NA2XS2Y", "XY", r"line 1 \(l2\): its type .* is not known.*export_standard_types"),
        ("lines.csv", "tie,mv 5", "tie,mv 9", "bus0 is 'mv 9', but there is no such bus"),
        ("lines.csv", "tie,", "l1,", "'l1' is listed twice"),
        ("lines.csv", ",x,", ",x (pu),", "no attribute of PyPSA"),
        ("loads.csv", "True", "maybe", "not true or false"),
        ("generators.csv", "Slack", "slack", "Give PQ, PV or Slack"),
        ("loads-p_set.csv", "d5", "d7", "there is no 'd7'"),
        ("transformers.csv", ",0.6,", ",0,", "s_nom is 0"),
    ],
)
def test_refused_by_name(folder, file, old, new, message):
    edit(folder / file, old, new)
    with pytest.raises(InputError, match=message):
        read_network(folder)


def test_a_missing_value_is_not_taken_silently(folder):
    edit(folder / "lines.csv", "mv 0,,2.0,", "mv 0,,n/a,")
    assert "lines.csv: x is empty, and has PyPSA's default, for line 5 (tie)" in read_network(folder).notes
    (folder / "loads-p_set.csv").write_text(",d0,d1\n0,1.5,\n")
    with pytest.raises(InputError, match="line 2, column 'd1': the first snapshot has no value"):
        read_network(folder)


def test_a_link_is_refused_unless_it_is_off(folder):
    (folder / "links.csv").write_text("name,bus0,bus1,p_set,active\ndc,mv 1,mv 2,1,True\n")
    with pytest.raises(InputError, match=r"link 0 \(dc\): this kind of component is not modelled"):
        read_network(folder)
    edit(folder / "links.csv", "True", "False")
    assert read_network(folder).size == 11


def write_folder(folder, **files):
    files = {
        "buses": "name,v_nom\na,11\nb,11\nc,11\n",
        "lines": "name,bus0,bus1,x,r\nab,a,b,0.32,0.45\nbc,b,c,0.75,1.10\n",
    } | files
    for name, text in files.items():
        (folder / f"{name}.csv").write_text(text)
    return folder


@pytest.mark.parametrize("must_run", [False, True])
def test_availability_in_the_first_snapshot_is_no_rating(tmp_path, must_run):
    shares = ",wind,solar\n0,0.1,0\n1,0.95,0.9\n"
    series = {f"generators-p_{side}_pu": shares for side in ("max", "min")[: 1 + must_run]}
    units = "name,bus,control,p_nom\ngrid,a,Slack,20\nwind,b,PQ,8\nsolar,c,PQ,3\n"
    starter = starter_study(str(write_folder(tmp_path, generators=units, **series)), tmp_path, Caps())
    text, notes = starter.text, starter.notes
    assert [station["rated_mw"] for station in tomllib.loads(text)["stations"]] == [8, 3]
    assert not any("set rated_mw" in note for note in notes)


def test_a_grid_of_ding0_has_its_loads_and_its_substation(tmp_path):
    write_folder(
        tmp_path,
        generators="name,bus,control,p_nom\nchp,c,PQ,0.6\n",
        loads="name,bus,peak_load,annual_consumption\nfarm,b,0.8,900\n",
        transformers_hvmv="name,bus0,bus1,x,r,s_nom\nT1,primary,a,,,40\nT2,primary,a,,,40\n",
        switches="name,bus_closed,bus_open\ns,b,c\n",
    )
    network = read_network(tmp_path)
    assert network.buses.load_p_mw.tolist() == [0, 0.8, 0]
    assert network.buses.id[network.slacks.bus].tolist() == ["a"]
    assert len(network.generators.name) == 1
    for word in ("peak_load", "transformers_hvmv.csv", "switches.csv"):
        assert any(word in note for note in network.notes)


def test_loads_in_an_unknown_column_are_not_taken_as_zero(tmp_path):
    with pytest.raises(InputError, match=r"loads\.csv: no load has a p_set, and 'demand'"):
        read_network(write_folder(tmp_path, loads="name,bus,demand\nfarm,b,0.8\n"))
