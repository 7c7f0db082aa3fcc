"""The problem of a schedule: periods of one length, tied by the stores and the tap (docs/schedule.md)."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from relaxopf.model.arrays import Floats, Ints
from relaxopf.model.errors import InputError
from relaxopf.model.problem import Feeder, Problem, batch_of, json_digest, problem_from_json, problem_to_json


@dataclass(frozen=True, eq=False)
class Periods:
    """The *tied* axes of a period's control are each store's injection, and then the tap."""

    problems: tuple[Problem, ...]
    wind_mw: Floats  # periods x stations
    period_s: float

    def __post_init__(self) -> None:
        if not (self.problems and 1e-3 <= self.period_s < 1e9):
            raise InputError("a schedule needs periods of a positive length")
        least = np.maximum(self.feeder.controls.min_mw, 0)
        fits = self.wind_mw.shape == (len(self), len(least))
        if not (fits and ((self.wind_mw >= least) & (self.wind_mw <= self.feeder.rated_mw)).all()):
            raise InputError("each period needs a wind up to the rating for each station")
        if any(p.override or p.fixed_tap is not None or p.fixed_devices is not None for p in self.problems):
            raise InputError("a period has the feeder's own limits and taps")

    def __len__(self) -> int:
        return len(self.problems)

    @property
    def feeder(self) -> Feeder:
        return self.problems[0].feeder

    @property
    def hours(self) -> float:
        """Of one period."""
        return self.period_s / 3600

    @cached_property
    def batch(self) -> Problem:
        """With a case a period."""
        return batch_of(self.problems, [1] * len(self))

    @cached_property
    def tied(self) -> Ints:
        return np.append(self.feeder.stores.station, self.feeder.controls.tap)

    @cached_property
    def tied_box(self) -> tuple[Floats, Floats]:
        """The least and the most of each tied axis, a line a period."""
        lo, hi = self.feeder.controls.box(self.wind_mw)
        return lo[:, self.tied], hi[:, self.tied]

    @cached_property
    def energy_scale_mwh(self) -> Floats:
        return self.feeder.stores.moved_mwh(self.hours * len(self))

    def tap_cost(self, tap: Floats) -> float:
        """Of a tap for each period. The first is free."""
        return float(self.feeder.tap_cost * np.abs(np.diff(tap)).sum())

    def total(self, control: Floats, objective: Floats) -> float:
        """Money over the whole span, from each period's control and its objective an hour."""
        return float(self.hours * objective.sum()) - self.tap_cost(control[:, self.feeder.controls.tap])

    def gap_scale(self, total: float) -> float:
        """The denominator of ``gap = (bound - total) / scale``: at least the price of 1 MW throughout."""
        return max(abs(total), self._least_scale)

    @cached_property
    def _least_scale(self) -> float:
        return self.hours * sum(max(abs(problem.active_per_mwh), 1.0) for problem in self.problems)

    @cached_property
    def digest(self) -> str:
        return json_digest(periods_to_json(self))


def periods_to_json(periods: Periods) -> dict[str, Any]:
    lines = [
        problem_to_json(problem) | {"wind_mw": wind_mw}
        for problem, wind_mw in zip(periods.problems, periods.wind_mw.tolist(), strict=True)
    ]
    for line in lines:
        del line["feeder_sha256"]
    return {"feeder_sha256": periods.feeder.digest, "period_s": float(periods.period_s), "periods": lines}


def periods_from_json(document: dict[str, Any], feeder: Feeder) -> Periods:
    if document["feeder_sha256"] != feeder.digest:
        raise InputError("is about another feeder than feeder.json")
    lines = document["periods"]
    problems = tuple(problem_from_json(line, feeder) for line in lines)
    return Periods(
        problems, np.array([line["wind_mw"] for line in lines], float), float(document["period_s"])
    )
