"""What a network limits or marks as controllable gets a note, whose keys give pandapower's optimum."""

import tomllib

import pytest
from nets import keys_after, note_with, rise_net, rise_study

import relaxopf
from relaxopf.model.errors import InputError
from relaxopf.study.load import load_study

pp = pytest.importorskip("pandapower")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


@pytest.fixture
def net():
    return rise_net()


def best(study):
    """The optimum at full wind, with every firm unit free."""
    winds = [9, *(station.forecast_mw for station in study.spec.stations[1:])]
    row = relaxopf.solve(study, winds, method="auto", workers=1).rows.iloc[0]
    assert (row.status, row.proof) == ("optimal", "checked")
    return row


def test_the_reactive_power_of_a_replaced_generator(net):
    net.sgen[["q_mvar", "min_q_mvar", "max_q_mvar"]] = -2.96, -2.96, 2.96
    keys = keys_after(rise_study(net), "to use it, add ")
    assert keys == {"q_mvar": {"min": -2.96, "max": 2.96}}
    for wind in (keys, {"power_factor": 0.95}):
        study = rise_study(net, wind=wind)
        row = best(study)
        assert (row.beta_w, any("reactive" in note for note in study.notes)) == (pytest.approx(1), False)
    assert keys_after(rise_study(net, wind={"power_factor": 0.9}), "to keep them, set ") == keys
    net.sgen.q_mvar = row.q_w_mvar
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu.max() <= 1.05 + 1e-6


def test_the_limits_of_the_slack(net):
    net.ext_grid[["min_p_mw", "max_p_mw"]] = -1, 20
    plain = rise_study(net)
    assert "a rating_mva of 20" in note_with(plain, "-1 to 20 MW")
    assert keys_after(plain, "MW); in [substation], ") == {"reverse_p": 0.04}
    assert best(rise_study(net, reverse_p=0.04)).beta_w * 9 == pytest.approx(2.043, abs=1e-3)
    assert not any("slack" in note for note in rise_study(net, rating_mva=20, reverse_p=0.05).notes)


def test_a_controllable_slack(net):
    net.ext_grid["controllable"] = True
    assert "voltage_pu = {" in note_with(rise_study(net, voltage_pu=None), "ext_grid 0 is controllable")


def test_a_storage_unit(net):
    pp.create_storage(net, 3, 0, 8, min_p_mw=-2, max_p_mw=2, controllable=True)
    keys = keys_after(rise_study(net), "[[stations]] with ") | {"name": "b"}
    study = rise_study(net, keys)
    row = best(study)
    assert (row.beta_w * 9, row.injected_b_mw) == pytest.approx((5.857, -2), abs=1e-3)
    assert study.problem.feeder.stores.energy_mwh.tolist() == [8]
    idle = rise_study(net, {"name": "b", "replaces": "storage 0", "sigma_pu": 0, "rated_mw": 2})
    assert keys_after(idle, "MW injected; set ")["min_mw"] == -2 and note_with(idle, "state of charge")


@pytest.mark.parametrize("least", [0, 0.5])
def test_a_controllable_load(net, least):
    pp.create_load(net, 3, 1, 0.2, name="pump", controllable=True, min_p_mw=least, max_p_mw=3)
    keys = keys_after(rise_study(net), "[[stations]] with ")
    study = rise_study(net, keys)
    row = best(study)
    assert study.problem.load_p_mw[3] - keys["forecast_mw"] == pytest.approx(least)
    assert study.problem.load_p_mw[3] - row.injected_pump_mw == pytest.approx(3)
    net.load.loc[1, "p_mw"], net.sgen.p_mw = 3, row.beta_w * 9
    pp.runpp(net, numba=False)
    assert (net.res_bus.vm_pu.max(), net.res_ext_grid.p_mw[0]) == pytest.approx(
        (1.05, row.slack_p_mw), abs=1e-6
    )


def test_the_refusal_of_a_voltage_holding_generator_gives_its_station(net):
    pp.create_gen(net, 2, 0.5, 1.02, name="chp", min_q_mvar=-0.3, max_q_mvar=0.3)
    with pytest.raises(InputError, match=r"holds its voltage: gen 0 \(chp\) at bus 2") as refusal:
        rise_study(net)
    row = best(rise_study(net, *tomllib.loads("\n".join(refusal.value.example))["stations"]))
    assert (row.injected_chp_mw, row.q_chp_mvar) == pytest.approx((0.5, -0.3))
    net.gen.in_service, net.sgen.p_mw = False, row.beta_w * 9
    pp.create_sgen(net, 2, 0.5, -0.3)
    pp.runpp(net, numba=False)
    assert net.res_bus.vm_pu.max() == pytest.approx(1.05, abs=1e-6)


def test_many_units_give_one_note(net):
    pp.create_sgens(net, [2] * 50, 0.01, controllable=True, max_p_mw=0.02, min_p_mw=0)
    assert note_with(rise_study(net), "is controllable").endswith("sgen 4 and 46 more")


def test_the_limits_of_a_matpower_case(tmp_path):
    (tmp_path / "case.m").write_text(
        "mpc.baseMVA = 10; mpc.bus = [1 3 0 0 0 0 1 1 0 10 1 1 1; 2 1 1 0 0 0 1 1 0 10 1 1.1 0.9];\n"
        "mpc.gen = [1 0 0 10 -10 1 10 1 10 0; 2 0.4 0 0.2 -0.1 1 10 1 0.8 0.1];\n"
        "mpc.branch = [1 2 0.01 0.02 0 0 0 0 0 0 1];\n"
    )
    keys = {"network": tmp_path / "case.m", "substation": {"rating_mva": 10}}
    keys |= {"prices": {"active_per_mwh": 1, "reactive_per_mvarh": 0}}
    study = load_study(keys | {"stations": [{"name": "w", "bus": 2, "rated_mw": 1, "forecast_mw": 1}]})
    assert keys_after(study, "MW); in [substation], ") == {"reverse_p": 0}
    station = keys_after(study, "[[stations]] with ")
    assert (station["min_mw"], station["rated_mw"], station["q_mvar"]) == (
        0.1,
        0.8,
        {"min": -0.1, "max": 0.2},
    )


@pytest.mark.parametrize(
    ("wind", "message"),
    [
        ({"power_factor": 0}, "power_factor: 0 is out of range. Give a value above 0 and up to 1"),
        ({"power_factor": 1.2}, "power_factor: 1.2 is out of range"),
        ({"q_mvar": {"min": 1, "max": -1}}, "q_mvar: min, 1, is above max, -1"),
        ({"q_mvar": {"min": 1}}, "q_mvar.max: the key is missing"),
        ({"q_mvar": {"min": 1, "max": 2}, "power_factor": 0.9}, "q_mvar: it leaves out zero"),
        ({"q_mvar": {"min": 1, "max": 2}, "rated_mva": 0.5}, "rated_mva: 0.5 leaves no room"),
        ({"min_mw": 1}, "min_mw: only a firm unit"),
        ({"sigma_pu": 0, "min_mw": 7}, "min_mw: 7 is above forecast_mw"),
        ({"sigma_pu": 0, "measured_mw": 1}, "measured_mw: a firm unit is not measured"),
        ({"rated_mw": 0, "forecast_mw": 0}, "rated_mw: a wind station needs a positive rating"),
    ],
)
def test_limits_that_contradict_each_other(net, wind, message):
    with pytest.raises(InputError, match=rf"stations\[1\]\.{message}"):
        rise_study(net, wind=wind)
