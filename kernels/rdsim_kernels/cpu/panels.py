"""A 2D basis whose transforms run panel by panel, fused with the calls between them.

In space a panel is a strip of columns over all y. Among the modes it is a strip of k_y over all
k_x. A time step's stage is two sweeps: (inverse along y, reaction, forward along y) and
(forward along x, update, inverse along x), and a panel stays in cache through each.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim_kernels.basis import PADDING, Basis
from rdsim_kernels.cells import Call
from rdsim_kernels.cpu.target import lanes
from rdsim_kernels.cpu.transforms import Transform, mode_order, scratch_rows
from rdsim_kernels.device import Device, Step
from rdsim_kernels.fields import Field, Layout, round_up


@dataclass(frozen=True)
class TransformCall:
    transform: Transform
    operands: tuple[Field, Field, Field]  # points, modes, scratch


class PanelBasis(Basis):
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
        padded_x, padded_y = (round_up(n, width) for n in cells)
        self.space = Layout((cells[1] * width, 1, padded_x // width), dtype)
        self.modes = Layout((padded_x * width, 1, padded_y // width), dtype)
        self.carrier = device.field(self.modes, components)
        self._scratch = device.workspace(Layout((scratch_rows(max(cells)) * width, 1, 1), dtype), 1)

    def workspace(self) -> Field:
        return self._device.workspace(self.space, self.carrier.components)

    def _along(self, axis: int, inverse: bool, points: Field) -> TransformCall:
        transform = Transform(self._cells[axis], self._periodic[axis], inverse, crosswise=axis == 1)
        return TransformCall(transform, (points, self.carrier, self._scratch))

    def in_modes(
        self, calls: Sequence[Call], reads: bool = True, writes: bool = True
    ) -> list[Step]:
        before = [self._along(0, False, self.carrier)] if reads else []
        after = [self._along(0, True, self.carrier)] if writes else []
        return [[*before, *calls, *after]]

    def in_space(
        self, calls: Sequence[Call], arrive: Field | None = None, depart: Field | None = None
    ) -> list[Step]:
        before = [self._along(1, True, arrive)] if arrive else []
        after = [self._along(1, False, depart)] if depart else []
        return [[*before, *calls, *after]]

    def _strips(self, field: Field) -> NDArray[Any]:
        """A view indexed [component, row, panel, lane]."""
        components, panels, _ = field.values.shape
        return field.values.reshape(components, panels, -1, self._width).transpose(0, 2, 1, 3)

    def put(self, field: Field, values: NDArray[Any]) -> None:
        strips = self._strips(field)
        whole, rest = divmod(self._cells[0], self._width)
        strips[:, :, :whole] = values[..., : whole * self._width].reshape(
            strips[:, :, :whole].shape
        )
        if rest:
            strips[:, :, whole] = 0
            strips[:, :, whole, :rest] = values[..., -rest:]

    def get(self, field: Field) -> NDArray[Any]:
        strips = self._strips(field)
        return strips.reshape(*strips.shape[:2], -1)[..., : self._cells[0]]

    def k2(self, wavenumbers: Sequence[NDArray[np.float64]]) -> Field:
        orders = (mode_order(n, self._width // 2) for n in self._cells)
        x, y = (
            np.where(o < 0, np.nan, k[o] ** 2) for k, o in zip(wavenumbers, orders, strict=True)
        )
        field = self._device.field(self.modes, 1)
        squares = x[:, None, None] + y.reshape(-1, self._width)
        self._strips(field)[0] = np.where(np.isnan(squares), PADDING, squares)
        return field
