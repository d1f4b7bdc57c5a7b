"""Animations. The background is drawn once, and each frame is pasted into it and written."""

import functools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import GifImagePlugin, Image, ImageDraw, ImageFont

from rdsim.base.errors import InputError, RdsimError
from rdsim.measurement.oscillation import pictured
from rdsim.measurement.views import views
from rdsim.pictures.colours import colour_indices, enlarged, greys, run_limits
from rdsim.pictures.lines import Line

if TYPE_CHECKING:
    from rdsim.studies.runs.run import Run

Box = tuple[int, int, int, int]  # left, top, width and height, in pixels

FRAMES_IN_FILE = 400  # at most
FRAMES_IN_PAGE = 101  # at most, since a page or a notebook holds its frames itself

_LEFT = 84  # margin, in pixels like all sizes here
_TOP = 40  # margin
_BOTTOM = 52  # margin
_RIGHT = 110  # margin
_RIGHT_WITHOUT_BAR = 30
_FIELD = 400  # the side of a square field
_SLICE = 320  # the side of each of three slices
_PROFILE = (560, 300)  # the width and height of a line's plot
_WIDEST = 1.6  # of a field, over the side that a square one gets
_BAR_GAP = 14  # between the field and the colour bar
_BAR = 18  # the width of that bar
_HEADING = 470  # the least width that holds the title and the clock
_CLOCK_TOP = 10  # the margin above the clock
_CLOCK_SIZE = (130, 24)  # its width and height
_CLOCK_FONT = 16  # the size of its letters
_OVERSAMPLING = 2  # Pillow draws lines with hard edges, so a profile is drawn larger and reduced
_WHITE = 255

_MILLISECONDS_PER_FRAME = 80
_UNUSED_COLOUR = bytes([1, 2, 3])  # which stands for transparent pixels
_GIF_TRAILER = b";"


class Background(NamedTuple):
    pixels: NDArray[np.uint8]  # indices into the colours
    colours: NDArray[np.uint8]
    font: str


class Layout:
    """Where everything goes. A 1D field has no views, and is drawn as a line in the one box."""

    def __init__(self, run: "Run", species: int, most_frames: int = FRAMES_IN_FILE) -> None:
        frames = run.frames
        self.frames, self.species = frames, species
        self._picks = pictured(frames, most_frames, run.scenario.kind.has_noise)
        self.views = views(frames) if len(frames.grid.cells) > 1 else []
        low, high = run_limits(frames, species)
        margin = 0.0 if self.views else 0.05 * (high - low)
        self.scale = (low - margin, high + margin)
        side = _SLICE if len(self.views) == 3 else _FIELD
        shapes = [fitted_size(view.proportion, side) for view in self.views] or [_PROFILE]
        lefts = np.cumsum([_LEFT, *(width + _LEFT for width, _ in shapes)]).tolist()
        tallest = max(height for _, height in shapes)
        self.boxes = [
            (left, _TOP + tallest - h, w, h) for left, (w, h) in zip(lefts, shapes, strict=False)
        ]
        right = lefts[-1] - _LEFT
        self.bar = (right + _BAR_GAP, _TOP, _BAR, tallest)
        right = max(right, _HEADING)
        self._clock = (right - _CLOCK_SIZE[0], _CLOCK_TOP, *_CLOCK_SIZE)
        # Video encoders want even sizes.
        width = right + (_RIGHT if self.views else _RIGHT_WITHOUT_BAR)
        self.size = (width + width % 2, (_TOP + tallest + _BOTTOM + 1) // 2 * 2)

    @functools.cached_property
    def line(self) -> Line:
        """What is shown of a 1D field."""
        return Line(self.frames, self.species)

    def pictures(self, background: Background) -> Iterator[NDArray[np.uint8]]:
        """Yield indices into the colours, top row first."""
        frames, font = self.frames, ImageFont.truetype(background.font, _CLOCK_FONT)
        for index in self._picks:
            picture = background.pixels.copy()
            for view, box in zip(self.views, self.boxes, strict=False):
                field = view.read(frames, index, self.species, 2 * box[2])
                window(picture, box)[:] = colour_indices(field[::-1], self.scale, box[2:])
            if not self.views:
                window(picture, self.boxes[0])[:] = self._profile(index)
            clock, text = Image.new("L", _CLOCK_SIZE, _WHITE), f"t = {frames.times[index]:.6g}"
            ImageDraw.Draw(clock).text((clock.width, 2), text, fill=0, font=font, anchor="ra")
            window(picture, self._clock)[:] = greys(np.asarray(clock))
            yield picture

    def _profile(self, index: int) -> NDArray[np.uint8]:
        width, height = (_OVERSAMPLING * pixels for pixels in self.boxes[0][2:])
        values = self.line.read(index, width)
        values = enlarged(values[None], (max(len(values), self.boxes[0][2]), 1))[0]
        x = (np.arange(len(values)) + 0.5) * (width / len(values))
        y = height * (self.scale[1] - values) / (self.scale[1] - self.scale[0])
        image = Image.new("L", (width, height), _WHITE)
        for part in np.ma.clump_unmasked(np.ma.masked_invalid(y)):
            points = np.column_stack([x, y])[part].ravel().tolist()
            ImageDraw.Draw(image).line(points, fill=0, width=2 * _OVERSAMPLING)
        return greys(np.asarray(image.reduce(_OVERSAMPLING)))


def fitted_size(proportion: float, side: int) -> tuple[int, int]:
    """Width and height of a picture with that height over width, about as large as a square."""
    width = side / proportion if proportion > 1 else min(side / proportion, _WIDEST * side)
    return round(width), round(width * proportion)


def window(picture: NDArray[np.uint8], box: Box) -> NDArray[np.uint8]:
    left, top, width, height = box
    return picture[top : top + height, left : left + width]


def write_animation(path: Path, layout: Layout, background: Background) -> None:
    writers = {".gif": _write_gif, ".mp4": _write_mp4}
    if path.suffix.lower() not in writers:
        raise InputError(f"{path}: an animation is a .gif or an .mp4 file. Change the ending.")
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.absolute().with_name(f".partial.{path.name}")
    try:
        writers[path.suffix.lower()](partial, layout, background)
        os.replace(partial, path)
    except RdsimError:
        raise
    except Exception as error:  # an encoder that is missing or broken fails in many ways
        cause = str(error).strip().split("\n")[0]
        raise RdsimError(
            f"{path} could not be written ({cause}). The frames are unharmed: try 'rdsim render' "
            "again, or with the other format."
        ) from None
    finally:
        partial.unlink(missing_ok=True)


def _write_gif(path: Path, layout: Layout, background: Background) -> None:
    path.write_bytes(gif_bytes(layout, background))


def gif_bytes(layout: Layout, background: Background) -> bytes:
    """Pillow encodes each frame. Its own writer would spend twice as long again on palettes."""
    clear, screen = np.uint8(len(background.colours)), Image.new("P", layout.size)
    before = np.full_like(background.pixels, clear)
    screen.putpalette(background.colours.tobytes() + _UNUSED_COLOUR)
    parts = GifImagePlugin.getheader(screen, info={"loop": 0, "optimize": False})[0]
    for picture in layout.pictures(background):
        # Pixels that stay as they were are left transparent, which packs far better.
        box = Image.fromarray(picture ^ before).getbbox() or (0, 0, 1, 1)
        shown = Image.fromarray(np.maximum(picture, np.equal(picture, before) * clear)).crop(box)
        options = {"duration": _MILLISECONDS_PER_FRAME, "transparency": int(clear), "disposal": 1}
        parts += GifImagePlugin.getdata(shown, box[:2], **options)
        before = picture
    return b"".join([*parts, _GIF_TRAILER])


def _write_mp4(path: Path, layout: Layout, background: Background) -> None:
    import imageio.v2

    options: dict[str, Any] = {
        "fps": 1000 / _MILLISECONDS_PER_FRAME,
        "quality": 7,
        "macro_block_size": 2,
    }
    writer: Any = imageio.v2.get_writer(path, ffmpeg_log_level="error", **options)
    with writer:
        for picture in layout.pictures(background):
            writer.append_data(background.colours[picture])
    if not path.exists() or not path.stat().st_size:
        raise RuntimeError("ffmpeg wrote nothing")
