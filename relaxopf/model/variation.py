"""How the devices change the power flow's matrix from case to case, without a new factorisation.

A bank adds its admittance to its bus's entry. A regulator's unknown is the current ``J`` at its input, so
with ``t = 1 / ratio`` its output takes in ``t J``, and ``V_in - t V_out = 0``. Both changes are linear in the
device's *coordinate*: a bank's position, or ``1 - t``. The Woodbury identity turns a solution of the
unchanged equations into that of the changed ones.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from relaxopf.model.arrays import Bools, Complexes, Floats, Ints, Matrix


@dataclass(frozen=True, eq=False)
class Entries:
    """The entries of the matrix that change. Each gains ``unit`` times its device's coordinate."""

    device: Ints
    row: Ints
    column: Ints
    unit: Complexes
    at_slack: Bools  # its row holds the slack's voltage, so it changes only the slack's current
    response: Complexes  # unknowns x entries: the unchanged solution for a 1 in its row; zero at the slack


@dataclass(frozen=True, eq=False)
class Variation:
    entries: Entries
    coordinate: Floats  # devices x cases

    @cached_property
    def value(self) -> Complexes:
        """Entries x cases."""
        return self.entries.unit[:, None] * self.coordinate[self.entries.device]

    @cached_property
    def _gain(self) -> Complexes:
        """``(1 + D W)^-1 D`` for each case, with the values ``D`` and the response ``W`` at their columns."""
        value, unit = self.value.T[:, :, None], np.eye(len(self.value))
        loop = unit + value * self.entries.response[self.entries.column]
        with np.errstate(all="ignore"):
            regular = (np.abs(np.linalg.det(loop)) > 0)[:, None, None]  # not at a resonance, and not NaN
        return np.where(regular, np.linalg.solve(np.where(regular, loop, unit), value * unit), np.nan)

    def sources(self, at_columns: Complexes) -> Complexes:
        """What the entries draw, from an unchanged solution at their columns (entries x cases x ...)."""
        return np.einsum("cij,jc...->ic...", self._gain, at_columns)

    def corrected(self, unchanged: Complexes) -> Complexes:
        """The changed equations' solution for the same right side (unknowns x cases x ...)."""
        drawn = self.sources(unchanged[self.entries.column])
        return unchanged - np.tensordot(self.entries.response, drawn, 1)

    def corrected_slope(self, slope: Complexes) -> Complexes:
        """The transpose of ``corrected``. A ``slope`` may stop after the buses' voltages."""
        response = self.entries.response
        whole = np.zeros((len(response), slope.shape[1]), complex)
        whole[: len(slope)] = slope
        by_column = np.einsum("cij,ic->jc", self._gain, response.T @ whole)
        np.subtract.at(whole, self.entries.column, by_column)
        return whole

    def times(self, unknowns: Complexes) -> Complexes:
        """What the change adds to each equation's left side; in the slack's row, to its current."""
        added = np.zeros(unknowns.shape, complex)
        np.add.at(added, self.entries.row, self.value * unknowns[self.entries.column])
        return added

    def matrix(self, case: int) -> Matrix:
        """The change itself."""
        entries, size = self.entries, len(self.entries.response)
        value = self.value[:, case] * ~entries.at_slack
        return sparse.csc_array((value, (entries.row, entries.column)), (size, size))

    def of(self, case: int) -> Variation:
        return Variation(self.entries, self.coordinate[:, [case]])
