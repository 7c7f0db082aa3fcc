"""What a network's file says could be controlled. No model, hash or proof reads it; a study's keys may."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

Range = tuple[float, float]
UNLIMITED: Range = (-math.inf, math.inf)
NOT_AT_SLACK = "does not have its high-voltage side at the slack"


@dataclass(frozen=True)
class Unit:
    """A generator, storage unit, slack or load. Injected power is positive, also for a load."""

    name: str  # as in the network's generators or slacks
    role: Literal["generator", "storage", "load", "slack"]
    bus_id: str
    power_mva: complex = 0  # its set point
    controllable: bool = False
    p_mw: Range = UNLIMITED
    q_mvar: Range = UNLIMITED
    rated_mw: float = 0.0  # a nameplate, where the file has one
    kind: str = ""  # the file's word for its technology
    profile: str = ""  # the name of its time series
    energy_mwh: Range = UNLIMITED  # of a storage unit
    charged: float = math.nan  # its share of the upper end at the start
    efficiency: float = 1.0

    @property
    def adjustable(self) -> bool:
        return self.controllable or (self.p_mw, self.q_mvar) != (UNLIMITED, UNLIMITED)


@dataclass(frozen=True)
class TapChanger:
    """Without a ``fault``, each position only multiplies the turns at one end of its branch by a factor."""

    name: str  # of the branch
    positions: tuple[int, ...] = ()
    factors: tuple[complex, ...] = ()  # 1 at the position at which the branch was read
    fault: str = ""  # why the positions are more than that
    remark: str = ""  # for a study that moves it
    at_from: bool = True  # that end


@dataclass(frozen=True)
class Shunt:
    """One with steps. The network has it at its ``position``."""

    name: str
    bus_id: str
    step_mva: complex  # what a step consumes at 1 per unit
    steps: int
    position: float
    fault: str = ""  # why its steps are not alike
    adjustable: bool = True  # the file gives it several steps, or marks it as controllable
