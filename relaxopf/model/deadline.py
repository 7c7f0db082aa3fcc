"""The moment after which no step of a search may start (docs/commands.md, "Time limits")."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass

TIME_LIMIT = "the time limit ended the search"
"""The note on an answer that a deadline cut short."""


class OutOfTime(Exception):
    """Ends work that has no partial answer. It never reaches a caller of the public functions."""


@dataclass(frozen=True, order=True)
class Deadline:
    """A reading of this machine's ``time.monotonic``. A task for another machine takes seconds instead."""

    at: float

    @staticmethod
    def after(seconds: float) -> Deadline:
        return Deadline(time.monotonic() + seconds)

    @property
    def seconds_left(self) -> float:
        return max(self.at - time.monotonic(), 0.0)

    @property
    def passed(self) -> bool:
        return time.monotonic() >= self.at

    def check(self) -> None:
        if self.passed:
            raise OutOfTime(TIME_LIMIT)

    def share(self, share: float) -> Deadline:
        """For a step that must leave time to later ones: after this share of what is left."""
        return min(self, Deadline.after(share * self.seconds_left))


NEVER = Deadline(math.inf)
