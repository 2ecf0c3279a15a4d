"""Sixteen floats as one value inside a kernel.

numba vectorises neither ``exp`` nor a register-blocked matrix product, so the Gaussian kernels say it outright.
LLVM lowers the type to whatever the processor has: one AVX-512 register, two of AVX2, four of NEON.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from bayesctx.kernels import inlined

LANES = 16
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


_lanes = _Lanes()


def aligned_zeros(rows: int, width: int) -> np.ndarray:
    """A float32 matrix that starts a line of the cache, so that no load of whole lanes has to read two."""
    memory = np.zeros(rows * width + LANES, np.float32)
    first = -memory.ctypes.data // memory.itemsize % LANES
    return memory[first : first + rows * width].reshape(rows, width)


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(data, [index])


def _broadcast(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_FLOATS(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTEGERS(None))


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """The sixteen floats from a flat index of a contiguous float32 array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, arguments), _FLOATS.as_pointer())
        return builder.load(address, align=4)

    return _lanes(array, index), emit


@intrinsic
def load_one(typing: Any, array: Any, index: Any) -> Any:
    """The float at a flat index, in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _broadcast(builder, builder.load(_address(context, builder, signature, arguments)))

    return _lanes(array, index), emit


@intrinsic
def store(typing: Any, array: Any, index: Any, values: Any) -> Any:
    """Write sixteen floats at a flat index."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, arguments), _FLOATS.as_pointer())
        builder.store(arguments[2], address, align=4)

    return types.void(array, index, values), emit


@intrinsic
def transpose(typing: Any, source: Any, source_index: Any, target: Any, target_index: Any) -> Any:
    """Copy the square of 16 rows and columns at a flat index of one float32 matrix to another, turned over."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def rows_of(argument: int) -> list[Any]:
            pair = types.void(*signature.args[argument : argument + 2])
            first = _address(context, builder, pair, arguments[argument:])
            shape = context.make_array(pair.args[0])(context, builder, arguments[argument]).shape
            width = builder.extract_value(shape, 1)
            starts = (builder.gep(first, [builder.mul(width, width.type(row))]) for row in range(LANES))
            return [builder.bitcast(start, _FLOATS.as_pointer()) for start in starts]

        rows, half = [builder.load(address, align=4) for address in rows_of(0)], LANES // 2
        zips = [_INTEGERS([first + lane // 2 + lane % 2 * LANES for lane in range(LANES)]) for first in (0, half)]
        for _ in range(half.bit_length()):  # Each round moves one bit of the row's number to the column's.
            rows = [builder.shuffle_vector(rows[row], rows[row + half], lanes) for row in range(half) for lanes in zips]
        for row, address in zip(rows, rows_of(2), strict=True):
            builder.store(row, address, align=4)

    return types.void(source, source_index, target, target_index), emit


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to bring the sixteen numbers around a flat index into the cache. The index need not be valid."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, arguments), ir.IntType(8).as_pointer())
        hints = [ir.IntType(32)(hint) for hint in (0, 3, 1)]  # for reading, into every level, as data
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in (address, *hints)])
        builder.call(builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind), [address, *hints])

    return types.void(array, index), emit


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """A number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _broadcast(builder, context.cast(builder, arguments[0], signature.args[0], types.float32))

    return _lanes(value), emit


@intrinsic
def maximum(typing: Any, left: Any, right: Any) -> Any:
    """The larger of each pair of lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments), *arguments)

    return _lanes(left, right), emit


@intrinsic
def _split_power(typing: Any, power: Any) -> Any:
    """(2 ** whole, fraction), where power = whole + fraction, -1 < fraction <= 0 and -126 <= power <= 0."""
    pair = types.UniTuple(_lanes, 2)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole = builder.fptosi(arguments[0], _INTEGERS)
        bits = builder.shl(builder.add(whole, _INTEGERS([127] * LANES)), _INTEGERS([23] * LANES))
        fraction = builder.fsub(arguments[0], builder.sitofp(whole, _FLOATS))
        return context.make_tuple(builder, pair, [builder.bitcast(bits, _FLOATS), fraction])

    return pair(power), emit


@intrinsic
def _split_float(typing: Any, value: Any) -> Any:
    """(exponent, mantissa), where value = mantissa * 2 ** exponent and 1 <= mantissa < 2."""
    pair = types.UniTuple(_lanes, 2)

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], _INTEGERS)
        exponent = builder.sub(builder.lshr(bits, _INTEGERS([23] * LANES)), _INTEGERS([127] * LANES))
        mantissa = builder.sub(bits, builder.shl(exponent, _INTEGERS([23] * LANES)))
        parts = [builder.sitofp(exponent, _FLOATS), builder.bitcast(mantissa, _FLOATS)]
        return context.make_tuple(builder, pair, parts)

    return pair(value), emit


def _define(python_operator: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=("contract",))

        return _lanes(left, right), emit

    @overload(python_operator)
    def choose(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return apply(left, right)

        return implementation if left == _lanes and right == _lanes else None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")

_LN2 = float(np.log(2))
# A polynomial for 2 ** x on [-1, 0], exact to float32's precision.
_E0, _E1, _E2, _E3, _E4, _E5 = (
    np.polynomial.Chebyshev.interpolate(np.exp2, 5, [-1, 0]).convert(kind=np.polynomial.Polynomial).coef.tolist()
)


@inlined
def exp(x: Any) -> Any:
    """e ** x for x <= 0. It stops falling at 2 ** -60, so that products of it are never slow subnormal numbers."""
    scale, f = _split_power(maximum(x * splat(1 / _LN2), splat(-60.0)))
    high = (splat(_E5) * f + splat(_E4)) * f + splat(_E3)
    return scale * (((high * f + splat(_E2)) * f + splat(_E1)) * f + splat(_E0))


@inlined
def log(x: Any) -> Any:
    """ln x for x > 0, by the series ln m = 2 artanh((m - 1) / (m + 1))."""
    exponent, mantissa = _split_float(x)
    z = (mantissa - splat(1.0)) / (mantissa + splat(1.0))
    zz = z * z
    series = (((splat(2 / 9) * zz + splat(2 / 7)) * zz + splat(2 / 5)) * zz + splat(2 / 3)) * zz + splat(2.0)
    return exponent * splat(_LN2) + z * series
