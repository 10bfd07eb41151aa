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

from fastse_kernels.jit import Floats, kernel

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


@kernel
def invert_symmetric(blocks: Floats, index: int) -> bool:
    """Replace a symmetric block, given by its lower triangle, with its inverse. False if it is singular.

    Gauss-Jordan elimination with row exchanges: a state that only its own injection row sees has a zero
    on the diagonal, as has an exact row.
    """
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
