"""Array types, and the few operations that records of arrays share."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

# The names tell the reader the element type; numpy's array arithmetic types are too loose to enforce it.
Floats: TypeAlias = NDArray[Any]
Complexes: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Bools: TypeAlias = NDArray[Any]
Texts: TypeAlias = NDArray[Any]  # dtype object, holding str
Matrix: TypeAlias = Any  # a numpy or scipy.sparse matrix, used through ``@``

Record = TypeVar("Record", bound=Any)

_DENSE_ENTRIES = 40_000
_PAIRS = 500_000  # of lines, that are compared at a time


def texts(values: Sequence[object]) -> Texts:
    """An array of strings of any length."""
    return np.array(list(map(str, values)), dtype=object)


def slices(sizes: Sequence[int], start: int = 0) -> list[slice]:
    """The places of blocks of these sizes, laid end to end."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=start))]


def runs(sizes: Sequence[int], most: int) -> list[slice]:
    """Neighbours whose sizes add up to ``most`` or less. A larger one stands alone."""
    starts, total = list[int](), 0
    for at, size in enumerate(sizes):
        if not starts or (total := total + size) > most:
            starts.append(at)
            total = size
    return [slice(*ends) for ends in pairwise([*starts, len(sizes)])]


def labels(*columns: Ints) -> Ints:
    """For each line a number from 0, which the lines share that agree in these columns of whole numbers."""
    label = np.zeros(len(columns[0]), int)
    for column in columns:
        label = np.unique(label * (column.max() + 1) + column, return_inverse=True)[1]
    return label


def peers(label: Ints) -> Iterator[tuple[Ints, Ints]]:
    """Some lines at a time, and for each all lines with its label, in order. The last fills a short list."""
    order = np.argsort(label, kind="stable")
    first, end = (np.searchsorted(label[order], label, side) for side in ("left", "right"))
    step = np.arange((end - first).max(initial=1))
    for start in range(0, len(label), size := max(_PAIRS // len(step), 1)):
        lines = np.arange(start, min(start + size, len(label)))
        yield lines, order[np.minimum(first[lines, None] + step, end[lines, None] - 1)]


def take(record: Record, index: Any) -> Record:
    """Index every array of a dataclass along its first axis."""
    arrays = vars(record).values()
    if isinstance(index, np.ndarray) and index.ndim == 1 and index.dtype.kind == "i":  # the same, but sooner
        return type(record)(
            *[array.take(index, 0) if array.flags.c_contiguous else array[index] for array in arrays]
        )
    return type(record)(*[array[index] for array in arrays])


def join(records: Sequence[Record]) -> Record:
    """Concatenate dataclasses of arrays along their first axis."""
    columns = zip(*(vars(record).values() for record in records), strict=True)
    return type(records[0])(*[np.concatenate(column) for column in columns])


def put(record: Record, index: Any, part: Record) -> Record:
    """A copy of a dataclass of arrays with ``part`` written at ``index``."""
    arrays = {name: array.copy() for name, array in vars(record).items()}
    for name, array in arrays.items():
        array[index] = getattr(part, name)
    return type(record)(**arrays)


def fastest(matrix: Matrix) -> Matrix:
    """A sparse matrix in the form that multiplies fastest: dense if small and full enough, else CSR."""
    entries = matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if entries <= min(_DENSE_ENTRIES, 12 * matrix.nnz) else matrix.tocsr()
