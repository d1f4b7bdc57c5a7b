"""Kinetics that conserve totals, C f(u) = 0, studied on the level set C u = T.

Their equilibria and cycles come in families, one for each T, on which Newton's method is singular.
So they are replaced by

    u' = f(u) − κ G Cᵀ (C u − T),

which is f on the level set and draws all other states onto it. G is diagonal. It holds the
densities, so that an absent species stays absent.
"""

import itertools
import math

import numpy as np
import sympy

from rdsim.model.expressions.symbolic import exact
from rdsim.theory.analysis.conservation import Conservation
from rdsim.theory.analysis.kinetics import Kinetics
from rdsim.theory.dynamics.vector_field import Array, VectorField

_OFF_CENTRE = 0.487  # of the ranges, where no weight is likely to be singular
_FITS = 1e-9  # the relative residual of a formula that is taken for exact
_POWERS = ((0,), (0, 1), (0, -1), (0, 1, -1), (0, 1, -1, 2))  # of each parameter, simplest first


def levels(conservation: Conservation) -> str:
    """Known totals in words, as in ``S + I = 2``."""
    totals = zip(conservation.formulas, np.asarray(conservation.totals), strict=True)
    return " and ".join(f"{formula} = {total:.7g}" for formula, total in totals)


def fitted(kinetics: Kinetics, settings: Array, samples: Array) -> np.ndarray | None:
    """Return formulas in the free parameters for the entries of an array, from one sample of it for
    each row of ``settings``. None unless a few powers of the parameters give every entry exactly.
    """
    formulas = [_formula(kinetics, settings, row) for row in samples.reshape(len(samples), -1).T]
    if any(formula is None for formula in formulas):
        return None
    return np.array(formulas, dtype=object).reshape(samples.shape[1:])


def _formula(kinetics: Kinetics, settings: Array, values: Array) -> sympy.Expr | None:
    if np.ptp(values) <= _FITS * np.abs(values).max():
        return exact(float(values[0]))
    for powers in _POWERS:
        terms = list(itertools.product(powers, repeat=settings.shape[1]))
        if len(terms) + 2 > len(values):  # too few samples are left to refute the fit
            break
        basis = np.prod(settings[:, None, :] ** np.array(terms, dtype=float), axis=2)
        sizes = np.abs(basis).max(axis=0)
        weights = np.linalg.lstsq(basis / sizes, values)[0]
        weights[np.abs(weights) < _FITS * np.abs(weights).max()] = 0.0
        if np.abs(basis / sizes @ weights - values).max() <= _FITS * np.abs(values).max():
            return sum(
                exact(float(f"{weight:.12g}")) * math.prod(map(pow, kinetics.parameters, term))
                for weight, term in zip(weights / sizes, terms, strict=True)
            )
    return None


class LevelSetField(VectorField):
    """The vector field above, in the units of ``original``. ``laws`` is C and ``totals`` is T, both
    as formulas in the free parameters.
    """

    def __init__(self, original: VectorField, laws: np.ndarray, totals: np.ndarray) -> None:
        kinetics = Kinetics(original.kinetics.scenario, original.kinetics.free)
        n, u = original.n, np.array(kinetics.state, dtype=object)
        self._laws = kinetics.numeric(laws)
        sizes = original.scale[:n]
        weights = self._laws(original.unscaled(np.full(len(original.scale), _OFF_CENTRE)))
        rates = np.array(kinetics.rates, dtype=object)
        for law, total, numbers in zip(laws, totals, weights, strict=True):
            # Where the total is zero, all its species may be absent at once.
            densities = np.where(original.nonnegative & (total != 0), u, [*map(exact, sizes)])
            kappa = exact(float(f"{original.typical_rate / (numbers**2 @ sizes):.3g}"))
            rates = rates - densities * law * (kappa * (law @ u - total))
        kinetics.rates = tuple(rates)
        super().__init__(kinetics, sizes, original.ranges)
        self.original, self.conserved = original, len(laws)
        self.typical_rate = original.typical_rate

    def laws(self, z: Array) -> Array:
        return self._laws(self.unscaled(z)) * self.scale[: self.n]
