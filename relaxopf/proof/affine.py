"""Affine expressions that carry the rounding error of their own coefficients (docs/opf.md, "Rounding")."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from relaxopf.model.arrays import Bools, Floats, Ints, Matrix
from relaxopf.proof.intervals import Interval, rounding_bound
from relaxopf.proof.linear import IntervalMatrix

Number: TypeAlias = Interval | Floats | float  # a float is exact; an interval holds the true value


@dataclass(frozen=True, eq=False)
class Affine:
    """Rows ``matrix @ (1, x)``. Each true coefficient is within ``error`` of its entry in ``matrix``.

    Write the expression on the left: ``x * interval``, ``x + interval``.
    """

    matrix: Matrix
    error: Matrix

    __array_ufunc__ = None  # so that ``array * expression`` comes here

    def __len__(self) -> int:
        return self.matrix.shape[0]

    def __getitem__(self, rows: Any) -> Affine:
        rows = np.atleast_1d(np.arange(len(self))[rows])
        return Affine(self.matrix[rows], self.error[rows])

    def __neg__(self) -> Affine:
        return Affine(-self.matrix, self.error)

    def __add__(self, other: Affine | Number) -> Affine:
        other = other if isinstance(other, Affine) else self.constant(other)
        total, slack = self.matrix + other.matrix, rounding_bound(0)
        return Affine(total, (self.error + other.error) * (1 + slack) + abs(total) * slack)

    def __sub__(self, other: Affine | Number) -> Affine:
        return self + -(other if isinstance(other, Affine) else self.constant(other))

    def __rsub__(self, other: Floats | float) -> Affine:
        return -self + other

    def __mul__(self, factor: Number) -> Affine:
        """Each row times its factor."""
        centre, radius = _centred(factor, len(self))
        return self.mapped(IntervalMatrix(_diagonal(centre), _diagonal(radius)))

    __radd__, __rmul__ = __add__, __mul__

    def constant(self, value: Number) -> Affine:
        """As many rows as this expression has, equal to ``value``."""
        rows = np.arange(len(self))
        centre, radius = (
            sparse.csr_array((part, (rows, 0 * rows)), shape=self.matrix.shape)
            for part in _centred(value, len(self))
        )
        return Affine(centre, radius)

    def mapped(self, by: IntervalMatrix | Matrix) -> Affine:
        """``by @ self``. A plain matrix is exact."""
        by = by if isinstance(by, IntervalMatrix) else IntervalMatrix(sparse.csr_array(by))
        rows = by.after(IntervalMatrix(self.matrix, self.error))
        return Affine(rows.matrix, rows.error)

    def summed(self, into: Ints, count: int) -> Affine:
        """``count`` rows; row ``k`` is the sum of the rows whose ``into`` is ``k``."""
        rows = np.arange(len(self))
        return self.mapped(sparse.csr_array((np.ones(len(self)), (into, rows)), shape=(count, len(self))))

    def at(self, x: Floats) -> Floats:
        """The value at a point, without its error."""
        return self.matrix @ np.concatenate([[1.0], x])


class Rows:
    """Rows that are written term by term, which is far quicker than by the operations of ``Affine``.

    Each term's value is a product or quotient of exact numbers, or a sum of such without cancellation.
    """

    def __init__(self, count: int, variables: int) -> None:
        self.count, self.variables = count, variables
        self._parts = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]

    def add(self, row: Ints, variable: Ints, value: Floats | float) -> Rows:
        self._parts.append((row, variable + 1, value + np.zeros(len(row))))
        return self

    def shift(self, constant: Floats | float) -> Rows:
        """Add a constant to each row."""
        return self.add(np.arange(self.count), np.full(self.count, -1), constant)

    @staticmethod
    def stacked(parts: Sequence[Rows]) -> Rows:
        whole = Rows(0, parts[0].variables)
        for part in parts:
            whole._parts += [(row + whole.count, column, value) for row, column, value in part._parts]
            whole.count += part.count
        return whole

    def affine(self, kept: Bools | None = None) -> Affine:
        """The rows that are ``kept``. Rows in one variable are summed, and their error is on their sizes."""
        row, column, value = (np.concatenate(each) for each in zip(*self._parts, strict=True))
        kept, width = np.ones(self.count, bool) if kept is None else kept, self.variables + 1
        used = kept[row] & (value != 0)
        place, entry = np.unique((kept.cumsum() - 1)[row[used]] * width + column[used], return_inverse=True)
        shape, value = (int(kept.sum()), width), value[used]
        pattern = place % width, place.searchsorted(width * np.arange(shape[0] + 1))
        total, size = (np.bincount(entry, each, len(place)).astype(float) for each in (value, np.abs(value)))
        error = size * rounding_bound(len(value)) + 1e-300
        return Affine(sparse.csr_array((total, *pattern), shape), sparse.csr_array((error, *pattern), shape))


def stack(parts: Sequence[Affine]) -> Affine:
    """The rows of each part in turn."""
    matrix = sparse.vstack([part.matrix for part in parts], format="csr")
    return Affine(matrix, sparse.vstack([part.error for part in parts], format="csr"))


def identity(size: int) -> Affine:
    """The variables ``x`` themselves."""
    rows = np.arange(size)
    matrix = sparse.csr_array((np.ones(size), (rows, rows + 1)), shape=(size, size + 1))
    return Affine(matrix, sparse.csr_array(matrix.shape))


def _diagonal(values: Floats) -> Matrix:
    rows = np.arange(len(values))
    return sparse.csr_array((values, (rows, rows)), shape=(len(values), len(values)))


def _centred(value: Number, count: int) -> tuple[Floats, Floats]:
    """A centre, and a radius about it that holds the value."""
    if not isinstance(value, Interval):
        return np.zeros(count) + value, np.zeros(count)
    centre = value.lo / 2 + value.hi / 2
    radius = np.maximum(value.hi - centre, centre - value.lo) * (1 + rounding_bound(0))
    return np.zeros(count) + centre, np.zeros(count) + radius
