"""Write vector code with Python's operators, into an LLVM function.

numba's own vectoriser gives up on loops that touch many arrays, and cannot vectorise exp or
shuffle lanes. Fusing multiply-adds here, and never by a fast-math flag, also makes each cell's
rounding independent of its place in a loop, and so of how the grid is divided.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numpy.typing import NDArray

from rdsim_kernels.cpu.target import lanes
from rdsim_kernels.fields import ALIGNMENT

WORD, INT32 = ir.IntType(64), ir.IntType(32)
_REALS = {"float64": ir.DoubleType(), "float32": ir.FloatType()}


class Integer:
    """A 64-bit index or address."""

    def __init__(self, builder: ir.IRBuilder, value: "ir.Value | int") -> None:
        self.builder = builder
        self.ir = WORD(int(value)) if isinstance(value, int | np.integer) else value

    def _other(self, other: "Integer | int") -> ir.Value:
        return other.ir if isinstance(other, Integer) else WORD(other)

    def __add__(self, other: "Integer | int") -> "Integer":
        return Integer(self.builder, self.builder.add(self.ir, self._other(other)))

    def __sub__(self, other: "Integer | int") -> "Integer":
        return Integer(self.builder, self.builder.sub(self.ir, self._other(other)))

    def __mul__(self, other: "Integer | int") -> "Integer":
        return Integer(self.builder, self.builder.mul(self.ir, self._other(other)))

    def __floordiv__(self, other: "Integer | int") -> "Integer":
        return Integer(self.builder, self.builder.udiv(self.ir, self._other(other)))

    def __mod__(self, other: "Integer | int") -> "Integer":
        return Integer(self.builder, self.builder.urem(self.ir, self._other(other)))

    def compare(self, relation: str, other: "Integer | int") -> ir.Value:
        return self.builder.icmp_signed(relation, self.ir, self._other(other))


class Lanes:
    """A vector of reals. A product remembers its factors, so that a sum can fuse with it."""

    def __init__(
        self, code: "Code", value: ir.Value, factors: "tuple[Lanes, Lanes] | None" = None
    ) -> None:
        self.code, self.ir, self.factors = code, value, factors

    def __add__(self, other: "Lanes | float") -> "Lanes":
        other = self.code.real(other)
        for product, rest in ((other, self), (self, other)):
            if product.factors:
                return self.code.call("fmuladd", *product.factors, rest)
        return Lanes(self.code, self.code.builder.fadd(self.ir, other.ir))

    def __sub__(self, other: "Lanes | float") -> "Lanes":
        return self + -self.code.real(other)

    def __neg__(self) -> "Lanes":
        factors = (-self.factors[0], self.factors[1]) if self.factors else None
        return Lanes(self.code, self.code.builder.fneg(self.ir), factors)

    def __mul__(self, other: "Lanes | float") -> "Lanes":
        other = self.code.real(other)
        return Lanes(self.code, self.code.builder.fmul(self.ir, other.ir), (self, other))

    def __truediv__(self, other: "Lanes | float") -> "Lanes":
        return Lanes(self.code, self.code.builder.fdiv(self.ir, self.code.real(other).ir))


class Code:
    """The body of a kernel ``(record, slab, thread)``, in vectors of one floating-point type."""

    def __init__(self, builder: ir.IRBuilder, dtype: str, width: int | None = None) -> None:
        self.builder, self.dtype = builder, dtype
        self.width = width or lanes(dtype)
        self.itemsize = np.dtype(dtype).itemsize
        self.element = _REALS[dtype]
        self.vector = ir.VectorType(self.element, self.width)

    def integer(self, value: "ir.Value | int") -> Integer:
        return Integer(self.builder, value)

    def choose(self, condition: ir.Value, if_so: Integer, if_not: Integer) -> Integer:
        return self.integer(self.builder.select(condition, if_so.ir, if_not.ir))

    def least(self, a: Integer, b: Integer) -> Integer:
        return self.choose(a.compare("<", b), a, b)

    def greatest(self, a: Integer, b: Integer) -> Integer:
        return self.choose(a.compare(">", b), a, b)

    def opaque(self, value: Integer) -> Integer:
        """Return the same number, of which the optimiser knows nothing. It costs no instruction."""
        call = self.builder.asm(ir.FunctionType(WORD, [WORD]), "", "=r,0", [value.ir], False)
        call.attributes.add("readnone")
        call.attributes.add("nounwind")
        return self.integer(call)

    def pointer(self, address: Integer, to: ir.Type) -> ir.Value:
        return self.builder.inttoptr(address.ir, to.as_pointer())

    def word(self, address: Integer, index: "Integer | int" = 0) -> Integer:
        return self.integer(self.builder.load(self.pointer(address + index * 8, WORD)))

    def real(self, value: "Lanes | float") -> Lanes:
        if isinstance(value, Lanes):
            return value
        with np.errstate(over="ignore"):
            rounded = float(np.dtype(self.dtype).type(value))
        return Lanes(self, ir.Constant(self.vector, [rounded] * self.width))

    def splat(self, value: ir.Value) -> ir.Value:
        kind = ir.VectorType(value.type, self.width)
        one = self.builder.insert_element(kind(ir.Undefined), value, INT32(0))
        return self.builder.shuffle_vector(one, one, _indices([0] * self.width))

    def broadcast(self, address: Integer, stored_as: str | None = None) -> Lanes:
        value = self.builder.load(self.pointer(address, _REALS[stored_as or self.dtype]))
        if value.type != self.element:
            value = self.builder.fptrunc(value, self.element)
        return Lanes(self, self.splat(value))

    def load(self, address: Integer) -> Lanes:
        pointer = self.pointer(address, self.vector)
        return Lanes(self, self.builder.load(pointer, align=self.itemsize))

    def store(self, address: Integer, value: Lanes) -> None:
        self.builder.store(value.ir, self.pointer(address, self.vector), align=self.itemsize)

    def prefetch(self, address: Integer) -> None:
        """Ask for a cache line. The address need not be valid."""
        pointer = self.pointer(address, ir.IntType(8))
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, INT32, INT32, INT32])
        function = declared(self.builder, kind, "llvm.prefetch.p0")
        self.builder.call(function, [pointer, INT32(0), INT32(2), INT32(1)])

    def copy(self, target: Integer, source: Integer, size: Integer) -> None:
        to, start = (self.pointer(address, ir.IntType(8)) for address in (target, source))
        memcpy = self.builder.module.declare_intrinsic("llvm.memcpy", [to.type, to.type, WORD])
        self.builder.call(memcpy, [to, start, size.ir, ir.IntType(1)(0)])

    def shuffle(self, a: Lanes, b: Lanes, picks: Sequence[int]) -> Lanes:
        """Lanes picked from a followed by b."""
        return Lanes(self, self.builder.shuffle_vector(a.ir, b.ir, _indices(picks)))

    def call(self, intrinsic: str, *arguments: Lanes) -> Lanes:
        name = f"llvm.{intrinsic}.v{self.width}f{8 * self.itemsize}"
        kind = ir.FunctionType(self.vector, [self.vector] * len(arguments))
        function = declared(self.builder, kind, name)
        return Lanes(self, self.builder.call(function, [argument.ir for argument in arguments]))

    def compare(self, a: Lanes, relation: str, b: "Lanes | float") -> ir.Value:
        compare = self.builder.fcmp_unordered if relation == "!=" else self.builder.fcmp_ordered
        return compare(relation, a.ir, self.real(b).ir)

    def where(self, mask: ir.Value, a: "Lanes | float", b: "Lanes | float") -> Lanes:
        return Lanes(self, self.builder.select(mask, self.real(a).ir, self.real(b).ir))

    def any(self, mask: ir.Value) -> ir.Value:
        bits = self.builder.bitcast(mask, ir.IntType(self.width))
        return self.builder.icmp_unsigned("!=", bits, bits.type(0))

    def first_lanes(self, count: Integer) -> ir.Value:
        """The mask of the lanes numbered below ``count``."""
        limit = self.splat(self.builder.trunc(count.ir, INT32))
        return self.builder.icmp_signed("<", _indices(range(self.width)), limit)

    def table(self, values: NDArray[Any]) -> Integer:
        """Return the address of a constant array that is compiled into the kernel."""
        data = bytearray(values.tobytes())
        constant = ir.Constant(ir.ArrayType(ir.IntType(8), len(data)), data)
        module = self.builder.module
        variable = ir.GlobalVariable(module, constant.type, module.get_unique_name("table"))
        variable.initializer, variable.global_constant = constant, True
        variable.linkage, variable.align = "internal", ALIGNMENT
        return self.integer(self.builder.ptrtoint(variable, WORD))

    @contextlib.contextmanager
    def loop(
        self, stop: "Integer | int", start: "Integer | int" = 0, step: int = 1
    ) -> Iterator[Integer]:
        first, end = (n.ir if isinstance(n, Integer) else WORD(n) for n in (start, stop))
        builder, before = self.builder, self.builder.block
        test, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        index = builder.phi(WORD)
        index.add_incoming(first, before)
        builder.cbranch(builder.icmp_signed("<", index, end), body, after)
        builder.position_at_end(body)
        yield self.integer(index)
        index.add_incoming(builder.add(index, WORD(step), flags=["nsw"]), builder.block)
        builder.branch(test)
        builder.position_at_end(after)

    def variable(self, initial: Lanes) -> ir.Value:
        """Return the address of a vector that loops may change.

        Make it before the first of them.
        """
        slot = self.builder.alloca(initial.ir.type)
        self.builder.store(initial.ir, slot)
        return slot


def declared(builder: ir.IRBuilder, kind: ir.FunctionType, name: str) -> ir.Function:
    return builder.module.globals.get(name) or ir.Function(builder.module, kind, name)


def _indices(picks: Sequence[int]) -> ir.Constant:
    return ir.Constant(ir.VectorType(INT32, len(picks)), list(picks))
