"""The Laplacian's modes by one real FFT of the whole grid.

Along an axis of n cells, with V the unscaled FFT of the values, the modes X and the way back are

    X_k = a_k V_k + conj(a_k) V_-k,        V_k/n = b_k X_k + c_k X_-k,    indices modulo n.

A periodic axis has the Hartley transform: a = (1 + i)/(2√n), b = conj(a) and c = a. Between walls
the values are reordered first, and X is the DCT-II (Makhoul, 1980): with s_k its orthonormal scale
and w = exp(-iπ/2n), a_k = s_k w^k/2, b_k = w^-k/(n s_k) and c_k = -i b_k, but c_0 = 0. On several
axes the factors multiply.

The kernels in space read and write the reordered values in place, and a kernel among the modes
works out X from V as it reads. Only the way back to V is a launch of its own.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rdsim_kernels.basis import LibraryBasis
from rdsim_kernels.cells import Call
from rdsim_kernels.cuda.launches import (
    CudaField,
    DeviceWork,
    Launch,
    cell_launch,
    compiled,
    copy_call,
    covering,
)
from rdsim_kernels.cuda.source import BLOCK_THREADS
from rdsim_kernels.cuda.transform_source import transform_source
from rdsim_kernels.device import Step
from rdsim_kernels.fields import Field, places

if TYPE_CHECKING:
    from rdsim_kernels.cuda.device import CudaDevice


@dataclass(frozen=True, eq=False)
class _FoldedField(CudaField):
    """Values in space, in the order that the FFT takes. Only kernels can read them."""

    count: int = 0
    storage = "folded"

    @property
    def components(self) -> int:
        return self.count


@dataclass(frozen=True, eq=False)
class _SpectrumField(CudaField):
    """The carrier as the FFT has left it: it is read from ``spectrum``, and written as usual."""

    spectrum: Any = None
    factors: Any = None
    storage = "spectrum"

    @property
    def arguments(self) -> tuple[Any, ...]:
        return *super().arguments, self.spectrum, self.factors


class FourierBasis(LibraryBasis):
    _device: "CudaDevice"

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        layout, self._xp = self.space, self._device.xp
        dtype, (columns, *others) = np.result_type(layout.dtype, np.complex64), layout.extent
        factors = np.concatenate(list(map(_factors, layout.extent, layout.periodic)), axis=1)
        forward, self._back = (self._xp.asarray(f.astype(dtype)) for f in np.split(factors, 2))
        # CuPy makes no plan for an array whose entries all lie along one of several axes.
        batch = max(self.carrier.components, 2 if columns == 1 else 1)
        self._shape = (batch, *(n for n in reversed(others) if n > 1), columns)
        self._spectrum = self._xp.zeros((*self._shape[:-1], columns // 2 + 1), dtype=dtype)
        self._arrived = _SpectrumField(
            self.carrier.array, layout, spectrum=self._spectrum, factors=forward
        )
        self._folded = self.workspace()  # for fields in the usual order

    def workspace(self) -> Field:
        array = self._xp.zeros(self._shape, dtype=self.space.dtype)
        return _FoldedField(array, self.space, count=self.carrier.components)

    def in_modes(
        self, calls: Sequence[Call], reads: bool = True, writes: bool = True
    ) -> list[Step]:
        if not reads:
            return [calls]
        if calls and any(calls[0].fields[n] is self.carrier for n, _ in calls[0].kernel.outputs):
            fields = calls[0].fields.items()
            fused = {name: self._arrived if f is self.carrier else f for name, f in fields}
            return [[replace(calls[0], fields=fused), *calls[1:]]]
        return [DeviceWork(self._copy(self._arrived, self.carrier)), calls]

    def in_space(
        self, calls: Sequence[Call], arrive: Field | None = None, depart: Field | None = None
    ) -> list[Step]:
        steps: list[Step] = [calls] if calls else []
        if arrive is not None:
            steps.insert(0, DeviceWork(*self._arriving(arrive)))
        if depart is not None:
            steps.append(DeviceWork(*self._departing(depart)))
        return steps

    def mirror(self, source: Field, target: Field, axis: int) -> list[Step]:
        place, columns = np.int32(places(self.space.dimensions)[axis]), self.space.extent[0]
        return [DeviceWork(self._launch("mirror", columns, source.array, target.array, place))]

    def _arriving(self, field: Field) -> list[Callable[[], None]]:
        if not isinstance(field, _FoldedField):
            return [*self._arriving(self._folded), self._copy(self._folded, field)]
        arrays = self.carrier.array, self._spectrum, self._back
        to_spectrum = self._launch("to_spectrum", self._spectrum.shape[-1], *arrays)
        return [to_spectrum, self._device.real_fft(field.array, self._spectrum, is_forward=False)]

    def _departing(self, field: Field) -> list[Callable[[], None]]:
        if not isinstance(field, _FoldedField):
            return [self._copy(field, self._folded), *self._departing(self._folded)]
        return [self._device.real_fft(field.array, self._spectrum, is_forward=True)]

    def _copy(self, origin: Field, target: Field) -> Launch:
        return cell_launch(self._xp, copy_call(origin, target))

    def _launch(self, name: str, columns: int, *leading: Any) -> Launch:
        layout = self.space
        code = transform_source(name, layout.dtype, layout.dimensions, BLOCK_THREADS)
        geometry = map(np.int32, (*layout.extent, self.carrier.components, layout.pitch))
        grid, block = covering(columns, *layout.extent[1:])
        return Launch(compiled(self._xp, code), grid, block, (*leading, *geometry))


def _factors(n: int, wraps: bool) -> NDArray[np.complex128]:
    """Return a, conj(a), b and c."""
    if wraps:
        a = np.full(n, (1 + 1j) / (2 * math.sqrt(n)))
        return np.array([a, a.conj(), a.conj(), a])
    k = np.arange(n)
    scales = np.sqrt(np.where(k, 2, 1) / n)
    w = np.exp(-1j * np.pi * k / (2 * n))
    a, b = scales * w / 2, w.conj() / (n * scales)
    return np.array([a, a.conj(), b, -1j * b * (k > 0)])
