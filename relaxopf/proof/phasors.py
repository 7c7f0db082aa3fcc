"""Enclosures of complex numbers that keep their dependence on the controls (docs/meshed.md, "Phasors")."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from relaxopf.model.arrays import Complexes, Floats, Ints
from relaxopf.proof.intervals import Interval, rounding_bound
from relaxopf.proof.linear import TINY, IntervalMatrix

_TINY = 1e-300  # covers underflow


@dataclass(frozen=True, eq=False)
class Phasors:
    """Each number is within ``radius`` of ``centre + sum(slopes[k] * e[k])``.

    The real ``e[k]``, from -1 to 1, say where each control is in its range. They are the same for all the
    numbers of a column, in every operand. Without slopes this is a disc. NaN carries no information.
    """

    centre: Complexes
    radius: Floats
    slopes: Complexes  # has one more axis, in front

    def __getitem__(self, rows: Any) -> Phasors:
        return Phasors(self.centre[rows], self.radius[rows], self.slopes[:, rows])

    @cached_property
    def reach(self) -> Floats:
        """The largest distance from the centre."""
        return (self.radius + np.abs(self.slopes).sum(axis=0)) * (1 + rounding_bound(len(self.slopes)))

    @cached_property
    def magnitude(self) -> Floats:
        return (np.abs(self.centre) + self.reach) * (1 + rounding_bound(0))

    def conj(self) -> Phasors:
        return Phasors(self.centre.conj(), self.radius, self.slopes.conj())

    def scaled(self, factor: Complexes) -> Phasors:
        """``factor * self``; the factor may be a few roundings off."""
        size = np.abs(factor)
        return _widened(factor * self.centre, size * self.radius, factor * self.slopes, size * self.magnitude)

    def __mul__(self, other: Phasors) -> Phasors:
        """``(a + d)(b + e) = ab + (ae + bd) + de``."""
        a, b = self.centre, other.centre
        radius = np.abs(a) * other.radius + np.abs(b) * self.radius + self.reach * other.reach
        return _widened(a * b, radius, a * other.slopes + b * self.slopes, self.magnitude * other.magnitude)

    def less(self, rows: Ints, other: Phasors) -> Phasors:
        """With each row of ``other`` taken off one of these ``rows``, which may recur."""
        centre, radius, slopes, size = (
            part.copy() for part in (self.centre, self.radius, self.slopes, self.magnitude)
        )
        for at, row in enumerate(rows):
            centre[row] -= other.centre[at]
            slopes[:, row] -= other.slopes[:, at]
            radius[row] += other.radius[at]
            size[row] += other.magnitude[at]
        return Phasors(centre, radius + rounding_bound(len(rows)) * size + _TINY, slopes)

    def inverse(self, floor: Floats) -> Phasors:
        """``1 / self`` for numbers of magnitude at least ``floor``, which may be zero.

        ``1 / (c + d) = 1 / c - d / c^2 + d^2 / (c^2 (c + d))``, or simply within ``1 / floor`` of zero.
        """
        size = np.abs(self.centre)
        floor = np.fmax(floor, size * (1 - rounding_bound(0)) - self.reach)
        centre, radius = 1 / self.centre, self.radius / size / size + (self.reach / size) ** 2 / floor
        most = (1 + self.reach / size) / size + radius
        near = _widened(centre, radius, -self.slopes * centre * centre, most)
        return near.where(near.reach < 1 / floor, _widened(0 * floor, 1 / floor, np.zeros(1), 1 / floor))

    def where(self, keep: Any, other: Phasors) -> Phasors:
        pairs = (self.centre, other.centre), (self.radius, other.radius), (self.slopes, other.slopes)
        return Phasors(*(np.where(keep, kept, others) for kept, others in pairs))

    def part(self, which: Any) -> Interval:
        """The range of ``np.real`` or ``np.imag``."""
        half = self.radius + np.abs(which(self.slopes)).sum(axis=0)
        half = half + rounding_bound(len(self.slopes)) * self.magnitude
        return Interval(which(self.centre) - half, which(self.centre) + half)

    def with_slopes(self, count: int) -> Phasors:
        """The disc around each number, with ``count`` slopes of zero."""
        return Phasors(self.centre, self.reach, np.zeros((count, *self.centre.shape), complex))


def mapped(matrix: IntervalMatrix, x: Phasors) -> Phasors:
    """``matrix @ x``."""
    radius = matrix.radius(x.radius, x.magnitude) + TINY
    return Phasors(matrix.matrix @ x.centre, radius, matrix.matrix @ x.slopes)


def stacked(first: Phasors, second: Phasors) -> Phasors:
    """The rows of both."""
    centre, radius = (
        np.concatenate([first.centre, second.centre]),
        np.concatenate([first.radius, second.radius]),
    )
    return Phasors(centre, radius, np.concatenate([first.slopes, second.slopes], axis=1))


def discs(centre: Complexes, radius: Floats) -> Phasors:
    """Phasors without slopes."""
    return Phasors(centre, radius, np.zeros((0, *centre.shape), complex))


def _widened(centre: Complexes, radius: Floats, slopes: Complexes, size: Floats) -> Phasors:
    """Phasors whose parts took a few roundings each, and have magnitudes that sum to at most ``size``."""
    return Phasors(centre, radius + rounding_bound(0) * size + _TINY, slopes)
