"""Where waves turn unstable along a branch of equilibria: on an endless domain, or as modes."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from rdsim.theory.analysis.family import Complex, Family, Operators
from rdsim.theory.analysis.linear_terms import linear_terms
from rdsim.theory.analysis.onset_search import OnsetSearch, Waves, leading_oscillation, scales
from rdsim.theory.analysis.stability import SPLIT
from rdsim.theory.dynamics.continuation import CurvePoint, zeros
from rdsim.theory.dynamics.own_modes import OwnModes
from rdsim.theory.dynamics.vector_field import Array, Mask, VectorField

AT_ONSET = 1e-6  # a height that is no smaller has jumped, and not passed zero
_ROUND_OFF = 1e-11  # of a height, or of a real part over the largest root
_STILL = 1e-7  # a frequency below this, over the typical rate, is zero
_MOST_ROOTS = 64  # of a mode, up to which more are sought while all of them grow
_LEADING_RANKS = 3  # of the roots, among which is a mode's leading oscillation
_NEIGHBOURS = 4  # modes to either side of a summit, which are tried in its stead
_AT_ONCE = 400  # states whose waves are held in memory

# From a kind and a mode to the steps of a branch that such curves cross.
Known = Callable[[str, int | None], list[int]]


class Onset(NamedTuple):
    """A critical wave: ``hopf`` or ``turing`` of a mode, or with no mode ``turing`` or ``wave``.

    Its ``k2`` and ``root`` are close enough to find it by. They may have an entry for each point.
    """

    kind: str
    mode: int | None
    k2: Any = 0.0
    root: Any = 0j


class Growth(NamedTuple):
    """Whether each kind of disturbance grows, at each point."""

    steady: Mask  # a uniform one that does not oscillate, or there is no Jacobian
    hopf: Mask
    turing: Mask  # sought only without the first
    wave: Mask  # sought only without the first two
    unfollowed: np.ndarray  # a mode that grows where none of those followed does; else 0

    @property
    def any(self) -> Mask:
        return self.steady | self.hopf | self.turing | self.wave


class Onsets:
    """Points are columns of scaled states and parameters.

    ``in_habitat``, every crossing of the ``modes`` counts. Otherwise the waves are those of an
    endless domain, and of any modes only the leading oscillations are followed.
    """

    def __init__(
        self, field: VectorField, modes: OwnModes | None = None, in_habitat: bool = False
    ) -> None:
        self.field, self.modes, self.in_habitat = field, modes, in_habitat
        kinetics, self.rate = field.original.kinetics, field.typical_rate
        self._terms = terms = linear_terms(kinetics)
        self.is_delayed = kinetics.scenario.kind.has_delay
        # With a current no root stays real. With diffusion alone, the trace only falls with k².
        has_waves = field.n > (2 if terms.is_diffusion else 1) or self.is_delayed
        kinds = {"turing": terms.is_real, "wave": has_waves or not terms.is_real}
        self.kinds = [kind for kind in kinds if kinds[kind] and terms.is_spatial]
        self.search = OnsetSearch(self.rate, field.conserved, has_mean=terms.has_mean)
        if field.conserved and self.kinds:
            long_k2 = np.median(scales(self.family(field.examples))[1])
            self.search = OnsetSearch(self.rate, field.conserved, long_k2, terms.has_mean)

    @property
    def domain(self) -> str:
        """Whose waves are judged: the `habitat`'s, an `endless` domain's, or `none`."""
        return "habitat" if self.in_habitat else "endless" if self.kinds else "none"

    def family(self, points: Array) -> Family:
        """Linearise in the model's own units. A pattern moves matter about, so only the uniform
        mode keeps the totals: it alone has the Jacobian of the level set.
        """
        field, sizes = self.field, self.field.scale[: self.field.n]
        jacobians = field.original.jacobians(points) * sizes[:, None] / sizes
        family = self._terms.family(field.unscaled(points), jacobians)
        if not field.conserved:
            return family
        pull = field.jacobians(points) * sizes[:, None] / sizes - jacobians
        return family.plus(Operators(is_mean=True), pull)

    def vectors(self, points: Array, modes: Sequence[int] | np.ndarray) -> Array:
        """Return the wave vectors of some modes, indexed [point, mode, axis]."""
        if self.modes is None:
            return np.zeros((points.shape[1], len(modes), self._terms.dimension))
        return self.modes.vectors(points, np.asarray(modes))

    def roots(self, points: Array, modes: Sequence[int] = (0,), count: int = 0) -> Complex:
        """Return the roots of some modes, indexed [point, mode, rank]."""
        at = np.arange(points.shape[1])[:, None]
        return self.family(points).roots(at, self.vectors(points, modes), count)

    def is_stable(self, points: Array, margin: float = _ROUND_OFF) -> Mask:
        """Return whether uniform disturbances that keep the totals decay."""
        roots = self.roots(points)[:, 0]
        sizes = np.where(np.isfinite(roots), np.abs(roots), 0.0).max(axis=1)
        return np.asarray(roots[:, 0].real < -margin * sizes)

    def follow(self, onset: Onset, points: Array) -> Waves:
        """Return what has become of a critical wave at points near it."""
        family, at = self.family(points), np.arange(points.shape[1])
        k2, root = (np.broadcast_to(guess, at.shape) for guess in (onset.k2, onset.root))
        if onset.mode is None:
            return self.search.climb(onset.kind, family, at, k2, root)
        vectors = self.vectors(points, [onset.mode])[:, 0]
        height, root = self.search.heights(onset.kind, family, at, vectors, root)
        return Waves(at, height, (vectors**2).sum(axis=1), root, vectors)

    def nearest(self, z: Array) -> Onset:
        """Return the uniform oscillation that is nearest the imaginary axis."""
        roots = self.roots(z[:, None])[0, 0]
        gaps = np.where(roots.imag > 0, np.abs(roots.real), np.inf)
        return Onset("hopf", 0, 0.0, roots[gaps.argmin()])

    def along(
        self, path: list[CurvePoint], known: Known | None = None
    ) -> Iterator[tuple[int, CurvePoint, Onset]]:
        """Yield each onset on a branch, with the index of the node before it.

        Those are left out that lie in steps where a ``known`` curve of their kind crosses it.
        """
        known = known or (lambda kind, mode: [])
        points = np.transpose([node.y for node in path])
        yield from self._of_modes(path, points, known)
        for kind in () if self.in_habitat else self.kinds:
            wanted = np.ones(len(path), dtype=bool)
            if kind == "wave":  # the search is dear, so it ends one step beyond a stable stretch
                wanted = np.convolve(self.is_stable(points), np.ones(3))[1:-1] > 0
            heights = np.full(len(path), np.nan)
            heights[wanted] = self._highest(kind, points[:, wanted]).height
            test = self._at_node(lambda z, kind=kind: self._highest(kind, z).height[0])
            for i, node in zeros(path, test, values=np.tanh(heights), skip=known(kind, None)):
                wave = self._highest(kind, node.y[:, None])
                is_still = kind == "wave" and self._terms.is_real and not self._turns(wave.root[0])
                if abs(wave.height[0]) < AT_ONSET and not is_still:
                    yield i, node, Onset(kind, None, wave.k2[0], wave.root[0])

    def growth(self, points: Array, level: float = _ROUND_OFF) -> Growth:
        """Return which disturbances have a height above ``level``."""
        parts = np.array_split(points, 1 + points.shape[1] // _AT_ONCE, axis=1)
        found = [self._growth(part, level) for part in parts]
        return Growth(*map(np.concatenate, zip(*found, strict=True)))

    def _growth(self, points: Array, level: float) -> Growth:
        roots = self.roots(points)[:, 0]
        grows, turns = roots.real > level * self.rate, self._turns(roots)
        steady = (grows & ~turns).any(axis=1) | np.isnan(roots[:, 0])
        hopf = (grows & turns).any(axis=1) & ~steady
        found = Growth(steady, hopf, steady & False, steady & False, np.zeros(len(hopf), int))
        if self.in_habitat:
            assert self.modes is not None
            modes = np.arange(1, self.modes.count + 1)
            self._try_modes(found, points, np.flatnonzero(~steady), modes, level)
        for kind in self.kinds:
            is_known = steady | (found.turing if kind == "turing" else hopf | found.wave)
            states = np.flatnonzero(~is_known)
            if states.size:
                family = self.family(points[:, states])
                summits = self.search.summits(kind, family, np.inf if self.in_habitat else level)
                summits = summits.where(summits.height > level)
                self._count(found, kind, points, states[summits.at], summits, level)
        return found

    def _count(
        self,
        found: Growth,
        kind: str,
        points: Array,
        states: np.ndarray,
        summits: Waves,
        level: float,
    ) -> None:
        """Enter waves that grow. A habitat has a mode in a band if it has one beside its summit."""
        is_dense = np.ones(len(states), dtype=bool)
        if self.in_habitat and states.size:
            assert self.modes is not None
            vectors = self.vectors(points[:, states], range(len(self.modes.labels)))
            gaps = (vectors**2).sum(axis=2) - (summits.vector**2).sum(axis=1)[:, None]
            is_dense = gaps.max(axis=1) < 0
            distances = [np.where(side * gaps >= 0, side * gaps, np.inf) for side in (1, -1)]
            if self._terms.axes:
                distances = [
                    np.linalg.norm(vectors - side * summits.vector[:, None], axis=2)
                    for side in (1, -1)
                ]
            modes = np.hstack([1 + np.argsort(d[:, 1:])[:, :_NEIGHBOURS] for d in distances])
            before = found.any
            growing = self._try_modes(found, points, states, modes, level)
            growing = np.where(is_dense, len(self.modes.labels), growing)
            np.maximum.at(found.unfollowed, states, np.where(before[states], 0, growing))
        oscillates = self._turns(summits.root)
        found.turing[states[is_dense & ~oscillates & ~(found.hopf[states] & (kind == "wave"))]] = (
            True
        )
        found.wave[states[is_dense & oscillates]] = True

    def _try_modes(
        self, found: Growth, points: Array, states: np.ndarray, modes: np.ndarray, level: float
    ) -> np.ndarray:
        """Enter the modes that grow, and return the fastest one of each state, or 0."""
        assert self.modes is not None
        if not states.size:
            return states
        family = self.family(points[:, states])
        vectors = self.modes.vectors(points[:, states], modes)
        at = np.broadcast_to(np.arange(len(states))[:, None], vectors.shape[:2])
        if "turing" in self.kinds:
            heights = self.search.heights("turing", family, at, vectors)[0]
            found.turing[states[(heights > level).any(axis=1)]] = True
        wanted = ~found.hopf[states[at]]
        if self.is_delayed:
            wanted[wanted] = family.growth_bound(at[wanted], vectors[wanted]) > 0
        roots = np.full(at.shape, complex(-np.inf))
        roots[wanted] = family.roots(at[wanted], vectors[wanted])[:, 0]
        grows, turns = roots.real > level * self.rate, self._turns(roots)
        found.turing[states[(grows & ~turns).any(axis=1)]] = True
        found.wave[states[(grows & turns).any(axis=1)]] = True
        fastest = np.broadcast_to(modes, at.shape)[at[:, 0], roots.real.argmax(axis=1)]
        return np.where(grows.any(axis=1), fastest, 0)

    def _of_modes(
        self, path: list[CurvePoint], points: Array, known: Known
    ) -> Iterator[tuple[int, CurvePoint, Onset]]:
        """The j-th largest real part of a mode's roots is continuous, so each has plain zeros."""
        for mode in range(1 + (self.modes.count if self.modes else 0)):
            every, count = self.in_habitat or not mode, 0
            roots = self.roots(points, [mode])[:, 0]
            while (
                every and self.is_delayed and (roots[:, -2].real >= 0).any() and count < _MOST_ROOTS
            ):
                count = 2 * roots.shape[1]
                roots = self.roots(points, [mode], count)[:, 0]
            growing = (roots.real > 0).sum(axis=1)
            ranks = min(growing.max() + 1, roots.shape[1] if every else _LEADING_RANKS)
            # A step is explained if the known curves account for every root that crosses in it.
            crossed = np.bincount(np.array(known("hopf", mode) * 2, int), minlength=len(path) - 1)
            skip = (
                np.flatnonzero(np.abs(np.diff(growing)) == crossed).tolist()
                if crossed.any()
                else []
            )
            for rank in range(min(ranks, roots.shape[1])):
                parts = roots[:, rank].real
                turns = np.flatnonzero(np.diff(parts > 0))
                beside = np.append(turns, turns + 1) if turns.size else slice(None)
                if rank and (parts[beside] == roots[beside, rank - 1].real).all():
                    continue  # its zeros are those of its conjugate

                def of_rank(
                    z: Array, mode: int = mode, rank: int = rank, count: int = count
                ) -> Any:
                    return self.roots(z, [mode], count)[0, 0, rank]

                test = self._at_node(lambda z, of_rank=of_rank: of_rank(z).real / self.rate)
                for i, node in zeros(path, test, values=np.tanh(parts / self.rate), skip=skip):
                    if onset := self._named(node.y[:, None], mode, of_rank(node.y[:, None])):
                        yield i, node, onset

    def _named(self, z: Array, mode: int, root: complex) -> Onset | None:
        """Name a mode's neutral root, unless that is the kinetics' own affair or of no interest."""
        k2 = float((self.vectors(z, [mode]) ** 2).sum())
        is_real = self._terms.is_real or not mode
        root = root.conjugate() if is_real and root.imag < 0 else root
        if mode and not self.in_habitat:
            leading = leading_oscillation(self.roots(z, [mode]), is_real)[0, 0]
            if leading.real > AT_ONSET * self.rate:
                return None
        if self._turns(root):
            return Onset("hopf", mode, k2, root)
        if not (mode and self.in_habitat):
            return None
        # Of a saddle, or a state that can be invaded, every long mode grows anyway.
        uniform = self.roots(z)[0, 0]
        rising = int(((uniform.real > 0) & ~self._turns(uniform)).sum())
        is_moot = rising % 2 or (rising and self.field.absent(z[:, 0]).any())
        return None if is_moot else Onset("turing", mode, k2)

    def _turns(self, roots: Any) -> Any:
        return np.abs(roots.imag) > np.maximum(_STILL * self.rate, SPLIT * np.abs(roots))

    def _highest(self, kind: str, points: Array) -> Waves:
        return self.search.highest(kind, self.family(points))

    @staticmethod
    def _at_node(height: Callable[..., float]) -> Callable[[CurvePoint], float]:
        return lambda node: float(np.tanh(height(node.y[:, None])))
