"""SIMD: eight float32 values as one Numba scalar, so that hot loops are vector code by construction.

LLVM lowers the type to AVX2, to two NEON or SSE registers, or to whatever the processor has.
Arithmetic operators work between lanes and numbers.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from hktex.utils.parallel import inlined

WIDTH = 8
Float8 = Any

_FLOATS = ir.VectorType(ir.FloatType(), WIDTH)
_INTEGERS = ir.VectorType(ir.IntType(32), WIDTH)


class _VectorType(types.Type):
    def __init__(self) -> None:
        super().__init__("Float8")


_VECTOR = _VectorType()


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _FLOATS)


def _shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(_INTEGERS, order))


def _as_vector(context: Any, builder: Any, value: Any, numba_type: Any) -> Any:
    if numba_type == _VECTOR:
        return value
    number = context.cast(builder, value, numba_type, types.float32)
    vector = builder.insert_element(ir.Constant(_FLOATS, None), number, ir.IntType(32)(0))
    return _shuffle(builder, vector, vector, [0] * WIDTH)


def _operation(emit: Callable[..., Any], result: Any = _VECTOR) -> Any:
    """Make an intrinsic of two operands, each lanes or a number, from its LLVM instructions."""

    def typer(typing_context: Any, first: Any, second: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            operands = zip(arguments, signature.args, strict=True)
            return emit(builder, *(_as_vector(context, builder, *operand) for operand in operands))

        return result(first, second), generate

    return intrinsic(typer)


def _register_operator(functions: tuple[Any, Any], instruction: str) -> None:
    apply = _operation(lambda b, x, y: getattr(b, instruction)(x, y, flags=("contract",)))

    def choose(first, second):  # type: ignore[no-untyped-def]  # Numba compares the signatures
        return (lambda first, second: apply(first, second)) if _VECTOR in (first, second) else None

    for function in functions:
        overload(function, jit_options={"forceinline": True})(choose)


_register_operator((operator.add, operator.iadd), "fadd")
_register_operator((operator.sub, operator.isub), "fsub")
_register_operator((operator.mul, operator.imul), "fmul")
_register_operator((operator.truediv, operator.itruediv), "fdiv")


def _emit_any_below(builder: Any, values: Any, limit: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered("<", values, limit), ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", bits, ir.IntType(WIDTH)(0))


def _emit_where_positive(builder: Any, test: Any, values: Any) -> Any:
    zero = ir.Constant(_FLOATS, None)
    return builder.select(builder.fcmp_ordered(">", test, zero), values, zero)


def _emit_scale(builder: Any, values: Any, rounded: Any) -> Any:
    exponent = builder.shl(
        builder.bitcast(rounded, _INTEGERS), ir.Constant(_INTEGERS, [23] * WIDTH)
    )
    return builder.bitcast(builder.add(builder.bitcast(values, _INTEGERS), exponent), _FLOATS)


def _emit_root(builder: Any, values: Any, _: Any) -> Any:
    root = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(_FLOATS, [_FLOATS]), f"llvm.sqrt.v{WIDTH}f32"
    )
    return builder.call(root, [values])


def _fold(left: list[int], right: list[int]) -> Any:
    return _operation(lambda b, x, y: b.fadd(_shuffle(b, x, y, left), _shuffle(b, x, y, right)))


maximum = _operation(lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))
minimum = _operation(lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y))
any_below = _operation(_emit_any_below, types.boolean)
where_positive = _operation(_emit_where_positive)
_root = _operation(_emit_root)
_first = _operation(lambda b, x, y: x)
_first_number = _operation(lambda b, x, y: b.extract_element(x, ir.IntType(32)(0)), types.float32)
_bits_as_number = _operation(lambda b, x, y: b.sitofp(b.bitcast(x, _INTEGERS), _FLOATS))
_scale_by_power = _operation(_emit_scale)
_fold_pairs = _fold([0, 2, 8, 10, 4, 6, 12, 14], [1, 3, 9, 11, 5, 7, 13, 15])
_fold_halves = _fold([0, 1, 2, 3, 8, 9, 10, 11], [4, 5, 6, 7, 12, 13, 14, 15])


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array_type = signature.args[0]
    array = context.make_array(array_type)(context, builder, arguments[0])
    indices = [context.cast(builder, arguments[i], signature.args[i], types.intp) for i in (1, 2)]
    pointer = cgutils.get_item_pointer(context, builder, array_type, array, indices)
    return builder.bitcast(
        pointer, ir.VectorType(context.get_data_type(array_type.dtype), WIDTH).as_pointer()
    )


def _load(typing_context: Any, array: Any, row: Any, column: Any) -> Any:
    """Read eight neighbours from a row of a float32 or unsigned integer matrix."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = builder.load(_address(context, builder, signature, arguments), align=1)
        return values if array.dtype == types.float32 else builder.uitofp(values, _FLOATS)

    known = array.dtype in (types.float32, types.uint8, types.uint16)
    return (_VECTOR(array, row, column), generate) if known else None


def _store(typing_context: Any, array: Any, row: Any, column: Any, values: Any) -> Any:
    """Write eight neighbours to a row of a float32 matrix."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[3], _address(context, builder, signature, arguments), align=4)

    return (
        (types.void(array, row, column, values), generate) if array.dtype == types.float32 else None
    )


load: Any = intrinsic(_load)
store: Any = intrinsic(_store)


@inlined
def splat(number: float) -> Float8:
    return _first(number, number)


@inlined
def sqrt(values: Float8) -> Float8:
    return _root(values, values)


@inlined
def total(values: Float8) -> float:
    """Return the sum of the lanes."""
    values = _fold_halves(values, values)
    values = _fold_pairs(values, values)
    return _first_number(_fold_pairs(values, values), values)


@inlined
def totals(terms: tuple[Float8, ...]) -> Float8:
    """Return lanes of which the i-th is the sum of the lanes of the i-th of eight terms."""
    low = _fold_pairs(_fold_pairs(terms[0], terms[1]), _fold_pairs(terms[2], terms[3]))
    high = _fold_pairs(_fold_pairs(terms[4], terms[5]), _fold_pairs(terms[6], terms[7]))
    return _fold_halves(low, high)


# Adding this leaves a float32's nearest integer in its lowest bits.
_ROUNDER = 1.5 * 2**23
_LOG2_E = math.log2(math.e)
_LN_2 = math.log(2)


@inlined
def exp(x: Float8) -> Float8:
    """Return e to the x within 4e-6 relative, for x clamped to ±30 so that no product goes
    subnormal.
    """
    x = minimum(maximum(x, -30.0), 30.0)
    rounded = x * _LOG2_E + _ROUNDER
    rest = x - (rounded - _ROUNDER) * _LN_2
    square = rest * rest
    tail = (rest * (1 / 6) + 0.5) + square * (rest * (1 / 120) + 1 / 24)
    return _scale_by_power((rest + 1.0) + square * tail, rounded)


@inlined
def log(x: Float8) -> Float8:
    """Return the logarithm of x from 1e-13 to 1e13, within 1e-5: a float's bits, and one Halley
    step.
    """
    guess = _bits_as_number(x, x) * (_LN_2 / 2**23) - 126.957 * _LN_2
    power = exp(guess)
    return guess + (x - power) / (x + power) * 2.0
