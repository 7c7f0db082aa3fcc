"""Boxes and loop cuts of meshed feeders, held against solutions that were planted or found elsewhere."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from feeders import network, problem_on, voltage_rise
from meshes import planted, random_mesh, refined

from relaxopf.exact.loop_notes import loop_note
from relaxopf.exact.tree.adjoint import line_currents
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.lines import loop_name, loops_of, topology
from relaxopf.model.operation import operate
from relaxopf.proof import response
from relaxopf.proof.bounds import whole_region
from relaxopf.proof.intervals import Interval
from relaxopf.proof.loops import line_angles, loop_cuts
from relaxopf.proof.phasors import Phasors
from relaxopf.proof.sweep import first_box, swept_box, tightened
from relaxopf.proof.trees import Region

needs_long_double = pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="no extended precision")


def assert_keeps(problem, box, x):
    """Without any tolerance. Returns the cuts."""
    model, x = branch_flow(problem.feeder), x[:, None]
    assert ((box.lo <= x) & (x <= box.hi)).all()
    cuts, w = loop_cuts(problem.feeder, box), model.w.toarray() @ x
    form = cuts.signs.toarray() @ (cuts.p * x[model.at.p] + cuts.q * x[model.at.q] + cuts.w * w)
    assert ((cuts.lo <= form) & (form <= cuts.hi)).all()
    return cuts


def around(control, tap, taps, rng, count=30):
    """Boxes of all sizes, with the point inside, on a face or at a corner. The first is the point itself."""
    sides = rng.random((2, count, len(control))) * 10.0 ** rng.integers(-9, 1, (count, 1))
    sides *= (rng.random(sides.shape) < 0.6) * np.abs(control).max()
    first, last = rng.integers(0, tap + 1, count), rng.integers(tap, taps, count)
    sides[:, 0], first[::2], last[::2] = 0, tap, tap
    return Region(np.c_[control - sides[0], first], np.c_[control + sides[1], last])


def feasible_points(problem, rng):
    feeder = problem.feeder
    lo, hi = (end[:, :-1] for end in feeder.controls.box(feeder.rated_mw[None]))
    control = lo + (hi - lo) * rng.random((300, lo.shape[1])) * rng.random((300, 1))
    tap = rng.integers(len(feeder.taps_pu), size=300)
    state = operate(problem, control, slack_voltage_pu=feeder.taps_pu[tap], newton=False)
    currents = line_currents(feeder, state.series_current_pu.T).T
    for i in np.flatnonzero(state.worst_pu <= 0)[:2]:
        yield control[i], tap[i], refined(problem, control[i], state.voltage_pu[i], currents[i])


@needs_long_double
@pytest.mark.parametrize("seed", range(2, 32))
def test_no_box_or_cut_excludes_a_power_flow(seed):
    problem, rng = random_mesh(seed), np.random.default_rng(seed)
    points = list(feasible_points(problem, rng))
    assert points
    for control, tap, x in points:
        region = around(control, tap, len(problem.feeder.taps_pu), rng)
        box, empty = swept_box(problem, region)
        assert not empty.any()
        cuts = assert_keeps(problem, box, x)
        assert (box.hi - box.lo)[:, 0].max() < 1e-7  # and not vacuously
        assert (cuts.hi - cuts.lo)[:, 0].max() < 1e-7

        # Bounds on flows and voltages that the caller knows are kept, and used.
        near = rng.random((2, *box.lo.shape)) * np.where(rng.random(box.lo.shape) < 0.2, 1e-3, np.inf) + 1e-12
        known = Interval(x.astype(float)[:, None] - near[0], x.astype(float)[:, None] + near[1])
        box, empty = tightened(problem, first_box(problem, region).meet(known))
        assert not empty.any()
        assert_keeps(problem, box, x)


def planted_point(problem, voltage):
    lines = branch_flow(problem.feeder).lines
    return refined(problem, np.array([0.05]), voltage, (voltage[lines.up] - voltage[lines.down]) / lines.z)


@needs_long_double
@pytest.mark.parametrize(("buses", "turns"), [(3, 1), (5, 1), (12, 1), (12, -1), (30, 2)])
def test_a_solution_whose_angles_make_whole_turns_is_kept(buses, turns):
    voltage = np.exp(2j * np.pi * turns * np.arange(buses) / buses)
    problem = planted(
        voltage, [(bus, (bus + 1) % buses) for bus in range(buses)], np.full(buses, 0.01 + 0.5j)
    )
    x = planted_point(problem, voltage)
    box, empty = swept_box(problem, around(np.array([0.05]), 0, 1, np.random.default_rng(0)))
    assert not empty.any()
    assert_keeps(problem, box, x)

    # On a small box around it the cut exists, unless a line's angle is beyond a right angle.
    cuts = assert_keeps(problem, Interval(*(x.astype(float)[:, None] + side for side in (-1e-4, 1e-4))), x)
    assert np.isfinite(cuts.hi).all() == (buses > 3)


@needs_long_double
@pytest.mark.parametrize("seed", range(20))
def test_planted_solutions_far_from_the_usual_one_are_kept(seed):
    """Low voltages and wide angles, which no power flow would find."""
    rng = np.random.default_rng(seed)
    spread = [0.02, 0.1, 0.5, 3.0][seed % 4]
    voltage = np.append(1, (1 - min(spread, 0.8) * rng.random(5)) * np.exp(1j * rng.normal(0, spread, 5)))
    ends = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 0), (1, 4)]
    problem = planted(voltage, ends, rng.uniform(0, 0.5, 7) + 1j * rng.uniform(0.2, 1, 7), (0.1, 1.1))
    problem = replace(problem, feeder=replace(problem.feeder, rating_mva=1e3))
    x = planted_point(problem, voltage)
    box, empty = swept_box(problem, around(np.array([0.05]), 0, 1, rng))
    assert not empty.any()
    assert_keeps(problem, box, x)
    sides = rng.random((2, len(x), 200)) * 10.0 ** rng.uniform(-6, 0, 200)
    assert_keeps(
        problem, Interval(x.astype(float)[:, None] - sides[0], x.astype(float)[:, None] + sides[1]), x
    )


def ring_box(angles, widths):
    """A ring of unit reactances at unit voltage, and a box in which only ``p = tan(angle)`` varies."""
    count = len(angles)
    ends = [(bus, (bus + 1) % count) for bus in range(count)]
    feeder = problem_on(network([0] * count, [0] * count, ends, 0.0, 1.0), [1], 1.0).feeder
    at = branch_flow(feeder).at
    box = Interval(*np.zeros((2, at.size, 1)))
    box.lo[at.v] = box.hi[at.v] = 1
    along = loops_of(feeder).signs.toarray().T * np.tan(angles)[:, None]
    box[at.p] = Interval(along - widths[:, None], along + widths[:, None])
    return feeder, box


def test_a_box_with_room_for_two_numbers_of_turns_gets_no_cut():
    half_a_turn = np.full(40, np.pi / 40)
    assert np.isfinite(loop_cuts(*ring_box(half_a_turn, half_a_turn / 2)).hi).all()
    assert np.isinf(loop_cuts(*ring_box(half_a_turn, half_a_turn * 1.02)).hi).all()


def test_each_angle_is_within_its_error_of_its_tangent():
    rng = np.random.default_rng(0)
    feeder, box = ring_box(rng.uniform(-1.2, 1.2, 100), 10.0 ** rng.uniform(-4, 0.5, 100))
    angles, flows = line_angles(feeder, box), box[branch_flow(feeder).at.p]
    p = flows.lo + (flows.hi - flows.lo) * np.linspace(0, 1, 21)
    assert (np.abs(np.arctan(p) - (angles.middle + angles.p * p + angles.w)) <= angles.error).all()


@pytest.mark.parametrize("scale", [1.0, 1e-6, 1e-13])
def test_the_response_of_a_triangle_is_the_current_divider(scale):
    x = np.array([0.3, 0.1 * scale, 0.7 * scale, 0.2 * scale])
    net = network([0] * 4, [0] * 4, [(0, 1), (1, 2), (1, 3), (2, 3)], 0.0, x)
    found, (feed, a, b, c) = response.response_of(problem_on(net, [3], 1.0).feeder), map(Fraction, x)
    direct = (a + c) / (a + b + c)  # of a current into bus 3, the share that takes the line to bus 1
    for part, row, exact in ((0, 3, feed + b * direct), (1, 2, -direct), (1, 3, direct - 1)):
        entry, error = found[part].matrix[row, 3], (found[part].error @ np.eye(4))[row, 3]
        assert abs(Fraction(entry.real + entry.imag) - exact) <= error < 1e-11


def test_a_resonance_proves_nothing_and_the_note_names_its_loop():
    ends = [(0, 1), (1, 2), (0, 2), (2, 3), (3, 4), (2, 4)]
    net = network([0, 0.1, 0, 0, 0], [0] * 5, ends, 0.0, np.array([0.1, 0.1, 0.1, 0.25, 0.25, -0.5 + 1e-15]))
    problem = problem_on(net, [3], 0.1)
    region = whole_region(problem, np.array([[0.1]]))
    assert response.response_of(problem.feeder) is None
    assert not swept_box(problem, region)[1].any()
    assert loop_note(problem, region).endswith("impedances cancel most in the loop through buses 2, 4, 3")


@pytest.mark.parametrize("seed", range(5))
def test_phasor_arithmetic_encloses_its_operands_results(seed):
    rng = np.random.default_rng(seed)

    def normal(*shape):
        return rng.normal(size=shape) + 1j * rng.normal(size=shape)

    width, e = 10.0 ** rng.uniform(-3, 0.5, 2000), rng.choice([-1, 1, 0.3], (3, 1, 2000))
    a, b = (Phasors(normal(1, 2000), rng.random((1, 2000)) * width, normal(3, 1, 2000) * width) for _ in "ab")
    first, second = (
        own.centre + (own.slopes * e).sum(axis=0) + own.radius * np.exp(7j * rng.random(2000))
        for own in (a, b)
    )
    floor = np.abs(first) * rng.choice([0, 0.5, 0.999], 2000)
    with np.errstate(all="ignore"):
        cases = [(a * b.conj(), first * second.conj()), (a.inverse(floor), 1 / first)]
    for found, value in cases:
        assert (np.abs(value - found.centre - (found.slopes * e).sum(axis=0)) <= found.radius).all()
        for which in (np.real, np.imag):
            assert ((found.part(which).lo <= which(value)) & (which(value) <= found.part(which).hi)).all()


@needs_long_double
def test_this_machines_functions_are_as_accurate_as_the_proof_assumes():
    rng = np.random.default_rng(0)
    t, a = rng.normal(size=(2, 20_000)) * 10.0 ** rng.uniform(-12, 2, (2, 20_000))
    long = t.astype(np.longdouble)
    z = a + 1j * t
    pairs = (np.arctan(t), np.arctan(long)), (np.angle(z), np.arctan2(long, a)), (abs(z), np.hypot(long, a))
    for found, exact in (*pairs, (np.exp(1j * t), np.exp(1j * long))):
        assert (np.abs(found - exact) <= 2.0**-50 * np.abs(exact)).all()


def test_loops_are_closed_paths_and_a_tiny_one_stands_alone():
    ends = [(0, 1), (0, 2), (0, 3), (1, 2), (3, 2), (1, 3)]
    feeder = problem_on(
        network([0] * 4, [0] * 4, ends, 0.0, np.array([3, 2, 1, 1e-6, 2e-6, 3e-6])), [1], 1
    ).feeder
    loops, lines = loops_of(feeder), branch_flow(feeder).lines
    assert not (loops.signs @ (np.eye(4)[lines.up] - np.eye(4)[lines.down])).any()
    assert np.linalg.matrix_rank(loops.signs.toarray()) == 3
    assert loop_name(feeder, 2) == "the loop through buses 3, 2, 1"
    assert topology(feeder) == "meshed, 3 loops"


def test_a_radial_feeder_has_no_loop_to_name():
    problem = voltage_rise()
    assert topology(problem.feeder) == "radial"
    assert loop_note(problem, whole_region(problem, np.ones((1, 2)))) == ""


@pytest.mark.filterwarnings("ignore:invalid value")
def test_a_floor_that_underflows_empties_no_feasible_box():
    tried = 0
    for seed in range(2, 22):
        problem = random_mesh(seed)
        feeder, grid = problem.feeder, problem.feeder.network
        if any(True for _ in feasible_points(problem, np.random.default_rng(seed))):
            buses = replace(grid.buses, v_min_pu=np.full(grid.size, 1e-160))
            floorless = replace(problem, feeder=replace(feeder, network=replace(grid, buses=buses)))
            assert not swept_box(floorless, whole_region(floorless, feeder.rated_mw[None]))[1][0], seed
            tried += 1
    assert tried > 10
