"""A row of a table of elements, as pandapower and PyPSA keep them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from relaxopf.model.errors import InputError

MOST_TAP_POSITIONS = 1001
_LARGEST = 1e18  # so that products of a few values stay finite


@dataclass(frozen=True, eq=False)
class Element:
    """One row of a table. An empty cell gives the default, and is refused if there is none."""

    file: str
    table: str
    index: Any
    cells: Mapping[str, Any]

    @property
    def label(self) -> str:
        name = self.text("name")
        return f"{self.table} {self.index}".strip() + (f" ({name})" if name else "")

    def error(self, cause: str, mend: str = "Correct the value") -> InputError:
        return InputError(cause, self.file, self.label, mend)

    def with_cells(self, cells: Mapping[str, Any]) -> Element:
        return replace(self, cells={**self.cells, **cells})

    def get(self, column: str) -> Any:
        value = self.cells.get(column)
        value = value.item() if isinstance(value, np.generic) else value
        return None if isinstance(value, float) and math.isnan(value) else value

    def text(self, column: str) -> str:
        return "" if self.get(column) is None else str(self.get(column))

    def flag(self, column: str, default: bool = False) -> bool:
        value = self.get(column)
        if value not in (None, True, False):
            raise self.error(f"{column} is {str(value)[:40]!r}, not true or false")
        return default if value is None else bool(value)

    def number(self, column: str, default: float | None = None) -> float:
        value = self.get(column)
        if value is None and default is not None:
            return default
        if value is None:
            raise self.error(f"{column} has no value", "Give it one")
        if not isinstance(value, int | float) or not (abs(value) < _LARGEST or value == default):
            raise self.error(f"{column} is {str(value)[:40]!r}, not a usable number")
        return float(value)

    def complex_number(self, real: str, imaginary: str, default: float | None = None) -> complex:
        return complex(self.number(real, default), self.number(imaginary, default))

    def positive(self, column: str, default: float | None = None) -> float:
        value = self.number(column, default)
        if value < 1 / _LARGEST:
            raise self.error(f"{column} is {value:g}, not a positive number")
        return value

    def hint(self, column: str, default: float) -> float:
        """A number that no power flow needs, so that a bad one refuses nothing."""
        value = self.get(column)
        return float(value) if isinstance(value, int | float) and abs(value) < _LARGEST else default
