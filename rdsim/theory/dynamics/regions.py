"""The regions of a plane of two parameters: at each point of a lattice, the state and its fate."""

import itertools
from collections.abc import Sequence

import numpy as np

from rdsim.theory.analysis.stability import eigenvalues
from rdsim.theory.dynamics.onsets import Onsets
from rdsim.theory.dynamics.records import DiagramBuilder, Regions
from rdsim.theory.dynamics.vector_field import Array, VectorField

CELLS = 40  # along each parameter; the points are their centres
_NEWTON_STEPS = 12
_CONVERGED = 1e-10  # a Newton step, in scaled states
_DIGITS = 6  # to which two states at one point agree if they are the same
_MOST_STATES = 32  # at one point
_UNCHECKED = "stable to uniform disturbances"


class Lattice:
    """Equilibria spread from the ``seeds`` to every point, by Newton's method from a neighbour.

    Of several at one point it keeps the one that `analyze` would take as its reference.
    """

    def __init__(self, builder: DiagramBuilder, onsets: Onsets, seeds: Array) -> None:
        self._builder, self._field, self._onsets = builder, builder.field, onsets
        found = _spread(self._field, seeds)
        self.points = _preferred(self._field, found)
        self.growth = onsets.growth(self.points)
        self._cells = tuple(_cell_of(self.points)[::-1])
        self.names = np.full((CELLS, CELLS), "no equilibrium", dtype=object)
        self.names[self._cells] = self._names()

    def regions(self) -> Regions:
        field = self._field
        table = np.full((len(self.points), CELLS, CELLS), np.nan)
        table[:, *self._cells] = field.unscaled(self.points)
        shares = (np.arange(CELLS) + 0.5) / CELLS
        axes = {
            name: low + (high - low) * shares
            for name, (low, high) in zip(field.kinetics.free, field.ranges, strict=True)
        }
        states = dict(zip(field.names, table, strict=False))
        return Regions(axes, self.names.astype(str), states, self._onsets.domain)

    def unexplained(self, curves: Sequence[Array]) -> list[tuple[Array, int]]:
        """Return the points beside a border that no curve draws, each with the parameter to vary
        to cross it. Those at the edge of stability come first.
        """
        starts, ends = (
            np.hstack([np.full((2, 1), -1.0), *(curve[-2:, part] for curve in curves)])
            for part in (slice(None, -1), slice(1, None))
        )
        chords, found = ends - starts, []
        lengths = np.maximum((chords**2).sum(axis=0), np.finfo(float).tiny)
        cells, is_known = _cell_of(self.points), self.growth.unfollowed == 0
        known = np.ones((CELLS, CELLS), dtype=bool)
        known[self._cells] = is_known
        for axis, side in itertools.product((0, 1), (1, -1)):
            beside = np.clip(cells + side * np.eye(2, dtype=int)[axis, :, None], 0, CELLS - 1)
            differs = self.names[*beside[::-1]] != self.names[self._cells]
            for i in np.flatnonzero(differs & is_known & known[*beside[::-1]]):
                offsets = ((cells[:, i] + beside[:, i] + 1) / 2 / CELLS)[:, None] - starts
                along = np.clip((offsets * chords).sum(axis=0) / lengths, 0, 1)
                if np.linalg.norm(offsets - along * chords, axis=0).min() > 1 / CELLS:
                    found.append((bool(self.growth.any[i]), i, axis))
        return [(self.points[:, i], self._field.n + axis) for _, i, axis in sorted(found)]

    def _names(self) -> list[str]:
        field, growth = self._field, self.growth
        is_unchecked = field.kinetics.scenario.kind.why_no_dispersion
        verdicts = np.select(
            [
                growth.steady,
                growth.hopf & growth.turing,
                growth.hopf,
                growth.turing & growth.wave,
                growth.turing,
                growth.wave,
            ],
            ["unstable", "turing-hopf", "hopf", "turing-wave", "turing", "wave"],
            _UNCHECKED if is_unchecked else "stable",
        )
        names = []
        for verdict, z in zip(verdicts.tolist(), self.points.T, strict=True):
            absent = self._builder.absent(z)
            if verdict == "stable" and len(absent) == field.n:
                names.append("extinction")
            else:
                names.append(f"{verdict} without {' and '.join(absent)}" if absent else verdict)
        return names


def _cell_of(points: Array) -> np.ndarray:
    return np.clip(np.floor(points[-2:] * CELLS), 0, CELLS - 1).astype(int)


def _spread(field: VectorField, seeds: Array) -> Array:
    """Return all the states that the seeds lead to, as columns."""
    known: dict[tuple[int, int], dict[bytes, Array]] = {}
    states, cells = seeds[: field.n], _cell_of(seeds)
    moves = np.array([[1, -1, 0, 0], [0, 0, 1, -1]])
    for _ in range(4 * CELLS):
        points, fresh = _settled(field, np.vstack([states, (cells + 0.5) / CELLS])), []
        keys = np.ascontiguousarray(np.round(points[: field.n].T, _DIGITS) + 0.0)
        for z, key, (i, j) in zip(points.T, keys, _cell_of(points).T.tolist(), strict=True):
            here = known.setdefault((i, j), {})
            if key.tobytes() not in here and len(here) < _MOST_STATES:
                here[key.tobytes()] = z
                fresh.append(z)
        if not fresh:
            break
        points = np.repeat(np.transpose(fresh), moves.shape[1], axis=1)
        cells = _cell_of(points) + np.tile(moves, len(fresh))
        inside = ((cells >= 0) & (cells < CELLS)).all(axis=0)
        states, cells = points[: field.n, inside], cells[:, inside]
    found = [z for here in known.values() for z in here.values()]
    return np.reshape(found, (-1, len(seeds))).T


def _settled(field: VectorField, points: Array) -> Array:
    """Return the equilibria that Newton's method reaches, with absent species kept absent."""
    n, active = field.n, np.arange(points.shape[1])
    held = (points[:n] == 0) & (np.nan_to_num(field.rate(points)) == 0) & field.nonnegative[:, None]
    is_done = np.zeros(len(active), dtype=bool)
    for _ in range(_NEWTON_STEPS):
        z, fixed = points[:, active], held[:, active].T
        jacobians = np.moveaxis(field.derivative(1, z)[:, :n], -1, 0)
        jacobians = np.where(fixed[:, None] | fixed[..., None], np.eye(n), jacobians)
        with np.errstate(all="ignore"):
            regular = np.abs(np.linalg.det(jacobians / field.typical_rate)) > 0
            rates = np.where(fixed, 0.0, field.rate(z).T)[regular, :, None]
            steps, active = np.linalg.solve(jacobians[regular], rates)[..., 0].T, active[regular]
            points[:n, active] -= steps
            errors = np.abs(steps).max(axis=0) / np.abs(points[:n, active]).max(axis=0, initial=1.0)
        is_done[active[errors < _CONVERGED]] = True
        active = active[errors >= _CONVERGED]
        if not active.size:
            break
    # A population that has come to zero by round-off belongs to a branch without it.
    is_there = (points[:n] > _CONVERGED) | held | ~field.nonnegative[:, None]
    return points[:, is_done & is_there.all(axis=0)]


def _preferred(field: VectorField, points: Array) -> Array:
    """Return one state for each point of the lattice that has any."""
    n, scenario = field.n, field.kinetics.scenario
    jacobians, states = field.jacobians(points), field.unscaled(points)[:n]
    smooth = np.isfinite(jacobians).all(axis=(1, 2))
    rates = np.full((len(jacobians), n), np.nan)
    rates[smooth] = eigenvalues(jacobians[smooth]).real
    present = ((states != 0) | ~field.nonnegative[:, None]).sum(axis=0)
    stable, is_saddle = rates.max(axis=1) < 0, ~(rates.min(axis=1) >= 0)
    kinds = [(present == n) & stable, (present == n) & ~is_saddle, stable]
    # With more species, a state that has begun to oscillate is a saddle, and still of interest.
    spirals = smooth & (np.linalg.slogdet(-np.nan_to_num(jacobians))[0] > 0)
    kinds.insert(3, spirals)
    keys = [*states[::-1], present, np.select(kinds, [4, 3, 2, 1], 0)]
    if wanted := scenario.equilibrium:
        keys.append(-sum((states[field.names.index(name)] - wanted[name]) ** 2 for name in wanted))
    order = np.lexsort(keys)[::-1]
    first = np.unique(_cell_of(points[:, order]), axis=1, return_index=True)[1]
    return points[:, order[first]]
