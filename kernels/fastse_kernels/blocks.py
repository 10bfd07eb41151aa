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
_BLOCKS = types.Array(types.float64, 3, "C")

_Product = Callable[[Floats, Any, Floats, Any, Floats, Any], None]


def _product(*, subtract: bool, transpose_a: bool = False, transpose_b: bool = False) -> _Product:
    """The function (C, c, A, a, B, b) that sets C[c] to A[a] B[b], or subtracts that from it."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        def address(operand: int, row: int, column: int) -> Any:
            data = context.make_array(_BLOCKS)(context, builder, arguments[2 * operand]).data
            block = builder.mul(arguments[2 * operand + 1], cgutils.intp_t(16))
            return builder.gep(builder.gep(data, [block]), [cgutils.intp_t(4 * row + column)])

        def row_address(operand: int, row: int) -> Any:
            return builder.bitcast(address(operand, row, 0), _ROW.as_pointer())

        def gather(addresses: list[Any]) -> Any:
            vector = ir.Constant(_ROW, ir.Undefined)
            for lane, source in enumerate(addresses):
                vector = builder.insert_element(vector, builder.load(source), cgutils.int32_t(lane))
            return vector

        b_rows = [
            gather([address(2, j, k) for j in range(4)])
            if transpose_b
            else builder.load(row_address(2, k), align=8)
            for k in range(4)
        ]
        combine = builder.fsub if subtract else builder.fadd
        for i in range(4):
            total = builder.load(row_address(0, i), align=8) if subtract else ir.Constant(_ROW, [-0.0] * 4)
            for k in range(4):
                a = gather([address(1, k, i) if transpose_a else address(1, i, k)] * 4)
                total = combine(total, builder.fmul(a, b_rows[k], flags=["contract"]), flags=["contract"])
            builder.store(total, row_address(0, i), align=8)

    def declare(_: Any, target: Any, c: Any, left: Any, a: Any, right: Any, b: Any) -> Any:
        return types.void(*(_BLOCKS, types.intp) * 3), generate

    return cast(_Product, intrinsic(declare))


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
