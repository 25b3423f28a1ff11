"""Exponentials and logs in a form that Numba turns into vector instructions.

They are most of the cost of a large regression, and NumPy takes them one number at a time unless
the processor has AVX-512. These agree with NumPy's to a few units in the last place.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from pymc_mixbf._jit import kernel
from pymc_mixbf._records import FloatArray

_LOG2_HIGH, _LOG2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10  # sum to log 2
_ROUNDER = 1.5 * 2.0**52  # adding it leaves a number's nearest integer in the low bits
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))  # exact below log(2) / 2
_EXPM1_SERIES = tuple(1 / math.factorial(k) for k in range(14, 0, -1))  # of expm1(x) / x
_ATANH_SERIES = tuple(2 / k for k in range(21, 1, -2))  # exact below 0.172
_ROOT_HALF = int(np.float64(0.5**0.5).view(np.int64))
_inline: Any = numba.njit(inline="always", error_model="numpy")


@intrinsic
def _reinterpreted(_: Any, value: Any) -> Any:
    """The bits of a float as an integer, or the reverse."""
    result = numba.int64 if value == numba.float64 else numba.float64

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(result))

    return result(value), generate


@intrinsic
def _fused(_: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``, in one instruction where the processor has it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = arguments[0].type
        function = builder.module.declare_intrinsic(
            "llvm.fmuladd", [kind], ir.FunctionType(kind, [kind] * 3)
        )
        return builder.call(function, arguments)

    return a(a, b, c), generate


@_inline
def _series(coefficients: Any, x: float) -> float:
    """An even number of coefficients, highest first, in two halves that run side by side."""
    odd, even, square = coefficients[0], coefficients[1], x * x
    for i in range(2, len(coefficients), 2):
        odd, even = _fused(odd, square, coefficients[i]), _fused(even, square, coefficients[i + 1])
    return _fused(odd, x, even)


@_inline
def _power_of_two(rounded: float) -> float:
    return _reinterpreted((_reinterpreted(rounded) + 1023) << 52)


@_inline
def inline_exp(x: float) -> float:
    x = -750.0 if x < -750.0 else x
    x = 710.0 if x > 710.0 else x
    k = (x * (1 / math.log(2)) + _ROUNDER) - _ROUNDER
    half = 0.5 * k + _ROUNDER  # in two factors, so that the result may overflow or be subnormal
    mantissa = _series(_EXP_SERIES, x - k * _LOG2_HIGH - k * _LOG2_LOW)
    return mantissa * _power_of_two(half) * _power_of_two(k - (half - _ROUNDER) + _ROUNDER)


@_inline
def inline_log(x: float) -> float:
    tiny = x < 1e-300
    bits = _reinterpreted(x * (2.0**100 if tiny else 1.0))
    exponent = (bits - _ROOT_HALF + (1024 << 52)) >> 52 & 0xFFF
    f = _reinterpreted(bits - ((exponent - 1024) << 52)) - 1
    k = _reinterpreted(_reinterpreted(_ROUNDER) + exponent) - (_ROUNDER + (1124 if tiny else 1024))
    s = f / (2 + f)
    value = k * _LOG2_HIGH + (f - s * (f - s * s * _series(_ATANH_SERIES, s * s)) + k * _LOG2_LOW)
    value = value if x < np.inf else x
    return value if x > 0 else (-np.inf if x == 0 else np.nan)


@_inline
def inline_log1p(x: float) -> float:
    u = 1 + x
    return inline_log(u) + ((x - (u - 1)) / u if (u > 0) & (u < np.inf) else 0.0)


@kernel
def exp(x: FloatArray, out: FloatArray) -> None:
    for i in range(len(x)):
        out[i] = inline_exp(x[i])


@kernel
def log(x: FloatArray, out: FloatArray) -> None:
    for i in range(len(x)):
        out[i] = inline_log(x[i])


@kernel
def log1p(x: FloatArray, out: FloatArray) -> None:
    for i in range(len(x)):
        out[i] = inline_log1p(x[i])


@kernel
def log1mexp(x: FloatArray, out: FloatArray) -> None:
    for i in range(len(x)):
        out[i] = inline_exp(x[i])
    for i in range(len(x)):
        is_near = x[i] > -math.log(2) / 2
        u = -x[i] * _series(_EXPM1_SERIES, x[i]) if is_near else 1 - out[i]
        out[i] = inline_log(u) + (0.0 if is_near else (1 - u - out[i]) / u)


@kernel
def sigmoid(x: FloatArray, out: FloatArray) -> None:
    for i in range(len(x)):
        out[i] = 1 / (1 + inline_exp(-x[i]))


@kernel
def softplus(x: FloatArray, out: FloatArray) -> None:
    for i in range(len(x)):
        out[i] = inline_exp(-abs(x[i]))
    for i in range(len(x)):
        s = out[i] / (2 + out[i])
        reduced = s if s < 0.17 else (out[i] - 1) / (out[i] + 3)  # the log of half as much
        series = reduced * (2 + reduced * reduced * _series(_ATANH_SERIES, reduced * reduced))
        out[i] = (x[i] if x[i] > 0 else 0.0) + (0.0 if s < 0.17 else math.log(2)) + series


def on_arrays(function: Callable[[FloatArray, FloatArray], None]) -> Callable[[Any], FloatArray]:
    def apply(x: Any) -> FloatArray:
        order: Any = "F" if x.flags.f_contiguous else "C"
        out = np.empty(x.shape, order=order)
        function(np.require(x, float, [order, "W"]).ravel(order), out.ravel(order))
        return out

    return apply
