"""The taps that a day's policies can have reached, which are all that need a table of their own.

A policy moves the tap only towards one that some table chooses, so it stays between the lowest and the
highest that were chosen so far. A horizon sets out with what is known of those before it, and is computed
again in the rare case that one of them, still running then, widens the range.
"""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from relaxopf.model.problem import Feeder
from relaxopf.results.files import Sheet, read_csv_columns, reading
from relaxopf.results.taps import nearest_taps
from relaxopf.validation.day.folder import horizon_folder


class ReachedTaps:
    def __init__(self, folder: Path, feeder: Feeder, wanted: bool) -> None:
        self._folder, self._feeder, self._wanted = folder, feeder, wanted
        self._first_chosen: dict[
            int, int
        ] = {}  # for a tap at either end of a table's, the first such horizon
        self._held_tables: dict[int, int] = {}  # for each horizon whose table has a control

    def learn(self, finished: Iterable[int]) -> None:
        for index in finished if self._wanted else ():
            path = horizon_folder(self._folder, index) / "horizons.csv"
            line = Sheet(read_csv_columns(path))
            with reading(path):
                ends = line.block(["lowest_tap_pu", "highest_tap_pu"])[0]
                count = int(line.words("held_tables")[0])
            for tap in nearest_taps(self._feeder, ends[np.isfinite(ends)]).tolist():
                self._first_chosen[tap] = min(index, self._first_chosen.get(tap, index))
                self._held_tables[index] = count

    def before(self, index: int) -> tuple[int, ...]:
        return tuple(tap for tap, first in self._first_chosen.items() if first < index)

    def outdated(self) -> set[int]:
        """The horizons that lack a fixed-tap table."""
        reached = ((index, self.before(index + 1)) for index in self._held_tables)
        return {index for index, taps in reached if self._held_tables[index] != max(taps) - min(taps) + 1}
