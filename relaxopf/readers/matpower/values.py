"""MATLAB's arithmetic, indexing and a few of its functions, on two-dimensional arrays."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from relaxopf.model.arrays import Floats, Ints
from relaxopf.readers.matpower.tokens import MatlabError

MOST_ELEMENTS = 20_000_000
ALL = slice(None)  # the index ``:``

_INFIX: dict[str, Any] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": np.power,
    "==": np.equal,
    "~=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "|": np.logical_or,
}
_ELEMENTWISE: dict[str, Any] = {
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "exp", "abs")},
    **{name: getattr(np, name) for name in ("real", "imag", "conj")},
    "sqrt": np.emath.sqrt,
    **{name: getattr(np, name) for name in ("log", "log10", "floor", "ceil", "sign", "isinf", "isnan")},
    "deg2rad": np.radians,
    "rad2deg": np.degrees,
    "fix": np.trunc,
    "round": lambda x: np.trunc(x + np.copysign(0.5, x)),
    "sind": lambda x: np.sin(np.radians(x)),
    "cosd": lambda x: np.cos(np.radians(x)),
    "tand": lambda x: np.tan(np.radians(x)),
    "acosd": lambda x: np.degrees(np.acos(x)),
}


def numeric(value: object) -> Floats:
    if not isinstance(value, np.ndarray):
        raise MatlabError("text, a cell array or a struct stands where numbers are needed")
    return value


def real(value: object) -> Floats:
    if np.iscomplexobj(numeric(value)):
        raise MatlabError("a complex number stands where a real one is needed")
    return numeric(value)


def narrowed(value: Any) -> Any:
    """A matrix without imaginary parts is real."""
    is_complex = isinstance(value, np.ndarray) and np.iscomplexobj(value)
    return value.real if is_complex and not value.imag.any() else value


def scalar(value: object) -> float:
    if real(value).size != 1:
        raise MatlabError("a matrix stands where one number is needed")
    return float(numeric(value).item())


def truth(value: object) -> bool:
    return bool(numeric(value).size and numeric(value).all())


def _check_size(*lengths: float) -> None:
    if not math.prod(max(length, 1) for length in lengths) <= MOST_ELEMENTS:
        raise MatlabError(
            f"a matrix would have more than {MOST_ELEMENTS:,} elements", mend="Correct the size"
        )


def _sizes(*arrays: Floats) -> str:
    return " and ".join(f"{array.shape[0]}x{array.shape[1]}" for array in arrays)


def _applied(function: Any, *arguments: Floats) -> Floats:
    result = function(*(argument * 1.0 for argument in arguments))
    if np.isnan(result).any() and function not in _INFIX.values() and not np.isnan(arguments[0]).any():
        raise MatlabError("the result is not a real number", mend="Correct the value")
    return result


def infix(operator: str, left: Floats, right: Floats) -> Floats:
    if operator == "*" and left.size != 1 and right.size != 1:
        if left.shape[1] != right.shape[0]:
            raise MatlabError(
                f"sizes {_sizes(left, right)} do not multiply", mend="For each element, write .*"
            )
        _check_size(*left.shape, right.shape[1])
        return (left * 1.0) @ right
    if operator in ("/", "^") and (right.size != 1 or (operator == "^" and left.size != 1)):
        raise MatlabError(
            f"{operator} of matrices is not understood", mend=f"For each element, write .{operator}"
        )
    if any(a != b and 1 not in (a, b) for a, b in zip(left.shape, right.shape, strict=True)):
        raise MatlabError(f"sizes {_sizes(left, right)} do not agree", mend="Correct the expression")
    _check_size(*np.maximum(left.shape, right.shape).tolist())
    if operator[0] in "<>":  # MATLAB compares the real parts
        left, right = left.real, right.real
    return _applied(_INFIX[operator.lstrip(".")], left, right)


def prefix(operator: str, value: Floats) -> Floats:
    if operator.endswith("'"):
        return value.conj().T if operator == "'" and np.iscomplexobj(value) else value.T
    if operator == "~":
        return value == 0
    return value * (-1.0 if operator == "-" else 1.0)


def colon(start: float, step: float, stop: float) -> Floats:
    steps = (stop - start) / step if step else -1
    if not math.isfinite(steps):
        raise MatlabError("the range has no end", mend="Give it finite ends")
    _check_size(steps)
    return start + step * np.arange(max(math.floor(steps + 1e-10) + 1, 0))[None]


def concatenate(parts: Sequence[Floats], lines: Sequence[int], axis: int) -> Floats:
    """Put matrices one below another (axis 0) or side by side. An odd one is refused with its line."""
    kept = [(part, line) for part, line in zip(parts, lines, strict=True) if part.size]
    if not kept:
        return np.zeros((0, 0))
    usual = Counter(part.shape[1 - axis] for part, _ in kept).most_common(1)[0][0]
    for part, line in kept:
        if part.shape[1 - axis] != usual:
            counted = "rows" if axis else "values"
            cause = f"{part.shape[1 - axis]} {counted} here, but {usual} in the rest of the matrix"
            raise MatlabError(cause, line, "Look for a missing value, or a space beside a minus sign")
    _check_size(sum(part.size for part, _ in kept))
    return np.concatenate([part for part, _ in kept], axis)


def _positions(index: Any, length: int, *, grow: bool = False) -> Ints:
    if index is ALL:
        return np.arange(length)
    flat = real(index).ravel("F")
    flat = np.flatnonzero(flat) + 1 if flat.dtype == bool else flat
    wrong = (flat < 1) | (flat != np.floor(flat)) | (flat > (MOST_ELEMENTS if grow else length))
    if wrong.any():
        raise MatlabError(f"index {flat[wrong][0]:g} is not one of 1 to {length}", mend="Correct the index")
    return flat.astype(int) - 1


def select(array: Floats, indices: Sequence[Any]) -> Floats:
    """``array(indices)``."""
    if len(indices) == 2:
        rows, columns = map(_positions, indices, array.shape)
        _check_size(len(rows), len(columns))
        return array[np.ix_(rows, columns)]
    if len(indices) != 1:
        raise MatlabError(f"{len(indices)} indices into a matrix are not understood")
    index = indices[0]
    found = array.ravel("F")[_positions(index, array.size)]
    if index is ALL:
        return found[:, None]
    if 1 in array.shape and array.size != 1 and 1 in index.shape:
        return found[None] if array.shape[0] == 1 else found[:, None]
    if index.dtype == bool:
        return found[None] if index.shape[0] == 1 else found[:, None]
    return found.reshape(index.shape, order="F")


def assign(array: Floats, indices: Sequence[Any], value: Floats) -> Floats:
    """A copy of ``array`` after ``array(indices) = value``, grown with zeros where needed."""
    is_logical = value.dtype == bool and (array.dtype == bool or not array.size)
    kind = np.dtype(bool) if is_logical else np.result_type(array, value, float)
    if len(indices) == 1:
        array = array if array.size else np.zeros((1, 0))
        if array.shape[0] == 1 or array.shape[1] == 1:
            line = np.ones((1, 1))
            return assign(array, [line, indices[0]] if array.shape[0] == 1 else [indices[0], line], value)
        flat = array.astype(kind).reshape(-1, 1, order="F")
        _positions(indices[0], array.size)
        return assign(flat, indices, value.reshape(-1, 1, order="F")).reshape(array.shape, order="F")
    if len(indices) != 2:
        raise MatlabError(f"{len(indices)} indices into a matrix are not understood")
    lengths = array.shape
    if lengths == (0, 0):
        lengths = value.shape if all(index is ALL for index in indices) else (value.size, value.size)
    rows, columns = (_positions(index, n, grow=True) for index, n in zip(indices, lengths, strict=True))
    shape = (len(rows), len(columns))
    if value.size != 1 and [n for n in value.shape if n != 1] != [n for n in shape if n != 1]:
        cause = f"{_sizes(value)} values do not fit {shape[0]}x{shape[1]} places"
        raise MatlabError(cause, mend="Correct the assignment")
    grown = [max(n, int(at.max(initial=-1)) + 1) for n, at in zip(array.shape, (rows, columns), strict=True)]
    _check_size(*grown)
    _check_size(*shape)
    result = np.zeros(grown, kind)
    result[: array.shape[0], : array.shape[1]] = array
    result[np.ix_(rows, columns)] = value if value.size == 1 else value.reshape(shape)
    return result


def delete(array: Floats, indices: Sequence[Any]) -> Floats:
    """``array`` after ``array(indices) = []``."""
    if len(indices) == 2 and (indices[0] is ALL or indices[1] is ALL):
        axis = 0 if indices[1] is ALL else 1
        return np.delete(array, _positions(indices[axis], array.shape[axis]), axis)
    if len(indices) == 1 and 1 in array.shape:
        return np.delete(array, _positions(indices[0], array.size), int(array.shape[0] == 1))
    raise MatlabError("only whole rows or columns can be deleted", mend="Write : for the other index")


def _filled(value: float) -> Callable[..., Floats]:
    def fill(rows: Floats | None = None, columns: Floats | None = None) -> Floats:
        given = [] if rows is None else rows.ravel().tolist()
        given += [] if columns is None else [scalar(columns)]
        if len(given) > 2 or any(n % 1 != 0 for n in given):
            raise MatlabError("the size is not one or two whole numbers", mend="Correct it")
        shape = [max(int(n), 0) for n in ((given or [1]) * 2)[:2]]
        _check_size(*shape)
        return np.full(shape, value)

    return fill


def _size(array: Floats, dimension: Floats | None = None) -> Floats:
    shape = np.array([array.shape], float)
    return shape if dimension is None else select(shape, [dimension])


def _find(array: Floats) -> Floats:
    found = np.flatnonzero(array.ravel("F"))[None] + 1.0
    return found if array.shape[0] == 1 else found.T


def _extreme(function: np.ufunc) -> Callable[..., Floats]:
    def extreme(array: Floats, other: Floats | None = None) -> Floats:
        if other is not None:
            infix("+", array, other)  # refuses sizes that do not agree
            return function(array, other)
        return function.reduce(array, int(array.shape[0] == 1), keepdims=True) if array.size else array

    return extreme


def _elementwise(function: Any) -> Callable[[Floats], Floats]:
    return lambda array: _applied(function, array)


FUNCTIONS: dict[str, Callable[..., Floats]] = {
    **{name: _elementwise(function) for name, function in _ELEMENTWISE.items()},
    **{name: _filled(np.inf) for name in ("Inf", "inf")},
    **{name: _filled(np.nan) for name in ("NaN", "nan")},
    "zeros": _filled(0.0),
    "ones": _filled(1.0),
    "true": _filled(True),
    "false": _filled(False),
    "size": _size,
    "find": _find,
    "max": _extreme(np.fmax),
    "min": _extreme(np.fmin),
    **{name: lambda: np.array([[1j]]) for name in "ij"},
    "complex": lambda left, right: infix("+", left, right * 1j),
    "pi": lambda: np.array([[np.pi]]),
    "eps": lambda: np.array([[2.0**-52]]),
    "nargin": lambda: np.zeros((1, 1)),
    "numel": lambda array: np.array([[array.size]], float),
    "length": lambda array: np.array([[max(array.shape) if array.size else 0]], float),
    "isempty": lambda array: np.array([[not array.size]]),
    "ismember": lambda array, among: np.isin(array, among),
    "sum": lambda array: (
        array.sum(int(array.shape[0] == 1), float, keepdims=True) if array.size else np.zeros((1, 1))
    ),
}
TAKE_COMPLEX = {"real", "imag", "conj", "abs", "exp", "sqrt", "size", "numel", "length", "isempty"}
