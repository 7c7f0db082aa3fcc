"""A table of text: its cells below a header, each with its place in the file."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path

import numpy as np

from relaxopf.model.arrays import Bools, Ints
from relaxopf.model.errors import InputError

Record = tuple[int, list[str]]  # a line of the file, from 1, and its trimmed cells
ColumnTest = Callable[[int, str], bool]  # of a column's index and heading

_TEXT = np.dtypes.StringDType()  # takes a quarter of the memory of lists
_CELLS_AT_ONCE = 50_000


class HeaderError(InputError):
    """A table has no header, or its header does not name the columns that are needed."""


@dataclass(frozen=True, eq=False)
class Table:
    """Some rows of a file. Every row is as long as the header."""

    file: str | Path
    delimiter: str
    header: list[str]
    header_line: int  # 0 where the file has no header; the headings are then "1", "2" and so on
    texts: np.ndarray  # stored rows x stored columns
    stored_lines: Ints
    row_index: Ints  # of each row in ``texts``
    column_index: Ints

    @property
    def size(self) -> int:
        return len(self.row_index)

    @property
    def lines(self) -> Ints:
        return self.stored_lines[self.row_index]

    def column_array(self, column: int) -> np.ndarray:
        stored = self.texts[:, self.column_index[column]]
        is_whole = np.array_equal(self.row_index, np.arange(len(stored)))  # spares a slow copy of strings
        return stored if is_whole else stored[self.row_index]

    def column(self, column: int) -> list[str]:
        return list(self.column_array(column).tolist())

    def row(self, row: int) -> list[str]:
        return list(self.texts[self.row_index[row], self.column_index].tolist())

    def rows(self) -> list[list[str]]:
        return list(self.texts[np.ix_(self.row_index, self.column_index)].tolist())

    def cell_error(self, row: int, column: int, cause: str, mend: str) -> InputError:
        heading = repr(self.header[column]) if self.header_line else column + 1
        return InputError(cause, self.file, f"line {self.lines[row]}, column {heading}", mend)

    def error(self, cause: str, mend: str, kind: type[InputError] = InputError) -> InputError:
        """An error whose place is the header."""
        return kind(cause, self.file, f"line {self.header_line}" if self.header_line else "", mend)

    def take(self, rows: Ints | Bools | slice) -> Table:
        return replace(self, row_index=self.row_index[rows])

    def with_column(self, heading: str, cells: list[str], at: int | None = None) -> Table:
        """With these cells in the place of column ``at``, or else as a further column."""
        at = len(self.header) if at is None else at
        stored = np.full(len(self.texts), "", _TEXT)
        stored[self.row_index] = cells
        return replace(
            self,
            header=[*self.header[:at], heading, *self.header[at + 1 :]],
            texts=np.column_stack([self.texts, stored]),
            column_index=np.r_[self.column_index[:at], self.texts.shape[1], self.column_index[at + 1 :]],
        )


def table_of(
    file: str | Path,
    delimiter: str,
    header: Record,
    records: Iterable[Record],
    is_kept: ColumnTest | None = None,
) -> Table:
    """A short record is filled with empty cells. A column is empty unless it ``is_kept``."""
    header_line, headings = header
    width = len(headings)
    kept = [at for at, heading in enumerate(headings) if is_kept is None or is_kept(at, heading)]
    column_index = np.full(width, -1)
    column_index[kept] = np.arange(len(kept))
    filled = ((line, cells + [""] * (width - len(cells))) for line, cells in records)
    if is_cut := len(kept) < width:  # one empty column stands for all that are dropped
        filled = ((line, [*(cells[at] for at in kept), ""]) for line, cells in filled)
    stored_width = len(kept) + is_cut
    parts: list[np.ndarray] = [np.empty((0, stored_width), _TEXT)]
    lines: list[int] = []
    while part := list(islice(filled, _CELLS_AT_ONCE // stored_width + 1)):
        parts.append(np.array([cells for _, cells in part], _TEXT))
        lines += [line for line, _ in part]
    stored = np.concatenate(parts), np.array(lines, int)
    return Table(file, delimiter, headings, header_line, *stored, np.arange(len(lines)), column_index)
