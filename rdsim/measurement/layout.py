"""Fields without a repeating unit: a front, patches on level ground, or one smooth profile."""

import functools
import math

import numpy as np
from scipy import ndimage

from rdsim.measurement.history import Array, Mask
from rdsim.measurement.shapes import label
from rdsim.model.grid import Grid

_BINS = 40  # over the range; level ground lies within two neighbouring ones
_BACKGROUND = 0.45  # the share of the cells on level ground, for patches to stand on it
_SECOND_LEVEL = 2.5  # how many times more cells it holds than a like span halfway between does
_STANDS_OUT = 0.35  # of the greatest departure from the background
_ROUGH = 0.8  # the r.m.s. step between cells over the standard deviation; white noise has √2
_STEEP_SIDE = 0.6  # of the greatest slope: at a side, the field is then held from outside
_LAYER = 0.1  # the most of a domain that the layers on two opposite sides take up
_COVERED = 0.5  # the least share of a side that a layer covers
_FEW = 2  # islands
_EMPTY = 0.25  # a lattice leaves less than this share of a domain far from any spot
_GAP = 0.6  # wavelengths, beyond which a place is far from a spot


class Layout:
    """The arrangement of a field that is not uniform."""

    def __init__(self, field: Array, grid: Grid) -> None:
        self._grid, self._periodic = grid, grid.periodic[::-1]
        low, high = np.nanmin(field), np.nanmax(field)
        self._unit = (field - low) / (high - low)
        known = self._unit[np.isfinite(field)]
        counts = np.bincount(np.minimum((known * _BINS).astype(int), _BINS - 1), minlength=_BINS)
        self._shares = (counts[1:] + counts[:-1]) / len(known)
        self._commonest = int(self._shares.argmax())
        self.background_share = float(self._shares[self._commonest])

    @functools.cached_property
    def has_two_levels(self) -> bool:
        first, shares = self._commonest, self._shares
        far = np.abs(np.arange(len(shares)) - first) >= _BINS // 2 - 1
        second = int((shares * far).argmax())
        between = np.median(shares[min(first, second) : max(first, second) + 1])
        is_level = shares[second] > _SECOND_LEVEL * between
        return bool(is_level and shares[first] + shares[second] >= _BACKGROUND)

    @property
    def has_background(self) -> bool:
        return self.background_share >= _BACKGROUND or self.has_two_levels

    @functools.cached_property
    def _raised(self) -> Mask:
        """What stands out from the background, on the side where most does."""
        background = (self._commonest + 1) / _BINS
        if background < 0.5:
            return self._unit > background + _STANDS_OUT * (1 - background)
        return self._unit < background * (1 - _STANDS_OUT)

    @functools.cached_property
    def count(self) -> int:
        """The number of the patches."""
        return label(self._raised, self._periodic)[1]

    def is_localised(self, wavelength: float, most_waves: float) -> bool:
        """Say whether the patches cover so few wavelengths, and leave much of the domain empty."""
        volume = self._raised.sum() * np.prod(np.divide(self._grid.spacing, wavelength))
        if volume > most_waves:
            return False
        reach = [2 * round(_GAP * wavelength / h) + 1 for h in self._grid.spacing[::-1]]
        modes = ["wrap" if wraps else "nearest" for wraps in self._periodic]
        near = ndimage.maximum_filter(self._raised, reach, mode=modes)
        return bool(near[np.isfinite(self._unit)].mean() < 1 - _EMPTY)

    def kind(self, is_broad: bool) -> str | None:
        """Name the layout. ``is_broad`` says that most variance is in the longest waves."""
        if self._is_layer:
            return "profile"
        if not (is_broad or self.has_background) or self._is_rough:
            return None
        if self.has_two_levels and self.count == 1 and self._divides_domain:
            return "front"
        if self.count <= _FEW and (self.is_held or not self.has_background):
            return "profile"
        return "patches" if self.has_background else None

    @functools.cached_property
    def _is_layer(self) -> bool:
        """Whether all that stands out from level ground is a thin layer along whole sides."""
        if self.background_share < 1 - _LAYER:
            return False
        for axis in (axis for axis, wraps in enumerate(self._periodic) if not wraps):
            raised = np.moveaxis(self._raised, axis, 0)
            depth = math.ceil(_LAYER * len(raised) / 2)
            covers = max(raised[0].mean(), raised[-1].mean()) > _COVERED
            if covers and len(raised) > 2 * depth and not raised[depth:-depth].any():
                return True
        return False

    @functools.cached_property
    def _steps(self) -> list[Array]:
        return [np.diff(self._unit, axis=axis) for axis in range(self._unit.ndim)]

    @property
    def _is_rough(self) -> bool:
        known = [steps[np.isfinite(steps)] for steps in self._steps]
        squares = max((steps @ steps / len(steps) for steps in known if len(steps)), default=np.inf)
        return bool(squares > _ROUGH**2 * np.nanvar(self._unit))

    @functools.cached_property
    def is_held(self) -> bool:
        """Whether the field is about steepest at a side or a shore, as at a source or a sink."""
        at_side = greatest = 0.0
        for axis, steps in enumerate(self._steps):
            slopes = np.moveaxis(np.abs(steps), axis, 0) / self._grid.spacing[-1 - axis]
            missing = np.isnan(slopes)
            outermost = np.zeros_like(missing)
            outermost[1:] = missing[:-1]
            outermost[:-1] |= missing[1:]
            outermost[:1] = outermost[-1:] = not self._periodic[axis]
            at_side = np.fmax.reduce(slopes[outermost], initial=at_side)
            greatest = np.fmax.reduce(slopes, None, initial=greatest)
        return bool(at_side >= _STEEP_SIDE * greatest)

    @property
    def _divides_domain(self) -> bool:
        """Whether the one patch and the one piece of background both reach a side or a shore."""
        outside = np.isnan(self._unit)
        rim = ndimage.binary_dilation(outside) if outside.any() else outside.copy()
        for axis, wraps in enumerate(self._periodic):
            np.moveaxis(rim, axis, 0)[[0, -1]] |= not wraps
        rest = ~self._raised & ~outside
        reach = (rim & self._raised).any() and (rim & rest).any()
        return bool(reach and label(rest, self._periodic)[1] == 1)
