"""Whether an equation with white noise has a solution that finer grids approach."""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from rdsim.model.expressions.operators import OPERATORS, derivative_order, operands
from rdsim.model.grid import Grid
from rdsim.model.scenario.model import Scenario
from rdsim_kernels.trees import Tree, is_leaf

_IMAGES = 8.0  # lengths, within which a periodic axis's images count

LIMIT_OPENING = "With white noise"  # of every ``limit_note``
_NONLINEAR = 2


def mode_powers(grid: Grid, length: float | None) -> NDArray[np.float64]:
    """In the shape of a field. White noise has 1 in every mode.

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
    """Whether the rates and events are linear in the species, but for sources."""
    trees = [species.rate for species in scenario.species]
    trees += [tree for event in scenario.events for tree in event.changes.values()]
    return all(_degree(scenario.expand(tree)) < _NONLINEAR for tree in trees)


def is_additive(scenario: Scenario) -> bool:
    factors = (species.noise.factor for species in scenario.species if species.noise)
    return not any("species" in scenario.depends_on(factor) for factor in factors)


def rough_species(scenario: Scenario) -> list[str]:
    """Those whose variance in a cell grows without bound as the cells shrink.

    Derivatives of order m smooth white noise enough only in fewer than m dimensions.
    """
    domain, names = scenario.domain, []
    if domain is None:
        return []
    dimensions = max(sum(n > 1 for n in domain.cells), 1) if domain.cells else len(domain.size)
    for species in scenario.species:
        spreads = species.fluxes or any(
            scenario.constant(d) != 0 for d in species.diffusion.values()
        )
        order = derivative_order(species.rate) if spreads else 0
        if species.noise and species.noise.length is None and order <= dimensions:
            names.append(species.name)
    return names


def has_no_limit(scenario: Scenario) -> bool:
    """Linear equations have one even so, if the noise's variance is linear too."""
    factors = (scenario.expand(s.noise.factor) for s in scenario.species if s.noise)
    is_tame = is_linear(scenario) and all(_degree(tree, squared=True) <= 1 for tree in factors)
    return bool(rough_species(scenario)) and not is_tame


def limit_note(scenario: Scenario) -> str | None:
    """What a user should know of it."""
    names = rough_species(scenario)
    if not names or scenario.domain is None:
        return None
    own = scenario.species[scenario.species_names.index(names[0])]
    dimensions = len(scenario.domain.size)
    where = f"in {dimensions}D" if dimensions > 1 and own.diffusion else "and no diffusion"
    if has_no_limit(scenario):
        return (
            f"{LIMIT_OPENING} {where}, these nonlinear equations have no limit as the grid is "
            "refined: the size of a cell is a part of the model. Fix it by domain.cells, or give "
            f"species.{own.name}.noise_length."
        )
    return (
        f"{LIMIT_OPENING} {where}, the variance of {own.name} in a cell has no limit as the grid "
        "is refined. Totals and each mode of the spectrum do have one."
    )


def _degree(tree: Tree, squared: bool = False) -> float:
    """In the species, of the tree or its square. What is no polynomial counts as nonlinear."""
    degree = functools.partial(_degree, squared=squared)
    if tree[0] in ("species", "delay"):
        return 1 + squared
    if tree[0] == "divergence":
        return max(degree(a) + degree(e) for a, e in tree[1])
    if is_leaf(tree) and tree[0] not in OPERATORS:
        return 0
    if squared and (tree[0] == "sqrt" or (tree[0] == "pow" and tree[2] == ("number", 0.5))):
        return _degree(tree[1])
    first, *rest = map(degree, operands(tree))
    if tree[0] == "mul":
        return first + rest[0]
    keeps = tree[0] in ("add", "sub", "neg", *OPERATORS)
    if keeps or (tree[0] == "div" and not rest[0]) or (tree[0] == "where" and not first):
        return max([first, *rest])
    return _NONLINEAR if first or any(rest) else 0
