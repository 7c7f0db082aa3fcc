"""Cuts on flows and explicit line weights, with every kind of control, against random power flows."""

import numpy as np
import pytest
from feeders import random_controls, random_points

from relaxopf.exact.local.problem import at_wind
from relaxopf.exact.local.sqp import evaluate
from relaxopf.exact.local.taps import local_optima
from relaxopf.exact.solution import RowsToProve, checked
from relaxopf.exact.tree.adjoint import variables
from relaxopf.exact.tree.best_bound import best_bound_search
from relaxopf.exact.tree.node_program import NodeProgram
from relaxopf.model.arrays import take
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.deadline import NEVER
from relaxopf.proof.bounds import proved_bounds, split_variables, whole_region
from relaxopf.proof.certificate import Evidence, Trees, no_scenarios
from relaxopf.proof.duality import _lagrangian, dual_layout, upper_bound
from relaxopf.proof.flows import box_within
from relaxopf.proof.intervals import Interval
from relaxopf.proof.trees import EMPTY, LEAF, MAX_DEPTH, Nodes, Region, too_deep, walk


def states(problem, control):
    return variables(problem, evaluate(problem, control))


def feasible_problems(seeds, **kinds):
    """Those of the seeds' problems on which random points find a feasible control."""
    for seed in seeds:
        problem = random_controls(seed, loops=int(seed % 4 == 3), **kinds)
        if len(random_points(problem, problem.feeder.rated_mw, seed, 200)[1]) > 5:
            yield seed, problem


def test_no_box_below_cuts_excludes_a_point_and_no_vector_bounds_it_too_low():
    tried = 0
    for seed, problem in feasible_problems(range(40)):
        rng, wind = np.random.default_rng(seed), problem.feeder.rated_mw
        control, value = (part[:40] for part in random_points(problem, wind, seed, 200))
        x, whole = states(problem, control), whole_region(problem, wind[None])
        reach = rng.random((2, *control.shape)) * 10.0 ** rng.integers(-6, 2, (len(value), 1))
        reach[..., -1] = 0
        region = Region(np.maximum(control - reach[0], whole.lo), np.minimum(control + reach[1], whole.hi))
        room = np.where(rng.random((2, *x.shape)) < 0.15, 10.0 ** rng.uniform(-9, -1, (2, *x.shape)), np.inf)
        within = Interval(x - room[0], x + room[1])
        box, empty = box_within(problem, region, within)
        assert not empty.any(), seed
        assert ((box.lo - 1e-10 <= x) & (x <= box.hi + 1e-10)).all(), seed

        # The best vector of a box comes closest to failing; the noise runs from rounding to nonsense.
        answer = NodeProgram(problem, box[:, :1], within[:, :1]).best(1e-6)
        for noise in (0, 1e-9, 1e-3, 1):
            dual = answer.dual[:, None] * (1 + noise * rng.normal(size=(len(answer.dual), len(value))))
            dual += noise * rng.normal(size=dual.shape)
            for dual[0] in (1, 0):
                assert (upper_bound(problem, box, dual) >= value - 1e-7).all(), seed
        tried += 1
    assert tried >= 15


def test_each_term_is_not_negative_at_a_point_of_its_box():
    """A bound's maximum over the box would hide a wrong term, so each is taken at the point itself."""
    for seed, problem in feasible_problems(range(8)):
        rng, layout = np.random.default_rng(seed), dual_layout(branch_flow(problem.feeder))
        x = states(problem, random_points(problem, problem.feeder.rated_mw, seed, 200)[0][:100])
        room = 10.0 ** rng.uniform(-8, -1, (2, *x.shape))
        box, lines = Interval(x - room[0], x + room[1]), (layout.lines.stop - layout.lines.start) // 5
        for entry in range(1, layout.lines.stop):
            dual = np.zeros((layout.lines.stop, x.shape[1]))
            dual[layout.lines][lines : 3 * lines] = rng.normal(
                size=(2 * lines, x.shape[1])
            )  # a and b: no cut is chosen
            dual[layout.alpha.start : layout.beta.stop] = rng.normal(
                size=(layout.beta.stop - layout.alpha.start, 1)
            )
            dual[entry] = rng.normal(size=x.shape[1])
            with np.errstate(all="ignore"):
                total = _lagrangian(problem, box, dual)
            assert ((total.slope * x).sum(axis=0) + total.constant >= -1e-9).all(), (seed, entry)


def test_a_narrowed_tree_holds_every_point_in_a_leaf_that_bounds_it():
    closed = flow_cuts = 0
    for seed, problem in feasible_problems(range(100, 124), stations=4):
        wind = problem.feeder.rated_mw[None]
        best = local_optima(at_wind(problem, wind), problem.feeder.controls.start(wind))
        row = RowsToProve(problem, wind, best, 1e-5)
        proof, (bound,) = checked(row, best_bound_search(row, 60, NEVER))
        evidence, nodes = proof.evidence, proof.evidence.nodes
        control, value = random_points(problem, wind[0], seed, 1500, proof.incumbent.control)
        assert bound >= value.max() - 1e-9, seed

        # The outer leaves are the ones that a wrong cut would spoil, and there the tree's bound says little.
        size, x = branch_flow(problem.feeder).at.size, states(problem, control)
        leaves = walk(
            nodes,
            evidence.trees.root,
            whole_region(problem, wind),
            problem.feeder.controls.integer,
            split_variables(problem.feeder),
        )
        within = leaves.sides.limits(leaves.last_side, size)
        box, empty = box_within(problem, leaves.region, within)
        priced = nodes.axis[leaves.node] == LEAF
        own = upper_bound(
            problem, box, evidence.duals[np.where(priced, nodes.link[leaves.node], 0)].T.astype(float)
        )
        own[empty | ~priced] = -np.inf
        region = take(leaves.region, np.s_[:, None])
        inside = ((region.lo <= control) & (control <= region.hi)).all(axis=2)
        inside &= ((within.lo.T[:, None] <= x.T) & (within.hi.T[:, None] >= x.T)).all(axis=2)
        assert inside.any(axis=0).all(), seed
        assert (own[:, None] >= value - 1e-7)[inside].all(), seed
        closed += proof.closed[0]
        flow_cuts += (nodes.axis >= problem.feeder.controls.axes).sum()
    assert closed >= 6
    assert flow_cuts >= 30


def bound_of_one_split(problem, variable, cut, kinds=(EMPTY, EMPTY)):
    axis = problem.feeder.controls.axes + variable
    wind = problem.feeder.rated_mw[None]
    nodes = Nodes(np.array([axis, *kinds]), np.array([cut, 0, 0.0]), np.array([1, 0, 0]))
    trees = Trees(np.zeros(1, int), wind, np.ones_like(wind))
    evidence = Evidence(trees, nodes, np.zeros((0, 1)), no_scenarios(problem.feeder), np.zeros(0, int))
    return proved_bounds(problem, evidence, np.zeros(1))


@pytest.mark.parametrize(("variable", "cut"), [(0, np.nan), (0, np.inf), (10**6, 0.0), ("control", 0.0)])
def test_a_stray_cut_on_a_variable_breaks_the_tree(variable, cut):
    problem = random_controls(0)
    variable = split_variables(problem.feeder) if variable == "control" else variable
    assert np.isnan(bound_of_one_split(problem, variable, cut))


def test_only_the_side_of_a_cut_without_a_point_is_empty():
    _, problem = next(feasible_problems(range(9)))
    for cut in (-1e3, 0.0, 1e3):
        assert bound_of_one_split(problem, 0, cut) == np.inf


@pytest.mark.parametrize("cuts", [MAX_DEPTH, MAX_DEPTH + 1])
def test_the_depth_of_a_chain_is_found_without_a_walk(cuts):
    axis, link = np.full(2 * cuts + 1, LEAF), np.arange(2 * cuts + 1) + 1
    axis[:-1:2] = 0
    assert too_deep(Nodes(axis, np.zeros(len(axis)), link)) == (cuts > MAX_DEPTH)
