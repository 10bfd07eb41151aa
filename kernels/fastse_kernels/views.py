"""Other views of a contiguous array's memory. Unlike `view` and `reshape` they take lanes too, and check
nothing, so they compile at once."""

from collections.abc import Callable
from typing import Any, cast

from numba import types
from numba.core import cgutils
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

from fastse_kernels import lanes
from fastse_kernels.jit import Complexes, Floats, Indices, Integers

_PAIRED = {types.float64: types.complex128, lanes.REAL: lanes.COMPLEX}


def _view(element: Callable[[Any], Any], joined: int, *row: int) -> Any:
    """The function that gives an array's elements so many at a time, in rows of this shape."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(signature.args[0])(context, builder, values[0])
        view = context.make_array(signature.return_type)(context, builder)
        size = context.get_abi_sizeof(view.data.type.pointee)
        length = builder.udiv(source.nitems, cgutils.intp_t(joined * max(row, default=1)))
        populate_array(
            view,
            data=builder.bitcast(source.data, view.data.type),
            shape=[length, *map(cgutils.intp_t, row)],
            strides=[cgutils.intp_t(size * count) for count in (*row, 1)],
            itemsize=size,
            meminfo=source.meminfo,
        )
        return impl_ret_borrowed(context, builder, signature.return_type, view._getvalue())

    def declare(_: Any, array: Any) -> Any:
        viewed = array.copy(dtype=element(array.dtype), ndim=1 + len(row))
        return (viewed(array), generate) if array.layout == "C" else None

    return intrinsic(declare)


flat = cast(Callable[[Floats], Floats], _view(lambda same: same, 1))
as_pairs = cast(Callable[[Floats], Complexes], _view(_PAIRED.get, 2))
# A Jacobian (entries, 2, 2) as (entries, 2), with a site's two rows as one number.
as_complex = cast(Callable[[Floats], Complexes], _view(_PAIRED.get, 2, 2))
as_bits = cast(Callable[[Floats], Integers], _view({types.float64: types.int64}.get, 1))
# An unsigned index spares Numba's test for negative indices at each use.
unsigned = cast(Callable[[Indices], Indices], _view({types.int32: types.uint32}.get, 1))
