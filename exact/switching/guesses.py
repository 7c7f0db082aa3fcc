"""Which configurations the search tries for an incumbent, and when."""

from __future__ import annotations

import numpy as np

from relaxopf.exact.switching.configurations import Configurations
from relaxopf.exact.switching.exchange import Exchange, rounded, spanning_tree
from relaxopf.exact.switching.regions import Point
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Bools
from relaxopf.model.deadline import Deadline
from relaxopf.model.operation import operate


class Guesses:
    def __init__(self, known: Configurations, deadline: Deadline) -> None:
        self.known, self.switching, self.deadline = known, known.switching, deadline
        problem, weights = self.switching.problem, self.switching.feeder.weights
        self._losses_cost = problem.active_per_mwh * (weights.loss + weights.slack_p) > 0
        self._least_loss, self._next_shake = np.inf, TUNING.shake_nodes

    def first(self) -> None:
        """The study's own configuration, or a radial one within it."""
        self._try(spanning_tree(self.switching, 1.0 * self._closed(self.switching.before)))

    def at_node(self, point: Point, nodes: int) -> None:
        """The point's spanning tree; and where losses cost, what branch exchange makes of it."""
        closed, whole = rounded(self.switching, point), np.minimum(point.used, 1 - point.used).max() < 1e-3
        if whole or nodes % TUNING.rounding_nodes == 1:
            self._try(closed)
        if not self._losses_cost:
            return
        exchange = Exchange(self.switching, closed, point.current).descend()
        if exchange.loss < (1 + TUNING.exchange_margin) * self._least_loss:
            self._least_loss = min(self._least_loss, exchange.loss)
            self._try(exchange.closed)
        if nodes >= self._next_shake and self.known.best.point and np.isfinite(self.known.best.value):
            self._next_shake *= 2
            self._shake(np.random.default_rng(nodes), TUNING.shakes_a_node * nodes)
            self._polish()

    def _at_incumbent(self) -> Exchange:
        """With the currents of its power flow."""
        best = self.known.best
        assert best.point is not None
        state = operate(self.switching.configured(best.is_open), best.point.control)
        drawn = -(state.injection_pu[0] / state.voltage_pu[0]).conj()
        return Exchange(self.switching, self._closed(best.is_open), drawn)

    def _polish(self) -> None:
        """Constant currents misjudge the exchanges that change least, so the power flow judges those."""
        before = -np.inf
        while self.known.best.value > before and not self.deadline.passed:
            before, start = self.known.best.value, self._at_incumbent()
            loop, edge, change = start.moves()
            for at in np.argsort(change, kind="stable")[: TUNING.shaken_tried]:
                self._try(start.after(loop[at], edge[at]).closed)

    def _shake(self, rng: np.random.Generator, times: int) -> None:
        """Iterated local search from the incumbent."""
        least, found = self._at_incumbent(), dict[str, Exchange]()
        for _ in range(times):
            if self.deadline.passed:
                return
            other = least.shaken(rng, TUNING.shake_moves).descend()
            least = other if other.loss < least.loss else least
            if other.loss < (1 + TUNING.exchange_margin) * least.loss:
                found.setdefault(f"{other.loss:.9e}", other)  # an unloaded bus makes many alike
        for other in sorted(found.values(), key=lambda each: each.loss)[: TUNING.shaken_tried]:
            self._try(other.closed)

    def _closed(self, is_open: Bools) -> Bools:
        return ~np.isin(np.arange(len(self.switching.arcs.z) // 2), self.switching.edge[is_open])

    def _try(self, closed: Bools) -> None:
        self.known.value(
            ~closed[self.switching.edge], max(self.deadline, Deadline.after(TUNING.afterwards_s))
        )
