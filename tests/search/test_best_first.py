"""The search and the tree check serve any family of cone programs: here, a knapsack with whole counts."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from relaxopf.proof.cones import ConeProgram, declare, family_bounds, lower_bound, nonnegative
from relaxopf.proof.intervals import Interval
from relaxopf.proof.trees import Region, walk
from relaxopf.relaxations.conic import solve_conic, to_cvxpy
from relaxopf.search.best_first import BestFirst, Leaf

ROOT, INTEGER, ROOM, GAP = Region(np.zeros((1, 3)), np.full((1, 3), 3.0)), np.ones(3, bool), 6.0, 1e-5


class Knapsack:
    def __init__(self, seed):
        self.worth, self.weight = np.random.default_rng(seed).uniform(1, 3, (2, 3))
        counts = np.array(list(product(range(4), repeat=3)))
        self.optimum = (counts @ self.worth)[counts @ self.weight <= ROOM].max()
        self.incumbent, self.duals, self.tree = 0.0, [], BestFirst(INTEGER, lambda: self.incumbent + GAP)

    def program(self, region):
        places, box, blocks = declare({"count": Interval(region.lo[0], region.hi[0])})
        weight, worth = (
            sum((blocks["count"][[i]] * each[i] for i in (1, 2)), blocks["count"][[0]] * each[0])
            for each in (self.weight, self.worth)
        )
        return ConeProgram(places, box, {"room": nonnegative(ROOM - weight)}, -worth)

    def process(self, leaf):
        program = self.program(leaf.region)
        answer = solve_conic(to_cvxpy(program))
        leaf = replace(leaf, dual=len(self.duals), bound=-lower_bound(program, answer.dual))
        self.duals.append(answer.dual)
        off = abs(answer.x - answer.x.round())
        if leaf.bound > -np.inf and off.max() > 1e-6:
            return self.tree.split(leaf, off.argmax(), answer.x[off.argmax()])
        if leaf.bound > -np.inf:
            self.incumbent = max(self.incumbent, answer.x.round() @ self.worth)
        return [leaf]

    def checked(self, duals):
        nodes = self.tree.forest.nodes
        return family_bounds(self.program, nodes, walk(nodes, np.zeros(1, int), ROOT, INTEGER), duals)[0]


@pytest.mark.parametrize("seed", range(5))
def test_the_search_and_its_check_agree_with_brute_force(seed):
    sack = Knapsack(seed)
    sack.tree.run([Leaf(ROOT)], sack.process)
    assert sack.incumbent == pytest.approx(sack.optimum)
    assert sack.optimum <= sack.checked(sack.duals) <= sack.tree.bound + 1e-9 <= sack.optimum + 2 * GAP

    rng = np.random.default_rng(seed)
    for noise in (1e-3, 1):
        assert sack.checked([dual + np.r_[0, rng.normal(0, noise)] for dual in sack.duals]) >= sack.optimum
    assert sack.checked([]) == np.inf


@pytest.mark.parametrize("budget", [1, 2, 3])
def test_a_search_that_is_stopped_leaves_a_tree_that_checks(budget):
    sack = Knapsack(1)
    sack.tree.run([Leaf(ROOT)], sack.process, lambda: sack.tree.processed < budget)
    assert sack.tree.processed == budget
    assert sack.optimum <= sack.checked(sack.duals) <= sack.tree.bound + 1e-9 < np.inf
