"""The few interval operations that a case's coefficients need (docs/opf.md, "Rounding")."""

from __future__ import annotations

import numpy as np

from relaxopf.model.arrays import Floats
from relaxopf.proof.intervals import Interval, outward, rounding_bound

_TRIG_ERROR = 2.0**-48  # allowed to numpy's sine and cosine: 32 units in the last place


def above(size: Floats, terms: int = 0) -> Floats:
    """Above a short expression in numbers that are not negative, with sums of up to ``terms`` of them."""
    return size * (1 + rounding_bound(terms)) + 1e-150


def within(reach: Floats) -> Interval:
    return Interval(-reach, reach)


def radians(lo_deg: Floats, hi_deg: Floats) -> Interval:
    return outward(lo_deg * (np.pi / 180), hi_deg * (np.pi / 180))


def cos(angle: Interval) -> Interval:
    return _wave(np.cos(angle.lo), np.cos(angle.hi), angle, peak=0.0)


def sin(angle: Interval) -> Interval:
    return _wave(np.sin(angle.lo), np.sin(angle.hi), angle, peak=0.25)


def _wave(first: Floats, last: Floats, angle: Interval, peak: float) -> Interval:
    """The range is that of the ends, unless a crest (at ``peak`` turns) or a trough may lie between."""
    margin = 1e-12 * (1 + angle.magnitude)

    def passes(turns: float) -> Floats:
        return np.floor(angle.hi / (2 * np.pi) - turns + margin) >= angle.lo / (2 * np.pi) - turns - margin

    lo = np.where(passes(peak + 0.5), -1, np.minimum(first, last) - _TRIG_ERROR)
    return Interval(lo, np.where(passes(peak), 1, np.maximum(first, last) + _TRIG_ERROR))
