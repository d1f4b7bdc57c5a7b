"""Divide a sweep among threads, so that several time steps share one pass over memory.

Call c of a sweep needs call c - 1 finished within ``reach`` slabs. A tile is a trapezoid in the
plane of slabs and calls, and is worked through as a wavefront that keeps only a few slabs in
cache. Trapezoids that narrow from call to call are independent; the wedges between them follow.
Long rows are cut into strips that lean to the left from call to call, and are done in turn.
No cell is computed twice, and the result is that of making the calls one after another.
"""

import functools
import itertools
from typing import NamedTuple

from rdsim_kernels.fields import ALIGNMENT, Layout

_BANDS_PER_THREAD = 8
_OWN_CACHE, _SHARED_CACHE = 800 * 2**10, 2**22  # about what a core has of each
_ENOUGH_CALLS = 8  # to hide the time of a pass over memory
_MOST_CALLS = 32
_STRIP_BYTES = 4096  # of one component; such a wavefront fits a core's own cache
_LEAST_STRIPS = 4  # fewer gain less than their edges cost
PREFETCH_SLABS = 2


class Tile(NamedTuple):
    """Call c covers the slabs from low + c * low_slope up to high + c * high_slope."""

    low: int
    high: int
    low_slope: int = 0
    high_slope: int = 0


class Span(NamedTuple):
    """The columns that a call computes, and its share in prefetching for the first call."""

    first_column: int
    end_column: int
    lead: int = 0  # slabs from the one computed to the one fetched
    first_fetched: int = 0
    end_fetched: int = 0


def tiles(whole: Tile, calls: int, reach: int, wraps: bool, threads: int) -> list[list[Tile]]:
    """The tiles of each phase. ``whole`` must be at least ``2 * calls * reach`` slabs wide."""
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
    """As many calls as keep the wavefront in cache and leave a band for every thread."""
    near, far = (size // (slab_bytes * reach) for size in (_OWN_CACHE, _SHARED_CACHE))
    fitting = max(near, min(far, _ENOUGH_CALLS), 2)
    return max(1, min(fitting, _MOST_CALLS, slabs // (2 * reach * threads)))


def strip_count(layout: Layout) -> int:
    """One where the ends of a row meet, since its first strip would need its last."""
    count = layout.extent[0] * layout.itemsize // _STRIP_BYTES
    return count if count >= _LEAST_STRIPS and layout.ghosts[2] and not layout.periodic[0] else 1


@functools.lru_cache(maxsize=64)
def spans(layout: Layout, strips: int, calls: int) -> list[list[Span]]:
    """The span of each strip in each call."""
    columns, reach = layout.extent[0], layout.ghosts[2]
    line = ALIGNMENT // layout.itemsize  # a whole vector, and more than any stencil's reach

    def edge(index: int, call: int) -> int:
        if index in (0, strips):
            return columns * index // strips
        return (columns * index // strips // line + calls // 2 - call) * line

    def span(strip: int, call: int) -> Span:
        low, high = edge(strip, 0), edge(strip + 1, 0)
        lines = (high - low) // line + 1 if calls > 3 and layout.dimensions == 2 else 0
        share = (low + lines * i // calls * line for i in (call, call + 1))
        lead = (call + 1) * reach + PREFETCH_SLABS
        return Span(edge(strip, call), edge(strip + 1, call), lead, *share)

    return [[span(strip, call) for call in range(calls)] for strip in range(strips)]
