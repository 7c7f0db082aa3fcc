"""A user's configurations: a list of open switches a cell (docs/judge.md, "Configurations")."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence

import numpy as np

from relaxopf.model.arrays import Bools
from relaxopf.model.errors import InputError
from relaxopf.model.switching import Switching

OPEN = "open"

_MEND = 'Give each open switch as from-to or by its label, such as "7-8 9-10" or "line 6; line 8"'


def read_configurations(cells: Sequence[str], switching: Switching, file: str) -> Bools:
    """Lines x switches."""
    meanings, is_open = _meanings(switching), np.zeros((len(cells), len(switching.switches)), bool)
    for line, cell in enumerate(cells):
        for word in _words(cell, meanings):
            if not (named := meanings.get(word)):
                place = f"line {line + 1} of the values, column {OPEN!r}"
                raise InputError(f"the study has no switch {word[:60]!r}", file, place, _MEND)
            is_open[line, named] = True
    return is_open


def _meanings(switching: Switching) -> dict[str, list[int]]:
    """The switches of each word. A label comes before a number, and that before a pair of buses."""
    labels, numbers, pairs = (dict[str, list[int]]() for _ in range(3))
    for at, (name, switch) in enumerate(zip(switching.names, switching.switches, strict=True)):
        label = name.partition(" (")[0]
        for word in {name, label}:
            labels.setdefault(word, []).append(at)
        if label.startswith(("line ", "branch ")):
            numbers.setdefault(label.partition(" ")[2], []).append(at)
        for word in {"-".join(switch.ends), "-".join(switch.ends[::-1])}:
            pairs.setdefault(word, []).append(at)
    return pairs | numbers | labels


def _words(cell: str, meanings: dict[str, list[int]]) -> list[str]:
    if (cell := cell.strip()).startswith("["):
        try:
            items = json.loads(cell.replace("(", "[").replace(")", "]") if '"' not in cell else cell)
        except (ValueError, RecursionError):
            return [cell]
        return ["-".join(map(str, item)) if isinstance(item, list) else str(item) for item in items]
    parts = [cell] if cell in meanings else [part.strip() for part in re.split("[;,]", cell)]
    return [word for part in parts for word in ([part] if part in meanings else part.split())]
