"""MATLAB's operations on matrices. Every value is two-dimensional, and either float or logical.

An operation that is wrong or not supported raises `ValueError` with the cause.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fastse.base.columns import Indices

Matrix: TypeAlias = NDArray[Any]
Subscript: TypeAlias = Matrix | None  # None is a bare colon

# Over ten times the largest table of a 70,000-bus case, so that a slip such as 1:1e12 is refused at once.
MOST_ELEMENTS = 30_000_000

_OPERATORS: dict[str, Callable[[Matrix, Matrix], Matrix]] = {
    "+": np.add,
    "-": np.subtract,
    ".*": np.multiply,
    "./": np.divide,
    ".^": np.power,
    "==": np.equal,
    "~=": np.not_equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "&": np.logical_and,
    "&&": np.logical_and,
    "|": np.logical_or,
    "||": np.logical_or,
}


def scalar(value: float) -> Matrix:
    return np.array([[value]])


def _item(value: Matrix) -> float:
    if value.size != 1 or not np.isfinite(value).all():
        raise ValueError("a single finite number is needed here")
    return float(value.item())


def _checked(*shape: int) -> tuple[int, ...]:
    if math.prod(shape) > MOST_ELEMENTS:
        raise ValueError(f"a matrix may have at most {MOST_ELEMENTS:,} elements")
    return shape


def combine(operator: str, left: Matrix, right: Matrix) -> Matrix:
    by_scalar = {
        "*": left.size == 1 or right.size == 1,
        "/": right.size == 1,
        "^": left.size == right.size == 1,
    }
    if operator in by_scalar:
        if not by_scalar[operator]:
            raise ValueError(f"'{operator}' between matrices is not supported")
        operator = "." + operator
    _checked(*np.broadcast_shapes(left.shape, right.shape))
    return _OPERATORS[operator](left.astype(float), right.astype(float))


def span(first: Matrix, step: Matrix, last: Matrix) -> Matrix:
    """`first:step:last`"""
    start, stride, stop = _item(first), _item(step), _item(last)
    count = max(math.floor((stop - start) / stride + 1e-10) + 1, 0) if stride else 0
    _checked(count)
    return start + stride * np.arange(count)[np.newaxis]


def join(parts: list[Matrix], axis: int) -> Matrix:
    filled = [part for part in parts if part.size]
    if len({part.shape[1 - axis] for part in filled}) > 1:
        raise ValueError("the parts of this matrix do not fit together")
    _checked(sum(part.size for part in filled))
    return np.concatenate(filled, axis) if filled else np.empty((0, 0))


def _positions(subscript: Subscript, length: int, *, may_grow: bool = False) -> Indices:
    if subscript is None:
        return np.arange(length)
    flat = subscript.ravel("F")
    numbers = np.flatnonzero(flat) + 1 if flat.dtype == bool else flat
    most = MOST_ELEMENTS if may_grow else length
    wrong = (numbers < 1) | (numbers > most) | (numbers != np.floor(numbers))
    if wrong.any():
        raise ValueError(f"index {numbers[wrong][0]:g} is not one of 1 to {length}")
    return numbers.astype(np.int64) - 1


def take(matrix: Matrix, subscripts: list[Subscript]) -> Matrix:
    """`matrix(rows, columns)` or `matrix(elements)`"""
    if len(subscripts) == 2:
        rows, columns = map(_positions, subscripts, matrix.shape)
        _checked(rows.size, columns.size)
        return np.asarray(matrix[np.ix_(rows, columns)])
    if len(subscripts) != 1:
        raise ValueError("a matrix takes one or two subscripts")
    [subscript] = subscripts
    elements = matrix.ravel("F")[_positions(subscript, matrix.size)]
    if subscript is None:
        return elements.reshape(-1, 1)
    if 1 not in subscript.shape and subscript.dtype != bool:
        return elements.reshape(subscript.shape, order="F")
    # A vector keeps its own direction; otherwise the subscript gives it.
    model = matrix if 1 in matrix.shape and matrix.size > 1 else subscript
    return elements.reshape((1, -1) if len(model) == 1 else (-1, 1))


def put(matrix: Matrix, subscripts: list[Subscript], value: Matrix) -> Matrix:
    """A copy after `matrix(rows, columns) = value`, grown with zeros if need be."""
    if len(subscripts) != 2:
        raise ValueError("assignment needs a row and a column subscript")
    rows = _positions(subscripts[0], matrix.shape[0], may_grow=True)
    columns = _positions(subscripts[1], matrix.shape[1], may_grow=True)
    shape = _checked(rows.size, columns.size)
    if value.size != 1:
        if [n for n in value.shape if n != 1] != [n for n in shape if n != 1]:
            raise ValueError(f"values of size {value.shape} do not fit a place of size {shape}")
        value = value.reshape(shape)
    height = max(matrix.shape[0], int(rows.max(initial=-1)) + 1)
    width = max(matrix.shape[1], int(columns.max(initial=-1)) + 1)
    grown = np.zeros(_checked(height, width), np.result_type(matrix, value))
    grown[: matrix.shape[0], : matrix.shape[1]] = matrix
    grown[np.ix_(rows, columns)] = value
    return grown


def delete(matrix: Matrix, subscripts: list[Subscript]) -> Matrix:
    """A copy after `matrix(rows, :) = []` or `matrix(:, columns) = []`."""
    if len(subscripts) != 2 or all(subscript is not None for subscript in subscripts):
        raise ValueError("only whole rows or columns can be deleted")
    axis = 0 if subscripts[1] is None else 1
    return np.delete(matrix, _positions(subscripts[axis], matrix.shape[axis]), axis)


def _find(matrix: Matrix) -> Matrix:
    numbers = np.flatnonzero(matrix.ravel("F")) + 1.0
    return numbers.reshape((1, -1) if len(matrix) == 1 else (-1, 1))


def _size(matrix: Matrix, dimension: Matrix | None = None) -> Matrix:
    shape = np.array([matrix.shape], float)
    return shape if dimension is None else take(shape, [dimension])


def _filled_with(value: float) -> Callable[..., Matrix]:
    def filled(rows: Matrix, columns: Matrix | None = None) -> Matrix:
        shape = int(_item(rows)), int(_item(rows if columns is None else columns))
        return np.full(_checked(*shape), value)

    return filled


def _elementwise(function: Callable[[Matrix], Matrix]) -> Callable[..., Matrix]:
    return lambda matrix: function(matrix.astype(float))


CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan}
CONSTANTS |= {"true": True, "false": False}

_AS_IN_NUMPY = "abs sqrt exp log log10 sin cos tan asin acos atan floor ceil deg2rad rad2deg isinf isnan"
FUNCTIONS = {name: _elementwise(getattr(np, name)) for name in _AS_IN_NUMPY.split()}
FUNCTIONS |= {"find": _find, "size": _size, "zeros": _filled_with(0.0), "ones": _filled_with(1.0)}
