"""Random networks with switches, and each radial configuration as a network of its own."""

from dataclasses import replace
from itertools import combinations

import numpy as np
from devices import with_sections
from feeders import random_controls, random_problem

from relaxopf.model.arrays import take, texts
from relaxopf.model.network import Generators
from relaxopf.model.switching import Switch, Switching


def random_switching(seed, stations=True):
    """Generators, shunts, ratings, ratios, negative impedances and prices; some have devices, or switches
    that stay charged, and some branches are no switches."""
    rng, loops = np.random.default_rng([seed, 28]), 1 + seed % 2
    problem = random_controls(seed, loops, 2) if seed % 3 == 2 else random_problem(seed, loops)
    network, size = problem.feeder.network, problem.feeder.network.size
    br, base = network.branches, network.base_mva
    alone = [
        sum({a, b} == {c, d} for c, d in zip(br.from_bus, br.to_bus, strict=True)) == 1
        for a, b in zip(br.from_bus, br.to_bus, strict=True)
    ]
    ratio = np.where(alone & (rng.random(len(alone)) < 0.2), rng.uniform(0.98, 1.02, len(alone)), 1)
    buses = replace(
        network.buses,
        shunt_b_pu=rng.choice([0, 0, 0.1, -0.05], size),
        shunt_g_pu=rng.choice([0, 0, 0.01], size),
    )
    given = rng.uniform(0, 0.4, (2, 1)) * base * (seed % 4 != 0)
    generators = Generators(texts(["unit"]), rng.integers(1, size, 1), *given, np.full(1, np.inf))
    network = replace(network, buses=buses, branches=replace(br, ratio=ratio), generators=generators)
    problem = replace(problem, feeder=replace(problem.feeder, network=network), fixed_tap=None)
    if not stations:  # they inject all they have
        buses, made = np.array(problem.feeder.station_buses), problem.feeder.rated_mw / 2
        fixed = Generators(texts(range(len(made))), buses, made, 0 * made, np.full(len(made), np.inf))
        none = {"station_names": (), "station_buses": (), "rated_mw": np.zeros(0), "terms": ()}
        problem = replace(
            problem, feeder=replace(problem.feeder, network=replace(network, generators=fixed), **none)
        )
    if seed % 5 == 4:
        bank = {"name": "c", "bus": int(rng.integers(size)), "step_mvar": 0.05 * base, "steps": 2}
        ends = [int(br.from_bus[1]), int(br.to_bus[1])][:: rng.choice([1, -1])]
        regulators = [{"name": "r", "branch": ends, "ratio": [0.97, 1.0, 1.03]}] * int(alone[1])
        problem = with_sections(problem, [bank], regulators).problem
    count = len(alone)
    chosen = [at for at in range(count) if at >= size - 1 or rng.random() < 0.8]
    live = rng.choice([-1, 0, 1], count) if seed % 4 == 3 else np.full(count, -1)
    switches = (
        Switch(at, (str(br.from_bus[at]), str(br.to_bus[at])), at >= size - 1, int(live[at])) for at in chosen
    )
    return Switching(problem, tuple(switches))


def radial_configurations(switching):
    """By the rank of the incidence matrix, with parallel branches that are no switches as one."""
    br, size, count = (
        switching.feeder.network.branches,
        switching.feeder.network.size,
        len(switching.switches),
    )
    rest = take(br, np.setdiff1d(np.arange(len(br.name)), switching.branch))
    fixed = {tuple(sorted(pair)) for pair in zip(rest.from_bus, rest.to_bus, strict=True)}
    for closed in combinations(range(count), size - 1 - len(fixed)):
        at = switching.branch[list(closed)]
        first, second = np.array([*fixed, *zip(br.from_bus[at], br.to_bus[at], strict=True)]).T
        if np.linalg.matrix_rank(np.eye(size)[first] - np.eye(size)[second]) == size - 1:
            yield ~np.isin(np.arange(count), closed)
