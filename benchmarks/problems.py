"""The problems of the races, stated without rdsim so that every contestant can read them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Problem:
    """Two species on a square. ``reactions`` work on arrays and on symbols alike."""

    scenario: str  # the built-in with the same equations
    reactions: Callable[[Any, Any], tuple[Any, Any]]
    diffusion: tuple[float, float]
    side: float
    periodic: bool
    end: float
    start: Callable[[np.ndarray, np.ndarray], tuple[Any, Any]]
    fastest_decay: float  # of the reactions, for explicit steps

    def centres(self, cells: int) -> np.ndarray:
        return (np.arange(cells) + 0.5) * self.side / cells

    def initial(self, cells: int) -> np.ndarray:
        x = self.centres(cells)
        return np.array([part + np.zeros((cells, cells)) for part in self.start(x, x[:, None])])


def _allee(u: Any, v: Any) -> tuple[Any, Any]:
    eaten = u * v / (0.6 * v + 1)
    return u * (1 - 0.3 * u - 0.35 / (u + 0.5)) - 0.6 * eaten, 2 * eaten - 0.3 * v


def _allee_start(x: np.ndarray, y: np.ndarray) -> tuple[Any, Any]:
    (u,) = (root.real for root in np.roots([0.36, 0.18, 0.24, -0.09]) if root.real > 0)
    modes = ((29, 0), (13, 25), (20, 21), (6, 27), (24, 13))
    waves = sum(np.cos(j * x / 20) * np.cos(n * y / 20) for j, n in modes)
    return u + 0.01 * waves, (2 * u - 0.3) / 0.18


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


PROBLEMS = {
    "allee": Problem("allee", _allee, (0.015, 1), 20 * np.pi, False, 300, _allee_start, 0.3),
    "gray-scott": Problem(
        "gray-scott", _gray_scott, (2e-5, 1e-5), 1.25, True, 500, _gray_scott_start, 0.2
    ),
    "garvie": Problem(
        "rosenzweig-macarthur", _garvie, (1, 10), 500, False, 150, _garvie_start, 0.6
    ),
}
