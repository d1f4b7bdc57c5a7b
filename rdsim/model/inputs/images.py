"""Read a picture as a field, and fit it to a grid."""

import io

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps

from rdsim.base.errors import InputError

_WHITE_8 = 2**8 - 1
_WHITE_16 = 2**16 - 1
_MOST_CLASSES = 50


def read_image(data: bytes, as_mask: bool) -> NDArray[np.float64]:
    """Brightness from 0 to 1, with the bottom row first. Floating-point pixels keep their values.

    Transparent pixels count as black. A mask is 1 where the picture is opaque or, if it all is,
    where it is brighter than halfway between its extremes.
    """
    with Image.open(io.BytesIO(data)) as opened:
        image = ImageOps.exif_transpose(opened)
        opacity = np.ones(())
        if image.mode == "F" or image.mode.startswith("I"):
            values = np.asarray(image, dtype=float)
            if "transparency" in image.info:
                opacity = 1.0 * (values != image.info["transparency"])
            if image.mode.startswith("I;16") or opened.format == "PNG":
                values = values / _WHITE_16
        else:
            colour = image.convert("RGBA")
            values = np.asarray(colour.convert("L")) / _WHITE_8
            opacity = np.asarray(colour.getchannel("A")) / _WHITE_8
    if not as_mask:
        return (values * opacity)[::-1]
    if opacity.min() < 0.5:
        return np.where(opacity >= 0.5, 1.0, 0.0)[::-1]
    values = np.nan_to_num(values[::-1])
    return 1.0 * ((values >= (values.min() + values.max()) / 2) & (values.max() > 0))


def read_numbers(data: bytes, band: int | None, where: str) -> NDArray[np.float64]:
    """Return the numbers in the pixels, with the bottom row first and NaN where they are
    transparent.
    """
    with Image.open(io.BytesIO(data)) as opened:
        image = ImageOps.exif_transpose(opened)
    pixels = np.atleast_3d(np.asarray(image))
    colours = pixels[..., : len(image.getbands()) - ("A" in image.getbands())]
    if (band or 1) > colours.shape[2] or not (band or (colours == colours[..., :1]).all()):
        raise InputError(
            f"{where} has {colours.shape[2]} band(s). Choose one beside the file, as in band = 1."
        )
    return np.where(transparent(data), np.nan, colours[::-1, :, (band or 1) - 1])


def transparent(data: bytes) -> NDArray[np.bool_]:
    """Return the pixels that are wholly transparent, with the bottom row first."""
    with Image.open(io.BytesIO(data)) as opened:
        image = ImageOps.exif_transpose(opened)
    if image.mode == "F" or image.mode.startswith("I"):
        return np.asarray(image)[::-1] == image.info.get("transparency", np.nan)
    return np.asarray(image.convert("RGBA").getchannel("A"))[::-1] == 0


def hint_at_classes(data: bytes, where: str) -> tuple[str, ...]:
    """Return a note for a grey picture that is all but black, as a raster of classes is."""
    with Image.open(io.BytesIO(data)) as image:
        is_grey = image.mode == "L" or image.mode.startswith("I;16")
        largest = np.asarray(image).max() if is_grey else 0
    if not 1 < largest <= _MOST_CLASSES:
        return ()
    return (
        f"{where} holds whole numbers up to {largest}, and is read as a picture, by brightness "
        "from 0 to 1. Beside the file, add raw = true for its numbers, classes to give each a "
        "value, or raw = false to keep this.",
    )


def resample(values: NDArray[np.float64], shape: tuple[int, ...]) -> NDArray[np.float64]:
    """Stretched over the grid by linear interpolation, which averages where it shrinks."""
    if values.shape == shape:
        return values
    image = Image.fromarray(values.astype(np.float32))
    return np.asarray(image.resize((shape[1], shape[0]), Image.Resampling.BILINEAR), dtype=float)
