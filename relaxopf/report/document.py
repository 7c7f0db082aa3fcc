"""What a report is made of, before it becomes HTML or LaTeX. All text here is plain text."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from relaxopf.findings.words import Finding

NONE = "–"
MONEY_RATE = "currency/h"


@dataclass(frozen=True, eq=False)
class Chart:
    name: str  # of its files
    caption: str
    figure: Figure


@dataclass(frozen=True, eq=False)
class Column:
    title: str
    values: Any  # a sequence
    spec: str = ""  # the format of its numbers; empty for text
    unit: str = ""
    prose: bool = False  # long text, which may wrap
    group: str = ""  # a heading that it shares with its neighbours

    def cells(self, limit: int | None = None) -> list[str]:
        values = list(self.values[:limit])
        if not self.spec:
            return [str(value) for value in values]
        return [format(value, f"z{self.spec}") if math.isfinite(value) else NONE for value in values]


@dataclass(frozen=True, eq=False)
class Listing:
    name: str  # of its file
    caption: str
    columns: list[Column]
    source: str = ""  # the CSV file that holds every line
    folded: bool = False

    @property
    def length(self) -> int:
        return len(self.columns[0].values)

    @property
    def groups(self) -> list[tuple[str, int]]:
        """The upper line of headings, each with the columns that it spans; empty if there is none."""
        names = [column.group for column in self.columns]
        return [(name, len(list(run))) for name, run in groupby(names)] if any(names) else []


Block = str | Chart | Listing


@dataclass(frozen=True, eq=False)
class Section:
    title: str
    blocks: list[Block]


@dataclass(frozen=True, eq=False)
class Report:
    kind: str
    verdict: list[Finding]  # the first is the headline
    sections: list[Section]
