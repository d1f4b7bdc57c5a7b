"""Fields enlarged smoothly and looked up in a table of colours, which is quicker than drawing."""

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from rdsim.base.errors import InputError, suggest
from rdsim.model.frames import Frames

if TYPE_CHECKING:
    from matplotlib.colors import Colormap


_REACH = 2  # cells that a cubic looks at on either side
Size = tuple[int, int]  # width and height, in pixels

LEVELS = 96  # of the colour map; more would not be seen, and would swell a GIF
GREYS = 32  # for text and for missing cells
MISSING = LEVELS + GREYS - 4  # a light grey
LEVEL_OF_BYTE = bytes(round(byte * (LEVELS - 1) / 255) for byte in range(256))

_NARROWEST = 1e-4  # of a colour scale, as a share of its values


def enlarged(field: NDArray[np.float64], size: Size) -> NDArray[np.float64]:
    """Enlarge a field by cubic interpolation, within the field's own range, and NaN outside the
    habitat.
    """
    missing = ~np.isfinite(field)
    if missing.all():
        return np.full(size[::-1], np.nan)
    low, high = field[~missing].min(), field[~missing].max()
    # Pillow works in single precision, which would lose a faint pattern on a large mean.
    unit = (extended(field) - low) / (high - low or 1)
    smooth = cubic(unit.astype(np.float32), size).clip(0, 1).astype(float)
    return np.where(outside(missing, size), np.nan, low + (high - low) * smooth)


def cubic(values: NDArray[Any], size: Size) -> NDArray[Any]:
    """Resize bytes or single-precision numbers, none of them missing."""
    return np.asarray(Image.fromarray(values).resize(size, Image.Resampling.BICUBIC))


def outside(missing: NDArray[np.bool_], size: Size) -> NDArray[np.bool_]:
    """Return the pixels that lie more among missing cells than among others: the shore, less
    jagged.
    """
    return cubic(missing.astype(np.float32), size) > 0.5


def extended(field: NDArray[np.float64]) -> NDArray[np.float64]:
    """Carry the values at the shore outwards, so that interpolation meets no NaN."""
    known = np.isfinite(field)
    if known.all():
        return field
    values = np.where(known, field, 0.0)
    for _ in range(_REACH):
        count = _sum_of_neighbours(known.astype(float))
        values = np.where(known, values, _sum_of_neighbours(values) / np.maximum(count, 1))
        known = count > 0
    return values


def _sum_of_neighbours(values: NDArray[np.float64]) -> NDArray[np.float64]:
    """Sum over the 3 × 3 cells about each."""
    padded = np.pad(values, 1)
    rows = padded[:-2] + padded[1:-1] + padded[2:]
    return rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:]


def colour_map(name: str) -> "Colormap":
    import matplotlib

    if name not in matplotlib.colormaps:
        raise InputError(f"cmap: '{name}' is not known. {suggest(name, matplotlib.colormaps)}")
    return matplotlib.colormaps[name].with_extremes(bad=str((MISSING - LEVELS) / (GREYS - 1)))


def colour_table(name: str) -> NDArray[np.uint8]:
    """Rows of red, green and blue: the colour map, and greys for text and missing cells."""
    shades = np.linspace(0, 255, GREYS).round()[:, None].repeat(3, axis=1)
    colours = colour_map(name)(np.linspace(0, 1, LEVELS), bytes=True)[:, :3]
    return np.vstack([colours, shades]).astype(np.uint8)


def limits(low: float, high: float) -> tuple[float, float]:
    """Return a colour scale, widened if the values are all but equal so that round-off stays
    unseen.
    """
    low = 0.0 if abs(low) < _NARROWEST * high else low  # a front's tail, or its round-off
    margin = max(0.0, _NARROWEST * max(-low, high) - (high - low)) / 2 if low or high else 1.0
    return low - margin, high + margin


def run_limits(frames: Frames, species: int) -> tuple[float, float]:
    return limits(frames.checkpoint.low[species], frames.checkpoint.high[species])


def to_bytes(field: NDArray[np.float64], scale: tuple[float, float]) -> NDArray[np.uint8]:
    """Map the scale to 0 to 255, with the shore's values in the missing cells next to it."""
    low, high = scale
    return ((extended(field) - low) / (high - low) * 255 + 0.5).clip(0, 255).astype(np.uint8)


def colour_indices(
    field: NDArray[np.float64], scale: tuple[float, float], size: Size
) -> NDArray[np.uint8]:
    """Return a smooth picture of the field, in rows of the colour table."""
    # bytes.translate looks up a table faster than NumPy or Pillow do.
    levels = cubic(to_bytes(field, scale), size).tobytes().translate(LEVEL_OF_BYTE)
    picture = np.frombuffer(levels, np.uint8).reshape(size[::-1])
    missing = ~np.isfinite(field)
    return (
        np.where(outside(missing, size), np.uint8(MISSING), picture) if missing.any() else picture
    )


def greys(brightness: NDArray[np.uint8]) -> NDArray[np.uint8]:
    return (LEVELS + brightness // (256 // GREYS)).astype(np.uint8)
