"""The cubic terms of normal forms, for any equation and any critical waves.

With B and C the equation's second and third derivatives, Δ(λ, k) φ = 0, ψ Δ = 0 and ψ Δ′ φ = 1,
three waves a, b and c drive a critical one with the sum of their wave vectors and roots by

    ψ [C(a, b, c) + B(a, w_bc) + B(b, w_ca) + B(c, w_ab)],   Δ(λa + λb, ka + kb) w_ab = B(a, b).

A cosine between walls is a sum of plane waves, and its coefficient the sum over all such triples.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from rdsim.theory.analysis.family import Array, Complex, Family
from rdsim.theory.analysis.kinetics import Kinetics
from rdsim.theory.analysis.linear_terms import linear_terms
from rdsim.theory.analysis.multilinear import PlaneWaves, multilinear_form

_ROUND_OFF = 1e-11  # of the terms of a sum, or of the longest wave vector
_RESONANT = 1e-9  # of the typical rate: a harmonic that is damped less is critical itself
_SAME_DIRECTION = 1e-9  # radians


class Mode(NamedTuple):
    """A φ exp(λt) times the mean of some plane waves, and the conjugate unless that is real."""

    shape: Complex  # φ, indexed [state, species]
    adjoint: Complex  # ψ
    vectors: Array  # indexed [wave, state, axis]
    root: Complex
    is_real: bool = False

    @property
    def conjugate(self) -> "Mode":
        parts = self.shape.conj(), self.adjoint.conj(), -self.vectors, self.root.conj()
        return Mode(*parts, self.is_real)


class Expansion:
    """The equations about the states of a family, which are ``points`` with the free parameters.

    Every result has an entry for each state, which is NaN at a kink or a resonance.
    """

    def __init__(self, kinetics: Kinetics, points: Array, family: Family, rate: float) -> None:
        scenario, self._family, self._rate = kinetics.scenario, family, rate
        names = [("species", i) for i in range(family.species)]
        names += [("parameter", name) for name in kinetics.free]  # type: ignore[misc]
        self._values: dict[Any, Any] = {
            ("volume",): scenario.domain.volume if scenario.domain else 1.0,
            **scenario.parameter_leaves,
            **dict(zip(names, points, strict=True)),
        }
        self._trees, self._absent = linear_terms(kinetics).trees, points[: family.species].T == 0
        self._states = np.arange(len(family))

    @np.errstate(all="ignore")
    def mode(
        self, vector: Array, root: Complex, walls: Sequence[int] = (), stands: bool = False
    ) -> Mode:
        """Return the mode of a wave vector and its root, with |φ| = 1.

        It is a cosine between ``walls``. Along the other axes it travels, unless it ``stands``.
        """
        matrix, slope = self._family.characteristic(self._states, vector, root)
        shape, adjoint = (_null_vectors(m) for m in (matrix, matrix.mT))
        adjoint = adjoint / np.einsum("si,sij,sj->s", adjoint, slope, shape)[:, None]
        moves = np.asarray(vector.any(axis=0))
        is_free = moves & ~np.isin(np.arange(len(moves)), walls)
        flips = [np.arange(len(moves)) == axis for axis in walls if moves[axis]]
        vectors = vector[None]
        for flip in flips + [is_free] * bool(stands and is_free.any()):
            vectors = np.concatenate([vectors, np.where(flip, -vectors, vectors)])
        is_real = not root.imag.any() and (stands or not is_free.any())
        return Mode(self._cleaned(shape, self._states), adjoint, vectors, root, is_real)

    def saturation(self, a: Mode) -> Array:
        """Return c in A′ = μA + c |A|² A: negative if the mode's onset is supercritical."""
        return _real_sum(self.cubic(a, a, a.conjugate)) / (6 if a.is_real else 2)

    def coupling(self, a: Mode, b: Mode) -> Array:
        """Return c in A′ = μA + c |B|² A."""
        return _real_sum(self.cubic(a, b, b.conjugate)) / (2 if b.is_real else 1)

    @np.errstate(all="ignore")
    def quadratic(self, a: Mode, b: Mode, c: Mode) -> tuple[Array, Array]:
        """Return how strongly the plane waves b and c drive a, and the size of the terms."""
        waves = [PlaneWaves(mode.shape, mode.vectors[0], mode.root) for mode in (b, c)]
        terms = a.adjoint * self._form(self._states, *waves)
        return terms.sum(axis=1).real, np.abs(terms).sum(axis=1)

    @np.errstate(all="ignore")
    def cubic(self, a: Mode, b: Mode, c: Mode, resonant: Mode | None = None) -> Complex:
        """Return the terms by which three modes drive the first, indexed [term, state].

        They are those of C, w_bc, w_ca and w_ab. If a and b force the critical wave ``resonant``,
        only its damped part counts.
        """
        modes, count = (a, b, c), len(self._states)
        triples = np.array([*itertools.product(*(range(len(mode.vectors)) for mode in modes))])
        totals = sum(mode.vectors[column] for mode, column in zip(modes, triples.T, strict=True))
        misses = np.nan_to_num(np.abs(totals - a.vectors[0])).max(axis=(1, 2))
        longest = max(np.nan_to_num(np.abs(mode.vectors)).max() for mode in modes)
        triples = triples[misses <= _ROUND_OFF * longest]
        at = np.tile(self._states, len(triples))
        waves = [
            PlaneWaves(mode.shape[at], np.concatenate(mode.vectors[column]), mode.root[at])
            for mode, column in zip(modes, triples.T, strict=True)
        ]
        forms = [self._form(at, *waves)]
        for i in range(3):
            forced = self._forced(at, waves[i - 2], waves[i - 1], resonant if i == 2 else None)
            forms.append(self._form(at, waves[i], forced))
        terms = (np.array(forms) * a.adjoint[at]).sum(axis=2).reshape(4, -1, count)
        return np.asarray(terms.sum(axis=1) / (len(b.vectors) * len(c.vectors)))

    def _form(self, at: np.ndarray, *waves: PlaneWaves) -> Complex:
        return multilinear_form(self._trees, self._values, self._family, at, waves)

    def _forced(
        self, at: np.ndarray, a: PlaneWaves, b: PlaneWaves, resonant: Mode | None
    ) -> PlaneWaves:
        vector, root, force = a.vector + b.vector, a.root + b.root, self._form(at, a, b)
        matrix, slope = self._family.characteristic(at, vector, root)
        if resonant:
            along = (slope @ resonant.shape[at, :, None])[..., 0]
            force = force - along * (resonant.adjoint[at] * force).sum(axis=1, keepdims=True)
            matrix = matrix + self._rate * along[..., None] * resonant.adjoint[at, None] @ slope
        regular = np.asarray(np.isfinite(matrix).all(axis=(1, 2)))
        # A double zero, as at a Bogdanov-Takens point, is split widely by round-off.
        regular[regular] = np.linalg.slogdet(matrix[regular]).sign != 0
        damping = np.abs(np.linalg.eigvals(matrix[regular])).min(axis=1)
        regular[regular] = damping > _RESONANT * self._rate
        response = np.where(force.any(axis=1, keepdims=True), np.nan, force)
        response[regular] = np.linalg.solve(matrix[regular], force[regular, :, None])[..., 0]
        return PlaneWaves(self._cleaned(response, at), vector, root)

    def _cleaned(self, amplitudes: Complex, at: np.ndarray) -> Complex:
        """Take round-off out of the absent species, whose rates need not be smooth."""
        sizes = np.abs(amplitudes)
        is_nil = self._absent[at] & (sizes < _ROUND_OFF * sizes.max(axis=1, keepdims=True))
        return np.where(is_nil, 0.0, amplitudes)


def criticality(coefficient: float) -> str:
    """Name an onset by the sign of its cubic coefficient."""
    if abs(coefficient) > 0:
        return "supercritical" if coefficient < 0 else "subcritical"
    return "degenerate"


def _null_vectors(matrices: Complex) -> Complex:
    """Return unit null vectors whose largest entry is real; NaN without a matrix."""
    finite = np.isfinite(matrices).all(axis=(1, 2))
    values, vectors = np.linalg.eig(matrices[finite])
    result = np.full(matrices.shape[:2], complex(np.nan))
    result[finite] = vectors[np.arange(len(values)), :, np.abs(values).argmin(axis=1)]
    return result


@np.errstate(all="ignore")
def _real_sum(terms: Complex) -> Array:
    total = terms.sum(axis=0).real
    return np.where(np.abs(total) <= _ROUND_OFF * np.abs(terms).sum(axis=0), 0.0, total)


def regions_of(cubic: Array, slopes: Array, names: Sequence[str]) -> list[dict[str, Any]]:
    """Return the sectors round a point where two modes obey r_i′ = r_i (μ_i + Σ cubic_ij r_j²).

    ``slopes`` is ∂μ/∂p. A sector runs anticlockwise ``from`` one direction of the parameters ``to``
    the next. It lists the ``stable`` and ``unstable`` ones of uniform, the modes' names and mixed.
    """
    (a, b), (c, d) = cubic
    # In μ: where each mode is born, and where the mixed state leaves each.
    rays = [(1, 0), (0, 1), (-1, 0), (0, -1), (-a, -c), (-b, -d)]
    if a * d < 0 < a * d - b * c:  # the mixed state has a Hopf point, where a r1² + d r2² = 0
        rays.append(tuple(-cubic @ np.abs([d, a])))
    x, y = np.linalg.solve(slopes, np.transpose(rays))
    angles = np.sort(np.arctan2(y, x) % math.tau)
    edges = np.append(angles, angles[0] + math.tau)

    def heading(angle: float) -> list[float]:
        return [math.cos(angle), math.sin(angle)]

    regions = []
    for low, high in itertools.pairwise(edges.tolist()):
        if high - low > _SAME_DIRECTION:
            states = dict(_states(cubic, slopes @ heading((low + high) / 2), names))
            stable = [name for name in states if states[name]]
            unstable = [name for name in states if not states[name]]
            sector = {"from": heading(low), "to": heading(high)}
            regions.append(sector | {"stable": stable, "unstable": unstable})
    return regions


def _states(cubic: Array, mu: Array, names: Sequence[str]) -> Iterator[tuple[str, bool]]:
    """Yield each steady state of the amplitudes that exists, and whether it is stable."""
    subsets: list[list[int]] = [[], [0], [1], [0, 1]]
    for name, present in zip(("uniform", *names, "mixed"), subsets, strict=True):
        squares = np.zeros(2)
        squares[present] = np.linalg.solve(cubic[np.ix_(present, present)], -mu[present])
        if (squares[present] > 0).all():
            jacobian = np.diag(mu + cubic @ squares) + squares[:, None] * cubic
            yield name, bool(np.linalg.eigvals(jacobian).real.max() < 0)
