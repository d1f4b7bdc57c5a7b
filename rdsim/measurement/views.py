"""The flat pictures that stand for a field: itself in 2D, its three middle slices in 3D."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rdsim.model.frames import Frames
from rdsim.model.scenario.model import AXES

_FLATTEST = 1 / 8  # height over width
_TALLEST = 3
_THINNEST_MAP = 50  # length over breadth


@dataclass(frozen=True)
class View:
    across: int
    up: int
    extent: tuple[float, float, float, float]
    labels: dict[str, str]
    is_to_scale: bool  # as a map must be, however long and thin
    title: str = ""

    @property
    def proportion(self) -> float:
        """Height over width, true to the domain unless that would leave a mere sliver."""
        left, right, bottom, top = self.extent
        true = (top - bottom) / (right - left)
        flattest, tallest = (
            (1 / _THINNEST_MAP, _THINNEST_MAP) if self.is_to_scale else (_FLATTEST, _TALLEST)
        )
        return min(max(true, flattest), tallest)

    def read(
        self, frames: Frames, index: int, species: int, most_across: int
    ) -> NDArray[np.float64]:
        """Return the field, indexed [up, across], from the bottom left."""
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
    def view(across: int, up: int, title: str = "") -> View:
        extent = (*frames.extent(across), *frames.extent(up))
        labels = {"xlabel": frames.axis_label(across), "ylabel": frames.axis_label(up)}
        return View(across, up, extent, labels, frames.georeference is not None, title)

    cells = frames.grid.cells
    if len(cells) == 2:
        return [view(0, 1)]
    return [
        view(a, b, f"{AXES[c]} = {frames.coordinates(c)[cells[c] // 2]:.3g}")
        for a, b, c in ((0, 1, 2), (0, 2, 1), (1, 2, 0))
    ]
