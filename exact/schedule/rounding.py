"""From a mix of columns to a real schedule, and to the splits that would remove what that loses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from relaxopf.exact.schedule.columns import Columns, Pool, best_by_tap
from relaxopf.exact.schedule.master import Mix
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Floats, Ints, join, take
from relaxopf.model.periods import Periods
from relaxopf.model.storage import ENERGY_TOLERANCE
from relaxopf.proof.schedule import to_go
from relaxopf.proof.trees import Region


@dataclass(frozen=True, eq=False)
class Rounded:
    """Arrays have a line a period."""

    mix: Mix
    schedule: Columns | None  # if each period has a control with the mix's drain
    tied: Floats  # of that control, or else of the mix's heaviest column
    loss: Floats  # money that the period earns less than in the mix; inf without such a control
    lo: Floats  # the range of the mix's columns
    hi: Floats


def rounded(pool: Pool, mix: Mix) -> Rounded:
    """Each period keeps the mix's drain. A mixed one is solved again, at the taps of its columns."""
    periods, used, each = pool.periods, mix.columns, np.arange(len(pool.periods))
    lo, hi = np.full((2, len(each), used.tied.shape[1]), np.inf) * [[[1]], [[-1]]]
    np.minimum.at(lo, used.period, used.tied)
    np.maximum.at(hi, used.period, used.tied)
    injection = np.clip(periods.feeder.stores.injection_mw(mix.mean(used.drain_mw)), lo[:, :-1], hi[:, :-1])
    mixed, taps = (lo < hi).any(axis=1), np.arange(len(periods.feeder.taps_pu))
    offered = take(used, ~mixed[used.period])
    if mixed.any():
        period, tap = np.nonzero(mixed[:, None] & (lo[:, -1:] <= taps) & (taps <= hi[:, -1:]))
        found = pool.held(period, tap, injection[period], mix.mean(used.control)[period])
        pool.add(found)
        offered = join([offered, found])

    value, best = best_by_tap(periods, offered, offered.objective)
    solved = value.max(axis=1) > -np.inf
    chosen = best[each, _best_taps(periods, np.where(solved[:, None], value, 0))]
    share, heaviest = best_by_tap(periods, used, mix.share)
    tied, loss = used.tied[heaviest[each, share.argmax(axis=1)]], np.full(len(each), np.inf)
    tied[solved] = offered.tied[chosen[solved]]
    loss[solved] = periods.hours * (mix.mean(used.objective)[solved] - offered.objective[chosen[solved]])
    whole = solved.all() and _keeps_account(periods, tied[:, :-1])
    return Rounded(mix, take(offered, chosen) if whole else None, tied, loss, lo, hi)


def _best_taps(periods: Periods, value: Floats) -> Ints:
    money, step_cost, taps = periods.hours * value, periods.feeder.tap_cost, list[int]()
    for earned in money + to_go(money, step_cost)[1:]:
        moves = np.abs(np.arange(len(earned)) - taps[-1]) if taps else 0
        taps.append(int((earned - step_cost * moves).argmax()))
    return np.array(taps)


def _keeps_account(periods: Periods, injection_mw: Floats) -> bool:
    stores = periods.feeder.stores
    energy, (least, most) = (
        stores.energy_after(injection_mw, periods.hours),
        stores.energy_limits(len(periods)),
    )
    return bool(
        (np.maximum(least - energy, energy - most) <= ENERGY_TOLERANCE / 2 * periods.energy_scale_mwh).all()
    )


def _urgency(periods: Periods, found: Rounded) -> Floats:
    """A mix of taps also hides the cost of their moves."""
    urgency = np.maximum(found.loss, 0) + periods.feeder.tap_cost * (found.hi - found.lo)[:, -1]
    return np.where((found.lo < found.hi).any(axis=1), urgency, -np.inf)


def branch_of(periods: Periods, found: Rounded) -> tuple[int, float] | None:
    """The axis and the value that part the columns of the period that loses most: by tap, sign or power."""
    period = int((urgency := _urgency(periods, found)).argmax())
    if not urgency[period] > 0:
        return None
    lo, hi, mean = found.lo[period], found.hi[period], found.mix.mean(found.mix.columns.tied)[period]
    first, both = period * len(lo), np.maximum(np.minimum(-lo, hi), 0)[:-1]
    if lo[-1] < hi[-1]:
        return first + len(lo) - 1, float(np.clip(np.floor(mean[-1]), lo[-1], hi[-1] - 1))
    stores = periods.feeder.stores
    if (wasted := both * (1 / stores.discharge_efficiency - stores.charge_efficiency)).any():
        return first + int(wasted.argmax()), 0.0
    axis, margin = int((hi - lo).argmax()), TUNING.least_part * (hi - lo).max()
    return first + axis, float(np.clip(mean[axis], lo[axis] + margin, hi[axis] - margin))


def dived(periods: Periods, region: Region, found: Rounded, tolerance: float) -> Region | None:
    """The periods that lose something keep their tap and their stores' signs, and after that their powers."""
    settled = _urgency(periods, found) > TUNING.pricing_gap_share * tolerance / len(periods)
    if not settled.any():
        return None
    lo, hi = np.where(found.tied > 0, np.maximum(region.lo, 0), region.lo), region.hi.copy()
    hi = np.where(found.tied > 0, hi, np.minimum(hi, 0))
    lo[:, -1] = hi[:, -1] = found.tied[:, -1]
    same = ((lo <= found.lo) & (found.hi <= hi)).all(axis=1)
    lo[same] = hi[same] = found.tied[same]
    return Region(np.where(settled[:, None], lo, region.lo), np.where(settled[:, None], hi, region.hi))
