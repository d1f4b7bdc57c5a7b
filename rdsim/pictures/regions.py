"""Shade and name the regions of a plane of two parameters.

Their names are known on a lattice. Each spreads as far as the curves of bifurcations, which are
known far more closely.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Rectangle
from numpy.typing import NDArray
from PIL import Image, ImageDraw
from scipy import ndimage

from rdsim.pictures.figures import label, quiet_about_glyphs, symbol
from rdsim.theory.dynamics.records import Regions

_SHADES = {
    "stable": "#cfe3f3",
    "turing": "#fbd98c",
    "turing-hopf": "#f3ad84",
    "hopf": "#e6bcd3",
    "wave": "#a9dfca",
    "turing-wave": "#d3dd9a",
    "unstable": "#cbbfae",
    "extinction": "#dcdcdc",
    "no equilibrium": "#f7f7f7",
}
_PEOPLE = ("hopf", "turing", "bogdanov", "takens", "bautin")
_PIXELS = 600  # along each side: a pixel's steps are hidden under a curve
_CLEARANCE = 2  # pixels from a curve, within which a point of the lattice may be on the wrong side
_BORDERING = 3  # pixels round a sliver, in which its neighbours are sought
_ROOM = 1.25  # times a name's size, since the layout may still shrink the axes
_NONE = -1

Indices = NDArray[np.intp]


def proper(kind: str) -> str:
    """Return a kind of bifurcation as it is printed: Turing–Hopf for turing-hopf."""
    for person in _PEOPLE:
        kind = kind.replace(person, person.title())
    return kind.replace("-H", "–H").replace("-T", "–T").replace("g-w", "g–w").replace("e–", "e ")


def mode_text(mode: Sequence[int]) -> str:
    return ",".join(map(str, mode))


def without(species: Sequence[str]) -> str:
    return f" without {' and '.join(map(symbol, species))}" if species else ""


def shade_regions(
    axes: Axes, regions: Regions, curves: Sequence[np.ndarray], coexisting: Sequence[bool]
) -> None:
    """Fill the axes, whose limits are those of the plane. A curve has the rows x and y.

    Curves that are not of ``coexisting`` species often part nothing, so they leave no sliver blank.
    A name is written in its region where it fits between the curves, and else in the legend.
    """
    ends = np.array([axes.get_xlim(), axes.get_ylim()])
    low, pixel = ends[:, :1], np.diff(ends) / _PIXELS
    curves = [(curve - low) / pixel for curve in curves]
    walls = _walls(curves)
    names, lattice = np.unique(regions.names, return_inverse=True)
    lattice, is_stable = lattice.reshape(regions.names.shape), np.char.startswith(names, "stable")
    owners = spread(lattice, walls, is_stable)
    if (owners == _NONE).any() and not all(coexisting):
        wider = spread(lattice, _walls([*itertools.compress(curves, coexisting)]), is_stable)
        owners = np.where((owners == _NONE) & ~is_stable[wider], wider, owners)
    x, y = low + pixel * (np.arange(_PIXELS) + 0.5)
    x[[0, -1]], y[[0, -1]] = ends
    paler = itertools.count(1)
    for index, name in enumerate(names.tolist()):
        if not (mask := owners == index).any():
            continue
        verdict, _, absent = name.partition(" without ")
        colour = np.array(to_rgb(_SHADES.get(verdict, _SHADES["stable"])))
        if absent:  # greyer, and each differently
            colour += (np.array(to_rgb("#b4bcc8")) - colour) * (1 - 0.6 ** next(paler))
        axes.contourf(x, y, mask, [0.5, 1.5], colors=[tuple(colour)], zorder=0)
        text = label(proper(verdict)) + without(absent.split(" and ") if absent else ())
        if not _write_name(axes, text, mask & ~walls, x, y):
            axes.add_artist(Rectangle((0, 0), 0, 0, color=tuple(colour), lw=0, label=text))


def spread(lattice: Indices, walls: NDArray[np.bool_], is_stable: NDArray[np.bool_]) -> Indices:
    """Give each pixel the index of the nearest point of the lattice that no wall parts it from.

    A sliver without a point takes the index that all its neighbours have, unless that would call
    it stable. Otherwise it gets none.
    """
    known = np.full(walls.shape, _NONE)
    rows, columns = (((np.arange(n) + 0.5) / n * len(walls)).astype(int) for n in lattice.shape)
    known[np.ix_(rows, columns)] = lattice
    known[ndimage.binary_dilation(walls, iterations=_CLEARANCE)] = _NONE
    pieces, _ = ndimage.label(~walls)
    owners, slivers = np.full(walls.shape, _NONE), []
    for number, box in enumerate(ndimage.find_objects(pieces), 1):
        inside = pieces[box] == number
        if (sources := inside & (known[box] != _NONE)).any():
            owners[box][inside] = _nearest(known[box], sources)[inside]
        else:
            slivers.append(number)
    groups, _ = ndimage.label(ndimage.binary_dilation(np.isin(pieces, slivers)))
    for number, box in enumerate(ndimage.find_objects(groups), 1):
        box = tuple(slice(max(s.start - _BORDERING, 0), s.stop + _BORDERING) for s in box)
        inside = groups[box] == number
        near = set(owners[box][ndimage.binary_dilation(inside, iterations=_BORDERING)]) - {_NONE}
        if len(near) == 1 and not is_stable[index := near.pop()]:
            owners[box][inside] = index
    return _nearest(owners, ~walls)


def _nearest(values: Indices, sources: NDArray[np.bool_]) -> Indices:
    places = ndimage.distance_transform_edt(~sources, return_distances=False, return_indices=True)
    return values[tuple(places)]


def _walls(curves: Sequence[np.ndarray]) -> NDArray[np.bool_]:
    image = Image.new("1", (_PIXELS, _PIXELS))
    for curve in curves:
        pixels = np.clip(curve[:, np.isfinite(curve).all(axis=0)], 0, _PIXELS - 1).astype(int)
        ImageDraw.Draw(image).line(pixels.T.ravel().tolist(), fill=1)
    # Thickened, so that no region leaks where one curve ends on another.
    return np.asarray(ndimage.binary_dilation(np.asarray(image)))


def _write_name(axes: Axes, name: str, free: NDArray[np.bool_], x: Any, y: Any) -> bool:
    """Write a name where it has most room, on one line or two. Return whether it fits."""
    for text in dict.fromkeys((name, name.replace(" without", "\nwithout").replace("–", "–\n"))):
        written = axes.text(0, 0, text, ha="center", va="center", in_layout=False, zorder=4)
        with quiet_about_glyphs():
            size = np.divide(written.get_window_extent().size, axes.bbox.size)
        box = np.ceil(_ROOM * _PIXELS * size[::-1]).astype(int)
        fits = ndimage.minimum_filter(free, box, mode="constant")
        if fits.any():
            depth = ndimage.distance_transform_edt(fits)
            deepest = np.argwhere(depth > 0.9 * depth.max())
            row, column = deepest[np.abs(deepest - deepest.mean(axis=0)).sum(axis=1).argmin()]
            written.set_position((x[column], y[row]))
            return True
        written.remove()
    return False
