"""Which modes an equation keeps, and the factors that its operators have on them."""

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.equation import Equation
from rdsim.discretisation.kernel_weights import exact_factors
from rdsim.discretisation.spectral.chains import SYMBOLS
from rdsim.discretisation.spectral.terms import SpectralTerms
from rdsim.discretisation.terms.nonlocal_terms import kernel_named
from rdsim_kernels.basis import PADDING, Basis
from rdsim_kernels.fields import Field


def symbols(equation: Equation, terms: SpectralTerms, basis: Basis) -> dict[str, Field]:
    """Return the arrays that ``Chain.factor`` reads. A mode that is left out counts as padding.

    A periodic axis' shortest wave has no slope on the grid, so it goes where slopes are taken.
    Dealiasing leaves out the shortest third, on which the aliases of a product of two fall.
    """
    grid = equation.grid

    def values(symbol: int | str) -> NDArray[np.float64]:
        if isinstance(symbol, str):
            return exact_factors(kernel_named(equation.scenario, symbol), grid)
        factors = basis.slope_factors(symbol, grid.wavenumbers(symbol))
        return np.broadcast_to(grid.along(symbol, factors), grid.shape)

    k2 = grid.k2()
    for axis, h in enumerate(grid.spacing):
        if terms.is_dealiased or axis in terms.symbols:
            limit = (2 / 3 if terms.is_dealiased else 1) * np.pi / h * (1 - 1e-9)
            k2 = np.where(grid.along(axis, grid.wavenumbers(axis)) < limit, k2, PADDING)
    fields = {"k2": basis.by_mode(k2[np.newaxis], PADDING)}
    if terms.symbols:
        fields[SYMBOLS] = basis.by_mode(np.array(list(map(values, terms.symbols))))
    return fields
