"""The pictures of an animation. Axes and colour bar are drawn once; each frame is pasted in."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.font_manager import FontProperties, findfont
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageFont

from rdsim.pictures.colours import GREYS, LEVELS, MISSING, indices, run_limits
from rdsim.pictures.figures import label, new_figure, quiet_about_glyphs
from rdsim.pictures.views import views
from rdsim.runs.frames import Frames

Box = tuple[int, int, int, int]  # left, top, width and height, in pixels

_MOST_FRAMES = 400
_DPI = 100
_LEFT, _TOP, _BOTTOM, _RIGHT = 70, 40, 52, 110
_CLOCK = 150


class Stage:
    def __init__(self, frames: Frames, title: str, species: int) -> None:
        self._frames, self._species, self._scale = frames, species, run_limits(frames, species)
        self._views = views(frames) if len(frames.grid.cells) > 1 else []
        side = 320 if len(self._views) == 3 else 400
        shapes = [_fit(view.proportion, side) for view in self._views] or [(560, 300)]
        lefts = np.cumsum([_LEFT, *(width + _LEFT for width, _ in shapes)]).tolist()
        tallest = max(height for _, height in shapes)
        self._boxes = [
            (left, _TOP + tallest - h, w, h) for left, (w, h) in zip(lefts, shapes, strict=False)
        ]
        self._right = lefts[-1] - _LEFT
        # Video encoders want even sizes.
        width = max(self._right, 420) + (_RIGHT if self._views else 30)
        self.size = (width + width % 2, (_TOP + tallest + _BOTTOM + 1) // 2 * 2)
        self._font = ImageFont.truetype(str(findfont(FontProperties(family=["DejaVu Sans"]))), 16)
        self._background = self._draw_background(title, (self._right + 14, _TOP, 18, tallest))

    def _draw_background(self, title: str, bar: Box) -> NDArray[np.uint8]:
        width, height = self.size
        figure = new_figure((width + 0.01) / _DPI, (height + 0.01) / _DPI, layout=None)
        figure.set_dpi(_DPI)

        def place(box: Box) -> Axes:
            left, top, w, h = box
            return figure.add_axes(
                ((left - 1) / width, 1 - (top + h) / height, (w + 1) / width, (h + 1) / height)
            )

        name = label(self._frames.names[self._species])
        for view, box in zip(self._views, self._boxes, strict=False):
            note = f"   ({view.title})" if view.title else ""
            place(box).set(
                xlim=view.extent[:2],
                ylim=view.extent[2:],
                ylabel=view.labels["ylabel"],
                xlabel=view.labels["xlabel"] + note,
            )
        if self._views:
            axes = place(bar)
            axes.set(xticks=[], ylim=self._scale, ylabel=name)
            axes.yaxis.tick_right()
            axes.yaxis.set_label_position("right")
        else:
            margin = 0.05 * (self._scale[1] - self._scale[0])
            self._scale = (self._scale[0] - margin, self._scale[1] + margin)
            place(self._boxes[0]).set(
                xlim=(0, self._frames.grid.size[0]), ylim=self._scale, xlabel="x", ylabel=name
            )
        figure.text(_LEFT / width, 1 - 27 / height, label(title[:32]), size=11.5)
        canvas = FigureCanvasAgg(figure)
        with quiet_about_glyphs():
            canvas.draw()
        background = _greys(np.asarray(canvas.buffer_rgba())[..., 0])
        if self._views:
            _window(background, bar)[:] = np.linspace(LEVELS - 1, 0, bar[3]).round()[:, None]
        return background

    def __iter__(self) -> Iterator[NDArray[np.uint8]]:
        """Indices into the colour table, top row first."""
        frames = self._frames
        for index in frames.picks(_MOST_FRAMES):
            picture = self._background.copy()
            for view, box in zip(self._views, self._boxes, strict=False):
                field = view.read(frames, index, self._species, 2 * box[2])
                _window(picture, box)[:] = _enlarge(indices(field[::-1], self._scale), box[2:])
            if not self._views:
                _window(picture, self._boxes[0])[:] = self._profile(index)
            clock = Image.new("L", (_CLOCK, 24), 255)
            ImageDraw.Draw(clock).text(
                (_CLOCK, 2), f"t = {frames.times[index]:.6g}", 0, self._font, "ra"
            )
            _window(picture, (max(self._right, 420) - _CLOCK, 10, _CLOCK, 24))[:] = _greys(
                np.asarray(clock)
            )
            yield picture

    def _profile(self, index: int) -> NDArray[np.uint8]:
        width, height = self._boxes[0][2:]
        values = self._frames.thinned(index, self._species, 2 * width)
        x = (np.arange(len(values)) + 0.5) * (2 * width / len(values))
        y = 2 * height * (self._scale[1] - values) / (self._scale[1] - self._scale[0])
        doubled = Image.new("L", (2 * width, 2 * height), 255)
        for part in np.ma.clump_unmasked(np.ma.masked_invalid(y)):
            ImageDraw.Draw(doubled).line(
                np.column_stack([x, y])[part].ravel().tolist(), 0, 4, "curve"
            )
        return _greys(np.asarray(doubled.reduce(2)))


def _fit(proportion: float, side: int) -> tuple[int, int]:
    width = side / proportion if proportion > 1 else min(side / proportion, 1.6 * side)
    return round(width), round(width * proportion)


def _window(picture: NDArray[np.uint8], box: Box) -> NDArray[np.uint8]:
    left, top, width, height = box
    return picture[top : top + height, left : left + width]


def _greys(brightness: NDArray[np.uint8]) -> NDArray[np.uint8]:
    return (LEVELS + brightness // (256 // GREYS)).astype(np.uint8)


def _enlarge(levels: NDArray[np.uint8], size: tuple[int, ...]) -> NDArray[np.uint8]:
    def resized(values: NDArray[np.uint8], how: Image.Resampling) -> NDArray[np.uint8]:
        return np.asarray(Image.fromarray(values).resize((size[0], size[1]), how))

    smooth = resized(levels, Image.Resampling.BILINEAR)
    missing = levels == MISSING
    if not missing.any():
        return smooth
    # Beside a missing cell, a blend of indices would be a colour that the field does not have.
    tainted = resized(np.uint8(255) * missing, Image.Resampling.BILINEAR) > 0
    return np.where(tainted, resized(levels, Image.Resampling.NEAREST), smooth)
