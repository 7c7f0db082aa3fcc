"""The solver's log, which goes to the logger ``relaxopf.search`` at INFO (docs/commands.md, "The log")."""

from __future__ import annotations

import logging
import time

import numpy as np

from relaxopf.model.arrays import Floats
from relaxopf.model.problem import Problem
from relaxopf.workers.relay import SEARCH_LOGGER

LOGGER = logging.getLogger(SEARCH_LOGGER)

_EVERY_S = 1.0
_LISTED_WINDS = 4


class PhaseLog:
    """One phase of a search: a line each second while it runs, and one at its end."""

    def __init__(self, phase: str) -> None:
        self.phase, self.wanted = phase, LOGGER.isEnabledFor(logging.INFO)
        self._began = self._told = time.monotonic()

    @property
    def due(self) -> bool:
        return self.wanted and time.monotonic() >= self._told + _EVERY_S

    def line(self, nodes: int, incumbent: float, bound: float, gap: float, subject: str = "") -> None:
        """The record carries each figure as an attribute too. What is not finite shows as a dash."""
        self._told = time.monotonic()
        figures, seconds = {"incumbent": incumbent, "bound": bound, "gap": gap}, self._told - self._began
        shown = (
            f"{name} {format(value, spec) if np.isfinite(value) else '-':>{width}}"
            for (name, value), spec, width in zip(
                figures.items(), (".8g", ".8g", ".1e"), (10, 10, 7), strict=True
            )
        )
        text = f"{self.phase:<16} nodes {nodes:>6}  {'  '.join(shown)} {seconds:6.1f} s  {subject}"
        LOGGER.info(
            "%s", text.rstrip(), extra=figures | {"phase": self.phase, "nodes": nodes, "seconds": seconds}
        )

    def rows(self, problem: Problem, wind_mw: Floats, nodes: int, incumbent: Floats, bound: Floats) -> None:
        """Of rows that are searched together, the one with the widest gap."""
        if not (self.wanted and len(wind_mw)):
            return
        with np.errstate(invalid="ignore"):
            gap = np.maximum(bound - incumbent, 0) / problem.gap_scale(np.nan_to_num(incumbent, neginf=0))
        row = int(np.where(bound == -np.inf, -1, gap).argmax())
        winds = wind_mw[row] if wind_mw.shape[1] <= _LISTED_WINDS else [wind_mw[row].sum()]
        subject = f"wind {', '.join(f'{mw:.4g}' for mw in winds)} MW" + " is infeasible" * bool(
            bound[row] == -np.inf
        )
        subject += f", the worst of {len(wind_mw)} rows" * (len(wind_mw) > 1)
        self.line(nodes, incumbent[row], bound[row], gap[row], subject)
