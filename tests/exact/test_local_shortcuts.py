"""What the local search shares and spares must leave its answers as they are."""

from dataclasses import replace

import numpy as np
import pytest
from feeders import random_controls, random_problem

from relaxopf import load_study
from relaxopf.exact.local import expansion
from relaxopf.exact.local.problem import LocalProblem, at_wind
from relaxopf.exact.local.sqp import optimise
from relaxopf.exact.table import build_table
from relaxopf.exact.tuning import Tuning
from relaxopf.model.operation import operate
from relaxopf.model.powerflow import Shortcut
from relaxopf.results.table import Settings
from relaxopf.validation.day.synthetic import synthetic_timeline


@pytest.mark.parametrize("seed", range(4))
def test_nested_boxes_in_one_batch_end_no_worse_than_each_alone(seed):
    problem = random_problem(seed)
    feeder, random = problem.feeder, np.random.default_rng(seed)
    wind_mw = feeder.rated_mw * random.choice([0.1, 0.4, 0.7, 0.9, 1], (40, len(feeder.rated_mw)))
    (lo, hi), tap = feeder.controls.box(wind_mw), random.choice([0, len(feeder.taps_pu) - 1], 40)
    local, start = LocalProblem(problem, lo, hi), np.c_[hi[:, :-1], tap]
    together = optimise(local, start)
    alone = [optimise(local[[at]], start[[at]]).value[0] for at in range(40)]
    assert together.feasible.any()
    assert ((lo <= together.control) & (together.control <= hi)).all()
    assert (together.value >= np.array(alone) - 1e-6).all()  # a wider box can show a better local optimum
    cold = operate(problem, together.control, slack_voltage_pu=feeder.taps_pu[tap])
    np.testing.assert_allclose(together.voltage_pu, cold.voltage_pu, atol=1e-11)
    np.testing.assert_allclose(together.objective, cold.objective, atol=1e-6)


def test_a_rough_power_flow_is_as_close_as_it_is_asked_to_be():
    problem = random_problem(0)
    control, voltage = problem.feeder.rated_mw[None] / 4, problem.feeder.taps_pu[:1]
    rough = operate(
        problem, control, slack_voltage_pu=voltage, newton=False, shortcut=Shortcut(rough_pu=1e-5)
    )
    assert (
        0
        < np.abs(rough.voltage_pu - operate(problem, control, slack_voltage_pu=voltage).voltage_pu).max()
        < 1e-5
    )


@pytest.mark.parametrize("index", [517, 595])
def test_a_days_economies_leave_no_narrow_safe_row_open(studies, index):
    """In one, only a tree finds a control; in the other, a better tap breaks a limit only just."""
    horizon = synthetic_timeline(load_study(studies / "case33_unsafe_cells.toml")).horizon(index)
    table = build_table(horizon.problem, horizon.forecast, Settings("auto", safe=True), judge_cells=False)
    assert set(table.rows.status) <= {"optimal", "infeasible"}


@pytest.mark.parametrize("seed", range(6))
def test_the_slopes_of_a_scenarios_nearest_limits_are_those_of_the_full_expansion(seed, monkeypatch):
    problem, rng = random_controls(seed, loops=seed % 2), np.random.default_rng(seed)
    controls, wind = problem.feeder.controls, np.tile(problem.feeder.rated_mw / 3, (2, 1))
    share = np.concatenate([np.ones((2, 1, 3)), rng.uniform(0, 1, (2, 3, 3))], axis=1)
    local = replace(at_wind(problem, wind), factors=controls.factors(share))
    control = controls.start(wind)
    state = local.operate(control)
    given = local, state, control, np.zeros((2, 4 * state.excess_pu.shape[1])), 1e-9
    monkeypatch.setattr(expansion, "TUNING", Tuning(scenario_limits=3, scenario_room_pu=9, branch_room=9))
    full, few = expansion._in_full(*given), expansion._with_few_limits(*given)
    assert ((few.heeded >= state.excess_pu.shape[1]).sum(axis=1) == 9).all()
    np.testing.assert_allclose(few.normals, full.normals[np.arange(2)[:, None], few.heeded], atol=1e-8)
