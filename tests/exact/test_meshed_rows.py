"""Rows of meshed feeders end proved, and agree with brute force, Ipopt's points and pandapower."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from feeders import network, problem_on
from meshes import random_mesh
from stored import assert_verifies

from relaxopf import load_study
from relaxopf.exact.local.problem import at_wind
from relaxopf.exact.local.taps import local_optima
from relaxopf.exact.table import solve_rows
from relaxopf.exact.tree.adjoint import dual_vectors
from relaxopf.model.operation import operate
from relaxopf.proof.duality import upper_bound
from relaxopf.proof.sweep import swept_box
from relaxopf.proof.trees import Region
from relaxopf.results.table import Settings


def solved(problem, wind_mw=None):
    return solve_rows(
        problem, problem.feeder.rated_mw[None] if wind_mw is None else wind_mw, Settings("auto")
    )


def best_sample(problem, count=3000):
    """The best strictly feasible objective among random controls, many of them on the stations' limits."""
    feeder, rng = problem.feeder, np.random.default_rng(0)
    wind = np.tile(feeder.rated_mw, (count, 1))
    lo, hi = feeder.controls.box(wind)
    control = feeder.controls.clip(lo + (hi - lo) * rng.uniform(-0.1, 1.1, lo.shape), wind)
    state = operate(problem, control, slack_voltage_pu=rng.choice(feeder.taps_pu, count), newton=False)
    return state.objective[state.worst_pu <= 0].max(initial=-np.inf)


@pytest.mark.parametrize("seed", range(30))
def test_no_bound_is_below_a_brute_force_point(seed, tmp_path):
    problem = random_mesh(seed)
    table, best = solved(problem), best_sample(problem)
    assert_verifies(table, tmp_path)
    if table.rows.status[0] == "infeasible":
        assert best == -np.inf
    else:
        assert table.rows.status[0] == "optimal"
        assert table.rows.checked_bound[0] >= best
        assert table.rows.objective[0] >= best - 1e-5 * problem.gap_scale(best)


@pytest.mark.parametrize("seed", range(2, 12))
def test_the_adjoint_is_tight_to_second_order_and_no_noise_makes_it_false(seed):
    problem, rng = random_mesh(seed), np.random.default_rng(seed)
    wind = problem.feeder.rated_mw[None]
    best, (lo, hi) = (
        local_optima(at_wind(problem, wind), problem.feeder.controls.start(wind)),
        problem.feeder.controls.box(wind),
    )
    assert best.feasible[0]
    reach = 1e-4 * (hi - lo) * ~problem.feeder.controls.integer
    region = Region(np.maximum(best.control - reach, lo), np.minimum(best.control + reach, hi))
    box, dual = swept_box(problem, region)[0], dual_vectors(problem, best, np.ones(1))
    scale = problem.gap_scale(best.objective[0])
    assert abs(upper_bound(problem, box, dual)[0] - best.objective[0]) < 2e-6 * scale

    noisy = dual * (1 + rng.normal(size=(len(dual), 200)) * 10.0 ** rng.uniform(-8, 1, 200))
    noisy[0] = 1
    assert upper_bound(problem, box[:, np.zeros(200, int)], noisy).min() > best.objective[0] - 2e-6 * scale


def test_the_reference_studies_reach_the_best_points_of_ipopt(studies, tmp_path):
    folder = studies / "meshed"
    for line in csv.DictReader((folder / "expected.csv").read_text().splitlines()):
        table = solved(load_study(folder / f"{line['study']}.toml").problem)
        assert_verifies(table, tmp_path / line["study"])
        assert table.rows.status[0] == "optimal"
        assert table.rows.objective[0] >= float(line["objective"]) - 1e-4


@pytest.mark.parametrize("link_pu", [1e-3, 1e-6, 1e-12])
def test_a_rated_link_of_a_tiny_triangle_takes_its_share_of_the_current(link_pu, tmp_path):
    """The direct link carries 3/4 of the current, so its limit of 0.3 allows 0.4 per unit in all."""
    ends, x = [(0, 1), (1, 2), (2, 3), (1, 3)], np.array([0.1, 2 * link_pu, link_pu, link_pu])
    net = network([0] * 4, [0] * 4, ends, 0.0, x, i_to_max_pu=np.array([np.inf, np.inf, np.inf, 0.3]))
    table = solved(problem_on(net, [3], 1.0, prices=(50.0, 0.0)))
    assert_verifies(table, tmp_path)
    voltage = np.sqrt(1 - (0.4 * (0.1 + 0.75 * link_pu)) ** 2)
    assert table.rows.status[0] == "optimal"
    assert table.rows.objective[0] == pytest.approx(2 * 50 * 0.4 * voltage, rel=1e-5)


@pytest.mark.parametrize("second", [{"ratio": np.array([1, 1.05])}, {"shift_deg": np.array([0, 3.0])}])
def test_a_circulating_current_beyond_the_rating_is_proved_infeasible(second, tmp_path):
    """Either transformer drives about 0.05 / 0.2 = 0.25 per unit around the loop."""
    net = network([0, 0.01], [0, 0], [(0, 1), (0, 1)], 0.001, 0.1, **second)
    for most_pu, status in ((0.2, "infeasible"), (0.3, "optimal")):
        limited = replace(net, branches=replace(net.branches, i_to_max_pu=np.full(2, most_pu)))
        table = solved(problem_on(limited, [1], 0.02))
        assert table.rows.status[0] == status
        assert_verifies(table, tmp_path / status)


def test_cigre_mv_with_its_switches_closed_is_proved_and_pandapower_agrees(tmp_path):
    pandapower = pytest.importorskip("pandapower")
    net = pytest.importorskip("pandapower.networks").create_cigre_network_mv()
    net.switch["closed"] = True
    net.load["scaling"] = 0.6
    document = {
        "voltage": {"min_pu": 0.95, "max_pu": 1.05},
        "substation": {"rating_mva": 60, "voltage_pu": {"min": 1.0, "max": 1.05, "step": 0.0125}},
        "prices": {"active_per_mwh": 50, "reactive_per_mvarh": 12},
        "stations": [{"name": f"at{bus}", "bus": bus, "rated_mw": 10, "forecast_mw": 5} for bus in (7, 11)],
    }
    table = solved(load_study(document, network=net).problem)
    assert_verifies(table, tmp_path)
    assert table.rows.status[0] == "optimal"
    assert table.rows.beta.min() < 0.9

    pandapower.create_sgens(net, [7, 11], table.control[0, :2])
    net.ext_grid["vm_pu"] = table.rows.slack_voltage_pu[0]
    pandapower.runpp(net, numba=False, tolerance_mva=1e-10)
    assert net.res_ext_grid.p_mw[0] == pytest.approx(table.rows.slack_p_mw[0], abs=1e-6)
    assert net.res_line.loading_percent.max() == pytest.approx(100, abs=1e-3)
