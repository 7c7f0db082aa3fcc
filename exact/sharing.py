"""More wind only widens the box of controls, so the rows of one problem can share points and bounds."""

from __future__ import annotations

import numpy as np

from relaxopf.exact.local.points import Points, better
from relaxopf.model.arrays import Bools, Floats, Ints, take
from relaxopf.model.problem import Problem

_BLOCK = 256  # rows that are compared with all others at a time


def within_wind(problem: Problem, wind_mw: Floats, rows: Ints | slice, injection_mw: Floats) -> Bools:
    """``rows`` x all rows: whether the one's wind allows the other's injections, in the same problem."""
    source = problem.sources(len(wind_mw))
    within = source == source[rows, None]
    for station in range(wind_mw.shape[1]):
        within &= injection_mw[:, station] <= wind_mw[rows, station, None]
    return within


def shared_points(problem: Problem, points: Points, wind_mw: Floats) -> Points:
    """Each row takes the best point of any row, if its own wind allows it."""
    allowed = within_wind(problem, wind_mw, slice(None), points.control) & points.feasible
    source = np.where(allowed, points.value, -np.inf).argmax(axis=1)
    rows = np.flatnonzero(allowed.any(axis=1) & (source != np.arange(len(source))))
    return better(points, rows, take(points, source[rows]))[0] if len(rows) else points


def leaders(problem: Problem, wind_mw: Floats, value: Floats, gap: float) -> Ints:
    """For each row the windiest one whose box holds its own, and whose ``value`` is no higher than its own
    by more than ``gap``. A bound for that row serves both. A leader is its own."""
    total_mw, cutoff, leader = wind_mw.sum(axis=1), problem.cutoff(value, gap), np.empty(len(value), int)
    for rows in (slice(first, first + _BLOCK) for first in range(0, len(value), _BLOCK)):
        covers = within_wind(problem, -wind_mw, rows, -wind_mw) & (value <= cutoff[rows, None])
        leader[rows] = np.where(covers, total_mw, -np.inf).argmax(axis=1)
    return np.where(leader[leader] == leader, leader, np.arange(len(leader)))
