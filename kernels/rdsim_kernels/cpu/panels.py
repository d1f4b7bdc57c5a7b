"""A basis in 2D or 3D whose transforms run panel by panel, fused with the calls between them.

In space a panel is a strip of columns over all y. Among the modes it is a strip of k_y over all
k_x in 2D, and over all k_z in 3D. A time step's stage is two sweeps: (inverse along y, reaction,
forward along y) and (forward along the last axis, update, inverse), and a panel stays in cache
through each. In 3D the transforms along x lie between them.

    space    [z, panel of x][y][lane]
    halfway  [z, panel of k_y][x][lane]     in 2D, the modes take this place
    modes    [panel of k_y, k_x][z][lane]
"""

import copy
import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim_kernels.basis import Basis
from rdsim_kernels.cells import Call
from rdsim_kernels.cpu.target import lanes
from rdsim_kernels.cpu.transforms import Mirror, Motion, Transform, mode_order, scratch_rows
from rdsim_kernels.device import Device, Step
from rdsim_kernels.fields import Field, Layout, round_up


class Route(NamedTuple):
    """Panel p's modes start at (p // group) outer_step + (p % group) inner_step, in bytes."""

    group: int
    outer_step: int
    inner_step: int
    stride: int  # between the panels that they go to


@dataclass(frozen=True)
class TransformCall:
    transform: Motion
    operands: tuple[Field, Field, Field]  # points, modes, scratch
    route: Route


@dataclass(frozen=True)
class _Roomy(Layout):
    """Transforms work in square blocks, so they need room for rows that no call need visit."""

    room: int = 0

    @functools.cached_property
    def pitch(self) -> int:
        return self.room


class PanelBasis(Basis):
    _turn = -1  # a periodic axis has cosines and sines, not Hartley's sums of both

    def __init__(
        self,
        device: Device,
        cells: tuple[int, ...],
        periodic: tuple[bool, ...],
        components: int,
        dtype: str,
    ) -> None:
        self._device, self._cells, self._periodic = device, cells, periodic
        self._width = width = 2 * lanes(dtype)
        self._solid = len(cells) == 3
        self._depth = depth = cells[2] if self._solid else 1
        self._padded = padded = [round_up(n, width) for n in cells]
        self._panels = across, up = padded[0] // width, padded[1] // width
        self.space = Layout((cells[1] * width, 1, depth * across), dtype)

        def of_modes(axis: int, slabs: int) -> Layout:
            rows = round_up(cells[axis], 2)
            return _Roomy((rows * width, 1, slabs), dtype, room=padded[axis] * width)

        self.modes = of_modes(0, depth * up)
        self.carrier = self._halfway = device.field(self.modes, components)
        if self._solid:
            self.modes = of_modes(2, up * padded[0])
            self.carrier = device.field(self.modes, components)
        self._scratch = device.workspace(Layout((scratch_rows(max(cells)) * width, 1, 1), dtype), 1)

    def workspace(self) -> Field:
        return self._device.workspace(self.space, self.carrier.components)

    def narrowed(self, components: int) -> Basis:
        def part(field: Field) -> Field:
            return Field(field.array[:, :, :components], field.layout)

        other = copy.copy(self)
        vars(other).update(carrier=part(self.carrier), _halfway=part(self._halfway))
        return other

    def mode_workspace(self, components: int) -> Field:
        # In 3D a mirror along x reads other slabs.
        return (self._device.field if self._solid else self._device.workspace)(
            self.modes, components
        )

    def mirror(self, source: Field, target: Field, axis: int) -> list[Step]:
        rows = self.modes.extent[0] // self._width
        per_panel = self._padded[0] if self._solid else 1
        kind = "lanes" if axis == 1 else "slabs" if self._solid and axis == 0 else "rows"
        operands = (source, target, self._scratch)
        call = TransformCall(Mirror(kind, rows, per_panel), operands, Route(1, 0, 0, 0))
        return [[], [call], []] if kind == "slabs" else [[call]]

    def _along(self, axis: int, inverse: bool, points: Field) -> TransformCall:
        modes = self._halfway if axis == 1 else self.carrier
        slab, row = modes.array.strides[0], self._width * self.space.itemsize
        (across, up), strided = self._panels, self._solid and axis == 0
        if axis == 1:
            route = Route(across, up * slab, self._width * row, slab)
        elif strided:
            route = Route(up, row, self._padded[0] * slab, slab)
        else:
            route = Route(1, slab, 0, row)
        transform = Transform(self._cells[axis], self._periodic[axis], inverse, axis == 1, strided)
        return TransformCall(transform, (points, modes, self._scratch), route)

    def in_modes(
        self, calls: Sequence[Call], reads: bool = True, writes: bool = True
    ) -> list[Step]:
        axis = 2 if self._solid else 0
        before = [self._along(axis, False, self.carrier)] if reads else []
        after = [self._along(axis, True, self.carrier)] if writes else []
        return [[*before, *calls, *after]]

    def in_space(
        self, calls: Sequence[Call], arrive: Field | None = None, depart: Field | None = None
    ) -> list[Step]:
        before = [self._along(1, True, arrive)] if arrive else []
        after = [self._along(1, False, depart)] if depart else []
        steps: list[Step] = [[*before, *calls, *after]]
        if self._solid and arrive:
            steps.insert(0, [self._along(0, True, self._halfway)])
        if self._solid and depart:
            steps.append([self._along(0, False, self._halfway)])
        return steps

    def _strips(self, field: Field) -> NDArray[Any]:
        """Return a view of a field in space, indexed [component, z, y, panel, lane]."""
        shape = (field.components, self._depth, self._panels[0], -1, self._width)
        return field.values.reshape(shape).swapaxes(2, 3)

    def fill(self, field: Field, values: Any) -> None:
        strips = self._strips(field)
        values = values.reshape(*strips.shape[:3], -1)
        whole, rest = divmod(self._cells[0], self._width)
        strips[..., :whole, :] = values[..., : whole * self._width].reshape(
            strips[..., :whole, :].shape
        )
        if rest:
            strips[..., whole, :] = 0
            strips[..., whole, :rest] = values[..., -rest:]

    def view(self, field: Field) -> Any:
        rows = self._strips(field).reshape(field.components, *self._cells[:0:-1], -1)
        return rows[..., : self._cells[0]]

    def by_mode(self, values: NDArray[np.float64], padding: float = 0.0) -> Field:
        orders = [mode_order(n, self._width // 2) for n in reversed(self._cells)]
        field = self._device.field(self.modes, len(values))
        for target, given in zip(field.values, values, strict=True):
            padded = np.pad(given, (0, 1), constant_values=padding)[np.ix_(*orders)]
            panels = padded.reshape(-1, self._panels[1], self._width, self._padded[0])
            target[...] = panels.transpose(1, 3, 0, 2).reshape(len(target), -1)[
                :, : target.shape[1]
            ]
        return field
