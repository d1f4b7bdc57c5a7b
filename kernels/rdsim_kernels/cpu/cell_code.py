"""The code that applies a cell kernel to one slab."""

from collections.abc import Sequence

from llvmlite import ir
from numba.core import cgutils

from rdsim_kernels.cells import CellKernel
from rdsim_kernels.cpu.elementary import operations
from rdsim_kernels.cpu.records import CellRecord, Operand, read_operand, read_record
from rdsim_kernels.cpu.simd import Code, Integer, Lanes
from rdsim_kernels.fields import Triple
from rdsim_kernels.trees import Tree, evaluate


class SlabWriter:
    """Rows are done in whole vectors: what spills into the padding is never reduced."""

    def __init__(
        self, code: Code, arguments: Sequence[Integer], kernel: CellKernel, ghosts: Triple
    ) -> None:
        address, self.slab, thread = arguments
        self.code, self.kernel, self.ghosts = code, kernel, ghosts
        self.record = read_record(code, address, CellRecord)
        self.arrays: dict[str, Operand[Integer]] = {
            name: read_operand(code, address, CellRecord, i, self.slab, thread)
            for i, name in enumerate(kernel.arrays)
        }
        self.scalars = {
            slot: code.broadcast(self.record.scalars + 8 * slot, "float64") for slot in kernel.slots
        }
        self.operations = operations(code)
        self.wide = Code(code.builder, "float64", code.width)
        self.totals = [
            cgutils.alloca_once_value(code.builder, self.wide.real(_neutral(kind)).ir)
            for kind, _ in kernel.reductions
        ]

    def write(self) -> None:
        code, record = self.code, self.record
        with code.loop(record.rows) as row:
            starts = {name: a.start + a.row_step * row for name, a in self.arrays.items()}
            with code.loop(record.columns, step=code.width) as column:
                self._vector(starts, column)
            for name, trees in self.kernel.outputs:
                if name in self.kernel.with_ghosts:
                    self._column_ghosts(starts[name], len(trees))
                    self._copy_to_ghosts(1, row, starts[name], self.arrays[name].row_step)
        for name in self.kernel.with_ghosts:
            array = self.arrays[name]
            first_row = array.start - array.row_step * self.ghosts[1]
            self._copy_to_ghosts(2, self.slab, first_row, array.slab_step)
        self._store_reductions()

    def _vector(self, starts: dict[str, Integer], column: Integer) -> None:
        code = self.code
        position = column * code.itemsize

        def leaf(node: Tree) -> Lanes:
            if node[0] == "number":
                return code.real(node[1])
            if node[0] == "scalar":
                return self.scalars[node[1]]
            _, name, component, (columns, rows, slabs) = node
            array = self.arrays[name]
            line = starts[name] + self.record.pitch * component
            line = line + array.row_step * rows + array.slab_step * slabs
            if self.ghosts[0] <= 2:
                return code.load(line + position + columns * code.itemsize)
            # For a wide stencil, shifting aligned vectors beats loads that straddle cache lines.
            block, shift = divmod(columns, code.width)
            low, high = (
                code.load(line + position + (block + i) * code.width * code.itemsize)
                for i in (0, 1)
            )
            return code.shuffle(low, high, range(shift, shift + code.width)) if shift else low

        known: dict[Tree, Lanes] = {}
        results = [
            (starts[name] + self.record.pitch * i, evaluate(tree, leaf, self.operations, known))
            for name, trees in self.kernel.outputs
            for i, tree in enumerate(trees)
        ]
        real = code.first_lanes(self.record.columns - column)
        for (kind, tree), total in zip(self.kernel.reductions, self.totals, strict=True):
            value = code.where(real, evaluate(tree, leaf, self.operations, known), _neutral(kind))
            wide = Lanes(self.wide, code.builder.fpext(value.ir, self.wide.vector))
            so_far = Lanes(self.wide, code.builder.load(total))
            code.builder.store(
                self._join(kind, so_far, wide * wide if kind == "squares" else wide).ir, total
            )
        for line, value in results:
            code.store(line + position, value)

    def _join(self, kind: str, a: Lanes, b: Lanes) -> Lanes:
        return operations(self.wide)["max" if kind == "max" else "add"](a, b)

    def _store_reductions(self) -> None:
        builder, width = self.code.builder, self.code.width
        partials = self.record.partials + self.slab * (8 * len(self.totals))
        for i, ((kind, _), total) in enumerate(
            zip(self.kernel.reductions, self.totals, strict=True)
        ):
            value = Lanes(self.wide, builder.load(total))
            for bit in range(width.bit_length() - 1):
                swapped = self.wide.shuffle(value, value, [j ^ (1 << bit) for j in range(width)])
                value = self._join(kind, value, swapped)
            first = builder.extract_element(value.ir, ir.IntType(32)(0))
            builder.store(first, self.code.pointer(partials + 8 * i, ir.DoubleType()))

    def _column_ghosts(self, start: Integer, components: int) -> None:
        code, size, wraps = self.code, self.code.itemsize, self.record.wraps_columns
        for component in range(components):
            first = start + self.record.pitch * component
            last = first + (self.record.columns - 1) * size
            for depth in range(self.ghosts[0]):
                low, high = first + depth * size, last - depth * size
                for target, source in (
                    (first - (depth + 1) * size, wraps.choose(high, low)),
                    (last + (depth + 1) * size, wraps.choose(low, high)),
                ):
                    value = code.builder.load(code.pointer(source, code.element))
                    code.builder.store(value, code.pointer(target, code.element))

    def _copy_to_ghosts(self, place: int, index: Integer, start: Integer, step: Integer) -> None:
        """Copy a finished row (place 1) or slab (place 2) to the ghosts that are its images."""
        record, ghosts = self.record, self.ghosts[place]
        if not ghosts:
            return
        count, wraps = (
            (record.rows, record.wraps_rows) if place == 1 else (record.slabs, record.wraps_slabs)
        )
        source = start - record.margin
        for near_edge, image in (
            (index.compare("<", ghosts), wraps.choose(index + count, index * -1 - 1)),
            (
                index.compare(">=", count - ghosts),
                wraps.choose(index - count, count * 2 - 1 - index),
            ),
        ):
            with self.code.builder.if_then(near_edge):
                self.code.copy(source + (image - index) * step, source, step)


def _neutral(kind: str) -> float:
    return -float("inf") if kind == "max" else 0.0
