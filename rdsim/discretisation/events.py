"""What an event makes of the state in the cells."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.boxes import shapes_in
from rdsim.discretisation.equation import Equation
from rdsim.discretisation.sampling import Sampler
from rdsim.discretisation.terms.nonlocal_terms import weighted_mean
from rdsim.model.expressions.operators import NONLOCAL
from rdsim.model.scenario.terms import Event
from rdsim_kernels.device import Device
from rdsim_kernels.numpy_device import NumpyDevice
from rdsim_kernels.trees import Tree, leaves, number, rewrite

Array = NDArray[np.float64]

_ROUND_OFF = 100  # times the machine's precision and a species' greatest size
_TIME = ("time",)


class Unfit(Exception):
    """An event gave a value that its species cannot have. The message is for the user."""


class Changes:
    """The events of an equation, worked out on the host in float64.

    A cell gets the mean of the event's result over its ground, so a release or a cull smaller than
    a cell changes the total by the right amount.
    """

    def __init__(self, equation: Equation, device: Device) -> None:
        self._equation, self._device, self._sampler = equation, device, equation.sampler
        self._scenario = equation.scenario
        self._kernels: dict[Tree, Callable[[Array], Array]] = {}

    def after(self, event: Event, state: NDArray[Any], time: float) -> Array:
        """States are indexed [species, z, y, x]. Every formula reads the old one."""
        old = np.asarray(state, float)
        new = old.copy()
        for i, given in event.changes.items():
            tree = self._scenario.expand(given)
            new[i] = self._values(i, tree, old, time)
            least = -math.inf if self._scenario.species[i].signed else 0.0
            if self._anywhere(~np.isfinite(new[i]) | (new[i] < least)):
                # The ripples that a method leaves below zero are not the event's fault.
                floors = [-math.inf if s.signed else 0.0 for s in self._scenario.species]
                clean = np.array([np.maximum(u, low) for u, low in zip(old, floors, strict=True)])
                mended = self._values(i, tree, clean, time)
                self._check(event, i, mended, old[i], time)
                new[i] = np.where(np.isfinite(new[i]), new[i], mended)
        return new

    def _values(self, species: int, tree: Tree, state: Array, time: float) -> Array:
        values = self._evaluate(tree, state, time, self._sampler.of_species(species))
        with np.errstate(over="ignore"):
            stored = values.astype(self._equation.formulas.precision)
        return self._sampler.usable(np.where(np.isinf(stored), stored, values))

    def _evaluate(self, tree: Tree, state: Array, time: float, sampler: Sampler) -> Any:
        """Return the mean of a tree over each cell, in which the state is taken to be level."""
        given: dict[Tree, Any] = {("species", i): field for i, field in enumerate(state)}
        for leaf in (leaf for leaf in leaves(tree) if leaf[0] in NONLOCAL):
            given[leaf] = self._nonlocal(leaf, self._evaluate(leaf[-1], state, time, sampler))
        if any(_TIME in leaves(shape) for shape in shapes_in(tree)):
            tree = rewrite(tree, {_TIME: number(time)}.get)
            sampler = replace(sampler, inspected={}, glances={}, shared={})
        return sampler.in_cells(tree, given | {_TIME: time})

    def _nonlocal(self, leaf: Tree, values: Array) -> Any:
        if leaf[0] == "near":
            if leaf not in self._kernels:
                self._kernels[leaf] = weighted_mean(self._sampler, leaf, NumpyDevice())
            return self._kernels[leaf](self._sampler.usable(values))
        amount = self._total(values)
        if leaf[0] == "mean":
            return amount / self._total(1.0)
        return amount * math.prod(self._sampler.grid.spacing)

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
