"""Divide a sweep among threads, so that several time steps share one pass over memory.

Call c of a sweep needs call c - 1 finished within ``reach`` slabs. A tile is a trapezoid in the
plane of slabs and calls, and is worked through as a wavefront that keeps only a few slabs in
cache. Trapezoids that narrow from call to call are independent; the wedges between them follow.
Large slabs are cut into strips, of columns in 2D and of rows in 3D, which lean back from call to
call and are done in turn. Along a periodic axis the first strip narrows at both ends, and the seam
that it leaves is done together with the last. No cell is computed twice, and the result is that of
making the calls one after another.
"""

import functools
import itertools
import math
from typing import NamedTuple

from rdsim_kernels.cpu.target import lanes
from rdsim_kernels.fields import ALIGNMENT, Layout

_BANDS_PER_THREAD = 8
_OWN_CACHE, _SHARED_CACHE = 800 * 2**10, 2**22  # about what a core has of each
_ENOUGH_CALLS = 8  # to hide the time of a pass over memory
_MOST_CALLS = 32
CALLS_WITH_A_SEAM = 8  # at most in a pass, since the seam is as wide as their strips lean
_STRIP_BYTES = 4096  # of one component; such a wavefront fits a core's own cache
_WIDER_STRIPS = 4  # without AVX-512, where short runs of memory lose more than the cache gains
_STRIP_ROWS = 24  # in 3D, to fit that cache too
_LEAST_STRIPS = 4  # fewer gain less than their edges cost
_BLOCK_BYTES, _LEAST_BLOCK = 2**15, 4  # of one component in a block of rows, and its fewest rows
PREFETCH_SLABS = 2


class Tile(NamedTuple):
    """Call c covers the slabs from low + c * low_slope up to high + c * high_slope."""

    low: int
    high: int
    low_slope: int = 0
    high_slope: int = 0


class Span(NamedTuple):
    """What a call computes of a slab, and its share in prefetching for the first call."""

    first_column: int
    end_column: int
    first_row: int
    end_row: int
    lead: int = 0  # rows in memory from the one computed to the one fetched
    first_fetched: int = 0
    end_fetched: int = 0
    continues: int = 0  # whether an earlier strip has begun the slab's reductions


@functools.lru_cache(maxsize=256)
def tiles(whole: Tile, calls: int, reach: int, wraps: bool, threads: int) -> list[list[Tile]]:
    """Return the tiles of each phase.

    ``whole`` must be at least ``2 * calls * reach`` slabs wide.
    """
    slabs = whole.high - whole.low
    # Wedges are slower than bands, so a thread gets further bands only if they are wide.
    wide_bands = slabs // max(1, 8 * calls * reach) // threads
    bands = min(
        threads * min(max(wide_bands, 1), _BANDS_PER_THREAD), slabs // max(1, 2 * calls * reach)
    )
    bands = max(bands, 1) if threads > 1 else 1
    edges = [whole.low + slabs * i // bands for i in range(bands + 1)]
    seams = edges[:-1] if wraps else edges[1:-1]
    trapezoids = [
        Tile(
            low,
            high,
            reach if wraps or low in seams else whole.low_slope,
            -reach if wraps or high in seams else whole.high_slope,
        )
        for low, high in itertools.pairwise(edges)
    ]
    wedges = [Tile(seam, seam, -reach, reach) for seam in seams if reach and calls > 1]
    return [trapezoids, wedges] if wedges else [trapezoids]


def calls_per_pass(slabs: int, slab_bytes: int, reach: int, threads: int) -> int:
    """Return as many calls as keep the wavefront in cache and leave a band for every thread."""
    near, far = (size // (slab_bytes * reach) for size in (_OWN_CACHE, _SHARED_CACHE))
    fitting = max(near, min(far, _ENOUGH_CALLS), 2)
    return max(1, min(fitting, _MOST_CALLS, slabs // (2 * reach * threads)))


def block_slabs(layout: Layout) -> int:
    """Return how far the wavefront moves at a time.

    In 2D a slab is one row, which is too little work for a call, and a wide stencil finds the rows
    beside it in the nearest cache only if it has just done them. The narrow one is quicker with
    half as many rows.
    """
    if layout.dimensions != 2 or not layout.ghosts[2]:
        return 1
    rows = max(_LEAST_BLOCK, _BLOCK_BYTES // (layout.extent[0] * layout.itemsize))
    return rows if layout.ghosts[2] > 1 else rows // 2


class _StripAxis(NamedTuple):
    length: int
    lean: int  # of a strip, from one call to the next
    seam: int  # its width in the last call of a pass; zero unless the axis is periodic


@functools.lru_cache(maxsize=256)
def _strip_axis(layout: Layout) -> _StripAxis:
    """Columns lean by a cache line, which is a whole vector and more than any stencil's reach."""
    place = 1 if layout.dimensions == 3 else 0
    lean = layout.ghosts[1] if place else ALIGNMENT // layout.itemsize
    return _StripAxis(layout.extent[place], lean, CALLS_WITH_A_SEAM * lean * layout.periodic[place])


def has_seam(layout: Layout, strips: int) -> bool:
    return strips > 1 and _strip_axis(layout).seam > 0


def strip_count(layout: Layout) -> int:
    length, _, seam = _strip_axis(layout)
    width = _STRIP_ROWS if layout.dimensions == 3 else _STRIP_BYTES // layout.itemsize
    if layout.dimensions < 3 and lanes(layout.dtype) * layout.itemsize < ALIGNMENT:
        width *= _WIDER_STRIPS
    count = length // width
    is_worth = count >= _LEAST_STRIPS and length >= _LEAST_STRIPS * seam
    return count if is_worth and layout.ghosts[2] else 1


@functools.lru_cache(maxsize=256)
def spans(layout: Layout, strips: int, calls: int) -> list[list[Span]]:
    """Return the span of each strip in each call, and then those of any seam.

    The last call's spans do not depend on the number of calls, so that its reductions are summed in
    the same order however a sweep is divided into passes.
    """
    (columns, rows, _), reach, solid = layout.extent, layout.ghosts[2], layout.dimensions == 3
    line, (length, lean, seam) = ALIGNMENT // layout.itemsize, _strip_axis(layout)
    seam *= strips > 1
    is_large = math.prod(layout.extent) * layout.itemsize > _OWN_CACHE
    prefetching = is_large and calls > 3 and (strips > 1 or not solid)

    def edge(index: int, call: int) -> int:
        leaning = (calls - 1 - call) * lean
        if index in (0, strips):
            return length if index else max(seam - leaning, 0)
        # The last strip must keep the cells next to a seam in every call.
        return min(seam + (length - 2 * seam) * index // strips // lean * lean + leaning, length)

    def span(strip: int, call: int) -> Span:
        if strip == strips:
            covered = (0, edge(0, call))
            return Span(*(0, columns, *covered) if solid else (*covered, 0, rows), continues=1)
        covered, behind = (edge(strip, call), edge(strip + 1, call)), (call + 1) * reach
        low, high = (0, columns) if solid else (edge(strip, 0), edge(strip + 1, 0))
        lines = (high - low) // line + 1 if prefetching else 0
        first, end = (low + lines * i // calls * line for i in (call, call + 1))
        if solid:
            lead = (behind + PREFETCH_SLABS) * layout.shape(1)[1] + behind
            return Span(0, columns, *covered, lead, first, end, strip > 0)
        lead = behind + max(PREFETCH_SLABS, block_slabs(layout))
        return Span(*covered, 0, rows, lead, first, end, strip > 0)

    return [[span(strip, call) for call in range(calls)] for strip in range(strips + bool(seam))]
