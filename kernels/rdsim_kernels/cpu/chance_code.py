"""A cell kernel's random numbers, made ahead for a stretch of the row and kept on the stack.

One evaluation of the generator serves several vectors, and a loop of its own lets the processor
overlap those long chains of operations.
"""

from typing import Any

import numpy as np
from llvmlite import ir

from rdsim_kernels.cells import CellKernel
from rdsim_kernels.chance import BLOCKS, LANES, SLOTS, lane_draws
from rdsim_kernels.cpu.records import CellRecord
from rdsim_kernels.cpu.simd import INT32, WORD, Code, Integer, Lanes
from rdsim_kernels.trees import Tree

_STRETCH = 512  # columns
_GROUPS = (256, 128, 64)  # columns that are drawn together, in turn as far as each fits
_SIZE = 4  # bytes in a float32
_INSTRUCTIONS = {
    "plus": "add",
    "minus": "sub",
    "xor": "xor",
    "and": "and_",
    "or": "or_",
    "signed_right": "ashr",
    "left": "shl",
    "right": "lshr",
    "add": "fadd",
    "sub": "fsub",
    "mul": "fmul",
    "div": "fdiv",
}


class Draws:
    """Make it before a kernel's loops. Call ``prepare`` for each vector, and then ``value``."""

    def __init__(
        self, code: Code, kernel: CellKernel, record: "CellRecord[Integer]", slab: Integer
    ) -> None:
        self._code, self._record, self._slab = code, record, slab
        self._single = Code(code.builder, "float32", LANES)
        self._words = ir.VectorType(INT32, LANES)
        self._stores: dict[Tree, Integer] = {}
        for leaf in kernel.draws:
            room = code.builder.alloca(ir.ArrayType(self._single.vector, _STRETCH // LANES))
            self._stores[leaf] = code.integer(code.builder.ptrtoint(room, WORD))
        self._scalars = {
            slot: [self._whole(record.scalars + 8 * (slot + i)) for i in range(SLOTS)]
            for *_, slot in kernel.draws
        }

    def prepare(self, row: Integer, offset: Integer) -> None:
        """Prepare the draws for the vector that lies so many columns from the call's first."""
        if not self._stores:
            return
        code, record = self._code, self._record
        column = record.first_column + offset
        self._within = column % _STRETCH
        is_new = code.builder.or_(self._within.compare("==", 0), offset.compare("==", 0))
        with code.builder.if_then(is_new, likely=False):
            limit = column - self._within + _STRETCH
            end = code.choose(limit.compare("<", record.end_column), limit, record.end_column)
            for leaf in self._stores:
                self._fill(leaf, row, column - column % BLOCKS[leaf[1]], end)

    def value(self, leaf: Tree) -> Lanes:
        code = self._code
        stored = Code(code.builder, "float32", code.width)
        value = stored.load(self._stores[leaf] + self._within * _SIZE)
        return Lanes(code, code.builder.fpext(value.ir, code.vector))

    def _fill(self, leaf: Tree, row: Integer, start: Integer, end: Integer) -> None:
        code, (*numbers, first_slab, slabs) = self._code, self._scalars[leaf[3]]
        scalars, slab = list(map(self._spread, numbers)), self._slab + first_slab
        slab = code.choose(slab.compare("<", slabs), slab, slab - slabs)
        line = [self._spread(row), self._spread(slab)]
        for width in _GROUPS:
            stop = start + (end - start + (_GROUPS[-1] - 1)) // width * width
            with code.loop(stop, start, width) as column:
                self._group(leaf, column, width, scalars, line)
            start = stop

    def _group(
        self, leaf: Tree, first: Integer, width: int, scalars: list[ir.Value], line: list[ir.Value]
    ) -> None:
        """Each operation is done for all its blocks in turn. It may be only a block's beginning."""
        _, law, stream, _ = leaf
        columns = [first + offset for offset in range(0, width, BLOCKS[law])]
        count, numbers = len(columns), self._words(list(range(LANES)))

        def do(operation: str, *operands: Any) -> list[ir.Value]:
            if operation in ("word", "real"):
                return [self._do(operation, *operands)] * count
            return [self._do(operation, *own) for own in zip(*operands, strict=True)]

        lanes = [
            self._code.builder.add(self._spread(c // (BLOCKS[law] // LANES)), numbers)
            for c in columns
        ]
        shared, place = ([[value] * count for value in values] for values in (scalars, line))
        made = lane_draws(do, law, stream, shared, [lanes, *place])
        for i, parts in enumerate(made[: width // LANES]):
            for column, part in zip(columns, parts, strict=True):
                target = self._stores[leaf] + (column % _STRETCH + i * LANES) * _SIZE
                self._single.store(target, Lanes(self._single, part))

    def _whole(self, address: Integer) -> Integer:
        code = self._code
        value = code.builder.load(code.pointer(address, ir.DoubleType()))
        return code.integer(code.builder.fptosi(value, WORD))

    def _spread(self, number: Integer) -> ir.Value:
        return self._single.splat(self._code.builder.trunc(number.ir, INT32))

    def _do(self, operation: str, *operands: Any) -> ir.Value:
        builder, single = self._code.builder, self._single
        match operation:
            case "word":
                return self._words([int(np.uint32(operands[0]).view(np.int32))] * LANES)
            case "real":
                return single.real(operands[0]).ir
            case "convert":
                return builder.sitofp(operands[0], single.vector)
            case "bits":
                return builder.bitcast(operands[0], self._words)
            case "from_bits":
                return builder.bitcast(operands[0], single.vector)
            case "sqrt":
                return single.call("sqrt", Lanes(single, operands[0])).ir
        return getattr(builder, _INSTRUCTIONS[operation])(*operands)
