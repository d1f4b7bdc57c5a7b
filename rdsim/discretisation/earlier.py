"""A species' ``initial`` at many times before the start, with what is fixed worked out once."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.sampling import Sampler
from rdsim.model.expressions.numeric import compute
from rdsim.model.scenario.model import Scenario
from rdsim_kernels.trees import Tree, leaves, number, rewrite

Array = NDArray[np.float64]

_TIME = ("time",)


def varies_before_start(scenario: Scenario, species: int) -> bool:
    return "time" in scenario.depends_on(scenario.species[species].initial or number(0))


class EarlierStates:
    def __init__(self, sampler: Sampler, species: int) -> None:
        self._sampler, self._species = sampler, species
        tree = sampler.scenario.expand(sampler.scenario.species[species].initial or ())
        self._fixed: dict[Tree, Any] = {}
        self._takes_means = sampler.is_uneven(tree)
        # An edge that moves has other cell means at each time.
        is_quick = not self._takes_means or _is_separable(tree)
        self._short = rewrite(tree, self._hoisted) if is_quick else None

    def at(self, times: Array) -> Array:
        """Return the values, indexed [time, z, y, x].

        A value that is not finite raises ``InputError``.
        """
        sampler = self._sampler
        if self._short is not None:
            column = times.reshape(-1, *[1] * len(sampler.shape))
            found = compute(self._short, self._fixed | {_TIME: column})
            found = sampler.usable(np.broadcast_to(found, (len(times), *sampler.shape)))
            if np.isfinite(found).all():
                return found
        return np.array([sampler.initial(self._species, time) for time in times.tolist()])

    def _hoisted(self, node: Tree) -> Tree | None:
        if _TIME in leaves(node):
            return None
        sampler, leaf = self._sampler, ("fixed", len(self._fixed))
        if not _is_spatial(node):
            self._fixed[leaf] = sampler.sample(node).flat[0]
        elif self._takes_means or ("noise",) in leaves(node):
            species = list(sampler.scenario.species)
            species[self._species] = replace(species[self._species], initial=node)
            alone = replace(sampler, scenario=replace(sampler.scenario, species=tuple(species)))
            self._fixed[leaf] = alone.initial(self._species)
        else:
            self._fixed[leaf] = sampler.sample(node)
        return leaf


def _is_spatial(tree: Tree) -> bool:
    return any(leaf[0] in ("coordinate", "file", "noise") for leaf in leaves(tree))


def _is_separable(tree: Tree) -> bool:
    """Say whether it is a sum of products of what varies in space alone and in time alone."""
    if _TIME not in leaves(tree) or not _is_spatial(tree):
        return True
    uniform = {"where": tree[1:2], "div": tree[2:], "add": (), "sub": (), "mul": (), "neg": ()}
    return (
        tree[0] in uniform
        and not any(map(_is_spatial, uniform[tree[0]]))
        and all(map(_is_separable, tree[1:]))
    )
