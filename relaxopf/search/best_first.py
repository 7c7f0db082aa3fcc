"""Best-first branch-and-bound, for a maximum. How a leaf is bounded, tightened or split is the caller's."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import count
from typing import Generic, TypeVar

import numpy as np

from relaxopf.model.arrays import Bools, take
from relaxopf.proof.trees import EMPTY, LEAF, Region
from relaxopf.search.forest import Forest


@dataclass(frozen=True, eq=False)
class Leaf:
    region: Region  # of one line
    node: int = 0
    depth: int = 0
    dual: int = 0  # the number of its best dual vector so far,
    bound: float = np.inf  # and what that gave, here or in an ancestor
    final: bool = False  # no more work on it would help


AnyLeaf = TypeVar("AnyLeaf", bound=Leaf)


class BestFirst(Generic[AnyLeaf]):
    """One tree, which can be stored and checked at any moment. ``cutoff`` is the bound that closes a leaf."""

    def __init__(self, integer: Bools, cutoff: Callable[[], float]) -> None:
        self.forest, self._cutoff = Forest(1, integer), cutoff
        self._waiting: list[tuple[float, int, AnyLeaf]] = []
        self._order, self._set_aside = count(), -np.inf
        self.processed = 0

    @property
    def bound(self) -> float:
        """Of the whole tree."""
        return max(self._set_aside, -self._waiting[0][0] if self._waiting else -np.inf)

    def split(self, leaf: AnyLeaf, axis: int, value: float) -> tuple[AnyLeaf, AnyLeaf]:
        """The lower child and the upper one, each with its parent's vector and bound."""
        at = np.array([np.floor(value) if axis in np.flatnonzero(self.forest.integer) else value])
        nodes, regions = self.forest.branch(np.array([leaf.node]), leaf.region, np.array([axis]), at)
        self.forest.close(nodes, LEAF, leaf.dual)
        lower, upper = (
            replace(leaf, node=int(nodes[side]), depth=leaf.depth + 1, region=take(regions, [side]))
            for side in (0, 1)
        )
        return lower, upper

    def close_empty(self, leaf: AnyLeaf, scenario: int = 0) -> None:
        self.forest.close(leaf.node, EMPTY, scenario)

    def run(
        self,
        leaves: Iterable[AnyLeaf],
        process: Callable[[AnyLeaf], Iterable[AnyLeaf]],
        go_on: Callable[[], bool] = lambda: True,
    ) -> None:
        """Process the open leaf with the highest bound, the earliest among equals, until none is left.

        ``process`` returns the leaves that take its place: itself with a new bound, its parts, or none if it
        is empty. ``go_on`` is asked before each leaf but the first.
        """
        self._enter(leaves)
        while self._waiting and (not self.processed or go_on()):
            leaf = heapq.heappop(self._waiting)[2]
            self.processed += 1
            self._enter([leaf] if leaf.bound <= self._cutoff() else process(leaf))

    def _enter(self, leaves: Iterable[AnyLeaf]) -> None:
        for leaf in list(leaves):
            self.forest.close(leaf.node, LEAF, leaf.dual)
            if leaf.final or leaf.bound <= self._cutoff():
                self._set_aside = max(self._set_aside, leaf.bound)
            else:
                heapq.heappush(self._waiting, (-leaf.bound, next(self._order), leaf))
