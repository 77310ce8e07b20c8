"""`exp` and `log` for kernels, of one number or of `lanes`.

In float32 they are short polynomials, so that a loop over them vectorises. In float64 they are libm's.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_MANTISSA_BITS = 23  # of a float32
_EXPONENT_BIAS = 127
_LEAST_EXPONENT = -60  # of `exp`
_ROUNDER = 1.5 * 2**_MANTISSA_BITS  # float32 numbers near this one are whole


def _elementary(name: str) -> Callable[[Any], Callable[[Any], Any]]:
    """A function that is `emit` for float32, and LLVM's function of this name for float64."""

    def decorate(emit: Any) -> Any:
        def function(_typing: Any, x: Any) -> Any:
            def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
                if getattr(x, "dtype", x) == types.float32:
                    return emit(builder, *arguments)
                real = arguments[0].type
                suffix = f"v{real.count}f64" if isinstance(real, ir.VectorType) else "f64"
                signature = ir.FunctionType(real, [real])
                callee = cgutils.get_or_insert_function(builder.module, signature, f"{name}.{suffix}")
                return builder.call(callee, arguments)

            return x(x), generate

        return intrinsic(function)

    return decorate


def _integers_like(real: Any) -> Any:
    """The type of as many int32 as `real` has float32."""
    return ir.VectorType(ir.IntType(32), real.count) if isinstance(real, ir.VectorType) else ir.IntType(32)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """Emit Σ coefficients[n] × x^n by Estrin's scheme, whose steps overlap where Horner's would wait."""
    terms = [x.type(coefficient) for coefficient in coefficients]
    while len(terms) > 1:
        pairs = zip(terms[::2], terms[1::2], strict=False)
        sums = [
            builder.fadd(low, builder.fmul(high, x, flags=["contract"]), flags=["contract"])
            for low, high in pairs
        ]
        terms = sums + terms[2 * len(sums) :]
        x = builder.fmul(x, x, flags=["contract"])
    return terms[0]


@_elementary("llvm.exp")
def exp(builder: Any, x: Any) -> Any:
    """Return e^x. In float32, x must be below 88, and counts as -60 if less, so that no product is subnormal.

    It is computed as 2^k e^r, where k is the integer nearest to x / log 2, and e^r is a Taylor series.
    """
    real = x.type
    integer = _integers_like(real)
    least = real(_LEAST_EXPONENT)
    x = builder.select(builder.fcmp_ordered(">", x, least), x, least)
    # Adding _ROUNDER leaves k + the bias in the low bits. The flag keeps LLVM from cancelling it out again.
    exactly = ["contract"]
    rounder = real(_ROUNDER + _EXPONENT_BIAS)
    rounded = builder.fadd(builder.fmul(x, real(1 / math.log(2)), flags=exactly), rounder, flags=exactly)
    k = builder.fsub(rounded, rounder, flags=exactly)
    r = builder.fsub(x, builder.fmul(k, real(math.log(2)), flags=exactly), flags=exactly)
    series = _polynomial(builder, r, [1 / math.factorial(n) for n in range(8)])
    power_of_two = builder.shl(builder.bitcast(rounded, integer), integer(_MANTISSA_BITS))
    return builder.fmul(series, builder.bitcast(power_of_two, real))


@_elementary("llvm.log")
def log(builder: Any, x: Any) -> Any:
    """Return log x. In float32, x must be positive and not subnormal.

    With x = 2^k m and m between √½ and √2, it is k log 2 + 2 artanh(s), where s = (m - 1) / (m + 1).
    """
    real = x.type
    integer = _integers_like(real)
    bits = builder.bitcast(x, integer)
    root_half = int(np.float32(math.sqrt(0.5)).view(np.int32))
    k = builder.ashr(builder.sub(bits, integer(root_half)), integer(_MANTISSA_BITS))
    m = builder.bitcast(builder.sub(bits, builder.shl(k, integer(_MANTISSA_BITS))), real)
    s = builder.fdiv(builder.fsub(m, real(1)), builder.fadd(m, real(1)))
    series = builder.fmul(s, _polynomial(builder, builder.fmul(s, s), [2 / n for n in (1, 3, 5, 7, 9)]))
    return builder.fadd(builder.fmul(builder.sitofp(k, real), real(math.log(2))), series)
