"""``substation.transformer`` against pandapower's power flow at every tap position."""

import numpy as np
import pandas as pd
import pytest
from nets import TRAFO, keys_after, note_with, rise_net, rise_study

import relaxopf
from relaxopf.model.errors import InputError
from relaxopf.model.limits import limits_of
from relaxopf.model.operation import operate
from relaxopf.model.problem import feeder_from_json, feeder_to_json

pp = pytest.importorskip("pandapower")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

FEW = {"tap_min": -2, "tap_max": 3, "tap_step_percent": 2.5}


def changed(table="trafo", **columns):
    def change(net):
        for column, value in columns.items():
            net[table][column] = value

    return change


def second(net, **more):
    return pp.create_transformer_from_parameters(net, 0, 1, **(TRAFO | FEW | more))


def three_winding(net, **more):
    net.trafo.in_service = False
    low = pp.create_bus(net, 10)
    pp.create_load(net, low, 2, 0.5)
    taps = {key: value for key, value in (TRAFO | FEW).items() if key.startswith("tap")} | more
    sizes = 110, 20, 10, 30, 20, 10, 10, 11, 12, 0.3, 0.31, 0.32, 30, 0.3
    pp.create_transformer3w_from_parameters(net, 0, 1, low, *sizes, **taps)


def tabled(vk_step):
    def change(net):
        steps = np.arange(-2, 4)
        columns = {"voltage_ratio": 1 + 0.02 * steps + 0.001 * steps**2, "vk_percent": 12 + vk_step * steps}
        fixed = {"id_characteristic": 0, "step": steps, "angle_deg": 0.0, "vkr_percent": 0.3}
        net["trafo_characteristic_table"] = pd.DataFrame(fixed | columns)
        changed(tap_dependency_table=True, id_characteristic_table=0, tap_changer_type="Tabular")(net)

    return change


KINDS = {
    "off neutral and off nominal": (changed(tap_pos=2, tap_neutral=1, vn_hv_kv=115, vn_lv_kv=21, df=0.8), 0),
    "a step with an angle": (changed(tap_step_degree=40), "trafo 0"),
    "no changer type": (changed(tap_changer_type=None, tap_pos=2), 0),
    "unlike parallel ones": (lambda net: second(net, sn_mva=10, vk_percent=9, tap_pos=-1), [0, 1]),
    "three windings": (three_winding, "trafo3w 0"),
    "a table of ratios": (tabled(0), 0),
    "a load at the slack": (lambda net: pp.create_load(net, 0, 3, 1), 0),
}


@pytest.fixture
def net():
    net = rise_net()
    changed(**FEW)(net)
    return net


@pytest.mark.parametrize("kind", KINDS)
def test_every_position_is_pandapowers(net, kind):
    change, given = KINDS[kind]
    change(net)
    problem = rise_study(net, transformer=given, voltage_pu=1.03).problem
    feeder = feeder_from_json(feeder_to_json(problem.feeder), "stored")
    assert (feeder, sorted(feeder.tap_positions)) == (problem.feeder, [-2, -1, 0, 1, 2, 3])
    done, limits = operate(problem, np.full((6, 1), 9.0), slack_voltage_pu=feeder.taps_pu), limits_of(feeder)
    net.ext_grid.vm_pu = 1.03
    net.trafo.tap_changer_type = net.trafo.tap_changer_type.fillna("Ratio")
    table = "trafo3w" if len(net.trafo3w) else "trafo"
    for case, position in enumerate(feeder.tap_positions):
        net[table].tap_pos = position
        pp.runpp(net, numba=False, tolerance_mva=1e-10)
        value = done.excess_pu[case] + limits.size_pu
        assert value[limits.kind == "voltage_max"][:3] == pytest.approx(
            net.res_bus.vm_pu[1:4].values, abs=1e-8
        )
        assert (done.slack_p_mw[case], done.slack_q_mvar[case]) == pytest.approx(
            net.res_ext_grid.values[0], abs=1e-8
        )
        for index, result in net[f"res_{table}"].iterrows():
            own = np.char.startswith(limits.place.astype(str), f"{table} {index}")
            assert 100 * (value / limits.size_pu)[own].max() == pytest.approx(
                result.loading_percent, abs=1e-6
            )
            (high,) = np.flatnonzero(own & (limits.bus == feeder.slack))
            amperes = value[high] * feeder.network.base_mva / (np.sqrt(3) * 110 * 1.03)
            assert amperes == pytest.approx(result.i_hv_ka, abs=1e-9)


def test_the_tap_makes_room_for_all_the_wind():
    net = rise_net()
    fixed = rise_study(net)
    assert relaxopf.solve(fixed, [9], method="auto", workers=1).rows.beta_w[0] * 9 == pytest.approx(
        3.8579, abs=1e-4
    )
    study = rise_study(net, **keys_after(fixed, "stays where it is; "))
    row, feeder = relaxopf.solve(study, [9], method="auto", workers=1).rows.iloc[0], study.problem.feeder
    assert (row.status, row.beta_w) == ("optimal", pytest.approx(1))
    net.trafo.tap_pos = feeder.tap_positions[feeder.taps_pu.tolist().index(row.slack_voltage_pu)]
    pp.runpp(net, numba=False)
    assert net.trafo.tap_pos[0] == 3
    assert net.res_bus.vm_pu[1:].between(0.95, 1.05).all()
    assert relaxopf.load_study(study.resolved, network=rise_net()).problem.digest == study.problem.digest


def test_a_missing_changer_type_is_said(net):
    net.trafo.tap_changer_type = None
    assert "pandapower ignores tap_pos" in note_with(rise_study(net, transformer=0), "tap_changer_type")


def downstream(net):
    pp.create_transformer_from_parameters(net, 2, pp.create_bus(net, 20), **(TRAFO | {"vn_hv_kv": 20}))


@pytest.mark.parametrize(
    ("change", "given", "message"),
    [
        (changed(tap_side="lv"), 0, "trafo 0 has its tap changer on the lv side"),
        (changed(tap_changer_type="Ideal"), 0, "trafo 0 is an ideal phase shifter"),
        (changed(tap_max=np.nan), 0, "gives trafo 0 no range of tap positions"),
        (changed(tap_step_percent=0), 0, "no distinct voltages"),
        (tabled(0.1), 0, "trafo 0 has an impedance that depends on its tap"),
        (lambda net: three_winding(net, tap_side="mv"), "trafo3w 0", "on the mv side"),
        (lambda net: three_winding(net, tap_at_star_point=True), "trafo3w 0", "at the star point"),
        (downstream, 1, "trafo 1 does not have its high-voltage side at the slack"),
        (second, 0, r'also feeds trafo 1.*transformer = \["trafo 0", "trafo 1"\]'),
        (lambda net: second(net, tap_step_percent=1), [0, 1], "differ in their taps' range or step"),
        (lambda net: pp.create_shunt(net, 0, 1), 0, "has a shunt"),
        (lambda net: pp.create_switch(net, 1, second(net), "t", closed=False), 0, "open at its far end"),
        (changed(), "main", "has no transformer main in service. Choose from trafo 0"),
    ],
)
def test_what_is_not_exact_is_refused_by_name(net, change, given, message):
    change(net)
    with pytest.raises(InputError, match=f"substation.transformer: .*{message}"):
        rise_study(net, transformer=given)


def test_a_list_of_voltages_contradicts_a_transformer(net):
    with pytest.raises(InputError, match=r"substation\.voltage_pu: the transformer's positions are the taps"):
        rise_study(net, transformer=0, voltage_pu=[1.0, 1.02])
