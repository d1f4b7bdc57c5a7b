"""The sequence of grids on which errors are measured."""

import bisect
import math

from rdsim.model.scenario.model import Domain
from rdsim.simulation.problem import Choice

Cells = tuple[int, ...]
# Four to an octave. They transform quickly, and so few sizes serve all models.
_SIZES = sorted(n * 2**k for n in (4, 5, 6, 7) for k in range(40))
_SPECTRAL_RATIO = 4 / 3  # at least, between neighbouring grids: two of those sizes
_WIDE_RATIO = 1.5  # between neighbouring grids of a wide stencil
_FEWEST = 8  # cells along an axis
_FEWEST_IN_BOX = (64, 32, 16)  # along the longest axis, by the number of dimensions


def ratio(choice: Choice) -> float:
    """Return the least ratio of neighbouring grids. Each must cut the error fourfold or more."""
    if len(choice.cells) == 1 or choice.order == 2:
        return 2
    return _WIDE_RATIO if choice.order else _SPECTRAL_RATIO


def finer(choice: Choice) -> Choice:
    """Return the choice on the next grid. ``coarser`` undoes this."""
    if choice.order is None:
        return scaled(choice, ratio(choice))
    return choice.but(cells=tuple(round(n * ratio(choice)) if n > 1 else 1 for n in choice.cells))


def coarser(choice: Choice) -> Choice | None:
    """Return the choice on the grid before, unless an axis has too few cells to spare any."""
    if any(1 < n < max(_FEWEST, choice.order or 0) for n in choice.cells) or max(choice.cells) == 1:
        return None

    def fewer(n: int) -> int:
        if choice.order:
            return int(n / ratio(choice) + 0.4)
        return _SIZES[bisect.bisect_right(_SIZES, n / ratio(choice) * (1 + 1e-9)) - 1]

    return choice.but(cells=tuple(fewer(n) if n > 1 else 1 for n in choice.cells))


def scaled(choice: Choice, factor: float) -> Choice:
    """Return the choice with at least so many times the cells along each axis that has several."""
    return choice.but(
        cells=tuple(quick(n * factor, choice.order) if n > 1 else 1 for n in choice.cells)
    )


def holding(
    domain: Domain, wavenumber: float, refinements: int = 0, order: int | None = None
) -> Cells:
    """Return a grid whose shortest wave has this wavenumber, or the box's own if that is finer.

    The box's own is so many refinements above the coarsest.
    """
    dimensions, longest = len(domain.size), max(domain.size)
    least = _FEWEST_IN_BOX[dimensions - 1] * 2 ** (refinements / min(dimensions, 2))
    along_longest = max(least, min(wavenumber * longest / math.pi, 2**30))
    # A thin axis keeps its few cells however fine the others get.
    return tuple(quick(max(n / longest * along_longest, _FEWEST), order) for n in domain.size)


def quick(count: float, order: int | None = None) -> int:
    """Round up to a size that transforms quickly, or for a stencil to one that halves twice."""
    if order:
        return 4 * math.ceil(max(count, _FEWEST) / 4 * (1 - 1e-9))
    return _SIZES[min(bisect.bisect_left(_SIZES, count * (1 - 1e-9)), len(_SIZES) - 1)]
