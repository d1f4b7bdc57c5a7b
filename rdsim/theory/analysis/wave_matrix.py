"""The equations linearised about a uniform state: a matrix for each wave vector and each delay.

A disturbance a exp(i k·x + λt) obeys λ a = (A0(k) + Σ Aj(k) exp(−λ τj)) a. Every operator is a
factor on such a wave: i k along an axis, −k², a kernel's transform, or for a mean 1 at k = 0 and
otherwise 0. Only numbers are kept here, so a process without SymPy can be handed one.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rdsim.model.radial_kernels import RadialKernel
from rdsim.theory.analysis.delay_roots import finds_all_growing, rightmost_roots
from rdsim.theory.analysis.stability import SPLIT, leading_first, spectrum

Array = NDArray[np.float64]
Complex = NDArray[np.complex128]

_FEWEST_ROOTS = 4  # that are found for the uniform mode with a delay
_MOST_ROOTS = 64  # up to which more are sought while all of them grow
_ROUND_OFF = 1e-13  # of a real part over its root's size, or of a distance over a kernel's reach
_PHASE_PER_PANEL = 4.0  # radians of a wave that one panel of the quadrature can integrate
_MOST_SPLITS = 64  # of a panel


class Term(NamedTuple):
    """A constant matrix, and the operators that it multiplies."""

    matrix: Array
    slopes: tuple[int, ...] = ()  # the axis of each first derivative
    laplacians: int = 0
    kernels: tuple[RadialKernel, ...] = ()
    is_mean: bool = False
    delay: float = 0.0

    @property
    def order(self) -> int:
        return len(self.slopes) + 2 * self.laplacians

    @property
    def is_local(self) -> bool:
        return not (self.kernels or self.is_mean or self.delay)


class Symmetry:
    """What a linearisation's operators say about its waves, whatever their coefficients are."""

    terms: Sequence[Any]

    @property
    def axes(self) -> list[int]:
        """The axes that have a first derivative. Without any, all directions are alike."""
        return sorted({axis for term in self.terms for axis in term.slopes})

    @property
    def odd_axes(self) -> list[int]:
        """The axes along which the two ways differ, as in a current."""
        return [a for a in self.axes if any(term.slopes.count(a) % 2 for term in self.terms)]

    @property
    def is_real(self) -> bool:
        """Whether the matrices of real wave vectors are, as they are not in a current."""
        return not any(len(term.slopes) % 2 for term in self.terms)

    @property
    def has_mean(self) -> bool:
        """Whether the uniform mode differs from the longest waves."""
        return any(term.is_mean for term in self.terms)


@dataclass(frozen=True, eq=False)
class WaveMatrix(Symmetry):
    """The linearisation. Wave vectors have the shape (..., dimension), and may be complex.

    Attributes:
        terms: The first has no operator, and no other is zero.
        dimension: Of space.
    """

    terms: tuple[Term, ...]
    dimension: int

    @property
    def species(self) -> int:
        """How many there are."""
        return len(self.terms[0].matrix)

    @functools.cached_property
    def delays(self) -> Array:
        """The different delays above zero, in rising order."""
        return np.unique([term.delay for term in self.terms if term.delay > 0])

    @property
    def kernels(self) -> list[RadialKernel]:
        """The kernels that take part."""
        return list(dict.fromkeys(kernel for term in self.terms for kernel in term.kernels))

    @property
    def is_finite(self) -> bool:
        """Whether every entry has a value."""
        return all(np.isfinite(term.matrix).all() for term in self.terms)

    @property
    def still(self) -> "WaveMatrix":
        """The matrix without the derivatives, which the uniform mode does not feel."""
        return replace(self, terms=tuple(term for term in self.terms if not term.order))

    @property
    def diffusion(self) -> Array | None:
        """D, if the matrix is J − k² D."""
        if not all(t.is_local and not t.slopes and t.laplacians <= 1 for t in self.terms):
            return None
        return sum((t.matrix for t in self.terms if t.laplacians), 0 * self.terms[0].matrix)

    def matrices(self, k: ArrayLike) -> NDArray[np.number]:
        """Return A0(k), then Aj(k) for each of `delays`, in shape (..., 1 + delays, species,
        species).
        """
        factors = self._factors(np.asarray(k))
        shape = (*factors.shape[1:], 1 + len(self.delays), self.species, self.species)
        result = np.zeros(shape, dtype=factors.dtype)
        for term, factor in zip(self.terms, factors, strict=True):
            place = 1 + int(np.searchsorted(self.delays, term.delay)) if term.delay > 0 else 0
            result[..., place, :, :] += factor[..., None, None] * term.matrix
        return result

    def matrix(self, k: ArrayLike) -> NDArray[np.number]:
        """Return their sum, which is all there is without a delay, and what a steady wave feels."""
        return np.asarray(self.matrices(k).sum(axis=-3))

    def sizes(self, k: ArrayLike) -> Array:
        """Return the sum of the terms' absolute values, in the shape of `matrix`."""
        entries = np.abs([term.matrix for term in self.terms])
        return np.asarray(np.tensordot(np.abs(self._factors(np.asarray(k))), entries, (0, 0)))

    def roots(self, k: ArrayLike, count: int | None = None) -> Complex:
        """Return the rightmost λ, in shape (..., count), the leading one first.

        NaN without a matrix.

        Without a delay they are all the eigenvalues. With one, ``count`` is by default the number
        of species but at least two, and −inf stands for any that were not found.
        """
        with np.errstate(invalid="ignore", over="ignore"):
            matrices = self.matrices(k)
        flat = matrices.reshape(-1, *matrices.shape[-3:])
        finite = np.isfinite(flat).all(axis=(1, 2, 3))
        count = (count or max(self.species, 2)) if len(self.delays) else self.species
        roots = np.full((len(flat), count), complex(np.nan))
        if len(self.delays) and finite.any():
            roots[finite] = rightmost_roots(flat[finite], self.delays, count)
        elif finite.any():
            roots[finite] = leading_first(np.linalg.eigvals(flat[finite, 0]).astype(complex))
        return roots.reshape(*matrices.shape[:-3], count)

    def leading(self, k: ArrayLike) -> Complex:
        """Return the rightmost λ of each wave vector.

        Crests move along k at the speed −Im λ/|k|.
        """
        return self.roots(k)[..., 0]

    def growing_roots(self, k: ArrayLike) -> Complex:
        """Return every root of one wave vector that does not decay, and some that do. Pairs are
        whole.
        """
        count = max(self.species, _FEWEST_ROOTS)
        while True:
            roots = self.roots(k, count)
            if not (len(self.delays) and roots[-2].real >= 0 and count < _MOST_ROOTS):
                break
            count *= 2
        roots = roots[np.isfinite(roots)]
        is_split = len(self.delays) and self.is_real and roots.size and roots[-1].imag > 0
        return roots[:-1] if is_split else roots

    @functools.cached_property
    def uniform(self) -> Complex:
        """The roots at k = 0, with parts that are only round-off set to zero."""
        zero = np.zeros(self.dimension)
        still = self.still
        undelayed = spectrum(still.matrix(zero))
        if not len(still.delays):
            return undelayed
        roots = still.growing_roots(zero)
        # Zero is a root whatever the delays are, or never.
        nearest = np.argsort(np.abs(roots))[: (undelayed == 0).sum()]
        size = np.abs(np.linalg.eigvals(still.sizes(zero))).max()
        roots[nearest[np.abs(roots[nearest]) < SPLIT * size]] = 0
        roots.real[np.abs(roots.real) < _ROUND_OFF * np.abs(roots)] = 0
        return leading_first(roots)

    def resolves(self, k: ArrayLike) -> bool:
        """Return whether `roots` is sure to find every growing root of these wave vectors."""
        matrices = self.matrices(k)
        flat = matrices.reshape(-1, *matrices.shape[-3:])
        return not len(self.delays) or finds_all_growing(flat, self.delays)

    def block(self, among: NDArray[np.bool_]) -> "WaveMatrix":
        """Return the rows and columns of some species."""
        cut = [term._replace(matrix=term.matrix[np.ix_(among, among)]) for term in self.terms]
        return wave_matrix(cut, self.dimension)

    def _factors(self, k: NDArray[np.number]) -> NDArray[np.number]:
        """Return each term's factor, indexed [term, ...]."""
        k2 = (k * k).sum(axis=-1)
        return operator_factors(
            self.terms, k, {each: _transform(each, k2) for each in self.kernels}
        )


def operator_factors(
    terms: Sequence[Any], k: NDArray[np.number], transforms: Mapping[Any, NDArray[np.number]]
) -> NDArray[np.number]:
    """Return the factor of each term's operators on wave vectors, indexed [term, ...]."""
    k2 = (k * k).sum(axis=-1)
    factors = np.array(
        [
            (-k2) ** term.laplacians
            * math.prod(1j * k[..., axis] for axis in term.slopes)
            * math.prod(transforms[kernel] for kernel in term.kernels)
            * (k2 == 0 if term.is_mean else 1.0)
            for term in terms
        ]
    )
    return factors if np.iscomplexobj(factors) and factors.imag.any() else factors.real


def wave_matrix(terms: Sequence[Term], dimension: int) -> WaveMatrix:
    """Make the matrix without the terms that vanish. The first has no operator."""
    return WaveMatrix((terms[0], *(term for term in terms[1:] if term.matrix.any())), dimension)


def _transform(kernel: RadialKernel, k2: NDArray[np.number]) -> NDArray[np.number]:
    """Continue a kernel's transform to the complex k of a wave that fades along its way."""
    k, place = np.unique(np.sqrt(k2.astype(complex)), return_inverse=True)
    if not k.imag.any():
        values = kernel.transform(k.real)
    elif not k.real.any():
        values = kernel.moment_generating(k.imag)
    else:
        from scipy.special import jv

        whole = kernel.panels.where(kernel.panels.high > _ROUND_OFF * kernel.reach())
        parts = np.ceil(np.abs(k).max() * whole.half_width / _PHASE_PER_PANEL)
        panels = whole.split(np.minimum(parts, _MOST_SPLITS).astype(int))
        shares = kernel.shares(panels).ravel()
        x = np.multiply.outer(k, panels.nodes.ravel()[shares != 0])
        if kernel.dimension == 2:
            mean = jv(0, x)
        else:
            mean = np.cos(x) if kernel.dimension == 1 else np.sinc(x / np.pi)
        values = mean @ shares[shares != 0]
    return np.asarray(values[place].reshape(np.shape(k2)))
