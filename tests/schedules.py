"""Small schedules for tests, and dynamic programming over a grid of energies to hold them against."""

from dataclasses import replace
from itertools import product

import numpy as np
from days import two_buses
from feeders import random_problem

from relaxopf.model.controls import Terms
from relaxopf.model.operation import operate
from relaxopf.model.periods import Periods

BATTERY = {"name": "b", "bus": 2, "sigma_pu": 0, "rated_mw": 2, "min_mw": -2, "energy_mwh": 4}
LOSSY = {"charge_efficiency": 0.9, "discharge_efficiency": 0.8}
WIND = {"name": "w", "bus": 2, "rated_mw": 8, "forecast_mw": 3}


def with_battery(battery=None, more=None, **keys):
    """The study of two buses, with a store beside its station."""
    return two_buses(more={"stations": [WIND, BATTERY | (battery or {})]} | (more or {}), **keys)


def write_series(path, step_min=60, **columns):
    lines = [",".join(["time", *columns])]
    for at, values in enumerate(zip(*columns.values(), strict=True)):
        hour, minute = divmod(at * step_min, 60)
        lines.append(",".join([f"2025-03-04 {hour:02d}:{minute:02d}", *map(str, values)]))
    path.write_text("\n".join(lines) + "\n")
    return path


def random_periods(seed):
    """One or two stores; loops, tap costs and negative prices on some seeds."""
    rng, problem = np.random.default_rng([seed, 2]), random_problem(seed, loops=int(seed % 4 == 3))
    feeder, base, stores = problem.feeder, problem.feeder.network.base_mva, 1 + (seed % 5 == 4)
    power = rng.uniform(0.1, 0.4, stores) * base
    terms = [
        Terms(
            firm=True,
            min_mw=-mw,
            cost_per_mwh=float(rng.choice([0, 0, 20])),
            energy_mwh=2 * mw,
            final_mwh=float(rng.choice([0, 1, 1, 2])) * mw,
            charge_efficiency=float(rng.choice([1, 0.9, 0.7])),
            discharge_efficiency=float(rng.choice([1, 0.9, 0.7])),
        )
        for mw in power
    ]
    feeder = replace(
        feeder,
        station_names=("w", "a", "b")[: 1 + stores],
        station_buses=(feeder.station_buses[0], *rng.integers(1, feeder.network.size, stores).tolist()),
        rated_mw=np.r_[feeder.rated_mw[0], power],
        terms=(Terms(), *terms),
        tap_cost=float(rng.choice([0, 0.3, 3])) * base,
    )
    count = int(rng.integers(1, 6))
    problems = [
        replace(
            problem,
            feeder=feeder,
            load_p_mw=scale * problem.load_p_mw,
            load_q_mvar=scale * problem.load_q_mvar,
            active_per_mwh=float(price),
        )
        for scale, price in zip(rng.uniform(0.3, 1.3, count), rng.uniform(-40, 80, count), strict=True)
    ]
    wind_mw = np.tile(feeder.rated_mw, (count, 1))
    wind_mw[:, 0] *= rng.random(count)
    return Periods(tuple(problems), wind_mw, float(rng.choice([1800, 3600])))


def best_on_a_grid(periods):
    """The highest total among schedules whose energies lie on a grid, written without the code under test."""
    feeder, hours = periods.feeder, periods.period_s / 3600
    terms, taps = feeder.terms[1:], np.arange(len(feeder.taps_pu))
    steps = 24 if len(terms) == 1 else 6
    levels = np.array(list(product(range(steps + 1), repeat=len(terms))))
    size, charge, discharge, final = (
        np.array([getattr(each, key) for each in terms])
        for key in ("energy_mwh", "charge_efficiency", "discharge_efficiency", "final_mwh")
    )
    moves, move_of = np.unique(
        (levels[:, None] - levels).reshape(-1, len(terms)), axis=0, return_inverse=True
    )
    gained_mw = moves * size / steps / hours
    injected = np.where(gained_mw > 0, -gained_mw / charge, -gained_mw * discharge)
    allowed = np.flatnonzero((np.abs(injected) <= feeder.rated_mw[1:]).all(axis=1))
    best = np.where((levels == steps // 2).all(axis=1)[:, None], 0.0 * taps, -np.inf)  # energies x taps
    for number, (problem, wind_mw) in enumerate(zip(periods.problems, periods.wind_mw, strict=True)):
        cases = np.array(list(product(allowed, taps, range(13))))
        control = np.column_stack([cases[:, 2] / 12 * wind_mw[0], injected[cases[:, 0]], cases[:, 1]])
        state, earned = operate(problem, control, newton=False), np.full((len(moves), len(taps)), -np.inf)
        np.maximum.at(
            earned, (cases[:, 0], cases[:, 1]), np.where(state.worst_pu <= 0, state.objective, -np.inf)
        )
        arrived = (best[:, None] - bool(number) * feeder.tap_cost * np.abs(taps[:, None] - taps)).max(axis=2)
        best = (arrived + hours * earned[move_of.reshape(len(levels), len(levels))]).max(axis=1)
    return best[(levels * size / steps >= final - 1e-12).all(axis=1)].max(initial=-np.inf)
