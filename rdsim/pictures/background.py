"""The still parts of an animation: axes, labels and the colour bar."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.font_manager import FontProperties, findfont

from rdsim.pictures.animation import Background, Box, Layout, window
from rdsim.pictures.colours import LEVELS, colour_table, greys
from rdsim.pictures.figures import axis_label, label, new_figure, quiet_about_glyphs, symbol

_DPI = 100
_LONGEST_TITLE = 32  # letters, beside the clock
_TITLE_BASELINE = 27  # pixels from the top


def draw_background(layout: Layout, title: str, cmap: str) -> Background:
    width, height = layout.size
    # A trifle more, or round-off could cost the figure a pixel.
    figure = new_figure((width + 0.01) / _DPI, (height + 0.01) / _DPI, layout=None)
    figure.set_dpi(_DPI)

    def place(box: Box) -> Axes:
        left, top, w, h = box
        return figure.add_axes(
            ((left - 1) / width, 1 - (top + h) / height, (w + 1) / width, (h + 1) / height)
        )

    plain = layout.frames.names[layout.species]
    name = symbol(plain)
    for view, box in zip(layout.views, layout.boxes, strict=False):
        axes = place(box)
        axes.set(xlim=view.extent[:2], ylim=view.extent[2:])
        axes.set(**{key: axis_label(text) for key, text in view.labels.items()})
        if view.title:
            axes.set_xlabel(f"{axes.get_xlabel()}   ({view.title})")
    if layout.views:
        axes = place(layout.bar)
        axes.set(xticks=[], ylim=layout.scale)
        axes.yaxis.set_label_position("right")
        axes.set_ylabel(
            name, rotation=0 if len(plain) <= 2 else 90, labelpad=8
        )  # a turned u is an n
        axes.yaxis.tick_right()
    else:
        line = layout.line
        place(layout.boxes[0]).set(
            xlim=line.extent, ylim=layout.scale, xlabel=axis_label(line.label), ylabel=name
        )
    figure.text(
        layout.boxes[0][0] / width,
        1 - _TITLE_BASELINE / height,
        label(title[:_LONGEST_TITLE]),
        size=11.5,
    )
    canvas = FigureCanvasAgg(figure)
    with quiet_about_glyphs():
        canvas.draw()
    pixels = greys(np.asarray(canvas.buffer_rgba())[..., 0])
    if layout.views:
        window(pixels, layout.bar)[:] = np.linspace(LEVELS - 1, 0, layout.bar[3]).round()[:, None]
    font = findfont(FontProperties(family=["DejaVu Sans"]))
    return Background(pixels, colour_table(cmap), str(font))
