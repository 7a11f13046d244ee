"""Numba types of 64 bytes of 8-bit or 16-bit whole numbers, for fixed-point decoding. Nothing checks bounds."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

BYTES = 64


class _FixedPoint(types.Type):
    def __init__(self, bits: int) -> None:
        super().__init__(f"unfold_wholes{bits}")
        self.bits = bits


def _form(bits: int, lanes: int | None = None) -> Any:
    return ir.VectorType(ir.IntType(bits), lanes or 8 * BYTES // bits)


@register_model(_FixedPoint)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _form(kind.bits))


def _all(like: Any, value: int) -> Any:
    return ir.Constant(like.type, [value] * like.type.count)


def _spread(builder: Any, value: Any, form: Any) -> Any:
    if isinstance(value.type, ir.VectorType):
        return value
    scalar = builder.trunc(value, form.element) if value.type != form.element else value
    first = builder.insert_element(ir.Constant(form, ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(_form(32, form.count), None))


def _operation(emit: Callable[..., Any], arguments: int, result: Any = None) -> Any:
    """The first argument is a vector. The others may be integers, which fill all lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *(_spread(builder, value, values[0].type) for value in values))

    typers = (
        lambda _, a: ((result or a)(a), generate),
        lambda _, a, b: (a(a, b), generate),
        lambda _, a, b, c, d: (a(a, b, c, d), generate),
    )
    return intrinsic(typers[arguments // 2])


def _built_in(name: str) -> Any:
    def emit(builder: Any, a: Any, b: Any) -> Any:
        full = f"llvm.{name}.v{a.type.count}i{a.type.element.width}"
        kind = ir.FunctionType(a.type, [a.type, a.type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full), [a, b])

    return _operation(emit, 2)


def _flip(builder: Any, value: Any, sign: Any) -> Any:
    return builder.select(builder.icmp_signed("<", sign, _all(sign, 0)), builder.neg(value), value)


def _scaled(builder: Any, value: Any, factor: Any) -> Any:
    form = _form(2 * value.type.element.width, value.type.count)
    product = builder.mul(builder.zext(value, form), builder.zext(factor, form))
    return builder.trunc(builder.lshr(builder.add(product, _all(product, 32)), _all(product, 6)), value.type)


def _lanes_where(test: str) -> Any:
    def emit(builder: Any, a: Any) -> Any:
        mask = builder.bitcast(builder.icmp_signed(test, a, _all(a, 0)), ir.IntType(a.type.count))
        return builder.zext(mask, ir.IntType(64)) if a.type.count < 64 else mask

    return _operation(emit, 1, types.int64)


plus, least, most = map(_built_in, ("sadd.sat", "smin", "smax"))
minus = _operation(lambda builder, a, b: builder.sub(a, b), 2)
both = _operation(lambda builder, a, b: builder.and_(a, b), 2)
xor = _operation(lambda builder, a, b: builder.xor(a, b), 2)
filled = _operation(lambda builder, a, b: b, 2)  # the second argument, in the first one's type
flip = _operation(_flip, 2)  # the first argument, negated where the second is negative
scaled = _operation(_scaled, 2)  # by the second argument over 64, rounded
if_above = _operation(lambda builder, a, b, c, d: builder.select(builder.icmp_signed(">", a, b), c, d), 4)
negative_lanes, zero_lanes = _lanes_where("<"), _lanes_where("==")  # lane i is bit i


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    offset = context.cast(builder, values[1], signature.args[1], types.int64)
    return builder.bitcast(builder.gep(data, [offset]), _form(signature.args[0].dtype.bitwidth).as_pointer())


@intrinsic
def get(_: Any, array: Any, offset: Any) -> Any:
    """64 bytes of any array, which is also how those of floats are copied."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(
            _address(context, builder, signature, values), align=1, typ=_form(array.dtype.bitwidth)
        )

    return _FixedPoint(array.dtype.bitwidth)(array, offset), generate


@intrinsic
def put(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=1)

    return types.void(array, offset, vector), generate
