"""A SIMD vector type for Numba, whose own vectoriser cannot see across an FFT's butterflies."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from . import VECTOR_BYTES


def _count(dtype: Any) -> int:
    return int(8 * VECTOR_BYTES // dtype.bitwidth)


def _llvm(dtype: Any) -> Any:
    return ir.VectorType(ir.FloatType() if dtype.bitwidth == 32 else ir.DoubleType(), _count(dtype))


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, _llvm(vector.dtype))


def _pointer(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), _llvm(kind.dtype).as_pointer())


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), picks)
    return builder.shuffle_vector(first, second, mask)


@intrinsic
def lanes(typing: Any, array: Any) -> Any:
    """How many of the array's values a vector holds."""
    return types.intp(array), lambda context, *_: context.get_constant(
        types.intp, _count(array.dtype)
    )


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Vector number `index` of a contiguous array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        offset = builder.mul(arguments[1], arguments[1].type(_count(array.dtype)))
        return builder.load(_pointer(context, builder, array, arguments[0], offset), align=4)

    return Vector(array.dtype)(array, types.intp), generate


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        offset = builder.mul(arguments[1], arguments[1].type(_count(array.dtype)))
        builder.store(
            arguments[2], _pointer(context, builder, array, arguments[0], offset), align=4
        )

    return types.void(array, types.intp, vector), generate


@intrinsic
def splat(typing: Any, array: Any, value: Any) -> Any:
    """`value` in every lane, in the precision of `array`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        blank = ir.Constant(_llvm(array.dtype), None)
        one = builder.insert_element(blank, arguments[1], ir.IntType(32)(0))
        return _shuffle(builder, one, blank, [0] * _count(array.dtype))

    return Vector(array.dtype)(array, array.dtype), generate


@intrinsic
def transpose(typing: Any, source: Any, source_at: Any, target: Any, target_at: Any) -> Any:
    """Copy a square tile transposed. Each side is at (offset, row stride, last row).

    Rows past the last repeat it, which lets a group of traces be short of a full vector.
    """
    count = _count(source.dtype)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def pointers(kind: Any, array: Any, at: Any) -> Any:
            offset, stride, last = (builder.extract_value(at, i) for i in range(3))
            for row in map(offset.type, range(count)):
                clamped = builder.select(builder.icmp_signed("<", row, last), row, last)
                place = builder.add(offset, builder.mul(clamped, stride))
                yield _pointer(context, builder, kind, array, place)

        rows = [builder.load(p, align=4) for p in pointers(source, *arguments[:2])]
        for bit in (1 << level for level in range(count.bit_length() - 1)):
            low = [count + i - bit if i & bit else i for i in range(count)]
            high = [count + i if i & bit else i + bit for i in range(count)]
            rows = [
                _shuffle(builder, rows[i & ~bit], rows[i | bit], high if i & bit else low)
                for i in range(count)
            ]
        for row, pointer in zip(rows, pointers(target, *arguments[2:]), strict=True):
            builder.store(row, pointer, align=4)

    at = types.UniTuple(types.intp, 3)
    return types.void(source, at, target, at), generate


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def compute(typing: Any, first: Any, second: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=["contract"])  # allows FMA

        return first(first, second), generate

    @overload(symbol, strict=False)
    def on_vectors(first: Any, second: Any) -> Any:
        if isinstance(first, Vector) and first == second:
            return lambda first, second: compute(first, second)
        return None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
