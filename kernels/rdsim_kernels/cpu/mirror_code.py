"""The code that copies one slab of modes with each mode k in the place of n - k."""

from collections.abc import Sequence

from rdsim_kernels.cpu.records import TransformRecord, read_operand, read_record
from rdsim_kernels.cpu.simd import Code, Integer
from rdsim_kernels.cpu.transforms import Mirror


class MirrorWriter:
    def __init__(self, code: Code, arguments: Sequence[Integer], mirror: Mirror) -> None:
        self.code, self.mirror = code, mirror
        self.address, self.slab, self.thread = arguments

    def write(self) -> None:
        code, mirror, slab = self.code, self.mirror, self.slab
        record = read_record(code, self.address, TransformRecord)
        origin = slab
        if mirror.among == "slabs":
            origin = slab - slab % mirror.slabs + self._partner(slab % mirror.slabs)
        source, target = (
            read_operand(code, self.address, TransformRecord, i, place, self.thread).start
            for i, place in enumerate((origin, slab))
        )
        half = code.width * code.itemsize
        is_first = slab.compare("<", mirror.slabs)
        kept = code.first_lanes(code.choose(is_first, code.integer(2), code.integer(0)))
        exchanged = [lane ^ 1 for lane in range(code.width)]
        with code.loop(record.components) as component, code.loop(mirror.rows) as row:
            old_row = self._partner(row) if mirror.among == "rows" else row
            old = source + record.points_pitch * component + old_row * (2 * half)
            new = target + record.modes_pitch * component + row * (2 * half)
            for offset in (0, half):
                value = code.load(old + offset)
                if mirror.among == "lanes":
                    turned = code.shuffle(value, value, exchanged)
                    value = turned if offset else code.where(kept, value, turned)
                code.store(new + offset, value)

    def _partner(self, position: Integer) -> Integer:
        other = position + 1 - position % 2 * 2
        return self.code.choose(position.compare("<", 2), position, other)
