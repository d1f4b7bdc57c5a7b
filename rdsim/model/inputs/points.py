"""Values at points, as a table with coordinates gives them, interpolated linearly."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.model.inputs.loaded import Box

Array = NDArray[np.float64]

MAX_SCATTERED = 10**6  # points off a lattice; their triangulation takes about 1 kB each

_UNEVEN = 0.05  # of a spacing: as far as coordinates kept in single precision may stray
_FULLEST_GAPS = 4  # a lattice may have this many nodes for each that has a value


@dataclass(frozen=True, eq=False)
class Points:
    """Distinct ``places``, indexed [point, column], and the value at each.

    ``along`` has the axis of each column, with x as 0. The values do not vary along any other.
    If the table ``is_graph``, they are from the column of the next coordinate.
    """

    places: Array
    values: Array
    along: tuple[int, ...]
    is_graph: bool = False

    @functools.cached_property
    def axes(self) -> list[Array]:
        """The distinct coordinates along each axis."""
        return [np.unique(along) for along in self.places.T]

    @property
    def is_lattice(self) -> bool:
        """Whether the points are most of the crossings of some lines along each axis."""
        return math.prod(map(len, self.axes)) <= _FULLEST_GAPS * len(self.values)

    @property
    def box(self) -> Box:
        """The box that they fill. Evenly spaced points are the centres of its cells.

        But a first coordinate of exactly 0 is taken to lie on its side, and the last one too.
        """
        lows, lengths = [], []
        for along in self.axes:
            is_centred = self.is_lattice and along[0] != 0 and are_even(along)
            margin = (along[-1] - along[0]) / (len(along) - 1) / 2 if is_centred else 0.0
            lows.append(float(along[0] - margin))
            lengths.append(float(along[-1] - along[0] + 2 * margin))
        return tuple(lows), tuple(lengths)

    def reach(self, coordinates: list[Array]) -> NDArray[np.bool_]:
        """Return where places are among the points, or beyond by at most half their spacing."""
        wanted = np.stack(np.broadcast_arrays(*coordinates), axis=-1)[..., self.along]
        low, high = self.places.min(axis=0), self.places.max(axis=0)
        if self.is_lattice:
            margins = np.array([np.diff(along).max() / 2 for along in self.axes])
        else:
            margins = (high - low) / len(self.values) ** (1 / len(low))
        return ((low - margins <= wanted) & (wanted <= high + margins)).all(axis=-1)

    def at(self, coordinates: list[Array]) -> Array:
        """Interpolate. Beyond the outermost points, the value at their edge continues."""
        wanted = np.stack(np.broadcast_arrays(*coordinates), axis=-1)[..., self.along]
        wanted = wanted.clip(self.places.min(axis=0), self.places.max(axis=0))
        values = self._linear(wanted)
        beyond = np.isnan(values)  # the hull, or beside a gap
        if beyond.any():
            values[beyond] = self._nearest(wanted[beyond])
        return values

    @functools.cached_property
    def _linear(self) -> Any:
        from scipy.interpolate import LinearNDInterpolator, RegularGridInterpolator

        shape = tuple(map(len, self.axes))
        if math.prod(shape) != len(self.values):
            return LinearNDInterpolator(self.places, self.values)
        lattice = self.values[np.lexsort(self.places.T[::-1])].reshape(shape)
        return RegularGridInterpolator(self.axes, lattice)

    @functools.cached_property
    def _nearest(self) -> Any:
        from scipy.interpolate import NearestNDInterpolator

        return NearestNDInterpolator(self.places, self.values)


def are_even(coordinates: Array) -> bool:
    """Say whether there are several, and they rise or fall by equal steps."""
    steps = np.diff(coordinates)
    return bool(len(steps) and np.abs(steps - steps.mean()).max() < _UNEVEN * abs(steps.mean()))
