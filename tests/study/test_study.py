import hashlib
import json
import re
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from relaxopf import data
from relaxopf.model.arrays import join, take, texts
from relaxopf.model.caps import Caps
from relaxopf.model.errors import InputError
from relaxopf.model.network import Generators, Slacks
from relaxopf.readers import read_network
from relaxopf.study import schema as study_schema
from relaxopf.study.load import load_study, study_template

SMALL = """network = "feeder41"
[substation]
rating_mva = 20
[prices]
active_per_mwh = 50.1
reactive_per_mvarh = 12
[[stations]]
name = "ws1"
bus = 2
rated_mw = 10
forecast_mw = 3.8
"""
FEEDER41 = read_network("feeder41")
TAPS = "rating_mva = 20\nvoltage_pu = "


def small(station=None, substation=None, **top):
    document = tomllib.loads(SMALL) | top
    document["stations"][0] |= station or {}
    document["substation"] |= substation or {}
    return document


def write(folder, text, encoding="utf-8"):
    path = folder / "my.toml"
    path.write_bytes(text.encode(encoding))
    return path


def with_generators(*generators):
    names, buses, set_points = zip(*generators, strict=True)
    ones = np.ones(len(names))
    return replace(
        FEEDER41,
        generators=Generators(texts(names), np.array(buses) - 1, ones, 0 * ones, np.array(set_points)),
    )


def two_slacks(opened):
    """A second slack at bus 17; opening line 16-17 gives it an island of its own."""
    slacks = join([FEEDER41.slacks, Slacks(texts(["east"]), np.array([16]), np.array([1.02]), np.zeros(1))])
    return replace(
        FEEDER41,
        slacks=slacks,
        branches=take(FEEDER41.branches, (FEEDER41.branches.to_bus != 16) | (not opened)),
    )


@pytest.mark.parametrize(("case", "reverse", "taps"), [(1, 0, 1), (2, 0, 21), (3, 1, 1), (4, 1, 21)])
def test_the_papers_cases(case, reverse, taps):
    study = load_study(f"paper-case{case}")
    feeder = study.problem.feeder
    assert (feeder.reverse_p, feeder.reverse_q, feeder.rating_mva) == (reverse, reverse, 20)
    assert feeder.taps_pu.tolist() == ([1.0] if taps == 1 else [tap / 100 for tap in range(90, 111)])
    assert feeder.network.buses.id[list(feeder.station_buses)].tolist() == ["2", "16"]
    assert (study.forecast.mean_mw.tolist(), study.forecast.levels) == ([3.8, 7.05], 7)
    assert study.problem.load_p_mw.sum() == pytest.approx(6.655, abs=1e-3)


def test_defaults_are_filled_and_the_resolved_study_loads_again():
    study = load_study(small())
    resolved = json.loads(json.dumps(study.resolved))
    assert resolved["substation"] == {
        "rating_mva": 20,
        "reverse_p": 1,
        "reverse_q": 1,
        "voltage_pu": [1],
        "bus": 1,
    }
    assert (study.horizon_s, study.sample_s, study.forecast.levels) == (120, 20, 7)
    assert resolved["stations"][0]["sigma_pu"] == 0.1
    assert load_study(resolved).problem.digest == study.problem.digest


def test_the_template_runs_as_it_is_and_with_its_series_section(tmp_path):
    assert load_study(write(tmp_path, study_template())).problem.feeder.station_names == ("ws1", "ws2")
    head, mark, tail = study_template().partition("# [series]")
    study = load_study(write(tmp_path, head + re.sub("(?m)^# ?", "", mark + tail)))
    assert study.spec.series.timezone == "Europe/Berlin"


def test_the_manual_lists_every_key():
    docs = Path(__file__).parents[2] / "docs"
    words = set(
        re.findall(
            r"\w+",
            " ".join(
                re.findall(
                    "`(.*?)`",
                    (docs / "study-file.md").read_text("utf-8") + (docs / "series.md").read_text("utf-8"),
                )
            ),
        )
    )
    assert {key for section in study_schema.Section.__subclasses__() for key in section.model_fields} <= words


def test_loads_are_scaled_in_the_problem_and_limits_spare_the_slack():
    problem = load_study(small(load_scale=0.5, voltage={"min_pu": 0.97})).problem
    buses = problem.feeder.network.buses
    assert (problem.load_p_mw[3], problem.load_q_mvar[3]) == (2.439623 / 2, 0.907814 / 2)
    assert buses.load_p_mw[3] == 2.439623
    assert (buses.v_min_pu[:2].tolist(), buses.v_max_pu[1]) == ([0.9, 0.97], 1.06)


@pytest.mark.parametrize(
    ("written", "taps"),
    [
        (1, [1.0]),
        ([1.05, 0.95, 1, 1.0], [0.95, 1.0, 1.05]),
        (np.array([1.0, 1.02]), [1.0, 1.02]),
        ({"min": 1.0, "max": 1.05, "step": 0.0125}, [1.0, 1.0125, 1.025, 1.0375, 1.05]),
        ({"min": 1.0, "max": 1.0, "step": 0.01}, [1.0]),
    ],
)
def test_taps(written, taps):
    assert load_study(small(substation={"voltage_pu": written})).problem.feeder.taps_pu.tolist() == taps


@pytest.mark.parametrize("name", ["<b>x</b>", "=1+1", 'a,"b"', "Süd 風"])
def test_a_station_name_is_any_text(name):
    assert load_study(small({"name": name})).problem.feeder.station_names == (name,)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rated_mw", "rated_MW", r'stations\[1\].rated_MW: the key is unknown. Did you mean "rated_mw"\?'),
        ("[prices]", "[price]", 'price: the key is unknown. Did you mean "prices"'),
        ("bus = 2", "bus = 2\nload_scale = 2", "Move it to the top of the file"),
        ("bus = 2", "bus = 2\nlevels = 5", r"It is a key of \[scenarios\]"),
        ("rating_mva = 20", "", "substation.rating_mva: the key is missing"),
        ("bus = 2", "", r"stations\[1\].bus: the key is missing"),
        ("= 50.1", "= nan", "prices.active_per_mwh: it cannot be NaN"),
        ("= 20", "= inf", "rating_mva: it cannot be Infinity"),
        ("= 20", "= true", "rating_mva: it cannot be true"),
        ("= 20", '= "20"', 'rating_mva: it cannot be the text "20"'),
        ("bus = 2", "bus = true", r"stations\[1\].bus: it cannot be true"),
        ("bus = 2", "bus = 99", "has no bus 99"),
        ("= 3.8", "= 10.5", "forecast_mw: 10.5 is above rated_mw, 10"),
        ("= 3.8", "= -1", "forecast_mw: it cannot be -1"),
        ("= 3.8", "= 3.8\nsigma_pu = 10", "sigma_pu: it cannot be 10"),
        ("= 3.8", "= 3,8", "line 11, column 16: .* decimals with a point"),
        (
            "= 3.8",
            "= 3.8\n" + SMALL[SMALL.index("[[") :],
            r'stations\[2\].name: station 1 is called "ws1" too',
        ),
        ("[[stations]]", "[stations]", "stations: it cannot be a table. .* double brackets"),
        ("rating_mva = 20", TAPS + "27.6", "voltage_pu: it cannot be 27.6"),
        ("rating_mva = 20", TAPS + "[]", r"voltage_pu: it cannot be \[\]"),
        ("rating_mva = 20", TAPS + "[1, 105]", r"voltage_pu\[2\]: it cannot be 105"),
        ("rating_mva = 20", TAPS + "{min=1.1, max=1, step=0.01}", "voltage_pu: min, 1.1, is above max"),
        ("rating_mva = 20", TAPS + "{min=1, max=1.1, step=0}", "voltage_pu.step: it cannot be 0"),
        ("rating_mva = 20", TAPS + "{min=1, max=1.1, step=0.03}", "do not end on 1.1"),
        ("rating_mva = 20", TAPS + "{min=1, max=1.1, step=1e-9}", "100,000,001 taps"),
        ("rating_mva = 20", TAPS + "{min=1, max=1.1}", "voltage_pu.step: the key is missing"),
        ("rating_mva = 20", TAPS + "{min=1, max=1.1, steps=0.1}", 'Did you mean "step"'),
        ("[prices]", "[voltage]\nmin_pu=1.05\nmax_pu=0.95\n[prices]", "voltage.min_pu: 1.05 is not below"),
        ("[prices]", "[voltage]\nmin_pu=1.07\n[prices]", "bus 2 would have limits of 1.07 to 1.06"),
        ("[prices]", "[scenarios]\nlevels=1\n[prices]", "scenarios.levels: it cannot be 1"),
        ("[prices]", "[day]\nsample_s=50\n[prices]", "day.sample_s: samples of 50 s do not fill"),
        ("[prices]", '[day]\nload_profile="fall"\n[prices]', 'Give one of "spring_fall_weekend"'),
        ("[prices]", '[series]\ntimezone="Berlin"\n[prices]', "series.timezone: .*Europe/Berlin"),
        ("[prices]", '[series]\nencoding="hex"\n[prices]', "series.encoding"),
        ("[prices]", '[series.columns]\nws1_actual="a"\n[prices]', 'Did you mean "ws1_actual_mw"'),
        ("[prices]", "[series.columns]\nload_scale={factor=2}\n[prices]", "Choose from column, scale"),
        ("network", "format_version = 2\nnetwork", "upgrade relaxopf"),
        ('"feeder41"', '"gone.m"', "network: there is no file or folder .*gone.m"),
        ('"feeder41"', r'"C:\Users\case.m"', "Write paths with /"),
        ('"feeder41"', "“feeder41”", "straight quotes"),
    ],
)
def test_a_fault_gets_its_file_place_and_mend(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message) as caught:
        load_study(write(tmp_path, SMALL.replace(old, new)))
    assert str(caught.value.file).endswith("my.toml")
    assert caught.value.place and caught.value.mend


def test_a_wrong_source_is_named(tmp_path):
    for source, message in (
        ("paper-case5", "paper-case4"),
        (tmp_path, "folder"),
        (data.FOLDER / "feeder41.m", "relaxopf init"),
    ):
        with pytest.raises(InputError, match=message):
            load_study(source)


def test_too_many_rows_are_refused_with_the_option():
    with pytest.raises(InputError, match=r"49 rows.*--max-rows"):
        load_study("paper-case1", caps=Caps(rows=48))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_other_encodings_and_line_ends(tmp_path, encoding, line_end):
    study = load_study(write(tmp_path, SMALL.replace("ws1", "Süd").replace("\n", line_end), encoding))
    assert study.problem.feeder.station_names == ("Süd",)
    assert any("Windows-1252" in note for note in study.notes) == (encoding == "cp1252")


@pytest.mark.parametrize("written", ['"grids/a.m"', r"'grids\a.m'"])
def test_the_network_is_found_beside_the_study_and_both_are_hashed(tmp_path, written):
    (tmp_path / "grids").mkdir()
    (tmp_path / "grids/a.m").write_bytes((data.FOLDER / "feeder41.m").read_bytes())
    files = write(tmp_path, SMALL.replace('"feeder41"', written)), tmp_path / "grids/a.m"
    assert load_study(files[0]).input_hashes == {
        f.name: hashlib.sha256(f.read_bytes()).hexdigest() for f in files
    }


def test_a_network_in_memory_takes_the_place_of_the_studys():
    other = replace(FEEDER41, slacks=replace(FEEDER41.slacks, v_pu=np.array([1.03])))
    study = load_study(small())
    assert load_study(study) is study
    assert load_study(study, network=other).problem.feeder.taps_pu.tolist() == [1.03]
    assert load_study(small(network=other)).input_hashes != load_study(small(network=FEEDER41)).input_hashes


def test_the_study_is_the_island_of_its_substation():
    study = load_study(small({"bus": 41}, {"bus": 17}), network=two_slacks(opened=True))
    feeder = study.problem.feeder
    assert feeder.network.buses.id.tolist() == [str(bus) for bus in range(17, 42)]
    assert (feeder.station_buses, feeder.taps_pu.tolist()) == ((24,), [1.02])
    assert "16 buses of other islands" in study.notes[-1]


@pytest.mark.parametrize(
    ("bus", "opened", "message"),
    [
        (None, True, "2 slacks. Set bus in .* 1, 17"),
        (5, True, "bus 5 is not a slack"),
        (17, True, "station ws1 is at bus 2, which the substation at bus 17 does not supply"),
        (1, False, "same island: .*east at bus 17"),
    ],
)
def test_several_slacks_are_refused_by_name(bus, opened, message):
    with pytest.raises(InputError, match=message):
        load_study(small(substation={"bus": bus}), network=two_slacks(opened))


@pytest.mark.parametrize("replaces", [3, "3", "sgen 3", "WKA 7", "sgen 3 (WKA 7)"])
def test_a_station_replaces_a_generator(replaces):
    network = with_generators(("gen 3", 5, np.inf), ("sgen 3 (WKA 7)", 16, np.inf), ("sgen 30", 9, np.inf))
    study = load_study(small({"bus": None, "replaces": replaces}), network=network)
    feeder = study.problem.feeder
    assert feeder.network.generators.name.tolist() == ["gen 3", "sgen 30"]
    assert (feeder.station_buses, study.resolved["stations"][0]["bus"]) == ((15,), 16)


@pytest.mark.parametrize(
    ("station", "message"),
    [
        ({"replaces": "PV"}, r"fits several generators: sgen 0 \(PV\), sgen 1 \(PV\)"),
        ({"replaces": 7}, "no generator 7"),
        ({"replaces": 1}, "is at bus 9, not 2"),
        ({}, "holds its voltage: gen 0 at bus 2"),
    ],
)
def test_generators_are_refused_by_name(station, message):
    network = with_generators(("sgen 0 (PV)", 5, np.inf), ("sgen 1 (PV)", 9, np.inf), ("gen 0", 2, 1.01))
    with pytest.raises(InputError, match=message):
        load_study(small(station), network=network)


def test_a_generator_that_holds_its_voltage_can_be_replaced_but_only_once():
    document, network = small({"replaces": "gen 0"}), with_generators(("gen 0", 2, 1.01))
    assert not len(load_study(document, network=network).problem.feeder.network.generators.name)
    document["stations"].append(document["stations"][0] | {"name": "ws2"})
    with pytest.raises(InputError, match="replaces gen 0 already"):
        load_study(document, network=network)


def test_a_note_on_voltage_limits_goes_once_the_study_sets_both():
    network = replace(FEEDER41, notes=("voltage limits were assumed", "a tie is open"))
    assert load_study(small(voltage={"min_pu": 0.9}), network=network).notes == network.notes
    assert load_study(small(voltage={"min_pu": 0.9, "max_pu": 1.1}), network=network).notes == (
        "a tie is open",
    )


def _places(value):
    for key, item in value.items() if isinstance(value, dict) else enumerate(value):
        yield value, key
        if isinstance(item, dict | list):
            yield from _places(item)


SCALARS = st.booleans() | st.integers() | st.floats() | st.text(max_size=4) | st.dates()
KEYS = st.sampled_from(["min", "step", "column", "load_scale", "x"])


@settings(max_examples=200, deadline=None, derandomize=True)
@given(
    st.integers(0, 999), SCALARS | st.lists(SCALARS, max_size=2) | st.dictionaries(KEYS, SCALARS, max_size=2)
)
def test_any_value_anywhere_gives_a_study_or_a_message(position, value):
    document = load_study(small(), network=FEEDER41).resolved | {"network": FEEDER41}
    places = list(_places(document))
    section, key = places[position % len(places)]
    section[key] = value
    try:
        assert json.dumps(load_study(document).resolved, allow_nan=False)
    except InputError as error:
        assert error.file and error.mend and not error.mend.endswith("one of ")


def test_the_reference_studies_load(studies):
    loaded = [load_study(path) for path in sorted(studies.glob("*.toml"))]
    assert [study.problem.feeder.network.size for study in loaded] == [118, 141, 33, 33, 33, 69, 41, 41]


def test_a_station_replaces_a_static_generator_of_a_live_pandapower_net():
    net = pytest.importorskip("pandapower.networks").create_cigre_network_mv(with_der="pv_wind")
    problem = load_study(small({"bus": None, "replaces": "WKA 7"}), network=net).problem
    feeder, others = problem.feeder, net.sgen[net.sgen.name != "WKA 7"]
    assert feeder.station_buses == (feeder.network.find_bus(7),)
    assert feeder.generation_mva.real.sum() == pytest.approx(others.p_mw.sum())
