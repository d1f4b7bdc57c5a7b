"""A data file once it is read, whatever its format."""

import hashlib
import io
import shutil
import tempfile
import weakref
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np
from numpy.typing import NDArray

from rdsim.model.georeference import Georeference

COPIES = "inputs.rdsim"  # the folder in which a run keeps its data files

Margins = tuple[tuple[int, int], tuple[int, int]]  # rows before and after, columns likewise
NO_MARGINS: Margins = ((0, 0), (0, 0))
Box = tuple[tuple[float, ...], tuple[float, ...]]  # a low corner and the lengths, x first

_HUGE = 1e30  # programs round the most negative float, their usual no-data value, differently
_MOST_BYTES_HELD = 2**23  # a larger file stays on disk


@dataclass(frozen=True)
class Content:
    """The bytes of a file: in memory, or at a path if they are many. Equal ones read the same."""

    data: bytes = field(default=b"", repr=False)
    path: Path | None = None
    version: tuple[int, ...] = ()  # of the file at the path: its size, time and identity

    @classmethod
    def of(cls, path: Path) -> "Content":
        status = path.stat()
        if status.st_size <= _MOST_BYTES_HELD:
            return cls(path.read_bytes())
        if path.parent.name == COPIES:  # these go when their run is overwritten
            content = cls.temporary()
            shutil.copyfile(path, str(content.path))
            return content
        return cls(path=path, version=(status.st_size, status.st_mtime_ns, status.st_ino))

    @classmethod
    def temporary(cls) -> "Content":
        """Return one with a path to write to, which is removed when it is no longer used."""
        folder = tempfile.mkdtemp(prefix="rdsim-")
        content = cls(path=Path(folder, "data"))
        weakref.finalize(content, shutil.rmtree, folder, ignore_errors=True)
        return content

    def open(self) -> IO[bytes]:
        return self.path.open("rb") if self.path else io.BytesIO(self.data)

    def read(self) -> bytes:
        return self.path.read_bytes() if self.path else self.data

    def checksum(self) -> str:
        with self.open() as file:
            return hashlib.file_digest(file, "sha256").hexdigest()  # type: ignore[call-overload]


@dataclass(frozen=True)
class Loaded:
    """What a file holds, before it is laid on a domain.

    Attributes:
        kind: A table must have the grid's shape, a picture is stretched, a map is resampled by
            area, points are interpolated, and polygons keep their outlines.
        data: An array indexed [z, y, x] with y upwards, or a ``Raster``, ``Points`` or
            ``Features``.
        copies: By suffix, the files from which it can be read again. The first is the main one.
        place: The rectangle that it covers, in its own coordinate system.
        box: What its coordinates say about ``domain.origin`` and ``domain.size``.
        margins: The empty rows and columns round a table, which may or may not belong to it.
        lines: The line of the file that each row of a table is on.
        notes: Warnings for whoever uses it.
    """

    kind: Literal["table", "picture", "map", "points", "polygons"]
    data: Any
    copies: Mapping[str, Content] = field(default_factory=dict)
    place: Georeference | None = None
    box: Box | None = None
    margins: Margins = NO_MARGINS
    lines: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()


def is_no_data(values: NDArray[Any], marker: float | None) -> NDArray[np.bool_]:
    """Return where the values are NaN or ``marker``, which may have been rounded to float32."""
    missing = np.isnan(values)
    if marker is None or np.isnan(marker):
        return missing
    if abs(marker) > _HUGE:
        return missing | (np.sign(marker) * values.astype(float) > _HUGE)
    return missing | (values == marker) | (values == np.float32(marker))
