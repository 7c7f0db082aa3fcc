"""The local search's derivatives against central differences of the power flow."""

from dataclasses import replace

import numpy as np
import pytest
from feeders import random_problem

from relaxopf.exact.local.derivatives import Derivatives
from relaxopf.model.controls import Terms
from relaxopf.model.operation import operate
from relaxopf.model.problem import Weights

TERMS = (Terms(power_factor=0.9, rated_mva=30.0, cost_per_mwh=7.0), Terms(q_min_mvar=-1.0, q_max_mvar=1.0))


def case(seed):
    problem, random = random_problem(seed, loops=seed % 3), np.random.default_rng(seed)
    buses = problem.feeder.station_buses
    feeder = replace(
        problem.feeder,
        station_buses=(*buses[:-1], 0) if seed % 5 == 4 else buses,
        terms=TERMS[: len(buses)],
        weights=Weights(*random.uniform(0, 2, 4)),
    )
    control = random.uniform(0.05, 0.2, (1, feeder.controls.powers)) * feeder.axis_size
    return replace(problem, feeder=feeder), control, random


@pytest.mark.parametrize("seed", range(15))
def test_slopes_and_curvature_are_those_of_the_power_flow(seed):
    problem, control, random = case(seed)
    factors, step = random.uniform(0.5, 1, control.shape), 1e-5 * problem.feeder.network.base_mva

    def at(control):
        state = operate(problem, control * factors, slack_voltage_pu=np.ones(len(control)))
        return state, Derivatives(problem, control, state, np.tile(factors, (len(control), 1)))

    state, here = at(control)
    gradient, normals = here.linearise()
    (ahead, more), (behind, less) = (at(control + sign * step * np.eye(control.size)) for sign in (1, -1))
    np.testing.assert_allclose(gradient[0], (ahead.objective - behind.objective) / (2 * step), atol=1e-4)
    np.testing.assert_allclose(here.gradient(), gradient, atol=1e-4)
    np.testing.assert_allclose(normals[:, 0].T, (ahead.excess_pu - behind.excess_pu) / (2 * step), atol=1e-5)

    multipliers = random.uniform(0, 50, state.excess_pu.shape)
    slopes = [g - np.tensordot(multipliers[0], n, 1) for g, n in (more.linearise(), less.linearise())]
    expected = (slopes[0] - slopes[1]) / (2 * step)
    found = here.hessian(np.ones(1), multipliers)[0]
    np.testing.assert_allclose(found, expected, atol=2e-3 * np.abs(expected).max() + 1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_the_slope_of_a_limit_in_every_load(seed):
    problem, control, random = case(seed)
    state, base = operate(problem, control, slack_voltage_pu=np.ones(1)), problem.feeder.network.base_mva
    multipliers = random.uniform(0, 1, state.excess_pu.shape)
    slope = Derivatives(problem, control, state, np.ones(control.shape)).by_power(np.zeros(1), multipliers)[
        :, 0
    ]
    load, buses = problem.load_p_mw + 1j * problem.load_q_mvar, len(slope)
    for unit, found in ((1, slope.real), (1j, slope.imag)):
        ahead, behind = (
            operate(
                problem.with_loads(load + step * np.eye(buses)),
                control.repeat(buses, 0),
                slack_voltage_pu=np.ones(buses),
            )
            for step in (1e-6 * base * unit, -1e-6 * base * unit)
        )
        np.testing.assert_allclose(
            found, (ahead.excess_pu - behind.excess_pu) @ multipliers[0] / 2e-6, atol=1e-4
        )
