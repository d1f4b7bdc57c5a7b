"""How fields lie in memory."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

Triple = tuple[int, int, int]

ALIGNMENT = 64  # bytes: a cache line, and the widest vector


def round_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


@dataclass(frozen=True)
class Layout:
    """Arrays indexed [slab, row, component, column], with ghost cells round the real ones.

    Triples are in the order columns, rows, slabs. Columns run along x and slabs along the last
    axis of the domain, so a 2D field has one row to a slab and a 1D field a single slab. A ghost
    cell holds the mirror image of a real cell or, along a periodic axis, the wrapped one.
    """

    extent: Triple
    dtype: str
    ghosts: Triple = (0, 0, 0)
    periodic: tuple[bool, bool, bool] = (False, False, False)
    dimensions: int = 2

    @classmethod
    def of_grid(
        cls, cells: tuple[int, ...], periodic: tuple[bool, ...], reach: int, dtype: str
    ) -> "Layout":
        def spread(values: tuple[Any, ...], filler: Any) -> Any:
            by_place = dict(zip(places(len(cells)), values, strict=True))
            return tuple(by_place.get(place, filler) for place in range(3))

        ghosts = spread((reach,) * len(cells), 0)
        return cls(spread(cells, 1), dtype, ghosts, spread(periodic, False), len(cells))

    @functools.cached_property
    def itemsize(self) -> int:
        return np.dtype(self.dtype).itemsize

    @functools.cached_property
    def margin(self) -> int:
        """Columns before the first real one, which stays aligned."""
        return round_up(self.ghosts[0], ALIGNMENT // self.itemsize)

    @functools.cached_property
    def pitch(self) -> int:
        return self.margin + round_up(self.extent[0] + self.ghosts[0], ALIGNMENT // self.itemsize)

    def shape(self, components: int) -> tuple[int, int, int, int]:
        _, rows, slabs = (n + 2 * g for n, g in zip(self.extent, self.ghosts, strict=True))
        return slabs, rows, components, self.pitch


def places(dimensions: int) -> tuple[int, ...]:
    """Return where x, y and z stand in a layout's triples."""
    return ((0,), (0, 2), (0, 1, 2))[dimensions - 1]


@dataclass(frozen=True, eq=False)
class Field:
    """An array on some device. A ``private`` one has a slab for each thread, as working space."""

    array: Any
    layout: Layout
    private: bool = False

    @property
    def components(self) -> int:
        return int(self.array.shape[2])

    @property
    def corner(self) -> Triple:
        """The index of the first real cell."""
        return (self.layout.margin, *self.layout.ghosts[1:])

    @functools.cached_property
    def address(self) -> int:
        """Of the first real cell, for an array on the host."""
        column, row, slab = self.corner
        return int(self.array[slab, row, 0, column:].ctypes.data)

    @functools.cached_property
    def values(self) -> Any:
        """A view of the real cells, indexed [component, z, y, x] without the unused axes."""
        x, y, z = (slice(a, a + n) for a, n in zip(self.corner, self.layout.extent, strict=True))
        view = self.array[z, y, :, x].transpose(2, 0, 1, 3)
        return (
            view[:, 0, 0]
            if self.layout.dimensions == 1
            else view[:, :, 0]
            if self.layout.dimensions == 2
            else view
        )

    def shifted(self, component: int, offset: Triple) -> Any:
        """Return a view of the cells so far from the real ones, indexed [slab, row, column]."""
        x, y, z = (
            slice(start + step, start + step + n)
            for start, step, n in zip(self.corner, offset, self.layout.extent, strict=True)
        )
        return self.array[z, y, component, x]

    def fill_ghosts(self) -> None:
        layout = self.layout
        for axis, start, n, ghosts, wraps in zip(
            (3, 1, 0), self.corner, layout.extent, layout.ghosts, layout.periodic, strict=True
        ):
            view = self.array.swapaxes(0, axis)
            for depth in range(ghosts):
                low, high = start + depth, start + n - 1 - depth
                view[start - 1 - depth] = view[high if wraps else low]
                view[start + n + depth] = view[low if wraps else high]
