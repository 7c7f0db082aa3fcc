"""The proof on a box of winds and demands, against the power flow, on radial and meshed feeders."""

from dataclasses import replace

import numpy as np
import pytest
from feeders import network, problem_on
from meshes import random_mesh
from safe_cases import varied_problem

from relaxopf.model.arrays import take
from relaxopf.model.limits import limits_of, order_of
from relaxopf.model.operation import operate
from relaxopf.proof import linear
from relaxopf.proof.cell_terms import excess_of, given_of
from relaxopf.proof.cells import CellControls, cell_boxes, loads_at
from relaxopf.proof.fixedpoint import fixed_point_of
from relaxopf.proof.intervals import Interval
from relaxopf.proof.safety import _enclosed, _slopes, examine, holds_throughout


def random_cell(problem, rng):
    """A control that the stations allow, and the winds from somewhere below its own."""
    feeder, controls = problem.feeder, problem.feeder.controls
    wind = np.where(controls.firm, 1, rng.uniform(0.1, 0.5, (1, controls.stations))) * feeder.rated_mw
    control = controls.clip(np.c_[rng.uniform(*(end[:, :-1] for end in controls.box(wind))), 0], wind)
    beta = control[:, : controls.stations] / np.where(wind > 0, wind, 1)
    floor = np.where(controls.firm, 1, rng.uniform(0, 0.9, wind.shape)) * wind
    control[:, -1] = rng.integers(len(feeder.taps_pu), size=1)
    return CellControls(control, beta, floor, wind)


def state_at(problem, served, points):
    """The power flow at parameters, with the factor that gives their injections."""
    feeder, stations = problem.feeder, problem.feeder.controls.stations
    own = take(served, np.zeros(len(points), int))
    control = own.at(feeder, "factor", points[:, :stations] / np.where(own.beta == 0, 1, own.beta))
    return operate(problem.with_loads(loads_at(problem, points[:, stations:])), control)


def as_the_proof_states(feeder, excess_pu):
    """Each limit's function of the proof, up to a constant; NaN for a current's, which holds ``v``."""
    limits = limits_of(feeder)
    sign = np.where(limits.kind == "voltage_min", -1, 1)
    squared = sign * (limits.size_pu + sign * excess_pu) ** 2
    value = np.where(np.isin(limits.kind, ("reverse_p", "reverse_q")), excess_pu, squared)
    return np.where(limits.kind == "branch_current", np.nan, value)[:, : order_of(feeder).stations.start]


@pytest.mark.parametrize("seed", range(24))
def test_the_slopes_hold_every_difference_of_the_power_flow(seed):
    problem, rng = varied_problem(seed), np.random.default_rng(seed)
    feeder, served = problem.feeder, random_cell(problem, rng)
    boxes = cell_boxes(problem, "factor", served, feeder.demand_error)
    box = Interval(boxes.lo.T, boxes.hi.T)
    state, exists = _enclosed(fixed_point_of(feeder), given_of(problem, boxes), box)
    assert exists[0]

    points = boxes.lo + rng.beta(0.3, 0.3, (60, len(box.lo))) * (boxes.hi - boxes.lo)
    flow = state_at(problem, served, points)
    meters, v = state.meters(), np.abs(np.delete(flow.voltage_pu, feeder.slack, axis=1)) ** 2
    true = np.column_stack([v, flow.slack_p_mw, flow.slack_q_mvar])
    true[:, -2:] /= feeder.network.base_mva
    assert (meters.lo[: true.shape[1], 0] - 1e-11 <= true).all()
    assert (true <= meters.hi[: true.shape[1], 0] + 1e-11).all()

    value = as_the_proof_states(feeder, flow.excess_pu)
    limit = np.flatnonzero(np.isfinite(value[0]))
    slope = _slopes(state[0 * limit], excess_of(feeder), limit, None)[0]
    for first in range(0, len(points), 2):
        step = (points[first] - points[first + 1])[:, None]
        change, allowed = value[first, limit] - value[first + 1, limit], slope * Interval(step, step)
        assert (allowed.lo.sum(axis=0) - 1e-10 <= change).all() and (
            change <= allowed.hi.sum(axis=0) + 1e-10
        ).all()


@pytest.mark.parametrize("seed", range(24))
def test_a_limit_is_proved_just_above_its_worst_value_and_never_just_below(seed):
    """The limit is one of voltage or of a current. Its worst value comes from corners and a climb."""
    problem, rng = varied_problem(seed, limited=False), np.random.default_rng(seed)
    feeder, served = problem.feeder, random_cell(problem, rng)
    boxes = cell_boxes(problem, "factor", served, feeder.demand_error)
    net, kind = feeder.network, ("v_max_pu", "v_min_pu", "i_to_max_pu")[seed % 3]

    def with_limit(size):
        part = "branches" if kind == "i_to_max_pu" else "buses"
        sizes = getattr(getattr(net, part), kind).copy()
        sizes[1] = size
        changed = replace(net, **{part: replace(getattr(net, part), **{kind: sizes})})
        return replace(problem, feeder=replace(feeder, network=changed))

    probe = with_limit(1.0)
    limits = limits_of(probe.feeder)
    limit = np.flatnonzero(limits.size_pu[: order_of(probe.feeder).stations.start] == 1.0)[0]
    ends = boxes.lo[0], boxes.hi[0]
    points = np.where(rng.random((200, len(ends[0]))) < 0.5, *ends)
    for _ in range(len(ends[0]) + 1):
        excess = state_at(probe, served, points).excess_pu[:, limit]
        points = np.tile(points[excess.argmax()], (9 * len(ends[0]) + 1, 1))
        for axis, line in enumerate(np.linspace(*ends, 9).T):
            points[9 * axis : 9 * axis + 9, axis] = line
    sign = -1 if kind == "v_min_pu" else 1

    def holds(room):
        return holds_throughout(
            with_limit(1 + sign * (excess.max() + room)), boxes, np.zeros(1, int), 1, 400
        )[0]

    assert not holds(-1.2e-7)
    assert holds(1e-5)


def test_a_box_past_the_nose_of_the_power_flow_is_not_proved():
    """By hand: a resistance of 0.25 carries at most 1 / (4 * 0.25) = 1 to a load."""
    problem = problem_on(network([0, 1.05], [0, 0], [(0, 1)], 0.25, 0.0, v_limits=(0.01, 9)), [1], 1.0)
    for floor, expected in ((0.0, False), (0.5, True)):
        served = CellControls(np.array([[1.0, 0]]), np.ones((1, 1)), np.full((1, 1), floor), np.ones((1, 1)))
        assert examine(problem, cell_boxes(problem, "factor", served, 0.0))[0].holds[0] == expected


def test_sparse_factors_give_what_their_dense_product_gives(monkeypatch):
    feeder = varied_problem(2).feeder
    dense = fixed_point_of.__wrapped__(feeder).outputs_by_given
    monkeypatch.setattr(linear, "_DENSE_ENTRIES", 0)
    apart = fixed_point_of.__wrapped__(feeder).outputs_by_given
    assert (len(dense.factors), len(apart.factors)) == (1, 2)
    for one, other in ((dense, apart), (dense.transposed, apart.transposed)):
        x = np.random.default_rng(0).normal(size=(one.factors[0].matrix.shape[1], 3))
        enclosed = other @ Interval(x, x)
        assert (enclosed.lo <= one.roughly(x)).all() and (one.roughly(x) <= enclosed.hi).all()
        assert (enclosed.hi - enclosed.lo).max() < 1e-10


def test_a_loop_of_tiny_impedances_leaves_the_voltages_accurate():
    feeder = random_mesh(406).feeder
    terms = fixed_point_of(feeder)
    assert np.abs(feeder.network.branches.r_pu + 1j * feeder.network.branches.x_pu).min() < 1e-10
    assert (
        terms.outputs_by_given.factors[0].error[len(terms.feeds) :][: feeder.network.size + 1].max() < 1e-11
    )
