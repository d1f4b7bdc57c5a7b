"""The values of a raster, a picture or a table, at its own resolution."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError
from rdsim.model.inputs.loaded import is_no_data
from rdsim.model.scenario.model import DataFile

Array = NDArray[np.float64]
Span = tuple[float, float]  # where the domain starts and ends along an axis, in pixels

_PIXELS_PER_STRIP = 2**21  # few enough for the temporaries of an expression not to matter
_SLIVER = 1e-4  # of the smaller cell: edges so near each other differ by the rounding of a header
_CLASSES_SHOWN = 12


@dataclass(frozen=True, eq=False)
class Pixels:
    """Index it like an array [z, y, x] for its values, with the file's options applied.

    NaN means no data. The ``numbers`` are kept as compactly as the file has them, and only what is
    asked for is converted, so a large map is read in ``strips``. With a ``legend`` they are
    indices into it, and only the legend is converted.
    """

    numbers: NDArray[Any]
    spans: tuple[Span, ...]
    convert: Callable[[Array], Array]
    is_picture: bool = False
    legend: Array | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.numbers.shape

    @property
    def outside(self) -> float:
        """The value in any part of the domain that the array does not reach."""
        return float(self.convert(np.full(1, np.nan))[0])

    def __getitem__(self, index: Any) -> Array:
        if self.legend is not None:
            return self._converted_legend.take(self.numbers[index])
        return self.convert(np.asarray(self.numbers[index], dtype=float))

    @functools.cached_property
    def _converted_legend(self) -> Array:
        assert self.legend is not None
        return self.convert(self.legend)

    def strips(self) -> Iterator[slice]:
        """Divide the first axis into parts of a few million pixels."""
        return strips(self.shape)

    def share(self, shape: tuple[int, ...], of: Callable[[Array], Any]) -> Array:
        """Return the mean over each cell of a grid of a function of the values."""
        beyond = float(np.ravel(of(np.full(1, self.outside)))[0])
        rows = []
        for strip in self.strips():
            part = np.asarray(of(self[strip]), dtype=float) - beyond
            for axis in range(1, len(shape)):
                part = _averaged(part, axis, shape[axis], self.spans[axis])
            rows.append(part)
        return _averaged(np.concatenate(rows), 0, shape[0], self.spans[0]) + beyond

    def means(self, shape: tuple[int, ...]) -> Array:
        """Return the mean by area of the data in each cell of a grid; NaN where there is none."""
        if shape == self.shape and self.spans == whole(shape):
            return self[...]
        totals = self.share(shape, lambda values: np.where(np.isnan(values), 0.0, values))
        with np.errstate(invalid="ignore"):
            return totals / self.share(shape, lambda values: ~np.isnan(values))

    def at(self, parts: list[Array]) -> Array:
        """Return the values at points, given as parts of the domain's lengths, x first."""
        index = [
            np.floor(low + part * (high - low)).astype(int)
            for part, (low, high) in zip(parts[::-1], self.spans, strict=True)
        ]
        clipped = tuple(i.clip(0, n - 1) for i, n in zip(index, self.shape, strict=True))
        is_beyond = sum(i != c for i, c in zip(index, clipped, strict=True))
        values = self[clipped]
        return np.where(is_beyond, self.outside, values) if np.any(is_beyond) else values


def whole(shape: tuple[int, ...]) -> tuple[Span, ...]:
    """Return the spans of an array that is stretched over the whole domain."""
    return tuple((0, count) for count in shape)


def strips(shape: tuple[int, ...]) -> Iterator[slice]:
    step = max(1, _PIXELS_PER_STRIP // math.prod(shape[1:]))
    return (slice(start, min(start + step, shape[0])) for start in range(0, shape[0], step))


def _averaged(values: Array, axis: int, count: int, span: Span) -> Array:
    """Average along an axis on to so many cells, with zero beyond the array.

    The edges of both grids cut the axis into pieces, each within one pixel and one cell.
    """
    pixels = values.shape[axis]
    edges = np.linspace(*span, count + 1)
    tolerance = _SLIVER * min(1.0, edges[1] - edges[0])
    edges = np.where(np.abs(edges - edges.round()) < tolerance, edges.round(), edges)
    own_edges = np.arange(pixels + 1)
    if np.array_equal(edges, own_edges):
        return values
    cuts = np.union1d(edges, own_edges[(edges[0] < own_edges) & (own_edges < edges[-1])])
    pixel = np.floor(cuts[:-1]).astype(int)
    cell = np.searchsorted(edges, cuts[:-1], side="right") - 1
    weights = np.diff(cuts) / np.diff(edges)[cell] * ((pixel >= 0) & (pixel < pixels))
    pieces = np.moveaxis(values, axis, -1).take(pixel.clip(0, pixels - 1), -1) * weights
    return np.moveaxis(np.add.reduceat(pieces, np.searchsorted(cuts, edges[:-1]), -1), -1, axis)


def gaps_filled(values: Array) -> Array:
    """Replace each NaN by the nearest value."""
    gaps = np.isnan(values)
    if not gaps.any() or gaps.all():
        return values
    from scipy.ndimage import distance_transform_edt

    return values[tuple(distance_transform_edt(gaps, return_distances=False, return_indices=True))]


def with_options(file: DataFile, gaps_are_outside: bool, numbers: Array) -> Array:
    """Turn a file's numbers into the values of its leaf.

    ``nodata`` acts first, then ``classes``, ``invert``, ``range`` and ``fill``.
    """
    gaps = is_no_data(numbers, file.option("nodata"))
    values = _classified(
        np.where(gaps, np.nan, numbers) if file.has_option("nodata") else numbers, file
    )
    if file.coverage:
        is_asked = np.isnan(values) & ~gaps  # a class that is given nan
        return np.where(is_asked | (gaps & gaps_are_outside), 0.0, 1.0)
    is_known = ~np.isnan(values)
    if file.is_mask:
        values = np.where(values > 0, 1.0, 0.0)
    if file.option("invert"):
        values = 1 - values
    if file.option("range"):
        low, high = file.option("range")
        values = low + (high - low) * values
    if file.is_mask and (gaps_are_outside or file.option("classes")):
        values = np.where(is_known, values, 0.0)
    if file.fill is not None:
        values = np.where(gaps, file.fill, values)
    return np.where(values > 0, 1.0, 0.0) if file.is_mask else values


def _classified(values: Array, file: DataFile) -> Array:
    """Replace each class by its value. In a mask, classes that are not listed are outside."""
    # Classes that have names are numbered by their position.
    listed = enumerate(file.option("classes", ()))
    classes = {i if isinstance(name, str) else name: value for i, (name, value) in listed}
    if not classes:
        return values
    numbers = np.array(sorted(classes), dtype=float)
    table = np.array([classes[number] for number in sorted(classes)], dtype=float)
    index = np.searchsorted(numbers, values).clip(max=len(numbers) - 1)
    is_listed = numbers[index] == values
    unlisted = ~(is_listed | np.isnan(values))
    if unlisted.any() and not file.is_mask:
        raise unlisted_classes(file, [f"{number:.15g}" for number in np.unique(values[unlisted])])
    return np.where(is_listed, table[index], np.where(unlisted, 0.0, np.nan))


def unlisted_classes(file: DataFile, names: list[str]) -> InputError:
    return InputError(
        f"{file.key}.classes: no value is given for {', '.join(names[:_CLASSES_SHOWN])}, which the "
        f"data hold. Give each one, or write {names[0]} = nan for outside the habitat."
    )
