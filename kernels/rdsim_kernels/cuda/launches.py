"""Launches of kernels, with their arguments worked out once."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from rdsim_kernels.cells import Call, CellKernel, cells, kernel
from rdsim_kernels.cuda.source import BLOCK_THREADS, WARP, Storage, Variant, source
from rdsim_kernels.fields import Field, Triple

_MOST_BLOCKS_DOWN = 65535  # CUDA's limit
_REDUCING_BLOCKS = 4096  # enough to keep a large card evenly busy, and few enough to sum at once


@dataclass(frozen=True, eq=False)
class CudaField(Field):
    xp: Any = None
    storage: ClassVar[Storage] = "plain"

    @property
    def arguments(self) -> tuple[Any, ...]:
        # RawKernel passes on whatever it is given, so every number has its C type.
        return self.array, np.int32(self.components)

    def fill_ghosts(self) -> None:
        if any(self.layout.ghosts):
            cell_launch(self.xp, copy_call(self, self))()


@dataclass(frozen=True, eq=False)
class Launch:
    function: Any
    grid: Triple
    block: tuple[int, int]
    arguments: tuple[Any, ...]

    def __call__(self) -> None:
        self.function(self.grid, self.block, self.arguments)

    def followed_by(self, *arguments: Any) -> "Launch":
        return replace(self, arguments=(*self.arguments, *arguments))


class DeviceWork:
    """A step that only hands work to the device, and so can be part of a graph."""

    def __init__(self, *launches: Callable[[], None]) -> None:
        self.launches = launches

    def __call__(self) -> None:
        for launch in self.launches:
            launch()


@functools.cache
def compiled(xp: Any, code: str) -> Any:
    """Return a kernel, which CuPy compiles at its first launch and also keeps on disk."""
    return xp.RawKernel(code, "apply")


def covering(columns: int, rows: int, strips: int) -> tuple[Triple, tuple[int, int]]:
    """Return a grid and a block with a thread for each of these. A block is compact in space."""
    lines = rows * strips
    across = BLOCK_THREADS if lines == 1 else 2 * WARP if columns > WARP and rows == 1 else WARP
    down = math.ceil(lines * across / BLOCK_THREADS)
    layers = math.ceil(down / _MOST_BLOCKS_DOWN)
    grid = (math.ceil(columns / across), math.ceil(down / layers), layers)
    return grid, (across, BLOCK_THREADS // across)


def cell_launch(xp: Any, call: Call) -> Launch:
    """Return a call's launch, to which its scalars and its table of reductions are to be added."""
    fields: list[Any] = call.operands
    layout = fields[0].layout
    storages, components = zip(*((f.storage, f.components) for f in fields), strict=True)
    variant = Variant.of(call.kernel, layout, storages, max(components))
    columns, rows, slabs = layout.extent
    grid, block = covering(columns, rows, slabs // variant.strip)
    if call.kernel.reductions:  # its threads stride over the lines
        grid = (grid[0], min(grid[1], math.ceil(_REDUCING_BLOCKS / grid[0])), 1)
    wraps = sum(2**place for place, is_periodic in enumerate(layout.periodic) if is_periodic)
    geometry = map(np.int32, (*layout.extent, wraps, layout.pitch, layout.margin))
    arguments = (*(part for field in fields for part in field.arguments), *geometry)
    return Launch(compiled(xp, source(call.kernel, variant)), grid, block, arguments)


def copy_call(origin: Field, target: Field) -> Call:
    """Return the call that copies a field's cells, and gives the target its ghosts."""
    copy = _copy(origin.components, any(target.layout.ghosts))
    return Call(copy, {"from": origin, "to": target})


@functools.cache
def _copy(components: int, with_ghosts: bool) -> CellKernel:
    return kernel((), ["to"] * with_ghosts, to=cells("from", components))
