"""Array types, and the few operations that records of arrays share."""

from __future__ import annotations

from collections.abc import Sequence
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


def texts(values: Sequence[object]) -> Texts:
    """An array of strings of any length."""
    return np.array([str(value) for value in values], dtype=object)


def slices(sizes: Sequence[int], start: int = 0) -> list[slice]:
    """The places of blocks of these sizes, laid end to end."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=start))]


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
