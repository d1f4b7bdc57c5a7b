"""Orthonormal real eigenvectors of the Laplacian: cosines, and sines too along a periodic axis."""

import abc
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim_kernels.cells import Call
from rdsim_kernels.device import Device, Step
from rdsim_kernels.fields import Field, Layout

PADDING = -1.0  # the k² of an entry that stands for no mode


class Basis(abc.ABC):
    """Moves one set of fields, the ``carrier``, between modes and space.

    ``space`` and ``modes`` are the layouts of the two sides. Both may hold padding. A program
    alternates between ``in_modes`` and ``in_space``; in between the carrier has no meaning.
    """

    space: Layout
    modes: Layout
    carrier: Field

    @abc.abstractmethod
    def workspace(self) -> Field:
        """A field in space that need only last through one ``in_space``."""

    @abc.abstractmethod
    def in_modes(
        self, calls: Sequence[Call], reads: bool = True, writes: bool = True
    ) -> list[Step]:
        """Calls that read the carrier as ``in_space`` left it, or write it for ``in_space``."""

    @abc.abstractmethod
    def in_space(
        self, calls: Sequence[Call], arrive: Field | None = None, depart: Field | None = None
    ) -> list[Step]:
        """Transform the carrier into ``arrive``, make the calls, and transform ``depart`` back."""

    @abc.abstractmethod
    def put(self, field: Field, values: NDArray[Any]) -> None:
        """Copy values indexed [component, z, y, x] into a field in space. Padding becomes zero."""

    @abc.abstractmethod
    def get(self, field: Field) -> NDArray[Any]: ...

    @abc.abstractmethod
    def k2(self, wavenumbers: Sequence[NDArray[np.float64]]) -> Field:
        """k² of each mode, given |k| along x, y and z in the order of the DCT or the FFT."""


class LibraryBasis(Basis):
    """Any grid on any device, through the transforms of SciPy or CuPy."""

    def __init__(
        self,
        device: Device,
        cells: tuple[int, ...],
        periodic: tuple[bool, ...],
        components: int,
        dtype: str,
    ) -> None:
        self._device = device
        self.space = self.modes = Layout.of_grid(cells, periodic, 0, dtype)
        self.carrier = device.field(self.modes, components)
        self._walled = tuple(-1 - axis for axis, wraps in enumerate(periodic) if not wraps)
        self._wrapped = tuple(-1 - axis for axis, wraps in enumerate(periodic) if wraps)

    def workspace(self) -> Field:
        return self._device.field(self.space, self.carrier.components)

    def in_modes(
        self, calls: Sequence[Call], reads: bool = True, writes: bool = True
    ) -> list[Step]:
        return [calls]

    def in_space(
        self, calls: Sequence[Call], arrive: Field | None = None, depart: Field | None = None
    ) -> list[Step]:
        steps: list[Step] = [calls] if calls else []
        if arrive is not None:
            steps.insert(0, lambda: self._transform(self.carrier, arrive, "idctn"))
        if depart is not None:
            steps.append(lambda: self._transform(depart, self.carrier, "dctn"))
        return steps

    def _transform(self, source: Field, target: Field, cosine: str) -> None:
        fft, values = self._device.fft, source.values
        if self._walled:
            values = getattr(fft, cosine)(values, type=2, axes=self._walled, norm="ortho")
        if self._wrapped:
            # The Hartley transform, which is real and its own inverse.
            spectrum = fft.fftn(values, axes=self._wrapped, norm="ortho")
            values = spectrum.real - spectrum.imag
        target.values[...] = values

    def put(self, field: Field, values: NDArray[Any]) -> None:
        field.values[...] = self._device.xp.asarray(values)

    def get(self, field: Field) -> NDArray[Any]:
        return self._device.to_host(field.values)

    def k2(self, wavenumbers: Sequence[NDArray[np.float64]]) -> Field:
        field = self._device.field(self.modes, 1)
        squares = np.ix_(*(k**2 for k in reversed(wavenumbers)))
        self.put(field, np.asarray(sum(squares))[np.newaxis])
        return field
