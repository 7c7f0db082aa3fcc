"""A schedule's bound, against dynamic programming, hand calculations and forged proofs."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest
from schedules import best_on_a_grid, random_periods

from relaxopf.exact.schedule.solve import solve_schedule
from relaxopf.model.arrays import take
from relaxopf.proof.certificate import certificate_bytes
from relaxopf.proof.schedule import schedule_bound, to_go
from relaxopf.proof.schedule_file import read_schedule_proof, schedule_bytes
from relaxopf.results.schedule import broken_limits, schedule_columns, schedule_summary
from relaxopf.results.table import Settings


@cache
def solved(seed):
    return solve_schedule(random_periods(seed), Settings("auto", 1e-4, 20))


@pytest.mark.parametrize("seed", range(20))
def test_no_schedule_on_a_grid_beats_the_bound_or_the_optimum(seed):
    schedule = solved(seed)
    periods, summary = schedule.periods, schedule_summary(schedule, schedule_columns(schedule))
    stored = read_schedule_proof(
        schedule_bytes(schedule.proof), certificate_bytes(schedule.proof.rows), periods
    )
    best = best_on_a_grid(periods)
    assert best <= schedule_bound(periods, stored) <= schedule.bound
    assert summary["status"] in ("optimal", "infeasible") and not any(broken_limits(schedule))
    if best > -np.inf:
        assert summary["total"] >= best - 1e-4 * periods.gap_scale(best)


@pytest.mark.parametrize("seed", [0, 1, 4, 7])
def test_any_prices_give_a_true_bound(seed):
    schedule, rng = solved(seed), np.random.default_rng(seed)
    pricings, best = schedule.proof.pricings, best_on_a_grid(schedule.periods)
    for spread in (0.1, 10, 300):
        price = pricings.price + spread * rng.normal(size=pricings.price.shape)
        forged = replace(schedule.proof, pricings=replace(pricings, price=price))
        assert schedule_bound(schedule.periods, forged) >= best


def test_the_longest_path_is_that_of_trying_every_sequence_of_taps():
    money = np.random.default_rng(0).normal(size=(4, 3))
    money[1, 2] = -np.inf
    paths = np.array(list(product(range(3), repeat=4)))
    totals = money[np.arange(4), paths].sum(axis=1) - 0.7 * np.abs(np.diff(paths)).sum(axis=1)
    assert to_go(money, 0.7)[0] == pytest.approx(totals.max())


FORGERIES = {
    "lower cuts": ("cuts", lambda cuts: replace(cuts, bound=cuts.bound - 1)),
    "empty cuts": ("cuts", lambda cuts: replace(cuts, bound=cuts.bound - np.inf)),
    "other slopes": ("cuts", lambda cuts: replace(cuts, slope=cuts.slope + 1000)),
    "no weight": ("cuts", lambda cuts: replace(cuts, weight=0 * cuts.weight)),
    "other periods": ("cuts", lambda cuts: replace(cuts, period=cuts.period + 1)),
    "narrow cuts": ("cuts", lambda cuts: replace(cuts, most_mw=(cuts.least_mw + cuts.most_mw) / 2)),
    "few cuts": ("cuts", lambda cuts: replace(cuts, tap=0 * cuts.tap + 99)),
    "narrow pricings": ("pricings", lambda each: replace(each, hi=each.lo)),
    "weightless pricings": ("pricings", lambda each: replace(each, weight=0 * each.weight)),
    "one tree for all periods": ("pricings", lambda each: replace(each, root=0 * each.root)),
    "no pricings": ("pricings", lambda each: take(each, slice(0))),
    "empty pieces": ("pieces", lambda nodes: replace(nodes, axis=np.where(nodes.axis < 0, -2, nodes.axis))),
    "empty leaves": ("nodes", lambda nodes: replace(nodes, axis=np.where(nodes.axis < 0, -2, nodes.axis))),
}


@pytest.mark.parametrize("name", FORGERIES)
def test_a_forged_proof_proves_nothing(name):
    schedule = next(each for each in map(solved, range(20)) if each.exists and len(each.periods) > 2)
    part, change = FORGERIES[name]
    forged = replace(schedule.proof, **{part: change(getattr(schedule.proof, part))})
    assert schedule_bound(schedule.periods, forged) == np.inf
