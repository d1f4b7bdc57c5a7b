"""Follow an edge back through earlier frames, along its normals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rdsim.measurement.edges import Crossings, Edge, crossings, gradients, sharpened
from rdsim.measurement.history import Array, Cells, History, Mask

_STRAIGHT = 0.95  # the least cosine of the angle by which a marker's normal turns between frames
_NEIGHBOURS = {1: 1, 2: 9, 3: 36}  # crossings that give a marker its curvature, by dimension
_OUTLIER = 3  # median deviations


@dataclass(frozen=True)
class Track:
    """The mean normal speed in each interval between ``times``, and the rest at each time.

    The curvature is the sum of the principal ones, positive for a patch that grows. ``scatter`` is
    the standard error of the last speed, from the differences between the markers.
    ``headings`` are the normals of the markers that count, and ``fastest_heading`` that of the
    quickest of all.
    """

    times: Array
    speeds: Array
    curvatures: Array
    slopes: Array
    scatter: float
    headings: Array
    fastest_heading: Array


def follow(history: History, edge: Edge, indices: Sequence[int]) -> Track | None:
    """Follow an edge back through the frames ``indices``, for as long as it is there.

    Each marker goes to the nearest point of the earlier contour. Between the points p and q with
    the normals m and n, parallel spheres are (p - q)·(m + n) / (1 + m·n) apart.
    """
    found = _neighbourhoods(history, edge, indices)
    if len(found) < 2:
        return None
    indices, around = indices[: len(found)][::-1], Crossings.stacked(found[::-1])
    times = np.array([history.times[index] for index in indices])

    def read(cells: Cells) -> Array:
        places = zip(indices, history.flat_index(cells), strict=True)
        return np.array([history.field(index).take(flat) for index, flat in places])

    # These are indexed [time, marker, neighbour, axis], and neighbour 0 is the marker itself.
    gradient = gradients(read, around, history.spacing)
    slopes = np.sqrt((gradient**2).sum(-1))
    normals = -edge.sense * gradient / np.maximum(slopes, np.finfo(float).tiny)[..., None]
    curvatures = _curvatures(history, around.position, normals)
    p, n = sharpened(read, edge.level, around[:, :, 0]).position, normals[:, :, 0]
    cosines = (n[1:] * n[:-1]).sum(-1)
    sound = cosines > _STRAIGHT
    first = max(np.flatnonzero(2 * sound.sum(1) < len(edge.markers)), default=-1) + 1
    kept = np.flatnonzero(sound[first:].all(0))
    if first == len(sound) or not len(kept):
        return None
    guess = edge.pace * np.diff(times)[:, None, None] * edge.heading
    chords = history.separation(p[1:] - guess / history.spacing, p[:-1]) + guess
    moves = (chords * (n[1:] + n[:-1])).sum(-1)[first:, kept] / (1 + cosines[first:, kept])
    speeds = moves / np.diff(times[first:])[:, None]
    late = speeds[len(speeds) // 2 :].mean(0)
    typical, fastest = _typical(late), kept[late.argmax()]
    speeds, kept = speeds[:, typical], kept[typical]
    return Track(
        times[first:],
        speeds.mean(1),
        curvatures[first:, kept].mean(1),
        slopes[first:, kept, 0].mean(1),
        float(speeds[-1].std() / np.sqrt(len(kept))),
        edge.heading[kept],
        edge.heading[fastest],
    )


def _neighbourhoods(history: History, edge: Edge, indices: Sequence[int]) -> list[Crossings]:
    """Return [marker, neighbour] for each frame: the marker's crossing, and then those near it."""
    found: list[Crossings] = []
    position, step, time = edge.markers.position, edge.markers.step, history.times[edge.index]
    count, rows = _NEIGHBOURS[len(history.shape)], np.arange(len(position))
    for index in indices:
        points = crossings(history.field(index), edge.level, history)
        if len(points) < count:
            break
        guess = edge.pace * (time - history.times[index]) * edge.heading / history.spacing
        squares = history.squared_distances(position - guess, points.position)
        squares[step @ points.step.T < 1] = np.inf  # such face another way
        nearest = squares.argmin(1)
        if 2 * np.isinf(squares[rows, nearest]).sum() > len(rows):
            break
        position, time, near = points.position[nearest], history.times[index], nearest[:, None]
        if count > 1:
            squares = history.squared_distances(position, points.position)
            near = np.hstack([near, np.argpartition(squares, count - 1, axis=1)[:, :count]])
        found.append(points[near])
    return found


def _curvatures(history: History, positions: Array, normals: Array) -> Array:
    """Return the divergence of the normal, by its regression on the position over the
    neighbours.
    """
    gaps = history.separation(positions, positions[:, :, :1])
    gaps -= gaps.mean(2, keepdims=True)
    spread = np.maximum((gaps**2).sum((2, 3)), np.finfo(float).tiny)
    return np.asarray((len(history.shape) - 1) * (gaps * normals).sum((2, 3)) / spread)


def _typical(values: Array) -> Mask:
    """Select all but the outliers, such as the markers in a corner where two fronts have met."""
    deviations = np.abs(values - np.sort(values)[len(values) // 2])
    return np.asarray(deviations <= _OUTLIER * np.sort(deviations)[len(values) // 2])
