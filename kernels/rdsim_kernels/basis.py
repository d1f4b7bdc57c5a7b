"""Orthonormal real eigenvectors of the Laplacian: cosines, and sines too along a periodic axis.

A first derivative turns entry k of an axis of n cells into entry n - k, its *mirror*. Along a
periodic axis those two are one wave's cosine and sine. Between walls, the sine of mode k is the
cosine of mode n - k with the sign changed in every other cell.
"""

import abc
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim_kernels.cells import Call
from rdsim_kernels.device import Device, Step
from rdsim_kernels.fields import Field, Layout, places

PADDING = -1.0  # the k² of an entry that stands for no mode


class Basis(abc.ABC):
    """Moves one set of fields, the ``carrier``, between modes and space.

    ``space`` and ``modes`` are the layouts of the two sides. Both may hold padding. A program
    alternates between ``in_modes`` and ``in_space``; in between the carrier has no meaning.
    """

    space: Layout
    modes: Layout
    carrier: Field
    _device: Device
    _periodic: tuple[bool, ...]
    _turn: int  # the sign of the slope factors of a periodic axis' first half

    @abc.abstractmethod
    def workspace(self) -> Field:
        """Return a field in space that need only last through one ``in_space``."""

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
    def narrowed(self, components: int) -> "Basis":
        """Return one for no more components than this, which may use the same memory."""

    def mode_workspace(self, components: int) -> Field:
        """Return a field of modes that need only last through calls and mirrors that are
        ``joined``.
        """
        return self._device.field(self.modes, components)

    @abc.abstractmethod
    def mirror(self, source: Field, target: Field, axis: int) -> list[Step]:
        """Copy modes to another field, each to its mirror along one axis."""

    def slope_factors(self, axis: int, wavenumbers: NDArray[np.float64]) -> NDArray[np.float64]:
        """κ along an axis, given |k|. A field with the modes T has the slope mirror(κ T), and one
        that is such a slope has the slope -κ mirror(T).
        """
        if not self._periodic[axis]:
            return -wavenumbers
        return (
            self._turn * wavenumbers * np.sign(len(wavenumbers) / 2 - np.arange(len(wavenumbers)))
        )

    @abc.abstractmethod
    def fill(self, field: Field, values: Any) -> None:
        """Copy an array on the device, indexed [component, z, y, x], into a field in space.

        Padding becomes zero.
        """

    @abc.abstractmethod
    def view(self, field: Field) -> Any:
        """Return the other way. The array may share the field's memory."""

    def put(self, field: Field, values: NDArray[Any]) -> None:
        self.fill(field, self._device.xp.asarray(values))

    def get(self, field: Field) -> NDArray[Any]:
        return self._device.to_host(self.view(field))

    @abc.abstractmethod
    def by_mode(self, values: NDArray[np.float64], padding: float = 0.0) -> Field:
        """Return a field of modes from values indexed [component, z, y, x] as by the DCT or the
        FFT.
        """

    def k2(self, wavenumbers: Sequence[NDArray[np.float64]]) -> Field:
        """k² of each mode, given |k| along x, y and z in the order of the DCT or the FFT."""
        squares = np.ix_(*(k**2 for k in reversed(wavenumbers)))
        return self.by_mode(np.asarray(sum(squares))[np.newaxis], PADDING)


def joined(*parts: Sequence[Step]) -> list[Step]:
    """Steps that are all in space or all among the modes, with the sweeps that meet made one.

    An empty sweep keeps its neighbours apart, and is to be left out of a program.
    """
    steps: list[Step] = []
    for first, *rest in filter(None, parts):
        if steps and not callable(steps[-1]) and not callable(first):
            first = [*steps[-1], *first]
            steps.pop()
        steps += [first, *rest]
    return steps


class LibraryBasis(Basis):
    """Any grid on any device, through the transforms of SciPy or CuPy."""

    _turn = 1

    def __init__(
        self,
        device: Device,
        cells: tuple[int, ...],
        periodic: tuple[bool, ...],
        components: int,
        dtype: str,
    ) -> None:
        self._device, self._periodic = device, periodic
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
        for axis in self._wrapped:
            # The Hartley transform, which is real and its own inverse.
            spectrum = fft.fft(values, axis=axis, norm="ortho")
            values = spectrum.real - spectrum.imag
        target.values[...] = values

    def narrowed(self, components: int) -> Basis:
        if components == self.carrier.components:
            return self
        cells = tuple(self.space.extent[place] for place in places(self.space.dimensions))
        return self._device.basis(cells, self._periodic, components, self.space.dtype)

    def mirror(self, source: Field, target: Field, axis: int) -> list[Step]:
        old, new = (field.values.swapaxes(0, -1 - axis) for field in (source, target))

        def copy() -> None:
            new[:1], new[1:] = old[:1], old[:0:-1]

        return [copy]

    def fill(self, field: Field, values: Any) -> None:
        field.values[...] = values

    def view(self, field: Field) -> Any:
        return field.values

    def by_mode(self, values: NDArray[np.float64], padding: float = 0.0) -> Field:
        field = self._device.field(self.modes, len(values))
        self.put(field, values)
        return field
