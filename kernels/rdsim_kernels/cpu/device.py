"""The processor as a device: fields in aligned memory, and programs for the thread team."""

import itertools
import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim_kernels.basis import Basis
from rdsim_kernels.cpu import line
from rdsim_kernels.cpu.panels import PanelBasis
from rdsim_kernels.cpu.program import CpuProgram
from rdsim_kernels.cpu.team import Team
from rdsim_kernels.cpu.transforms import plan
from rdsim_kernels.device import Device, Program, Step
from rdsim_kernels.fields import ALIGNMENT, Field, Layout

_LEAST_CELLS_PER_THREAD = 4096
_PAGE = 4096
# A load waits for an earlier store to the same place in another page, so fields are staggered.
_page_offsets = itertools.count(0, 41 * ALIGNMENT)


def useful_threads(cells: int, processes: int = 1) -> int:
    """Return the threads for a grid in one of so many processes, within any limit in the
    environment.
    """
    cores = max(1, (os.cpu_count() or 1) // processes)
    if hasattr(os, "sched_getaffinity"):
        cores = min(cores, len(os.sched_getaffinity(0)))
    limit = os.environ.get("NUMBA_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS") or ""
    return max(1, min(int(limit) if limit.isdecimal() else cores, cells // _LEAST_CELLS_PER_THREAD))


class CpuDevice(Device):
    takes_regions = True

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
        if len(cells) == 1 and cells[0] <= line.MOST_CELLS and plan(cells[0]):
            return line.LineBasis(self, cells[0], periodic[0], components, dtype)
        return super().basis(cells, periodic, components, dtype)

    def program(self, steps: Sequence[Step], scalars: NDArray[np.float64]) -> Program:
        return CpuProgram(self.team, steps, scalars)

    def lead(self, function: Callable[[int], int], argument: int) -> int:
        return self.team.lead(function, argument)

    def close(self) -> None:
        self.team.dismiss()


def _aligned_zeros(shape: tuple[int, ...], dtype: str) -> NDArray[Any]:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    # A stencil may read, and ignore, up to two vectors past the end.
    memory = np.zeros(size + _PAGE + 2 * ALIGNMENT, dtype=np.uint8)
    start = (next(_page_offsets) - memory.ctypes.data) % _PAGE
    return memory[start : start + size].view(dtype).reshape(shape)
