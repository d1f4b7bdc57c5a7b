"""The problems of the races, stated without rdsim so that every contestant can read them.

suite/ and large/ hold the same problems as scenario files.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.ndimage

_SAMPLES = 32  # along each axis of a cell that a jump crosses


@dataclass(frozen=True)
class Problem:
    """Species on a line or in a box. ``reactions`` work on arrays and on symbols alike."""

    scenario: str  # its name in suite/ or large/
    reactions: Callable[..., tuple[Any, ...]]
    diffusion: tuple[float, ...]
    side: float  # along x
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
    proportions: tuple[int, ...] = ()  # of the sides along x, y and z, if they differ
    # Of x and y: a level that is negative on land, with zero flux at the shore; the diffusivity,
    # which is at most ``diffusion``; and a field that the reaction takes as its second argument.
    ground: Callable[..., tuple[Any, Any, Any]] | None = None
    scale: float | None = None  # of a large problem's box, which is 1 for the race itself
    centre: tuple[float, ...] = ()  # of a round problem, unless that is the middle of the box

    @property
    def has_shore(self) -> bool:
        return bool(self.island or self.ground)

    @property
    def has_movement(self) -> bool:
        return bool(self.current or self.taxis)

    @property
    def scenario_file(self) -> Path:
        folder = "suite" if self.scale is None else "large"
        return Path(__file__).with_name(folder) / f"{self.scenario}.toml"

    @property
    def scenario_changes(self) -> dict[str, Any]:
        return {"time.end": self.end} | ({"parameters.scale": self.scale} if self.scale else {})

    def shape(self, cells: int) -> tuple[int, ...]:
        """Of a grid of square cells, indexed [z, y, x], with so many along x."""
        parts = self.proportions or (1,) * self.dimensions
        return tuple(cells * part // parts[0] for part in parts[::-1])

    def centres(self, cells: int, axis: int = 0) -> np.ndarray:
        share = self.proportions[axis] / self.proportions[0] if self.proportions else 1
        return (np.arange(cells) + 0.5) * self.side * share / cells

    def coordinates(self, shape: tuple[int, ...]) -> tuple[np.ndarray, ...]:
        """x, y, z of the cell centres, to broadcast against an array indexed [z, y, x]."""
        return np.ix_(*map(self.centres, shape, range(len(shape))[::-1]))[::-1]

    def radii(self, shape: tuple[int, ...]) -> np.ndarray:
        """The distance of each cell's centre from that of a round problem."""
        pairs = zip(self.coordinates(shape), self.centre or [self.side / 2] * 3, strict=False)
        return np.sqrt(sum((x - middle) ** 2 for x, middle in pairs))

    def initial(self, cells: int) -> np.ndarray:
        """Indexed [species, z, y, x]: values at the centres, and cell averages beside a jump."""
        shape = self.shape(cells)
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


def _wide_release_start(scale: float, x: np.ndarray, y: np.ndarray) -> tuple[Any]:
    return (1.0 * ((x - 530 * scale) ** 2 + (y - 470 * scale) ** 2 < 4),)


def _patchy(u: Any, per_capacity: Any) -> tuple[Any]:
    return (u * (1 - u * per_capacity) * (u - 0.1),)


def _patchy_start(scale: float, x: np.ndarray, y: np.ndarray) -> tuple[Any]:
    return (1.0 * ((x - 200 * scale) ** 2 + (y - 260 * scale) ** 2 < 100),)


def _patchy_ground(scale: float, x: np.ndarray, y: np.ndarray) -> tuple[Any, Any, Any]:
    ellipse = ((x / scale - 300) / 280) ** 2 + ((y / scale - 250) / 230) ** 2
    level = ellipse - 0.85 - 0.15 * np.sin(x / 19) * np.sin(y / 13)
    capacity = 1 + 0.4 * np.cos(x / 11 + 2 * np.sin(y / 29))
    return level, 1 + 0.6 * np.sin(x / 17) * np.cos(y / 23), 1 / capacity


def _scroll_start(scale: float, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> tuple[Any, Any]:
    filament = scale * (10 + 2 * np.cos(np.pi * z / (16 * scale)))
    return (1 + np.tanh(2 * (y - filament))) / 2, (1 + np.tanh(2 * (10 * scale - x))) / 5


def _onset_start(scale: float, x: np.ndarray, y: np.ndarray) -> tuple[Any, Any]:
    return 1.0, 0.2 * np.exp(-((x - 400 * scale) ** 2 + (y - 300 * scale) ** 2 / 2) / 50)


def _buffered(u: Any, b: Any) -> tuple[Any, Any]:
    bound = 1e4 * (u * (1 - b) - b)
    return 10 * u * (1 - u) * (u - 0.1) - bound, bound


def _buffered_start(scale: float, x: np.ndarray, y: np.ndarray) -> tuple[Any, Any]:
    distance = np.sqrt((x - 30 * scale) ** 2 + (y - 25 * scale) ** 2 / 2)
    return (1 + np.tanh(12 * scale - distance)) / 2, 0.0


class _Scaled(functools.partial):
    """A function whose first argument is the box's scale. Equal ones share compiled kernels."""

    def __eq__(self, other: object) -> bool:
        return repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))


def _large(name: str, scale: float) -> Problem:
    """The box and the time shrink together, so that a front covers the same share of the box."""
    reactions, diffusion, side, end, start, decay, proportions = {
        "wide-release": (_logistic, (1,), 1200, 200, _wide_release_start, 1, (6, 5)),
        "patchy-land": (_patchy, (1.6,), 600, 400, _patchy_start, 1.3, (6, 5)),
        "scroll": (_barkley, (1, 0), 20, 5, _scroll_start, 50, (5, 5, 4)),
        "spiral-onset": (_garvie, (1, 1), 900, 200, _onset_start, 1, (9, 7)),
        "stiff-disc": (_buffered, (1, 0), 80, 5, _buffered_start, 2.6e4, (4, 3)),
    }[name]
    return Problem(
        name,
        reactions,
        diffusion,
        side * scale,
        end * scale,
        _Scaled(start, scale),
        decay,
        dimensions=len(proportions),
        jumps=name in ("wide-release", "patchy-land"),
        proportions=proportions,
        ground=_Scaled(_patchy_ground, scale) if name == "patchy-land" else None,
        scale=scale,
        centre=(530 * scale, 470 * scale) if name == "wide-release" else (),
    )


_ALLEE = Problem("allee", _allee, (0.015, 1), 20 * np.pi, 300, _allee_start, 0.3)
SMALL = {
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
# Each large problem is tuned on a smaller box with the same cells, which has this scale.
_TUNING_SCALES = {
    "wide-release": 1 / 4,
    "patchy-land": 1 / 4,
    "scroll": 1 / 2,
    "spiral-onset": 1 / 3,
    "stiff-disc": 1 / 2,
}
LARGE = {name: _large(name, 1) for name in _TUNING_SCALES}
LARGE["wide-allee"] = replace(_ALLEE, scenario="wide-allee", side=160 * np.pi, scale=1)
TUNED_ON = {name: f"{name}-small" for name in _TUNING_SCALES} | {"wide-allee": "allee"}
PROBLEMS = SMALL | LARGE | {TUNED_ON[name]: _large(name, s) for name, s in _TUNING_SCALES.items()}
