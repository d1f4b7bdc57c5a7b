"""A kernel of ``[kernels]``: its checked integral, and its transform in 1, 2 or 3 dimensions."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from rdsim.base.errors import InputError
from rdsim.model.radial_panels import (
    NEGLIGIBLE,
    OCTAVES,
    WEIGHTS,
    Array,
    Panels,
    resolve,
    sample,
)
from rdsim.model.radial_transforms import radial_transform
from rdsim_kernels.trees import Tree, number, rewrite

_PARTS = 256  # of a panel, between which the share beyond a distance is taken as linear
_STEEP = 10.0  # over the reach: the decay rate of a profile that an exponential tail outlasts
_SHALLOW = 0.3  # the same, for a profile that only a fatter tail outlasts
_SPHERE = {1: 2.0, 2: 2 * math.pi, 3: 4 * math.pi}
_MOST_DOUBT = 1e-6


@dataclass(frozen=True, eq=False)
class RadialKernel:
    """A weight by the distance, scaled so that its integral over all of space is 1.

    Attributes:
        tree: The formula, not scaled, with numbers for its parameters.
        integral: Of that formula.
        panels: Cover all distances at which the formula is not zero.
        breaks: The distances at which it jumps or has a kink.
        core: The share of the integral at distances below the panels.
    """

    tree: Tree
    dimension: int
    integral: float
    panels: Panels
    breaks: Array
    core: float

    def __call__(self, r: ArrayLike) -> Array:
        """Return the scaled weight at these distances."""
        values = sample(self.tree, np.asarray(r, float))
        return np.where(np.isfinite(values), values, 0.0) / self.integral

    def shares(self, panels: Panels) -> Array:
        """Return the share of the integral that each node stands for, indexed [panel, node]."""
        r = panels.nodes
        shell = _SPHERE[self.dimension] * r ** (self.dimension - 1)
        return self(r) * shell * WEIGHTS * panels.half_width[:, None]

    @functools.cached_property
    def is_signed(self) -> bool:
        """Whether the scaled weight is negative anywhere."""
        return bool(self.shares(self.panels).min() < -NEGLIGIBLE)

    @functools.cached_property
    def has_long_tail(self) -> bool:
        """Whether weights far below round-off may set the pace of a front.

        They do if the tail is fatter than an exponential. Those of an exponential tail count only
        where jumps are very rare, and are kept on a line, where that costs little.
        """
        steepness = (_STEEP if self.dimension == 1 else _SHALLOW) / self.reach()
        return not self.is_signed and not np.isfinite(self.moment_generating(steepness))

    def reach(self, share: float = 0.5) -> float:
        """About the distance beyond which lies this share of the absolute weight."""
        sizes = np.abs(self.shares(self.panels)).ravel()
        beyond = np.cumsum(sizes[::-1])[::-1]
        last = max(0, int(np.sum(beyond > share * beyond[0])) - 1)
        return float(self.panels.nodes.flat[last])

    def share_beyond(self, distance: ArrayLike) -> Array:
        """Return the share of the integral that lies farther off.

        A small one keeps its own precision.
        """
        return np.asarray(np.interp(np.asarray(distance, float), *self._shares_beyond))

    @functools.cached_property
    def _shares_beyond(self) -> tuple[Array, Array]:
        parts = self.weighty.split(_PARTS)
        beyond = np.append(np.cumsum(self.shares(parts).sum(axis=1)[::-1])[::-1], 0.0)
        distances = np.append(0.0, np.column_stack(parts))
        return distances, np.append(1.0, np.column_stack([beyond[:-1], beyond[1:]]))

    def transform(self, k: ArrayLike) -> Array:
        """Return the factor by which the kernel multiplies a wave of each wavenumber; 1
        at k = 0.
        """
        k = np.abs(np.asarray(k, float))
        found = radial_transform(self.weighty, self.shares(self.weighty), k, self.dimension)
        return np.where(k == 0, 1.0, self.core + found)

    def moment_generating(self, steepness: ArrayLike) -> Array:
        """Return the factor by which it multiplies exp(-steepness x).

        Infinite if the tail is too fat.
        """
        from scipy.special import i0e

        panels = self.panels.split(np.where(self.panels.high > self.reach(), 16, 1))
        r, shares = panels.nodes.ravel(), self.shares(panels).ravel()
        r, shares = r[shares != 0], shares[shares != 0]
        x = np.abs(np.asarray(steepness, float))[..., None] * r + 1e-300
        with np.errstate(over="ignore", invalid="ignore"):
            if self.dimension == 2:
                mean = i0e(x)
            else:
                mean = (
                    (1 + np.exp(-2 * x)) / 2 if self.dimension == 1 else -np.expm1(-2 * x) / x / 2
                )
            terms = np.sign(shares) * np.exp(np.log(np.abs(shares)) + x) * mean
            total = self.core + terms.sum(axis=-1)
            # A tail that ends only by underflow must have stopped mattering before.
            faint = np.abs(terms[..., np.abs(self(r) * self.integral) < 1e-280]).sum(axis=-1)
            return np.where(faint <= 1e-6 * np.abs(total), total, np.inf)

    @functools.cached_property
    def weighty(self) -> Panels:
        """The panels whose share is above round-off."""
        return self.panels.where(np.abs(self.shares(self.panels)).sum(axis=1) > NEGLIGIBLE)


def radial_kernel(
    name: str, tree: Tree, parameters: Mapping[str, float], dimension: int
) -> RadialKernel:
    """Return the kernel with this formula in the distance and the parameters.

    Raises:
        InputError: If it has no finite integral in so many dimensions, or one of zero.
    """
    fixed = rewrite(tree, lambda n: number(parameters[n[1]]) if n[0] == "parameter" else None)
    return _normalised(name, fixed, dimension)


@functools.lru_cache(maxsize=64)
def _normalised(name: str, tree: Tree, dimension: int) -> RadialKernel:
    def refuse(cause: str) -> NoReturn:
        raise InputError(f"kernels.{name}: {cause}.")

    panels, breaks, doubt = resolve(tree, dimension)
    shares = RadialKernel(tree, dimension, 1.0, panels, breaks, 0.0).shares(panels)
    sizes = np.abs(shares).sum(axis=1)
    octave = np.searchsorted(OCTAVES, panels.low, side="right") - 1
    signed, absolute = (np.bincount(octave, s).astype(float) for s in (shares.sum(axis=1), sizes))
    size, power = absolute.sum(), "1/r" + (f"^{dimension}" if dimension > 1 else "")
    endless = f"the kernel has no finite integral in {dimension}D, so it cannot be scaled to 1"
    too_fat = f"{endless}. Make it fall faster than {power}, or cut it off, as by *(r < 5)"
    too_sharp = f"{endless}. Near r = 0 it must rise more slowly than {power}"

    # A formula may overflow where it has long been negligible, as exp(r)/(1 + exp(r))^2 does.
    values = sample(tree, panels.nodes)
    void = np.asarray(~np.isfinite(values).all(axis=1))
    weighty = np.flatnonzero((sizes > NEGLIGIBLE * size) & ~void)
    first, last = (weighty[0], weighty[-1]) if len(weighty) else (0, len(void))
    for at in np.flatnonzero(void):
        if first - 1 <= at <= last + 1:
            if not np.isnan(values[at]).any():
                refuse(too_sharp if void[0] else too_fat)
            refuse(
                f"the kernel has no value at r = {panels.nodes[at][np.isnan(values[at])][0]:.3g}. "
                "Give it one at every distance, as by where(r < 1, ..., 0)"
            )
    tail, core = _remainder(signed, absolute), _remainder(signed[::-1], absolute[::-1])
    if tail is None or core is None:
        refuse(too_fat if tail is None else too_sharp)
    if doubt > _MOST_DOUBT:
        refuse(
            f"the kernel has no finite integral in {dimension}D that can be found, so it cannot be "
            "scaled to 1. Remove its pole, or cut off its oscillations, as by *(r < 5)"
        )
    integral = float(signed.sum() + tail + core)
    if abs(integral) <= max(1e-9, doubt) * size:
        refuse(
            f"the kernel's integral is zero in {dimension}D, so it cannot be scaled to 1. "
            + ("Give it a positive width" if size == 0 else "Write it as two kernels, and subtract")
        )
    return RadialKernel(tree, dimension, integral, panels.where(sizes > 0), breaks, core / integral)


def _remainder(signed: Array, absolute: Array) -> float | None:
    """Return the integral beyond the last octave, where a power law makes a geometric series of
    them.
    """
    earlier, before, last = absolute[-3:]
    if last <= NEGLIGIBLE * absolute.sum():
        return 0.0
    if not last < before * (1 - 1e-6) or not before < earlier:
        return None
    rest, check = (signed[-1] * ratio / (1 - ratio) for ratio in (last / before, before / earlier))
    return float(rest) if abs(rest - check) < 1e-9 * absolute.sum() else None
