"""What a check is asked, and what it finds."""

from __future__ import annotations

import posixpath
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from relaxopf.model.arrays import Texts
from relaxopf.model.caps import Caps
from relaxopf.model.problem import Problem
from relaxopf.model.switching import Switching
from relaxopf.results.display import result_html
from relaxopf.results.status import Status
from relaxopf.validation.checker import words
from relaxopf.workers.work import Progress

_SHOWN_FAILURES = 20


class Failure(NamedTuple):
    table: str  # its folder within the result; "." for the top
    row: int | None  # None: the folder as a whole, or a file that the reason names
    reason: str


class NotChecked(NamedTuple):
    file: str  # its name, in whichever of the result's folders it stands
    items: tuple[str, ...]  # its columns or keys; none for the whole file
    reason: str


@dataclass
class Verification:
    """``rows = checked + unchecked + the rows that failed``; a table that cannot be read fails as one row."""

    digest: str = ""  # SHA-256 of the problem; of the feeder, for a day
    gap: float = 0.0  # the widest gap that `optimal` stands for in the folder
    rows: int = 0
    checked: int = 0
    unchecked: int = 0
    cells_checked: int = 0
    failures: list[Failure] = field(default_factory=list)
    kind: str = ""
    safe: bool = False  # bounds and infeasibility are about factors that hold on a whole cell
    worst_gap: float | None = None  # between a control and the bound that was proved for it
    optimal: int = 0  # rows that did not fail, by status
    feasible: int = 0
    infeasible: int = 0
    samples_checked: int = 0  # lines of a day's samples.csv
    not_checked: list[NotChecked] = field(default_factory=list)
    controls_checked: int = 0  # lines of judged.csv

    @property
    def failed(self) -> int:
        return self.rows - self.checked - self.unchecked

    @property
    def ok(self) -> bool:
        return not self.failures

    def _repr_html_(self) -> str:
        lines = [f"{name}: {value}" for name, value in words.facts(self).items()] + [words.SAFE] * self.safe
        for table, row, reason in self.failures[:_SHOWN_FAILURES]:
            lines.append(
                f"Failed: {'' if table == '.' else f'{table}, '}{f'row {row}: ' if row else ''}{reason}"
            )
        lines += [f"Not checked: {line}" for line in words.not_checked(self) if self.ok]
        return result_html(words.verdict(self), lines, None)

    def fail(self, reason: str, table: str = ".", row: int | None = None) -> None:
        self.failures.append(Failure(table, row, reason))

    def leave(self, file: str, items: Iterable[str], reason: str) -> None:
        """Name what a reader might rely on, and was not recomputed. No items stand for the whole file."""
        for at, known in enumerate(self.not_checked):
            if known.reason == reason and known.file == file:
                if new := [item for item in dict.fromkeys(items) if item not in known.items]:
                    self.not_checked[at] = known._replace(items=(*known.items, *new))
                return
        self.not_checked.append(NotChecked(file, tuple(items), reason))

    def leave_some(self, file: str, items: Iterable[str], reason: str) -> None:
        """As ``leave``, but no items stand for nothing."""
        if items := list(items):
            self.leave(file, items, reason)

    def count_statuses(self, status: Texts) -> None:
        said = status.tolist()
        self.optimal += said.count(Status.OPTIMAL)
        self.feasible += said.count(Status.FEASIBLE)
        self.infeasible += said.count(Status.INFEASIBLE)

    def saw_gaps(self, gaps: Iterable[float]) -> None:
        """Count proved gaps towards ``worst_gap``."""
        self.worst_gap = max([*gaps, *([] if self.worst_gap is None else [self.worst_gap])], default=None)


@dataclass(frozen=True, eq=False)
class Request:
    folder: Path
    manifest: dict[str, Any]  # of a table within a day or a comparison: empty
    problem: Problem | None = None  # what the user expects the folder to be about
    progress: Progress = None
    caps: Caps = field(default_factory=Caps)
    place: str = "."  # of ``folder`` within the folder that the user named
    switching: Switching | None = None  # of the study whose ``problem`` is expected

    def within(self, name: str) -> str:
        """The place of an inner folder, for a failure."""
        return posixpath.normpath(f"{self.place}/{name}")
