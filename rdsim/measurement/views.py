"""The flat pictures that stand for a field: itself in 2D, its three middle slices in 3D."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rdsim.model.frames import Frames
from rdsim.model.scenario.model import AXES

_FLATTEST, _TALLEST = 1 / 8, 3  # height over width


@dataclass(frozen=True)
class View:
    across: int
    up: int
    extent: tuple[float, float, float, float]
    title: str = ""

    @property
    def labels(self) -> dict[str, str]:
        return {"xlabel": AXES[self.across], "ylabel": AXES[self.up]}

    @property
    def proportion(self) -> float:
        """Height over width, true to the domain unless that would leave a mere sliver."""
        left, right, bottom, top = self.extent
        return min(max((top - bottom) / (right - left), _FLATTEST), _TALLEST)

    def read(
        self, frames: Frames, index: int, species: int, most_across: int
    ) -> NDArray[np.float64]:
        """Indexed [up, across], from the bottom left."""
        region = []
        for axis, n in enumerate(frames.grid.cells):
            step = math.ceil(n / most_across)
            shown = axis in (self.across, self.up)
            region.append(slice(step // 2, None, step) if shown else slice(n // 2, n // 2 + 1))
        values = frames.read(index, species, tuple(reversed(region)))
        hidden = [
            values.ndim - 1 - axis
            for axis in range(values.ndim)
            if axis not in (self.across, self.up)
        ]
        return values.squeeze(tuple(hidden)).astype(float)


def views(frames: Frames) -> list[View]:
    grid = frames.grid
    if len(grid.cells) == 2:
        return [View(0, 1, (*frames.extent(0), *frames.extent(1)))]
    return [
        View(
            a,
            b,
            (*frames.extent(a), *frames.extent(b)),
            f"{AXES[c]} = {frames.coordinates(c)[grid.cells[c] // 2]:.3g}",
        )
        for a, b, c in ((0, 1, 2), (0, 2, 1), (1, 2, 0))
    ]
