"""Wind levels from a forecast, the rows that they span, and the cell of winds that selects each row."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import betainc, betaincinv

from relaxopf.model.arrays import Floats, Ints
from relaxopf.model.problem import Feeder

Levels = tuple[Floats, ...]
"""For each station its levels in MW, ascending from zero to its rating. Neighbours may coincide.
The stations of a group have equally many, and a firm unit has one."""

_EDGE_PU = 0.01


@dataclass(frozen=True, eq=False)
class Forecast:
    """One horizon's forecast, a value a station, and the number of levels to draw from it."""

    mean_mw: Floats
    sigma_pu: Floats
    levels: int


def beta_shapes(mean_pu: Floats, sigma_pu: Floats) -> tuple[Floats, Floats]:
    """Shapes ``a, b`` of the Beta with this mean and deviation.

    Near calm or full output no such Beta exists. There the mean is kept, at least 1% from either end,
    and the smaller shape is 1: the widest Beta with that mean whose density stays finite.
    """
    total = mean_pu * (1 - mean_pu) / sigma_pu**2 - 1
    exists = total > 1e-9
    mean = np.where(exists, mean_pu, np.clip(mean_pu, _EDGE_PU, 1 - _EDGE_PU))
    total = np.where(exists, total, 1 / np.minimum(mean, 1 - mean))
    return mean * total, (1 - mean) * total


def pooled(forecast: Forecast, feeder: Feeder) -> tuple[Floats, Floats]:
    """Each station's mean and deviation as shares of its rating: those of its group. Firm units get 0.5."""
    group, firm = feeder.controls.group, feeder.controls.firm

    def total(values: Floats) -> Floats:
        return np.bincount(group, values)[group]

    mean = total(forecast.mean_mw) / total(np.where(firm, 1, feeder.rated_mw))
    sigma = total(forecast.sigma_pu) / total(np.ones(len(group)))
    return np.where(firm, 0.5, mean), np.where(firm, 0.5, sigma)


def wind_levels(feeder: Feeder, forecast: Forecast) -> Levels:
    """The Beta's quantiles at ``0, 1/(N-1), ..., 1``, to a milliwatt; for a firm unit, its forecast alone."""
    a, b = beta_shapes(*pooled(forecast, feeder))
    inner = betaincinv(
        a[:, None], b[:, None], np.arange(1, forecast.levels - 1) * (1 / (forecast.levels - 1))
    )
    rated, levels = feeder.rated_mw[:, None], np.zeros((len(a), forecast.levels))
    levels[:, 1:-1] = np.maximum.accumulate(np.minimum((inner * rated).round(9), rated), axis=1)
    levels[:, -1:] = rated
    return tuple(
        np.array([mean], float) if firm else level
        for level, firm, mean in zip(levels, feeder.controls.firm, forecast.mean_mw, strict=True)
    )


def table_shape(feeder: Feeder, levels: Levels) -> tuple[int, ...]:
    """The number of levels of each group; a table has a row for each combination."""
    return tuple(len(levels[station]) for station in _leads(feeder))


def row_winds(feeder: Feeder, levels: Levels) -> Floats:
    """Rows x stations: highest wind first, the last group changing fastest."""
    shape = table_shape(feeder, levels)
    row = np.arange(math.prod(shape))
    from_top = [row // math.prod(shape[group + 1 :]) % count for group, count in enumerate(shape)]
    winds = np.empty((len(row), len(levels)))
    for station, group in enumerate(feeder.controls.group):
        winds[:, station] = levels[station][::-1][from_top[group]]
    return winds


def next_levels_down(feeder: Feeder, levels: Levels) -> Floats:
    """Rows x stations. A wind selects a row if, in each group, some station lies above this."""
    return row_winds(feeder, tuple(np.concatenate([level[:1], level[:-1]]) for level in levels))


def cell_floors(feeder: Feeder, levels: Levels) -> Floats:
    """Rows x stations. A row's cell runs from here up to its own wind: from zero, in a group of several."""
    group = feeder.controls.group
    return np.where(np.bincount(group)[group] > 1, 0.0, next_levels_down(feeder, levels))


def select_rows(feeder: Feeder, levels: Levels, wind_mw: Floats) -> Ints:
    """Zero-based rows for winds (cases x stations) from zero to the rating.

    Each station rounds up to a level, and a group takes the highest of its stations'.
    """
    shape = table_shape(feeder, levels)
    reached = np.zeros((len(shape), len(wind_mw)), int)
    for station in np.flatnonzero(~feeder.controls.firm):
        group = feeder.controls.group[station]
        reached[group] = np.maximum(reached[group], np.searchsorted(levels[station], wind_mw[:, station]))
    row = np.zeros(len(wind_mw), int)
    for count, level in zip(shape, reached, strict=True):
        row = row * count + (count - 1 - level)
    return row


def cell_probabilities(feeder: Feeder, levels: Levels, forecast: Forecast) -> Floats:
    """The chance that each row is selected, if groups are independent and each one's stations move as one."""
    lead = [station for station in _leads(feeder) if not feeder.controls.firm[station]]
    a, b = (shape[lead] for shape in beta_shapes(*pooled(forecast, feeder)))
    ends = row_winds(feeder, levels), next_levels_down(feeder, levels)
    below = [betainc(a, b, wind[:, lead] / feeder.rated_mw[lead]) for wind in ends]
    return (below[0] - below[1]).prod(axis=1)


@lru_cache(maxsize=8)
def _leads(feeder: Feeder) -> Ints:
    """The first station of each group."""
    return np.unique(feeder.controls.group, return_index=True)[1]
