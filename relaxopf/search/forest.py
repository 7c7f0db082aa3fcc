"""Certificate trees while they grow, and the dual vectors that their leaves cite."""

from __future__ import annotations

import numpy as np

from relaxopf.model.arrays import Bools, Floats, Ints, join
from relaxopf.proof.trees import LEAF, Nodes, Region, split


class Forest:
    """Starts as ``roots`` leaves, numbered from zero. ``integer`` marks the integer axes of its regions."""

    def __init__(self, roots: int, integer: Bools | bool = False) -> None:
        self.nodes, self.integer = _leaves(roots), integer

    def close(self, node: Ints | int, kind: int, link: Ints | int) -> None:
        self.nodes.axis[node], self.nodes.link[node] = kind, link

    def branch(self, node: Ints, region: Region, axis: Ints, value: Floats) -> tuple[Ints, Region]:
        """Split these leaves; returns the lower children and then the upper ones, with their regions."""
        lower = len(self.nodes.axis) + 2 * np.arange(len(node))
        self.nodes = join([self.nodes, _leaves(2 * len(node))])
        self.nodes.axis[node], self.nodes.value[node], self.nodes.link[node] = axis, value, lower
        return np.concatenate([lower, lower + 1]), split(region, axis, value, self.integer)

    def cited_vectors(self) -> Ints:
        """The dual vectors that the leaves cite. From here on they cite them by their place in that list."""
        priced = self.nodes.axis == LEAF
        cited, self.nodes.link[priced] = np.unique(self.nodes.link[priced], return_inverse=True)
        return cited


def _leaves(count: int) -> Nodes:
    return Nodes(np.full(count, LEAF), np.zeros(count), np.full(count, -1))


class DualStore:
    """Dual vectors of one length and precision, one a column, numbered in the order of adding them."""

    def __init__(self, first: Floats) -> None:
        self._columns, self.count = first, first.shape[1]

    def __getitem__(self, index: Ints | list[int]) -> Floats:
        return self._columns.take(index, axis=1).astype(float, copy=False)

    def add(self, vectors: Floats) -> Ints:
        first, self.count = self.count, self.count + vectors.shape[1]
        if self.count > self._columns.shape[1]:
            self._columns = np.hstack(
                [self._columns, np.empty((len(vectors), self.count), self._columns.dtype)]
            )
        self._columns[:, first : self.count] = vectors
        return np.arange(first, self.count)
