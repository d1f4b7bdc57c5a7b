"""The code that applies a cell kernel to a run of slabs."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext

from llvmlite import ir

from rdsim_kernels.cells import CellKernel
from rdsim_kernels.cpu.carries import carries
from rdsim_kernels.cpu.chance_code import Draws
from rdsim_kernels.cpu.elementary import operations
from rdsim_kernels.cpu.ghost_code import copy_to_ghosts, fill_column_ghosts
from rdsim_kernels.cpu.records import CellRecord, Operand, read_operand, read_record
from rdsim_kernels.cpu.simd import Code, Integer, Lanes
from rdsim_kernels.cpu.tiling import PREFETCH_SLABS
from rdsim_kernels.fields import ALIGNMENT, Triple
from rdsim_kernels.trees import Tree, evaluate


class SlabWriter:
    """Rows are done in whole vectors: what spills into the padding is never reduced."""

    def __init__(
        self,
        code: Code,
        arguments: Sequence[Integer],
        kernel: CellKernel,
        ghosts: Triple,
        has_region: bool,
    ) -> None:
        address, self.first_slab, thread, self.end_slab = arguments
        self.code, self.kernel, self.ghosts, self.has_region = code, kernel, ghosts, has_region
        self.record = read_record(code, address, CellRecord)
        self.arrays: dict[str, Operand[Integer]] = {
            name: read_operand(code, address, CellRecord, i, 0, thread)
            for i, name in enumerate(kernel.arrays)
        }
        self.scalars = {
            slot: code.broadcast(self.record.scalars + 8 * slot, "float64") for slot in kernel.slots
        }
        self.operations = operations(code)
        self.wide = Code(code.builder, "float64", code.width)
        self.totals = [
            code.variable(self.wide.real(_neutral(kind))) for kind, _ in kernel.reductions
        ]
        self.carries = carries(kernel, ghosts)
        self.room = self.record.carried + self.record.pitch * len(self.carries) * thread
        self.before = [code.variable(code.real(0.0)) for _ in self.carries]

    def write(self) -> None:
        code = self.code
        with code.loop(self.end_slab, self.first_slab) as slab:
            with code.builder.goto_entry_block():  # where room on the stack is taken only once
                self.draws = Draws(code, self.kernel, self.record, slab)
            for (kind, _), total in zip(self.kernel.reductions, self.totals, strict=True):
                code.builder.store(self.wide.real(_neutral(kind)).ir, total)
            with self._rows() as row:
                self._row(slab, row)
            self._store_reductions(slab)
        # Apart from the loop above, which would have to save its registers for each copy.
        for name in self.kernel.with_ghosts:
            copy_to_ghosts(
                code, self.record, self.arrays[name], self.ghosts, self.first_slab, self.end_slab
            )

    def _rows(self) -> AbstractContextManager[Integer]:
        if self.ghosts[2] and not self.ghosts[1]:  # a stencil in 2D
            return nullcontext(self.code.integer(0))
        return self.code.loop(self.record.end_row, self.record.first_row)

    def _row(self, slab: Integer, row: Integer) -> None:
        code, record = self.code, self.record
        starts = {
            name: code.opaque(array.start + array.slab_step * slab + array.row_step * row)
            for name, array in self.arrays.items()
        }
        line, first = (row, record.first_row) if self.ghosts[1] else (slab, self.first_slab)
        is_first_row = line.compare("==", first)
        if not self.has_region:
            self._run(starts, row, record, is_first_row)
            self._fill_ghosts(starts)
            return
        runs, before = (code.word(record.lines, slab * record.rows + row - i) for i in (0, 1))
        # Nothing is carried from a row with other runs.
        is_first_row = code.builder.or_(is_first_row, runs.compare("!=", before))
        count = code.word(runs)
        with code.builder.if_then(count.compare(">", 0)):
            with code.loop(count) as index:
                low, high = (code.word(runs, index * 2 + i) for i in (1, 2))
                part = record._replace(
                    first_column=code.greatest(low, record.first_column),
                    end_column=code.least(high, record.end_column),
                    first_fetched=code.greatest(low, record.first_fetched),
                    end_fetched=code.least(high, record.end_fetched),
                )
                self._run(starts, row, part, is_first_row)
            self._fill_ghosts(starts)

    def _run(
        self,
        starts: dict[str, Integer],
        row: Integer,
        part: "CellRecord[Integer]",
        is_first_row: ir.Value,
    ) -> None:
        """Do the columns of a row that this record has."""
        if self.ghosts[2]:
            self._prefetch(starts, part)
        with self.code.loop(part.end_column, part.first_column, self.code.width) as column:
            self.draws.prepare(row, column - part.first_column)
            with self._unless_idle(starts, column):
                self._vector(starts, column, column.compare("==", part.first_column), is_first_row)

    def _fill_ghosts(self, starts: dict[str, Integer]) -> None:
        for name, trees in self.kernel.outputs:
            if name in self.kernel.with_ghosts:
                fill_column_ghosts(self.code, self.record, starts[name], len(trees), self.ghosts[0])

    def _unless_idle(
        self, starts: dict[str, Integer], column: Integer
    ) -> AbstractContextManager[object]:
        """A kernel with carries does every vector, since the next one needs its values."""
        code, flag = self.code, self.kernel.idle_unless
        if flag is None or self.carries:
            return nullcontext()
        _, name, component, _ = flag
        flags = code.load(self._line(starts[name] + column * code.itemsize, component))
        return code.builder.if_then(code.any(code.compare(flags, "!=", 0.0)), likely=True)

    def _prefetch(self, starts: dict[str, Integer], record: "CellRecord[Integer]") -> None:
        """Ask for what later calls will need, where the processor cannot foresee it."""
        code, step = self.code, ALIGNMENT // self.code.itemsize
        used = {node[1:3] for node in self.kernel.listing if node[0] == "cell"}
        used |= {(name, i) for name, trees in self.kernel.outputs for i in range(len(trees))}

        def fetch(rows_on: Integer | int, column: Integer) -> None:
            for name, component in sorted(used):
                line = self._line(starts[name] + self.arrays[name].row_step * rows_on, component)
                code.prefetch(line + column * code.itemsize)

        # A leaning strip takes in new columns at each call.
        with code.builder.if_then(record.first_column.compare(">", 0)):
            for shift in (-step, 0):
                fetch(self.ghosts[2] + PREFETCH_SLABS, record.first_column + shift)
        with code.loop(record.end_fetched, record.first_fetched, step) as column:
            fetch(record.lead, column)

    def _vector(
        self,
        starts: dict[str, Integer],
        column: Integer,
        is_first_column: ir.Value,
        is_first_row: ir.Value,
    ) -> None:
        code = self.code
        # One index serves all the arrays. Left alone, LLVM counts each apart, on the stack.
        position = code.opaque(column * code.itemsize)

        def here(name: str, component: int) -> Integer:
            return code.opaque(self._line(starts[name] + position, component))

        def leaf(node: Tree) -> Lanes:
            if node[0] == "number":
                return code.real(node[1])
            if node[0] == "scalar":
                return self.scalars[node[1]]
            if node[0] == "random":
                return self.draws.value(node)
            _, name, component, (columns, rows, slabs) = node
            array = self.arrays[name]
            line = here(name, component)
            line = line + self._times(array.row_step, rows) + self._times(array.slab_step, slabs)
            if self.ghosts[0] <= 2 or code.width * code.itemsize < ALIGNMENT:
                return code.load(line + columns * code.itemsize)
            # For a wide stencil, shifting aligned vectors beats loads that all straddle two lines.
            block, shift = divmod(columns, code.width)
            low, high = (code.load(line + (block + i) * code.width * code.itemsize) for i in (0, 1))
            return _shifted(code, low, high, shift) if shift else low

        known = self._carried(leaf, position, is_first_column, is_first_row)
        results = [
            (here(name, i), evaluate(tree, leaf, self.operations, known))
            for name, trees in self.kernel.outputs
            for i, tree in enumerate(trees)
        ]
        real = code.first_lanes(self.record.end_column - column)
        for (kind, tree), total in zip(self.kernel.reductions, self.totals, strict=True):
            value = code.where(real, evaluate(tree, leaf, self.operations, known), _neutral(kind))
            wide = Lanes(self.wide, code.builder.fpext(value.ir, self.wide.vector))
            so_far = Lanes(self.wide, code.builder.load(total))
            code.builder.store(
                self._join(kind, so_far, wide * wide if kind == "squares" else wide).ir, total
            )
        for line, value in results:
            code.store(line, value)

    def _carried(
        self,
        leaf: Callable[[Tree], Lanes],
        position: Integer,
        is_first_column: ir.Value,
        is_first_row: ir.Value,
    ) -> dict[Tree, Lanes]:
        """Return the values of the carries and their sources.

        The latter are kept for the next turn.
        """
        code, known = self.code, dict[Tree, Lanes]()
        places = [
            variable
            if carry.is_along_row
            else code.pointer(self._line(self.room + position, i), code.vector)
            for i, (carry, variable) in enumerate(zip(self.carries, self.before, strict=True))
        ]
        for is_along_row, is_first in ((True, is_first_column), (False, is_first_row)):
            afresh: dict[Tree, Lanes] = {}
            with code.builder.if_then(is_first, likely=False):
                for carry, place in zip(self.carries, places, strict=True):
                    if carry.is_along_row == is_along_row:
                        value = evaluate(carry.tree, leaf, self.operations, afresh)
                        value = _shifted(code, value, value, 1) if is_along_row else value
                        code.builder.store(value.ir, place)
        for carry, place in zip(self.carries, places, strict=True):
            source = evaluate(carry.source, leaf, self.operations, known)
            value = Lanes(code, code.builder.load(place))
            code.builder.store(source.ir, place)
            shift = carry.is_along_row
            known[carry.tree] = _shifted(code, value, source, code.width - 1) if shift else value
        return known

    def _line(self, start: Integer, component: int) -> Integer:
        return start + self._times(self.record.pitch, component)

    def _times(self, step: Integer, count: int) -> Integer:
        """Multiply as an odd multiple times a power of 2, which an address can scale by at no cost.

        A wide stencil then needs a few registers for all its lines, where one each would spill.
        """
        scale = count & -count
        return self.code.opaque(step * (count // scale)) * scale if count else step * 0

    def _join(self, kind: str, a: Lanes, b: Lanes) -> Lanes:
        return operations(self.wide)["max" if kind == "max" else "add"](a, b)

    def _store_reductions(self, slab: Integer) -> None:
        builder, width = self.code.builder, self.code.width
        partials = self.record.partials + slab * self.record.partials_step
        for i, ((kind, _), total) in enumerate(
            zip(self.kernel.reductions, self.totals, strict=True)
        ):
            value = Lanes(self.wide, builder.load(total))
            for bit in range(width.bit_length() - 1):
                swapped = self.wide.shuffle(value, value, [j ^ (1 << bit) for j in range(width)])
                value = self._join(kind, value, swapped)
            earlier = self._join(kind, self.wide.broadcast(partials + 8 * i), value)
            value = self.wide.where(self.record.continues.compare("!=", 0), earlier, value)
            first = builder.extract_element(value.ir, ir.IntType(32)(0))
            builder.store(first, self.code.pointer(partials + 8 * i, ir.DoubleType()))


def _shifted(code: Code, low: Lanes, high: Lanes, shift: int) -> Lanes:
    """Return the lanes of both, from this one on.

    With AVX-512, LLVM would take a general permutation, which needs a register for each shift.
    """
    if code.width * code.itemsize < ALIGNMENT:
        return code.shuffle(low, high, range(shift, shift + code.width))
    kind = ir.FunctionType(code.vector, [code.vector] * 2)
    instruction = f"valign{'q' if code.itemsize == 8 else 'd'} $${shift}, $1, $2, $0"
    call = code.builder.asm(kind, instruction, "=v,v,v", [low.ir, high.ir], side_effect=False)
    call.attributes.add("readnone")
    call.attributes.add("nounwind")
    return Lanes(code, call)


def _neutral(kind: str) -> float:
    return -float("inf") if kind == "max" else 0.0
