"""The kinetics in units that make every state and every varied range of order one."""

import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rdsim.theory.analysis.kinetics import Kinetics

Array = NDArray[np.float64]
Mask = NDArray[np.bool_]

# Scaled densities.
_TRACE = 1e-100  # stands for zero in a limit
_FLOORS = (1e-8, 1e-10, _TRACE)  # at which rates per head are compared
_UNDERFLOW = 1e-300  # the least density whose logarithm is taken
_LOG_OVERFLOW = 200.0  # the greatest logarithm that is turned back into a density
_ROUND_OFF = 1e-14

_SAME_LIMIT = 1e-6  # the relative difference within which two limits agree
_SAME_PER_HEAD = 1e-3  # the same, for two per-capita rates
_DIFFERENCE = 1e-6  # the step of a central difference
_PROBES = 16  # random states, from which properties of the rates are read
_NEWTON_STEPS = 40  # at most
_CONVERGED = 1e-11  # the Newton step at which the iteration stops


class VectorField:
    """z' = f(z), where z holds the states over their ``sizes``, then the free parameters with
    their ``ranges`` mapped onto [0, 1]. Time keeps its unit. Further axes of z broadcast.

    Any ``equilibria``, as such points, set the typical rate. On a level set of ``conserved``
    totals, ``original`` is the model's own vector field.
    """

    def __init__(
        self,
        kinetics: Kinetics,
        sizes: ArrayLike,
        ranges: Sequence[tuple[float, float]] = (),
        equilibria: Sequence[Array] = (),
    ) -> None:
        self.kinetics, self.ranges, self._equilibria = kinetics, ranges, equilibria
        self.original, self.conserved = self, 0
        self.n = len(kinetics.state)
        self.names = kinetics.scenario.species_names
        self.scale = np.append(sizes, [high - low for low, high in ranges])
        self.offset = np.append(np.zeros(self.n), [low for low, _ in ranges])
        self.nonnegative = np.array([not species.signed for species in kinetics.scenario.species])
        self._absent: dict[bytes, Mask] = {}
        self._factors = [1 / self.scale[: self.n]]
        for _ in range(2):
            self._factors.append(np.multiply.outer(self._factors[-1], self.scale))

    def unscaled(self, z: Array) -> Array:
        """Return a state, or a state and parameters, in the model's own units."""
        return (z.T * self.scale[: len(z)] + self.offset[: len(z)]).T

    def scaled(self, point: ArrayLike) -> Array:
        point = np.asarray(point, dtype=float)
        return ((point.T - self.offset[: len(point)]) / self.scale[: len(point)]).T

    def magnitudes(self, z: Array) -> Array:
        """Return |z|, but with the parameters measured from their true zero."""
        return np.abs(z + self.offset / self.scale)

    def place(self, z: Array) -> str:
        """Return a state, or a state and parameters, in words: the parameters first."""
        pairs = list(zip((*self.names, *self.kinetics.free), self.unscaled(z), strict=False))
        return ", ".join(f"{name} = {x:.7g}" for name, x in pairs[self.n :] + pairs[: self.n])

    def laws(self, z: Array) -> Array:
        """Return the weights of the scaled states in each conserved total, as (totals, species)."""
        return np.zeros((0, self.n))

    def derivative(self, order: int, z: Array) -> Array:
        """Entry [i, j, k, ...] is f_i differentiated by entries j, k, ... of z."""
        factor = self._factors[order]
        values = self.kinetics.derivative(order, self.unscaled(z))
        with np.errstate(all="ignore"):
            return values * factor.reshape(factor.shape + (1,) * (z.ndim - 1))

    def rate(self, z: Array) -> Array:
        return self.derivative(0, z)

    def gradient(self, z: Array) -> Array:
        """Return ∂f/∂z at one point.

        How an absent species acts on the others changes no eigenvalue, so where that derivative
        does not exist (v^0.5 at v = 0) it is given as zero. Other derivatives without a value
        there, such as 0 log 0, are taken as their limits.
        """
        gradient = self.derivative(1, z)
        if not np.isfinite(gradient).all():
            absent, missing = np.flatnonzero(self.absent(z)), ~np.isfinite(gradient)
            nearby = z.copy()
            nearby[absent] = _TRACE
            limits = self.derivative(1, nearby)
            # Where the limit depends on the direction, as for u v/(u + v), there is none.
            nearby[absent] *= 10.0 ** np.arange(absent.size)
            other = self.derivative(1, nearby)
            negligible = _SAME_LIMIT**2 * self.typical_rate
            limits[~np.isclose(limits, other, rtol=_SAME_LIMIT, atol=negligible)] = np.nan
            for j in np.setdiff1d(np.flatnonzero(missing.any(axis=0) & bool(absent.size)), absent):
                shift = _DIFFERENCE * (np.arange(len(z)) == j)
                limits[:, j] = (self.rate(z + shift) - self.rate(z - shift)) / (2 * _DIFFERENCE)
            gradient[missing] = limits[missing]
            gone = np.isin(np.arange(len(z)), absent)
            gradient[missing & np.outer(~gone[: self.n], gone)] = 0.0
            gradient[np.outer(gone[: self.n], ~gone)] = 0.0
        return gradient

    def jacobian(self, z: Array) -> Array:
        return self.gradient(z)[:, : self.n]

    def jacobians(self, points: Array) -> Array:
        """Return the Jacobian at each column, indexed [point, row, column]."""
        jacobians = np.moveaxis(self.derivative(1, points)[:, : self.n], -1, 0)
        for i in np.flatnonzero(~np.isfinite(jacobians).all(axis=(1, 2))):
            jacobians[i] = self.jacobian(points[:, i])
        return jacobians

    def absent(self, z: Array) -> Mask:
        """Return the species that are zero at z and stay so, alone or together, whatever the rest
        do.
        """
        zero = z[: self.n] == 0
        key = zero.tobytes()
        if key not in self._absent:
            # A rate such as u v/(u + v) has no value where both are zero, so ask singly too.
            alone = zero & self.stays_zero if zero.sum() > 1 else np.zeros_like(zero)
            while zero.any():
                probes = self._probes()
                probes[: self.n][zero] = 0.0
                rates = self.rate(probes)
                still = zero & (rates == 0).any(axis=1) & ~np.nan_to_num(rates).any(axis=1)
                if (still == zero).all():
                    break
                zero = still
            self._absent[key] = zero | alone
        return self._absent[key]

    @functools.cached_property
    def stays_zero(self) -> Mask:
        """Whether each species' rate is zero wherever it is zero itself."""
        return np.array([self.absent(row).any() for row in 1 - np.eye(self.n)])

    @functools.cached_property
    def floors(self) -> Array:
        """The density down to which each rate per head, f_i/z_i, can be computed; else NaN.

        A rate such as 1 - exp(-u) is lost to cancellation near zero, and u^0.5 has no rate per
        head there at all.
        """
        floors = np.full(self.n, np.nan)
        for i in np.flatnonzero(self.stays_zero & self.nonnegative):
            probes, per_head = self._probes(), []
            for density in _FLOORS:
                probes[i] = density
                per_head.append(np.nan_to_num(self.rate(probes)[i] / density))
            probes[i] = 0.5
            size = np.abs(per_head[0]).max() + np.abs(np.nan_to_num(self.rate(probes)[i])).max()
            gaps = np.abs(np.diff(per_head, axis=0)).max(axis=1)
            if gaps[0] <= _SAME_PER_HEAD * size:
                floors[i] = _TRACE if gaps[1] <= _SAME_PER_HEAD * size else _FLOORS[0]
        return floors

    @functools.cached_property
    def typical_rate(self) -> float:
        """A typical rate, at the equilibria if possible: elsewhere exp(T) may be of any size."""
        if len(self._equilibria):
            jacobians = self.derivative(1, np.transpose(self._equilibria))[:, : self.n]
            usable = jacobians[..., np.isfinite(jacobians).all(axis=(0, 1))]
            radii = np.abs(np.linalg.eigvals(np.abs(usable).T)).max(axis=1)
            if radii.any():
                return float(np.median(radii[radii > 0]))
        sizes = np.abs(self.derivative(1, self._probes())[:, : self.n]).max(axis=(0, 1))
        return float(np.median(np.nan_to_num(sizes))) or 1.0

    @property
    def examples(self) -> Array:
        """Some points, as columns: the equilibria if any were given."""
        equilibria = self.original._equilibria
        return np.transpose(equilibria) if len(equilibria) else self._probes()

    def _probes(self) -> Array:
        return np.random.default_rng(0).uniform(0.05, 1.0, (len(self.scale), _PROBES))

    def nearest_equilibrium(self, z: Array) -> Array | None:
        """Return the equilibrium that Newton's method reaches from z, with the parameters held."""
        z = z.copy()
        for _ in range(_NEWTON_STEPS):
            try:
                step = np.linalg.solve(self.jacobian(z), -self.rate(z))
            except np.linalg.LinAlgError:
                return None
            z[: self.n] += step
            z[: self.n][self.nonnegative & (z[: self.n] < _ROUND_OFF)] = 0.0
            if np.abs(step).max() < _CONVERGED:
                return z
        return None


class LogChart:
    """Coordinates w in which the ``logged`` species are log z, so that a population stays
    positive and keeps its relative accuracy however low it falls. Shapes are (species, points).
    """

    def __init__(self, field: VectorField, present: Mask) -> None:
        self.field = field
        self.logged = present & np.isfinite(field.floors)

    def state(self, w: Array) -> Array:
        z = w.copy()
        z[self.logged] = np.exp(np.minimum(w[self.logged], _LOG_OVERFLOW))
        return z

    def coordinates(self, z: Array) -> Array:
        w = z.copy()
        w[self.logged] = np.log(np.maximum(z[self.logged], _UNDERFLOW))
        return w

    def rate(self, w: Array, parameters: Array) -> Array:
        """Return w', for parameters as (parameter, 1 or points)."""
        z, stretch = self._point(w, parameters)
        return self.field.rate(z) / stretch[: self.field.n]

    def linearise(self, w: Array, parameters: Array) -> tuple[Array, Array]:
        """Return w' and its derivatives by w and by the parameters."""
        field, logged = self.field, np.flatnonzero(self.logged)
        z, stretch = self._point(w, parameters[:, None])
        rate = field.rate(z) / stretch[: field.n]
        gradient = field.derivative(1, z) * stretch / stretch[: field.n, None]
        gradient[logged, logged] -= rate[logged]
        if not z[: field.n].any(axis=1).all():  # a species is absent: see VectorField.gradient
            gradient = np.nan_to_num(gradient, posinf=0.0, neginf=0.0)
        return rate, gradient

    def _point(self, w: Array, parameters: Array) -> tuple[Array, Array]:
        """Return z, and dz/dw."""
        logged = np.flatnonzero(self.logged)
        z = np.vstack([self.state(w), np.broadcast_to(parameters, (len(parameters), w.shape[1]))])
        z[logged] = np.maximum(z[logged], self.field.floors[logged, None])
        stretch = np.ones_like(z)
        stretch[logged] = z[logged]
        return z, stretch
