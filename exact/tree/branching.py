"""Where to split a region of controls."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from relaxopf.exact.tuning import TUNING
from relaxopf.model.arrays import Bools, Floats, Ints
from relaxopf.model.lines import lines_of
from relaxopf.model.problem import Feeder
from relaxopf.proof.trees import Region


def has_choice(feeder: Feeder, region: Region) -> Bools:
    """Which regions leave an integer axis more than one position."""
    return np.asarray((region.lo < region.hi)[:, feeder.controls.powers :].any(axis=1))


def divisible(feeder: Feeder, region: Region) -> Bools:
    wide = (region.hi - region.lo)[:, : feeder.controls.powers] > TUNING.least_width * feeder.axis_size
    return wide.any(axis=1) | has_choice(feeder, region)


def integer_split(feeder: Feeder, region: Region, incumbent: Floats) -> tuple[Ints, Floats]:
    """The first integer axis with a choice, split so that the incumbent's position, and then those near it,
    soon stand alone."""
    axis = ((region.lo < region.hi) & feeder.controls.integer).argmax(axis=1)
    first, last, best = (array[np.arange(len(axis)), axis] for array in (region.lo, region.hi, incumbent))
    near = (last - first) // 4
    return axis, np.where(
        best < first, first + near, np.where(best > last, last - 1 - near, np.minimum(best, last - 1))
    )


def power_split(feeder: Feeder, region: Region) -> tuple[Ints, Floats]:
    """The power whose range bends the power flow most, and the middle of that range."""
    axis = ((region.hi - region.lo)[:, : feeder.controls.powers] * _influence(feeder)).argmax(axis=1)
    return axis, ((region.lo + region.hi) / 2)[np.arange(len(axis)), axis]


@lru_cache(maxsize=8)
def _influence(feeder: Feeder) -> Floats:
    """The root of the impedance from each station to the slack: losses grow with its square."""
    lines, distance = lines_of(feeder), np.zeros(feeder.network.size)
    for line in range(feeder.network.size - 1):
        distance[lines.down[line]] = distance[lines.up[line]] + abs(lines.z[line])
    root = np.sqrt(distance[feeder.controls.bus])
    return root + 0.02 * root.max() + 1e-12
