"""A delay's history in a run's folder, so that a resumed run repeats an unbroken one.

Each frame adds a file with the knots that are new, as plain little-endian numbers indexed [knot,
species, z, y, x]; under MPI each rank adds one for its slabs. The checkpoint lists the knots. So a
file counts only once its frame is published, and it is removed only after a later frame has been
published without it: however a run is ended, the history of its last frame is whole.
"""

import contextlib
import itertools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError
from rdsim.discretisation.spaces import Space
from rdsim.model.store import StoredFrames
from rdsim.stepping.delays.history import History, Knot, Piece

Listing = dict[str, Any]
_Place = tuple[int, int]  # the frame that a knot came with, and its position in that file


class Archive:
    """``edges`` are the slabs at which the ranks' shares begin, and then the number of slabs."""

    def __init__(self, frames: StoredFrames, space: Space, edges: list[int]) -> None:
        self._frames, self._space, self._edges = frames, space, edges
        # Within an array, where Zarr's readers take no notice of other files.
        self._folder = frames.path / frames.dimensions[0] / "history"
        self._dtype = np.dtype(frames.dtype).newbyteorder("<")

    def write(self, history: History) -> Listing:
        """Write the history for the frame that is about to be published."""
        index, before = len(self._frames.times), self._listing
        places = {key: knot[1] for key, knot in _knots(before)}
        new = [(key, knot) for key, knot in _keyed(history) if key not in places]
        places |= {key: (index, position) for position, (key, _) in enumerate(new)}
        own, sampler = self._space.device.own, self._space.equation.sampler
        self._folder.mkdir(parents=True, exist_ok=True)
        with (self._folder / f"{index}.{sampler.slabs[own][0]}").open("wb") as file:
            for _, knot in new:
                values = self._space.values_of(knot.state)[:, own]
                file.write(np.ascontiguousarray(values, self._dtype).data)
        knots = iter([(knot.time, places[key], knot.speeds) for key, knot in _keyed(history)])
        pieces = [
            vars(piece)
            | {"start": _written(piece.start)}
            | {"knots": list(itertools.islice(knots, len(piece.knots)))}
            for piece in history.pieces
        ]
        edges = before.get("edges", {}) | {str(index): self._edges}
        used = {str(places[key][0]) for key, _ in _keyed(history)}
        return vars(history) | {
            "pieces": pieces,
            "species": next(iter(history)).state.components,
            "edges": {frame: cuts for frame, cuts in edges.items() if frame in used},
        }

    def tidy(self) -> None:
        """Remove what the published frame does not need."""
        for file in self._folder.iterdir() if self._folder.is_dir() else ():
            if file.name.partition(".")[0] not in self._listing.get("edges", ()):
                with contextlib.suppress(OSError):  # another program has it open: next time
                    file.unlink()

    def read(self) -> History:
        """Read the history of the last frame."""
        try:
            entries = dict(self._listing)
            del entries["species"], entries["edges"]
            entries["pieces"] = list(map(self._piece, entries["pieces"]))
            return History(**entries)
        except (OSError, ValueError, KeyError, TypeError):
            raise InputError(
                f"{self._folder} is missing or cut short, and a run with a delay cannot go on "
                "without its history. Restore it, or run again."
            ) from None

    @property
    def _listing(self) -> Listing:
        found: Listing = self._frames.checkpoint.memory.get("history", {})
        return found

    def _piece(self, entries: Listing) -> Piece:
        knots = [
            Knot(time, self._space.holding(self._values(place)), tuple(speeds))
            for time, place, speeds in entries["knots"]
        ]
        start = -math.inf if entries["start"] is None else entries["start"]
        return Piece(start, entries["level"], knots, entries["dropped"], entries["is_open"])

    def _values(self, place: _Place) -> NDArray[Any]:
        (frame, position), sampler = place, self._space.equation.sampler
        values = np.empty((self._listing["species"], *sampler.shape), self._dtype)
        for low, high in itertools.pairwise(self._listing["edges"][str(frame)]):
            wanted = (low <= sampler.slabs) & (sampler.slabs < high)
            if wanted.any():
                shape = (len(values), high - low, *sampler.shape[1:])
                count, file = math.prod(shape), self._folder / f"{frame}.{low}"
                part = np.fromfile(
                    file, self._dtype, count, offset=position * count * values.itemsize
                )
                values[:, wanted] = part.reshape(shape)[:, sampler.slabs[wanted] - low]
        return values


def _written(start: float) -> float | None:
    return start if start > -math.inf else None


def _keyed(history: History) -> list[tuple[Any, Knot]]:
    """A knot is told by its time and its piece. Once a frame has it, no other takes its place."""
    return [((_written(p.start), knot.time), knot) for p in history.pieces for knot in p.knots]


def _knots(listing: Listing) -> list[tuple[Any, Any]]:
    return [((p["start"], knot[0]), knot) for p in listing.get("pieces", ()) for knot in p["knots"]]
