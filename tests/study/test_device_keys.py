"""A study's capacitors and regulators: their keys, and pandapower's power flow at the published positions."""

import numpy as np
import pytest
from nets import TRAFO, WIND, keys_after, note_with, rise_net

import relaxopf
from relaxopf.model.errors import InputError
from relaxopf.model.limits import limits_of
from relaxopf.model.operation import operate

pp = pytest.importorskip("pandapower")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")

BANK = {"name": "c", "bus": 2, "step_mvar": 0.5, "steps": 3}
REGULATOR = {"name": "r", "branch": [2, 3], "ratio": [0.95, 1.0]}
INNER = TRAFO | {"sn_mva": 12, "vn_hv_kv": 20.4, "vn_lv_kv": 10, "vk_percent": 6, "tap_min": -3, "tap_max": 4}


def study_of(net, capacitors=(), regulators=(), stations=(WIND,), **substation):
    keys = {"capacitors": list(capacitors), "regulators": list(regulators), "stations": list(stations)}
    keys["prices"] = {"active_per_mwh": 50, "reactive_per_mvarh": 10}
    return relaxopf.load_study(keys | {"network": net, "substation": {"rating_mva": 25} | substation})


def with_inner(kind="trafo", loop=False, **taps):
    """The wind moves behind a transformer at the far end, and a reactor with losses stands at bus 2."""
    net, taps = rise_net(), {"tap_pos": 1} | taps
    low, third = pp.create_buses(net, 2, [10, 6], min_vm_pu=0.95, max_vm_pu=1.05)
    net.sgen.bus = low
    if kind == "trafo":
        pp.create_transformer_from_parameters(net, 3, low, **(INNER | taps))
    else:
        taps = {key: value for key, value in INNER.items() if key.startswith("tap")} | taps
        sizes = 20, 10, 6, 14, 12, 5, 6, 7, 8, 0.3, 0.31, 0.32, 10, 0.3
        pp.create_transformer3w_from_parameters(net, 3, low, third, *sizes, **taps)
    if loop:
        pp.create_transformer_from_parameters(net, 2, low, **(INNER | {"tap_side": None}))
    pp.create_shunt(net, 2, 0.4, p_mw=0.004, vn_kv=21, step=2, max_step=5, name="reactor")
    return net


@pytest.mark.parametrize(
    ("kind", "side", "loop"),
    [("trafo", "hv", False), ("trafo", "lv", False), ("trafo", "hv", True), ("trafo", "lv", True)]
    + [("trafo3w", side, False) for side in ("hv", "mv", "lv")],
)
def test_published_positions_give_pandapowers_power_flow(kind, side, loop):
    net, index = with_inner(kind, loop, tap_side=side), int(kind == "trafo")
    study = study_of(
        net, [{"name": "c", "replaces": "reactor"}], [{"name": "t", "replaces": f"{kind} {index}"}]
    )
    result, feeder = relaxopf.solve(study, [[9], [0.5]], method="auto"), study.problem.feeder
    assert set(result.rows.status) == {"optimal"} and set(result.rows.proof) == {"checked"}
    state, limits = operate(study.problem, result.table.control), limits_of(feeder)
    of_inner = [place.startswith(f"{kind} {index}") for place in limits.place]
    for row, voltage, excess in zip(result.rows.itertuples(), state.voltage_pu, state.excess_pu, strict=True):
        net.sgen.p_mw, net.shunt.step = row.beta_w * row.wind_w_mw, row.position_c
        net[kind].loc[index, "tap_pos"] = row.position_t
        pp.runpp(net, tolerance_mva=1e-10, init="dc", calculate_voltage_angles=True)
        real = net.res_bus.vm_pu.dropna()
        assert np.abs(voltage[list(map(feeder.network.find_bus, real.index))]) == pytest.approx(
            real, abs=1e-8
        )
        assert (row.slack_p_mw, row.slack_q_mvar) == pytest.approx(
            net.res_ext_grid.iloc[0].tolist(), abs=1e-7
        )
        loading = 100 * (1 + excess[of_inner] / limits.size_pu[of_inner]).max()
        assert loading == pytest.approx(net[f"res_{kind}"].loading_percent[index], abs=1e-5)


def test_the_notes_give_keys_that_work():
    unused = study_of(net := with_inner())
    bank, regulator = (keys_after(unused, f"add [[{kind}]] with ") for kind in ("capacitors", "regulators"))
    used = study_of(net, [bank], [regulator])
    assert not [note for note in used.notes if "[[capacitors]]" in note or "[[regulators]]" in note]
    assert note_with(used, "capacitor reactor") and used.problem.feeder.controls.last_position.tolist() == [
        0,
        5,
        7,
    ]


@pytest.mark.parametrize(
    ("taps", "says"),
    [
        ({"tap_step_degree": 20}, "shifts the phase"),
        ({"tap_changer_type": "Ideal", "tap_step_degree": 2, "tap_step_percent": 0}, "ideal phase shifter"),
        ({"tap_step_percent": 0}, "no distinct ratios"),
        ({"kind": "trafo3w", "tap_at_star_point": True, "tap_pos": 0}, "star point"),
    ],
)
def test_a_transformer_that_is_no_regulator_is_refused_by_name(taps, says):
    label = "trafo3w 0" if "kind" in taps else "trafo 1"
    net = with_inner(**taps)
    assert says in note_with(study_of(net), f"the tap of {label}")
    with pytest.raises(InputError, match=rf"regulators\[1\].replaces: {label}.*{says}"):
        study_of(net, regulators=[{"name": "t", "replaces": label}])


@pytest.mark.parametrize(
    ("keys", "says"),
    [
        ({"capacitors": [BANK | {"bus": 9}]}, r"capacitors\[1\].bus: .* has no bus 9"),
        ({"capacitors": [BANK | {"steps": 0}]}, r"capacitors\[1\].steps: it cannot be 0"),
        ({"capacitors": [BANK | {"step_mvar": 0}]}, "a step has no power"),
        ({"capacitors": [{"name": "c", "bus": 2}]}, r"step_mvar: the key is missing.* or name a shunt"),
        ({"capacitors": [BANK | {"replaces": 0}]}, "replaces takes it from a shunt"),
        ({"capacitors": [{"name": "c", "replaces": 4}]}, r"no shunt 4 .* Choose from shunt 0 \(reactor\)"),
        ({"capacitors": [{"name": name, "replaces": 0} for name in "ab"]}, "another device replaces shunt 0"),
        (
            {"capacitors": [BANK], "regulators": [REGULATOR | {"name": "c"}]},
            r'capacitors\[1\] is called "c" too',
        ),
        (
            {"regulators": [REGULATOR | {"branch": [1, 3]}]},
            "no closed branch joins bus 1 to bus 3. Bus 1 has .* 0, 2",
        ),
        ({"regulators": [REGULATOR | {"ratio": [0.2]}]}, r"ratio\[1\]: it cannot be 0.2"),
        (
            {"regulators": [REGULATOR, REGULATOR | {"name": "s"}]},
            r"regulators\[2\]: another regulator stands",
        ),
        ({"capacitors": [BANK | {"bus": 0}], "transformer": 0}, "it is at the slack"),
        ({"stations": []}, "stations: it cannot be .* or capacitors, regulators"),
    ],
)
def test_a_wrong_key_gets_one_message(keys, says):
    with pytest.raises(InputError, match=says):
        study_of(with_inner(), **keys)
