"""Name and size the pattern in a field, from its spectrum, its statistics and its shapes."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rdsim.base.errors import InputError
from rdsim.base.presenting import Block, Presentable, Table
from rdsim.measurement.change import has_vanished, is_flat, is_stationary
from rdsim.measurement.lattices import Silhouette, is_square
from rdsim.measurement.layout import Layout
from rdsim.measurement.spectrum import cropped, radial_spectrum
from rdsim.measurement.waves import has_spiral
from rdsim.model.grid import Grid

_REGULAR = 0.55  # the least concentration of the spectrum of a pattern with one wavelength
_REGULAR_IF_FEW = 0.92  # the same in a domain of only a few waves
_FEW_WAVES = 2
_FEWEST_CELLS = 3  # in a wave
_GAUSSIAN_SKEWNESS = 0.35  # the most that Gaussian values have
_GAUSSIAN_KURTOSIS = 2.5  # the least that they have; a sine's is 1.5
_SQUARE_SKEWNESS = 0.5  # beyond it, a square lattice is one of spots or holes
_LONE_COUNT = 6  # the most patches that are not a lattice
_LONE_WAVES = 2.5  # the most wavelengths that they cover


def grid_of(
    field: ArrayLike,
    shape: tuple[int, ...],
    size: float | Sequence[float] | None,
    periodic: bool | Sequence[bool],
) -> Grid:
    size = _own_size(field, shape) if size is None else size
    try:
        lengths = np.broadcast_to(np.asarray(size, dtype=float), len(shape))
        wraps = np.broadcast_to(np.asarray(periodic, dtype=bool), len(shape))
        if not (np.isfinite(lengths) & (lengths > 0)).all():
            raise ValueError
    except (TypeError, ValueError):
        raise InputError(
            f"size, periodic: got {size!r} and {periodic!r}. Give one positive length and one "
            f"flag, or {len(shape)} of each."
        ) from None
    return Grid(tuple(lengths.tolist()), shape[::-1], tuple(wraps.tolist()))


def _own_size(field: Any, shape: tuple[int, ...]) -> list[float]:
    axes = [np.asarray(field[name]) for name in getattr(field, "dims", ())]
    if not (axes and all(len(x) > 1 and x.dtype.kind in "iuf" for x in axes)):
        return list(map(float, reversed(shape)))
    return [abs(x[1] - x[0]) * len(x) for x in reversed(axes)]


def as_field(field: ArrayLike, key: str) -> NDArray[np.float64]:
    array: Any = np.ma.asarray(field)
    if array.dtype.kind not in "biuf" or not 1 <= array.ndim <= 3:
        raise InputError(
            f"{key}: got {array.dtype} in the shape {array.shape}. Give real numbers along one to "
            "three axes."
        )
    values = np.ma.filled(array.astype(float), np.nan)
    if np.isinf(values).any() or np.isnan(values).all():
        raise InputError(
            f"{key}: it is infinite somewhere or has no value at all. Give finite numbers."
        )
    return np.asarray(values)


@dataclass(frozen=True, repr=False)
class Pattern(Presentable):
    """What a field shows. An entry that does not apply is None.

    Attributes:
        kind: `extinct`, `uniform`, `spots`, `holes`, `stripes`, `spots-stripes`, `holes-stripes`,
            `squares`, `front`, `patches`, `profile`, `spirals` or `irregular`; in a run also
            `pulse` or `waves`.
        mean: Of the cells that have a value.
        amplitude: Half the range.
        k2_peak: The squared wavenumber at the peak of the radial spectrum.
        wavelength: 2π over that wavenumber. Where a spiral has few turns, both come from the
            distance between its arms.
        count: The number of round spots or holes, of stripes on a line, or of patches.
        skewness: Of the values: positive for spots, negative for holes.
        euler_characteristic: Of the high ground: its pieces less its holes.
        stationary: Whether the field has come to rest; None if it was seen only once.
        regime: Of a run: `steady`, `periodic`, `irregular` or `transient`, judged from its trace.
        period: Of a periodic regime.
    """

    kind: str
    mean: float
    amplitude: float
    k2_peak: float | None = None
    wavelength: float | None = None
    count: int | None = None
    skewness: float | None = None
    euler_characteristic: int | None = None
    stationary: bool | None = None
    regime: str | None = None
    period: float | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes by name, ready for JSON."""
        return dataclasses.asdict(self)

    def _blocks(self) -> Iterable[Block]:
        known = ((key, value) for key, value in self.to_dict().items() if value is not None)
        yield Table(
            ("pattern", ""), [(k, f"{v:.5g}" if isinstance(v, float) else str(v)) for k, v in known]
        )


def measure(
    field: ArrayLike,
    size: float | Sequence[float] | None = None,
    *,
    periodic: bool | Sequence[bool] = False,
    earlier: ArrayLike | None = None,
) -> Pattern:
    """Name and size the pattern in an array.

    Args:
        field: Real numbers indexed [x], [y, x] or [z, y, x], with NaN for missing cells.
        size: The domain's lengths in the order x, y, z, or one for all. By default an xarray's
            coordinates give them, or else a cell has the length 1.
        periodic: Whether the sides wrap round: one flag, or one for each of x, y, z.
        earlier: The same field at an earlier time, in the same shape. The result then says
            whether it has stayed put since.

    Returns:
        The pattern. One field cannot show motion, so a pulse is among the `patches`, and
        waves are `stripes`.
    """
    values = as_field(field, "field")
    grid = grid_of(field, values.shape, size, periodic)
    pattern = Appearance(*cropped(values, grid), signed=bool(np.nanmin(values) < 0)).alone()
    if earlier is None:
        return pattern
    before = as_field(earlier, "earlier")
    if before.shape != values.shape:
        raise InputError(
            f"earlier: got the shape {before.shape}, but the field has {values.shape}."
        )
    return dataclasses.replace(pattern, stationary=is_stationary(values, before))


class Appearance:
    """What one field shows. It has vanished if next to nothing is left of the size ``scale``."""

    def __init__(
        self, field: NDArray[np.float64], grid: Grid, scale: float = 0.0, signed: bool = False
    ) -> None:
        self._field, self._grid = field, grid
        values = field[np.isfinite(field)]
        mean, amplitude = float(values.mean()), float(np.ptp(values)) / 2
        self.is_periodic = self.is_broad = False
        if has_vanished(values, scale, signed):
            self.periodic_pattern = Pattern("uniform" if signed else "extinct", mean, amplitude)
        elif is_flat(values):
            self.periodic_pattern = Pattern("uniform", mean, amplitude)
        else:
            self.periodic_pattern = self._by_wavelength(values, mean, amplitude)

    def _by_wavelength(self, values: NDArray[np.float64], mean: float, amplitude: float) -> Pattern:
        """Return one of the kinds that have a wavelength, or else irregular."""
        field, grid = self._field, self._grid
        spectrum = radial_spectrum(field, grid)
        wavelength = 2 * math.pi / spectrum.k_peak
        scores = (values - mean) / amplitude
        scores /= scores.std()
        squares = scores * scores
        skewness, kurtosis = (float(np.mean(squares * x)) for x in (scores, squares))
        # Waves with random phases have a peak too, but their values stay Gaussian.
        gaussian = abs(skewness) < _GAUSSIAN_SKEWNESS and kurtosis > _GAUSSIAN_KURTOSIS
        # Narrow spikes spread their variance over many harmonics.
        least = _REGULAR / (1 + max(abs(skewness) - 1, 0))
        self.is_broad = max(grid.size) < _FEW_WAVES * wavelength
        if self.is_broad:  # a front or a lone patch would pass for a wave
            least = _REGULAR_IF_FEW
        is_resolved = wavelength >= _FEWEST_CELLS * max(grid.spacing)
        self.is_periodic = is_resolved and not gaussian and spectrum.concentration >= least
        silhouette = Silhouette(field, grid, wavelength)
        kind, count = "irregular", None
        if self.is_periodic:
            may_be_square = abs(skewness) < _SQUARE_SKEWNESS and not self.is_broad
            if may_be_square and is_square(field, grid, spectrum.k_peak):
                kind = "squares"
            else:
                kind, count = silhouette.kind_and_count(skewness)
        k2, characteristic = spectrum.k_peak**2, silhouette.euler_characteristic
        return Pattern(kind, mean, amplitude, k2, wavelength, count, skewness, characteristic)

    @functools.cached_property
    def layout(self) -> Layout:
        return Layout(self._field, self._grid)

    @functools.cached_property
    def pattern(self) -> Pattern:
        """``periodic_pattern``, unless the field is a front, patches or a profile."""
        found = self.periodic_pattern
        if found.wavelength is None:
            return found
        layout = self.layout
        if not self.is_periodic:
            applies = True
        elif self.is_broad:
            applies = layout.has_background or layout.is_held
        else:
            is_few = layout.has_background and layout.count <= _LONE_COUNT
            applies = is_few and layout.is_localised(found.wavelength, _LONE_WAVES)
        kind = layout.kind(self.is_broad) if applies else None
        count = layout.count if kind == "patches" else None
        return dataclasses.replace(found, kind=kind, count=count) if kind else found

    def alone(self) -> Pattern:
        """Return the pattern, where there are no other frames or species to reveal a spiral."""
        found = self.pattern
        may_turn = found.kind in ("irregular", "patches") or "stripes" in found.kind
        if may_turn and has_spiral(self._field, self._grid, found.wavelength or 0.0):
            return self.named("spirals")
        return found

    def named(self, kind: str) -> Pattern:
        """Return the pattern as one of a kind that its spectrum alone does not show."""
        count = self.layout.count if kind == "patches" else None
        found = dataclasses.replace(self.pattern, kind=kind, count=count)
        if not (kind == "spirals" and self.is_broad and self._field.ndim == 2):
            return found
        # The peak is then that of a swing of the whole habitat, and not that of the arms.
        spacing = _crest_spacing(self._field, self._grid)
        if spacing > max(self._grid.size):
            return dataclasses.replace(found, k2_peak=None, wavelength=None)
        return dataclasses.replace(found, k2_peak=(2 * math.pi / spacing) ** 2, wavelength=spacing)


def _crest_spacing(field: NDArray[np.float64], grid: Grid) -> float:
    """Return twice the area over the length of the contour at the mean, by Crofton's formula."""
    sides = np.sign(field - np.nanmean(field))
    crossings = [np.sum(np.abs(np.diff(sides, axis=axis)) > 1) for axis in (0, 1)]
    length = math.pi / 4 * float(np.dot(crossings, grid.spacing))
    return (
        2 * int(np.isfinite(field).sum()) * math.prod(grid.spacing) / length if length else math.inf
    )
