"""The still parts of an animation: axes, labels and the colour bar."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.font_manager import FontProperties, findfont

from rdsim.pictures.colours import LEVELS, colour_table, greys
from rdsim.pictures.figures import label, new_figure, quiet_about_glyphs
from rdsim.pictures.stage import Box, Scenery, Stage, window

_DPI = 100


def draw_scenery(stage: Stage, title: str, cmap: str) -> Scenery:
    width, height = stage.size
    figure = new_figure((width + 0.01) / _DPI, (height + 0.01) / _DPI, layout=None)
    figure.set_dpi(_DPI)

    def place(box: Box) -> Axes:
        left, top, w, h = box
        return figure.add_axes(
            ((left - 1) / width, 1 - (top + h) / height, (w + 1) / width, (h + 1) / height)
        )

    name = label(stage.frames.names[stage.species])
    for view, box in zip(stage.views, stage.boxes, strict=False):
        axes = place(box)
        axes.set(xlim=view.extent[:2], ylim=view.extent[2:], **view.labels)
        if view.title:
            axes.set_xlabel(f"{axes.get_xlabel()}   ({view.title})")
    if stage.views:
        axes = place(stage.bar)
        axes.set(xticks=[], ylim=stage.scale)
        axes.yaxis.set_label_position("right")
        axes.set_ylabel(
            name, rotation=0 if len(name) <= 2 else 90, labelpad=8
        )  # a turned u is an n
        axes.yaxis.tick_right()
    else:
        length = stage.frames.grid.size[0]
        place(stage.boxes[0]).set(xlim=(0, length), ylim=stage.scale, xlabel="x", ylabel=name)
    figure.text(stage.boxes[0][0] / width, 1 - 27 / height, label(title[:32]), size=11.5)
    canvas = FigureCanvasAgg(figure)
    with quiet_about_glyphs():
        canvas.draw()
    background = greys(np.asarray(canvas.buffer_rgba())[..., 0])
    if stage.views:
        window(background, stage.bar)[:] = np.linspace(LEVELS - 1, 0, stage.bar[3]).round()[:, None]
    font = findfont(FontProperties(family=["DejaVu Sans"]))
    return Scenery(background, colour_table(cmap), str(font))
