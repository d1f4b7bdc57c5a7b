"""The habitat's own modes, from the longest on, as functions of the varied parameters."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rdsim.model.grid import fundamental
from rdsim.model.scenario.model import Domain, Scenario
from rdsim.theory.analysis.habitat import Habitat
from rdsim.theory.analysis.habitat_modes import why_not_modes
from rdsim.theory.analysis.linear_terms import linear_terms
from rdsim.theory.analysis.mask_modes import MaskModes
from rdsim.theory.analysis.modes import RadialModes
from rdsim.theory.dynamics.level_set import fitted
from rdsim.theory.dynamics.seeds import Sample
from rdsim.theory.dynamics.vector_field import Array, VectorField
from rdsim_kernels.trees import leaves

MOST_MODES = 100  # that may be followed
_LISTED = 400  # modes against which stability is checked; beyond them every wave counts as one
_LISTED_ON_MASK = 20  # the same beyond those followed, where each is dear
_SAME_K2 = 1e-11  # relative
_SAME_K2_ON_MASK = 1e-3  # relative: the error of its eigenvalues


class NoModes(Exception):
    """The habitat's modes cannot be followed. The message follows "because"."""


@dataclass(frozen=True, eq=False)
class OwnModes:
    """Mode 0 is the uniform one. Of modes that are alike, one is listed.

    Attributes:
        count: How many are followed, besides the uniform one.
        labels: In a box, the half waves between walls and the whole ones round a periodic axis,
            indexed [mode, axis]. Otherwise the mode's rank.
        walls: The axes along which a mode is a cosine; None unless the habitat is a box.
    """

    count: int
    labels: np.ndarray
    walls: list[int] | None
    _unit_vectors: Array  # in a box whose sides are 1
    _sides: Callable[[Array], Array]

    def vectors(self, points: Array, modes: np.ndarray) -> Array:
        """Return the wave vectors of some modes at each column, indexed [point, mode, axis]."""
        sides = np.maximum(self._sides(points).T, np.finfo(float).eps)
        return np.asarray(self._unit_vectors[modes] / sides[:, None])


def own_modes(field: VectorField, samples: Sequence[Sample], count: int) -> OwnModes:
    """Return the modes, with so many to follow.

    Raises:
        NoModes: If uniform states do not solve the side conditions, or the terms mix the modes.
    """
    kinetics = field.original.kinetics
    scenario, domain, terms = kinetics.scenario, kinetics.scenario.domain, linear_terms(kinetics)
    if domain is None:
        raise NoModes("the scenario has no domain")
    if reason := scenario.kind.why_no_modes or why_not_modes(terms, domain):
        raise NoModes(reason)
    if not terms.is_spatial:
        raise NoModes("nothing moves")
    domains = [sample.scenario.domain for sample in samples if sample.scenario.domain]
    sizes = np.array([varied.size for varied in domains])
    formulas = fitted(kinetics, np.array([sample.setting for sample in samples]), sizes)
    if formulas is None:
        raise NoModes("the domain's size is not a simple function of what is varied")
    sides, walls = kinetics.numeric(formulas), None
    if domain.mask is None and not domain.radial_power:
        middle = sides(field.unscaled(np.full(len(field.scale), 0.5)))
        labels, vectors = _of_box(domain, middle, terms.axes, terms.odd_axes)
        walls = [axis for axis, wraps in enumerate(domain.periodic) if not wraps]
        return OwnModes(count, labels, walls, vectors, lambda z: sides(field.unscaled(z)))
    is_ball = domain.mask is None and not any(varied.origin[0] for varied in domains)
    if not is_ball and len({_shape(sample.scenario) for sample in samples}) > 1:
        raise NoModes("the habitat's shape changes with what is varied")
    if domain.mask is None:
        k = [0.0, *map(RadialModes(domain).wavenumber, range(1, _LISTED))]
    else:
        k = _of_mask(scenario, count)
    vectors = np.outer(k, np.eye(len(domain.size))[0]) * domain.size
    labels = np.arange(len(k))[:, None]
    return OwnModes(count, labels, walls, vectors, lambda z: sides(field.unscaled(z)))


def _shape(scenario: Scenario) -> tuple[object, ...]:
    domain = scenario.domain
    assert domain is not None
    used = leaves(scenario.expand(domain.mask)) if domain.mask else set()
    values = sorted(item for item in scenario.parameter_leaves.items() if item[0] in used)
    return domain.size, domain.origin, *values


def _of_box(
    domain: Domain, sides: Array, axes: Sequence[int], odd_axes: Sequence[int]
) -> tuple[np.ndarray, Array]:
    """Order the modes by their k² with these sides. Opposite wave vectors are one mode."""
    steps = np.array([fundamental(1.0, wraps) for wraps in domain.periodic])
    spacings = np.sort(steps / sides)
    # Far enough for the modes along the longest side, of the widest face, or of the whole box.
    reach = min((4 * _LISTED * spacings[:n].prod()) ** (1 / n) for n in range(1, len(spacings) + 1))
    highest = np.ceil(reach * sides / steps).astype(int).tolist()
    ranges = [range(-n if a in odd_axes[1:] else 0, n + 1) for a, n in enumerate(highest)]
    labels = np.array([*itertools.product(*ranges[::-1])])[:, ::-1]
    if odd_axes:
        labels = labels[[row >= [0] * len(row) for row in labels[:, odd_axes].tolist()]]
    k2 = ((labels * steps / sides) ** 2).sum(axis=1)
    order = np.argsort(k2, kind="stable")[: int((k2 <= reach**2).sum())]
    if not axes:  # then modes of one wavenumber are alike
        order = order[np.append(True, np.diff(k2[order]) > _SAME_K2 * k2[order][1:])]
    return labels[order[:_LISTED]], labels[order[:_LISTED]] * steps


def _of_mask(scenario: Scenario, count: int) -> list[float]:
    modes, found = MaskModes(Habitat(scenario)), [0.0]
    if modes.is_empty:
        raise NoModes("the mask holds no habitat")
    if modes.pieces > 1:
        raise NoModes(f"the habitat has {modes.pieces} separate parts")
    while len(found) <= count + _LISTED_ON_MASK and not modes.is_estimate(found[-1]):
        known = len(found)
        for k2 in modes.around(found[-1] * (1 + _SAME_K2_ON_MASK)).tolist():
            found += [k2] * (k2 > found[-1] * (1 + _SAME_K2_ON_MASK))
        if len(found) == known:
            break
    if len(found) <= count:
        raise NoModes(f"only {len(found) - 1} modes of the mask can be told apart")
    return [*map(math.sqrt, found)]
