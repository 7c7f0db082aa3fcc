"""What is known of single configurations: the best control of each that was tried, and its own proof."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from relaxopf.exact.local.points import Points
from relaxopf.exact.publish import certified
from relaxopf.exact.solution import pruned
from relaxopf.exact.tree.search import first_controls, search
from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Bools, Floats
from relaxopf.model.deadline import NEVER, Deadline
from relaxopf.model.problem import Problem
from relaxopf.model.switching import Switching
from relaxopf.proof.certificate import certificate_bytes
from relaxopf.proof.switching.bound import Settled
from relaxopf.results.table import Rows, Settings, blank_rows
from relaxopf.workers.work import HERE


@dataclass(frozen=True, eq=False)
class Tried:
    is_open: Bools
    value: float  # ``-inf`` if no feasible control was found
    point: Points | None = None  # then the one that came closest
    row: Rows | None = None  # of the cone model, in place of a point

    @property
    def rank(self) -> tuple[float, float]:
        return self.value, -np.inf if self.point is None else -float(self.point.worst_pu[0])


class Configurations:
    """In the AC model. ``best`` is the incumbent; while none is feasible, the one that came closest."""

    def __init__(self, switching: Switching, wind_mw: Floats, settings: Settings) -> None:
        self.switching, self.wind_mw, self.settings = switching, wind_mw, settings
        self.best = Tried(switching.before, -np.inf)
        self.values: dict[bytes, float] = {}
        self.settled: dict[bytes, tuple[float, Settled]] = {}  # the lowest bound of each, and its proof

    @property
    def cutoff(self) -> float:
        """The bound that closes a region."""
        gap = TUNING.switch_gap_share * self.settings.gap
        return float(self.switching.problem.cutoff(np.array(self.best.value), gap))

    def value(self, is_open: Bools, deadline: Deadline = NEVER) -> float:
        if (known := self.values.get(is_open.tobytes())) is not None:
            return known
        return self.keep(self.tried(is_open, self.switching.configured(is_open), deadline)).value

    def tried(self, is_open: Bools, problem: Problem, deadline: Deadline) -> Tried:
        point = first_controls(problem, self.wind_mw[None], deadline)
        return Tried(is_open, float(point.value[0]), point)

    def keep(self, tried: Tried) -> Tried:
        self.values[tried.is_open.tobytes()] = tried.value
        self.best = max(self.best, tried, key=lambda each: each.rank)
        return tried

    def bound(self, is_open: Bools, deadline: Deadline) -> float:
        """Of one configuration, by its own tree, which grows only until it reaches the cutoff."""
        problem = self.switching.configured(is_open)
        is_best = self.best.point is not None and (self.best.is_open == is_open).all()
        tried = self.best if is_best else self.keep(self.tried(is_open, problem, deadline))
        bound, kept = self.settled.get(is_open.tobytes(), [np.inf])[0], None
        while not bound <= self.cutoff and not deadline.passed:
            gap = self.settings.gap
            if np.isfinite(tried.value):
                gap = float(
                    np.clip((self.cutoff - tried.value) / problem.gap_scale(np.array(tried.value)), 1e-9, 1)
                )
            settings = Settings("auto", gap, max(deadline.seconds_left, 1e-3))
            found, before = search(problem, self.wind_mw[None], settings, tried.point), tried.value
            tried = self.keep(replace(tried, value=float(found.incumbent.value[0]), point=found.incumbent))
            if found.bounds.proved[0] < bound:
                bound, kept = float(found.bounds.proved[0]), found
            if not tried.value > before:  # else the gap was sized for a worse control
                break
        if kept is not None:
            rows = blank_rows(problem.feeder.controls, kept.wind_mw)
            table = certified(problem, settings, rows, *pruned(problem, kept.evidence, kept.bounds.tree))
            assert table.certificate is not None
            self.settled[is_open.tobytes()] = bound, Settled(is_open, certificate_bytes(table.certificate))
        return bound


class RelaxedConfigurations(Configurations):
    """In the cone model, with whole taps and positions."""

    def tried(self, is_open: Bools, problem: Problem, deadline: Deadline) -> Tried:
        from relaxopf.exact.relaxed import relaxed_answers  # only it waits for CVXPY

        settings = replace(self.settings, time_limit_s=float(np.clip(deadline.seconds_left, 1, 1e9)))
        row = relaxed_answers(problem, self.wind_mw[None], settings, HERE).rows
        return Tried(is_open, float(row.objective[0]) if row.has_control[0] else -np.inf, row=row)

    def bound(self, is_open: Bools, deadline: Deadline) -> float:
        return self.value(is_open, deadline)
