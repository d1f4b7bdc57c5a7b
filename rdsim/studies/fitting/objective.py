"""The cost of a point, with its linearisation, and the journal that lets a fit go on."""

import contextlib
import hashlib
import json
import math
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim.base.files import is_own, remove_results, write_result
from rdsim.studies.fitting.forward import Forward, NoSolution
from rdsim.studies.fitting.likelihoods import Normal
from rdsim.studies.fitting.unknowns import Unknowns

Array = NDArray[np.float64]

JOURNAL = "fit-journal.json"
VAGUE = 30.0  # the spread of a coordinate that the data say nothing about
_RANK = 1e-4  # of the greatest singular value: the slopes along weaker directions are not corrected
_SECONDS_BETWEEN_SAVES = 10.0
_interrupted: dict[str, dict[str, Any]] = {}  # the journal of this process's last unfinished fit


class Linearised(NamedTuple):
    """Near ``point`` the cost is that of the residuals ``matrix @ [move, 1]``.

    The matrix is the triangular factor of the Jacobian and the residuals, so it has a row for each
    parameter and one more, however many observations there are. The deviance grows by 1 when the
    cost grows by ``unit``.
    """

    point: Array
    matrix: Array
    cost: float
    unit: float
    deviance: float

    def step(self, free: Any, moved: Any = 0.0) -> Array:
        """Return the Gauss-Newton move of the ``free`` coordinates, after the others have moved."""
        jacobian, move = self.matrix[:, :-1], np.zeros(len(self.point)) + moved
        damping = math.sqrt(self.unit) / VAGUE * np.eye(len(move))[free][:, free]
        target = np.append(-self.matrix[:, -1] - jacobian @ move, np.zeros(len(damping)))
        move[free] = np.linalg.lstsq(np.vstack([jacobian[:, free], damping]), target, 0)[0]
        return move

    def gain(self, move: Array) -> float:
        """Return the fall in the deviance that a move promises."""
        change = self.matrix[:, :-1] @ move
        return float(-change @ (change + 2 * self.matrix[:, -1])) / self.unit

    def spread(self, variance: float, free: Any = slice(None), vague: float = VAGUE) -> Array:
        """Return a matrix L whose L Lᵀ is the covariance of the ``free`` coordinates."""
        _, values, axes = np.linalg.svd(self.matrix[:, :-1][:, free], full_matrices=False)
        return np.asarray(axes.T / np.sqrt(values**2 / variance + vague**-2))


class Journal:
    """The costs that a fit has worked out. Its search never varies, so that after an interruption
    it follows the same path, and finds all that it had done here.
    """

    def __init__(self, fingerprint: str, folder: Path | None) -> None:
        self._fingerprint, self._path = fingerprint, folder and folder / JOURNAL
        self.entries, self._saved_at = _interrupted.get(fingerprint, {}), time.monotonic()
        if self._path and is_own(self._path):
            self.entries |= json.loads(self._path.read_bytes()).get(fingerprint, {})

    def add(self, key: str, entry: Any) -> None:
        self.entries[key] = entry
        if time.monotonic() > self._saved_at + _SECONDS_BETWEEN_SAVES:
            self._save()

    @contextlib.contextmanager
    def kept(self) -> Iterator[None]:
        _interrupted.clear()
        try:
            yield
        except KeyboardInterrupt:
            _interrupted[self._fingerprint] = self.entries
            self._save()
            raise
        remove_results([self._path] if self._path else [])

    def _save(self) -> None:
        if self._path:
            write_result(self._path, json.dumps({self._fingerprint: self.entries}).encode())
        self._saved_at = time.monotonic()


class Objective:
    """All the experiments on one discretisation, under an error model.

    It can be corrected to a finer discretisation, at no cost in runs, by manifold mapping
    (Echeverría and Hemker, 2005). Its predictions then have the finer ones' values and slopes at
    one point, and only their curvature is its own.
    """

    def __init__(
        self,
        forwards: Sequence[Forward],
        unknowns: Unknowns,
        errors: Normal,
        journal: Journal,
        heartbeat: Callable[[], None],
    ) -> None:
        self.forwards, self.unknowns, self.errors = forwards, unknowns, errors
        self.journal, self._heartbeat = journal, heartbeat
        self.uncorrect()

    def uncorrect(self) -> None:
        self._mapping: tuple[Array, Array, Array] | None = None
        self._name = repr(self.forwards[0].choice)

    def correct(self, coarse: Array, fine: Array) -> None:
        """Take up this discretisation's own prediction at a point, and a finer one's."""
        self.uncorrect()
        self._name += hashlib.sha256(fine.tobytes()).hexdigest()[:12]
        coarse, fine = map(self.errors.linked, (coarse, fine))
        lengths = np.linalg.norm(coarse[1:], axis=1, keepdims=True).clip(min=1e-300)
        inverse = np.linalg.pinv(coarse[1:] / lengths, _RANK) / lengths.T
        self._mapping = coarse[0], fine - coarse, inverse

    def predict(self, point: Array, nudge: float = 0.0) -> Array:
        """Return the predictions, and below them their derivatives by each coordinate."""
        self._heartbeat()
        found = np.concatenate([forward(point, nudge) for forward in self.forwards], axis=1)
        if self._mapping is None:
            return found
        (centre, change, inverse), found = self._mapping, self.errors.linked(found)
        moves = np.vstack([found[0] - centre, found[1:]]) @ inverse
        found += moves @ change[1:]
        found[0] += change[0]
        return self.errors.unlinked(found)

    def __call__(self, point: Array, until: float = math.inf) -> Linearised | None:
        """Return None where the model has no solution. What follows ``until`` is left out."""
        key = f"{self._name} {until} {point.tobytes().hex()}"
        if key not in self.journal.entries:
            try:
                matrix = self.compressed(self.predict(point), until)
                self.journal.add(key, matrix.tolist() if np.isfinite(matrix).all() else None)
            except NoSolution:
                self.journal.add(key, None)
        entry = self.journal.entries[key]
        return entry and self.linearised(point, np.array(entry))

    def linearised(self, point: Array, matrix: Array) -> Linearised:
        cost = float(matrix[:, -1] @ matrix[:, -1])
        return Linearised(point, matrix, cost, self.errors.unit(cost), self.errors.deviance(cost))

    @np.errstate(all="ignore")
    def compressed(self, predicted: Array, until: float = math.inf) -> Array:
        residuals, slopes, cost = self.errors.scatter(predicted[0])
        columns = np.vstack([predicted[1:] * slopes, residuals]).T
        counted = (self.errors.found.times <= until)[:, None]
        matrix = np.asarray(np.linalg.qr(columns * counted, "r"))
        if until == math.inf and not self.errors.is_continuous:
            # Pearson's residuals give the gradient, but not the cost. Scaling keeps the gradient.
            excess = max(1.0, float(np.linalg.norm(matrix[:-1, -1])) / math.sqrt(cost or 1e-300))
            matrix[:, :-1] *= excess
            matrix[:-1, -1] /= excess
            matrix[-1, -1] = np.sqrt(np.maximum(cost - matrix[:-1, -1] @ matrix[:-1, -1], 0))
        return matrix
