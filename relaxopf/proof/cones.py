"""A cone program, and the bound that any dual vector gives on it (docs/opf.md, "The bound").

    minimise  cost(x) + sum(square * x^2)   over the x in a box whose rows lie in each block's cones

A dual vector is the cost's weight (1, or 0 for a proof of infeasibility), then one number for each row of
each block. No property of it is assumed; a poor one gives a weak bound.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import isqrt
from typing import Literal

import numpy as np

from relaxopf.model.arrays import Complexes, Floats, slices, take
from relaxopf.proof import intervals
from relaxopf.proof.affine import Affine, identity, stack
from relaxopf.proof.intervals import Interval, rounding_bound
from relaxopf.proof.trees import LEAF, Leaves, Nodes, Region, tree_bounds


@dataclass(frozen=True, eq=False)
class Cones:
    """Cones of one kind and width. The rows hold the first entry of every cone, then the second, ..."""

    kind: Literal["zero", "nonnegative", "second_order", "semidefinite"]
    rows: Affine
    width: int = 1


@dataclass(frozen=True, eq=False)
class ConeProgram:
    variables: Mapping[str, slice]  # the place in x of each named block
    box: Interval  # finite, and holds every point that the bound is to cover
    constraints: Mapping[str, Cones]
    cost: Affine  # one row
    square: Floats | None = None  # exact, and not negative

    @property
    def dual_size(self) -> int:
        return 1 + sum(len(block.rows) for block in self.constraints.values())


def declare(boxes: Mapping[str, Interval]) -> tuple[dict[str, slice], Interval, dict[str, Affine]]:
    """Lay named blocks of variables end to end: their places, the whole box, and each as an expression."""
    places = dict(zip(boxes, slices([len(box.lo) for box in boxes.values()]), strict=True))
    whole = intervals.stack(*boxes.values())
    x = identity(len(whole.lo))
    return places, whole, {name: x[place] for name, place in places.items()}


def zero(rows: Affine) -> Cones:
    return Cones("zero", rows)


def nonnegative(*rows: Affine) -> Cones:
    return Cones("nonnegative", stack(rows))


def second_order(radius: Affine, *parts: Affine) -> Cones:
    """``norm(parts) <= radius``, row by row."""
    return Cones("second_order", stack([radius, *parts]), 1 + len(parts))


def rotated(a: Affine, b: Affine, *parts: Affine) -> Cones:
    """``sum(parts^2) <= a b`` with ``a, b >= 0``, row by row."""
    return second_order(a + b, a - b, *(part * 2.0 for part in parts))


def semidefinite(packed: Affine, order: int) -> Cones:
    """Hermitian matrices ``W >= 0``. Entry ``i * order + j`` is ``Re W[i, j]`` if ``i <= j``, else ``Im``."""
    return Cones("semidefinite", packed, order**2)


def lower_bound(program: ConeProgram, dual: Floats) -> float:
    """No feasible point costs less. ``inf`` proves that there is none; ``-inf`` proves nothing."""
    blocks, box = list(program.constraints.values()), program.box
    square = np.zeros(len(box.lo)) if program.square is None else program.square
    if dual.shape != (program.dual_size,) or dual[0] not in (0, 1) or not (square >= 0).all():
        return -np.inf
    weight, square = dual[0], dual[0] * square
    rows = stack([program.cost, *(block.rows for block in blocks)])

    # ``*_size`` is the same sum over absolute values, which bounds its rounding error.
    with np.errstate(all="ignore"):
        # With y in the dual cones, y . rows >= 0 on every feasible point. Take that off the cost.
        y, y_size = in_dual_cones(blocks, dual[1:])
        y, y_size = np.concatenate([[weight], -y]), np.concatenate([[weight], y_size])
        slope, slope_size = rows.matrix.T @ y, abs(rows.matrix).T @ y_size

        # square x^2 >= 2 square a x - square a^2 for any a; the best a is where the sum is least.
        a = np.where(square > 0, np.clip(-slope[1:] / (2 * square), box.lo, box.hi), 0)
        tangent = np.concatenate([[-(square * a * a).sum()], 2 * square * a])
        slope, slope_size = slope + tangent, slope_size + np.abs(tangent)

        # What is left is linear, so its minimum over the box is at a corner.
        value = slope[0] + np.minimum(slope[1:] * box.lo, slope[1:] * box.hi).sum()
        reach = np.concatenate([[1.0], box.magnitude])
        rounding = rounding_bound(len(dual) + len(reach)) * (slope_size @ reach)
        coefficients = 2 * ((rows.error.T @ y_size) @ reach)
        value -= rounding + coefficients + 1e-200 * (1 + reach.sum()) ** 2
    if not np.isfinite(value):
        return -np.inf
    return float(value) if weight == 1 else np.inf if value > 0 else -np.inf


def family_bounds(
    family: Callable[[Region], ConeProgram | None], nodes: Nodes, leaves: Leaves, duals: Sequence[Floats]
) -> Floats:
    """Each tree's upper bound on minus the cost, where ``family`` gives the program of a region of one line.

    That program must hold every feasible point of the region; None stands for a proof that there is none.
    """

    def bound(leaf: int) -> float:
        kind, link = nodes.axis[leaves.node[leaf]], nodes.link[leaves.node[leaf]]
        if (program := family(take(leaves.region, [leaf]))) is None:
            return -np.inf
        return -lower_bound(program, duals[link]) if kind == LEAF and 0 <= link < len(duals) else np.inf

    return tree_bounds(leaves, np.array([bound(leaf) for leaf in range(len(leaves.node))]))


def in_dual_cones(blocks: Sequence[Cones], numbers: Floats) -> tuple[Floats, Floats]:
    """A vector of the dual cones made from any numbers, and its size."""
    values, sizes, start = [np.zeros(0)], [np.zeros(0)], 0
    for block in blocks:
        given = numbers[start : start + len(block.rows)].reshape(block.width, -1)
        start += len(block.rows)
        if block.kind == "semidefinite":
            y, size = _from_factors(given)
        else:
            y = _MENDED[block.kind](given)
            size = np.abs(y)
        values.append(y.ravel())
        sizes.append(size.ravel())
    return np.concatenate(values), np.concatenate(sizes)


def _raise_apex(y: Floats) -> Floats:
    norm = np.sqrt((y[1:] ** 2).sum(axis=0)) * (1 + rounding_bound(len(y))) + 1e-150
    return np.vstack([np.maximum(y[0], norm), y[1:]])


_MENDED = {"zero": lambda y: y, "nonnegative": lambda y: np.maximum(y, 0), "second_order": _raise_apex}


def _from_factors(packed: Floats) -> tuple[Floats, Floats]:
    """``Y = U^H U`` is semidefinite whatever ``U``, so ``trace(Y W) >= 0``: its coefficients, and sizes."""
    order = isqrt(len(packed))
    factor = np.triu(unpack(packed))
    reach = np.abs(factor.real) + np.abs(factor.imag)
    twice = (2 - np.eye(order)).reshape(-1, 1)  # an entry off the diagonal stands in the trace twice
    size = (reach.mT @ reach).reshape(-1, order**2).T + 1e-300
    return twice * pack(factor.conj().mT @ factor), twice * size


def pack(matrices: Complexes) -> Floats:
    """Hermitian matrices as one column each, in the order of ``semidefinite``."""
    order = matrices.shape[-1]
    return (np.triu(matrices.real) + np.tril(matrices.imag, -1)).reshape(-1, order**2).T


def unpack(packed: Floats) -> Complexes:
    """The inverse of ``pack``."""
    order = isqrt(len(packed))
    entries = packed.T.reshape(-1, order, order)
    imaginary = np.tril(entries, -1)
    return np.triu(entries) + np.triu(entries, 1).mT + 1j * (imaginary - imaginary.mT)
