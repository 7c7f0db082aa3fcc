"""What the local search is asked: many small problems, one line a point."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Complexes, Floats, Ints
from relaxopf.model.operation import Operation, operate
from relaxopf.model.powerflow import NO_SHORTCUT, Shortcut
from relaxopf.model.problem import Problem


@dataclass(frozen=True, eq=False)
class LocalProblem:
    """Maximise the objective between ``lo`` and ``hi``. Where the limits cannot hold, minimise the largest
    excess. The limits must hold in each *scenario*; the first is the point itself."""

    problem: Problem
    lo: Floats
    hi: Floats
    factors: Floats | None = None  # points x scenarios x axes: what multiplies the control in each
    loads: Complexes | None = None  # points x scenarios x buses, in MVA
    emphasis: Floats | None = None  # points x limits: the weight of each excess
    margin: Floats | None = None  # points x limits: by how much each is tightened
    relaxed: bool = False  # the integer axes move too, and may stop between positions

    def __getitem__(self, points: Any) -> LocalProblem:
        fields = (self.problem, self.lo, self.hi, self.factors, self.loads, self.emphasis, self.margin)
        parts: list[Any] = [field if field is None else field[points] for field in fields]
        parts.append(self.relaxed)
        return LocalProblem(*parts)

    @property
    def scenarios(self) -> int:
        return 1 if self.factors is None else self.factors.shape[1]

    @property
    def moving(self) -> int:
        """How many of the axes a step moves."""
        return self.problem.feeder.controls.axes if self.relaxed else self.problem.feeder.controls.powers

    @property
    def has_many_slopes(self) -> bool:
        """Too many for a step to take those of each limit, in each scenario and power."""
        return self.scenarios > 1 and self.problem.feeder.controls.powers > TUNING.few_powers

    @property
    def weights(self) -> Floats | float:
        """The emphasis on each limit of each scenario."""
        return 1.0 if self.emphasis is None else np.tile(self.emphasis, self.scenarios)

    @property
    def is_plain(self) -> bool:
        """Whether the points of one problem differ only in their boxes."""
        return self.scenarios == 1 and self.emphasis is self.loads is self.margin is None

    @cached_property
    def cases(self) -> Problem:
        """The problem of each point's scenarios in turn."""
        problem = (
            self.problem
            if self.scenarios == 1
            else self.problem[np.arange(len(self.lo)).repeat(self.scenarios)]
        )
        return problem.with_loads(None if self.loads is None else self.loads.reshape(-1, self.loads.shape[2]))

    def cases_of(self, points: Ints) -> Ints:
        return (points[:, None] * self.scenarios + np.arange(self.scenarios)).ravel()

    def operate(
        self, control: Floats, shortcut: Shortcut = NO_SHORTCUT, slack_voltage_pu: Floats | None = None
    ) -> Operation:
        """Each point's scenarios in turn."""
        if self.factors is not None:
            control = (control[:, None] * self.factors).reshape(-1, control.shape[1])
        voltage = None if slack_voltage_pu is None else slack_voltage_pu.repeat(self.scenarios)
        state = operate(self.cases, control, newton=False, slack_voltage_pu=voltage, shortcut=shortcut)
        if self.margin is None:
            return state
        return replace(state, excess_pu=state.excess_pu + self.margin.repeat(self.scenarios, axis=0))


def at_wind(problem: Problem, wind_mw: Floats) -> LocalProblem:
    """Over every control that each wind allows."""
    return LocalProblem(problem, *problem.box(wind_mw))
