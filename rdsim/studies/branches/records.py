"""The parts of a diagram of branches."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

MEASURES = ("mean", "min", "max", "rms", "std")


@dataclass(frozen=True, repr=False, eq=False)
class State:
    """One steady state.

    Attributes:
        number: Its place among all states of the diagram, from 0.
        branch: The number of its branch.
        parameters: The value of the varied parameter, by its name.
        kind: "fold", "branch" or "hopf" at a special point, and else None.
        unstable: How many eigenvalues have a positive real part. A special point counts those that
            have one on both of its sides.
        is_counted: False if there may be more than `unstable`.
        eigenvalues: The unstable ones and the first stable one, with one of each conjugate pair.
            The zeros of conserved totals and of shifts are left out. Empty at a special point.
        measures: `u_mean`, `u_min`, `u_max`, `u_rms`, `u_std` and so on, over the habitat.
        size: Of the domain, x first.
        fields: Each species on the state's own grid, indexed [y, x], with NaN outside the habitat.
    """

    number: int
    branch: int
    parameters: dict[str, float]
    kind: str | None
    unstable: int
    is_counted: bool
    eigenvalues: NDArray[np.complex128]
    measures: dict[str, float]
    size: tuple[float, ...]
    fields: dict[str, NDArray[np.float64]]

    @property
    def value(self) -> float:
        """The value of the varied parameter."""
        return next(iter(self.parameters.values()))

    @property
    def stable(self) -> bool:
        """Whether every small disturbance dies away. At a special point one does not."""
        return not self.unstable and self.kind is None

    @property
    def growth(self) -> float | None:
        """The real part of the leading eigenvalue."""
        return float(self.eigenvalues[0].real) if len(self.eigenvalues) else None

    @property
    def frequency(self) -> float | None:
        """The imaginary part of the leading eigenvalue."""
        return float(self.eigenvalues[0].imag) if len(self.eigenvalues) else None

    @property
    def cells(self) -> tuple[int, ...]:
        """The cells of its grid, x first."""
        return next(iter(self.fields.values())).shape[::-1]

    def to_dict(self) -> dict[str, Any]:
        """Return all but the fields, with each eigenvalue as its real and imaginary part."""
        names = ("number", "parameters", "kind", "stable", "unstable", "is_counted", "growth")
        return {name: getattr(self, name) for name in names} | {
            "eigenvalues": [[z.real, z.imag] for z in self.eigenvalues.tolist()],
            "cells": list(self.cells),
            "measures": self.measures,
        }

    def __repr__(self) -> str:
        words = self.kind or ("stable" if self.stable else "unstable")
        return f"<State {self.number} of branch {self.branch} at {self.parameters}: {words}>"


@dataclass(frozen=True)
class Point:
    """A special point.

    Attributes:
        kind: "fold", "branch" or "hopf".
        parameters: The value of the varied parameter, by its name.
        branch: The number of the branch that it was found on.
        state: The number of its state.
        error: The estimated error of the value, from finer grids; None if they lack the point.
        multiplicity: How many eigenvalues, or conjugate pairs, cross here.
        frequency: The angular frequency at a Hopf point, and else None.
        changes_stability: Whether the branch is stable on one side.
    """

    kind: str
    parameters: dict[str, float]
    branch: int
    state: int
    error: float | None
    multiplicity: int
    frequency: float | None
    changes_stability: bool

    @property
    def value(self) -> float:
        """The value of the varied parameter."""
        return next(iter(self.parameters.values()))


@dataclass(frozen=True, eq=False)
class Branch:
    """A curve of steady states.

    Attributes:
        number: Its place in the diagram, from 0.
        depth: 0 for a base branch, 1 for one that leaves it, and so on.
        parent: The number of the branch that it leaves, or None.
        origin: The number of the state at which it does so, or None.
        ends: Why it ends, for each direction in which it was followed: "range", "joins", "closes",
            "negative", "unbounded", "stalled", "interrupted", or the limit on "steps" or "grid".
        states: In their order along it.
    """

    number: int
    depth: int
    parent: int | None
    origin: int | None
    ends: list[str]
    states: list[State] = field(repr=False)

    @property
    def stable_ranges(self) -> list[tuple[float, float]]:
        """The least and greatest value of the parameter in each stable stretch."""
        stretches: list[list[State]] = [[]]
        for state in self.states:
            if state.unstable:
                stretches.append([])
                continue
            stretches[-1].append(state)
        values = [[s.value for s in part] for part in stretches if len(part) > 1]
        return [(min(part), max(part)) for part in values]

    def to_dict(self) -> dict[str, Any]:
        """Return every attribute, as plain dicts and lists."""
        names = ("number", "depth", "parent", "origin", "ends", "stable_ranges")
        states = [state.to_dict() for state in self.states]
        return {name: getattr(self, name) for name in names} | {"states": states}
