"""The code of an orthonormal cosine or real Fourier transform along one axis of a panel.

A panel is a run of rows, each two vectors wide, and every lane is a sequence of its own. The two
vectors serve as the real and the imaginary part of one complex FFT, whose outputs k and n - k are
then untangled into the modes k and n - k of both. For the cosine transform the points enter in
Makhoul's order (the even ones, then the odd ones backwards) and each pair is turned by πk/2n.
The inverse is the transpose: the same passes, backwards.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rdsim_kernels.cpu.butterflies import Complex, dft, rotate
from rdsim_kernels.cpu.records import TransformRecord, read_operand, read_record
from rdsim_kernels.cpu.simd import Code, Integer, Lanes
from rdsim_kernels.cpu.transforms import Transform, mode_order, plan
from rdsim_kernels.fields import round_up


class TransformWriter:
    def __init__(self, code: Code, arguments: Sequence[Integer], transform: Transform) -> None:
        address, self.panel, thread = arguments
        self.code, self.transform = code, transform
        self.record = read_record(code, address, TransformRecord)
        self.points, self.modes, scratch = (
            read_operand(code, address, TransformRecord, i, slab, thread)
            for i, slab in enumerate((self.panel, code.integer(0), code.integer(0)))
        )
        self.scratch = scratch.start
        self.half = code.width * code.itemsize
        self.row = self.point_step = 2 * self.half
        self.radices = plan(transform.length) or ()

    def write(self) -> None:
        record = self.record
        outer, inner = self.panel // record.group, self.panel % record.group
        first_mode = self.modes.start + outer * record.outer_step + inner * record.inner_step
        with self.code.loop(self.record.components) as component:
            points = self.points.start + self.record.points_pitch * component
            modes = first_mode + self.record.modes_pitch * component
            passes = range(len(self.radices))
            if self.transform.inverse:
                self._pairs(modes)
            for index in reversed(passes) if self.transform.inverse else passes:
                self._butterflies(index, points)
            if not self.transform.inverse:
                self._pairs(modes)
            elif not self.transform.crosswise:
                self._clear_padding(points)

    def _clear_padding(self, points: Integer) -> None:
        """The next transform reads it beside real lanes, which a stale NaN would spoil."""
        n, zero = self.transform.length, self.code.real(0.0)
        with self.code.loop(round_up(n, 2 * self.code.width), start=n) as row:
            self._store(points + row * self.row, (zero, zero))

    def _place(self, index: NDArray[np.int64] | int) -> NDArray[np.int64]:
        """Return where an entry lies in the scratch.

        The gaps keep strided rows in distinct cache sets.
        """
        return np.asarray((index + index // self.radices[0]) * self.row)

    def _load(self, address: Integer) -> Complex:
        return self.code.load(address), self.code.load(address + self.half)

    def _store(self, address: Integer, z: Complex) -> None:
        self.code.store(address, z[0])
        self.code.store(address + self.half, z[1])

    _load_point, _store_point = _load, _store

    def _point_order(self) -> NDArray[np.int64]:
        order = np.arange(self.transform.length)
        if not self.transform.periodic:
            order = np.concatenate([order[::2], order[1::2][::-1]])
        return order.reshape(self.radices).transpose().ravel()

    def _butterflies(self, index: int, points: Integer) -> None:
        """Emit one pass of decimation in time, or its transpose."""
        code, n, inverse = self.code, self.transform.length, self.transform.inverse
        radix, span = self.radices[index], int(np.prod(self.radices[:index]))
        block, k = np.divmod(np.arange(n // radix), span)
        firsts = code.table(self._place(block * span * radix + k))
        angles = (2 if inverse else -2) * np.pi * np.outer(k, range(1, radix)) / (span * radix)
        twiddles = self._angle_table(np.cos(angles), np.sin(angles))
        order = code.table(self._point_order() * self.point_step)
        with code.loop(n // radix) as i:
            first = self.scratch + code.word(firsts, i)
            inner = outer = [first + int(self._place(j * span)) for j in range(radix)]
            load, store = self._load, self._store
            if index == 0:
                outer = [points + code.word(order, i * radix + j) for j in range(radix)]
                load, store = self._load_point, self._store_point

            def turn(z: Complex, j: int) -> Complex:
                if index == 0 or j == 0:
                    return z
                return rotate(z, *self._angle(twiddles, i * (radix - 1) + (j - 1)))

            if inverse:
                # Swapping the parts before and after conjugates the transform.
                swapped = dft([self._load(address)[::-1] for address in inner])
                for j, z in enumerate(swapped):
                    store(outer[j], turn(z[::-1], j))
            else:
                spectrum = dft([turn(load(address), j) for j, address in enumerate(outer)])
                for address, z in zip(inner, spectrum, strict=True):
                    self._store(address, z)

    def _angle_table(self, cosines: NDArray[np.float64], sines: NDArray[np.float64]) -> Integer:
        return self.code.table(np.stack([cosines, sines], axis=-1).astype(self.code.dtype))

    def _angle(self, table: Integer, index: Integer) -> tuple[Lanes, Lanes]:
        address = table + index * (2 * self.code.itemsize)
        return self.code.broadcast(address), self.code.broadcast(address + self.code.itemsize)

    def _turns(self, k: NDArray[np.int64]) -> Integer:
        """Return the table of angles by which these pairs of modes are untangled, with
        their scale.
        """
        n = self.transform.length
        angles = 0 * k if self.transform.periodic else np.pi * k / (2 * n)
        size = np.where(k > 0, 1 / np.sqrt(2 * n), 0.0)
        return self._angle_table(size * np.cos(angles), size * np.sin(angles))

    def _pairs(self, modes: Integer) -> None:
        """Convert between the complex spectrum in the scratch and the real modes, in
        square blocks.
        """
        code, n = self.code, self.transform.length
        order = mode_order(n, code.width)
        turns = self._turns(order[::2])
        # Padding is written to a spare row, and read, with weight zero, from a row that is set.
        places = code.table(
            self._place(np.where(order < 0, n if self.transform.inverse else 0, order))
        )
        self._block(modes, code.integer(0), places, turns, first=True)
        with code.loop(len(order) // code.width, start=1) as block:
            self._block(modes, block, places, turns, first=False)

    def _block(
        self, modes: Integer, block: Integer, places: Integer, turns: Integer, first: bool
    ) -> None:
        code, width, n = self.code, self.code.width, self.transform.length
        crosswise, inverse = self.transform.crosswise, self.transform.inverse
        spectrum = [self.scratch + code.word(places, block * width + j) for j in range(width)]
        if crosswise:
            corner = modes + self.record.stride * (block // 2) + (block % 2) * self.half
            rows = [
                [corner + (part * width + j) * self.row for j in range(width)] for part in (0, 1)
            ]
        else:
            stride = self.record.stride if self.transform.strided else code.integer(self.row)
            corner = modes + block * width * stride
            rows = [
                [corner + stride * j + part * self.half for j in range(width)] for part in (0, 1)
            ]

        def arrange(vectors: Sequence[Lanes]) -> Sequence[Lanes]:
            return _transpose(code, vectors) if crosswise else vectors

        if inverse:
            given = list(
                zip(*(arrange([code.load(a) for a in part]) for part in rows), strict=True)
            )
        else:
            given = [self._load(address) for address in spectrum]
        result: list[Complex] = []
        for j in range(0, width, 2):
            if first and j == 0:
                # Modes 0 and n/2 are real already.
                weights = (n**-0.5, 0.0 if n % 2 else n**-0.5)
                result += [(z[0] * w, z[1] * w) for z, w in zip(given, weights, strict=False)]
            else:
                angle = self._angle(turns, block * (width // 2) + j // 2)
                result += (tangle if inverse else untangle)(given[j], given[j + 1], *angle)
        if inverse:
            for address, z in zip(spectrum, result, strict=True):
                self._store(address, z)
        else:
            for part, addresses in enumerate(rows):
                for address, vector in zip(
                    addresses, arrange([z[part] for z in result]), strict=True
                ):
                    code.store(address, vector)


def _reflect(a: Lanes, b: Lanes, cosine: Lanes, sine: Lanes) -> tuple[Lanes, Lanes]:
    return a * cosine + b * sine, a * sine - b * cosine


def untangle(z: Complex, mirror: Complex, cosine: Lanes, sine: Lanes) -> list[Complex]:
    """Go from Z_k and Z_(n-k) to the modes k and n - k of both halves of the panel."""
    left = _reflect(z[0] + mirror[0], z[1] - mirror[1], cosine, sine)
    right = _reflect(z[1] + mirror[1], mirror[0] - z[0], cosine, sine)
    return list(zip(left, right, strict=True))


def tangle(mode: Complex, mirror: Complex, cosine: Lanes, sine: Lanes) -> list[Complex]:
    (a, b), (c, d) = (_reflect(mode[part], mirror[part], cosine, sine) for part in (0, 1))
    return [(a - d, c + b), (a + d, c - b)]


def _transpose(code: Code, vectors: Sequence[Lanes]) -> list[Lanes]:
    """Each round swaps one bit of the row number with the same bit of the lane number."""
    rows, width = list(vectors), code.width
    for bit in (1 << b for b in range(width.bit_length() - 1)):
        low = [width + j - bit if j & bit else j for j in range(width)]
        high = [width + j if j & bit else j + bit for j in range(width)]
        for i in (i for i in range(width) if not i & bit):
            a, b = rows[i], rows[i + bit]
            rows[i], rows[i + bit] = code.shuffle(a, b, low), code.shuffle(a, b, high)
    return rows
