"""The one search for the wave that turns unstable first, for any linearisation and many states.

A stationary wave is neutral where det Δ(0, k) = 0, whatever the delays are. An oscillating one is
neutral where a root's real part is zero. Each has a *height*, which is of order one and positive
where the wave grows, and sets in where a summit of that height over the wave vectors passes zero.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim.theory.analysis.family import Array, Complex, Family, Index
from rdsim.theory.analysis.stability import SPLIT, determinants
from rdsim.theory.analysis.wavenumbers import RIPPLES, best_vectors, ripple_step

_REACH = 1e3  # the factor beyond a state's scales up to which k² is sampled
_PER_DECADE = 8  # samples of k²
_LONG = 0.03  # of the least scale: below it the height is nearly linear in k², and needs no samples
_BELOW_SAMPLES = 4.0  # the rise from the first sample to k = 0, at most, over the fall beyond it
_PROMINENT = 1e-11  # a summit that is no higher above its neighbours is round-off
_SLOW_ROW = 1e-3  # of the typical rate: the least size of a row of the determinant
_SPACING = 2e-3  # of the five points of a quartic in log k², whose errors are then near 1e-12
_STENCIL = np.arange(-2.0, 3.0)
_QUARTIC = np.linalg.inv(np.vander(_STENCIL, increasing=True)).T
_TRUSTED = 3.0  # spacings from its centre, within which the quartic stands for the height
_STRIDE = 0.3  # the longest step in log k²
_CLIMBS = 12  # steps at most


class Waves(NamedTuple):
    """Waves of some states. k² is 0 or inf at the ends of the spectrum, and NaN for no wave."""

    at: Index
    height: Array
    k2: Array
    root: Complex
    vector: Array  # (waves, dimension); at an end of the spectrum, one close to it

    def where(self, chosen: NDArray[np.generic]) -> "Waves":
        return Waves(*(part[chosen] for part in self))  # type: ignore[arg-type,index]


@dataclass(frozen=True)
class OnsetSearch:
    """Searches for ``turing`` waves, which are stationary, or for oscillating ones: ``wave``.

    Attributes:
        rate: A typical rate of the kinetics.
        laws: How many totals are conserved. Each gives a root that falls like k².
        long_k2: Below this k², that fall is divided out.
        has_mean: Whether a mean parts the uniform mode from the longest waves.
    """

    rate: float
    laws: int = 0
    long_k2: float = 1.0
    has_mean: bool = False

    def heights(
        self, kind: str, family: Family, at: Index, k: Array, guess: Complex | None = None
    ) -> tuple[Array, Complex]:
        """Return the height and the root of wave vectors. A ``guess`` says which root to follow."""
        k2 = (k * k).sum(axis=-1)
        fades = self.laws and not self.has_mean
        fading = np.where(k2 > 0, k2 / (k2 + self.long_k2), 1.0) if fades else 1.0
        with np.errstate(all="ignore"):
            if kind == "turing":
                steady = family.matrices(at, k).sum(axis=-3).real
                depth = determinants(-steady / self._rows(family, at, k2)[..., None])
                return np.asarray(-depth / fading**self.laws), np.zeros(depth.shape, complex)
            if guess is None:
                root = leading_oscillation(family.roots(at, k), family.is_real)
            else:
                root = family.pair_near(at, k, guess)
            return root.real / self.rate / fading, root

    def highest(self, kind: str, family: Family) -> Waves:
        """Return the highest summit of each state, or a height of −1 if it has none."""
        found, count = self.summits(kind, family), len(family)
        nothing = np.full(count, np.nan)
        vectors = np.zeros((count, family.dimension))
        best = Waves(np.arange(count), np.full(count, -1.0), nothing, nothing + 0j, vectors)
        rising = found.where(np.argsort(found.height))
        for column, values in zip(best[1:], rising[1:], strict=True):
            column[rising.at] = values  # of a repeated index, the last one stays
        return best

    def summits(self, kind: str, family: Family, enough: float = np.inf) -> Waves:
        """Return every summit that is a pattern's. Those far from zero are only sampled.

        With delays, a state's likeliest wave stands for them all if it is higher than ``enough``.
        """
        k2 = self._samples(family)
        wanted = np.isfinite(k2)
        if kind == "wave" and family.is_delayed and not family.axes:
            wanted, likeliest = _may_grow(family, k2)
            tried = np.flatnonzero(np.isfinite(likeliest + enough))
            early = self._along(kind, family, tried, likeliest[tried])
            early = early.where(early.height > enough)
            wanted[early.at] = False
            parts: Any = zip(early, self._among(kind, family, k2, wanted), strict=True)
            return Waves._make(np.concatenate(pair) for pair in parts)
        return self._among(kind, family, k2, wanted)

    def _among(self, kind: str, family: Family, k2: Array, wanted: NDArray[np.bool_]) -> Waves:
        """Return the summits among the ``wanted`` samples."""
        (at, column), last = np.nonzero(wanted), np.isfinite(k2).sum(axis=1) - 1
        sampled = self._along(kind, family, at, k2[wanted])
        table = np.full((len(family), k2.shape[1] + 4), np.nan)
        table[at, column + 2] = sampled.height
        around = table[at[:, None], column[:, None] + np.arange(5)]
        here, is_first, is_last = sampled.height, column == 0, column == last[at]
        with np.errstate(invalid="ignore"):
            drop = here - np.fmin.reduce(around, axis=1)
            is_top = (is_first | (here > around[:, 1])) & (is_last | (here >= around[:, 3]))
        is_top &= np.isfinite(here) & (drop > _PROMINENT)
        sampled.k2[is_first], sampled.k2[is_last] = 0.0, np.inf
        reach = drop * np.where(is_first, _BELOW_SAMPLES, 1.0)  # how much higher it may be
        close = np.flatnonzero(is_top & ~is_last & (np.abs(here) < reach))
        climbed = self.climb(kind, family, at[close], k2[wanted][close], sampled.root[close])
        arrived = np.isfinite(climbed.k2) & (self._oscillates(family, climbed) | (kind != "wave"))
        for values, better in zip(sampled, climbed.where(arrived), strict=True):
            values[close[arrived]] = better
        return sampled.where(is_top & ((sampled.k2 > 0) | bool(self.laws or self.has_mean)))

    def climb(self, kind: str, family: Family, at: Index, k2: Array, root: Complex) -> Waves:
        """Return the summits uphill of some waves, by Newton's method on quartics in log k²."""
        shift = _LONG * scales(family)[0][at]  # which keeps k = 0 within reach
        floor, place, count = np.log(shift), np.log(k2 + shift), len(at)
        nothing, vectors = np.full(count, np.nan), np.zeros((count, family.dimension))
        found = Waves(at, nothing.copy(), nothing, np.array(root, complex), vectors)
        active = np.arange(count)
        for _ in range(_CLIMBS if count else 0):
            centre = np.maximum(place[active], floor[active] + _TRUSTED * _SPACING)
            trials = np.exp(centre[:, None] + _SPACING * _STENCIL) - shift[active, None]
            rows = np.repeat(active, len(_STENCIL))
            seen = self._along(kind, family, at[rows], trials.ravel(), found.root[rows])
            heights, roots = (x.reshape(trials.shape) @ _QUARTIC for x in (seen.height, seen.root))
            place[active] = np.maximum(centre + _SPACING * _ascent(heights), floor[active])
            offset = (place[active] - centre) / _SPACING
            is_done = (np.abs(offset) <= _TRUSTED) | ((place == floor)[active] & (offset > -4))
            powers = np.where(is_done, offset, 0.0)[:, None] ** np.arange(len(_STENCIL))
            found.height[active] = (heights * powers).sum(axis=1)
            found.root[active] = (roots * powers).sum(axis=1)
            summit = shift[active] * np.expm1(place[active] - floor[active])
            found.k2[active[is_done]] = summit[is_done]
            stretch = np.sqrt(np.where(summit > 0, summit / trials[:, 2], 1.0))
            vectors[active] = seen.vector[2 :: len(_STENCIL)] * stretch[:, None]
            active = active[~is_done & np.isfinite(found.height[active])]
            if not active.size:
                break
        return found

    def _oscillates(self, family: Family, waves: Waves) -> NDArray[np.bool_]:
        return np.asarray((waves.root.imag > SPLIT * self.rate) | (not family.is_real))

    def _along(
        self, kind: str, family: Family, at: Index, k2: Array, guess: Complex | None = None
    ) -> Waves:
        """Return the wave of each k² in its highest direction."""
        vectors = best_vectors(
            family, np.sqrt(k2), lambda rows, k: self.heights(kind, family, at[rows, None], k)[0]
        )
        height, root = self.heights(kind, family, at, vectors, None if family.axes else guess)
        return Waves(at, height, k2.copy(), root, vectors)

    def _rows(self, family: Family, at: Index, k2: Array) -> Array:
        """Return a size for each row of the matrix that is smooth in k and knows no units."""
        sizes = _sizes_by_order(family)
        own = _loops(sizes.pop(0))
        rows = np.where(own > 0, own + _SLOW_ROW * self.rate, self.rate)[at]
        for order, size in sizes.items():
            rows = rows + np.diagonal(size, axis1=1, axis2=2)[at] * k2[..., None] ** (order / 2)
        return np.asarray(rows)

    def _samples(self, family: Family) -> Array:
        """Return rising k², indexed [state, sample], and then NaN: evenly spread in the logarithm,
        and evenly in k over a kernel's lobes.
        """
        least, greatest = scales(family)
        steepest = max(2, *(term.order for term in family.terms))
        ends = np.log10([_LONG * least, greatest * _REACH ** (2 / steepest)]) * _PER_DECADE
        steps = np.floor(ends[0])[:, None] + np.arange(
            math.ceil(np.ptp(ends, axis=0).max(initial=0)) + 2
        )
        parts = [np.where(steps < ends[1][:, None] + 1, 10 ** (steps / _PER_DECADE), np.nan)]
        for kernel in family.kernels.values():
            parts.append(np.outer(ripple_step(kernel), np.arange(1.0, RIPPLES + 1)) ** 2)
        k2 = np.hstack(parts)
        return np.sort(np.where(np.isfinite(k2), k2, np.nan), axis=1)


def leading_oscillation(roots: Complex, is_real: bool) -> Complex:
    """Return the rightmost root that oscillates, or else the second, into which a pair turns."""
    if not is_real:
        return roots[..., 0]
    oscillates = roots.imag > SPLIT * np.abs(roots)
    first = np.where(
        oscillates.any(axis=-1), oscillates.argmax(axis=-1), min(1, roots.shape[-1] - 1)
    )
    return np.take_along_axis(roots, first[..., None], -1)[..., 0]


def scales(family: Family) -> tuple[Array, Array]:
    """Return each state's least and greatest k² at which terms of two orders are of one size."""
    terms = _sizes_by_order(family)
    sizes = {order: _loops(size) for order, size in terms.items()}
    with np.errstate(all="ignore"):
        for order in terms.keys() - {0}:
            # What acts across species, as taxis does, has a size only with the way back.
            across = (terms[order] * terms[0].mT).sum(axis=2) / sizes[0].max(axis=1)[:, None]
            sizes[order] = np.where(sizes[order].any(axis=1, keepdims=True), sizes[order], across)
        found = [
            (sizes[low][:, :, None] / sizes[high][:, None]).reshape(len(family), family.species**2)
            ** (2 / (high - low))
            for low, high in itertools.combinations(sorted(sizes), 2)
        ]
        found += [kernel.reach()[:, None] ** -2.0 for kernel in family.kernels.values()]
    table = np.hstack([np.zeros((len(family), 1)), *found])
    table[~((table > 0) & (table < np.inf))] = np.nan
    least, greatest = (np.nan_to_num(f.reduce(table, axis=1), nan=1.0) for f in (np.fmin, np.fmax))
    return least, greatest


def _sizes_by_order(family: Family) -> dict[int, Array]:
    orders = np.array([term.order for term in family.terms])
    sizes = np.abs(family.coefficients)
    sizes[:, [term.is_mean for term in family.terms]] = 0.0  # which no wave feels
    return {order: sizes[:, orders == order].sum(axis=1) for order in set(orders.tolist())}


def _loops(sizes: Array) -> Array:
    """Return how strongly each species acts on itself, directly or by way of one other."""
    return np.asarray(np.sqrt(sizes * sizes.mT).sum(axis=2))


def _may_grow(family: Family, k2: Array) -> tuple[NDArray[np.bool_], Array]:
    """Return the samples whose roots are worth finding: those that may grow, or come nearest to it,
    and their neighbours. Also the k² of each state that may grow fastest, or NaN.
    """
    at, column = np.nonzero(np.isfinite(k2))
    bounds = np.full((len(k2), k2.shape[1] + 2), np.inf)
    vectors = np.sqrt(k2[at, column, None]) * np.eye(family.dimension)[0]
    bounds[at, column + 1] = family.growth_bound(at, vectors)
    inner = bounds[:, 1:-1]
    with np.errstate(invalid="ignore"):  # a top that is within its own prominence of zero
        lower = np.minimum(bounds[:, :-2], bounds[:, 2:])
        is_top = (inner > np.maximum(bounds[:, :-2], bounds[:, 2:])) & (2 * inner > lower)
    near = np.isfinite(inner) & ((inner > 0) | is_top)
    padded = np.pad(near, ((0, 0), (1, 1)))
    rates = np.where(np.isfinite(inner), inner, -np.inf)
    likeliest = np.where(
        rates.max(axis=1) > 0, k2[np.arange(len(k2)), rates.argmax(axis=1)], np.nan
    )
    return np.isfinite(k2) & (near | padded[:, :-2] | padded[:, 2:]), likeliest


def _ascent(quartics: Array) -> Array:
    """Return the step towards each quartic's maximum, in spacings."""
    _, a, b, c, d = quartics.T
    longest = _STRIDE / _SPACING
    with np.errstate(all="ignore"):
        t = np.clip(np.where(b < 0, -a / (2 * b), np.sign(a) * longest), -longest, longest)
        slope, bend = a + t * (2 * b + t * (3 * c + 4 * d * t)), 2 * b + t * (6 * c + 12 * d * t)
        correction = slope / bend
        return np.where((bend < 0) & (np.abs(correction) < np.abs(t) / 2), t - correction, t)
