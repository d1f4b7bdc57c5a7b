"""The wave that grows fastest: its length, its direction and its drift."""

import math
from dataclasses import dataclass

import numpy as np

from rdsim.theory.analysis.dispersion import Dispersion
from rdsim.theory.analysis.stability import SPLIT
from rdsim.theory.analysis.wave_dispersion import WaveDispersion
from rdsim.theory.analysis.wave_matrix import WaveMatrix

_DIGITS = 6  # of a direction, which a flat summit fixes no better


@dataclass(frozen=True)
class Wave:
    """A plane wave.

    Attributes:
        k2: The square of its wavenumber.
        wavenumber: |k|.
        growth: Its growth rate.
        frequency: Its angular frequency, which is not negative.
        drift_speed: That of its crests, frequency/|k|; zero for the uniform mode.
        direction: A unit vector across the crests, x first. With a current it is the way they
            move; without one, they may move either way. None if all directions are alike.
    """

    k2: float
    wavenumber: float
    growth: float
    frequency: float
    drift_speed: float
    direction: list[float] | None


def fastest_wave(dispersion: Dispersion) -> Wave | None:
    """None if shorter is always faster."""
    k2, growth = dispersion.fastest
    if k2 == math.inf:
        return None
    root = complex(growth, dispersion.eigenvalues(dispersion._k2_of_fastest)[0].imag)
    if isinstance(dispersion, WaveDispersion):
        return described(dispersion.waves, dispersion.vectors(k2), root)
    return described(None, np.sqrt([k2]), root)


def described(matrix: WaveMatrix | None, vector: np.ndarray, root: complex) -> Wave:
    """The wave exp(i k·x + λt) of a wave vector and its root."""
    k = float(np.linalg.norm(vector))
    frequency = abs(root.imag) if abs(root.imag) > SPLIT * abs(root) else 0.0
    direction = None
    if matrix and matrix.axes and k:
        backwards = frequency and root.imag > 0 and not matrix.is_real
        direction = (np.round(vector / (-k if backwards else k), _DIGITS) + 0.0).tolist()
    return Wave(k * k, k, root.real, frequency, frequency / k if k else 0.0, direction)
