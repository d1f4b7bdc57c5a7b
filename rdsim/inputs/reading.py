"""Load the data files of a scenario, once each, and lay them on a grid."""

import io
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.errors import InputError, RdsimError, suggest
from rdsim.grid import Grid
from rdsim.inputs.tables import read_table
from rdsim.scenario.model import DataFile

_IMAGES = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp", ".gif")
_TABLES = (".csv", ".tsv", ".txt", ".dat", "")
_KINDS = "a picture (PNG, TIFF), a table (CSV, text), .npy, .npz, .mat or a run's folder"


@dataclass(frozen=True)
class Loaded:
    values: NDArray[np.float64]  # [z, y, x], with y upwards
    suffix: str
    content: bytes  # a file with this suffix from which the values can be read again

    @property
    def is_image(self) -> bool:
        return self.suffix in _IMAGES


class Inputs:
    def __init__(self) -> None:
        self.loaded: dict[DataFile, Loaded] = {}
        self._fields: dict[tuple[DataFile, tuple[int, ...]], NDArray[np.float64]] = {}

    def load(self, file: DataFile) -> Loaded:
        if file not in self.loaded:
            self.loaded[file] = _load(file, f"{file.key}: {file.path}")
        return self.loaded[file]

    def table_shape(self, file: DataFile, dimensions: int) -> tuple[int, ...] | None:
        """The shape of grid that a file insists on. A picture fits any."""
        loaded = self.load(file)
        if loaded.is_image:
            return None
        shape = loaded.values.shape
        return shape if len(shape) == dimensions else loaded.values.squeeze().shape

    def field(self, file: DataFile, grid: Grid) -> NDArray[np.float64]:
        if (file, grid.shape) not in self._fields:
            self._fields[file, grid.shape] = self._fit(file, grid.shape)
        return self._fields[file, grid.shape]

    def _fit(self, file: DataFile, shape: tuple[int, ...]) -> NDArray[np.float64]:
        loaded, options = self.load(file), dict(file.options)
        values = loaded.values
        if loaded.is_image:
            from rdsim.inputs.images import resample

            if len(shape) != 2:
                raise InputError(f"{file.key}: a picture needs a 2D domain. Use a .npy file.")
            values = resample(values, shape)
        elif self.table_shape(file, len(shape)) != shape:
            axes = ", ".join("zyx"[-len(shape) :])
            raise InputError(
                f"{file.key}: {file.path} has the shape {values.shape}, but the grid has {shape} "
                f"in the order ({axes}). Change the table or domain.cells, which lists x first."
            )
        values = values.reshape(shape)
        if options.get("flip"):
            values = np.flip(values, max(len(shape) - 2, 0))
        if _is_mask(file):
            values = 1.0 * (values > (0.5 if loaded.is_image else 0))
        if options.get("invert"):
            values = 1 - values
        low, high = options.get("range", (0, 1))
        return low + (high - low) * values


def _is_mask(file: DataFile) -> bool:
    return file.key == "domain.mask"


def _load(file: DataFile, where: str) -> Loaded:
    options, suffix = dict(file.options), file.path.suffix.lower()
    try:
        if file.path.is_dir():
            content = io.BytesIO()
            values = _earlier_frame(file, options)
            np.save(content, values)
            return Loaded(values, ".npy", content.getvalue())
        if not file.path.is_file():
            raise InputError(f"{where} does not exist. Paths are relative to the scenario file.")
        data = file.path.read_bytes()
        if suffix in _IMAGES:
            from rdsim.inputs.images import read_image

            values = read_image(data, _is_mask(file))
        elif suffix in (".npy", ".npz"):
            found = np.load(io.BytesIO(data), allow_pickle=False)
            values = found if isinstance(found, np.ndarray) else _variable(found, file, options)
        elif suffix == ".mat":
            from scipy.io import loadmat

            found = {k: v for k, v in loadmat(io.BytesIO(data)).items() if not k.startswith("__")}
            values = _variable(found, file, options)
        elif suffix in _TABLES:
            values = read_table(data, where, options.get("decimal"))
        else:
            raise InputError(f"{where} is of a kind that rdsim does not read. Use {_KINDS}.")
    except RdsimError:
        raise
    except NotImplementedError:
        raise InputError(
            f"{where} is a version 7.3 MAT-file. Save it with the option -v7."
        ) from None
    except Exception as error:  # each library has its own ways of meeting a damaged file
        raise InputError(f"{where} cannot be read as {suffix} ({error}). Save it again.") from None
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "biuf" or not values.size:
        raise InputError(f"{where} holds no plain array of real numbers. Save one.")
    return Loaded(values.astype(float), suffix, data)


def _variable(found: Mapping[str, Any], file: DataFile, options: Mapping[str, Any]) -> Any:
    return found[_choose(list(found), file, options)]


def _choose(names: list[str], file: DataFile, options: Mapping[str, Any]) -> str:
    """The variable asked for, or the only one, or the one named like the species or parameter."""
    own = file.key.split(".")[1]
    name = options.get("variable", names[0] if len(names) == 1 else own)
    if name not in names:
        raise InputError(
            f"{file.key}: {file.path} has no variable '{name}'. Name one beside the file, as in "
            f'variable = "u". {suggest(name, names)}'
        )
    return str(name)


def _earlier_frame(file: DataFile, options: Mapping[str, Any]) -> NDArray[np.float64]:
    from rdsim.runs.store import StoredFrames

    frames = StoredFrames.open(
        file.path if file.path.suffix == ".zarr" else file.path / "fields.zarr"
    )
    index, count = options.get("frame", -1), len(frames.times)
    if not -count <= index < count:
        raise InputError(
            f"{file.key}.frame: got {index}. That run has the frames 0 to {count - 1}."
        )
    species = frames.names.index(_choose(list(frames.names), file, options))
    return frames.read(index, species).astype(float)
