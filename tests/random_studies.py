"""Seeded small problems with every kind of station, ordinary inverters among them."""

from dataclasses import replace

import numpy as np
from feeders import random_problem

from relaxopf.model.controls import Terms
from relaxopf.model.scenarios import Forecast


def _terms(rng, rated_mw):
    rating, q = rated_mw * float(rng.choice([0.7, 0.9, 1.0, 1.1])), 0.4 * rated_mw
    kinds = [
        Terms(),
        Terms(rated_mva=rating),
        Terms(rated_mva=rating, cost_per_mwh=10.0),
        Terms(rated_mva=rating, power_factor=0.9),
        Terms(power_factor=0.95),
        Terms(q_min_mvar=-q, q_max_mvar=q / 2),
        Terms(rated_mva=rating, q_min_mvar=-q, q_max_mvar=-q / 4),
        Terms(rated_mva=rating, group="g"),
        Terms(firm=True, min_mw=-rated_mw, rated_mva=rating, cost_per_mwh=float(rng.choice([0, 70, 130]))),
        Terms(firm=True, min_mw=0.2 * rated_mw, cost_per_mwh=60.0),
    ]
    return kinds[rng.integers(len(kinds))]


def random_study(seed, demand_error=0.0):
    """A problem and its forecast, for a table of at most 27 rows."""
    rng = np.random.default_rng([seed, 2])
    problem, count = random_problem(seed, loops=int(seed % 4 == 3)), int(rng.integers(1, 4))
    feeder = problem.feeder
    rated_mw = np.round(rng.uniform(0.3, 2.0, count) * feeder.network.base_mva, 2)
    feeder = replace(
        feeder,
        station_names=tuple(f"s{i}" for i in range(count)),
        station_buses=tuple(rng.integers(1, feeder.network.size, count).tolist()),
        rated_mw=rated_mw,
        terms=tuple(_terms(rng, float(rated)) for rated in rated_mw),
        demand_error=demand_error,
    )
    firm = feeder.controls.firm
    forecast = Forecast(np.where(firm, 1, rng.uniform(0.2, 0.8, count)) * rated_mw, np.where(firm, 0, 0.1), 3)
    return replace(problem, feeder=feeder), forecast
