"""Numbers that hold one value for each of several scans, in the *lanes* of a portable LLVM vector.

They have the arithmetic of `float` and `complex`, and mix with those. So a kernel that does not branch on its
numbers compiles from the same source for one scan and for a group. In place of a branch it uses `select`.
"""

import operator
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    make_attribute_wrapper,
    models,
    register_model,
    type_callable,
    typeof_impl,
)

WIDTH = 4
VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)

_DTYPE = np.dtype([("lanes", float, WIDTH)])


class LaneArray(np.ndarray):
    """An array whose elements are lanes, as Python holds it."""

    @classmethod
    def zeros(cls, *shape: int) -> Any:
        buffer = np.zeros(WIDTH * (int(np.prod(shape)) + 1))
        skip = -buffer.ctypes.data % _DTYPE.itemsize // buffer.itemsize  # a vector's load must be aligned
        return buffer[skip : skip - WIDTH].view(_DTYPE).reshape(shape).view(cls)


def by_lane(array: Any) -> Any:
    """The same memory as floats, with the lanes as a last axis."""
    return np.asarray(array)["lanes"]


class _Lanes(types.Type):  # type: ignore[misc]
    scalars: tuple[Any, ...] = ()  # the types that are cast to it

    def can_convert_from(self, _: Any, other: Any) -> Any:
        return Conversion.safe if isinstance(other, self.scalars) else None

    def unify(self, _: Any, other: Any) -> Any:
        return self if isinstance(other, self.scalars) else None


class _Real(_Lanes):
    scalars = (types.Float, types.Integer, types.Boolean)


class _Complex(_Lanes):
    scalars = (types.Complex,)


class _Flags(_Lanes):
    scalars = (types.Boolean,)


REAL, COMPLEX, _FLAGS = _Real("lanes"), _Complex("complex_lanes"), _Flags("flag_lanes")

register_model(_Real)(partial(models.PrimitiveModel, be_type=VECTOR))
register_model(_Flags)(partial(models.PrimitiveModel, be_type=ir.VectorType(cgutils.bool_t, WIDTH)))
register_model(_Complex)(partial(models.StructModel, members=[("real", REAL), ("imag", REAL)]))
make_attribute_wrapper(_Complex, "real", "real")
make_attribute_wrapper(_Complex, "imag", "imag")
typeof_impl.register(LaneArray)(lambda array, _: types.Array(REAL, array.ndim, "C"))


def repeated(builder: Any, number: Any, count: int) -> Any:
    """A vector of so many copies of a scalar, or of a shorter vector."""
    if not isinstance(number.type, ir.VectorType):
        number = builder.insert_element(
            ir.VectorType(number.type, 1)(ir.Undefined), number, cgutils.int32_t(0)
        )
    order = list(range(number.type.count)) * count
    return builder.shuffle_vector(number, number, ir.VectorType(cgutils.int32_t, len(order))(order))


def _parts(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    """Any operand as one vector, or as two if it is complex."""
    if isinstance(kind, _Complex | types.Complex):
        parts = [builder.extract_value(value, k) for k in range(2)]
    else:
        parts = [value if isinstance(kind, _Lanes) else context.cast(builder, value, kind, types.float64)]
    return parts if isinstance(kind, _Lanes) else [repeated(builder, part, WIDTH) for part in parts]


def _packed(builder: Any, parts: list[Any]) -> Any:
    return cgutils.make_anonymous_struct(builder, parts) if parts[1:] else parts[0]


def _cast(context: Any, builder: Any, kind: Any, target: Any, value: Any) -> Any:
    if target == _FLAGS:
        return repeated(builder, value, WIDTH)
    return _packed(builder, _parts(context, builder, kind, value))


for _target in (_Real, _Complex, _Flags):
    for _scalar in _target.scalars:
        lower_cast(_scalar, _target)(_cast)


def _define(function: Any, count: int, emit: Callable[..., list[Any]], result: Any = None) -> None:
    """Give a builtin its meaning on lanes. `emit` takes a builder, and the parts of each operand."""

    def typed(*kinds: Any) -> Any:
        if not any(isinstance(kind, _Lanes) for kind in kinds):
            return None
        return result or (COMPLEX if any(isinstance(k, _Complex | types.Complex) for k in kinds) else REAL)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = map(partial(_parts, context, builder), signature.args, values)
        return _packed(builder, emit(builder, *operands))

    type_callable(function)(lambda _: (lambda a: typed(a)) if count == 1 else (lambda a, b: typed(a, b)))
    for kinds in product((_Lanes, types.Number), repeat=count):
        if _Lanes in kinds:
            lower_builtin(function, *kinds)(lower)


def _add(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    return [*map(builder.fadd, a, b), *a[len(b) :], *b[len(a) :]]


def _negate(builder: Any, a: list[Any]) -> list[Any]:
    return [builder.fneg(part) for part in a]


def _subtract(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    return [*map(builder.fsub, a, b), *a[len(b) :], *_negate(builder, b[len(a) :])]


def _multiply(builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    terms = [builder.fmul(x, y) for x in a for y in b]
    return [builder.fsub(terms[0], terms[3]), builder.fadd(terms[1], terms[2])] if terms[2:] else terms


def _llvm(name: str, builder: Any, a: list[Any]) -> list[Any]:
    signature, name = ir.FunctionType(VECTOR, [VECTOR]), f"llvm.{name}.v{WIDTH}f64"
    return [builder.call(cgutils.get_or_insert_function(builder.module, signature, name), a)]


def _compare(relation: str, builder: Any, a: list[Any], b: list[Any]) -> list[Any]:
    return [builder.fcmp_ordered(relation, *a, *b)]


for _plain, _in_place, _emit in (
    (operator.add, operator.iadd, _add),
    (operator.sub, operator.isub, _subtract),
    (operator.mul, operator.imul, _multiply),
):
    _define(_plain, 2, _emit)
    _define(_in_place, 2, _emit)
for _operator, _relation in ((operator.lt, "<"), (operator.gt, ">"), (operator.eq, "==")):
    _define(_operator, 2, partial(_compare, _relation), _FLAGS)
_define(operator.and_, 2, lambda builder, a, b: [builder.and_(*a, *b)], _FLAGS)
_define(operator.or_, 2, lambda builder, a, b: [builder.or_(*a, *b)], _FLAGS)
_define(operator.truediv, 2, lambda builder, a, b: [builder.fdiv(*a, *b)])
_define(operator.neg, 1, _negate)
_define(abs, 1, partial(_llvm, "fabs"))
_define(np.rint, 1, partial(_llvm, "rint"))
_define(complex, 2, lambda _, a, b: a + b, COMPLEX)


def _select(_: Any, condition: Any, a: Any, b: Any) -> Any:
    kind = REAL if REAL in (a, b) or condition == _FLAGS else types.float64
    return kind(condition, kind, kind), lambda context, builder, _, values: builder.select(*values)


def _every(_: Any, condition: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        bits = ir.IntType(WIDTH if condition == _FLAGS else 1)
        return builder.icmp_unsigned("==", builder.bitcast(values[0], bits), bits(-1))

    return types.boolean(condition), generate


# (condition, a, b): the real number a where the condition holds, and b elsewhere.
select = cast(Callable[[Any, float, float], float], intrinsic(_select))
# Whether a condition holds in every lane.
every = cast(Callable[[Any], bool], intrinsic(_every))
