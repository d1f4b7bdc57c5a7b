"""Periodic orbits as solutions of w' = T g(w, p) on [0, 1], by Gauss collocation.

The unknowns are w at the Lobatto nodes of every mesh interval, then log T, then the parameter
(an idle entry if none is free). The mesh follows the solution, in spacing and in size.
"""

import functools
from typing import cast
from weakref import WeakKeyDictionary

import numpy as np
from numpy.polynomial import legendre
from scipy.sparse import csc_matrix
from scipy.sparse.linalg import splu

from rdsim.theory.dynamics.continuation import (
    SLACK,
    CurvePoint,
    System,
    may_hide_turns,
    parameter_moves,
)
from rdsim.theory.dynamics.vector_field import Array, LogChart

DEGREE = 6
MIN_INTERVALS = 10  # of a cycle's mesh
MAX_INTERVALS = 400  # of a cycle's mesh
# An interval's last Legendre term, as a share of the species' range, stands for its error.
BRANCH_ACCURACY = 1e-5
FINE_ACCURACY = 1e-8
_UNRESOLVED = 2e-3  # with more, the solution may be the mesh's and not the equations'
_STANDSTILL = 1e-3  # the parameter's slope against log T, below which the fine mesh is needed
_LEAST_SPAN = 1e-3  # the least scale of a species, over that of the one that varies most
_LARGEST_SPAN = 5.0  # the greatest scale of a species
_STRIDE = 0.1  # of the parameter's own value
_LEAST_SIZE = 1e-3  # of the parameter's range
_TURN_RESOLUTION = 0.01  # no step is cut below this in search of two turns
_SHRINKAGE = 0.6  # the share of its amplitude that a cycle may lose in one step
_PARAMETER_STEP = 0.02  # the share of the parameter's range that one step may always cover
_LEAST_SLOPE = 0.05  # of the parameter along the branch, as counted in that bound

_lobatto = np.concatenate([[-1.0], legendre.Legendre.basis(DEGREE).deriv().roots(), [1.0]])
_gauss, _gauss_weights = legendre.leggauss(DEGREE)
_NODES, _QUADRATURE = (_lobatto[:-1] + 1) / 2, _gauss_weights / 2
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_lobatto, DEGREE))
_VALUES = legendre.legvander(_gauss, DEGREE) @ _TO_LEGENDRE
_SLOPES = 2 * legendre.legvander(_gauss, DEGREE - 1) @ legendre.legder(_TO_LEGENDRE)
_NODE_WEIGHTS = _QUADRATURE @ _VALUES

_E_FOLDS = 4  # by which a perturbation may grow or decay within one interval
_MAX_PARTS = 200  # of one interval
_DOMINANT = np.log(1e6)  # beside a larger multiplier, those near 1 lose too many digits
_TINY = 1e-300

_KNOWN: WeakKeyDictionary[CurvePoint, np.ndarray] = WeakKeyDictionary()


def node_times(mesh: Array) -> Array:
    return (mesh[:-1, None] + np.diff(mesh)[:, None] * _NODES).ravel()


def collocation_of(node: CurvePoint) -> "Collocation":
    return cast(Collocation, node.system)


class Collocation(System):
    """The equations on one mesh. The phase is that which lies closest to ``reference``."""

    largest_turn = 0.45
    shortest_step = 1e-5

    def __init__(
        self, chart: LogChart, mesh: Array, reference: Array, accuracy: float = BRANCH_ACCURACY
    ) -> None:
        self.chart, self.mesh, self.accuracy = chart, mesh, accuracy
        self.n, self.widths = chart.field.n, np.diff(mesh)
        self._free = len(chart.field.scale) - self.n
        pieces = self._pieces(reference)
        self._shares = _joined(np.outer(self.widths, _NODE_WEIGHTS))
        # A logarithm's range grows without bound along a branch, so steps are relative to it.
        metric = 1 / np.maximum(1.0, np.ptp(pieces, axis=(0, 1))) ** 2
        self.weights = np.append(np.outer(self._shares, metric), [1.0, 1.0])
        row = _VALUES.T @ (_QUADRATURE[:, None] * (_SLOPES @ pieces)) * metric
        self._phase = np.append(_joined(row), [0.0, 0.0])
        self._phase /= np.linalg.norm(self._phase) or 1.0
        self._reference = reference

    def newton(self, y: Array, row: Array, gap: float) -> tuple[Array, Array]:
        """Take a Newton step. Eliminating the inner unknowns first leaves a small system."""
        n, count = self.n, len(self.widths)
        local = self._eliminate(self._pieces(y), self.widths, y)
        inner, ends = local[:, :-n], local[:, -n:]
        rows = np.stack([self._phase, row])
        by_interval = rows[:, :-2].reshape(2, count, DEGREE * n)
        folded = np.einsum("rij,ijk->rik", by_interval[:, :, n:], inner)
        border = np.hstack(
            [
                (by_interval[:, :, :n] + folded[:, :, :n]).reshape(2, -1),
                rows[:, -2:] + folded[:, :, n:-1].sum(axis=1),
            ]
        )
        entries = np.concatenate([-ends[:, :, :-1].ravel(), np.ones(count * n), border.ravel()])
        if not np.isfinite(entries).all():
            raise np.linalg.LinAlgError
        order, indices, pointers = _pattern(count, n)
        right = np.zeros((count * n + 2, 2))
        right[:-2, 0] = ends[:, :, -1].ravel()
        right[-2:, 0] = [self._phase @ (self._reference - y), gap] - folded[:, :, -1].sum(axis=1)
        right[-1, 1] = 1.0
        try:
            matrix = csc_matrix((entries[order], indices, pointers), shape=(len(right),) * 2)
            solution = splu(matrix, permc_spec="NATURAL").solve(right)
        except RuntimeError as error:
            raise np.linalg.LinAlgError from error
        starts = solution[:-2].reshape(count, n, 2)
        rest = inner[:, :, :n] @ starts + inner[:, :, n:-1] @ solution[-2:]
        rest[:, :, 0] += inner[:, :, -1]
        full = np.vstack([np.concatenate([starts, rest], axis=1).reshape(-1, 2), solution[-2:]])
        return full[:, 0], full[:, 1]

    def remeshed(self, node: CurvePoint, accuracy: float | None = None) -> CurvePoint:
        """Return the node on a mesh where every interval's last Legendre term is of the
        same size.
        """
        accuracy = accuracy or self.accuracy
        # Where the period grows and the parameter hardly moves, only a fine mesh sees it move.
        still = abs(node.tangent[-1]) < _STANDSTILL * abs(node.tangent[-2])
        needed = (self._errors(node.y) / (FINE_ACCURACY if still else accuracy)) ** (1 / DEGREE)
        needed = (np.roll(needed, 1) + 4 * needed + np.roll(needed, -1)) / 6 + 0.1
        total = np.append(0.0, np.cumsum(needed))
        count = int(np.clip(np.ceil(total[-1]), MIN_INTERVALS, MAX_INTERVALS))
        mesh = np.interp(np.linspace(0, total[-1], count + 1), total, self.mesh)
        y, tangent = (
            np.append(self.values(vector, node_times(mesh)).T, vector[-2:])
            for vector in (node.y, node.tangent)
        )
        system = Collocation(self.chart, mesh, y, accuracy)
        return CurvePoint(system, y, tangent / system.dot(tangent, tangent) ** 0.5)

    def longest_step(self, node: CurvePoint) -> float:
        # Never so long that the orbit could shrink through a Hopf point unnoticed.
        slope = max(abs(node.tangent[-1]), _LEAST_SLOPE)
        if not -SLACK < node.y[-1] < 1 + SLACK:  # nothing is reported outside the range
            change = max(1 - node.tangent[-1] ** 2, SLACK) ** 0.5
            stride = max(_PARAMETER_STEP, _STRIDE * self.parameter_size(node.y))
            return min(_SHRINKAGE * self.amplitude(node.y) / change, stride / slope)
        return min(_SHRINKAGE * self.amplitude(node.y), _PARAMETER_STEP / slope)

    def accepts(self, before: CurvePoint, after: CurvePoint) -> bool:
        # The mesh suits the cycle before. A sharp jump may have moved out of its fine part.
        if self._errors(after.y).max() > max(_UNRESOLVED, 2 * self._errors(before.y).max()):
            return False
        return not (
            self.dot(after.y - before.y, before.tangent) > _TURN_RESOLUTION
            and parameter_moves(before)
            and parameter_moves(after)
            and may_hide_turns(before, after, -1)
        )

    def parameter_size(self, y: Array) -> float:
        field = self.chart.field
        return max(float(abs(y[-1] + field.offset[-1] / field.scale[-1])), _LEAST_SIZE)

    def invariants(self, node: CurvePoint) -> Array:
        states = self.states(node.y)
        return np.concatenate([node.y[-2:], states @ self._shares, states**2 @ self._shares])

    def amplitude(self, y: Array) -> float:
        """Return the root-mean-square distance of the orbit from its mean, as steps are
        measured.
        """
        profile = self.profile(y)
        deviation = np.append(profile.T - profile @ self._shares, [0.0, 0.0])
        return self.dot(deviation, deviation) ** 0.5

    def profile(self, y: Array) -> Array:
        """Return w at the nodes, as (species, points)."""
        return y[:-2].reshape(-1, self.n).T

    def states(self, y: Array) -> Array:
        """Return the scaled states at the nodes, as (species, points)."""
        return self.chart.state(self.profile(y))

    def spans(self, y: Array) -> Array:
        """Return the ranges against which errors are measured: of each w, then of each state."""
        spans = np.ptp(np.vstack([self.profile(y), self.states(y)]), axis=1)
        return np.clip(spans, _LEAST_SPAN * min(spans.max(), 1.0), _LARGEST_SPAN)

    def parameters(self, y: Array) -> Array:
        return y[len(y) - self._free :]

    def values(self, y: Array, times: Array) -> Array:
        """Return w at any times in [0, 1], as (species, points)."""
        index = np.clip(np.searchsorted(self.mesh, times) - 1, 0, len(self.widths) - 1)
        local = 2 * (times - self.mesh[index]) / self.widths[index] - 1
        basis = legendre.legvander(local, DEGREE) @ _TO_LEGENDRE
        return np.einsum("pj,pjs->sp", basis, self._pieces(y)[index])

    def subdivided(self, parts: Array | int) -> Array:
        """Return the mesh with each interval cut into so many equal parts."""
        totals = np.append(0, np.cumsum(np.broadcast_to(parts, self.widths.shape)))
        return np.interp(np.arange(totals[-1] + 1), totals, self.mesh)

    def mean_divergence(self, y: Array) -> Array:
        """Return the mean of tr ∂g/∂w over each interval."""
        gradient = self._linearise(self._pieces(y), y)[1]
        return np.trace(gradient, axis1=2, axis2=3) @ _QUADRATURE

    def local_eigenvalues(self, y: Array) -> np.ndarray:
        """Return the eigenvalues of ∂g/∂w in each interval's middle, as (interval, species)."""
        w = _VALUES[DEGREE // 2] @ self._pieces(y)
        gradient = self.chart.linearise(w.T, self.parameters(y))[1][:, : self.n]
        return np.linalg.eigvals(np.nan_to_num(gradient, posinf=0.0, neginf=0.0).transpose(2, 0, 1))

    def transfers(self, y: Array, mesh: Array) -> Array:
        """Return the matrices that carry a perturbation across each interval of a finer mesh."""
        fine = np.append(self.values(y, node_times(mesh)).T, y[-2:])
        return self._eliminate(self._pieces(fine), np.diff(mesh), y)[:, -self.n :, : self.n]

    def _errors(self, y: Array) -> Array:
        """Estimate each interval's error. A logarithm may be straight where the density is not."""
        pieces = self._pieces(y)
        pieces = np.concatenate([pieces, self.chart.state(pieces.T).T], axis=2)
        return (np.abs(_TO_LEGENDRE[-1] @ pieces) / self.spans(y)).max(axis=1)

    def _pieces(self, y: Array) -> Array:
        """Return w as (interval, node, species), with both ends of every interval."""
        nodes = y[:-2].reshape(-1, DEGREE, self.n)
        ends = np.concatenate([nodes[1:, :1], nodes[:1, :1]])
        return np.concatenate([nodes, ends], axis=1)

    def _linearise(self, pieces: Array, y: Array) -> tuple[Array, Array]:
        """Return g and its gradient at the Gauss points, after the axes (interval, point)."""
        w = (_VALUES @ pieces).reshape(-1, self.n).T
        rate, gradient = self.chart.linearise(w, self.parameters(y))
        shape = (len(pieces), DEGREE, self.n)
        return rate.T.reshape(shape), gradient.transpose(2, 0, 1).reshape(*shape, -1)

    def _eliminate(self, pieces: Array, widths: Array, y: Array) -> Array:
        """Return, per interval, the step at its later nodes as a linear map of (the step at its
        first node, the step in log T, the step in the parameter, 1).
        """
        n, count = self.n, len(widths)
        rate, gradient = self._linearise(pieces, y)
        durations = np.exp(y[-2]) * widths[:, None, None]
        rate, gradient = durations * rate, durations[..., None] * gradient
        blocks = (
            _SLOPES[:, None, :, None] * np.eye(n)[:, None, :]
            - _VALUES[:, None, :, None] * gradient[:, :, :, None, :n]
        ).reshape(count, DEGREE * n, -1)
        columns = np.stack([rate, gradient[..., n:].sum(axis=-1), rate - _SLOPES @ pieces], axis=-1)
        right = np.concatenate([-blocks[:, :, :n], columns.reshape(count, -1, 3)], axis=2)
        return np.linalg.solve(blocks[:, :, n:], right)


def _joined(weights: Array) -> Array:
    """Join weights by (interval, node, ...) into one row, added where intervals share a node."""
    weights[:, 0] += np.roll(weights[:, -1], 1, axis=0)
    return weights[:, :-1].ravel()


@functools.lru_cache(maxsize=128)
def _pattern(count: int, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the order of the condensed matrix' entries, and its indices, in compressed columns."""
    size = count * n
    own = np.repeat(np.arange(size).reshape(count, n), n, axis=0)
    columns = np.hstack([own, np.tile([size, size + 1], (size, 1))]).ravel()
    columns = np.concatenate([columns, (np.arange(size) + n) % size, *[np.arange(size + 2)] * 2])
    rows = np.concatenate(
        [np.repeat(np.arange(size), n + 2), np.arange(size), np.repeat([size, size + 1], size + 2)]
    )
    order = np.lexsort((rows, columns))
    pointers = np.append(0, np.cumsum(np.bincount(columns)))
    return order, rows[order].astype(np.int32), pointers.astype(np.int32)


def exponents(node: CurvePoint) -> np.ndarray:
    """Return the Floquet exponents, largest first, without the zeros of the phase and of totals."""
    if node not in _KNOWN:
        values = _exponents(collocation_of(node), node.y)
        _KNOWN[node] = values[np.argsort(-values.real)]
    return _KNOWN[node]


def _exponents(system: Collocation, y: Array) -> np.ndarray:
    durations = np.exp(y[-2]) * system.widths
    if system.n == 2:
        # Liouville's formula, log μ = ∮ tr J dt, is exact in the plane, however stiff the orbit.
        return np.array([durations @ system.mean_divergence(y)], dtype=complex)
    # Perturbations decay on time scales that the orbit itself need not show.
    fastest = np.abs(system.local_eigenvalues(y)).max(axis=1)
    mesh = system.subdivided(np.clip(np.ceil(durations * fastest / _E_FOLDS), 1, _MAX_PARTS))
    chart, w = system.chart, system.values(y, mesh[:-1])
    flow = chart.rate(w, system.parameters(y)[:, None])
    # A perturbation that keeps the totals is normal to their gradients, C dz/dw.
    laws = chart.field.laws(np.append(np.ones(system.n), system.parameters(y)))
    gradients = laws.T * np.where(chart.logged, chart.state(w).T, 1.0)[:, :, None]
    trivial = np.concatenate([gradients, flow.T[:, :, None]], axis=2)
    return _log_eigenvalues(_across(system.transfers(y, mesh), trivial))


def _across(factors: Array, directions: Array) -> Array:
    """Return a closed chain of matrices, on the planes normal to each link's ``directions``."""
    normals = np.linalg.qr(directions, mode="complete").Q[:, :, directions.shape[2] :]
    return np.roll(normals, -1, axis=0).mT @ factors @ normals


def _log_eigenvalues(factors: Array) -> np.ndarray:
    """Return the logarithms of the eigenvalues of the product of a closed chain, first factor
    first. A dominant one is deflated.
    """
    product, log_size = np.eye(factors.shape[1]), 0.0
    for factor in factors:
        product = factor @ product
        size = np.abs(product).max() or _TINY
        product, log_size = product / size, log_size + np.log(size)
    values, vectors = np.linalg.eig(product)
    logarithms = np.log(np.where(values == 0, _TINY, values).astype(complex)) + log_size
    first = int(logarithms.real.argmax())
    if len(values) == 1 or logarithms[first].real < _DOMINANT or values[first].imag:
        return logarithms
    directions = [vectors[:, first].real]
    for factor in factors[:-1]:
        image = factor @ directions[-1]
        directions.append(image / np.abs(image).max())
    others = _log_eigenvalues(_across(factors, np.array(directions)[:, :, None]))
    return np.append(logarithms[first], others)
