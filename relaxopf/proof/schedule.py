"""What bounds a schedule's total (docs/schedule.md, "The bound"). The search and the checker both call this.

Regions are over the tied axes of ``Periods``: each store's injection, then the tap.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from relaxopf.model.arrays import Bools, Floats, Ints, take
from relaxopf.model.periods import Periods
from relaxopf.model.problem import Override, Problem
from relaxopf.model.storage import Stores
from relaxopf.proof.bounds import proved_bounds
from relaxopf.proof.certificate import Certificate
from relaxopf.proof.intervals import rounding_bound
from relaxopf.proof.trees import LEAF, Nodes, Region, tree_bounds, walk


@dataclass(frozen=True, eq=False)
class PeriodCuts:
    """Each says that ``weight * objective - slope . u <= bound`` for every feasible control of its period
    whose stores' injections ``u`` lie from ``least_mw`` to ``most_mw``, and whose tap is ``tap``."""

    period: Ints
    tap: Ints  # -1 for any
    least_mw: Floats  # cuts x stores, like the next two
    most_mw: Floats
    slope: Floats
    weight: Floats  # 1, or 0 for a proof of infeasibility
    bound: Floats  # -inf if there is no such control


@dataclass(frozen=True, eq=False)
class Pricings:
    """Each bounds the schedules in its region, by a price on each store's energy in each period."""

    lo: Floats  # pricings x periods x tied axes
    hi: Floats
    weight: Floats
    price: Floats  # pricings x periods x stores
    root: Ints  # pricings x periods: the tree that splits that period's region into pieces


@dataclass(frozen=True, eq=False)
class ScheduleProof:
    nodes: Nodes  # one tree from node 0, over each period's tied axes in turn; a leaf cites a pricing
    pricings: Pricings
    pieces: Nodes  # the pricings' trees; a leaf cites a cut
    cuts: PeriodCuts
    rows: Certificate  # with a row a cut


def schedule_bound(periods: Periods, proof: ScheduleProof) -> float:
    """No feasible schedule earns more. ``-inf`` proves that there is none; ``inf`` nothing."""
    cuts = replace(
        proof.cuts, bound=np.where(_hold(periods, proof.cuts, proof.rows), proof.cuts.bound, np.inf)
    )
    pricings, count = proof.pricings, len(proof.pricings.weight)
    whole = Region(*(end.reshape(1, -1) for end in periods.tied_box))
    leaves = walk(proof.nodes, np.zeros(1, int), whole, np.tile(integer_axes(periods), len(periods)))
    link = proof.nodes.link[leaves.node]
    if not count or not ((proof.nodes.axis[leaves.node] == LEAF) & (link >= 0) & (link < count)).all():
        return np.inf
    bounds = np.array([pricing_bound(periods, take(pricings, at), proof.pieces, cuts) for at in range(count)])
    lo, hi = (end.reshape(count, -1)[link] for end in (pricings.lo, pricings.hi))
    covered = ((lo <= leaves.region.lo) & (leaves.region.hi <= hi)).all(axis=1)
    bound = float(tree_bounds(leaves, np.where(covered, bounds[link], np.inf))[0])
    return np.inf if np.isnan(bound) else bound


def integer_axes(periods: Periods) -> Bools:
    return periods.feeder.controls.integer[periods.tied]


def cut_problem(periods: Periods, cuts: PeriodCuts) -> Problem:
    """With a case a cut, whose objective is the cut's left side."""
    problem, feeder, count = periods.batch[cuts.period], periods.feeder, len(cuts.period)
    least, most = (np.tile(end, (count, 1)) for end in (feeder.controls.min_mw, feeder.rated_mw))
    cost, stores = np.outer(cuts.weight, feeder.controls.cost_per_mwh), feeder.stores.station
    least[:, stores], most[:, stores] = cuts.least_mw, cuts.most_mw
    cost[:, stores] += cuts.slope
    return replace(
        problem,
        active_per_mwh=cuts.weight * problem.active_per_mwh,
        reactive_per_mvarh=cuts.weight * problem.reactive_per_mvarh,
        fixed_tap=cuts.tap,
        source=np.arange(count),
        override=Override(least, most, cost, np.zeros(count)),
    )


def _hold(periods: Periods, cuts: PeriodCuts, rows: Certificate) -> Bools:
    """Which cuts their rows' trees prove, at their periods' own winds."""
    sound = (cuts.period >= 0) & (cuts.period < len(periods)) & np.isin(cuts.weight, (0, 1))
    sound &= (cuts.tap >= -1) & (cuts.tap < len(periods.feeder.taps_pu))
    sound &= (rows.row_tree >= 0) & (rows.row_tree < len(rows.trees.root))
    if len(at := np.flatnonzero(sound)):
        trees = replace(take(rows.trees, rows.row_tree[at]), wind_mw=periods.wind_mw[cuts.period[at]])
        problem, claim = cut_problem(periods, take(cuts, at)), cuts.bound[at]
        sound[at] = proved_bounds(problem, replace(rows, trees=trees), claim) <= claim
    return sound


def pricing_bound(periods: Periods, pricing: Pricings, pieces: Nodes, cuts: PeriodCuts) -> float:
    """Of one line of ``Pricings``, given that the cuts hold."""
    feeder, integer = periods.feeder, integer_axes(periods)
    if pricing.weight not in (0, 1) or (np.array([pricing.lo, pricing.hi])[..., integer] % 1).any():
        return np.inf
    leaves = walk(pieces, pricing.root, Region(pricing.lo, pricing.hi), integer)
    period, link = leaves.tree, pieces.link[leaves.node]
    cites = (pieces.axis[leaves.node] == LEAF) & (link >= 0) & (link < len(cuts.period))
    if not (leaves.whole.all() and cites.all()):
        return np.inf
    cited = take(cuts, link)
    bounds = piece_bounds(feeder.stores, cited, leaves.region, pricing.price[period])
    bounds[~serves(cited, period, leaves.region, float(pricing.weight))] = np.inf

    taps, value = np.arange(len(feeder.taps_pu)), np.full((len(periods), len(feeder.taps_pu)), -np.inf)
    has_tap = (leaves.region.lo[:, -1:] <= taps) & (taps <= leaves.region.hi[:, -1:])
    np.maximum.at(value, period, np.where(has_tap, bounds[:, None], -np.inf))
    bound = lagrangian(periods, value, pricing.price, float(pricing.weight))
    return bound if pricing.weight else -np.inf if bound < 0 else np.inf


def serves(cuts: PeriodCuts, period: Ints, piece: Region, weight: float) -> Bools:
    """Whether each cut speaks of every control of its piece."""
    within = ((cuts.least_mw <= piece.lo[:, :-1]) & (piece.hi[:, :-1] <= cuts.most_mw)).all(axis=1)
    at_tap = (cuts.tap == -1) | ((piece.lo[:, -1] == cuts.tap) & (piece.hi[:, -1] == cuts.tap))
    return within & at_tap & (cuts.period == period) & ((cuts.weight == weight) | (cuts.bound == -np.inf))


def piece_bounds(stores: Stores, cuts: PeriodCuts, piece: Region, price: Floats) -> Floats:
    """On ``weight * objective - price . drain`` in each piece. What a store adds to its cut is linear on
    either side of zero, so it is highest there or at an end."""
    lo, hi = piece.lo[:, :-1], piece.hi[:, :-1]
    corners = np.array([lo, hi, np.clip(0, lo, hi)])
    earned, drained = cuts.slope * corners, price * stores.drain_mw(corners)
    size = (np.abs(earned) + np.abs(drained)).max(axis=0).sum(axis=1)
    size += np.abs(np.where(np.isfinite(cuts.bound), cuts.bound, 0))
    return cuts.bound + (earned - drained).max(axis=0).sum(axis=1) + rounding_bound(len(stores)) * size


def lagrangian(periods: Periods, value: Floats, price: Floats, weight: float) -> float:
    """The bound on ``weight * total``, if ``value`` (periods x taps) bounds each period as a piece's does."""
    if not (value < np.inf).all():
        return np.inf
    stores, step_cost = periods.feeder.stores, weight * periods.feeder.tap_cost
    rise, limits = np.diff(price, axis=0, append=0 * price[:1]), stores.energy_limits(len(periods))
    stored = (price[0] * stores.initial_mwh).sum() + np.maximum(rise * limits[0], rise * limits[1]).sum()
    earned = to_go(periods.hours * value, step_cost)[0, 0]

    size = periods.hours * np.abs(np.where(np.isfinite(value), value, 0)).max(axis=1).sum()
    size += 2 * step_cost * value.size + 3 * (np.abs(price) * stores.energy_mwh).sum()
    return float(earned + stored + rounding_bound(len(periods) * (4 + len(stores))) * size + 1e-100)


def to_go(money: Floats, step_cost: float) -> Floats:
    """The most that the periods from each one on earn, given the tap before it; a last line holds zeros.

    ``money`` is periods x taps. The first period's tap is free.
    """
    ahead, climb = np.zeros((len(money) + 1, money.shape[1])), step_cost * np.arange(money.shape[1])
    for period in reversed(range(len(money))):
        here = money[period] + ahead[period + 1]
        down = np.maximum.accumulate(here + climb) - climb
        up = np.maximum.accumulate((here - climb)[::-1])[::-1] + climb
        ahead[period] = np.maximum(down, up) if period else here.max()
    return ahead
