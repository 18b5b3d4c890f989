"""Sixteen numbers at once, as a numba type.

A station holds a few dozen vehicles, too few for a compiler to vectorise a loop over them on its
own. These operations are LLVM's vector instructions, which it maps to whatever the CPU has.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from evcs_torch.sim._world import PORT_MULTIPLE as WIDTH

# An intrinsic is called without its first parameter, which a type checker cannot know.
intrinsic: Callable[[Callable[..., Any]], Any] = extending.intrinsic
# Without reference counting (`_nrt`), taking a row of an array costs nothing.
OPTIONS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "nogil": True}
inlined: Callable[[Callable[..., Any]], Any] = njit(forceinline=True, **OPTIONS)


class _Lanes(types.Type):
    def __init__(self, dtype: types.Type, element: ir.Type) -> None:
        self.dtype, self.vector = dtype, ir.VectorType(element, WIDTH)
        super().__init__(f"Lanes({dtype})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, lanes.vector)


_INTS = _Lanes(types.int32, ir.IntType(32))
_FLOATS = _Lanes(types.float32, ir.FloatType())
_MASK = _Lanes(types.boolean, ir.IntType(1))
_ALIGNMENT = ir.IntType(32)(4)


def _spread(context: Any, builder: Any, value: Any, source: Any, lanes: _Lanes) -> Any:
    """Copy a scalar to every lane; leave a vector as it is."""
    if isinstance(source, _Lanes):
        return value
    scalar = context.cast(builder, value, source, lanes.dtype)
    first = builder.insert_element(lanes.vector(ir.Undefined), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTS.vector(None))


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    signature = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), values)


def _binary(emit: Callable[..., Any], result: _Lanes | None = None) -> Any:
    """An operation on a vector and a vector or scalar of the same kind."""

    @intrinsic
    def operation(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return emit(builder, values[0], _spread(context, builder, values[1], right, left))

        return (result or left)(left, right), generate

    return operation


def _unary(emit: Callable[..., Any], result: types.Type) -> Any:
    @intrinsic
    def operation(_: Any, lanes: Any) -> Any:
        return result(lanes), lambda context, builder, signature, values: emit(builder, values[0])

    return operation


def _define(symbol: Callable[..., Any], kinds: tuple[_Lanes, ...], operation: Any) -> None:
    @overload(symbol, strict=False)
    def implementation(left: Any, right: Any) -> Any:
        return (lambda left, right: operation(left, right)) if left in kinds else None


def _compare(sign: str) -> Any:
    return _binary(lambda builder, left, right: builder.icmp_signed(sign, left, right), _MASK)


def _pick(name: str) -> Any:
    return _binary(
        lambda builder, *pair: _call(builder, f"{name}.v{WIDTH}i32", pair[0].type, *pair)
    )


def _reduce(name: str) -> Any:
    full_name = f"llvm.vector.reduce.{name}.v{WIDTH}i32"
    return _unary(lambda builder, x: _call(builder, full_name, ir.IntType(32), x), types.int32)


_define(operator.add, (_INTS,), _binary(ir.IRBuilder.add))
_define(operator.sub, (_INTS,), _binary(ir.IRBuilder.sub))
_define(operator.mul, (_INTS,), _binary(ir.IRBuilder.mul))
_define(operator.lshift, (_INTS,), _binary(ir.IRBuilder.shl))
_define(operator.rshift, (_INTS,), _binary(ir.IRBuilder.ashr))
_define(operator.and_, (_INTS, _MASK), _binary(ir.IRBuilder.and_))
_define(operator.add, (_FLOATS,), _binary(ir.IRBuilder.fadd))
_define(operator.mul, (_FLOATS,), _binary(ir.IRBuilder.fmul))
_define(operator.truediv, (_FLOATS,), _binary(ir.IRBuilder.fdiv))
_define(operator.lt, (_INTS,), _compare("<"))
_define(operator.le, (_INTS,), _compare("<="))
_define(operator.eq, (_INTS,), _compare("=="))
_define(operator.ge, (_INTS,), _compare(">="))
_define(operator.gt, (_INTS,), _compare(">"))

minimum, maximum = _pick("llvm.smin"), _pick("llvm.smax")
total, lowest, highest = _reduce("add"), _reduce("smin"), _reduce("smax")
to_float = _unary(lambda builder, x: builder.sitofp(x, _FLOATS.vector), _FLOATS)
to_int = _unary(lambda builder, x: builder.fptosi(x, _INTS.vector), _INTS)
following = _unary(  # each lane takes the next one's value, and the last takes 0
    lambda builder, x: builder.shuffle_vector(x, x.type(None), x.type(list(range(1, WIDTH + 1)))),
    _INTS,
)
count = _unary(
    lambda builder, mask: builder.zext(
        builder.ctpop(builder.bitcast(mask, ir.IntType(WIDTH))), ir.IntType(64)
    ),
    types.int64,
)


@intrinsic
def full(_: Any, value: Any) -> Any:
    """An integer in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _spread(context, builder, values[0], value, _INTS)

    return _INTS(value), generate


@intrinsic
def positions(_: Any) -> Any:
    """The number of each lane, from 0."""
    return _INTS(), lambda *arguments: _INTS.vector(list(range(WIDTH)))


@intrinsic
def where(_: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    """Choose between two values in each lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        other = _spread(context, builder, values[2], otherwise, chosen)
        return builder.select(values[0], values[1], other)

    return chosen(mask, chosen, otherwise), generate


@intrinsic
def pack(_: Any, lanes: Any, mask: Any) -> Any:
    """The lanes where `mask` holds, in order, followed by zeros."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # LLVM's own operation is one instruction with AVX-512, and gives wrong lanes with SVE.
        features = context.codegen().magic_tuple()[2].split(",")
        if "+avx512f" not in features:
            return (_pack_by_halves if "+avx2" in features else _pack_lane_by_lane)(
                builder, *values
            )
        name = f"llvm.experimental.vector.compress.v{WIDTH}i32"
        return _call(builder, name, _INTS.vector, *values, _INTS.vector(None))

    return _INTS(lanes, mask), generate


def _pack_by_halves(builder: Any, lanes: Any, mask: Any) -> Any:
    """AVX2 permutes eight lanes at a time: pack each half by a table, and close the gap."""
    integer = ir.IntType(32)
    half, byte = ir.VectorType(integer, 8), ir.IntType(8)
    orders = [sorted(range(8), key=lambda lane: not bits >> lane & 1) for bits in range(256)]
    table = ir.ArrayType(ir.VectorType(byte, 8), 256)
    orders_at = builder.module.globals.get("pack_orders") or cgutils.global_constant(
        builder.module, "pack_orders", table([table.element(order) for order in orders])
    )

    def permuted(values: Any, places: Any) -> Any:
        return _call(builder, "llvm.x86.avx2.permd", half, values, places)

    def packed(first: int) -> tuple[Any, Any]:
        """One half's lanes, and its mask as bits."""
        own = half(list(range(first, first + 8)))
        values, kept = (builder.shuffle_vector(each, each, own) for each in (kept_or_zero, mask))
        bits = builder.zext(builder.bitcast(kept, byte), integer)
        order = builder.load(builder.gep(orders_at, [integer(0), bits]))
        return permuted(values, builder.zext(order, half)), bits

    kept_or_zero, place = builder.select(mask, lanes, _INTS.vector(None)), half(list(range(8)))
    (low, low_bits), (high, _) = packed(0), packed(8)
    count = builder.insert_element(half(None), builder.ctpop(low_bits), integer(0))
    count = builder.shuffle_vector(count, count, half(None))
    turned, is_low = (
        permuted(high, builder.sub(place, count)),
        builder.icmp_signed("<", place, count),
    )
    halves = builder.select(is_low, low, turned), builder.select(is_low, turned, half(None))
    return builder.shuffle_vector(*halves, _INTS.vector(list(range(WIDTH))))


def _pack_lane_by_lane(builder: Any, lanes: Any, mask: Any) -> Any:
    """Write every lane at the next free place, and move that on only past those that are kept."""
    integer = ir.IntType(32)
    packed = cgutils.alloca_once(builder, _INTS.vector)
    builder.store(_INTS.vector(None), packed)
    items, place = builder.bitcast(packed, integer.as_pointer()), integer(0)
    kept_or_zero = builder.select(mask, lanes, _INTS.vector(None))
    steps = builder.zext(mask, _INTS.vector)
    for lane in map(integer, range(WIDTH)):
        builder.store(builder.extract_element(kept_or_zero, lane), builder.gep(items, [place]))
        place = builder.add(place, builder.extract_element(steps, lane))
    return builder.load(packed)


def _address(context: Any, builder: Any, signature: Any, values: Any, lanes: _Lanes) -> Any:
    if signature.args[0].layout != "C":
        raise TypeError("Lanes are read from and written to contiguous arrays only.")
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), lanes.vector.as_pointer())


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """Sixteen items of a contiguous array. No bounds are checked."""
    lanes = {types.int32: _INTS, types.float32: _FLOATS}[array.dtype]

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values, lanes), align=4)

    return lanes(array, types.int64), generate


@intrinsic
def store(_: Any, array: Any, start: Any, lanes: Any) -> Any:
    """Write every lane to an array, from a place on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values, lanes), align=4)
        return context.get_dummy_value()

    return types.none(array, types.int64, lanes), generate


@intrinsic
def gather(_: Any, array: Any, places: Any) -> Any:
    """The int32 items at these places of a contiguous array, counted as if it were flat."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        items = _INTS.vector(ir.Undefined)
        for lane in map(ir.IntType(32), range(WIDTH)):
            item = builder.load(builder.gep(data, [builder.extract_element(values[1], lane)]))
            items = builder.insert_element(items, item, lane)
        return items

    return _INTS(array, places), generate


def _first(context: Any, builder: Any, count: Any) -> Any:
    limit = _spread(context, builder, count, types.int64, _INTS)
    return builder.icmp_signed("<", _INTS.vector(list(range(WIDTH))), limit)


@intrinsic
def load_some(_: Any, array: Any, start: Any, count: Any) -> Any:
    """Up to `count` floats, then zeros. Nothing beyond them is touched."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values, _FLOATS)
        operands = address, _ALIGNMENT, _first(context, builder, values[2]), _FLOATS.vector(None)
        return _call(builder, f"llvm.masked.load.v{WIDTH}f32.p0", _FLOATS.vector, *operands)

    return _FLOATS(array, types.int64, types.int64), generate


@intrinsic
def store_some(_: Any, array: Any, start: Any, lanes: Any, count: Any) -> Any:
    """Write only the first so many lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values, lanes)
        element = "f32" if lanes is _FLOATS else "i32"
        operands = values[2], address, _ALIGNMENT, _first(context, builder, values[3])
        _call(builder, f"llvm.masked.store.v{WIDTH}{element}.p0", ir.VoidType(), *operands)
        return context.get_dummy_value()

    return types.none(array, types.int64, lanes, types.int64), generate


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for the cache line of an item of a contiguous array. Any index is harmless."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values, _INTS)
        for_reading, keep_close, as_data = map(ir.IntType(32), (0, 3, 1))
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, for_reading, keep_close, as_data)
        return context.get_dummy_value()

    return types.none(array, types.int64), generate
