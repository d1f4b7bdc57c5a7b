"""What an event makes of the state in the cells."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.equation import Equation
from rdsim.model.expressions.numeric import compute
from rdsim.model.expressions.operators import all_leaves
from rdsim.model.scenario.terms import Event
from rdsim_kernels.device import Device
from rdsim_kernels.trees import Tree, number, rewrite

Array = NDArray[np.float64]

_ROUND_OFF = 100  # times the machine's precision and a species' greatest size


class Unfit(Exception):
    """An event gave a value that its species cannot have. The message is for the user."""


class Changes:
    """The events of an equation, worked out on the host in float64.

    Whatever does not depend on the state is taken by its cell means, as in the initial state, so
    a release smaller than a cell adds the right amount.
    """

    def __init__(self, equation: Equation, device: Device) -> None:
        self._equation, self._device, self._sampler = equation, device, equation.sampler
        self._scenario = equation.scenario
        self._fixed: dict[Tree, Array] = {}

    def after(self, event: Event, state: NDArray[Any], time: float) -> Array:
        """States are indexed [species, z, y, x]. Every formula reads the old one."""
        old = np.asarray(state, float)
        new = old.copy()
        for i, given in event.changes.items():
            tree = self._scenario.expand(given)
            new[i] = self._values(tree, old, time)
            least = -math.inf if self._scenario.species[i].signed else 0.0
            if self._anywhere(~np.isfinite(new[i]) | (new[i] < least)):
                # The ripples that a method leaves below zero are not the event's fault.
                floors = [-math.inf if s.signed else 0.0 for s in self._scenario.species]
                clean = np.array([np.maximum(u, low) for u, low in zip(old, floors, strict=True)])
                mended = self._values(tree, clean, time)
                self._check(event, i, mended, old[i], time)
                new[i] = np.where(np.isfinite(new[i]), new[i], mended)
        return new

    def _values(self, tree: Tree, state: Array, time: float) -> Array:
        values = np.broadcast_to(self._evaluate(tree, state, time), self._sampler.shape)
        with np.errstate(over="ignore"):
            stored = values.astype(self._equation.formulas.precision)
        return self._sampler.usable(np.where(np.isinf(stored), stored, values))

    def _evaluate(self, node: Tree, state: Array, time: float) -> Any:
        if node[0] == "species":
            return state[node[1]]
        if node[0] in ("mean", "integral"):
            amount = self._total(self._evaluate(node[1], state, time))
            if node[0] == "mean":
                return amount / self._total(1.0)
            return amount * math.prod(self._sampler.grid.spacing)
        if _is_given(node):
            return self._in_cells(node, time)
        if node[0] == "where" and _is_given(node[1]):
            # A cell that the condition's edge crosses has its share of each branch.
            part = self._in_cells(("lt", number(0), ("abs", node[1])), time)
            a, b = (self._evaluate(branch, state, time) for branch in node[2:])
            with np.errstate(all="ignore"):
                return np.where(part >= 1, a, np.where(part > 0, b + part * (a - b), b))
        operands = {("operand", k): self._evaluate(x, state, time) for k, x in enumerate(node[1:])}
        return compute((node[0], *operands), operands)

    def _in_cells(self, tree: Tree, time: float) -> Array:
        if ("time",) in all_leaves(tree):
            now = rewrite(tree, lambda node: number(time) if node[0] == "time" else None)
            return replace(self._sampler, inspected={}).in_cells(now)
        if tree not in self._fixed:
            self._fixed[tree] = self._sampler.in_cells(tree)
        return self._fixed[tree]

    def _total(self, values: Any) -> Any:
        """Slab by slab, so that it is the same however the slabs are shared among ranks."""
        sampler, weights = self._sampler, self._equation.weights
        counted = sampler.usable(np.broadcast_to(values, sampler.shape))
        counted = np.ascontiguousarray(counted if weights is None else counted * weights)
        with np.errstate(all="ignore"):
            slabs = counted.reshape(len(counted), -1).sum(axis=1)
            return self._device.joined(slabs[self._device.own]).sum()

    def _anywhere(self, found: NDArray[np.bool_]) -> bool:
        return self._greatest(found) > 0

    def _greatest(self, values: NDArray[Any]) -> float:
        return self._device.largest(float(values[self._device.own].max()))

    def _check(self, event: Event, index: int, new: Array, old: Array, time: float) -> None:
        name = self._scenario.species_names[index]
        what = f"{event.key}.set.{name}: at t = {self._scenario.clock(time):g} this makes"
        if self._anywhere(~np.isfinite(new)):
            raise Unfit(
                f"{what} {name} infinite or undefined. Check the formula for a division by zero, "
                "or a root or logarithm of a negative number."
            )
        lowest = -self._greatest(-new)
        slack = _ROUND_OFF * np.finfo(self._equation.formulas.precision).eps
        if not self._scenario.species[index].signed and lowest < -slack * self._greatest(abs(old)):
            raise Unfit(
                f"{what} the population {name} negative, down to {lowest:.3g}. Write "
                "max(..., 0) to take no more than there is, or give the species signed = true."
            )


def _is_given(tree: Tree) -> bool:
    """Whether it is known without the state."""
    return all(leaf[0] not in ("species", "mean", "integral") for leaf in all_leaves(tree))
