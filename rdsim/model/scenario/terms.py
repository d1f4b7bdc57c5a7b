"""The parts of a model beyond reaction and diffusion."""

from collections.abc import Mapping
from dataclasses import dataclass

from rdsim_kernels.trees import Tree


@dataclass(frozen=True)
class Flux:
    """A term in divergence form: it adds ∂(coefficient ∂potential) to a species' rate.

    That is along one ``axis``, or summed over all if it is None. Without a ``potential`` it adds
    ∂(coefficient)/∂axis, so −coefficient is what a current carries. Both trees may hold operators.
    """

    coefficient: Tree
    potential: Tree | None
    axis: int | None = None

    @property
    def tree(self) -> Tree:
        if self.potential is None:
            return ("slope", self.axis, self.coefficient)
        if self.axis is None:
            return ("divergence", ((self.coefficient, self.potential),))
        return ("slope", self.axis, ("mul", self.coefficient, ("slope", self.axis, self.potential)))


@dataclass(frozen=True)
class Noise:
    """``factor`` times Itô noise: white in space, or correlated over ``length`` with variance 1."""

    factor: Tree
    length: float | None


@dataclass(frozen=True)
class Event:
    """It happens ``at`` one time, or at each multiple of ``every``, or from ``at`` on at that
    interval. ``changes`` has the new value of some species, by index, in terms of the old state.

    ``at`` counts from the start of the run, whatever the clock shows then.
    """

    at: float | None
    every: float | None
    changes: Mapping[int, Tree]
    key: str = "events"
