"""The devices in SCIP's model: a binary for each step up, so that a branch on one splits the range."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from pyscipopt import Model, quicksum

from relaxopf.exact.scip.loops import Values
from relaxopf.model.branchflow import branch_flow
from relaxopf.model.problem import Feeder
from relaxopf.proof.trees import Region


@dataclass(frozen=True, eq=False)
class Steps:
    """Of one device. The binaries up to its position are 1."""

    first: int
    taken: list[Any]

    def position(self, solution: Any) -> int:
        return self.first + sum(round(solution[step]) for step in self.taken)

    def values(self, position: float) -> Values:
        return [(step, float(self.first + at < position)) for at, step in enumerate(self.taken)]


def add_devices(scip: Model, feeder: Feeder, region: Region, z: list[Any]) -> list[Steps]:
    """``z`` is the branch-flow variables, of which the voltages and the devices' are not scaled."""
    model, controls, found = branch_flow(feeder), feeder.controls, []
    for device, axis in enumerate(range(controls.tap + 1, controls.axes)):
        positions = np.arange(region.lo[0, axis], region.hi[0, axis] + 1)
        each = region.lo.repeat(len(positions), axis=0)
        each[:, axis] = positions
        gains = model.devices.gains(controls.device_settings(each))[:, device]
        taken = [scip.addVar(vtype="B") for _ in gains[1:]]
        for lower, upper in pairwise(taken):
            scip.addCons(upper <= lower)
        gain, v = z[model.at.gain][device], z[model.at.v][model.devices.bus[device]]
        rises = quicksum(rise * step for rise, step in zip(np.diff(gains).tolist(), taken, strict=True))
        scip.addCons(gain == float(gains[0]) + rises)
        scip.addCons(z[model.at.effect][device] == gain * v)
        found.append(Steps(int(positions[0]), taken))
    return found
