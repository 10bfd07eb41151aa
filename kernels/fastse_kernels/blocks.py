"""Products of 4x4 blocks, each named by an array of shape (n, 4, 4) and an index into it.

Numba does not vectorize loops this short, so each block is taken as one of LLVM's portable vectors.

In place of an array, a product takes a tuple of *parts*. Two parts hold each number as a double and its
rounding error, and the product is then taken in that double-double arithmetic, with some 32 digits.

The numbers may also be `lanes`.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeAlias, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fastse_kernels import lanes
from fastse_kernels.jit import Floats

# Numba lets LLVM fuse any operation that has no flag, which would lose the rounding errors. This flag is
# harmless here, and prevents that.
_AS_WRITTEN = ["arcp"]

Four = tuple[float, float, float, float]
Parts: TypeAlias = tuple[Floats, ...]
_Product = Callable[[Floats | Parts, Any, Floats | Parts, Any, Floats | Parts, Any], None]


class _Block:
    """Emits the loads and stores of one block."""

    def __init__(self, context: Any, builder: Any, kind: Any, array: Any, index: Any) -> None:
        data = context.make_array(kind)(context, builder, array).data
        self._builder, self._first = builder, builder.gep(data, [builder.mul(index, cgutils.intp_t(16))])
        self._width = lanes.WIDTH if kind.dtype == lanes.REAL else 1
        self._address = builder.bitcast(
            self._first, ir.VectorType(ir.DoubleType(), 16 * self._width).as_pointer()
        )

    @cached_property
    def value(self) -> Any:
        return self._builder.load(self._address, align=8)

    def store(self, value: Any) -> None:
        self._builder.store(value, self._address, align=8)

    def element(self, row: int, column: int, transposed: bool) -> Any:
        return self._builder.load(
            self._builder.gep(self._first, [cgutils.intp_t(_offset(row, column, transposed))])
        )

    def gathered(self, elements: list[tuple[int, int]], transposed: bool) -> Any:
        width = self._width
        order = [
            width * _offset(*element, transposed) + lane for element in elements for lane in range(width)
        ]
        return self._builder.shuffle_vector(
            self.value, self.value, ir.VectorType(cgutils.int32_t, len(order))(order)
        )


def _offset(row: int, column: int, transposed: bool) -> int:
    return 4 * column + row if transposed else 4 * row + column


def _two_sum(builder: Any, a: Any, b: Any) -> tuple[Any, Any]:
    """The rounded sum and its exact error, after Knuth."""
    total = builder.fadd(a, b, flags=_AS_WRITTEN)
    b_taken = builder.fsub(total, a, flags=_AS_WRITTEN)
    a_left = builder.fsub(a, builder.fsub(total, b_taken, flags=_AS_WRITTEN), flags=_AS_WRITTEN)
    return total, builder.fadd(a_left, builder.fsub(b, b_taken, flags=_AS_WRITTEN), flags=_AS_WRITTEN)


def _add_product(builder: Any, total: list[Any], a: list[Any], b: list[Any]) -> list[Any]:
    """total + a b, each a list of parts. An empty total is zero."""
    kind = a[0].type
    total = total or [kind([-0.0] * kind.count)] * len(a)
    if len(a) == 1:
        return [builder.fadd(total[0], builder.fmul(a[0], b[0], flags=["contract"]), flags=["contract"])]
    fused = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(kind, [kind] * 3), f"llvm.fma.v{kind.count}f64"
    )
    product = builder.fmul(a[0], b[0], flags=_AS_WRITTEN)
    error = builder.call(fused, [a[0], b[0], builder.fneg(product)])
    error = builder.call(fused, [a[0], b[1], builder.call(fused, [a[1], b[0], error])])
    high, low = _two_sum(builder, total[0], product)
    return [high, builder.fadd(builder.fadd(low, error), total[1])]


def _product(*, subtract: bool, transpose_a: bool = False, transpose_b: bool = False) -> _Product:
    """The function (C, c, A, a, B, b) that sets C[c] to A[a] B[b], or subtracts that. They may overlap."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def parts(k: int) -> list[_Block]:
            kind, array = signature.args[k], arguments[k]
            is_tuple = isinstance(kind, types.UniTuple)
            kind, arrays = (kind.dtype, cgutils.unpack_tuple(builder, array)) if is_tuple else (kind, [array])
            return [_Block(context, builder, kind, array, arguments[k + 1]) for array in arrays]

        c, a, b = parts(0), parts(2), parts(4)
        total, elements = [part.value for part in c if subtract], list(np.ndindex(4, 4))
        for k in range(4):
            left = [part.gathered([(i, k) for i, _ in elements], transpose_a) for part in a]
            right = [part.gathered([(k, j) for _, j in elements], transpose_b) for part in b]
            total = _add_product(builder, total, left, list(map(builder.fneg, right)) if subtract else right)
        for part, value in zip(c, _two_sum(builder, *total) if total[1:] else total, strict=True):
            part.store(value)

    def declare(_: Any, target: Any, c: Any, left: Any, a: Any, right: Any, b: Any) -> Any:
        return types.void(target, types.intp, left, types.intp, right, types.intp), generate

    return cast(_Product, intrinsic(declare))


def _vector_product(*, transpose: bool) -> Callable[[Floats, Any, Four], Four]:
    """The function (A, a, x) that gives A[a] x."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        block, x = (
            _Block(context, builder, signature.args[0], *arguments[:2]),
            cgutils.unpack_tuple(builder, arguments[2]),
        )
        if signature.return_type.dtype == lanes.REAL:
            return cgutils.pack_array(builder, [in_lanes(builder, block, x, row) for row in range(4)])
        total: list[Any] = []
        for k, factor in enumerate(x):
            column = block.gathered([(row, k) for row in range(4)], transpose)
            total = _add_product(builder, total, [lanes.repeated(builder, factor, 4)], [column])
        return cgutils.pack_array(
            builder, [builder.extract_element(total[0], cgutils.int32_t(k)) for k in range(4)]
        )

    def in_lanes(builder: Any, block: _Block, x: list[Any], row: int) -> Any:
        """One element of the product. All lanes may share the block."""
        total: list[Any] = []
        for k, factor in enumerate(x):
            element = block.element(row, k, transpose)
            element = (
                element if element.type == lanes.VECTOR else lanes.repeated(builder, element, lanes.WIDTH)
            )
            total = _add_product(builder, total, [element], [factor])
        return total[0]

    def declare(_: Any, blocks: Any, a: Any, x: Any) -> Any:
        return x(blocks, types.intp, x), generate

    return cast(Callable[[Floats, Any, Four], Four], intrinsic(declare))


a_x = _vector_product(transpose=False)
at_x = _vector_product(transpose=True)
set_a_b = _product(subtract=False)
set_a_bt = _product(subtract=False, transpose_b=True)
set_at_b = _product(subtract=False, transpose_a=True)
subtract_a_b = _product(subtract=True)
subtract_at_b = _product(subtract=True, transpose_a=True)
