"""A simulation's state as its user reads it."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from numpy.typing import NDArray

from rdsim.model.frames import MemoryFrames
from rdsim.model.grid import Grid
from rdsim.model.scenario.model import Scenario

if TYPE_CHECKING:
    import xarray


def templates(scenario: Scenario, grid: Grid) -> "dict[str, xarray.DataArray]":
    """Return the fields' names and coordinates."""
    frames = MemoryFrames(scenario.species_names, grid, "bool", 1)
    frames.origin, frames.is_well_mixed = scenario.origin, scenario.domain is None
    frames.times.append(0.0)
    fields = frames.dataset().isel({frames.dimensions[0]: 0}, drop=True)
    return {name: fields[name] for name in frames.names}


class State(Mapping[str, "xarray.DataArray"]):
    def __init__(self, values: NDArray[Any], templates: "dict[str, xarray.DataArray]") -> None:
        self._values, self._templates = values, templates

    def __getitem__(self, name: str) -> "xarray.DataArray":
        index = {key: i for i, key in enumerate(self._templates)}[name]
        template = self._templates[name]
        return template.copy(deep=False, data=self._values[index].reshape(template.shape))

    def __iter__(self) -> Iterator[str]:
        return iter(self._templates)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return f"The state of {', '.join(self)}, each of shape {self._values.shape[1:]}"
