"""Recurrences along every line of a grid, such as the sweeps of a tridiagonal solver."""

import functools
from collections.abc import Mapping
from typing import Generic, NamedTuple

import numpy as np

from rdsim_kernels.cells import CellKernel, cell
from rdsim_kernels.cpu.cache import address_of
from rdsim_kernels.cpu.records import Word
from rdsim_kernels.cpu.target import lanes
from rdsim_kernels.cpu.team import Phase, PhaseStep
from rdsim_kernels.cpu.tiling import Tile
from rdsim_kernels.fields import Field
from rdsim_kernels.terms import Term

# So many lines go along together, since each cell of one must wait for the cell before it.
_ROWS_PER_BUNDLE = 4
_VECTORS_PER_BUNDLE = 32
_MOST_TILES = 64


class Scan(NamedTuple):
    """A kernel for the first cell of each line, and one for each later cell in turn.

    They read the cell before by ``previous``, which for the first cell is the last. They have no
    scalars or reductions, and write no ghost cells.
    """

    first: CellKernel
    later: CellKernel

    @property
    def arrays(self) -> list[str]:
        return sorted({*self.first.arrays, *self.later.arrays})


class ScanRecord(NamedTuple, Generic[Word]):
    """It is followed by a ``ScanOperand`` for each array."""

    function: Word
    pitch: Word
    length: Word
    lines: Word  # in a plane, or vectors of them
    bundle: Word  # the lines in one
    bundles: Word  # in a plane


class ScanOperand(NamedTuple, Generic[Word]):
    start: Word
    step: Word  # along a line, in bytes like the others
    line_step: Word
    plane_step: Word


def previous(array: str, count: int) -> list[Term]:
    return [cell(array, component, (-1, 0, 0)) for component in range(count)]


def scan_step(scan: Scan, fields: Mapping[str, Field], place: int, direction: int = 1) -> PhaseStep:
    """Return a program's step that scans along this place of the layout's triples."""
    operands = [fields[name] for name in scan.arrays]
    layout = operands[0].layout
    width = lanes(layout.dtype) if place else 1
    counts = (-(-layout.extent[0] // width), *layout.extent[1:])
    across = 0 if place else 1 if layout.dimensions == 3 else 2
    plane, bundle = 3 - place - across, _VECTORS_PER_BUNDLE if place else _ROWS_PER_BUNDLE
    bundles = -(-counts[across] // bundle)
    function, pitch = _address(scan, layout.dtype, width), layout.pitch * layout.itemsize
    words = [*ScanRecord(function, pitch, counts[place], counts[across], bundle, bundles)]
    for field in operands:
        steps = (width * layout.itemsize, *field.array.strides[1::-1])
        start = field.address + (direction < 0) * (counts[place] - 1) * steps[place]
        words += ScanOperand(start, direction * steps[place], steps[across], steps[plane])
    total = bundles * counts[plane]
    edges = np.unique(np.linspace(0, total, _MOST_TILES + 1).astype(int))
    record = np.array(words, np.int64)
    tiles = np.array(list(map(Tile, edges, edges[1:])), np.int64)
    phase = Phase(record.ctypes.data, 1, 1, 0, total, tiles.ctypes.data, len(tiles), 1, total)
    return PhaseStep(phase, (record, tiles, operands))


@functools.cache
def _address(scan: Scan, dtype: str, width: int) -> int:
    return address_of(
        f"scan {scan.first.description} {scan.later.description} {dtype} {width}",
        lambda compiling, name: compiling.scan_module(name, scan, dtype, width),
    )
