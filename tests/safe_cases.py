"""Random problems with every kind of control, and the trial of a table's safe cells by power flow."""

from dataclasses import replace

import numpy as np
from feeders import random_problem

from relaxopf.model.controls import Terms
from relaxopf.model.operation import operate
from relaxopf.model.scenarios import cell_floors


def varied_problem(seed, *, limited=True):
    """Odd seeds are meshed, with ratios and shifts inside the loops. Most have a demand error."""
    problem, rng = random_problem(seed, loops=seed % 2 * (1 + seed % 3)), np.random.default_rng([seed, 1])
    feeder, net = problem.feeder, problem.feeder.network
    branches, base, count = net.branches, net.base_mva, len(net.branches.name)
    if seed % 4 == 1:
        shift, ratio = rng.choice([0, 0, 0.3], count), rng.choice([1, 1, 1.005], count)
        branches = replace(branches, shift_deg=shift, ratio=ratio)
    if not limited:
        none, wide = np.full(count, np.inf), np.ones(net.size)
        branches = replace(branches, rating_mva=none, i_to_max_pu=none)
        net = replace(net, buses=replace(net.buses, v_min_pu=0.5 * wide, v_max_pu=1.5 * wide))
        feeder = replace(feeder, rating_mva=50 * base, reverse_p=1.0, reverse_q=1.0)
    stations = int(rng.integers(1, 4))
    rated = rng.uniform(0.3, 1.5, stations + 1) * base
    reactive = [{}, {"power_factor": 0.9}, {"q_min_mvar": -0.2 * base, "q_max_mvar": 0.1 * base}]
    reactive.append({"rated_mva": 1.1 * base, "power_factor": 0.8})
    group = "all" if stations == 3 else None
    terms = [Terms(group=group if i else None, **reactive[rng.integers(4)]) for i in range(stations)]
    if rng.random() < 0.3:
        terms.append(Terms(firm=True, min_mw=-0.1 * base, cost_per_mwh=60.0))
        rated[-1] = 0.2 * base
    feeder = replace(
        feeder,
        network=replace(net, branches=branches),
        station_names=tuple(f"s{i}" for i in range(len(terms))),
        station_buses=tuple(rng.integers(1, net.size, len(terms)).tolist()),
        rated_mw=rated[: len(terms)],
        terms=tuple(terms),
        demand_error=float(rng.choice([0, 0.03, 0.1])),
    )
    return replace(problem, feeder=feeder)


def trial(table, policy, count, rng, error=None):
    """The worst excess at random winds and demands of the cells called safe, apart from their proof.

    Of the winds and of the demands, a third are corners, and the demands of a third move together.
    """
    problem, feeder, rows, caps = table.problem, table.problem.feeder, table.rows, table.safety.caps
    controls, error = feeder.controls, feeder.demand_error if error is None else error
    safe = np.flatnonzero(getattr(table.safety, policy).verdict == "safe")
    if not len(safe):
        return np.zeros(0)

    def shares(width):
        kind, share = rng.integers(3, size=(count, 1)), rng.random((count, width))
        return np.where(
            kind == 0, share.round(), np.where(kind == 1, share, rng.integers(2, size=(count, 1)))
        )

    row, floor = rng.choice(safe, count), cell_floors(feeder, table.levels_mw)
    wind = floor[row] + shares(controls.stations) * (rows.wind_mw - floor)[row]
    control = table.control
    if caps is not None:
        control = np.where(rows.has_control[:, None], control, caps.control)
    row_mw, row_mvar, tap = np.hsplit(control[row], [controls.stations, controls.powers])
    mw = np.where(
        controls.firm, row_mw, rows.beta[row] * wind if policy == "factor" else np.minimum(wind, row_mw)
    )
    ratio = np.divide(mw, row_mw, out=np.ones(mw.shape), where=row_mw != 0)[:, controls.q_station]
    mvar = row_mvar * np.where(np.isfinite(controls.q_per_mw), ratio, 1)
    of_p, of_q = (1 + error * (2 * shares(feeder.network.size) - 1) for _ in range(2))
    loads = problem.load_p_mw * of_p + 1j * problem.load_q_mvar * of_q
    return operate(problem.with_loads(loads), np.hstack([mw, mvar, tap])).worst_pu
