"""How a state answers short waves: whether the equation is well-posed there, and how stiff."""

import functools
import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError
from rdsim.discretisation.movement.symbols import Orders, symbol
from rdsim.discretisation.sampling import Sampler
from rdsim.model.expressions.operators import OPERATORS
from rdsim.model.scenario.model import AXES
from rdsim_kernels.trees import Tree, leaves

Array = NDArray[np.float64]

_SHORT = 1e3  # a wavenumber times the spacing, far beyond any that a finer grid would hold
_SHORTER, _FASTER = (
    4.0,
    3.0,
)  # growth that is so much faster for a wave so much shorter has no bound
_ROUND_OFF = 1e-12  # of the largest eigenvalue
_SPREAD_CELLS = 32  # that are tried, besides those where a coefficient is greatest or least


class Response:
    """The coefficient of each derivative of each species, in each species' rate and each cell."""

    def __init__(self, sampler: Sampler, state: NDArray[Any], time: float = 0.0) -> None:
        self._sampler, self._scenario = sampler, sampler.scenario
        inside = sampler.centre_inside
        self._given: dict[Tree, Any] = {("time",): time}
        self._given |= {("species", i): np.where(inside, u, np.nan) for i, u in enumerate(state)}

    @functools.cached_property
    def coefficients(self) -> dict[tuple[int, int, Orders], Array]:
        """Flattened, and zero where they have no value."""
        scenario, dimensions = self._scenario, len(self._sampler.shape)
        return {
            (i, *key): np.nan_to_num(self._sample(tree), posinf=0, neginf=0).ravel()
            for i, species in enumerate(scenario.species)
            for key, tree in symbol(scenario.expand(species.rate), dimensions).items()
        }

    def rate(self, species: int, order: int, spacing: tuple[float, ...]) -> float:
        """Return the fastest at which a species' own derivatives of one order act on a grid."""
        rates = (
            np.abs(values) * math.prod((2 / h) ** n for n, h in zip(orders, spacing, strict=True))
            for (i, j, orders), values in self.coefficients.items()
            if i == j == species and sum(orders) == order
        )
        found = np.broadcast_to(sum(rates), math.prod(self._sampler.shape))
        found = found.reshape(self._sampler.shape)
        if order == 1 and self._scenario.kind.keeps_jumps(species):
            # The drift across a jump in a potential acts in a cell or two, and is no current.
            for axis in range(found.ndim):
                found = np.min([np.roll(found, step, axis) for step in (-2, 0, 2)], axis=0)
        return float(found.max())

    def check(self, when: str = "at the start") -> None:
        """Refuse an equation in which the growth of a wave has no bound as it gets shorter."""
        entries = self.coefficients
        count, shape = math.prod(self._sampler.shape), self._sampler.shape
        extremes = (place for v in entries.values() for place in (v.argmin(), v.argmax()))
        cells = sorted({*range(0, count, count // _SPREAD_CELLS | 1), *map(int, extremes)})
        ways = [w for w in itertools.product((-1, 0, 1), repeat=len(shape)) if w > (0,) * len(w)]
        waves = np.array(ways) * _SHORT / min(self._sampler.grid.spacing)
        species = len(self._scenario.species)
        matrices = np.zeros((2, len(cells), len(waves), species, species), complex)
        for (i, j, orders), values in entries.items():
            factors = np.prod((1j * waves) ** np.array(orders), axis=1)
            matrices[..., i, j] += np.multiply.outer(
                [1, _SHORTER ** sum(orders)], np.outer(values[cells], factors)
            )
        if not np.isfinite(matrices).all():
            return
        rates = np.linalg.eigvals(matrices)
        short, shorter = rates.real.max(axis=-1)
        is_unbounded = (short > _ROUND_OFF * np.abs(rates[0]).max()) & (shorter > _FASTER * short)
        if is_unbounded.any():
            cell, way = np.unravel_index(np.where(is_unbounded, short, 0).argmax(), short.shape)
            growth, modes = np.linalg.eig(matrices[0, cell, way])
            culprit = int(np.abs(modes[:, growth.real.argmax()]).argmax())
            everywhere = is_unbounded.any(axis=1).all()
            raise self._refusal(culprit, when + ("" if everywhere else self._place(cells[cell])))

    def _refusal(self, species: int, when: str) -> InputError:
        name = self._scenario.species_names[species]
        return InputError(
            f"species.{name}: the equation is ill-posed {when}. The shorter a wave, the faster it "
            "grows, as in backward diffusion, so no grid gives an answer. Check the signs of the "
            "highest derivatives, or add a higher one that damps, such as "
            f"-0.01*laplacian(laplacian({name}))."
        )

    def _place(self, cell: int) -> str:
        index = reversed(np.unravel_index(cell, self._sampler.shape))
        grid, origin = self._sampler.grid, self._sampler.scenario.origin
        return ", near " + ", ".join(
            f"{AXES[axis]} = {origin[axis] + grid.centres(axis)[i]:.4g}"
            for axis, i in enumerate(index)
        )

    def _sample(self, tree: Tree) -> Array:
        for leaf in leaves(tree):
            if leaf[0] in OPERATORS and leaf not in self._given:
                self._given[leaf] = self._operator(leaf)
        with np.errstate(all="ignore"):
            return self._sampler.sample(tree, self._given)

    def _operator(self, leaf: Tree) -> Any:
        """Roughly: only the sign and the size of a coefficient count."""
        if leaf[0] == "slope":
            return self._slope(self._sample(leaf[2]), leaf[1])
        if leaf[0] == "divergence":
            return sum(
                self._slope(self._sample(c) * self._slope(self._sample(p), axis), axis)
                for c, p in leaf[1]
                for axis in range(len(self._sampler.shape))
            )
        if leaf[0] == "delay":
            return self._given["species", leaf[1]]
        values = self._sample(leaf[-1])
        if leaf[0] == "near":
            return values
        amount = np.nansum(values) / max(np.isfinite(values).sum(), 1)
        area = self._sampler.volumes.mean() * math.prod(self._sampler.grid.size)
        return amount * area if leaf[0] == "integral" else amount

    def _slope(self, values: Array, axis: int) -> Array:
        if values.shape[-1 - axis] < 2:
            return np.zeros_like(values)
        with np.errstate(all="ignore"):
            return np.asarray(np.gradient(values, self._sampler.grid.spacing[axis], axis=-1 - axis))
