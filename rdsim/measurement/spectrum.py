"""How a field's variance is spread over wavenumbers."""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from rdsim.measurement.history import Array
from rdsim.model.grid import Grid, fundamental

_MOST_SHELLS = 1e5
_PEAK_WIDTH = 0.1  # the shells that locate a peak, over its wavenumber
_PEAK_SKIRT = 0.35  # those whose power counts as the peak's
_FILTER_POWER = 4


@dataclass(frozen=True)
class Spectrum:
    """``share`` of the variance in each shell of wavenumber about ``k``."""

    k: Array
    share: Array
    k_peak: float
    concentration: float  # the share within 35% of the peak's wavenumber


def modes(values: NDArray[np.floating], periodic: tuple[bool, ...]) -> NDArray[np.inexact]:
    """Orthonormal cosine coefficients, or Fourier ones along periodic axes, of the last axes."""
    result: NDArray[np.inexact] = values
    for axis, wraps in enumerate(periodic):
        result = (scipy.fft.fft if wraps else scipy.fft.dct)(result, axis=-1 - axis, norm="ortho")
    return result


def cropped(field: Array, grid: Grid) -> tuple[Array, Grid]:
    """Return the field without the margins that have no value, along the axes that do not wrap
    round.
    """
    if np.isfinite(field).all():
        return field, grid
    box = [
        slice(None) if wraps else slice(known.min(), known.max() + 1)
        for known, wraps in zip(np.nonzero(np.isfinite(field)), grid.periodic[::-1], strict=True)
    ]
    field = field[tuple(box)]
    return field, grid if field.shape == grid.shape else Grid.of_cells(
        field.shape[::-1], grid.spacing, grid.periodic
    )


def radial_spectrum(field: Array, grid: Grid) -> Spectrum:
    """Return the spectrum of a field that is not uniform. Missing cells take no part."""
    deviation = np.nan_to_num(field - np.nanmean(field))
    power = (np.abs(modes(deviation / np.abs(deviation).max(), grid.periodic)) ** 2).ravel()
    power /= power.sum()
    k = np.sqrt(grid.k2()).ravel()
    width = min(itertools.starmap(fundamental, zip(grid.size, grid.periodic, strict=True)))
    width = max(width, k.max() / _MOST_SHELLS)
    shells = np.rint(k / width).astype(int)
    share = np.bincount(shells, power).astype(float)
    # Each shell is judged with its neighbours, or the peak would jump from one to the next.
    best = int(np.convolve(share, [0.5, 1, 0.5])[1:-1].argmax())
    near = np.abs(shells - best) <= max(1, round(_PEAK_WIDTH * best))
    peak = float(np.average(k[near], weights=power[near]))
    concentration = float(power[np.abs(k - peak) <= _PEAK_SKIRT * peak].sum())
    return Spectrum(width * np.arange(len(share), dtype=float), share, peak, concentration)


def tail(field: Array) -> float:
    """Return the r.m.s. of the shortest waves over that of all, by the filter sin^2p(kh/2).

    As a difference the filter is local, and passes over missing cells and the sides.
    """
    power, field = _FILTER_POWER, field / np.nanmax(np.abs(field))  # squares may underflow
    parts = (np.diff(field, 2 * power, axis) / 4**power for axis in range(field.ndim))
    known = (part[np.isfinite(part)] for part in parts)
    largest = max((np.sqrt(np.mean(part**2)) for part in known if part.size), default=0.0)
    return float(largest / np.nanstd(field))
