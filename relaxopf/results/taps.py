"""When a tap changer that wears should move (docs/day.md, "A tap that wears").

For each sample a policy offers a few controls, each with a tap, a grade and a value in money an hour.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from relaxopf.model.arrays import Bools, Floats, Ints
from relaxopf.model.operation import operate
from relaxopf.model.problem import Feeder, Problem
from relaxopf.results.table import Table

SAFE, DOUBTED, BROKEN = 0, 1, 2
"""The grades of a candidate. Only those of the best grade that a sample has are considered."""


def tap_wears(feeder: Feeder) -> bool:
    return feeder.tap_cost > 0 and len(feeder.taps_pu) > 1


def nearest_taps(feeder: Feeder, slack_voltage_pu: Floats) -> Ints:
    """Positions in ``feeder.taps_pu``."""
    return np.abs(feeder.taps_pu - slack_voltage_pu[:, None]).argmin(axis=1)


def resting_tap(feeder: Feeder) -> int:
    """The tap nearest the network's own set point."""
    return int(nearest_taps(feeder, feeder.network.slacks.v_pu)[0])


def tap_positions(feeder: Feeder, slack_voltage_pu: Floats) -> list[int | None]:
    """The transformer's own position for each slack voltage, where the study has one."""
    of_voltage = dict(zip(feeder.taps_pu.tolist(), feeder.tap_positions, strict=False))
    return [of_voltage.get(voltage) for voltage in slack_voltage_pu.tolist()]


def chosen_taps(table: Table) -> list[int]:
    """Those of the table's controls, ascending."""
    caps = table.safety and table.safety.caps
    tap = np.vstack([table.control, *([caps.control] if caps else [])])[:, table.problem.feeder.controls.tap]
    return np.unique(tap[np.isfinite(tap)]).astype(int).tolist()


def graded(problem: Problem, control: Floats, doubted: Bools) -> tuple[Ints, Floats]:
    """The grade and the value of each control, by the power flow at the forecast demand."""
    state = operate(problem, control)
    return np.where(state.feasible, np.where(doubted, DOUBTED, SAFE), BROKEN), state.objective


class TapKeeper:
    """Stays on the present tap while it is safe, until another would have earned the cost of moving."""

    def __init__(self, feeder: Feeder, sample_s: float) -> None:
        self.tap: int | None = None  # the present one; a measurement may set it
        self._feeder, self._hours = feeder, sample_s / 3600
        self._lead = np.zeros(len(feeder.taps_pu))  # the money by which each tap has led
        self._led: int | None = None  # this one

    def choose(self, tap: Ints, grade: Ints, value: Floats) -> int:
        """The position of the candidate to take for the next sample."""
        candidate, worth = _by_tap(self._feeder, tap, grade, value)
        money = self._hours * worth
        if self.tap is None:
            self.tap = int(money.argmax())
            return int(candidate[self.tap])
        if self._led != self.tap:
            self._lead, self._led = np.zeros(len(money)), self.tap
        may_stay = candidate[self.tap] >= 0
        lead = self._lead + money - (money[self.tap] if may_stay else money.max())
        self._lead = np.maximum(lead, 0)
        net = lead - self._feeder.tap_cost * np.abs(np.arange(len(money)) - self.tap)
        if not may_stay or net.max() > 0:
            self.tap = int(net.argmax())
        return int(candidate[self.tap])


class Hindsight:
    """The schedule of taps that earns most, less its moves, by dynamic programming.

    ``foresee`` is told every sample in order; ``choose`` is then asked about the same ones.
    """

    def __init__(self, feeder: Feeder, sample_s: float) -> None:
        each = np.arange(len(feeder.taps_pu))
        self._feeder, self._hours = feeder, sample_s / 3600
        self._moves = feeder.tap_cost * np.abs(each - each[:, None])
        self._best = np.zeros(len(each))  # the most that a schedule ending on each tap has earned
        self._came_from = bytearray()  # for each sample and tap, as uint32
        self._schedule: Iterator[int] | None = None

    def foresee(self, tap: Ints, grade: Ints, value: Floats) -> None:
        arrived = self._best - self._moves
        self._came_from += arrived.argmax(axis=1).astype(np.uint32).tobytes()
        self._best = arrived.max(axis=1) + self._hours * _by_tap(self._feeder, tap, grade, value)[1]

    def choose(self, tap: Ints, grade: Ints, value: Floats) -> int:
        if self._schedule is None:
            backwards = [int(self._best.argmax())]
            for came_from in np.frombuffer(self._came_from, np.uint32).reshape(-1, len(self._best))[:0:-1]:
                backwards.append(int(came_from[backwards[-1]]))
            self._schedule = reversed(backwards)
        return int(_by_tap(self._feeder, tap, grade, value)[0][next(self._schedule)])


def _by_tap(feeder: Feeder, tap: Ints, grade: Ints, value: Floats) -> tuple[Ints, Floats]:
    """For each tap its best candidate of the best grade, and that one's value; -1 and -inf where it has none.

    If every candidate breaks a limit, only the first counts: that of a tap which is free to move.
    """
    candidate, worth = np.full(len(feeder.taps_pu), -1), np.full(len(feeder.taps_pu), -np.inf)
    if grade.min() == BROKEN:
        candidate[tap[0]], worth[tap[0]] = 0, 0.0
        return candidate, worth
    for line in np.flatnonzero(grade == grade.min()):
        if value[line] > worth[tap[line]]:
            candidate[tap[line]], worth[tap[line]] = line, value[line]
    return candidate, worth
