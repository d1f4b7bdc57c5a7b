"""Frames on disk, as a Zarr (version 3) group that xarray opens.

The files are written here and not through the zarr package, which takes many times as long to
import and to append a frame (benchmarks/storing.py), and for the sake of one guarantee: a frame
exists from the moment the group's ``zarr.json`` is replaced, and not before. That one file holds
the shapes of all arrays and the checkpoint, so however a run is ended, they agree. Chunks are
little-endian numbers, which on large grids are shuffled by bytes and compressed without loss. That
shrinks level ground and land beyond a shore to almost nothing, and a busy field only a little.
"""

import contextlib
import functools
import json
import math
from collections.abc import Sequence
from pathlib import Path
from time import monotonic
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError
from rdsim.base.files import portable_names, retrying, write_atomically
from rdsim.model.frames import Checkpoint, Frames, Region
from rdsim.model.georeference import Georeference
from rdsim.model.grid import Grid
from rdsim.model.scenario.model import FORMAT_VERSION, check_format
from rdsim.model.trace import Trace

if TYPE_CHECKING:
    import xarray

_CHUNK_CELLS = 2**19
_COMPRESSED_FROM = 2**18  # cells; a smaller run would notice the import of the codec
_BLOSC = {"cname": "lz4", "clevel": 5}  # about as quick as writing
_BLOSC_LENGTH = slice(12, 16)  # where its header has the length of the compressed bytes
_TIMES_PER_CHUNK = 256
_LISTING_SECONDS = 1.0  # replacing a file costs more than writing a small frame


def chunk_slabs(grid: Grid, parts: int = 1) -> int:
    """Return the thickness of a chunk, such that each of so many parts of the grid can have whole
    ones.
    """
    slabs = math.ceil(grid.shape[0] / parts)
    return math.ceil(slabs / math.ceil(slabs * math.prod(grid.shape[1:]) / _CHUNK_CELLS))


class StoredFrames(Frames):
    def __init__(
        self, path: Path, names: tuple[str, ...], grid: Grid, dtype: str, thickness: int
    ) -> None:
        super().__init__(names, grid, dtype)
        self.path, self.thickness = path, thickness
        self._chunk = (thickness, *grid.shape[1:])
        self._stored_as = np.dtype(dtype).newbyteorder("<")
        self._is_compressed = grid.count >= _COMPRESSED_FROM
        self._listed_at = -math.inf
        self._stored_rows = 0  # of the trace

    @functools.cached_property
    def _nodes(self) -> list[str]:
        """The species' folders. Zarr's specification warns of names that differ only in case."""
        return portable_names(self.names, (self.dimensions[0], *self._coordinates))

    @classmethod
    def open(cls, path: Path) -> "StoredFrames":
        try:
            attributes = json.loads(retrying((path / "zarr.json").read_bytes))["attributes"]
            check_format(attributes["format_version"], str(path))
            own = json.loads(attributes["rdsim"])
            grid = Grid(*(tuple(own["grid"][key]) for key in ("size", "cells", "periodic")))
            frames = cls(path, tuple(own["species"]), grid, own["precision"], own["chunk"])
            frames._nodes = own.get("nodes", own["species"])
            frames._is_compressed = own.get("compressed", False)
            frames.origin = tuple(own.get("origin", frames.origin))
            frames.observables = tuple(own.get("observables", ()))
            frames._stored_rows = own.get("trace_rows", 0)
            frames.is_well_mixed = own.get("well_mixed", False)
            if "georeference" in own:
                frames.georeference = Georeference.from_dict(own["georeference"])
            chunks = (frames._times_file(i) for i in range(0, own["frames"], _TIMES_PER_CHUNK))
            times = [t for chunk in chunks for t in np.fromfile(chunk, "<f8").tolist()]
            frames.times, frames.checkpoint = (
                times[: own["frames"]],
                Checkpoint.from_dict(own["checkpoint"]),
            )
        except InputError:
            raise
        except (OSError, ValueError, KeyError, TypeError) as error:
            cause = "holds no frame" if isinstance(error, FileNotFoundError) else "is damaged"
            raise InputError(
                f"{path} {cause}. Give the folder of a run, or run it again."
            ) from None
        return frames

    def write(self, state: NDArray[Any], first_slab: int) -> None:
        for species, values in enumerate(state):
            if not self.times:
                (self.path / self._nodes[species]).mkdir(parents=True, exist_ok=True)
            for start in range(0, len(values), self.thickness):
                part = np.ascontiguousarray(values[start : start + self.thickness], self._stored_as)
                path = self._chunk_file(len(self.times), species, first_slab + start)
                if missing := self.thickness - len(part):
                    part = np.concatenate(
                        [part, np.zeros_like(part, shape=(missing, *part.shape[1:]))]
                    )
                path.write_bytes(_codec().encode(part) if self._is_compressed else part.data)

    @functools.cached_property
    def trace(self) -> Trace:
        """If its file is lost or cut short, the frames still open."""
        trace = Trace(self.names, self.observables)
        with contextlib.suppress(OSError, ValueError):
            shape = (self._stored_rows, trace.width)
            trace.append(np.fromfile(self._trace_file, "<f8", math.prod(shape)).reshape(shape))
        self._stored_rows = len(trace)
        return trace

    def publish(self) -> None:
        index = len(self.times) - 1
        if index == 0:
            (self.path / self.dimensions[0]).mkdir(exist_ok=True)
            for name, (_, values) in self._coordinates.items():
                (self.path / name).mkdir(exist_ok=True)
                (self.path / name / "c.0").write_bytes(values.astype("<f8").tobytes())
        self._write_time(index, self.times[-1])
        self._write_trace()
        arrays = self._arrays(index + 1)
        own = {
            "species": self.names,
            "nodes": self._nodes,
            "grid": vars(self.grid),
            "origin": self.origin,
            "well_mixed": self.is_well_mixed,
            "precision": self.dtype,
            "chunk": self.thickness,
            "compressed": self._is_compressed,
            "frames": index + 1,
            "checkpoint": self.checkpoint.to_dict(),
            "observables": self.observables,
            "trace_rows": len(self.trace),
        }
        if self.georeference:
            own["georeference"] = vars(self.georeference)
        group = {
            "zarr_format": 3,
            "node_type": "group",
            "attributes": {
                "format_version": FORMAT_VERSION,
                "rdsim": json.dumps(own),  # as text, since NetCDF has no nested attributes
                **self.map_attributes,
            },
            "consolidated_metadata": {
                "kind": "inline",
                "must_understand": False,
                "metadata": arrays,
            },
        }
        if index == 0 or monotonic() > self._listed_at + _LISTING_SECONDS:
            self._list_arrays(arrays)
        write_atomically(self.path / "zarr.json", json.dumps(group).encode())

    def finish(self) -> None:
        if self.times:
            self._list_arrays(self._arrays(len(self.times)))

    def _write_time(self, index: int, time: float) -> None:
        """Write a time in place, since no reader looks beyond the frames that are published."""
        if index % _TIMES_PER_CHUNK == 0:
            write_atomically(
                self._times_file(index), np.full(_TIMES_PER_CHUNK, np.nan, "<f8").tobytes()
            )
        entry = np.array(time, "<f8")
        with self._times_file(index).open("r+b") as file:
            file.seek(index % _TIMES_PER_CHUNK * entry.nbytes)
            file.write(entry.tobytes())

    def _write_trace(self) -> None:
        """Append the new rows. The file lies within an array, where Zarr's readers ignore it."""
        trace = self.trace
        with self._trace_file.open("r+b" if self._stored_rows else "wb") as file:
            file.seek(self._stored_rows * trace.width * np.dtype("<f8").itemsize)
            file.write(trace.rows[self._stored_rows :].astype("<f8").tobytes())
        self._stored_rows = len(trace)

    @property
    def _trace_file(self) -> Path:
        return self.path / self.dimensions[0] / "trace"

    def _list_arrays(self, arrays: dict[str, dict[str, Any]]) -> None:
        """Write each array's metadata, for readers that ignore the group's copy and may lag. They
        may see fewer frames.
        """
        self._listed_at = monotonic()
        for name, metadata in arrays.items():
            if len(self.times) == 1 or name not in self._coordinates:
                write_atomically(self.path / name / "zarr.json", json.dumps(metadata).encode())

    @property
    def _coordinates(self) -> dict[str, tuple[str, NDArray[np.float64]]]:
        return {
            name: (name, values) for name, values in self.centres.items()
        } | self.map_coordinates

    def _arrays(self, frames: int) -> dict[str, dict[str, Any]]:
        time = self.dimensions[0]
        field = _array((frames, *self.grid.shape), (1, *self._chunk), self.dtype, self.dimensions)
        if self._is_compressed:
            blosc = {"shuffle": "shuffle", "typesize": self._stored_as.itemsize, "blocksize": 0}
            field["codecs"].append({"name": "blosc", "configuration": _BLOSC | blosc})
        if self.georeference:
            field["attributes"] = {"coordinates": " ".join(self.map_coordinates)}
        return {
            **dict.fromkeys(self._nodes, field),
            time: _array([frames], [_TIMES_PER_CHUNK], "float64", [time]),
            **{
                name: _array([len(values)], [len(values)], "float64", [dimension])
                for name, (dimension, values) in self._coordinates.items()
            },
        }

    def _times_file(self, index: int) -> Path:
        return self.path / self.dimensions[0] / f"c.{index // _TIMES_PER_CHUNK}"

    def _chunk_file(self, index: int, species: int, slab: int) -> Path:
        name = f"c.{index}.{slab // self.thickness}" + ".0" * (len(self._chunk) - 1)
        return self.path / self._nodes[species] / name

    def read(self, index: int, species: int, region: Region = (slice(None),)) -> NDArray[Any]:
        index = range(len(self.times))[index]
        slabs = np.arange(self.grid.shape[0])[region[0]]
        parts = []
        for group in np.split(slabs, np.flatnonzero(np.diff(slabs // self.thickness)) + 1):
            path = self._chunk_file(index, species, int(group[0]))
            try:
                stored = _decompressed(path) if self._is_compressed else path.read_bytes()
                chunk = np.frombuffer(stored, self._stored_as).reshape(self._chunk)
            except (OSError, ValueError, RuntimeError):
                raise InputError(
                    f"{path} is missing or cut short. Restore it, or run again."
                ) from None
            parts.append(chunk[(group % self.thickness, *region[1:])])
        return np.concatenate(parts)

    def _dataset(self) -> "xarray.Dataset":
        import xarray

        stored = xarray.open_zarr(self.path, chunks=None)
        return stored.rename_vars(dict(zip(self._nodes, self.names, strict=True)))


@functools.cache
def _codec() -> Any:
    from numcodecs import Blosc

    return Blosc(**_BLOSC, shuffle=Blosc.SHUFFLE)


def _decompressed(path: Path) -> Any:
    stored = path.read_bytes()
    # Blosc would read beyond the end of a file that was cut short.
    if len(stored) < _BLOSC_LENGTH.stop or int.from_bytes(stored[_BLOSC_LENGTH], "little") != len(
        stored
    ):
        raise ValueError("The length is not that in the header.")
    return _codec().decode(stored)


def _array(
    shape: Sequence[int], chunk: Sequence[int], dtype: str, dimensions: Sequence[str]
) -> dict[str, Any]:
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": shape,
        "data_type": dtype,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": "NaN",
        "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}],
        "dimension_names": dimensions,
        "attributes": {},
    }
