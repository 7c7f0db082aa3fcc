"""Matrices that are known to within an error: their products and inverses (docs/certificates.md, "Rounding").

Every enclosure of a linear map, real or complex, rests on ``IntervalMatrix.radius``.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from relaxopf.model.arrays import Floats, Matrix, fastest
from relaxopf.proof.intervals import Interval, rounding_bound

TINY = 1e-100
"""Covers the underflow of a product with a vector, and is too large to cause one."""

_DENSE_ENTRIES = 250_000
_BLOCK = 256  # rows of an inverse that are held at a time


@dataclass(frozen=True, eq=False)
class IntervalMatrix:
    """Each true entry is within ``error + relative * abs(matrix)`` of that of ``matrix``."""

    matrix: Matrix
    error: Matrix | None = None
    relative: float = 0.0

    def __getitem__(self, index: Any) -> IntervalMatrix:
        return IntervalMatrix(
            self.matrix[index], None if self.error is None else self.error[index], self.relative
        )

    @property
    def transposed(self) -> IntervalMatrix:
        return IntervalMatrix(self.matrix.T, None if self.error is None else self.error.T, self.relative)

    @cached_property
    def absolute(self) -> Matrix:
        return abs(self.matrix)

    @property
    def whole_error(self) -> Matrix:
        return (
            self.relative * self.absolute
            if self.error is None
            else self.relative * self.absolute + self.error
        )

    @cached_property
    def _rounding(self) -> float:
        """Covers one product with the matrix and one with its magnitudes. Zeros add without an error."""
        terms = int(np.max((self.matrix != 0).sum(axis=1), initial=0))
        return rounding_bound(terms * (2 if np.iscomplexobj(self.matrix) else 1))

    def radius(self, spread: Matrix, size: Matrix) -> Matrix:
        """How far ``true @ x`` can be from the rounded ``matrix @ centre``, but for underflow.

        ``x`` is within ``spread`` of ``centre``, and none of the three is larger than ``size``. It is
        ``matrix (x - centre) + (true - matrix) x``, and the rounding.
        """
        radius = self.absolute @ (spread + (self.relative * (1 + self._rounding) + self._rounding) * size)
        if self.error is None:
            return radius
        return radius + (self.error @ size) * (1 + rounding_bound(self.matrix.shape[1]))

    def __matmul__(self, x: Interval) -> Interval:
        centre, radius = self.matrix @ ((x.lo + x.hi) / 2), self.radius((x.hi - x.lo) / 2, x.magnitude) + TINY
        return Interval(centre - radius, centre + radius)

    def after(self, first: IntervalMatrix) -> IntervalMatrix:
        """The product ``self @ first``. It is sparse if both are."""
        spread = first.whole_error
        spread = spread + 1e-300 * ((first.absolute + spread) != 0)  # a share of a tiny entry may underflow
        size = first.absolute + spread
        terms = ((self.absolute + self.whole_error) != 0) * 1.0 @ ((size != 0) * 1.0)  # each may underflow
        return IntervalMatrix(self.matrix @ first.matrix, self.radius(spread, size) + terms * 1e-300)


def rounded_matrix(matrix: Matrix, operations: int) -> IntervalMatrix:
    """A sparse matrix whose entries each took up to this many roundings."""
    return IntervalMatrix(sparse.csr_array(matrix), relative=rounding_bound(operations))


def linear_map(matrix: Matrix) -> IntervalMatrix:
    """A sparse matrix of the model, in the form that multiplies fastest."""
    return IntervalMatrix(fastest(matrix), relative=rounding_bound(4 * max(matrix.shape)))


@dataclass(frozen=True, eq=False)
class Product:
    """Of matrices that are kept apart; the first is applied first."""

    factors: tuple[IntervalMatrix, ...]

    def __matmul__(self, x: Interval) -> Interval:
        for factor in self.factors:
            x = factor @ x
        return x

    def roughly(self, x: Floats) -> Floats:
        """In floating point, with no bound on the error."""
        for factor in self.factors:
            x = factor.matrix @ x
        return x

    @cached_property
    def transposed(self) -> Product:
        return Product(tuple(factor.transposed for factor in self.factors[::-1]))


def product(second: IntervalMatrix, first: IntervalMatrix) -> Product:
    """``second @ first``. Large sparse factors stay apart, as their product would be dense."""
    if sparse.issparse(first.matrix) and second.matrix.shape[0] * first.matrix.shape[1] > _DENSE_ENTRIES:
        return Product((first, second))
    whole = second.after(first)
    parts = (part.toarray() if sparse.issparse(part) else part for part in (whole.matrix, whole.whole_error))
    return Product((IntervalMatrix(*parts),))


@dataclass(frozen=True, eq=False)
class _Outer:
    """The matrix ``column[i] * row[j]``, as far as an inverse's error is used."""

    column: Floats
    row: Floats

    def __getitem__(self, rows: Any) -> _Outer:
        return _Outer(self.column[rows], self.row)

    def __matmul__(self, x: Floats) -> Floats:
        return self.column[:, None] * (self.row @ x)


def verified_inverse(of: IntervalMatrix, columns: int) -> IntervalMatrix | None:
    """The first columns of a sparse matrix's inverse; None if it cannot be shown regular.

    Take any ``R``, and ``E = 1 - R M``. If no row sum of ``|E|``, its *defect*, is above a half, then ``M``
    is regular and its inverse is ``R + E M^-1``. So no entry is above twice the largest of ``R``'s column,
    and each is within its row's defect times that of ``R``'s.
    """
    count = of.matrix.shape[0]
    try:
        factors = splu(of.matrix.T.tocsc())
    except RuntimeError:
        return None
    inverse, defect = np.empty((count, columns), of.matrix.dtype), np.empty(count)
    unknown = of.whole_error.sum(axis=1) + of.transposed._rounding * of.absolute.sum(axis=1)
    with np.errstate(all="ignore"):
        for start in range(0, count, _BLOCK):
            unit = np.eye(min(_BLOCK, count - start), count, start, dtype=inverse.dtype)
            rows = factors.solve(unit.T).T
            inverse[start : start + _BLOCK] = rows[:, :columns]
            defect[start : start + _BLOCK] = (
                np.abs(unit - rows @ of.matrix).sum(axis=1) + np.abs(rows) @ unknown
            )
    defect = defect * (1 + rounding_bound(2 * count)) + TINY
    if not defect.max() <= 0.5:
        return None
    return IntervalMatrix(inverse, _Outer(defect, 2 * np.abs(inverse).max(axis=0) * (1 + rounding_bound(0))))


def solved(left: IntervalMatrix, right: IntervalMatrix) -> IntervalMatrix | None:
    """``K`` with ``left @ K = right``, for sparse ones. A guess errs by the inverse times its residual."""
    if (inverse := verified_inverse(left, left.matrix.shape[0])) is None:
        return None
    guess, target = inverse.matrix @ right.matrix, right.matrix.toarray()
    guess += inverse.matrix @ (target - left.matrix @ guess)  # a left inverse alone leaves a large residual
    residual = np.abs(target - left.matrix @ guess) + left.radius(0, np.abs(guess))
    residual = (residual + right.whole_error.toarray()) * (1 + rounding_bound(0)) + TINY
    return IntervalMatrix(guess, inverse.radius(residual, residual) + TINY)
