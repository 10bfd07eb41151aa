"""Arithmetic on 4x4 blocks, each named by an array of shape (n, 4, 4) and an index into it.

Numba does not vectorize loops this short, so the products are written in LLVM's portable vectors of four.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fastse_kernels.jit import Floats, inlined, kernel

_MOST_CANCELLATION = 100.0

_ROW = ir.VectorType(ir.DoubleType(), 4)
_NOTHING = ir.Constant(_ROW, [-0.0] * 4)
_BLOCKS = types.Array(types.float64, 3, "C")
_FOUR = types.UniTuple(types.float64, 4)

Four = tuple[float, float, float, float]
_Product = Callable[[Floats, Any, Floats, Any, Floats, Any], None]


class _Block:
    """Emits the loads and stores of one block."""

    def __init__(self, context: Any, builder: Any, array: Any, index: Any) -> None:
        data = context.make_array(_BLOCKS)(context, builder, array).data
        self._builder, self._first = builder, builder.gep(data, [builder.mul(index, cgutils.intp_t(16))])

    def _address(self, row: int, column: int) -> Any:
        return self._builder.gep(self._first, [cgutils.intp_t(4 * row + column)])

    def row_address(self, row: int) -> Any:
        return self._builder.bitcast(self._address(row, 0), _ROW.as_pointer())

    def element(self, row: int, column: int) -> Any:
        return self._builder.load(self._address(row, column))

    def rows(self, transposed: bool) -> list[Any]:
        rows = [self._builder.load(self.row_address(k), align=8) for k in range(4)]
        masks = [ir.Constant(ir.VectorType(cgutils.int32_t, 4), m) for m in ([0, 4, 1, 5], [2, 6, 3, 7])]
        for _ in range(2 * transposed):  # two perfect shuffles
            rows = [
                self._builder.shuffle_vector(rows[k], rows[k + 2], mask) for k in range(2) for mask in masks
            ]
        return rows


def _combine(builder: Any, total: Any, factors: list[Any], rows: list[Any], subtract: bool) -> Any:
    """total ± Σ factor · row"""
    for factor, row in zip(factors, rows, strict=True):
        spread = ir.Constant(_ROW, ir.Undefined)
        for lane in range(4):
            spread = builder.insert_element(spread, factor, cgutils.int32_t(lane))
        product = builder.fmul(spread, row, flags=["contract"])
        total = (builder.fsub if subtract else builder.fadd)(total, product, flags=["contract"])
    return total


def _product(*, subtract: bool, transpose_a: bool = False, transpose_b: bool = False) -> _Product:
    """The function (C, c, A, a, B, b) that sets C[c] to A[a] B[b], or subtracts that from it."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        c, a, b = (_Block(context, builder, *arguments[k : k + 2]) for k in (0, 2, 4))
        b_rows = b.rows(transpose_b)
        for i in range(4):
            total = builder.load(c.row_address(i), align=8) if subtract else _NOTHING
            factors = [a.element(k, i) if transpose_a else a.element(i, k) for k in range(4)]
            builder.store(_combine(builder, total, factors, b_rows, subtract), c.row_address(i), align=8)

    def declare(_: Any, target: Any, c: Any, left: Any, a: Any, right: Any, b: Any) -> Any:
        return types.void(*(_BLOCKS, types.intp) * 3), generate

    return cast(_Product, intrinsic(declare))


def _vector_product(*, transpose: bool) -> Callable[[Floats, Any, Four], Four]:
    """The function (A, a, x) that gives A[a] x."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        columns = _Block(context, builder, *arguments[:2]).rows(not transpose)
        total = _combine(builder, _NOTHING, cgutils.unpack_tuple(builder, arguments[2]), columns, False)
        return cgutils.pack_array(
            builder, [builder.extract_element(total, cgutils.int32_t(k)) for k in range(4)]
        )

    def declare(_: Any, blocks: Any, a: Any, x: Any) -> Any:
        return _FOUR(_BLOCKS, types.intp, _FOUR), generate

    return cast(Callable[[Floats, Any, Four], Four], intrinsic(declare))


a_x = _vector_product(transpose=False)
at_x = _vector_product(transpose=True)
set_a_b = _product(subtract=False)
set_a_bt = _product(subtract=False, transpose_b=True)
subtract_a_b = _product(subtract=True)
subtract_at_b = _product(subtract=True, transpose_a=True)


@inlined
def _minor(a: float, b: float, c: float, d: float) -> tuple[float, float]:
    """ad - bc, and what it would be without cancellation."""
    return a * d - b * c, abs(a * d) + abs(b * c)


@kernel
def invert_symmetric(blocks: Floats, index: int) -> bool:
    """Replace a symmetric block, given by its lower triangle, with its inverse. False if it is singular.

    Cofactors, from the 2x2 minors of the upper and of the lower two rows, need one division and no branch.
    Where they would cancel, elimination takes over.
    """
    m = blocks[index]
    a, b, c, d, e = m[0, 0], m[1, 0], m[2, 0], m[3, 0], m[1, 1]  # a b c d / b e f g / c f h i / d g i j
    f, g, h, i, j = m[2, 1], m[3, 1], m[2, 2], m[3, 2], m[3, 3]
    (u01, v01), (u02, v02), (u03, v03) = _minor(a, b, b, e), _minor(a, c, b, f), _minor(a, d, b, g)
    (u12, v12), (u13, v13), (u23, v23) = _minor(b, c, e, f), _minor(b, d, e, g), _minor(c, d, f, g)
    (l02, w02), (l03, w03), (l12, w12) = _minor(c, h, d, i), _minor(c, i, d, j), _minor(f, h, g, i)
    (l13, w13), (l23, w23) = _minor(f, i, g, j), _minor(h, i, i, j)
    determinant = u01 * l23 - u02 * l13 + u03 * l12 + u12 * l03 - u13 * l02 + u23 * u23
    uncancelled = v01 * w23 + v02 * w13 + v03 * w12 + v12 * w03 + v13 * w02 + v23 * v23
    if not 1e-200 < uncancelled < _MOST_CANCELLATION * abs(determinant) < np.inf:
        return _invert_by_elimination(blocks, index)
    scale = 1.0 / determinant
    m[0, 0] = (e * l23 - f * l13 + g * l12) * scale
    m[0, 1] = m[1, 0] = (c * l13 - b * l23 - d * l12) * scale
    m[0, 2] = m[2, 0] = (g * u23 - i * u13 + j * u12) * scale
    m[0, 3] = m[3, 0] = (h * u13 - f * u23 - i * u12) * scale
    m[1, 1] = (a * l23 - c * l03 + d * l02) * scale
    m[1, 2] = m[2, 1] = (i * u03 - d * u23 - j * u02) * scale
    m[1, 3] = m[3, 1] = (c * u23 - h * u03 + i * u02) * scale
    m[2, 2] = (d * u13 - g * u03 + j * u01) * scale
    m[2, 3] = m[3, 2] = (f * u03 - c * u13 - i * u01) * scale
    m[3, 3] = (c * u12 - f * u02 + h * u01) * scale
    return True


@kernel
def _invert_by_elimination(blocks: Floats, index: int) -> bool:
    """Gauss-Jordan with row exchanges: a state that only its own injection row sees has a zero on the
    diagonal, as has an exact row."""
    a = blocks[index]
    for i in range(4):
        for j in range(i):
            a[j, i] = a[i, j]
    exchanges = 0  # two bits for each column
    for k in range(4):
        best = k
        for i in range(k + 1, 4):
            if abs(a[i, k]) > abs(a[best, k]):
                best = i
        if not 0.0 < abs(a[best, k]) < np.inf:
            return False
        exchanges |= best << (2 * k)
        scale = 1.0 / a[best, k]
        a[best, k] = 1.0
        for j in range(4):
            a[best, j], a[k, j] = a[k, j], a[best, j] * scale
        for i in range(4):
            if i != k:
                factor = a[i, k]
                a[i, k] = 0.0
                for j in range(4):
                    a[i, j] -= factor * a[k, j]
    for k in range(3, -1, -1):
        other = (exchanges >> (2 * k)) & 3
        for i in range(4):
            a[i, k], a[i, other] = a[i, other], a[i, k]
    for i in range(4):
        for j in range(i):
            a[i, j] = a[j, i] = 0.5 * (a[i, j] + a[j, i])
    return True
