"""The convex models against optima from outside, hand calculations, planted solutions and brute force."""

from dataclasses import replace

import numpy as np
import pytest
from feeders import brute_force, network, problem_on, random_problem, voltage_rise
from hard_studies import EXPECTED, hard_study, wind_of
from meshes import random_mesh

from relaxopf import InputError, load_study
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.limits import limits_of
from relaxopf.model.operation import operate
from relaxopf.proof.bounds import whole_region
from relaxopf.proof.cones import unpack
from relaxopf.proof.programs.bound import PROGRAMS, RangeDual, row_bound
from relaxopf.proof.programs.sdp import chordal_of
from relaxopf.proof.programs.soc import scope_of
from relaxopf.relaxations.solve import BUILT_IN, solve_model

# The best of four Ipopt starts a tap, on a polar AC model.
MESHED = {
    "case118_voltage_rise_closed": 745.0311,
    "case33_no_export_closed": 157.0341,
    "case33_voltage_rise_closed": 317.9905,
    "case33_voltage_rise_closed_pf": 421.5354,
}


def solved(name, problem, wind=None):
    return solve_model(BUILT_IN[name], problem, problem.feeder.rated_mw if wind is None else wind)


def real_state(problem, answer):
    return operate(problem, answer.best.control[None])


def assert_ordered(problem, wind, optimum, within):
    """soc >= soc-cuts >= optimum and soc >= sdp >= optimum, in the objectives and in the proved bounds."""
    found = {name: solved(name, problem, wind) for name in PROGRAMS}
    soc = found["soc"].objective
    slack = 1e-5 * float(problem.gap_scale(np.nan_to_num(soc, neginf=0)))
    for name, own in found.items():
        assert not own.undecided and optimum - within <= own.bound, name
        assert optimum - within - slack <= own.objective <= soc + slack, name
        assert own.bound <= own.objective + slack, name
    return found


def sampled(problem, count=400):
    """Feasible controls and their states."""
    feeder, rng = problem.feeder, np.random.default_rng(0)
    wind = np.tile(feeder.rated_mw, (count, 1))
    control = feeder.controls.clip(rng.uniform(*feeder.controls.box(wind)), wind)
    control[:, feeder.controls.tap] = rng.integers(len(feeder.taps_pu), size=count)
    control = control[operate(problem, control).worst_pu <= 0]
    return control, operate(problem, control)


@pytest.mark.parametrize("name", [name for name in EXPECTED if EXPECTED[name]["plain_soc_bound"]])
def test_the_hard_studies_are_bounded_in_order(name):
    problem, expected = hard_study(name).problem, EXPECTED[name]
    found = assert_ordered(problem, wind_of(name)[0], float(expected["objective"] or "-inf"), 1e-3)
    assert found["soc"].objective == pytest.approx(float(expected["plain_soc_bound"]), abs=1e-3)
    assert found["sdp"].objective == found["soc"].objective
    if "voltage_rise" in name:
        optimum = float(expected["objective"])
        assert found["soc-cuts"].bound - optimum < 0.1 * (found["soc"].objective - optimum)


@pytest.mark.parametrize("name", MESHED)
def test_the_meshed_studies_are_bounded_in_order(name, studies):
    problem = load_study(studies / "meshed" / f"{name}.toml").problem
    found = assert_ordered(problem, None, MESHED[name], 1e-4)
    assert found["sdp"].bound < found["soc"].objective - 1e-3 > found["soc-cuts"].bound


@pytest.mark.parametrize("name", [name for name in EXPECTED if "rise" in name or "high_tap" in name])
def test_restricted_holds_the_ceiling_and_pays_for_it(name):
    problem = hard_study(name).problem
    answer = solved("restricted", problem, wind_of(name)[0])
    state = real_state(problem, answer)
    assert state.excess_pu[0, limits_of(problem.feeder).kind == "voltage_max"].max() < 0
    assert state.objective[0] == pytest.approx(answer.objective, abs=1e-3)
    assert answer.objective < float(EXPECTED[name]["objective"]) and answer.bound == np.inf


@pytest.mark.parametrize("seed", range(10))
def test_random_feeders_are_bounded_in_order(seed):
    problem = random_mesh(seed) if seed < 5 else random_problem(seed, loops=seed % 2)
    assert_ordered(problem, None, sampled(problem)[1].objective.max(initial=-np.inf), 0)


def lifted(problem, control, state):
    """The variables of ``sdp`` at one solution of the power flow, from its complex voltages and currents."""
    feeder, model = problem.feeder, branch_flow(problem.feeder)
    lines, voltage, base = model.lines, state.voltage_pu[0], feeder.network.base_mva
    current = np.zeros(len(lines.z), complex)
    np.add.at(current, lines.of_branch, np.where(lines.forward, 1, -1) * state.series_current_pu[0])
    flow = lines.down_turns * voltage[lines.down] * current.conj()
    unturned = np.ones(len(voltage), complex)
    for line in range(len(voltage) - 1):
        ratio = lines.up_turns[line] / lines.down_turns[line]
        unturned[lines.down[line]] = unturned[lines.up[line]] * ratio / abs(ratio)
    i, j = (voltage / unturned)[chordal_of(feeder).added.T]
    slack = state.slack_p_mw / base, state.slack_q_mvar / base
    squares = abs(voltage) ** 2, abs(current) ** 2
    return np.r_[
        flow.real, flow.imag, *slack, *squares, control[:-1] / base, abs(i - j) ** 2, (i * j.conj()).imag
    ]


def shortfall(block, x):
    rows = block.rows.at(x).reshape(block.width, -1)
    if block.kind == "semidefinite":
        return -np.linalg.eigvalsh(unpack(rows)).min()
    excess = {"zero": abs(rows), "nonnegative": -rows}.get(
        block.kind, np.linalg.norm(rows[1:], axis=0) - rows[0]
    )
    return excess.max(initial=0)


@pytest.mark.parametrize("seed", range(10))
def test_no_relaxation_cuts_off_a_real_solution(seed):
    problem = random_mesh(seed)
    feeder, (controls, states) = problem.feeder, sampled(problem, 200)
    scope = scope_of(problem, whole_region(problem, feeder.rated_mw[None]))
    programs = [build(scope) for build in PROGRAMS.values()]
    assert len(controls)
    for control, objective in list(zip(controls, states.objective, strict=True))[:6]:
        point = lifted(problem, control, operate(problem, control[None]))
        for program in programs:
            x = point[: len(program.box.lo)]
            assert (program.box.lo - 1e-9 <= x).all() and (x <= program.box.hi + 1e-9).all()
            assert (
                max(shortfall(block, x) for block in program.constraints.values() if len(block.rows)) < 1e-6
            )
            assert -program.cost.at(x)[0] == pytest.approx(objective, abs=1e-5)


@pytest.mark.parametrize("name", PROGRAMS)
def test_no_dual_vector_proves_too_much(name):
    problem, rng = random_mesh(3), np.random.default_rng(1)
    wind, best = problem.feeder.rated_mw, sampled(problem)[1].objective.max()
    answer = solved(name, problem)
    assert best <= row_bound(problem, wind, name, answer.duals) <= answer.bound
    assert row_bound(problem, wind, name, answer.duals[1:]) > answer.bound
    for noise in (1e-6, 1e-2, 10):
        duals = [
            RangeDual(own.first, own.last, np.r_[own.dual[:1], rng.normal(own.dual[1:], noise)])
            for own in answer.duals
        ]
        assert row_bound(problem, wind, name, duals) >= best


def test_two_buses_by_hand():
    """Without loss v = 1 + 2 r (u - 0.2) - 2 x 0.1, which reaches 1.05^2 at u = 1.285."""
    problem = problem_on(network([0, 0.2], [0, 0.1], [(0, 1)], 0.05, 0.03), [1], 2.0)
    linear, restricted = solved("lindistflow", problem), solved("restricted", problem)
    assert linear.best.x[-1] == pytest.approx(1.285, abs=1e-6) == restricted.best.x[-1]
    assert linear.objective == pytest.approx(50 * (1.285 + 1.085) - 12 * 0.1, abs=1e-4)
    assert restricted.objective < brute_force(problem, [2.0], 2000) and linear.bound == np.inf


def test_lindistflow_shares_a_flow_as_the_impedances_do():
    """The direct line has half the impedance of the way round, so it carries two thirds."""
    problem = problem_on(network([0, 0, 0.3], [0, 0, 0.09], [(0, 1), (0, 2), (1, 2)], 0.02, 0.04), [1], 1.0)
    x, at = solved("lindistflow", problem, np.zeros(1)).best.x, branch_flow(problem.feeder).at
    assert x[at.p] == pytest.approx([0.1, 0.2, 0.1], abs=1e-6)
    assert x[at.q] == pytest.approx([0.03, 0.06, 0.03], abs=1e-6)
    with pytest.raises(InputError, match="restricted needs a radial feeder, and this one is meshed, 1 loop"):
        BUILT_IN["restricted"].require(problem.feeder)


@pytest.mark.parametrize("name", ["soc-cuts", "lindistflow", "restricted"])
def test_the_search_finds_the_best_of_the_taps(name):
    problem, wind = voltage_rise(), np.array([0.9, 0.3])
    each = [solved(name, replace(problem, fixed_tap=tap), wind).objective for tap in range(4)]
    assert solved(name, problem, wind).objective == pytest.approx(max(each), abs=1e-4)
