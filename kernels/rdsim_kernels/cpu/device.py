"""The processor as a device: fields in aligned memory, and programs for the thread team."""

import functools
import itertools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim_kernels.basis import Basis
from rdsim_kernels.cells import Call, CellKernel
from rdsim_kernels.cpu.cache import address_of
from rdsim_kernels.cpu.panels import PanelBasis, TransformCall
from rdsim_kernels.cpu.records import CellRecord, TransformRecord, operand
from rdsim_kernels.cpu.team import Phase, Team
from rdsim_kernels.cpu.tiling import (
    Span,
    Tile,
    block_slabs,
    calls_per_pass,
    spans,
    strip_count,
    tiles,
)
from rdsim_kernels.cpu.transforms import Transform, plan
from rdsim_kernels.device import Device, Program, Step, Sweep, combine
from rdsim_kernels.fields import ALIGNMENT, Field, Layout, Triple

_LEAST_CELLS_PER_THREAD = 4096
_PAGE = 4096
_AT = CellRecord(*range(len(CellRecord._fields)))  # the place of each word in a record
# A load waits for an earlier store to the same place in another page, so fields are staggered.
_page_offsets = itertools.count(0, 41 * ALIGNMENT)


def useful_threads(cells: int, processes: int = 1) -> int:
    """The threads for a grid in one of so many processes, within any limit in the environment."""
    cores = max(1, (os.cpu_count() or 1) // processes)
    if hasattr(os, "sched_getaffinity"):
        cores = min(cores, len(os.sched_getaffinity(0)))
    limit = os.environ.get("NUMBA_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS") or ""
    return max(1, min(int(limit) if limit.isdecimal() else cores, cells // _LEAST_CELLS_PER_THREAD))


class CpuDevice(Device):
    def __init__(self, threads: int) -> None:
        self.team = Team(threads)

    def field(self, layout: Layout, components: int) -> Field:
        return Field(_aligned_zeros(layout.shape(components), layout.dtype), layout)

    def workspace(self, layout: Layout, components: int) -> Field:
        shape = (self.team.size, *layout.shape(components)[1:])
        return Field(_aligned_zeros(shape, layout.dtype), layout, private=True)

    def basis(
        self, cells: tuple[int, ...], periodic: tuple[bool, ...], components: int, dtype: str
    ) -> Basis:
        if len(cells) > 1 and all(map(plan, cells)):
            return PanelBasis(self, cells, periodic, components, dtype)
        return super().basis(cells, periodic, components, dtype)

    def program(self, steps: Sequence[Step], scalars: NDArray[np.float64]) -> Program:
        return CpuProgram(self.team, steps, scalars)

    def close(self) -> None:
        self.team.dismiss()


class CpuProgram(Program):
    def __init__(self, team: Team, steps: Sequence[Step], scalars: NDArray[np.float64]) -> None:
        super().__init__(steps, scalars)
        self._team = team
        self._kept: list[Any] = [steps]  # the tables and fields whose addresses are handed out
        self._scalar_rows = itertools.count(self.scalars.ctypes.data, self.scalars.strides[0])
        self._partials: list[tuple[CellKernel, NDArray[np.float64]]] = []
        self._records: dict[int, list[int]] = {}
        self._actions: list[Callable[[], None]] = []
        for in_python, group in itertools.groupby(steps, callable):
            run: list[Any] = list(group)
            self._actions += run if in_python else self._actions_for(run)

    def run(self) -> list[float]:
        for action in self._actions:
            action()
        if not self._partials:
            return []
        with np.errstate(all="ignore"):
            return [x for found in self._partials for x in self._combine(*found).tolist()]

    def _combine(self, kernel: CellKernel, partials: NDArray[np.float64]) -> NDArray[np.float64]:
        return partials[0] if len(partials) == 1 else combine(kernel, partials)

    def _actions_for(self, sweeps: Sequence[Sweep]) -> list[Callable[[], None]]:
        phases = []
        for calls in itertools.chain.from_iterable(map(self._passes, sweeps)):
            layout = calls[0].operands[0].layout
            whole = Tile(0, layout.extent[2])
            stages = tiles(whole, len(calls), layout.ghosts[2], layout.periodic[2], self._team.size)
            phases += self._phases(calls, stages)
        return [self._launcher(phases)]

    def _passes(self, sweep: Sweep) -> list[Sweep]:
        if len(sweep) > 1 and _reduces(sweep[-1]) and _strips(sweep[:-1]) > 1:
            return [*self._passes(sweep[:-1]), sweep[-1:]]
        size = math.ceil(len(sweep) / math.ceil(len(sweep) / self._calls_per_pass(sweep)))
        return [sweep[i : i + size] for i in range(0, len(sweep), size)]

    def _calls_per_pass(self, sweep: Sweep) -> int:
        operands = sweep[0].operands
        layout = operands[0].layout
        if not layout.ghosts[2]:
            return len(sweep)
        slab_bytes = sum(field.array.strides[0] for field in operands) // _strips(sweep)
        return calls_per_pass(layout.extent[2], slab_bytes, layout.ghosts[2], self._team.size)

    def _phases(self, calls: Sweep, stages: Sequence[Sequence[Tile]]) -> list[Phase]:
        layout = calls[0].operands[0].layout
        records = [self._record(call) for call in calls]
        if layout.ghosts[2]:
            records = [
                [record[0], *span, *record[1 + len(span) :]]
                for strip in spans(layout, _strips(calls), len(calls))
                for record, span in zip(records, strip, strict=True)
            ]
        words, block = max(map(len, records)), block_slabs(layout)
        address = self._table([record + [0] * (words - len(record)) for record in records])
        shared = (address, 8 * words, len(calls), layout.ghosts[2], layout.extent[2])
        return [
            Phase(*shared, self._table(stage), len(stage), len(records) // len(calls), block)
            for stage in stages
        ]

    def _launcher(self, phases: Sequence[Phase]) -> Callable[[], None]:
        return functools.partial(self._team.run, self._table(phases), len(phases))

    def _table(self, rows: Sequence[Sequence[int]]) -> int:
        self._kept.append(np.array(rows, dtype=np.int64))
        return int(self._kept[-1].ctypes.data)

    def _record(self, call: Call | TransformCall) -> list[int]:
        """A program may make one call many times, each with scalars and sums of its own."""
        if id(call) not in self._records:
            self._records[id(call)] = _record_of(call)
        record = list(self._records[id(call)])
        if isinstance(call, Call):
            record[_AT.scalars] = next(self._scalar_rows)
            if call.kernel.reductions:
                shape = (record[_AT.slabs], len(call.kernel.reductions))
                self._partials.append((call.kernel, np.zeros(shape)))
                record[_AT.partials] = self._partials[-1][1].ctypes.data
        return record


def _record_of(call: Call | TransformCall) -> list[int]:
    operands = call.operands
    layout = operands[0].layout
    header: tuple[int, ...]
    if isinstance(call, TransformCall):
        points, modes = (field.array.strides[2] for field in operands[:2])
        function = _transform_address(call.transform, layout.dtype)
        header = TransformRecord(function, operands[0].components, points, modes, *call.route)
    else:
        header = CellRecord(
            _cell_address(call.kernel, layout.dtype, layout.ghosts),
            *Span(0, layout.extent[0], 0, layout.extent[1]),
            0,
            0,
            *layout.extent,
            *layout.periodic,
            layout.pitch * layout.itemsize,
            layout.margin * layout.itemsize,
        )
    return [*header, *itertools.chain.from_iterable(map(operand, operands))]


def _reduces(call: Call | TransformCall) -> bool:
    return isinstance(call, Call) and bool(call.kernel.reductions)


def _strips(calls: Sweep) -> int:
    """Reductions take whole rows, so that the order of their sums is always the same."""
    return 1 if any(map(_reduces, calls)) else strip_count(calls[0].operands[0].layout)


@functools.cache
def _cell_address(kernel: CellKernel, dtype: str, ghosts: Triple) -> int:
    return address_of(
        f"{kernel.description} {dtype} {ghosts}",
        lambda compiling, name: compiling.cell_module(name, kernel, dtype, ghosts),
    )


@functools.cache
def _transform_address(transform: Transform, dtype: str) -> int:
    return address_of(
        f"{transform} {dtype}",
        lambda compiling, name: compiling.transform_module(name, transform, dtype),
    )


def _aligned_zeros(shape: tuple[int, ...], dtype: str) -> NDArray[Any]:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    # A stencil may read, and ignore, up to two vectors past the end.
    memory = np.zeros(size + _PAGE + 2 * ALIGNMENT, dtype=np.uint8)
    start = (next(_page_offsets) - memory.ctypes.data) % _PAGE
    return memory[start : start + size].view(dtype).reshape(shape)
