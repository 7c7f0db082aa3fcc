"""The coordinates in which a step of the local search moves. The power flow's equations are linear in each.

They are the powers and, in a relaxed search, the slack's voltage, each bank's position and each regulator's
``1 - 1 / ratio``.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from relaxopf.model.arrays import Floats
from relaxopf.model.problem import Feeder


def coordinates(feeder: Feeder, control: Floats, *, relaxed: bool) -> Floats:
    controls = feeder.controls
    if not relaxed:
        return control[:, : controls.powers]
    settings, first = controls.settings_at(control), 1 + len(feeder.capacitors)
    return np.hstack([control[:, : controls.powers], settings[:, :first], 1 - 1 / settings[:, first:]])


def controls_at(feeder: Feeder, moved: Floats) -> Floats:
    """The inverse, for a relaxed search."""
    powers, first = feeder.controls.powers, feeder.controls.powers + 1 + len(feeder.capacitors)
    settings = np.hstack([moved[:, powers:first], 1 / (1 - moved[:, first:])])
    positions = feeder.controls.positions_at(settings)
    whole = positions.round()
    return np.hstack([moved[:, :powers], np.where(np.abs(positions - whole) < 1e-7, whole, positions)])


@lru_cache(maxsize=16)
def coordinate_sizes(feeder: Feeder, *, relaxed: bool) -> Floats:
    """A positive size of each."""
    if not relaxed:
        return feeder.axis_size
    lo, hi = (coordinates(feeder, end, relaxed=True)[0] for end in feeder.controls.box(feeder.rated_mw[None]))
    return np.r_[feeder.axis_size, np.maximum(hi - lo, 0.01)[feeder.controls.powers :]]
