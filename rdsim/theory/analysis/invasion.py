"""Who can invade a state when rare, at what growth rate and at what linear spreading speed."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rdsim.base.errors import InputError
from rdsim.model.expressions.operators import derivative_order
from rdsim.theory.analysis.dispersion import Dispersion
from rdsim.theory.analysis.kinetics import Kinetics
from rdsim.theory.analysis.linear_terms import LinearTerms, linear_terms
from rdsim.theory.analysis.persistence import BoundedInvader, NotCovered
from rdsim.theory.analysis.spreading import (
    is_cooperative,
    likely_directions,
    speed_along,
    spreading_speed,
)
from rdsim.theory.analysis.stability import spectrum
from rdsim.theory.analysis.wave_matrix import Term, WaveMatrix, wave_matrix

Array = NDArray[np.float64]

_RARE = (1e-40, 1e-80)  # densities that stand in for zero where a slope has no value
_DIRECTION_DIGITS = 7
FAT_TAIL = "It has no linear speed: a kernel's tail is so fat that its front accelerates."


@dataclass(frozen=True)
class Invasion:
    """A species that is absent from a state, and how it fares there when rare.

    Attributes:
        resident: The state, by species.
        invader: The absent species. Those that multiply only together, as the exposed and the
            infectious do, have an entry each, with the same numbers.
        growth: Its growth rate when rare. It invades if this is positive.
        speed: The linear spreading speed, which a pulled front reaches and a pushed one exceeds.
            Where directions differ it is that along `direction`: downstream. None if the invader
            does not grow, if its movement varies in space, or for the reason in `note`.
        upstream_speed: That in the opposite direction, which is negative if the front is washed
            away. None if all directions are alike.
        direction: The unit vector along which it spreads at `speed`, x first; None likewise.
        note: Why a species that grows has no speed, if that is not plain.
    """

    resident: dict[str, float]
    invader: str
    growth: float
    speed: float | None
    upstream_speed: float | None = None
    direction: list[float] | None = None
    note: str | None = None


class _Spread(NamedTuple):
    speed: float | None
    upstream_speed: float | None = None
    direction: list[float] | None = None
    note: str | None = None


class Invaders:
    """The species that are absent from a state, each with its block of the linearisation."""

    def __init__(self, kinetics: Kinetics, state: Array, jacobian: Array | None) -> None:
        self._kinetics, self._scenario, self._state = kinetics, kinetics.scenario, state
        self._jacobian = jacobian

    def invasions(self) -> list[Invasion]:
        """Return an entry for each invader, but for those that are only another's product."""
        names, absent, found = self._scenario.species_names, self._state == 0, []
        for i in map(int, np.flatnonzero(absent)):
            if self._kinetics.rates[i] == 0:
                continue
            slopes = self._slopes
            group = coupled(slopes != 0, i)
            block = slopes[np.ix_(group, group)]
            if slopes[np.ix_(group, ~absent)].any() or not is_cooperative(block):
                continue  # zero is just one value of a signed species, not its absence
            growth = self._growth(group)
            if np.isnan(growth) or (growth <= 0 and slopes[np.ix_(group, ~group)].any()):
                continue
            resident = dict(zip(names, self._state.tolist(), strict=True))
            spreads = growth > 0 and not self._scenario.kind.why_no_dispersion
            found.append(
                Invasion(resident, names[i], growth, *(self._spread(i) if spreads else [None]))
            )
        return found

    def speed_along(self, species: int, way: ArrayLike) -> float | None:
        """Return the speed in one direction, of an invader that has a linear spreading speed."""
        block = self._matrix.block(self._moving(species))
        direction = np.zeros(block.dimension)
        given = np.ravel(np.asarray(way, dtype=float))
        if len(given) > len(direction) or not 0 < np.linalg.norm(given) < np.inf:
            raise InputError(
                f"direction: got {way!r}. Give up to {len(direction)} finite number(s), x first, "
                "that are not all zero."
            )
        direction[: len(given)] = given / np.linalg.norm(given)
        if block.diffusion is None:
            return speed_along(block, direction)
        return spreading_speed(np.sum([t.matrix for t in block.still.terms], 0), block.diffusion)

    def bounded(self, species: int) -> BoundedInvader | None:
        """Return the invader in its box, or None unless a side condition lets some stage leave."""
        scenario = self._scenario
        if not any(other.boundary for other in scenario.species):
            return None
        among = self._moving(species)
        if not any(scenario.species[i].boundary for i in np.flatnonzero(among)):
            return None
        if reason := scenario.kind.why_no_dispersion:
            raise NotCovered(reason)
        if not self._matrix.block(among).is_finite:
            raise NotCovered("its rates have no derivative while it is rare")
        sources = LinearTerms(self._kinetics, [other.source for other in scenario.species])
        parts = self._matrix, sources.at(self._state, self._slopes)
        return BoundedInvader(scenario, self._state, among, *parts)

    @functools.cached_property
    def _slopes(self) -> Array:
        jacobian = self._jacobian
        return _slopes_when_rare(self._kinetics, self._state) if jacobian is None else jacobian

    @functools.cached_property
    def _matrix(self) -> WaveMatrix:
        scenario = self._scenario
        if scenario.kind.why_not_reaction_diffusion or scenario.kind.why_no_dispersion:
            return linear_terms(self._kinetics).at(self._state, self._slopes)
        terms = [Term(self._slopes), Term(scenario.diffusion_matrix(), laplacians=1)]
        return wave_matrix(terms, len(scenario.domain.size) if scenario.domain else 1)

    def _moving(self, species: int) -> NDArray[np.bool_]:
        return coupled(np.any([term.matrix != 0 for term in self._matrix.terms], axis=0), species)

    def _growth(self, group: NDArray[np.bool_]) -> float:
        if not self._scenario.kind.why_not_reaction_diffusion:
            return float(spectrum(self._slopes[np.ix_(group, group)])[0].real)
        block = self._matrix.block(group)
        if not block.still.is_finite:
            return np.nan
        # A term of higher order, or a kernel, may favour a wave over the uniform mode.
        if block.is_finite and any(term.order > 2 or term.kernels for term in block.terms):
            return Dispersion.of(block).fastest[1]
        return float(block.uniform[0].real)

    def _spread(self, species: int) -> _Spread:
        moving = self._moving(species)
        block = self._matrix.block(moving)
        if reason := self._why_no_speed(moving, block):
            return _Spread(None, note=f"It has no linear speed, because {reason}.")
        directions = likely_directions(block) if block.axes else [np.eye(block.dimension)[0]]
        speeds = [self.speed_along(species, direction) for direction in directions]
        known = [speed for speed in speeds if speed is not None]
        if len(known) < len(speeds):
            return _Spread(None, note=FAT_TAIL if block.kernels else None)
        if not block.axes:
            return _Spread(known[0])
        best = directions[int(np.argmax(known))]
        return _Spread(max(known), self.speed_along(species, -best), heading_of(best))

    def _why_no_speed(self, moving: NDArray[np.bool_], block: WaveMatrix) -> str | None:
        if not self._scenario.kind.why_not_reaction_diffusion:
            return None
        if not block.is_finite:
            return "its movement has no derivative while it is rare"
        if not block.resolves(np.zeros(block.dimension)):
            return "its delay spans too many oscillations to be resolved"
        if block.has_mean:
            return "a mean over the habitat puts it everywhere at once"
        among = (self._scenario.species[i] for i in np.flatnonzero(moving))
        spreads = any(term.order > 1 or term.kernels for term in block.terms)
        if not spreads and any(s.fluxes and derivative_order(s.rate) > 1 for s in among):
            return "its diffusion vanishes where it is rare"
        return None


def heading_of(direction: Array) -> list[float]:
    """Return a unit vector as it is reported: without round-off, and without a negative zero."""
    return [float(part) for part in np.round(direction, _DIRECTION_DIGITS) + 0.0]


def coupled(influences: NDArray[np.bool_], species: int) -> NDArray[np.bool_]:
    """Return the species that act on this one and that it acts on, directly or through others."""
    reach = influences | np.eye(len(influences), dtype=bool)
    for _ in range(len(reach).bit_length()):
        reach = reach @ reach
    return np.asarray(reach[species] & reach[:, species])


def _slopes_when_rare(kinetics: Kinetics, state: Array) -> Array:
    """Return the absent species' rows at a state that has no Jacobian, each species being rare in
    turn.

    NaN where a slope has no limit, as that of u log u.
    """
    absent = state == 0
    coarse, fine = (kinetics.rate(state[:, None] + rare * np.diag(absent)) / rare for rare in _RARE)
    with np.errstate(all="ignore"):
        fine[np.abs(fine) < 1e-3 * np.abs(coarse)] = 0.0
        settled = (fine == 0) | np.isclose(fine, coarse, rtol=1e-9, atol=0)
    slopes = np.where(settled, fine, np.nan)
    slopes[:, ~absent] = 0.0
    slopes[~absent] = np.nan
    return slopes
