"""Hopf points of the uniform mode with a delay, and of a box's modes with a delay or a mean.

The j-th largest real part of a mode's roots is continuous along a branch, so its zeros are found
like those of any test function.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from rdsim.model.grid import fundamental
from rdsim.theory.analysis.stability import SPLIT
from rdsim.theory.dynamics.continuation import CurvePoint, zeros
from rdsim.theory.dynamics.vector_field import Array, VectorField
from rdsim.theory.dynamics.wave_onsets import WaveOnsets

MODES = 12  # of the box, with different wavenumbers, the uniform one among them
_FEWEST_ROOTS, _MOST_ROOTS = 4, 32
_ROUND_OFF, _STILL = 1e-11, 1e-6  # a real part and a frequency, over the typical rate


class ModeOnsets(WaveOnsets):
    """``size`` gives the box's sides at a point. Without it only the uniform mode is followed."""

    def __init__(self, field: VectorField, size: Callable[[Array], Array] | None) -> None:
        super().__init__(field)
        self._size, self._rate = size, field.typical_rate
        self.is_delayed = self.field.kinetics.scenario.kind.has_delay
        self._spectra: dict[bytes, np.ndarray] = {}

    def is_stable(self, z: Array, margin: float = _ROUND_OFF) -> bool:
        if not self.is_delayed:
            return super().is_stable(z, margin)
        return bool(self._roots(z)[0, 0].real < -margin * self._rate)

    def hopf_points(self, path: list[CurvePoint]) -> Iterator[tuple[int, CurvePoint]]:
        if not self.is_delayed:
            yield from super().hopf_points(path)
        growing = np.max([(self._roots(node.y).real > 0).sum(axis=1) for node in path], axis=0)
        for mode in range(not self.is_delayed, len(growing)):
            for rank in range(growing[mode] + 1):
                root = functools.partial(self._root_of, mode, rank)
                for i, node in zeros(path, lambda node, root=root: root(node.y).real):  # type: ignore[misc]
                    if abs(root(node.y).imag) > _STILL:
                        yield i, node

    def hopf_details(self, z: Array) -> dict[str, Any] | None:
        mode, root = self._critical(z)
        if not (mode or self.is_delayed):
            return None
        k2 = float((self._vectors(z)[mode] ** 2).sum())
        index = {"mode": self._indices[mode].tolist()} if self._size else {}
        frequency = abs(root.imag)
        period = math.tau / frequency
        return {"period": period, "frequency": frequency, "k2": k2, "wavenumber": k2**0.5, **index}

    def hopf_crosses(self, z: Array, neighbours: Sequence[Array]) -> bool | None:
        mode, root = self._critical(z)
        if not (mode or self.is_delayed):
            return None
        spectra = (self._roots(y)[mode] for y in neighbours)
        parts = [
            row[np.nan_to_num(np.abs(row - root), nan=np.inf).argmin()].real for row in spectra
        ]
        return bool(np.nanmin(parts) <= 0 <= np.nanmax(parts))

    def critical_root(self, z: Array) -> complex:
        """The oscillating root that is nearest the imaginary axis, over the typical rate."""
        return self._critical(z)[1] / self._rate

    def _critical(self, z: Array) -> tuple[int, complex]:
        roots = self._roots(z)
        oscillates = np.abs(roots.imag) > SPLIT * np.abs(roots)
        gaps = np.where(oscillates, np.abs(roots.real) / self._rate, np.inf)
        # Of modes that differ by round-off alone, the longest.
        mode, rank = np.argwhere(gaps <= gaps.min() + _ROUND_OFF)[0]
        return int(mode), complex(roots[mode, rank] if oscillates.any() else np.nan)

    def _root_of(self, mode: int, rank: int, z: Array) -> complex:
        roots = self._roots(z)[mode]
        root = roots[rank] if rank < len(roots) else -np.inf
        return complex(np.tanh(root.real / self._rate), root.imag / self._rate)

    def _roots(self, z: Array) -> np.ndarray:
        """Indexed [mode, rank], with all that grow. The zeros of conserved totals are left out."""
        if (key := z.tobytes()) not in self._spectra:
            matrix, vectors = self.linearisation(z), self._vectors(z)
            count = self.field.n + _FEWEST_ROOTS
            roots = matrix.roots(vectors, count) if matrix else np.full((len(vectors), 1), np.nan)
            while matrix and len(matrix.delays) and (roots[:, -2].real > 0).any():
                if (count := 2 * count) > _MOST_ROOTS:
                    break
                roots = matrix.roots(vectors, count)
            roots = roots.astype(complex)
            roots[0, np.argsort(np.abs(roots[0]))[: self._conserved]] = -np.inf
            roots[0] = roots[0, np.argsort(-roots[0].real, kind="stable")]
            self._spectra[key] = roots
        return self._spectra[key]

    def _vectors(self, z: Array) -> Array:
        if self._size is None:
            return np.zeros((1, self._terms.dimension))
        return np.asarray(self._indices * self._steps(z))

    def _steps(self, z: Array) -> Array:
        domain = self.field.kinetics.scenario.domain
        assert self._size is not None and domain is not None
        sides = np.maximum(self._size(self.field.unscaled(z)), np.finfo(float).eps)
        return np.array([*map(fundamental, sides, domain.periodic)])

    @functools.cached_property
    def _indices(self) -> np.ndarray:
        """The number of half waves between walls, or of whole ones round a periodic axis."""
        dimension = self._terms.dimension
        indices = np.indices((MODES,) * dimension).reshape(dimension, -1).T[:, ::-1]
        k2 = ((indices * self._steps(np.full(len(self.field.scale), 0.5))) ** 2).sum(axis=1)
        order = np.argsort(k2, kind="stable")
        if not self._terms.has_slopes:  # then modes of one wavenumber are alike
            order = order[np.append(True, np.diff(k2[order]) > _ROUND_OFF * k2[order][1:])]
        return np.asarray(indices[order[:MODES]])
