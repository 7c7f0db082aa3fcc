"""duals.npz: the dual vectors behind the relaxations' bounds (docs/relaxations.md, "What is stored")."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from relaxopf.model.errors import InputError
from relaxopf.proof.archive import archive_bytes, read_archive
from relaxopf.proof.programs.bound import PROGRAMS, RangeDual, RowDuals
from relaxopf.results.files import RESTORE, read_bytes

DUALS = "duals.npz"

_VERSION = 1


def duals_bytes(by_model: Mapping[str, Sequence[RowDuals]]) -> bytes:
    arrays = {"version": np.array([_VERSION])}
    for model, rows in by_model.items():
        lines = [(row, dual) for row, duals in enumerate(rows) for dual in duals]
        ranges = [
            [
                row,
                dual.first[0],
                dual.last[0],
                len(dual.dual),
                *np.ravel([dual.first[1:], dual.last[1:]], "F"),
            ]
            for row, dual in lines
        ]
        arrays[f"{model}_ranges"] = np.array(ranges, int) if ranges else np.zeros((0, 4), int)
        arrays[f"{model}_duals"] = np.concatenate([np.zeros(0), *(dual.dual for _, dual in lines)])
    return archive_bytes(arrays)


def read_duals(path: Path, rows: int, positions: Sequence[int]) -> dict[str, list[RowDuals]]:
    """For each relaxation, the vectors of each row. Each integer axis has so many ``positions``."""
    data = read_bytes(path)
    try:
        arrays = read_archive(data, 1 + 2 * len(PROGRAMS))
        if "version" not in arrays or arrays.pop("version").tolist() != [_VERSION]:
            raise ValueError("it has a format version that this release does not read")
        found = {model: _of_model(arrays, model, rows, positions) for model in PROGRAMS}
        if arrays:
            raise ValueError("it holds an array that its format does not use")
    except ValueError as error:
        raise InputError(str(error), path, mend=RESTORE) from None
    return found


def _of_model(arrays: dict[str, Any], model: str, rows: int, positions: Sequence[int]) -> list[RowDuals]:
    ranges = arrays.pop(f"{model}_ranges", np.zeros((0, 4), int))
    numbers = arrays.pop(f"{model}_duals", np.zeros(0))
    width = 2 + 2 * len(positions) if ranges.size else 4
    if (ranges.dtype.kind, ranges.shape[1:], numbers.dtype.kind, numbers.ndim) != ("i", (width,), "f", 1):
        raise ValueError(f"its arrays of {model} have the wrong type or shape")
    ranges = ranges.astype(int)
    row, length, ends = ranges[:, 0], ranges[:, 3], np.delete(ranges, [0, 3], axis=1)
    if (ranges < 0).any() or (row >= rows).any() or sum(length.tolist()) != len(numbers):
        raise ValueError(f"its vectors of {model} do not fit the rows")
    if np.bincount(row).max(initial=0) > math.prod(positions):
        raise ValueError(f"a row of {model} has more vectors than there are taps and positions")
    found: list[RowDuals] = [()] * rows
    vectors = np.split(numbers.astype(float), np.cumsum(length))
    for at, line, dual in zip(row.tolist(), ends, vectors, strict=False):
        found[at] += (RangeDual(line[::2], line[1::2], dual),)
    return found
