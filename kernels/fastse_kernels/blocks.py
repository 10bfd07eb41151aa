"""Products of 4x4 blocks, each named by an array of shape (n, 4, 4) and an index into it.

Numba does not vectorize loops this short, so the products are written in LLVM's portable vectors of four.

In place of an array, a product takes a tuple of *parts*. Two parts hold each number as a double and its
rounding error, and the product is then taken in that double-double arithmetic, with some 32 digits.
"""

from collections.abc import Callable
from typing import Any, TypeAlias, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fastse_kernels.jit import Floats

_ROW = ir.VectorType(ir.DoubleType(), 4)
_NOTHING = ir.Constant(_ROW, [-0.0] * 4)
_BLOCKS = types.Array(types.float64, 3, "C")
_FOUR = types.UniTuple(types.float64, 4)
# Numba lets LLVM fuse any operation that has no flag, which would lose the rounding errors. This flag is
# harmless here, and prevents that.
_AS_WRITTEN = ["arcp"]

Four = tuple[float, float, float, float]
Parts: TypeAlias = tuple[Floats, ...]
_Product = Callable[[Floats | Parts, Any, Floats | Parts, Any, Floats | Parts, Any], None]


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


def _spread(builder: Any, number: Any) -> Any:
    lanes = ir.Constant(_ROW, ir.Undefined)
    for lane in range(4):
        lanes = builder.insert_element(lanes, number, cgutils.int32_t(lane))
    return lanes


def _two_sum(builder: Any, a: Any, b: Any) -> tuple[Any, Any]:
    """The rounded sum and its exact error, after Knuth."""
    total = builder.fadd(a, b, flags=_AS_WRITTEN)
    b_taken = builder.fsub(total, a, flags=_AS_WRITTEN)
    a_left = builder.fsub(a, builder.fsub(total, b_taken, flags=_AS_WRITTEN), flags=_AS_WRITTEN)
    return total, builder.fadd(a_left, builder.fsub(b, b_taken, flags=_AS_WRITTEN), flags=_AS_WRITTEN)


def _add_product(builder: Any, total: list[Any], a: list[Any], b: list[Any]) -> list[Any]:
    """total + a b, each a list of parts."""
    if len(total) == 1:
        return [builder.fadd(total[0], builder.fmul(a[0], b[0], flags=["contract"]), flags=["contract"])]
    fused = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(_ROW, [_ROW] * 3), "llvm.fma.v4f64"
    )
    product = builder.fmul(a[0], b[0], flags=_AS_WRITTEN)
    error = builder.call(fused, [a[0], b[0], builder.fneg(product)])
    error = builder.call(fused, [a[0], b[1], builder.call(fused, [a[1], b[0], error])])
    high, low = _two_sum(builder, total[0], product)
    return [high, builder.fadd(builder.fadd(low, error), total[1])]


def _product(*, subtract: bool, transpose_a: bool = False, transpose_b: bool = False) -> _Product:
    """The function (C, c, A, a, B, b) that sets C[c] to A[a] B[b], or subtracts that from it.

    C[c] may be B[b], or an A[a] that is not transposed.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def parts(k: int) -> list[_Block]:
            is_tuple = isinstance(signature.args[k], types.UniTuple)
            arrays = cgutils.unpack_tuple(builder, arguments[k]) if is_tuple else [arguments[k]]
            return [_Block(context, builder, array, arguments[k + 1]) for array in arrays]

        c, a, b = parts(0), parts(2), parts(4)
        b_rows = [part.rows(transpose_b) for part in b]
        for i in range(4):
            total = [builder.load(part.row_address(i), align=8) if subtract else _NOTHING for part in c]
            for k in range(4):
                factor = [_spread(builder, p.element(k, i) if transpose_a else p.element(i, k)) for p in a]
                factor = [builder.fneg(part) for part in factor] if subtract else factor
                total = _add_product(builder, total, factor, [rows[k] for rows in b_rows])
            for part, row in zip(c, _two_sum(builder, *total) if total[1:] else total, strict=True):
                builder.store(row, part.row_address(i), align=8)

    def declare(_: Any, target: Any, c: Any, left: Any, a: Any, right: Any, b: Any) -> Any:
        blocks = types.UniTuple(_BLOCKS, len(target)) if isinstance(target, types.UniTuple) else _BLOCKS
        return types.void(*(blocks, types.intp) * 3), generate

    return cast(_Product, intrinsic(declare))


def _vector_product(*, transpose: bool) -> Callable[[Floats, Any, Four], Four]:
    """The function (A, a, x) that gives A[a] x."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        columns, total = _Block(context, builder, *arguments[:2]).rows(not transpose), [_NOTHING]
        for factor, column in zip(cgutils.unpack_tuple(builder, arguments[2]), columns, strict=True):
            total = _add_product(builder, total, [_spread(builder, factor)], [column])
        return cgutils.pack_array(
            builder, [builder.extract_element(total[0], cgutils.int32_t(k)) for k in range(4)]
        )

    def declare(_: Any, blocks: Any, a: Any, x: Any) -> Any:
        return _FOUR(_BLOCKS, types.intp, _FOUR), generate

    return cast(Callable[[Floats, Any, Four], Four], intrinsic(declare))


a_x = _vector_product(transpose=False)
at_x = _vector_product(transpose=True)
set_a_b = _product(subtract=False)
set_a_bt = _product(subtract=False, transpose_b=True)
set_at_b = _product(subtract=False, transpose_a=True)
subtract_a_b = _product(subtract=True)
subtract_at_b = _product(subtract=True, transpose_a=True)
