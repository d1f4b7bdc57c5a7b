"""Hopf points of the uniform mode with a delay, and of a box's modes with a delay or a mean.

The j-th largest real part of the roots is continuous along a branch, so its zeros are found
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
_APART = 1e-4  # a root is kept as a guess if it is so far from the others
_NEAR = 0.01  # and if its real part is less than this share of its frequency
_ROUND_OFF = 1e-11  # a real part below this, over the typical rate, is zero
_STILL = 1e-6  # a frequency below this, over the typical rate, is zero


class ModeOnsets(WaveOnsets):
    """``size`` gives the box's sides at a point. Without it only the uniform mode is followed."""

    def __init__(self, field: VectorField, size: Callable[[Array], Array] | None) -> None:
        super().__init__(field)
        self._size, self._rate = size, field.typical_rate
        self.is_delayed = self.field.kinetics.scenario.kind.has_delay
        self._of_uniform: dict[bytes, np.ndarray] = {}
        self._of_modes: dict[bytes, np.ndarray] = {}

    def is_stable(self, z: Array, margin: float = _ROUND_OFF) -> bool:
        if not self.is_delayed:
            return super().is_stable(z, margin)
        return bool(self._uniform(z)[0].real < -margin)

    def hopf_points(self, path: list[CurvePoint]) -> Iterator[tuple[int, CurvePoint]]:
        """Yield every crossing of the uniform mode, and those of the others' leading oscillations.
        Of another, those of its leading oscillation.
        """
        tests = [functools.partial(self._of_mode, mode) for mode in range(1, len(self._indices))]
        if self.is_delayed:
            growing = max(int((self._uniform(node.y).real > 0).sum()) for node in path)
            tests += [functools.partial(self._of_rank, rank) for rank in range(growing + 1)]
        else:
            yield from super().hopf_points(path)
        for node in path:
            self._leading(node.y)  # all modes at once is quicker than one by one
        for root in tests:
            for i, node in zeros(path, lambda node, root=root: np.tanh(root(node.y).real)):  # type: ignore[misc]
                if abs(root(node.y).imag) > _STILL:
                    yield i, node

    def hopf_details(self, z: Array) -> dict[str, Any] | None:
        mode, root = self._critical(z)
        if not (mode or self.is_delayed):
            return None
        k2 = float((self._vectors(z)[mode] ** 2).sum())
        index = {"mode": self._indices[mode].tolist()} if self._size else {}
        frequency = abs(root.imag) * self._rate
        period = math.tau / frequency
        return {"period": period, "frequency": frequency, "k2": k2, "wavenumber": k2**0.5, **index}

    def hopf_crosses(self, z: Array, neighbours: Sequence[Array]) -> bool | None:
        mode, _ = self._critical(z)
        if not (mode or self.is_delayed):
            return None
        root = functools.partial(self._of_mode, mode) if mode else self.critical_root
        parts = [root(y).real for y in neighbours]
        return bool(np.nanmin(parts) <= 0 <= np.nanmax(parts))

    def critical_root(self, z: Array) -> complex:
        """The uniform oscillation that is nearest the imaginary axis, over the typical rate."""
        roots = self._uniform(z)
        roots = roots[roots.imag > SPLIT * np.abs(roots)]
        return complex(roots[np.abs(roots.real).argmin()] if roots.size else np.nan)

    def hopf_condition(self, seed: Array) -> Callable[[Array], float]:
        """Return a test that follows the seed's root through crossings with other curves."""
        if not self.is_delayed:
            return super().hopf_condition(seed)
        known = [(seed, self.critical_root(seed) * self._rate)]

        def condition(z: Array) -> float:
            matrix = self.linearisation(z, still=True)
            if matrix is None or not len(matrix.delays):
                return self.critical_root(z).real
            gaps = np.abs(np.array([y for y, _ in known]) - z).max(axis=1)
            root = matrix.root_near(np.zeros(matrix.dimension), known[int(gaps.argmin())][1])
            if np.isfinite(root) and gaps.min() > _APART and abs(root.real) < _NEAR * root.imag:
                known.append((z, root))
            return root.real / self._rate

        return condition

    def _critical(self, z: Array) -> tuple[int, complex]:
        """Return the critical mode and its root: of modes that differ by round-off, the longest."""
        roots = np.array([self.critical_root(z), *self._leading(z)])
        gaps = np.nan_to_num(np.abs(roots.real), nan=np.inf, posinf=np.inf)
        mode = int((gaps <= gaps.min() + _ROUND_OFF).argmax())
        return mode, complex(roots[mode])

    def _of_rank(self, rank: int, z: Array) -> complex:
        roots = self._uniform(z)
        return complex(roots[rank] if rank < len(roots) else -np.inf)

    def _of_mode(self, mode: int, z: Array) -> complex:
        known = self._of_modes.get(z.tobytes())
        return complex(self._roots(z, [mode])[0] if known is None else known[mode - 1])

    def _leading(self, z: Array) -> np.ndarray:
        """Return the leading oscillation of each mode but the uniform one."""
        if (key := z.tobytes()) not in self._of_modes:
            self._of_modes[key] = self._roots(z, range(1, len(self._indices)))
        return self._of_modes[key]

    def _roots(self, z: Array, modes: Sequence[int]) -> np.ndarray:
        matrix = self.linearisation(z) if modes else None
        if matrix is None:
            return np.full(len(modes), complex(np.nan))
        return self._scaled(self._oscillating(matrix, self._vectors(z)[list(modes)]))

    def _uniform(self, z: Array) -> np.ndarray:
        """Return the uniform mode's roots, with all that grow. The zeros of conserved totals are
        left out.
        """
        if (key := z.tobytes()) not in self._of_uniform:
            matrix = self.linearisation(z, still=True)
            roots: np.ndarray = (
                matrix.growing_roots(np.zeros(matrix.dimension)) if matrix else np.zeros(0)
            )
            roots = np.delete(roots, np.argsort(np.abs(roots))[: self._conserved])
            self._of_uniform[key] = self._scaled(roots if roots.size else np.array([np.nan]))
        return self._of_uniform[key]

    def _scaled(self, roots: np.ndarray) -> np.ndarray:
        """Scale the roots part by part, since a complex division would turn −inf into NaN."""
        return np.asarray(roots.real / self._rate + 1j * (roots.imag / self._rate))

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
        if self._size is None:
            return np.zeros((1, dimension), dtype=int)
        indices = np.indices((MODES,) * dimension).reshape(dimension, -1).T[:, ::-1]
        k2 = ((indices * self._steps(np.full(len(self.field.scale), 0.5))) ** 2).sum(axis=1)
        order = np.argsort(k2, kind="stable")
        if not self._terms.has_slopes:  # then modes of one wavenumber are alike
            order = order[np.append(True, np.diff(k2[order]) > _ROUND_OFF * k2[order][1:])]
        return np.asarray(indices[order[:MODES]])
