"""A cell as a box of parameters: what a row's control becomes at every wind that selects it, at every demand.

The parameters are each station's injection in MW. With a demand error they go on with the *deviation* of each
bus's active load and then of its reactive load: the load is its forecast times ``1 + deviation``.
Reactive power follows from the injections (docs/safe-tables.md).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from relaxopf.model.arrays import Complexes, Floats, Ints
from relaxopf.model.problem import Feeder, Problem
from relaxopf.proof.trees import Region

POLICIES = ("factor", "cap")


@dataclass(frozen=True, eq=False)
class CellControls:
    """Controls, one line each, with the winds that each one serves."""

    control: Floats  # at ``wind_mw``
    beta: Floats
    floor_mw: Floats
    wind_mw: Floats

    def at(self, feeder: Feeder, policy: str, wind_mw: Floats) -> Floats:
        """The controls at other winds."""
        return feeder.controls.at_wind(policy, self.control, self.beta, self.wind_mw, wind_mw)


@dataclass(frozen=True, eq=False)
class Boxes:
    """Boxes of parameters, one line each, with the control of the row that they belong to."""

    lo: Floats
    hi: Floats
    control: Floats

    @property
    def region(self) -> Region:
        return Region(self.lo, self.hi)

    def part(self, index: Ints, region: Region) -> Boxes:
        """The parts ``region`` of the boxes ``index``."""
        return Boxes(region.lo, region.hi, self.control[index])


def cell_boxes(problem: Problem, policy: str, in_cells: CellControls, error: float) -> Boxes:
    """Both policies raise a station's injection with its wind, so a cell's ends give its box's."""
    feeder, stations = problem.feeder, problem.feeder.controls.stations
    lo, hi = (
        in_cells.at(feeder, policy, wind)[:, :stations] for wind in (in_cells.floor_mw, in_cells.wind_mw)
    )
    if error:
        reach = np.tile(error * (np.r_[problem.load_p_mw, problem.load_q_mvar] != 0), (len(lo), 1))
        lo, hi = np.hstack([lo, -reach]), np.hstack([hi, reach])
    return Boxes(lo, hi, in_cells.control)


def loads_at(problem: Problem, deviation: Floats) -> Complexes | None:
    """The loads (... x buses, in MVA) at these deviations; None where there are no such parameters."""
    if not deviation.shape[-1]:
        return None
    of_p, of_q = np.split(1 + deviation, 2, axis=-1)
    return problem.load_p_mw * of_p + 1j * problem.load_q_mvar * of_q
