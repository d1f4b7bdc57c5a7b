"""Turn sweeps of calls into the tables that the thread team works through.

On a small grid a program is run for some ten microseconds, and a scheme builds dozens. So running
one takes a single call of compiled code, and what programs have in common is worked out once.
"""

import array
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim_kernels.cells import Call, CellKernel
from rdsim_kernels.cpu import jit
from rdsim_kernels.cpu.cache import address_of
from rdsim_kernels.cpu.carries import carries
from rdsim_kernels.cpu.panels import TransformCall
from rdsim_kernels.cpu.records import CellRecord, TransformRecord, operand
from rdsim_kernels.cpu.team import CODE, WORD_SIZE, Phase, PhaseStep, Team
from rdsim_kernels.cpu.tiling import (
    CALLS_WITH_A_SEAM,
    Span,
    Tile,
    block_slabs,
    calls_per_pass,
    has_seam,
    spans,
    strip_count,
    tiles,
)
from rdsim_kernels.cpu.transforms import Motion
from rdsim_kernels.device import Native, Program, Step, Sweep
from rdsim_kernels.fields import Layout, Triple

_AT = CellRecord(*range(len(CellRecord._fields)))  # the place of each word in a record


class CpuProgram(Program):
    def __init__(self, team: Team, steps: Sequence[Step], scalars: NDArray[np.float64]) -> None:
        super().__init__(steps, scalars)
        self._team, self._steps = team, steps
        self._kept: list[Any] = []  # the tables whose addresses are handed out
        self._scalar_rows = itertools.count(self.scalars.ctypes.data, self.scalars.strides[0])
        self._lay_out_partials()
        self._records: dict[int, list[int]] = {}
        self._actions: list[Callable[[], None]] = []
        for in_python, group in itertools.groupby(steps, _needs_python):
            run: list[Any] = list(group)
            self._actions += run if in_python else self._actions_for(run)

    def run(self) -> list[float]:
        for action in self._actions:
            action()
        return self._totals(self._partials) if self._partials.size else []

    def _lay_out_partials(self) -> None:
        """Make one table, with a row for each slab and a column for each reduction of each call."""
        reducing = [call for call in self.calls if call.kernel.reductions]
        kinds = [kind for call in reducing for kind, _ in call.kernel.reductions]
        slabs = max((call.operands[0].layout.extent[2] for call in reducing), default=0)
        self._partials = np.zeros((slabs, len(kinds)))
        self._next_partial = self._partials.ctypes.data
        self._is_maximum = [kind == "max" for kind in kinds]
        if "max" in kinds:
            self._partials[:, self._is_maximum] = -np.inf  # for calls with fewer slabs

    @np.errstate(all="ignore")
    def _totals(self, partials: NDArray[np.float64]) -> list[float]:
        """Add slab after slab, in the order in which compiled code does."""
        sums = np.add.accumulate(partials)[-1]
        found: list[float] = np.where(self._is_maximum, partials.max(axis=0), sums).tolist()
        return found

    def _actions_for(self, sweeps: Sequence[Any]) -> list[Callable[[], None]]:
        phases, team = [], self._team
        for sweep in sweeps:
            if isinstance(sweep, PhaseStep):
                phases.append(sweep.phase)
                continue
            for calls, strips in self._passes(sweep):
                layout = calls[0].operands[0].layout
                whole = Tile(0, layout.extent[2])
                stages = tiles(whole, len(calls), layout.ghosts[2], layout.periodic[2], team.size)
                phases += self._phases(calls, strips, stages)
        launcher = self._launcher(phases)
        if len(sweeps) == len(self._steps):
            sums = self._partials.ctypes.data, len(self._partials), self._table([self._is_maximum])
            self.native = Native._make(
                (jit.entry_address(CODE), team.address, *launcher.args, *sums)
            )
        return [launcher]

    def _passes(self, sweep: Sweep) -> list[tuple[Sweep, int]]:
        """Return the calls of each pass over memory, and its number of strips.

        The order of a sum follows from the strips, and only the last call's are always the same.
        """
        layout = sweep[0].operands[0].layout
        strips = 1 if any(map(_reduces, sweep[:-1])) else strip_count(layout)
        most = self._calls_per_pass(sweep, strips)
        most = min(most, CALLS_WITH_A_SEAM) if has_seam(layout, strips) else most
        size = math.ceil(len(sweep) / math.ceil(len(sweep) / most))
        return [(sweep[i : i + size], strips) for i in range(0, len(sweep), size)]

    def _calls_per_pass(self, sweep: Sweep, strips: int) -> int:
        operands = sweep[0].operands
        layout = operands[0].layout
        if not layout.ghosts[2]:
            return len(sweep)
        slab_bytes = sum(field.array.strides[0] for field in operands) // strips
        return calls_per_pass(layout.extent[2], slab_bytes, layout.ghosts[2], self._team.size)

    def _phases(self, calls: Sweep, strips: int, stages: Sequence[Sequence[Tile]]) -> list[Phase]:
        layout = calls[0].operands[0].layout
        records = [self._record(call) for call in calls]
        if layout.ghosts[2]:
            records = [
                [record[0], *span, *record[1 + len(span) :]]
                for strip in spans(layout, strips, len(calls))
                for record, span in zip(records, strip, strict=True)
            ]
        words, rest = (
            max(map(len, records)),
            (strips, block_slabs(layout), has_seam(layout, strips)),
        )
        address = self._table([record + [0] * (words - len(record)) for record in records])
        shared = (address, WORD_SIZE * words, len(calls), layout.ghosts[2], layout.extent[2])
        return [Phase(*shared, self._table(stage), len(stage), *rest) for stage in stages]

    def _launcher(self, phases: Sequence[Phase]) -> "functools.partial[None]":
        return functools.partial(self._team.run, self._table(phases), len(phases))

    def _table(self, rows: Sequence[Sequence[int]]) -> int:
        # Not NumPy, which is several times slower both to fill and to tell its address.
        table = array.array("q", list(itertools.chain.from_iterable(rows)))
        self._kept.append(table)
        return table.buffer_info()[0]

    def _record(self, call: Call | TransformCall) -> list[int]:
        """A program may make one call many times, each with scalars and sums of its own."""
        if id(call) not in self._records:
            self._records[id(call)] = _record_of(call, self._team)
        record = list(self._records[id(call)])
        if isinstance(call, Call):
            record[_AT.scalars] = next(self._scalar_rows)
            if call.kernel.reductions:
                record[_AT.partials] = self._next_partial
                record[_AT.partials_step] = self._partials.strides[0]
                self._next_partial += self._partials.itemsize * len(call.kernel.reductions)
        return record


def _needs_python(step: Step) -> bool:
    return callable(step) and not isinstance(step, PhaseStep)


def _record_of(call: Call | TransformCall, team: Team) -> list[int]:
    operands = call.operands
    layout = operands[0].layout
    if isinstance(call, TransformCall):
        points, modes = (field.array.strides[2] for field in operands[:2])
        function = _transform_address(call.transform, layout.dtype)
        record = list(TransformRecord(function, operands[0].components, points, modes, *call.route))
    else:
        record = list(_cell_header(call.kernel, layout, call.region is not None))
        if call.region:
            record[_AT.lines] = call.region.lines.ctypes.data
        if count := len(carries(call.kernel, layout.ghosts)):
            record[_AT.carried] = team.room(count * layout.pitch * layout.itemsize)
    for field in operands:
        record += operand(field)
    return record


@functools.lru_cache(maxsize=256)
def _cell_header(kernel: CellKernel, layout: Layout, has_region: bool) -> "CellRecord[int]":
    words = (
        _cell_address(kernel, layout.dtype, layout.ghosts, has_region),
        *Span(0, layout.extent[0], 0, layout.extent[1]),
        *[0] * (_AT.columns - _AT.lines),
        *layout.extent,
        *layout.periodic,
        layout.pitch * layout.itemsize,
        layout.margin * layout.itemsize,
    )
    return CellRecord._make(words)


def _reduces(call: Call | TransformCall) -> bool:
    return isinstance(call, Call) and bool(call.kernel.reductions)


@functools.cache
def _cell_address(kernel: CellKernel, dtype: str, ghosts: Triple, has_region: bool) -> int:
    return address_of(
        f"{kernel.description} {dtype} {ghosts} {has_region}",
        lambda compiling, name: compiling.cell_module(name, kernel, dtype, ghosts, has_region),
    )


@functools.cache
def _transform_address(transform: Motion, dtype: str) -> int:
    return address_of(
        f"{transform} {dtype}",
        lambda compiling, name: compiling.transform_module(name, transform, dtype),
    )
