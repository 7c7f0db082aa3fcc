"""More wind only widens the box of controls, so the rows of one problem can share points and bounds."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from relaxopf.exact.local.points import Points, better
from relaxopf.model.arrays import Bools, Floats, Ints, peers, take
from relaxopf.model.problem import Problem


def shared_points(problem: Problem, points: Points, wind_mw: Floats) -> Points:
    """Each row takes the best point of any row, if its own wind allows it."""
    source, value = np.arange(len(wind_mw)), points.value
    for rows, others, allowed in within_wind(problem, wind_mw, points.control):
        earned = np.where(allowed, value[others], -np.inf)
        source[rows] = np.where(earned.max(axis=1) > value[rows], _best(others, earned), rows)
    rows = np.flatnonzero(source != np.arange(len(source)))
    return better(points, rows, take(points, source[rows]))[0] if len(rows) else points


def leaders(problem: Problem, wind_mw: Floats, value: Floats, gap: float) -> Ints:
    """For each row the windiest one whose box holds its own, and whose ``value`` is no higher than its own
    by more than ``gap``. A bound for that row serves both. A leader is its own."""
    total_mw, cutoff, leader = wind_mw.sum(axis=1), problem.cutoff(value, gap), np.empty(len(value), int)
    for rows, others, wider in within_wind(problem, -wind_mw, -wind_mw):
        covers = wider & (value[others] <= cutoff[rows, None])
        leader[rows] = _best(others, np.where(covers, total_mw[others], -np.inf))
    return np.where(leader[leader] == leader, leader, np.arange(len(leader)))


def within_wind(
    problem: Problem, wind_mw: Floats, injection_mw: Floats
) -> Iterator[tuple[Ints, Ints, Bools]]:
    """Some rows at a time: those, each one's problem's rows, and whether its wind allows their injections."""
    for rows, others in peers(problem.sources(len(wind_mw))):
        within = np.ones(others.shape, bool)
        for station in range(wind_mw.shape[1]):
            within &= injection_mw[:, station][others] <= wind_mw[rows, station, None]
        yield rows, others, within


def _best(others: Ints, score: Floats) -> Ints:
    return others[np.arange(len(others)), score.argmax(axis=1)]
