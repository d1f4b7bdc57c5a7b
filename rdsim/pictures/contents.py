"""What the figure of a run shows, as plain numbers.

The process that draws is handed these, so it loads neither SymPy nor SciPy and solves nothing.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim.theory.analysis.dispersion import Band, Dispersion

Array = NDArray[np.float64]


class FieldImage(NamedTuple):
    values: Array  # indexed [up, across], from the bottom left
    extent: tuple[float, float, float, float]
    scale: tuple[float, float]  # the values at the ends of the colour map
    labels: dict[str, str]
    title: str
    proportion: float | None = None  # height over width; None fills the panel
    times: tuple[float, float] | None = None  # of the first and the last row of a space-time plot


class Spectrum(NamedTuple):
    k2: Array
    share: Array
    peak: float | None  # None for a uniform field
    band: Band | None
    k2_limit: float | None


class Profiles(NamedTuple):
    name: str
    x: Array
    by_time: dict[float, Array]
    label: str


class Totals(NamedTuple):
    times: Array
    by_species: dict[str, Array]
    observables: dict[str, Array]
    label: str


class Occupation(NamedTuple):
    """An invasion's course: when it came to each place, and the area that it held at each time."""

    arrival: FieldImage | None
    habitat: NDArray[np.bool_] | None  # in the cells of that image
    times: Array
    areas: Array
    label: str


class Title(NamedTuple):
    scenario: str
    species: str
    time: float | None = None


class Contents(NamedTuple):
    title: Title
    images: list[FieldImage]
    upper: Spectrum | Profiles | FieldImage | None  # a well-mixed run has only its totals
    lower: Dispersion | Totals
    occupation: Occupation | None = None
