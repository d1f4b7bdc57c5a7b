"""What theory needs to know of a run's initial state: its totals, and which state it is beside."""

import functools
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError
from rdsim.model.scenario.model import Scenario
from rdsim.theory.analysis.habitat import Habitat
from rdsim.theory.analysis.sampling import even_points
from rdsim_kernels.trees import Tree, leaves, number, rewrite

Array = NDArray[np.float64]

BESIDE = 0.2  # of each species' size at a state, or of the way to its value at the next state
_MOST = 2 / 3  # of the habitat
_PEAK = 10  # times the median, above which a density is a local release
_TRACE = 1e-6  # of a species' size: the tail of a release, or the error of a mean
_SAMPLES = 2048
_SLABS = 64  # of a 3D domain, so that little of a large data file is read
_DIGITS = 12  # that a total keeps, so that 0.99 + 0.01 is 1 in exact algebra too


def uses_equilibrium(scenario: Scenario) -> bool:
    """Return whether an initial state or a boundary condition is written with NAME_eq."""
    trees = [species.initial for species in scenario.species]
    for species in scenario.species:
        trees += [part for c in species.boundary.values() for part in (c.value, c.flux)]
    return any(leaf[0] == "equilibrium" for tree in trees if tree for leaf in leaves(tree))


class InitialState:
    """``samples`` has a column for each of some points of the habitat, spread evenly."""

    def __init__(self, habitat: Habitat, trees: Sequence[Tree]) -> None:
        self._habitat, self._trees = habitat, trees
        count = habitat.dimension
        points = even_points(count + 1, _SAMPLES)
        if count == 3:
            points[2] = (np.floor(points[2] * _SLABS) + 0.5) / _SLABS
        points = points[:, habitat.contains(points)]
        self.samples = np.array([habitat.values(tree, points) for tree in trees])

    @classmethod
    def of(cls, habitat: Habitat, equilibrium: Array | None) -> "InitialState | None":
        """Sample the start, if every ``initial`` is usable. ``equilibrium`` is for NAME_eq."""

        def known(node: Tree) -> Tree | None:
            if node[0] == "equilibrium" and equilibrium is not None:
                return number(equilibrium.item(node[1]))
            return None

        scenario = habitat.scenario
        trees = [rewrite(s.initial, known) for s in scenario.species if s.initial is not None]
        kinds = set().union(*map(scenario.depends_on, trees))
        unknown = {"equilibrium"} if scenario.domain else {"equilibrium", "coordinate", "file"}
        if len(trees) < len(scenario.species) or kinds & unknown:
            return None
        try:
            state = cls(habitat, trees)
        except InputError:  # a run says what is wrong with a data file; the kinetics need none
            return None
        return state if state.samples.size and np.isfinite(state.samples).all() else None

    @functools.cached_property
    def typical(self) -> Array:
        """The median of each species without its noise: the background of a local disturbance."""
        quiet = InitialState(self._habitat, [self._habitat.without_noise(t) for t in self._trees])
        medians = np.quantile(quiet.samples, 0.5, axis=1, method="lower")
        return np.where(np.abs(medians) > _TRACE * np.abs(quiet.samples).max(axis=1), medians, 0.0)

    def totals(self, matrix: Array) -> Array:
        """Return the means of C u over the habitat, with the noise at its expectation."""
        totals = []
        for row in matrix:
            terms = [("mul", number(w), t) for w, t in zip(row, self._trees, strict=True) if w]
            total = self._habitat.mean(functools.reduce(lambda a, b: ("add", a, b), terms))
            cancelled = abs(total) < _TRACE * np.abs(row @ self.samples).mean()
            totals.append(0.0 if cancelled else float(f"{total:.{_DIGITS}g}"))
        return np.array(totals)

    def beside(self, states: Sequence[Array], pooled: bool = False) -> int | None:
        """Return which of the states most of the habitat is near, or else both its median and its
        mean.

        With ``pooled`` all species are measured against the largest, as compartments of one.
        """
        if not states:
            return None

        def offsets(columns: Array, state: Array) -> Array:
            sizes = np.maximum(self._sizes(state, states), pooled * np.abs(state).max())
            return np.abs(columns - state[:, None]) / sizes[:, None]

        typical = np.array([offsets(self.typical[:, None], state)[:, 0] for state in states])
        best = int(np.linalg.norm(typical, axis=1).argmin())
        most = (offsets(self.samples, states[best]) <= BESIDE).all(axis=0).mean() > _MOST
        centred = offsets(self.samples.mean(axis=1)[:, None], states[best]).max() <= BESIDE
        return best if typical[best].max() <= BESIDE and (most or centred) else None

    def is_release(self, state: Array, states: Sequence[Array]) -> bool:
        """Say whether a state is the empty habitat, and the start more than a thin scattering on
        it.
        """
        if state.any() or any(species.signed for species in self._habitat.scenario.species):
            return False
        sizes = np.abs(self.samples).max(axis=0)
        even = 0 < sizes.max() <= _PEAK * np.median(sizes)
        near = (np.abs(self.samples.T) <= BESIDE * self._sizes(state, states)).all()
        return not (near and even)

    def _sizes(self, state: Array, states: Sequence[Array]) -> Array:
        gaps = np.abs(np.array(states) - state)
        to_next = np.where(gaps > 1e-9 * np.abs(state), gaps, np.inf).min(axis=0)
        sizes = np.maximum(np.abs(state), np.where(np.isfinite(to_next), to_next, 0.0))
        # A species that is zero in every state has no size of its own.
        fallback = np.abs(state).max() or np.abs(self.samples).max() or 1.0
        return np.where(sizes > 0, sizes, fallback)
