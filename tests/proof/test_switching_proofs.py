"""The bound on all radial configurations, against planted power flows and against trying each of them."""

import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from switches import radial_configurations, random_switching

import relaxopf
from relaxopf.exact.switching.solve import reconfigure
from relaxopf.exact.switching.start import lifted
from relaxopf.exact.table import solve_rows
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import texts
from relaxopf.model.network import Generators
from relaxopf.model.operation import operate
from relaxopf.proof.switching.bound import switching_bound
from relaxopf.proof.switching.program import switching_program
from relaxopf.proof.switching.reach import reach_of, scope_of
from relaxopf.proof.switching.topology import all_arcs, topology_of, topology_of_one
from relaxopf.results.table import Settings

EXAMPLES = Path(__file__).parents[2] / "examples"


def worst_rows(program, x):
    """By how much each block is broken."""
    found = {"box": max((program.box.lo - x).max(), (x - program.box.hi).max())}
    for name, block in program.constraints.items():
        rows = block.rows.at(x).reshape(block.width, -1)
        excess = np.abs(rows[0]) if block.kind == "zero" else np.linalg.norm(rows[1:], axis=0) - rows[0]
        found[name] = excess.max(initial=0)
    return found


def planted(seed):
    """Check feasible power flows in regions that hold them, and count them."""
    switching, rng, count = random_switching(seed), np.random.default_rng(seed), 0
    wind_mw, controls = switching.feeder.rated_mw, switching.feeder.controls
    scope, every = scope_of(switching, wind_mw), list(radial_configurations(switching))
    for is_open in rng.permutation(every)[:4]:
        problem, used, region = (
            switching.configured(is_open),
            topology_of_one(switching, is_open).sure,
            all_arcs(switching),
        )
        lo, hi = problem.box(wind_mw[None])
        control = lo + (hi - lo) * rng.uniform(-0.2, 1.2, (60, controls.axes)).clip(0, 1)
        control = controls.clip(
            np.where(controls.integer, control.round(), control), np.tile(wind_mw, (60, 1))
        )
        state, decided = (
            operate(problem, control, newton=False),
            rng.random(len(used)) < rng.choice([0, 0.2, 0.5]),
        )
        region.lo[0, decided] = region.hi[0, decided] = used[decided]
        topology = topology_of(switching, region)
        assert (topology.usable >= used).all() and (topology.sure <= used).all()
        program = switching_program(scope, reach := reach_of(scope, topology))
        for at in np.flatnonzero(state.worst_pu <= 0)[:1]:
            x, count = lifted(scope, reach, program, is_open, control[at]), count + 1
            assert {name: size for name, size in worst_rows(program, x).items() if not size < 1e-7} == {}
            assert -program.cost.at(x)[0] == pytest.approx(state.objective[at], abs=1e-5)
    return count


def test_no_row_cuts_off_a_feasible_power_flow():
    assert sum(map(planted, range(30))) > 40


def against_every_configuration(seed, method="auto", stations=True):
    switching = random_switching(seed, stations)
    wind_mw, problem = switching.feeder.rated_mw, switching.problem
    rows = [
        solve_rows(switching.configured(each), wind_mw[None], Settings("auto")).rows
        for each in radial_configurations(switching)
    ]
    best = np.fmax.reduce([row.objective[0] for row in rows])
    found = reconfigure(switching, wind_mw, Settings(method))
    proved = switching_bound(switching, wind_mw, found.proof, -np.inf)
    assert (found.row.proof[0], found.row.contradiction[0]) == ("checked", False)
    if np.isnan(best):
        assert (found.row.status[0], proved) == ("infeasible", -np.inf)
    else:
        assert found.row.status[0] == "optimal"
        assert abs(found.row.objective[0] - best) <= 1e-5 * problem.gap_scale(best)
        assert problem.cutoff(best, -1e-7) <= proved <= found.row.bound[0]
    return found


@pytest.mark.parametrize("seed", [0, 1, 2, 4, 5, 7, 8, 11, 12])
def test_the_optimum_is_that_of_trying_every_radial_configuration(seed):
    against_every_configuration(seed)


def test_a_study_without_a_station_closes_where_the_cone_is_loose():
    study = tomllib.loads((EXAMPLES / "switches.toml").read_text())
    network = relaxopf.read_network(EXAMPLES / "two_feeders.m")
    unit = Generators(texts(["solar"]), np.array([6]), np.array([5.0]), np.zeros(1), np.array([np.inf]))
    study |= {"network": replace(network, generators=unit), "stations": []}
    found = relaxopf.reconfigure(study)
    assert (found.status, found.proof) == ("optimal", "checked") and found._found.proof.settled


def test_a_configuration_that_runs_out_of_time_gets_what_is_left_at_the_end(monkeypatch):
    monkeypatch.setattr("relaxopf.exact.switching.search.TUNING", replace(TUNING, configuration_share=0.0))
    assert against_every_configuration(2).proof.settled


def test_a_proof_bounds_nothing_outside_the_regions_of_its_parts():
    switching = random_switching(5)
    wind_mw = switching.feeder.rated_mw
    found = reconfigure(switching, wind_mw, Settings("auto"))
    proof, best = found.proof, found.row.objective[0]
    worst_last = sorted(proof.vectors, key=lambda each: each.dual.sum())
    for vectors in (*((each,) * len(proof.vectors) for each in worst_last[:3]), proof.vectors[::-1], ()):
        assert (
            switching_bound(switching, wind_mw, replace(proof, vectors=vectors, settled=()), -np.inf) >= best
        )
    broken = replace(
        proof.nodes, link=np.where(proof.nodes.axis >= 0, 1, proof.nodes.link), value=proof.nodes.value + 1
    )
    assert np.isnan(switching_bound(switching, wind_mw, replace(proof, nodes=broken), -np.inf))
