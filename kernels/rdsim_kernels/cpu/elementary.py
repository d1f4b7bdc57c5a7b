"""The operations of a tree on vectors, with exp, log and powers that stay vectorised."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from llvmlite import ir

from rdsim_kernels.cpu.simd import INT32, Code, Lanes
from rdsim_kernels.trees import Operations, array_operations

# ln 2 in two parts. The first has so few bits that its product with an exponent is exact.
_LN2_HEAD, _LN2_TAIL = 355 / 512, -2.1219444005469058e-4


def operations(code: Code) -> Operations:
    return array_operations(_Namespace(code))


class _Namespace:
    """The functions that ``array_operations`` needs, under NumPy's names."""

    def __init__(self, code: Code) -> None:
        self.code, self.builder = code, code.builder
        self.limits = np.finfo(code.dtype)
        self.bits = ir.VectorType(ir.IntType(self.limits.bits), code.width)
        self.narrow = ir.VectorType(INT32, code.width)
        self.where = code.where
        for name in ("sqrt", "sin", "cos"):
            setattr(self, name, functools.partial(code.call, name))
        relations = {"less": "<", "less_equal": "<=", "equal": "==", "not_equal": "!="}
        for name, sign in relations.items():
            setattr(self, name, lambda a, b, sign=sign: code.compare(a, sign, b))

    def abs(self, x: Lanes) -> Lanes:
        return self.code.call("fabs", x)

    def minimum(self, a: Lanes, b: Lanes | float) -> Lanes:
        return self._pick(a, "<", b)

    def maximum(self, a: Lanes, b: Lanes | float) -> Lanes:
        return self._pick(a, ">", b)

    def _pick(self, a: Lanes, relation: str, b: Lanes | float) -> Lanes:
        """a where the relation holds, else b; NaN if either is, so that a blow-up shows."""
        keep = self.builder.or_(self.code.compare(a, relation, b), self.code.compare(a, "!=", a))
        return self.where(keep, a, b)

    def tan(self, x: Lanes) -> Lanes:
        return self.code.call("sin", x) / self.code.call("cos", x)

    def tanh(self, x: Lanes) -> Lanes:
        # (e^2x - 1)/(e^2x + 1), with e^2x - 1 formed so that it does not cancel near zero.
        exponent, excess = self._split_exp(self.minimum(self.abs(x), 20.0) * 2.0)
        scale = self._power_of_two(exponent)
        numerator = (scale - 1.0) + scale * excess
        return self.code.call("copysign", numerator / (numerator + 2.0), x)

    def exp(self, x: Lanes) -> Lanes:
        bound = 1.2 * math.log(self.limits.max)
        exponent, excess = self._split_exp(self.maximum(self.minimum(x, bound), -bound))
        # In two factors, each of which is in range even where the result is not.
        half = self.builder.ashr(exponent, self._constant(self.narrow, 1))
        rest = self.builder.sub(exponent, half)
        return (excess + 1.0) * self._power_of_two(half) * self._power_of_two(rest)

    def _split_exp(self, x: Lanes) -> tuple[ir.Value, Lanes]:
        """n and p such that e^x = 2^n (1 + p)."""
        n = self.code.call("rint", x * (1 / math.log(2)))
        r = x - n * _LN2_HEAD - n * _LN2_TAIL
        degree = 13 if self.limits.bits == 64 else 7
        excess = r * self._polynomial(r, [1 / math.factorial(k) for k in range(1, degree + 1)])
        whole = self.where(self.code.compare(n, "==", n), n, 0.0)
        return self.builder.fptosi(whole.ir, self.narrow), excess

    def _power_of_two(self, exponent: ir.Value) -> Lanes:
        biased = self.builder.add(exponent, self._constant(self.narrow, self.limits.maxexp - 1))
        shift = self._constant(self.bits, self.limits.nmant)
        bits = self.builder.shl(self.builder.zext(biased, self.bits), shift)
        return Lanes(self.code, self.builder.bitcast(bits, self.code.vector))

    def log(self, x: Lanes) -> Lanes:
        # x = 2^n m with m within a factor √2 of one, and ln m = 2 atanh((m - 1)/(m + 1)).
        builder, code = self.builder, self.code
        bits, lowest = (builder.bitcast(v.ir, self.bits) for v in (x, code.real(math.sqrt(0.5))))
        shift = self._constant(self.bits, self.limits.nmant)
        exponent = builder.ashr(builder.sub(bits, lowest), shift)
        m = Lanes(
            code, builder.bitcast(builder.sub(bits, builder.shl(exponent, shift)), code.vector)
        )
        n = Lanes(code, builder.sitofp(builder.trunc(exponent, self.narrow), code.vector))
        s = (m - 1.0) / (m + 1.0)
        terms = 11 if self.limits.bits == 64 else 5
        series = s * self._polynomial(s * s, [2 / (2 * k + 1) for k in range(terms)])
        result = series + n * _LN2_TAIL + n * _LN2_HEAD
        result = self.where(code.compare(x, "<", math.inf), result, x)
        result = self.where(code.compare(x, "<", float(self.limits.tiny)), -math.inf, result)
        return self.where(code.compare(x, "<", 0.0), math.nan, result)

    def power(self, x: Lanes, y: Lanes) -> Lanes:
        code = self.code

        def is_whole(value: Lanes) -> ir.Value:
            return code.compare(code.call("rint", value), "==", value)

        size = self.exp(y * self.log(self.abs(x)))
        if_negative = self.where(is_whole(y * 0.5), size, self.where(is_whole(y), -size, math.nan))
        result = self.where(code.compare(x, "<", 0.0), if_negative, size)
        return self.where(code.compare(y, "==", 0.0), 1.0, result)

    def _polynomial(self, x: Lanes, coefficients: Sequence[float]) -> Lanes:
        value = self.code.real(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            value = value * x + coefficient
        return value

    def _constant(self, kind: ir.VectorType, value: int) -> ir.Constant:
        return ir.Constant(kind, [int(value)] * self.code.width)
