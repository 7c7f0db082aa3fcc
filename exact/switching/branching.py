"""Which arc to split on: pseudo-costs, which trial splits start."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from relaxopf.exact.switching.regions import Relaxed
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Floats


class PseudoCosts:
    """For each arc and each side, the mean fall of the bound for each unit by which ``used`` has to move."""

    def __init__(self, arcs: int) -> None:
        self._sum, self._count = np.zeros((2, arcs)), np.zeros(arcs)

    def learn(self, relaxed: Relaxed, arc: int, falls: Floats) -> None:
        if relaxed.point is not None and np.isfinite(falls).all():
            used = np.clip(relaxed.point.used[arc], 0.01, 0.99)
            self._sum[:, arc] += falls / [used, 1 - used]
            self._count[arc] += 1

    def candidates(self, relaxed: Relaxed) -> Iterator[int]:
        """The best by the pseudo-costs, then some that have none yet."""
        free, point = np.flatnonzero(relaxed.free), relaxed.point
        if point is None:
            yield int(free[0])
            return
        used = point.used[free]
        if not len(split := free[np.minimum(used, 1 - used) > TUNING.whole_arc]):
            yield int(free[(used + point.power[free]).argmax()])
            return
        moves, known = np.array([point.used[split], 1 - point.used[split]]), self._count[split] > 0
        by_costs = score(self._sum[:, split] / np.maximum(self._count[split], 1) * moves)
        if known.any():
            yield int(split[np.where(known, by_costs, -1).argmax()])
        guess = (point.power[split] * moves[1])[~known]
        yield from split[~known][
            np.argsort(-guess, kind="stable")[: TUNING.first_trials if not known.any() else 1]
        ].tolist()


def score(falls: Floats) -> Floats:
    """Of splits, from how far the bound falls on each side."""
    return np.maximum(falls, 1e-6 * falls.max(initial=1e-100)).prod(axis=0)
