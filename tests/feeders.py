"""Small feeders for tests, and a brute-force optimum to hold the solver against."""

from dataclasses import replace
from itertools import product

import numpy as np

from relaxopf.model.arrays import texts
from relaxopf.model.controls import Terms
from relaxopf.model.network import Branches, Buses, Generators, Network, Slacks
from relaxopf.model.operation import operate
from relaxopf.model.problem import Feeder, Problem, Weights


def network(load_p_mw, load_q_mvar, ends, r, x, base_mva=1.0, v_limits=(0.95, 1.05), **branch_columns):
    """Buses 0, 1, ... with the slack at 0; `branch_columns` overrides any column of the branches."""
    n, m = len(load_p_mw), len(ends)
    ones, zeros, none = np.ones(n), np.zeros(m), np.full(m, np.inf)
    loads = np.array(load_p_mw, float), np.array(load_q_mvar, float)
    buses = Buses(
        texts(range(n)), 10 * ones, *loads, *np.zeros((3, n)), v_limits[0] * ones, v_limits[1] * ones
    )
    names, (first, second) = texts([f"line {a}-{b}" for a, b in ends]), np.array(ends).T
    branches = Branches(
        names,
        first,
        second,
        r + zeros,
        x + zeros,
        zeros,
        zeros,
        zeros,
        zeros,
        zeros + 1,
        zeros,
        none,
        none,
        none,
    )
    branches = replace(branches, **{name: values + zeros for name, values in branch_columns.items()})
    generators = Generators(texts([]), np.zeros(0, int), *np.zeros((3, 0)))
    slacks = Slacks(texts(["grid"]), np.zeros(1, int), np.ones(1), np.zeros(1))
    return Network("test feeder", base_mva, buses, branches, generators, slacks)


def problem_on(net, buses, rated_mw, taps=(1.0,), rating_mva=10.0, reverse=(1.0, 1.0), prices=(50.0, 12.0)):
    names = tuple(f"ws{i + 1}" for i in range(len(buses)))
    feeder = Feeder(
        net, names, tuple(buses), rated_mw + np.zeros(len(buses)), rating_mva, *reverse, np.array(taps)
    )
    return Problem(feeder, net.buses.load_p_mw, net.buses.load_q_mvar, *prices)


def voltage_rise():
    """Two stations at the ends of a fork: the relaxation is not tight at high wind."""
    net = network(
        [0, 0.2, 0.1, 0.15, 0.1], [0, 0.1, 0.05, 0.05, 0.04], [(0, 1), (1, 2), (1, 3), (3, 4)], 0.03, 0.04
    )
    return problem_on(net, [2, 4], 1.5, taps=(0.98, 1.0, 1.02, 1.04))


def unsafe_cells():
    """A weak, loaded line: at full wind a low tap earns most, and at low wind that tap is too low."""
    net = network([0, 0.1, 0.3], [0, 0.05, 0.1], [(0, 1), (1, 2)], 0.05, 0.03)
    return problem_on(net, [1, 2], 1.0, taps=(0.96, 0.98, 1.0, 1.02, 1.04))


def random_problem(seed, loops=0):
    """Charging, ratios, shifts, reversed and parallel branches, ratings, negative prices and impedances."""
    rng = np.random.default_rng(seed)
    n, base = int(rng.integers(3, 9)), float(rng.choice([1.0, 10.0]))
    ends = [(int(rng.integers(max(0, bus - 3), bus)), bus) for bus in range(1, n)]
    ends += [tuple(rng.choice(n, 2, replace=False)) for _ in range(loops)]
    parallel = rng.random() < 0.25
    ends += [ends[0]] * parallel
    ends = [pair[:: rng.choice([1, -1])] for pair in ends]
    m = len(ends)
    plain = np.array([set(pair) == set(ends[0]) and parallel for pair in ends]) | bool(loops)

    def sometimes(chance, values, otherwise):
        return np.where(rng.random(m) < chance, values, otherwise)

    charging = sometimes(0.5, rng.uniform(0, 0.03, m), 0)
    net = network(
        np.append(0, rng.uniform(0, 1.2, n - 1) / n) * base,
        np.append(0, rng.uniform(-0.1, 0.6, n - 1) / n) * base,
        ends,
        rng.uniform(0.002, 0.05, m) * sometimes(0.05, -0.3, 1),
        rng.uniform(0.002, 0.06, m) * sometimes(0.15, -0.5, 1),
        base,
        b_from_pu=charging,
        b_to_pu=charging,
        g_from_pu=sometimes(0.1, 0.003, 0),
        ratio=np.where(plain, 1, sometimes(0.25, rng.uniform(0.98, 1.02, m), 1)),
        shift_deg=np.where(plain, 0, sometimes(0.15, 150, 0)),
        rating_mva=sometimes(0.25, rng.uniform(0.4, 1.2, m) * base, np.inf),
        i_to_max_pu=sometimes(0.2, rng.uniform(0.4, 1.2, m), np.inf),
    )
    stations = int(rng.choice([1, 2, 2]))
    return problem_on(
        net,
        rng.integers(1, n, stations).tolist(),
        rng.uniform(0.3, 2.0, stations) * base,
        taps=np.sort(rng.choice(np.arange(96, 106) / 100, rng.integers(1, 5), replace=False)),
        rating_mva=float(rng.uniform(1, 4)) * base,
        reverse=(float(rng.choice([0, 0.1, 1, 1])), float(rng.choice([0, 1, 1, 1]))),
        prices=(float(rng.choice([50, 50, 50, -20])), float(rng.choice([12, 12, 0, -5]))),
    )


def grid_points(problem, wind_mw, steps=25):
    """Controls and objectives of the strictly feasible points of a grid."""
    axes = [np.linspace(0, wind, steps) for wind in wind_mw]
    control = np.array(list(product(*axes, range(len(problem.feeder.taps_pu)))))
    state = operate(problem, control, newton=False)
    feasible = state.worst_pu <= 0
    return control[feasible], state.objective[feasible]


def brute_force(problem, wind_mw, steps=25):
    return grid_points(problem, wind_mw, steps)[1].max(initial=-np.inf)


def random_controls(seed, loops=0, stations=3):
    """A random problem with stations of every kind, weights, and now and then a held tap or a shared bus."""
    rng, problem = np.random.default_rng([seed, 1]), random_problem(seed, loops)
    feeder, base = problem.feeder, problem.feeder.network.base_mva
    kinds = [
        Terms(),
        Terms(power_factor=0.9),
        Terms(q_min_mvar=-0.2 * base, q_max_mvar=0.1 * base, cost_per_mwh=8.0),
        Terms(rated_mva=0.6 * base, power_factor=0.8),
        Terms(firm=True, min_mw=-0.3 * base, cost_per_mwh=float(rng.choice([30, 100]))),
        Terms(firm=True, min_mw=0.05 * base, rated_mva=0.4 * base),
    ]
    feeder = replace(
        feeder,
        station_names=tuple(f"ws{i + 1}" for i in range(stations)),
        station_buses=tuple(rng.integers(1, feeder.network.size, stations).tolist()),
        rated_mw=rng.uniform(0.5, 3.0, stations) * base * 2 / stations,
        terms=tuple(kinds[kind] for kind in rng.integers(len(kinds), size=stations)),
        weights=Weights(*rng.choice([1, 1, 1, 0, 2.5], 4).tolist()),
    )
    held = int(rng.integers(len(feeder.taps_pu))) if rng.random() < 0.3 else None
    return replace(problem, feeder=feeder, fixed_tap=held)


def random_points(problem, wind_mw, seed, count=3000, near=None):
    """Controls and objectives of the strictly feasible ones of random points, many on the box's faces.
    Half of them lie around the control `near`, at all distances."""
    rng, feeder = np.random.default_rng(seed), problem.feeder
    lo, hi = (end[:, :-1] for end in feeder.controls.box(wind_mw[None]))
    control = lo + (hi - lo) * rng.uniform(-0.2, 1.2, (count, lo.shape[1]))
    if near is not None:
        steps = rng.normal(size=control[::2].shape) * 10.0 ** rng.uniform(-5, -1, (len(control[::2]), 1))
        control[::2] = near[..., :-1] + (hi - lo) * steps
    tap = rng.integers(problem.tap_range[0], problem.tap_range[1] + 1, count)
    control = feeder.controls.clip(np.column_stack([control, tap]), np.tile(wind_mw, (count, 1)))
    state = operate(problem, control, newton=False)
    feasible = state.worst_pu <= 1e-15  # a station's own limit may be met exactly
    return control[feasible], state.objective[feasible]
