"""The linearisations about many uniform states at once, as along a curve or over a lattice.

Methods take wave vectors in shape (..., dimension) and ``at``, the index of each one's state.
"""

import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim.model.radial_kernels import RadialKernel
from rdsim.model.radial_transforms import tabulated
from rdsim.theory.analysis.delay_roots import growth_bound, polish, rightmost_roots
from rdsim.theory.analysis.stability import eigenvalues, leading_first
from rdsim.theory.analysis.wave_matrix import Symmetry, operator_factors
from rdsim_kernels.trees import Tree

Array = NDArray[np.float64]
Complex = NDArray[np.complex128]
Index = NDArray[np.intp]

_MANY = 200  # wavenumbers, from which a transform is worth tabulating
_NO_DELAY = 1e-10  # a delay times the greatest rate, below which it is left out


class Operators(NamedTuple):
    """A product of operators, applied to one species."""

    species: int = 0
    slopes: tuple[int, ...] = ()  # the axis of each first derivative
    laplacians: int = 0
    kernels: tuple[str, ...] = ()
    is_mean: bool = False
    delay: Tree | None = None

    @property
    def order(self) -> int:
        return len(self.slopes) + 2 * self.laplacians


class Kernels(NamedTuple):
    """One kernel at each state: ``shapes[which]``, widened by the factor ``stretch``."""

    shapes: list[RadialKernel | None]  # None where the formula is no kernel
    which: Index
    stretch: Array

    def transform(self, at: Index, k: Array) -> Array:
        which, k = np.broadcast_arrays(self.which[at], k * self.stretch[at])
        values = np.full(k.shape, np.nan)
        for i, shape in enumerate(self.shapes):
            chosen = (which == i) & np.isfinite(k)
            if shape and chosen.any():
                is_many = chosen.sum() > _MANY
                values[chosen] = (
                    tabulated(shape.transform, k[chosen]) if is_many else shape.transform(k[chosen])
                )
        return values

    def reach(self, share: float = 0.5) -> Array:
        """Return the distance beyond which lies this share of the weight, at each state."""
        reaches = [shape.reach(share) if shape else np.nan for shape in self.shapes]
        return np.where(self.stretch > 0, np.array(reaches)[self.which] * self.stretch, np.nan)


@dataclass(frozen=True, eq=False)
class Family(Symmetry):
    """A disturbance a exp(i k·x + λt) of each state obeys Δ(λ, k) a = 0.

    Attributes:
        terms: The operators of each. The first has none.
        coefficients: Indexed [state, term, row, column].
        delays: Indexed [state, delay], in the order in which the operators first name them.
        kernels: By name.
        dimension: Of space.
    """

    terms: tuple[Operators, ...]
    coefficients: Array
    delays: Array
    kernels: Mapping[str, Kernels]
    dimension: int

    def __len__(self) -> int:
        return len(self.coefficients)

    @property
    def species(self) -> int:
        return int(self.coefficients.shape[-1])

    @property
    def is_delayed(self) -> bool:
        return bool(self.delays.shape[1])

    def plus(self, operators: Operators, coefficients: Array) -> "Family":
        """Return the family with one more term."""
        table = np.concatenate([self.coefficients, coefficients[:, None]], axis=1)
        return replace(self, terms=(*self.terms, operators), coefficients=table)

    def matrices(self, at: Index, k: Array) -> NDArray[np.number]:
        """Return A0(k), then Aj(k) for each delay, in shape (..., 1 + delays, species, species)."""
        length = np.sqrt((k * k).sum(axis=-1))
        transforms = {name: kernel.transform(at, length) for name, kernel in self.kernels.items()}
        factors = operator_factors(self.terms, k, transforms)
        shape = np.broadcast_shapes(np.shape(at), length.shape)
        result = np.zeros((*shape, 1 + self.delays.shape[1], *[self.species] * 2), factors.dtype)
        with np.errstate(invalid="ignore"):
            for term, place in enumerate(self._places):
                factor = factors[term][..., None, None]
                # A derivative's coefficient may have no value where the uniform mode has one.
                part = np.where(factor == 0, 0.0, factor * self.coefficients[at, term])
                result[..., place, :, :] += part
        return result

    def characteristic(self, at: Index, k: Array, root: Complex) -> tuple[Complex, Complex]:
        """Return Δ = λ − A0 − Σ Aj exp(−λ τj), and its derivative by λ."""
        matrices, delays = self.matrices(at, k), self.delays[at][..., None, None]
        exponent, identity = root[..., None, None], np.eye(self.species)
        past = matrices[..., 1:, :, :] * np.exp(-exponent[..., None] * delays)
        matrix = exponent * identity - matrices[..., 0, :, :] - past.sum(axis=-3)
        return matrix, identity + (past * delays).sum(axis=-3)

    def roots(self, at: Index, k: Array, count: int = 0) -> Complex:
        """Return the roots, the leading one first, or NaN. With delays they are the rightmost
        ``count``, and at least two more than the species; −inf stands for any not found.
        """
        matrices, delays, shape = self._flat(at, k)
        count = max(count, self.species + 2) if self.is_delayed else self.species
        sizes = np.abs(matrices).max(axis=(1, 2, 3), initial=0.0)
        finite = np.isfinite(sizes) & np.isfinite(delays).all(axis=1)
        delayed = finite & (sizes * delays.max(axis=1, initial=0.0) > _NO_DELAY)
        roots = np.where(finite[:, None], np.full(count, complex(-np.inf)), np.nan)
        values = eigenvalues(matrices[finite & ~delayed].sum(axis=1))
        roots[finite & ~delayed, : self.species] = leading_first(values)
        if delayed.any():
            roots[delayed] = rightmost_roots(
                matrices[delayed], delays[delayed], count, leading_only=True
            )
        return roots.reshape(*shape, count)

    def growth_bound(self, at: Index, k: Array) -> Array:
        """Return a number that is negative if no root with the delays can grow."""
        matrices, delays, shape = self._flat(at, k)
        return growth_bound(matrices, delays).reshape(shape)

    def root_near(self, at: Index, k: Array, guess: Complex) -> Complex:
        """Return the root that Newton's method reaches from a guess, far quicker than `roots`."""
        matrices, delays, shape = self._flat(at, k)
        starts = np.broadcast_to(guess, shape).reshape(-1, 1).astype(complex)
        roots = polish(matrices, delays, starts).reshape(shape)
        return np.where(np.isfinite(roots), roots, np.nan)

    def pair_near(self, at: Index, k: Array, guess: Complex) -> Complex:
        """Follow an oscillation. Where a pair has turned real it goes on as their mean, with half
        their gap as a negative frequency, so that a curve can be followed to its end.
        """
        if self.is_delayed or (k.any() and not self.is_real):
            return self.root_near(at, k, guess)
        pairs = self.roots(at, k)[..., list(itertools.combinations(range(self.species), 2))]
        mean, square = pairs.mean(axis=-1), -((np.diff(pairs)[..., 0] / 2) ** 2)
        guess = np.asarray(guess)[..., None]
        frequency = np.sqrt(guess.imag * np.abs(guess.imag) + 0j)
        found = np.sqrt(square.real + 0j)
        best = (np.abs(mean - guess.real) + np.abs(found - frequency)).argmin(axis=-1)
        roots = mean.real + 1j * (found.real - found.imag)
        return np.take_along_axis(roots, best[..., None], -1)[..., 0]

    def _flat(self, at: Index, k: Array) -> tuple[NDArray[np.number], Array, tuple[int, ...]]:
        matrices = self.matrices(at, k)
        shape = matrices.shape[:-3]
        delays = self.delays[np.broadcast_to(at, shape).ravel()]
        return matrices.reshape(-1, *matrices.shape[-3:]), delays, shape

    @functools.cached_property
    def _places(self) -> list[int]:
        delays = list(dict.fromkeys(term.delay for term in self.terms))
        return [delays.index(term.delay) for term in self.terms]
