"""Divide a sweep among threads, so that several time steps share one pass over memory.

Call c of a sweep needs call c - 1 finished within ``reach`` slabs. A tile is a trapezoid in the
plane of slabs and calls, and is worked through as a wavefront that keeps only a few slabs in
cache. Trapezoids that narrow from call to call are independent; the wedges between them follow.
No cell is computed twice, and the result is that of making the calls one after another.
"""

import itertools
from typing import NamedTuple

_BANDS_PER_THREAD = 8
_WAVEFRONT_BYTES = 2**22  # about a core's share of the last-level cache
_MOST_CALLS = 32


class Tile(NamedTuple):
    """Call c covers the slabs from low + c * low_slope up to high + c * high_slope."""

    low: int
    high: int
    low_slope: int = 0
    high_slope: int = 0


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
    fitting = _WAVEFRONT_BYTES // (slab_bytes * reach)
    return max(1, min(max(fitting, 2), _MOST_CALLS, slabs // (2 * reach * threads)))
