"""Dual vectors in little space, without loss (docs/certificates.md, "Format").

The vectors of a table's rows are close to combinations of a few. So a file holds such a guess, and how many
steps of single precision each entry lies from it. No proof rests on this: any vector gives a true bound.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpstrf

from relaxopf.model.arrays import Floats, Ints

MAX_TERMS = 32
_CLOSE = 2.0**-21  # of the largest entry: what is left by then is mostly rounding


@dataclass(frozen=True, eq=False)
class Packed:
    left: Floats  # terms x vectors
    right: Floats  # terms x entries
    steps: Ints  # 4 x vectors x entries: the bytes, lowest first, of each one's place in 0, -1, 1, -2, ...


def packed(duals: Floats) -> Packed | None:
    """None where no short guess is good."""
    most = min(MAX_TERMS, duals.size // (2 * sum(duals.shape) + 1))
    if duals.dtype != np.float32 or most < 8 or not np.abs(duals).max() < 1e30:
        return None
    turned = len(duals) > duals.shape[1]
    wide = (duals.T if turned else duals).astype(float)
    gram = wide @ wide.T
    # Cholesky's method with pivots takes the line that the earlier ones leave most of, again and again.
    factor, order, rank, _ = dpstrf(gram, tol=(_CLOSE * np.abs(wide).max()) ** 2, lower=True)
    if not 0 < rank <= most:
        return None
    weights = np.tril(factor[:, :rank])
    basis = solve_triangular(weights[:rank], wide[order[:rank] - 1], lower=True, check_finite=False)
    pair = weights[np.argsort(order)].T.astype(np.float32), basis.astype(np.float32)
    terms = pair[::-1] if turned else pair
    steps = duals.view(np.int32) - _guess(*terms)
    counted = np.ascontiguousarray((steps << 1) ^ (steps >> 31), "<i4")
    return Packed(*terms, np.moveaxis(counted.view(np.uint8).reshape(*steps.shape, 4), 2, 0))


def unpacked(parts: Packed) -> Floats:
    counted = np.stack(list(parts.steps), axis=2).view("<u4")[:, :, 0]
    steps = (counted >> 1).astype(np.int32) ^ -(counted & 1).astype(np.int32)
    return (steps + _guess(parts.left, parts.right)).view(np.float32)


def _guess(left: Floats, right: Floats) -> Ints:
    """The bits of ``left.T @ right`` in single precision; summed term by term, so alike on every machine."""
    total = np.zeros((left.shape[1], right.shape[1]))
    with np.errstate(all="ignore"):
        for column, line in zip(left.astype(float), right.astype(float), strict=True):
            total += np.dot(column[:, None], line[None])
        return total.astype(np.float32).view(np.int32)
