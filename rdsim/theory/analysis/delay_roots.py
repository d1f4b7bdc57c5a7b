"""The rightmost roots of det(λ − A0 − Σ Aj exp(−λ τj)) = 0, for many sets of matrices at once.

They are the eigenvalues of the operator that advances a history. Collocation at Chebyshev points
makes that a matrix, whose eigenvalues Newton's method then polishes in the equation itself. If the
rightmost one does not stay put, the points are doubled.

A root with Re λ ≥ 0 is an eigenvalue of A0 + Σ Aj zj for some |zj| ≤ 1. That bounds its frequency,
and so says how many points leave none out.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim.theory.analysis.sampling import chebyshev, even_points
from rdsim.theory.analysis.stability import SPLIT, determinants, eigenvalues, leading_first

Array = NDArray[np.float64]
Complex = NDArray[np.complex128]

_POINTS = np.array([8, 10, 12, 16, 24, 32, 48, 64, 96])
# Collocation points for each radian of a root's phase over the longest delay.
_POINTS_PER_RADIAN = 0.7
_SPARE_POINTS = 9  # added to those
_FEWEST_SPARE_POINTS = 5  # the same where only the roots that grow, or nearly, are of interest
_MOST_IF_DAMPED = 32  # points, where no root can grow whatever the delays are
_HOPELESS = 2  # times the most points: beyond that, a few roots have to stand for the rest
_PHASES = 8  # for each delay
_ARC_POINTS = 13  # frequencies at which a bound on the growth is taken
_PASSES = 3  # attempts at finding the roots
_NEWTON_STEPS = 40  # at most, to polish a root
_PATIENCE = 5  # Newton steps, after which only the leading guess is still followed
_SPARE_ROOTS = 2  # guesses beyond the roots asked for, since some may coincide
_DEEPEST_SHIFT = 200.0  # times 1/τ, beyond which the exponentials would overflow
_POLISHED = 1e-13  #  and a typical rate
_ACCEPTED = 1e-6  # the same, for a double root, which round-off fixes only to its square root
_MAX_POLISH_SHIFT = 1e-3  # the relative distance by which polishing may move a guess
_NO_EFFECT = 1e-14
_MISSING = complex(-np.inf)


class _Region(NamedTuple):
    """Where the rightmost roots of each equation lie."""

    own: Complex  # the eigenvalues of A0
    is_delayed: NDArray[np.bool_]  # a delay in a one-way coupling moves no root
    centre: Complex
    points: NDArray[np.intp]
    is_covered: NDArray[np.bool_]  # whether so many points resolve every root that may grow


def rightmost_roots(
    matrices: NDArray[np.number], delays: Array, count: int, leading_only: bool = False
) -> Complex:
    """Return ``count`` roots of each equation, the leading one first; −inf where fewer are found.

    ``matrices`` is indexed [equation, term, row, column], with A0 as the first term.
    ``delays`` are the same for all, or indexed [equation, delay]. With ``leading_only``, roots that
    decay fast may be missed, which halves the work.
    """
    delays = np.broadcast_to(delays, (len(matrices), matrices.shape[1] - 1))
    region = _region(matrices, delays, _FEWEST_SPARE_POINTS if leading_only else _SPARE_POINTS)
    roots = _first(region.own, count)
    pending, centre, points = region.is_delayed.copy(), region.centre, region.points
    for remaining in reversed(range(_PASSES)):
        for size in np.unique(points[pending]):
            chosen = np.flatnonzero(pending & (points == size))
            terms, taus = matrices[chosen], delays[chosen]
            guesses = _collocated(terms, taus, centre[chosen], int(size), count)
            guesses = guesses[:, : count if leading_only else None]
            starts = np.hstack([guesses, region.own[chosen]])
            polished = polish(terms, taus, starts)
            rates = _rates(terms, taus)[:, None]
            with np.errstate(invalid="ignore"):
                stays = np.abs(polished - starts) < _MAX_POLISH_SHIFT * (np.abs(starts) + rates)
            stays[:, guesses.shape[1] :] = False
            roots[chosen] = _first(_without_repeats(polished, stays, rates), count)
            pending[chosen[stays[:, 0]]] = False
        if not (remaining and pending.any()):
            break
        depth = _DEEPEST_SHIFT / delays.max(axis=1)
        better = np.where(np.isfinite(roots[:, 0]), roots[:, 0].real, centre.real)
        centre = np.clip(better, -depth, depth) + 1j * centre.imag
        points = np.where(region.is_covered, np.minimum(2 * points, _POINTS[-1]), points)
    if np.isrealobj(matrices):
        roots.imag[np.abs(roots.imag) < SPLIT * np.abs(roots)] = 0.0
        # The two of a pair differ by round-off, which must not decide their order.
        paired = np.isclose(roots[:, 1:], roots[:, :-1].conj(), rtol=_ACCEPTED, atol=0)
        roots[:, 1:] = np.where(paired, roots[:, :-1].conj(), roots[:, 1:])
    return leading_first(roots)


def finds_all_growing(matrices: NDArray[np.number], delays: Array) -> bool:
    """Return False if a delay spans so many oscillations that a growing root may be missed."""
    return bool(_region(matrices, np.tile(delays, (len(matrices), 1))).is_covered.all())


def growth_bound(matrices: NDArray[np.number], delays: Array) -> Array:
    """Return a number for each equation that is negative if no root can grow; far quicker than
    the roots. ``delays`` is indexed [equation, delay].

    As the delays rise from zero, a root that crosses at iω is an eigenvalue for zj = exp(−iω τj).
    So none has crossed if these all decay, up to the greatest frequency that a root can have.
    """
    finite = np.isfinite(matrices).all(axis=(1, 2, 3))
    bounds, matrices, delays = np.full(len(matrices), np.nan), matrices[finite], delays[finite]
    values = _turned(matrices)
    moves = np.abs(values[..., None] - eigenvalues(matrices[:, 0])[:, None]).min(axis=-1)
    between = np.pi / _PHASES * moves.max(axis=1, keepdims=True)  # from the nearest sample, at most
    found = (values.real + between).max(axis=1)
    highest = np.where(values.real > -between, np.abs(values.imag) + between, 0.0).max(axis=1)
    is_arc = (found > 0) & (highest * delays.max(axis=1) < 2 * np.pi) & np.isrealobj(matrices)
    phases = (highest[:, None] * delays)[is_arc, :, None] * np.linspace(0, 1, _ARC_POINTS)
    past = np.einsum("mdp,mdij->mpij", np.exp(-1j * phases), matrices[is_arc, 1:])
    rates = eigenvalues(matrices[is_arc, :1] + past).real.max(axis=-1)
    found[is_arc] = rates.max(axis=1) + np.abs(np.diff(rates, 2)).max(axis=1) / 4
    bounds[finite] = found
    return bounds


def _turned(matrices: NDArray[np.number]) -> Complex:
    """Return the eigenvalues of A0 + Σ Aj zj for some zj round the unit circle."""
    count, turns = matrices.shape[1] - 1, np.arange(_PHASES)[None] / _PHASES
    if count > 1:
        turns = np.hstack([turns.repeat(count, axis=0), even_points(count, _PHASES * count**2)])
    past = np.einsum("dp,mdij->mpij", np.exp(2j * np.pi * turns), matrices[:, 1:])
    values = eigenvalues(matrices[:, :1] + past)
    return values.reshape(len(matrices), turns.shape[1] * matrices.shape[-1])


def _region(matrices: NDArray[np.number], delays: Array, spare: int = _SPARE_POINTS) -> _Region:
    longest, own, values = (
        delays.max(axis=1),
        eigenvalues(matrices[:, 0]),
        _turned(matrices),
    )
    moves = np.abs(values[..., None] - own[:, None]).min(axis=-1)
    radius = moves.max(axis=1)
    top = np.take_along_axis(values, values.real.argmax(axis=1)[:, None], 1)[:, 0]
    matter = (values.real >= (np.minimum(top.real, 0) - radius)[:, None]) & (moves > 0)

    def needed(frequency: Array) -> Array:
        width = np.where(matter, np.abs(values.imag - frequency[:, None]), 0.0).max(axis=1)
        return np.asarray(spare + _POINTS_PER_RADIAN * width * longest)

    about_zero = np.isrealobj(matrices) & (needed(0 * radius) <= _POINTS[-1])
    frequency = np.where(about_zero, 0.0, top.imag)
    wanted = np.minimum(needed(frequency), np.where(top.real < 0, _MOST_IF_DAMPED, np.inf))
    is_covered = wanted <= _POINTS[-1]
    gain = np.ones(len(matrices))
    if not is_covered.all():
        trials = np.hstack([0 * radius[:, None], own.imag, values.imag])[~is_covered]
        frequency[~is_covered], gain[~is_covered] = _resonance(
            matrices[~is_covered], longest[~is_covered], trials
        )
        wanted[wanted > _HOPELESS * _POINTS[-1]] = _POINTS[2]
    frequency = np.abs(frequency) if np.isrealobj(matrices) else frequency
    # Under strong damping d, a feedback of size a leaves roots near Re λ = −log(d/a)/τ.
    decay = np.maximum(-own.real.max(axis=1), 0.0)
    is_delayed = radius > _NO_EFFECT * np.abs(own).max(axis=1)
    depth = np.log(np.maximum(decay / np.where(is_delayed, radius, 1.0), 1.0))
    shift = np.where(top.real < 0, -np.minimum(decay, depth / longest), np.log(gain) / longest)
    points = _POINTS[np.minimum(np.searchsorted(_POINTS, wanted), len(_POINTS) - 1)]
    return _Region(own, is_delayed, shift + 1j * frequency, points, is_covered)


def _resonance(matrices: NDArray[np.number], longest: Array, trials: Array) -> tuple[Array, Array]:
    """Return the frequency that is fed back most strongly, and by what factor.

    A long delay's rightmost roots are there, and grow by that factor in the time of the delay.
    """
    exponents = (1j * trials + 1 / longest[:, None])[..., None, None] * np.eye(matrices.shape[-1])
    response = np.linalg.pinv(exponents - matrices[:, None, 0])
    gains = np.abs(np.linalg.eigvals(response @ matrices[:, None, 1:].sum(axis=2))).max(axis=-1)
    best = np.arange(len(trials)), gains.argmax(axis=1)
    return trials[best], np.maximum(gains[best], 1.0)


def _collocated(
    matrices: NDArray[np.number], delays: Array, centre: Complex, points: int, count: int
) -> Complex:
    """Return the rightmost eigenvalues that the points resolve.

    Only delayed species have a history.
    """
    equations, _, species, _ = matrices.shape
    shift: NDArray[np.number] = centre if centre.imag.any() else centre.real
    delayed = np.eye(species)[matrices[:, 1:].any(axis=(0, 1, 2))]
    slopes, nodes, weights = chebyshev(points)
    longest = delays.max(axis=1, keepdims=True)
    gaps = -(delays / longest)[..., None] - nodes
    reading = weights / np.where(gaps == 0, 1e-300, gaps)
    reading /= reading.sum(axis=2, keepdims=True)
    past = matrices[:, 1:] * np.exp(-shift[:, None] * delays)[..., None, None]
    feedback = np.einsum("mdp,mdij->mipj", reading, past)
    size = species + points * len(delayed)
    operator = np.zeros((equations, size, size), dtype=feedback.dtype)
    present = matrices[:, 0] - shift[:, None, None] * np.eye(species)
    operator[:, :species, :species] = present + feedback[:, :, 0]
    operator[:, :species, species:] = (feedback[:, :, 1:] @ delayed.T).reshape(
        equations, species, -1
    )
    operator[:, species:, :species] = np.kron(slopes[1:, :1], delayed)
    operator[:, species:, species:] = np.kron(slopes[1:, 1:], np.eye(len(delayed)))
    operator[:, species:] /= longest[..., None]
    values = np.linalg.eigvals(operator).astype(complex)
    resolved = _POINTS_PER_RADIAN * np.abs(values.imag) * longest < points
    values = np.where(resolved, values + shift[:, None], _MISSING)
    return _first(values, count + _SPARE_ROOTS)


def polish(matrices: NDArray[np.number], delays: Array, starts: Complex) -> Complex:
    """Apply Newton's method to the determinant, from a row of starts each; −inf where it fails."""
    identity, rates = np.eye(matrices.shape[-1]), _rates(matrices, delays)
    roots, errors = starts.copy(), np.where(np.isfinite(starts), 1.0, np.nan)
    with np.errstate(all="ignore"):
        for count in range(_NEWTON_STEPS):
            if count == _PATIENCE:  # only the leading start may still be far from its root
                errors[:, 1:][errors[:, 1:] > _MAX_POLISH_SHIFT] = np.nan
            active = np.nonzero(errors > _POLISHED)
            if not active[0].size:
                break
            terms, root = matrices[active[0]], roots[active][:, None, None]
            taus = delays[active[0]]
            past = terms[:, 1:] * np.exp(-root[:, 0] * taus)[..., None, None]
            matrix = root * identity - terms[:, 0] - past.sum(axis=1)
            slope = identity + (past * taus[..., None, None]).sum(axis=1)
            by_row = np.where(identity[:, :, None], slope[:, None], matrix[:, None])
            value = determinants(matrix)
            step = np.where(value == 0, 0, value / determinants(by_row).sum(axis=1))
            roots[active] -= step
            error = np.abs(step) / (np.abs(roots[active]) + rates[active[0]])
            stalled = (error < _ACCEPTED) & (error >= errors[active])
            errors[active] = np.where(stalled, 0.0, error)
    return np.where(errors < _ACCEPTED, roots, _MISSING)


def _without_repeats(roots: Complex, trusted: NDArray[np.bool_], rates: Array) -> Complex:
    """Drop repeated roots. Trusted roots keep their multiplicity. Any other counts only if it is
    new.
    """
    with np.errstate(invalid="ignore"):
        same = (
            np.abs(roots[..., None] - roots[:, None])
            < _MAX_POLISH_SHIFT * (np.abs(roots) + rates)[..., None]
        )
    earlier = np.tri(roots.shape[1], k=-1, dtype=bool) | trusted[:, None]
    return np.where(~trusted & (same & earlier).any(axis=-1), _MISSING, roots)


def _rates(matrices: NDArray[np.number], delays: Array) -> Array:
    """Return what a root near zero is measured against: 1/τ, unless the delay is very short."""
    largest = np.abs(matrices).max(axis=(1, 2, 3))
    with np.errstate(divide="ignore"):
        slowest = 1 / delays.max(axis=1, initial=0.0)
    return np.asarray(np.clip(largest, np.finfo(float).tiny, slowest))


def _first(values: Complex, count: int) -> Complex:
    padding = np.full((len(values), max(count - values.shape[1], 0)), _MISSING)
    return np.hstack([leading_first(values), padding])[:, :count]
