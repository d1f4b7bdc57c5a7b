"""The problems of the races, stated without rdsim so that every contestant can read them.

suite/ holds the same problems as scenario files.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.ndimage

_SAMPLES = 32  # along each axis of a cell that a jump crosses


@dataclass(frozen=True)
class Problem:
    """Species on a line, a square or a cube. ``reactions`` work on arrays and on symbols alike."""

    scenario: str  # its name in suite/
    reactions: Callable[..., tuple[Any, ...]]
    diffusion: tuple[float, ...]
    side: float
    end: float
    start: Callable[..., tuple[Any, ...]]  # of x, y, z
    fastest_decay: float  # of the reactions, for explicit steps
    dimensions: int = 2
    periodic: bool = False  # else zero flux
    jumps: bool = False  # in the start
    island: bool = False  # the habitat is the inscribed disc, with zero density at its shore
    current: tuple[float, ...] = ()  # each species' factor of its own ∂/∂x
    # The first species gains -div(m(u) grad v), where v is the second. This gives m and dm/du.
    taxis: Callable[[Any], tuple[Any, Any]] | None = None
    greatest_mobility: float = 0  # of m, for explicit steps

    @property
    def has_movement(self) -> bool:
        return bool(self.current or self.taxis)

    @property
    def scenario_file(self) -> Path:
        return Path(__file__).with_name("suite") / f"{self.scenario}.toml"

    def centres(self, cells: int) -> np.ndarray:
        return (np.arange(cells) + 0.5) * self.side / cells

    def coordinates(self, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
        """x, y, z of the cell centres, to broadcast against an array indexed [z, y, x]."""
        return np.ix_(*map(self.centres, shape))[::-1]

    def radii(self, shape: tuple[int, ...]) -> np.ndarray:
        """The distance of each cell's centre from the middle of the domain."""
        return np.sqrt(sum((x - self.side / 2) ** 2 for x in self.coordinates(shape)))

    def initial(self, cells: int) -> np.ndarray:
        """Indexed [species, z, y, x]: values at the centres, and cell averages beside a jump."""
        shape = (cells,) * self.dimensions
        points = self.coordinates(shape)
        state = np.array([part + np.zeros(shape) for part in self.start(*points)])
        if self.jumps:
            ranges = [scipy.ndimage.morphological_gradient(values, 3) for values in state]
            beside = np.any(ranges, axis=0)
            offsets = ((np.arange(_SAMPLES) + 0.5) / _SAMPLES - 0.5) * self.side / cells
            samples = [
                np.broadcast_to(x, shape)[beside][:, None] + offset.ravel()
                for x, offset in zip(points, np.meshgrid(*[offsets] * len(shape)), strict=True)
            ]
            for values, part in zip(state, self.start(*samples), strict=True):
                values[beside] = np.broadcast_to(part, samples[0].shape).mean(axis=1)
        return state


def _allee(u: Any, v: Any) -> tuple[Any, Any]:
    eaten = u * v / (0.6 * v + 1)
    return u * (1 - 0.3 * u - 0.35 / (u + 0.5)) - 0.6 * eaten, 2 * eaten - 0.3 * v


def _disturbed_coexistence(waves: np.ndarray) -> tuple[Any, Any]:
    (u,) = (root.real for root in np.roots([0.36, 0.18, 0.24, -0.09]) if root.real > 0)
    return u + 0.01 * waves, (2 * u - 0.3) / 0.18


def _allee_start(x: np.ndarray, y: np.ndarray) -> tuple[Any, Any]:
    modes = ((29, 0), (13, 25), (20, 21), (6, 27), (24, 13))
    return _disturbed_coexistence(sum(np.cos(j * x / 20) * np.cos(n * y / 20) for j, n in modes))


def _cube_start(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> tuple[Any, Any]:
    modes = ((11, 3, 0), (7, 7, 6), (2, 5, 10))
    return _disturbed_coexistence(
        sum(np.cos(j * x / 8) * np.cos(n * y / 8) * np.cos(p * z / 8) for j, n, p in modes)
    )


def _gray_scott(u: Any, v: Any) -> tuple[Any, Any]:
    return 0.04 * (1 - u) - u * v * v, u * v * v - 0.1 * v


def _gray_scott_start(x: np.ndarray, y: np.ndarray) -> tuple[Any, Any]:
    """Smooth seeds in place of Pearson's noisy square, which has no converged solution."""
    centres = ((0.45, 0.55), (0.8, 0.7))
    seeds = sum(np.exp(-((x - a) ** 2 + (y - b) ** 2 / 2) / 0.01) for a, b in centres)
    return 1 - 0.5 * seeds, 0.25 * seeds


def _garvie(u: Any, v: Any) -> tuple[Any, Any]:
    eaten = u * v / (u + 0.4)
    return u * (1 - u) - eaten, 2 * eaten - 0.6 * v


def _garvie_start(x: np.ndarray, y: np.ndarray) -> tuple[Any, Any]:
    u = 6 / 35 - 2e-7 * (x - 0.1 * y - 225) * (x - 0.1 * y - 675)
    return u, 116 / 245 - 3e-5 * (x - 450) - 1.2e-4 * (y - 150)


def _logistic(u: Any) -> tuple[Any]:
    return (u * (1 - u),)


def _release_start(x: np.ndarray, y: np.ndarray) -> tuple[Any]:
    return (1.0 * ((x - 100) ** 2 + (y - 100) ** 2 < 4),)


def _island_start(x: np.ndarray, y: np.ndarray) -> tuple[Any]:
    return (0.1,)


def _bistable(u: Any) -> tuple[Any]:
    return (u * (1 - u) * (u - 0.25),)


def _invasion_start(x: np.ndarray, y: np.ndarray) -> tuple[Any]:
    return (np.exp(-((x - 70) ** 2 + (y - 70) ** 2) / 100),)


def _barkley(u: Any, v: Any) -> tuple[Any, Any]:
    return 50 * u * (1 - u) * (u - (v + 0.02) / 0.75), u - v


def _barkley_start(x: np.ndarray, y: np.ndarray) -> tuple[Any, Any]:
    return (1 + np.tanh(2 * (y - 20))) / 2, (1 + np.tanh(2 * (20 - x))) / 5


def _pinning(a: Any, b: Any) -> tuple[Any, Any]:
    activated = b * (670 + 1e4 * a * a / (1 + a * a)) - 1e4 * a
    return activated, -activated


def _pinning_start(x: np.ndarray) -> tuple[Any, Any]:
    return 2 * 0.2683312 * (x < 5), 2.0


def _keller_segel(u: Any, v: Any) -> tuple[Any, Any]:
    return u * (1 - u), u - 0.1 * v


def _mobility(u: Any) -> tuple[Any, Any]:
    """Written with one division."""
    q = 1 / (1 + u * u)
    return 4 * u * q, 4 * q * (2 * q - 1)


def _keller_segel_start(x: np.ndarray, y: np.ndarray) -> tuple[Any, Any]:
    modes = ((13, 0), (5, 12), (9, 9), (3, 11), (11, 6))
    return 1 + 0.01 * sum(np.cos(j * x / 20) * np.cos(n * y / 20) for j, n in modes), 10.0


def _klausmeier(n: Any, w: Any) -> tuple[Any, Any]:
    taken = w * n * n
    return taken - 0.54 * n, 2 - w - taken


def _klausmeier_start(x: np.ndarray, y: np.ndarray) -> tuple[Any, Any]:
    level = (2 + np.sqrt(4 - 4 * 0.54**2)) / (2 * 0.54)
    waves = sum(np.cos((j * x + n * y) / 10) for j, n in ((4, 0), (5, 1), (3, 1)))
    waves = waves + sum(np.sin((j * x + n * y) / 10) for j, n in ((4, -2), (4, 1)))
    return level * (1 + 0.01 * waves), 0.54 / level


_ALLEE = Problem("allee", _allee, (0.015, 1), 20 * np.pi, 300, _allee_start, 0.3)
PROBLEMS = {
    problem.scenario: problem
    for problem in (
        _ALLEE,
        replace(_ALLEE, scenario="allee-late", end=1000),
        Problem(
            "gray-scott",
            _gray_scott,
            (2e-5, 1e-5),
            1.25,
            500,
            _gray_scott_start,
            0.2,
            periodic=True,
        ),
        Problem("garvie", _garvie, (1, 10), 500, 150, _garvie_start, 0.6),
        Problem("release", _logistic, (1,), 200, 30, _release_start, 1, jumps=True),
        Problem("invasion", _bistable, (1,), 140, 100, _invasion_start, 0.75),
        Problem("spiral", _barkley, (1, 0), 40, 10, _barkley_start, 50),
        Problem("island", _logistic, (1,), 12, 10, _island_start, 1, island=True),
        Problem("stiff", _pinning, (0.1, 10), 10, 2, _pinning_start, 2e4, dimensions=1, jumps=True),
        replace(_ALLEE, scenario="allee-3d", side=8 * np.pi, start=_cube_start, dimensions=3),
        Problem(
            "keller-segel",
            _keller_segel,
            (1, 1),
            20 * np.pi,
            100,
            _keller_segel_start,
            1,
            taxis=_mobility,
            greatest_mobility=2,
        ),
        Problem(
            "klausmeier",
            _klausmeier,
            (1, 1),
            20 * np.pi,
            60,
            _klausmeier_start,
            12,
            periodic=True,
            current=(0, 50),
        ),
    )
}
