"""What ``banded`` compiles, for one width: LU factors after Crout, and the two substitutions.

A row of the band holds w entries of L, the inverse of the pivot, and w entries of U, whose
diagonal is 1. Before the first row lie w rows of zeros, so that no row is a special case.
"""

from collections.abc import Sequence

from llvmlite import ir

from rdsim_kernels.cpu.banded import BandedRecord
from rdsim_kernels.cpu.records import read_record
from rdsim_kernels.cpu.simd import Code, Integer, Lanes

_SIZE = 8  # bytes in a number, and in a word


class BandedWriter:
    """A kernel that solves in place or, if its record has no vector, factorises."""

    def __init__(self, code: Code, arguments: Sequence[Integer], width: int) -> None:
        self.record = read_record(code, arguments[0], BandedRecord)
        self.width, self.pitch = width, _SIZE * (2 * width + 1)
        self.given = Code(code.builder, code.dtype, 1)
        self.one, self.side = (Code(code.builder, "float64", lanes) for lanes in (1, width))
        self.window = self.side.variable(self.side.real(0))
        self.recent = [self.one.variable(self.one.real(0)) for _ in range(width)]

    def write(self) -> None:
        builder = self.one.builder
        with builder.if_else(self.record.vector.compare("==", 0)) as (factorising, solving):
            with factorising:
                self._assemble()
                with self.one.loop(self.record.size) as i:
                    self._factorise(self.record.band + i * self.pitch)
            with solving:
                self._forward()
                self._backward()

    def _assemble(self) -> None:
        """Add each entry to the identity, at its place."""
        one, side, record, width = self.one, self.side, self.record, self.width
        with one.loop(record.size) as i:
            row = record.band + i * self.pitch
            side.store(row, side.real(0))
            one.store(row + _SIZE * width, one.real(1))
            side.store(row + _SIZE * (width + 1), side.real(0))
        with one.loop(record.entry_count) as k:
            place = record.band + one.word(record.places, k) * _SIZE
            given = self.given.load(
                record.entries + one.word(record.sources, k) * self.given.itemsize
            )
            one.store(place, one.load(place) + Lanes(one, one.builder.fpext(given.ir, one.vector)))

    def _factorise(self, row: Integer) -> None:
        """A window slides along the row in registers, as each row above is taken from it."""
        one, side, width, builder = self.one, self.side, self.width, self.one.builder

        def window() -> Lanes:
            return Lanes(side, builder.load(self.window))

        def head() -> Lanes:
            return side.shuffle(window(), window(), [0] * width)

        def slid(entry: Integer) -> Lanes:
            return side.shuffle(window(), side.broadcast(entry), range(1, width + 1))

        builder.store(side.load(row).ir, self.window)
        with one.loop(width) as k:
            entry, above = row + k * _SIZE, row + (k - width) * self.pitch
            one.store(entry, Lanes(one, side.shuffle(window(), window(), [0]).ir))
            upper = side.load(above + _SIZE * (width + 1))
            builder.store((slid(entry + _SIZE * width) - head() * upper).ir, self.window)
        inverse = one.real(1) / Lanes(one, side.shuffle(window(), window(), [0]).ir)
        upper = slid(row + _SIZE * 2 * width) * one.shuffle(inverse, inverse, [0] * width)
        one.store(row + _SIZE * width, inverse)
        side.store(row + _SIZE * (width + 1), upper)

    def _forward(self) -> None:
        """The nearest unknown comes last in each sum, since it is the last to be ready."""
        one, record, width = self.one, self.record, self.width
        with one.loop(record.size) as i:
            row, (nearest, *further) = record.band + i * self.pitch, self._recent()
            given = self.given.load(self._unknown(i))
            value = Lanes(one, one.builder.fpext(given.ir, one.vector))
            for k, known in enumerate(reversed(further)):
                value = value - one.load(row + _SIZE * k) * known
            inverse = one.load(row + _SIZE * width)
            value = value * inverse - one.load(row + _SIZE * (width - 1)) * inverse * nearest
            one.store(record.between + i * _SIZE, value)
            self._push(value)

    def _backward(self) -> None:
        one, record = self.one, self.record
        for slot in self.recent:
            one.builder.store(one.real(0).ir, slot)
        with one.loop(record.size) as done:
            i = record.size - 1 - done
            end, value = record.band + (i + 1) * self.pitch, one.load(record.between + i * _SIZE)
            for k, known in enumerate(reversed(self._recent()), 1):
                value = value - one.load(end - _SIZE * k) * known
            rounded: ir.Value = one.builder.fptrunc(value.ir, self.given.vector)
            self.given.store(self._unknown(i), Lanes(self.given, rounded))
            self._push(value)

    def _unknown(self, i: Integer) -> Integer:
        return self.record.vector + self.one.word(self.record.picks, i) * self.given.itemsize

    def _recent(self) -> list[Lanes]:
        return [Lanes(self.one, self.one.builder.load(slot)) for slot in self.recent]

    def _push(self, value: Lanes) -> None:
        for slot, known in zip(self.recent, [value, *self._recent()], strict=False):
            self.one.builder.store(known.ir, slot)
