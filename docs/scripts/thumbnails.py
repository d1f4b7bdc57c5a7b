"""Run the built-ins, and keep a small picture of each in rdsim/pictures/thumbnails/.

python docs/scripts/thumbnails.py            # those that have none
python docs/scripts/thumbnails.py NAME ...   # these, afresh
python docs/scripts/thumbnails.py --all      # the whole gallery
"""

import sys
from pathlib import Path

from PIL import Image

import rdsim
from rdsim.model.scenario.loading import builtin_names
from rdsim.pictures.colours import colour_indices, colour_table
from rdsim.pictures.panels import read_contents

FOLDER = Path(__file__).parents[2] / "rdsim/pictures/thumbnails"
SIDE = 192  # pixels


def thumbnail(name: str) -> Image.Image:
    """The left panel of the run's figure: the last frame or, on a line, space against time."""
    field = read_contents(rdsim.simulate(name), 0).images[0]
    proportion = field.proportion or 1
    size = (round(SIDE / max(proportion, 1)), round(SIDE * min(proportion, 1)))
    image = Image.fromarray(colour_indices(field.values[::-1], field.scale, size))
    image.putpalette(colour_table("viridis").tobytes())
    return image


if __name__ == "__main__":
    missing = [name for name in builtin_names() if not (FOLDER / f"{name}.png").exists()]
    for name in builtin_names() if sys.argv[1:] == ["--all"] else sys.argv[1:] or missing:
        thumbnail(name).save(FOLDER / f"{name}.png", optimize=True)
        print(name, flush=True)
