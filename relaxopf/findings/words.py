"""A finding, and the phrases that findings are made of. All text here is plain text."""

from __future__ import annotations

from dataclasses import dataclass
from decimal import ROUND_CEILING, Context
from typing import Literal

from relaxopf.results.status import Proof

Tone = Literal["good", "warn", "bad", "note"]

BACKING: dict[str, str] = {
    Proof.CHECKED: "by a certificate that `relaxopf verify` checks",
    Proof.SOLVER: "only by the solver's word",
}


@dataclass(frozen=True)
class Finding:
    """The terminal prints ``brief``. The report and the notebook have room for ``text``, the whole."""

    tone: Tone
    brief: str = ""
    detail: str = ""
    item: bool = False  # ``brief`` is a clause in a list under the finding before

    @property
    def text(self) -> str:
        brief = f"{self.brief[0].upper()}{self.brief[1:]}." if self.item else self.brief
        return f"{brief} {self.detail}".strip()


def counted(number: int, one: str, many: str = "") -> str:
    """``counted(2, "row is", "rows are")``; ``many`` defaults to ``one`` with an s."""
    return f"{number:,} {one if number == 1 else many or one + 's'}"


def listed(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))


def percent(share: float) -> str:
    """Never rounds something to nothing, or nearly all to all."""
    if 0 < share < 1e-4:
        return "under 0.01%"
    if 0.9995 <= share < 1 - 1e-9:
        return "over 99.9%"
    return f"{100 * share:z,.0f}%" if abs(share) >= 1 else f"{100 * share:z.3g}%"


def rounded_up(limit: float, digits: int = 3) -> float:
    """For a figure after "at most", which must stay true as it is printed."""
    return float(Context(digits, ROUND_CEILING).create_decimal(repr(float(limit))))


def duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.4g} {unit}"
    return f"{seconds:.3g} s"


def moves_in_words(moves: dict[str, int]) -> str:
    """Such as "c1 3 times and r6 once"."""
    times = {0: "never", 1: "once"}
    return listed([f"{name} {times.get(count, f'{count:,} times')}" for name, count in moves.items()])
