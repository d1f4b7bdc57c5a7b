"""The code of the transforms and the mirror of a single line, whose modes keep their own order.

It is that of a panel with one lane and no imaginary part. Two species could share the complex FFT,
but each would then get the other's round-off.
"""

from collections.abc import Sequence

import numpy as np

from rdsim_kernels.cpu.butterflies import Complex
from rdsim_kernels.cpu.records import TransformRecord, read_operand, read_record
from rdsim_kernels.cpu.simd import Code, Integer
from rdsim_kernels.cpu.transform_code import TransformWriter, tangle, untangle
from rdsim_kernels.cpu.transforms import LineTransform, Transform


class LineWriter(TransformWriter):
    def __init__(self, code: Code, arguments: Sequence[Integer], line: LineTransform) -> None:
        transform = Transform(line.length, line.periodic, line.inverse, crosswise=False)
        super().__init__(Code(code.builder, code.dtype, 1), arguments, transform)
        self.point_step = code.itemsize

    def _load_point(self, address: Integer) -> Complex:
        return self.code.load(address), self.code.real(0.0)

    def _store_point(self, address: Integer, z: Complex) -> None:
        self.code.store(address, z[0])

    def _clear_padding(self, points: Integer) -> None:
        """No transform of a line reads it."""

    def _pairs(self, modes: Integer) -> None:
        code, n = self.code, self.transform.length
        for real in (0,) if n % 2 else (0, n // 2):
            mode, entry = modes + real * code.itemsize, self.scratch + int(self._place(real))
            if self.transform.inverse:
                self._store(entry, (code.load(mode) * n**-0.5, code.real(0.0)))
            else:
                code.store(mode, code.load(entry) * n**-0.5)
        numbers = np.arange((n + 1) // 2)
        turns = self._turns(numbers)
        places = [code.table(self._place(k)) for k in (numbers, n - numbers)]
        with code.loop(len(numbers), start=1) as k:
            pair = [modes + index * code.itemsize for index in (k, k * -1 + n)]
            entries = [self.scratch + code.word(table, k) for table in places]
            cosine, sine = self._angle(turns, k)
            if self.transform.inverse:
                own, mirror = map(self._load_point, pair)
                for entry, z in zip(entries, tangle(own, mirror, cosine, sine), strict=True):
                    self._store(entry, z)
            else:
                own, mirror = map(self._load, entries)
                for mode, z in zip(pair, untangle(own, mirror, cosine, sine), strict=True):
                    self._store_point(mode, z)


class LineMirrorWriter:
    """The record's ``group`` is the length of the line."""

    def __init__(self, code: Code, arguments: Sequence[Integer]) -> None:
        self.code, self.arguments = Code(code.builder, code.dtype, 1), arguments

    def write(self) -> None:
        code, (address, slab, thread) = self.code, self.arguments
        record = read_record(code, address, TransformRecord)
        source, target = (
            read_operand(code, address, TransformRecord, i, slab, thread).start for i in (0, 1)
        )
        with code.loop(record.components) as component:
            old = source + record.points_pitch * component
            new = target + record.modes_pitch * component
            code.store(new, code.load(old))
            with code.loop(record.group, start=1) as k:
                value = code.load(old + (record.group - k) * code.itemsize)
                code.store(new + k * code.itemsize, value)
