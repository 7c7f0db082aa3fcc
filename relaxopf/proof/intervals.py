"""Interval arithmetic on arrays, rounded outwards (docs/certificates.md, "Rounding")."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from relaxopf.model.arrays import Floats

_ULPS = 2.0**-50  # eight roundings
_TINY = 1e-300  # covers underflow


def rounding_bound(operations: int) -> float:
    """Relative error bound of an expression of sums and products that is ``operations`` deep, doubled."""
    return (operations + 32) * 2.0**-52


@dataclass(frozen=True, eq=False)
class Interval:
    """Encloses an array of reals. NaN carries no information: every test on it fails."""

    lo: Floats
    hi: Floats

    def __getitem__(self, index: Any) -> Interval:
        return Interval(self.lo[index], self.hi[index])

    def __setitem__(self, index: Any, other: Interval) -> None:
        self.lo[index], self.hi[index] = other.lo, other.hi

    def copy(self) -> Interval:
        return Interval(self.lo.copy(), self.hi.copy())

    @property
    def magnitude(self) -> Floats:
        return np.maximum(-self.lo, self.hi)

    def meet(self, other: Interval) -> Interval:
        return Interval(np.fmax(self.lo, other.lo), np.fmin(self.hi, other.hi))

    def __neg__(self) -> Interval:
        return Interval(-self.hi, -self.lo)

    def __add__(self, other: Interval) -> Interval:
        return outward(self.lo + other.lo, self.hi + other.hi)

    def __sub__(self, other: Interval) -> Interval:
        return outward(self.lo - other.hi, self.hi - other.lo)

    def __mul__(self, other: Interval) -> Interval:
        a, b, c, d = self.lo * other.lo, self.lo * other.hi, self.hi * other.lo, self.hi * other.hi
        return outward(
            np.minimum(np.minimum(a, b), np.minimum(c, d)), np.maximum(np.maximum(a, b), np.maximum(c, d))
        )

    def inverse(self) -> Interval:
        """``1 / self`` where that is positive throughout; NaN elsewhere."""
        positive = np.where(self.lo > 0, 1.0, np.nan)
        return outward(positive / self.hi, positive / self.lo)


def outward(lo: Floats, hi: Floats) -> Interval:
    """An interval whose ends were each computed with up to six roundings."""
    return Interval(lo - (_ULPS * np.abs(lo) + _TINY), hi + (_ULPS * np.abs(hi) + _TINY))


def exactly(values: Floats) -> Interval:
    return Interval(values, values)


def rounded(values: Floats) -> Interval:
    """Holds a product or quotient of exact numbers, computed with up to six roundings."""
    return outward(values, values)


def stack(*parts: Interval) -> Interval:
    return Interval(np.concatenate([part.lo for part in parts]), np.concatenate([part.hi for part in parts]))


def squared_norm(p: Interval, q: Interval) -> Interval:
    """``p^2 + q^2``."""
    near_p, near_q = (np.maximum(np.maximum(part.lo, -part.hi), 0) for part in (p, q))
    return outward(near_p**2 + near_q**2, p.magnitude**2 + q.magnitude**2)
