"""The cuts that a safe row's scenarios put on its controls, against planted controls and brute force."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from feeders import network, problem_on, random_points
from random_studies import random_study
from stored import edit_certificate, store

import relaxopf
from relaxopf.exact.table import build_table
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.operation import operate
from relaxopf.model.scenarios import Forecast, cell_floors
from relaxopf.proof.bounds import scenario_cut, scenario_loads
from relaxopf.proof.duality import dual_layout
from relaxopf.proof.trees import Region
from relaxopf.results.table import Settings
from relaxopf.validation.checker.kinds import verify

SAFE, TESTS = Settings("auto", safe=True), Path(__file__).parents[1]


def safe_table(problem, forecast):
    return build_table(problem, forecast, SAFE)


@pytest.fixture(scope="module")
def no_export():
    """Two stations at one bus, so the optimum is a whole line; the lowest demand holds them back."""
    problem = problem_on(network([0, 1.0], [0, 0], [(0, 1)], 0.01, 0.01), [1, 1], 1.0, reverse=(0.0, 1.0))
    problem = replace(problem, feeder=replace(problem.feeder, demand_error=0.1))
    return safe_table(problem, Forecast(np.full(2, 0.5), np.full(2, 0.1), 2))


@pytest.mark.parametrize("seed", range(24))
def test_any_vector_gives_a_cut_that_holds_at_a_planted_control(seed):
    (problem, _), rng, count = random_study(seed, 0.2), np.random.default_rng(seed), 400
    feeder, controls = problem.feeder, problem.feeder.controls
    lo, hi = controls.box(feeder.rated_mw[None])
    control = lo + (hi - lo) * rng.random((count, controls.axes)) ** 2
    control = controls.clip(control, np.tile(feeder.rated_mw, (count, 1)))
    control[:, -1], factors = (
        rng.integers(len(feeder.taps_pu), size=count),
        rng.random((count, controls.stations)),
    )
    load = rng.uniform(-1, 1, (count, feeder.network.size, 2)) @ [1, 1j]
    there = problem.with_loads(scenario_loads(problem, load))
    state = operate(there, control * controls.factors(factors), newton=False)
    at = np.flatnonzero(state.worst_pu <= 1e-15)
    if not len(at):
        pytest.skip("no control of this seed is feasible")

    width = (hi - lo) * 10.0 ** rng.uniform(-9, -1, (count, 1)) * ~controls.integer
    region = Region(control - width * rng.random(width.shape), control + width * rng.random(width.shape))
    dual = rng.normal(size=(dual_layout(branch_flow(feeder)).lines.stop, len(at)))
    dual[0] = -1e6  # a weight that would falsify the cut, if it counted
    cut = scenario_cut(
        problem, region, at, factors[at], load[at], dual * (rng.random(dual.shape) < 0.7), quick=False
    )
    value = cut.constant + (cut.slope * control.T[:-1]).sum(axis=0) / feeder.network.base_mva
    assert (value >= 0).all() and np.isfinite(value).all()


@pytest.mark.parametrize("seed", [1, 5, 6, 9, 14, 15])
def test_no_control_that_holds_on_a_grid_of_its_cell_beats_a_safe_bound(seed, tmp_path):
    table = safe_table(*random_study(seed, 0.1 * (seed % 2)))
    problem, feeder, rows, certificate = table.problem, table.problem.feeder, table.rows, table.certificate
    assert set(rows.proof) == {"checked"} and set(rows.status) <= {"optimal", "infeasible"}
    assert verify(store(table, tmp_path)).ok

    # The corners that the certificate names lie in the cell, so a safe control holds at them.
    floor_mw = cell_floors(feeder, table.levels_mw)
    for row in np.flatnonzero(rows.has_control)[:6]:
        wind_mw = rows.wind_mw[row]
        control, objective = random_points(problem, wind_mw, seed, 1500, near=table.control[row])
        lowest = np.divide(floor_mw[row], wind_mw, out=np.ones(len(wind_mw)), where=wind_mw > 0)
        for share, load in zip(certificate.scenarios.share, certificate.scenarios.load, strict=True):
            there = problem.with_loads(scenario_loads(problem, load))
            factor = feeder.controls.factors(lowest + share * (1 - lowest))
            holds = operate(there, control * factor, newton=False).worst_pu <= 1e-15
            control, objective = control[holds], objective[holds]
        assert objective.max(initial=-np.inf) <= rows.bound[row]


def test_a_flat_optimum_that_a_scenario_holds_back_is_proved(no_export, tmp_path):
    assert no_export.control[0].sum() == pytest.approx(0.9, abs=1e-7)  # no current flows at the lowest demand
    assert set(no_export.rows.status) == {"optimal"} and no_export.certificate.dual_scenario.any()
    assert verify(store(no_export, tmp_path)).checked == 4


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda arrays: arrays["dual_scenario"].fill(0), "its proof gives only"),
        (lambda arrays: arrays.update(dual_scenario=arrays["dual_scenario"] * 99), "its proof gives only"),
        (lambda arrays: arrays.update(dual_scenario=-arrays["dual_scenario"]), "its proof gives only"),
        (lambda arrays: arrays.update(scenario_load=arrays["scenario_load"] * 1.5), "its proof gives only"),
        (lambda arrays: arrays.update(dual_scenario=np.append(arrays["dual_scenario"], 1)), "do not fit"),
    ],
)
def test_altered_cuts_are_rejected(no_export, change, reason, tmp_path):
    edit_certificate(store(no_export, tmp_path), change)
    assert reason in verify(tmp_path).failures[0].reason


def test_cuts_prove_nothing_in_a_table_that_is_not_safe(no_export, tmp_path):
    trees = replace(no_export.certificate.trees, shrink=np.ones_like(no_export.certificate.trees.shrink))
    plain = replace(no_export, settings=Settings("auto"), safety=None)
    store(replace(plain, certificate=replace(plain.certificate, trees=trees)), tmp_path)
    assert "its proof gives only" in {failure.row: failure.reason for failure in verify(tmp_path).failures}[1]


@pytest.mark.parametrize("name", ["safe_group", "safe_demand"])
def test_small_meshed_safe_tables_close(name, tmp_path):
    result = relaxopf.build_table(
        TESTS / "studies" / name / "study.toml", safe=True, method="auto", out=tmp_path
    )
    assert set(result.rows.status) == {"optimal"} and relaxopf.verify(tmp_path).checked == 3


def test_a_stored_certificate_with_cuts_verifies():
    result = relaxopf.verify(
        TESTS / "formats" / "scenario-cuts", study=TESTS / "studies/safe_group/study.toml"
    )
    assert (result.failures, result.checked) == ([], 3)
