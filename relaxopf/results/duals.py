"""duals.npz: the dual vectors behind the relaxations' bounds (docs/relaxations.md, "What is stored")."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from relaxopf.model.errors import InputError
from relaxopf.proof.archive import archive_bytes, read_archive
from relaxopf.proof.programs.bound import PROGRAMS, RowDuals, TapDual
from relaxopf.results.files import RESTORE, read_bytes

DUALS = "duals.npz"

_VERSION = 1


def duals_bytes(by_model: Mapping[str, Sequence[RowDuals]]) -> bytes:
    arrays = {"version": np.array([_VERSION])}
    for model, rows in by_model.items():
        lines = [(row, dual) for row, duals in enumerate(rows) for dual in duals]
        ranges = [(row, dual.first_tap, dual.last_tap, len(dual.dual)) for row, dual in lines]
        arrays[f"{model}_ranges"] = np.array(ranges, int).reshape(-1, 4)
        arrays[f"{model}_duals"] = np.concatenate([np.zeros(0), *(dual.dual for _, dual in lines)])
    return archive_bytes(arrays)


def read_duals(path: Path, rows: int, taps: int) -> dict[str, list[RowDuals]]:
    """For each relaxation, the vectors of each row."""
    data = read_bytes(path)
    try:
        arrays = read_archive(data, 1 + 2 * len(PROGRAMS))
        if "version" not in arrays or arrays.pop("version").tolist() != [_VERSION]:
            raise ValueError("it has a format version that this release does not read")
        found = {model: _of_model(arrays, model, rows, taps) for model in PROGRAMS}
        if arrays:
            raise ValueError("it holds an array that its format does not use")
    except ValueError as error:
        raise InputError(str(error), path, mend=RESTORE) from None
    return found


def _of_model(arrays: dict[str, Any], model: str, rows: int, taps: int) -> list[RowDuals]:
    ranges = arrays.pop(f"{model}_ranges", np.zeros((0, 4), int))
    numbers = arrays.pop(f"{model}_duals", np.zeros(0))
    if (ranges.dtype.kind, ranges.shape[1:], numbers.dtype.kind, numbers.ndim) != ("i", (4,), "f", 1):
        raise ValueError(f"its arrays of {model} have the wrong type or shape")
    row, _, _, length = ranges.astype(int).T
    if (ranges < 0).any() or (row >= rows).any() or sum(length.tolist()) != len(numbers):
        raise ValueError(f"its vectors of {model} do not fit the rows")
    if np.bincount(row).max(initial=0) > taps:
        raise ValueError(f"a row of {model} has more vectors than there are taps")
    found: list[RowDuals] = [()] * rows
    vectors = np.split(numbers.astype(float), np.cumsum(length))
    for (at, first, last, _), dual in zip(ranges.tolist(), vectors, strict=False):
        found[at] += (TapDual(first, last, dual),)
    return found
