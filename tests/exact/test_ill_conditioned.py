"""Data on which conic solvers report inaccurate optima. No bound may rest on their word."""

import numpy as np
import pytest
from cases import MATPOWER

import relaxopf
from relaxopf.model.operation import operate

CASE = """
mpc.baseMVA = 10;
mpc.bus = [1 3 0 0 0 0 1 1 0 11 1 1.1 0.9; 2 1 2 1 0 0 1 1 0 11 1 1.1 0.9; 3 1 1 0.5 0 0 1 1 0 11 1 1.1 0.9];
mpc.gen = [1 0 0 99 -99 1 10 1 99 0];
mpc.branch = [1 2 0 1e-8 0 0 0 0 0 0 1 -360 360; 2 3 0.05 0.04 0 0 0 0 0 0 1 -360 360];
"""


@pytest.mark.parametrize("name", ["three buses", "case16am"])
def test_a_reactance_of_1e_8_gives_a_true_and_checked_bound(name, tmp_path):
    if name == "case16am":
        network, bus = MATPOWER / "case16am.m", 12
    else:
        network, bus = tmp_path / "case.m", 3
        network.write_text(CASE)
    study = relaxopf.load_study(
        {
            "network": network,
            "voltage": {"min_pu": 0.9, "max_pu": 1.05},
            "substation": {"rating_mva": 50, "voltage_pu": 1.02},
            "prices": {"active_per_mwh": 50, "reactive_per_mvarh": 12},
            "stations": [{"name": "a", "bus": bus, "rated_mw": 40, "forecast_mw": 20}],
        }
    )
    grid = operate(study.problem, np.linspace(0, 40, 401)[:, None], slack_voltage_pu=np.full(401, 1.02))
    best = grid.objective[grid.feasible].max()
    exact = relaxopf.solve(study, [40], out=tmp_path / "out").rows.iloc[0]
    relaxed = relaxopf.solve(study, [40], method="relaxed").rows.iloc[0]
    assert min(exact["bound"], relaxed["bound"]) >= best and exact["objective"] >= best - 1e-5 * abs(best)
    assert (exact["status"], relaxopf.verify(tmp_path / "out").checked) == ("optimal", 1)
