"""What a bifurcation analysis finds: special points and branches, in the model's own units."""

import itertools
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rdsim.theory.dynamics.vector_field import Array, VectorField

_ROUND_OFF = 1e-14
_SAME = 1e-5  # points that differ by less than this share of their size are one
_LEAST_SIZE = 1e-2  # that a point is taken to have in that test


@dataclass(frozen=True)
class Point:
    """A bifurcation.

    Attributes:
        kind: Such as `fold`, `hopf`, `turing`, `wave` or `cycle-fold`.
        parameters: The varied parameters' values, by name.
        state: The species' values, by name. Of a cycle, one point on it; of a loop, its saddle.
        details: What else is known of this kind, such as `period` or `k2`.
        confirmed: Whether the equations bear out the kind. If not, a note says why.
    """

    kind: str
    parameters: dict[str, float]
    state: dict[str, float]
    details: dict[str, Any]
    confirmed: bool = True

    def to_dict(self) -> dict[str, Any]:
        """Return the point as JSON holds it, with the details beside the other keys."""
        return {
            "kind": self.kind,
            "parameters": self.parameters,
            "state": self.state,
            "confirmed": self.confirmed,
        } | self.details


@dataclass(frozen=True, eq=False)
class Branch:
    """A curve of equilibria, of cycles, or of one kind of bifurcation.

    Attributes:
        kind: `equilibrium`, `continuum`, `cycle`, or in two parameters the kind of bifurcation.
        parameters: An array along the curve for each varied parameter, by name.
        states: The same for each species. Of cycles, the maxima.
        values: All else that is known at each point, such as `stable` or `period`. A flag holds
            from its point to the next.
        minima: Of cycles, each species' minima; otherwise None.
        absent: The species that are absent all along it. Of coexistence states, there are none.
        mode: Of a curve of the habitat's own onsets, the mode; otherwise None.
        domain: Of a curve with onsets or growing waves, `habitat` or `endless`; otherwise None.
    """

    kind: str
    parameters: Mapping[str, Array]
    states: Mapping[str, Array]
    values: Mapping[str, np.ndarray]
    minima: Mapping[str, Array] | None = None
    absent: tuple[str, ...] = ()
    mode: list[int] | None = None
    domain: str | None = None

    def columns(self) -> list[tuple[str, np.ndarray]]:
        """Return every array with its name, as in the CSV file."""
        states = list(self.states.items())
        if self.minima is not None:
            states = [
                column
                for name, high in states
                for column in (
                    (f"{name}_min", self.minima[name]),
                    (f"{name}_max", high),
                    (f"{name}_amplitude", (high - self.minima[name]) / 2),
                )
            ]
        return [*self.parameters.items(), *states, *self.values.items()]


@dataclass(frozen=True, eq=False)
class Regions:
    """What becomes of the uniform state at each point of a lattice over two parameters.

    Of several states, it is the one that `analyze` prefers. Arrays are indexed [second parameter,
    first parameter], as in `pcolormesh(*regions.parameters.values(), ...)`.

    Attributes:
        parameters: The lattice's values of each, by name. They are the centres of equal cells.
        names: `stable` to every wave of the domain, or what grows: `turing`, `wave`, `turing-wave`,
            `hopf`, `turing-hopf`, or `unstable` for a uniform disturbance that does not oscillate.
            A state that lacks a species is, say, `stable without v`. Also `extinction` and
            `no equilibrium`.
        states: Each species' value there, by name; NaN without an equilibrium.
        domain: Whose waves were tried: `habitat`, `endless`, or `none` if nothing moves.
    """

    parameters: Mapping[str, Array]
    names: np.ndarray
    states: Mapping[str, Array]
    domain: str

    @property
    def shares(self) -> dict[str, float]:
        """The share of the plane that each region has, the largest first."""
        counts = Counter(self.names.ravel().tolist())
        return {name: count / self.names.size for name, count in counts.most_common()}

    def at(self, **parameters: float) -> str:
        """Return the name at the lattice's nearest point, as in `regions.at(q=0.3, d2=1)`."""
        i, j = (np.abs(axis - parameters[name]).argmin() for name, axis in self.parameters.items())
        return str(self.names[j, i])


class DiagramBuilder:
    """A diagram in the making, which takes each point once."""

    def __init__(self, field: VectorField) -> None:
        self.field = field
        self.branches: list[Branch] = []
        self.notes: list[str] = []
        self.regions: Regions | None = None
        self.located: list[tuple[Array, Point]] = []

    def named(self, z: Array) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the parameters and the states of one scaled point, or of many."""
        values, n = self.field.unscaled(z), self.field.n
        values[(np.abs(values.T) < _ROUND_OFF * self.field.scale).T] = 0.0
        entries = values.tolist() if values.ndim == 1 else list(values)
        return (
            dict(zip(self.field.kinetics.free, entries[n:], strict=True)),
            dict(zip(self.field.names, entries[:n], strict=True)),
        )

    def absent(self, points: Array) -> tuple[str, ...]:
        """Return the populations that are zero at one scaled point, or at all of many."""
        is_zero = ~np.reshape(points[: self.field.n], (self.field.n, -1)).any(axis=1)
        return tuple(itertools.compress(self.field.names, is_zero & self.field.nonnegative))

    def add_point(self, kind: str, z: Array, doubt: str | None = None, **details: Any) -> None:
        """Add a point. With a ``doubt`` it is marked as unconfirmed."""
        mode = details.get("mode")
        alike = (y for y, p in self.located if p.kind == kind and p.details.get("mode") == mode)
        if any(self._same(z, known) for known in alike):
            return
        self.located.append((z, Point(kind, *self.named(z), details, confirmed=not doubt)))
        if doubt:
            self.note(f"The {kind} point at {self.field.place(z)} is unconfirmed: {doubt}.")

    def _same(self, a: Array, b: Array) -> bool:
        """Compare two points relative to their own values, since a range may be far wider."""
        sizes = self.field.magnitudes(a)
        return bool((np.abs(a - b) < _SAME * np.clip(sizes, _LEAST_SIZE, 1.0)).all())

    def places(self, *kinds: str) -> list[Array]:
        return [z for z, point in self.located if point.kind in kinds]

    @property
    def uniform_hopf_points(self) -> list[Array]:
        """The Hopf points at which a cycle of the kinetics is born."""
        return [z for z, p in self.located if p.kind == "hopf" and not p.details.get("k2")]

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def note_dropped(self, kind: str, z: Array, reason: str) -> None:
        self.note(f"A {kind} point at {self.field.place(z)} is left out: {reason}.")

    def note_stop(self, what: str, z: Array, reason: object) -> None:
        self.note(f"{what} stops at {self.field.place(z)}: {reason}.")
