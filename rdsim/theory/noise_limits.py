"""Whether an equation with white noise has a solution that finer grids approach.

Each refinement adds an octave of shorter waves. The linearised equations give their size. A wave of
that size is laid on a slowly varying state, and each term of the equations is averaged over the
wave's phase. If the shift in that mean does not shrink from octave to octave, the shifts add up
without bound, and there is no limit.
"""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim.model.expressions.numeric import compute
from rdsim.model.expressions.operators import (
    DERIVATIVES,
    NONLOCAL,
    OPERATORS,
    operands,
    operators_in,
)
from rdsim.model.grid import Grid
from rdsim.model.scenario.model import Scenario
from rdsim_kernels.trees import Tree, is_leaf, leaves

Array = NDArray[np.float64]

LIMIT_OPENING = "With white noise"  # of every ``limit_note``
_NONLINEAR = 2
_IMAGES = 8.0  # lengths, within which a periodic axis's images count
_WAVES = np.array([1e6, 1.6e7])  # in the box: so many that the highest derivatives decide
_SLOW_WAVES = 5e4  # of the state beneath them, which is the same for both
_FAST_DIRECTION = (1.0, 0.8, 0.6)  # oblique, so that every axis takes part
_SLOW_DIRECTION = (0.7, 1.0, 0.5)
_FAST_PHASES = np.arange(8) * math.tau / 8
_SLOW_PHASES = np.arange(512)[:, None] * math.tau / 512
_LEVELS = 6.0 ** np.arange(-3, 2)[:, None, None]  # of the states, over a species' initial size
_SWING = 0.8  # of the state about its level, so that the ranges of the levels overlap
_AMPLITUDE = 0.03  # of the larger wave, over the level
_PROBE = 1e-4  # the amplitude by which the equations are linearised
_UNDIMINISHED = 0.8  # A shift that converges falls to a half or less between the two waves.
_ROUND_OFF = 1e-11  # of a term's size


class _Limits(NamedTuple):
    rough: tuple[int, ...]  # the species whose variance in a cell has no limit
    diverges: bool


def mode_powers(grid: Grid, length: float | None) -> NDArray[np.float64]:
    """Return each mode's power, in the shape of a field. White noise has 1 in every mode.

    Far from walls it is (2πℓ²)^(d/2) exp(-k²ℓ²/2). But the noise takes no notice of a wall, while
    the modes are level there, so in a small box the long waves lose some power to the short ones.
    """
    if length is None:
        return np.ones(grid.shape)
    axes = zip(grid.cells, grid.spacing, grid.periodic, strict=True)
    along = [h * (_round if wraps else _between_walls)(n, h / length) for n, h, wraps in axes]
    return np.asarray(math.prod(grid.along(axis, powers) for axis, powers in enumerate(along)))


def _round(count: int, h: float) -> NDArray[np.float64]:
    most = math.ceil(_IMAGES / (count * h))
    gaps = np.arange(count) + count * np.arange(-most, most + 1)[:, None]
    correlation = np.exp(-((gaps * h) ** 2) / 2).sum(axis=0)
    return np.asarray(np.fft.fft(correlation / correlation[0]).real)


def _between_walls(count: int, h: float) -> NDArray[np.float64]:
    """Cells d apart give the cosine of θ the products (n - d) cos θd - sin θd/sin θ in all."""
    gaps = np.arange(count)
    correlation = np.exp(-((gaps * h) ** 2) / 2) * np.where(gaps, 2, 1)
    cosines, sines = (
        np.fft.rfft(c, 2 * count)[:count] for c in (correlation * (count - gaps), correlation)
    )
    powers = cosines.real
    powers[1:] += sines.imag[1:] / np.sin(np.pi * gaps[1:] / count)
    return np.asarray(powers / count)


def is_linear(scenario: Scenario) -> bool:
    """Return whether the rates and events are linear in the species, but for sources."""
    trees = [species.rate for species in scenario.species]
    trees += [tree for event in scenario.events for tree in event.changes.values()]
    return all(_degree(scenario.expand(tree)) < _NONLINEAR for tree in trees)


def is_additive(scenario: Scenario) -> bool:
    factors = (species.noise.factor for species in scenario.species if species.noise)
    return not any("species" in scenario.depends_on(factor) for factor in factors)


def rough_species(scenario: Scenario) -> list[str]:
    """Return the species whose variance in a cell grows without bound as the cells shrink."""
    return [scenario.species_names[i] for i in _limits(scenario).rough]


def has_no_limit(scenario: Scenario) -> bool:
    """Say whether even the totals depend on the size of a cell, however small that is."""
    return _limits(scenario).diverges


def limit_note(scenario: Scenario) -> str | None:
    """Return what a user should know of that limit."""
    rough, diverges = _limits(scenario)
    if not (rough or diverges) or scenario.domain is None:
        return None
    white = [i for i, is_white in enumerate(_white(scenario)) if is_white]
    own = scenario.species[next((i for i in white if i in rough), white[0])]
    moves = operators_in(own.rate, DERIVATIVES)
    where = f"in {len(scenario.domain.size)}D" if moves else "and no diffusion"
    if diverges:
        return (
            f"{LIMIT_OPENING} {where}, these nonlinear equations have no limit as the grid is "
            "refined: the size of a cell is a part of the model. Fix it by domain.cells, or give "
            f"species.{own.name}.noise_length."
        )
    return (
        f"{LIMIT_OPENING} {where}, the variance of {scenario.species_names[rough[0]]} in a cell "
        "has no limit as the grid is refined. Totals and each mode of the spectrum do have one."
    )


def _white(scenario: Scenario) -> tuple[bool, ...]:
    return tuple(s.noise is not None and s.noise.length is None for s in scenario.species)


def _limits(scenario: Scenario) -> _Limits:
    domain, expand = scenario.domain, scenario.expand
    if domain is None or not any(_white(scenario)):
        return _Limits((), False)
    variances = (("mul", s.noise.factor, s.noise.factor) for s in scenario.species if s.noise)
    changes = (tree for event in scenario.events for tree in event.changes.values())
    return _Octaves(
        rates=tuple(expand(species.rate) for species in scenario.species),
        others=tuple(map(expand, (*variances, *changes))),
        starts=tuple(expand(species.initial or ("number", 0.0)) for species in scenario.species),
        is_white=_white(scenario),
        is_signed=tuple(species.signed for species in scenario.species),
        parameters=tuple(scenario.parameter_leaves.items()),
        size=domain.size,
        is_spanned=tuple(n > 1 for n in domain.cells or [2] * len(domain.size)),
        duration=scenario.time.duration if scenario.time else 1.0,
    ).limits()


@dataclass(frozen=True)
class _Octaves:
    """Fields are indexed [level, slow phase, fast phase]. Each level has its own place and time."""

    rates: tuple[Tree, ...]
    others: tuple[Tree, ...]  # the variances of the noise, and the events
    starts: tuple[Tree, ...]
    is_white: tuple[bool, ...]
    is_signed: tuple[bool, ...]
    parameters: tuple[tuple[Tree, float], ...]
    size: tuple[float, ...]
    is_spanned: tuple[bool, ...]  # by more than one cell, along each axis
    duration: float

    @functools.lru_cache(maxsize=16)  # noqa: B019
    @np.errstate(all="ignore")
    def limits(self) -> _Limits:
        sizes = [np.nanmax(np.abs(self._value(start, [], 0.0)), initial=0) for start in self.starts]
        levels = np.array([_LEVELS * (size or 1.0) for size in sizes])
        dimensions = max(sum(self.is_spanned), 1)
        longer, shorter = (np.sqrt(self._variances(levels, n) * n**dimensions) for n in _WAVES)
        is_rough = (shorter > _UNDIMINISHED * longer).any(axis=(1, 2, 3))
        slow = [np.sin(_SLOW_PHASES + i) for i in range(len(levels))]
        state = [
            level * ((1 + _SWING) * wave if is_signed else 1 + _SWING * wave)
            for level, wave, is_signed in zip(levels, slow, self.is_signed, strict=True)
        ]
        shapes = [
            _AMPLITUDE * levels * np.nan_to_num(size / np.maximum(longer, shorter))
            for size in (longer, shorter)
        ]

        def diverges(term: Tree) -> bool:
            first, second = (
                self._shift(term, state, shape * np.cos(_FAST_PHASES), waves)
                for shape, waves in zip(shapes, _WAVES, strict=True)
            )
            return bool((second > _UNDIMINISHED * first).any())

        terms = (term for tree in (*self.rates, *self.others) for term in _summands(tree))
        return _Limits(tuple(np.flatnonzero(is_rough).tolist()), any(map(diverges, terms)))

    def _variances(self, levels: Array, waves: float) -> Array:
        """Return the variance of each species in one mode, under noise of unit strength, indexed
        like ``levels``.
        """
        count = len(levels)
        matrices = np.zeros((len(_LEVELS), count, count), complex)
        for i, rate in enumerate(self.rates):
            for term in _summands(rate):
                for j in range(count):
                    wave = np.zeros((*levels.shape[:-1], len(_FAST_PHASES)))
                    wave[j] = _PROBE * levels[j] * np.cos(_FAST_PHASES)
                    above, below = (self._value(term, levels + w, waves) for w in (wave, -wave))
                    response = ((above - below) * np.exp(-1j * _FAST_PHASES)).mean(axis=(-2, -1))
                    matrices[:, i, j] += response / (_PROBE * levels[j].ravel())
        found, identity = np.zeros(levels.shape), np.eye(count)
        for level, matrix in enumerate(matrices):
            if np.isfinite(matrix).all():
                # A wave that does not decay gathers noise only for as long as the run lasts.
                growth = max(np.linalg.eigvals(matrix).real.max(), 0.0)
                matrix = matrix - (2 * growth + 1 / self.duration) * identity
                lyapunov = np.kron(matrix, identity) + np.kron(identity, matrix.conj())
                covariance = np.linalg.solve(lyapunov, -1.0 * np.diag(self.is_white).ravel())
                found[:, level, 0, 0] = covariance[:: count + 1].real.clip(min=0)
        return found

    def _shift(self, term: Tree, state: list[Array], wave: Array, waves: float) -> Array:
        """Return the mean size of what a wave adds to a term's mean at each level; 0
        for round-off.
        """
        plain, stirred = (
            self._value(term, [u + w for u, w in zip(state, added, strict=True)], waves)
            for added in (0 * wave, wave)
        )
        shift = np.abs((stirred - plain).mean(axis=-1)).mean(axis=-1)
        return np.where(shift > _ROUND_OFF * np.abs(stirred).mean(axis=(-2, -1)), shift, 0.0)

    def _value(self, tree: Tree, fields: Any, waves: float) -> Array:
        shape = np.broadcast_shapes(_LEVELS.shape, *(field.shape for field in fields))
        places = (np.arange(len(_LEVELS)) * 0.618 + 0.47).reshape(_LEVELS.shape) % 1

        def slope(values: Array, axis: int) -> Array:
            slow, fast = (np.fft.fftfreq(n, 1 / n) for n in shape[1:])
            turns = _SLOW_WAVES * _SLOW_DIRECTION[axis] * slow[:, None]
            turns = turns + waves * _FAST_DIRECTION[axis] * fast
            k = math.tau / max(self.size) * turns * self.is_spanned[axis]
            return np.asarray(np.fft.ifft2(1j * k * np.fft.fft2(values)).real)

        def of_leaf(leaf: Tree) -> Any:
            if leaf[0] in ("species", "delay"):
                return fields[leaf[1]]
            if leaf[0] == "slope":
                return slope(value(leaf[2]), leaf[1])
            if leaf[0] == "divergence":
                pairs = [(value(a), value(e)) for a, e in leaf[1]]
                axes = range(len(self.size))
                return sum(slope(a * slope(e, axis), axis) for a, e in pairs for axis in axes)
            if leaf[0] in NONLOCAL:
                return value(leaf[-1]).mean(axis=-1, keepdims=True)
            if leaf[0] == "coordinate":
                return places * self.size[leaf[1]]
            if leaf[0] == "time":
                return places * self.duration
            return dict(self.parameters).get(leaf, 1.0)  # A map or an equilibrium counts as 1.

        def value(node: Tree) -> Array:
            given = {leaf: of_leaf(leaf) for leaf in leaves(node)}
            return np.broadcast_to(compute(node, given), shape)

        return value(tree)


def _summands(tree: Tree) -> list[Tree]:
    """Terms that add up to the tree. Apart, none is lost in the round-off of a derivative."""
    if is_leaf(tree) or not operators_in(tree, DERIVATIVES):
        return [tree]
    kind, first, last = tree[0], tree[1], tree[-1]
    if kind == "add":
        return [*_summands(first), *_summands(last)]
    if kind in ("sub", "neg"):
        return _summands(first) * (kind == "sub") + [("neg", term) for term in _summands(last)]
    if kind == "mul" and not operators_in(first, DERIVATIVES):
        return [(kind, first, term) for term in _summands(last)]
    return [(kind, term, last) for term in _summands(first)] if kind in ("mul", "div") else [tree]


def _degree(tree: Tree) -> float:
    """Return the degree in the species. What is no polynomial counts as nonlinear."""
    if tree[0] in ("species", "delay"):
        return 1
    if tree[0] == "divergence":
        return max(_degree(a) + _degree(e) for a, e in tree[1])
    if is_leaf(tree) and tree[0] not in OPERATORS:
        return 0
    first, *rest = map(_degree, operands(tree))
    if tree[0] == "mul":
        return first + rest[0]
    keeps = tree[0] in ("add", "sub", "neg", *OPERATORS)
    if keeps or (tree[0] == "div" and not rest[0]) or (tree[0] == "where" and not first):
        return max([first, *rest])
    return _NONLINEAR if first or any(rest) else 0
