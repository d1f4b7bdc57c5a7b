"""A checked scenario. Its expressions are trees (``rdsim_kernels.trees``) with these leaves:

``("species", i)``, ``("parameter", name)``, ``("coordinate", axis)`` with x as axis 0,
``("time",)``, ``("noise",)``, ``("equilibrium", i)`` and ``("file", DataFile)``; a kernel's
``("distance",)``; and the operators of ``rdsim.model.expressions.operators``.

The coordinate and time leaves count from zero, at the domain's low corner and at the run's start.
Where a scenario gives ``domain.origin`` or ``time.start``, its x and t are read as sums with those.
"""

import bisect
import functools
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from numpy.typing import NDArray

from rdsim.base.errors import InputError
from rdsim.model.expressions.calculus import AXES as AXES
from rdsim.model.expressions.numeric import compute
from rdsim.model.expressions.operators import all_leaves, operators_in, rewrite_within
from rdsim.model.georeference import Georeference
from rdsim.model.inputs.arrays import GivenArray
from rdsim.model.scenario.kinds import ModelKind
from rdsim.model.scenario.printing import model_lines
from rdsim.model.scenario.solver import Solver
from rdsim.model.scenario.terms import Event, Flux, Noise
from rdsim_kernels.trees import Tree, leaves, number

FORMAT_VERSION = 1
POLYGON_SUFFIXES = (".geojson", ".json", ".gpkg", ".shp")
SIDES = (("left", "right"), ("bottom", "top"), ("back", "front"))
SHORE = "shore"  # the edge of a mask, which takes a condition as a side does
GEOMETRIES = ("cartesian", "cylindrical", "spherical")  # by the power of the radius in an area
UNIT_AREAS = (1.0, 2 * math.pi, 4 * math.pi)  # of a surface at radius 1, in each geometry

_TIME_ROUND_OFF = 1e-12  # relative: times that are closer than this count as one


def check_format(version: Any, where: str) -> None:
    if version == str(FORMAT_VERSION):
        raise InputError(
            f"{where}: format_version is {version!r}. Write {FORMAT_VERSION}, unquoted."
        )
    if version != FORMAT_VERSION:
        raise InputError(
            f"{where}: format_version {version!r} is unknown to this rdsim, which reads version "
            f"{FORMAT_VERSION}. Upgrade rdsim to open what a newer one wrote."
        )


def toml_text(table: Mapping[str, Any]) -> str:
    def printable(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {key: printable(entry) for key, entry in value.items()}
        return repr(value) if isinstance(value, GivenArray) else value

    return tomli_w.dumps({"format_version": FORMAT_VERSION, **printable(table)})


@dataclass(frozen=True)
class Site:
    """What a data file must know of its scenario to be laid on the domain.

    Attributes:
        extent: The part of the Earth that the domain covers, if a map tells.
        usual_crs: The coordinate system of a map that names none.
        reprojects: Whether systems count. If not, all coordinates are taken as they are.
        has_mask: Whether the scenario gives a mask, so that no-data does not shape the habitat.
        zero_filled: The keys of the initial states whose no-data is 0.
        origin: That of the domain.
        size: That of the domain.
        notes: Warnings about how the files fit together.
    """

    extent: Georeference | None = None
    usual_crs: str = ""
    reprojects: bool = True
    has_mask: bool = False
    zero_filled: frozenset[str] = frozenset()
    origin: tuple[float, ...] = ()
    size: tuple[float, ...] = ()
    notes: tuple[str, ...] = field(default=(), compare=False)


@dataclass(frozen=True)
class DataFile:
    """A field that the user keeps in a file, or gave as an ``array``.

    With ``coverage`` the field is not the file's values, but 0 where the file puts a place outside
    the habitat and 1 elsewhere.
    """

    key: str
    path: Path
    options: tuple[tuple[str, Any], ...] = ()
    array: GivenArray | None = None
    site: Site = Site()
    coverage: bool = False

    @property
    def label(self) -> str:
        """How a message about it begins."""
        return f"{self.key}: {'the array' if self.array else self.path}"

    @property
    def name(self) -> str:
        """The name of its species or parameter."""
        return self.key.split(".")[1]

    @property
    def kind(self) -> str:
        """Either "polygons", or "pixels" for all else. It is known without reading the file."""
        return "polygons" if self.path.suffix.lower() in POLYGON_SUFFIXES else "pixels"

    @property
    def is_mask(self) -> bool:
        return self.key == "domain.mask"

    @property
    def is_start(self) -> bool:
        return self.key.startswith("species.") and self.key.split(".")[2] == "initial"

    @property
    def fill(self) -> float | None:
        """The value that it has where there is no data, if any."""
        return self.option("fill", 0.0 if self.key in self.site.zero_filled else None)

    def has_option(self, name: str) -> bool:
        return name in dict(self.options)

    def option(self, name: str, default: Any = None) -> Any:
        """Return the value of an option beside the file, in which None stands for nan."""
        return dict(self.options).get(name, default)


@dataclass(frozen=True)
class Condition:
    """What holds for one species on one side.

    Without ``transfer`` the density there is ``value``. With it, the whole inward flux is
    ``flux + transfer * (value - density)``; a plain flux condition has a transfer of zero.
    Only the ``flux`` may use the species, and then it is the whole condition.
    With ``outflow`` there is no gradient, and whatever is carried passes through.
    """

    value: Tree
    flux: Tree
    transfer: Tree | None
    outflow: bool = False


@dataclass(frozen=True)
class Species:
    """One density and its equation. Formulas are expression trees, for rdsim's own use.

    Attributes:
        name: As expressions and results call it.
        reaction: The rate of change of a state that is uniform and has no past of its own.
        diffusion: This species' row of the linear diffusion matrix, by the index of the column.
        initial: The state at the start, or None if the scenario is not to be simulated.
        signed: Whether it may be negative.
        boundary: The conditions by side. Sides with zero flux are left out.
        rate: The whole right-hand side but for noise: the sum of source, diffusion and fluxes.
        source: What is not in divergence form. In a plain model it is the reaction.
        fluxes: The terms in divergence form that ``diffusion`` does not hold.
        noise: Its ``factor`` and correlation ``length``, or None.
    """

    name: str
    reaction: Tree
    diffusion: Mapping[int, Tree]
    initial: Tree | None
    signed: bool
    boundary: Mapping[str, Condition]
    rate: Tree = field(default=number(0), compare=False)
    source: Tree = field(default=number(0))
    fluxes: tuple[Flux, ...] = ()
    noise: Noise | None = None


@dataclass(frozen=True)
class Domain:
    """Where the species live. Tuples are in the order x, y, z, and arrays the other way round.

    Attributes:
        size: The lengths of the box.
        cells: The number of cells along each axis, or None if that is left to rdsim.
        periodic: Whether each axis wraps round.
        mask: An expression tree that is above zero in the habitat, or None for the whole box.
            It also leaves out every place that one of the scenario's maps puts outside.
        georeference: The ``west``, ``south``, ``width``, ``height`` and ``crs`` of the box on the
            Earth, or None without a map.
        origin: The coordinates of the box's low corner, followed by zeros for the absent axes.
        geometry: "cartesian", or "cylindrical" or "spherical" if the one axis is a radius.
        unit: That of x and y, as in "km", if the scenario names it or its map tells.
        site: Where its data files lie, for rdsim's own use.
    """

    size: tuple[float, ...]
    cells: tuple[int, ...] | None
    periodic: tuple[bool, ...]
    mask: Tree | None
    georeference: Georeference | None = None
    origin: tuple[float, ...] = (0.0, 0.0, 0.0)
    geometry: str = "cartesian"
    unit: str | None = None
    site: Site = Site()

    @property
    def radial_power(self) -> int:
        """The power of the radius in the area of a surface of constant x; 0 in a box."""
        return GEOMETRIES.index(self.geometry)

    @property
    def dimensions(self) -> int:
        """The number of directions in which the species spread, which is 3 in a sphere."""
        return len(self.size) + self.radial_power

    @property
    def volume(self) -> float:
        """The length, area or volume within the sides. A cylinder's is that of unit length."""
        return math.prod(self.size) * float(self.mean_area(0.0, self.size[0]))

    @property
    def edges(self) -> tuple[str, ...]:
        """The names of its sides, and of the shore if there is a mask. An axis is no side."""
        pairs = zip(SIDES, self.periodic, strict=False)
        sides = [side for pair, wraps in pairs if not wraps for side in pair]
        has_axis = self.radial_power > 0 and self.origin[0] == 0
        return (*sides[has_axis:], *([SHORE] if self.mask is not None else []))

    def mean_area(self, low: Any, high: Any) -> Any:
        """Return the mean area of the shells at distances from `low` to `high`; 1 in a box."""
        power, inner, outer = self.radial_power, self.origin[0] + low, self.origin[0] + high
        products = sum(inner**k * outer ** (power - k) for k in range(power + 1))
        return UNIT_AREAS[power] * products / (power + 1)


def _decimal_sum(a: float, b: float) -> float:
    """Add two times as they are written, so that 1990.1 − 1990 is exactly 0.1."""
    return float(Decimal(repr(float(a))) + Decimal(repr(float(b)))) if a and b else a + b


@dataclass(frozen=True)
class Time:
    """When a run starts and ends, and which of its states are stored.

    The attributes are on the user's clock. The solver counts the time elapsed since ``start``:
    ``elapsed`` and ``clock`` convert between the two.

    Attributes:
        end: The last time.
        frames: The number of states that are stored after the initial one.
        stop_when_stationary: Whether to stop early once nothing changes.
        start: The first time.
        listed: The times of those states, up to ``end``. It is empty if they are evenly spaced.
    """

    end: float
    frames: int
    stop_when_stationary: bool = False
    start: float = 0.0
    listed: tuple[float, ...] = ()

    def elapsed(self, clock: float) -> float:
        """Convert a reading of the `clock` to the time since the start."""
        return _decimal_sum(clock, -self.start)

    def clock(self, elapsed: float) -> float:
        """Convert the time `elapsed` since the start to a reading of the clock."""
        return _decimal_sum(self.start, elapsed)

    @functools.cached_property
    def duration(self) -> float:
        """The time from the start to the end."""
        return self.elapsed(self.end)

    @functools.cached_property
    def interval(self) -> float:
        """The time between two frames; if they are listed, the longest."""
        if self.listed:
            return max(self.between(index, index + 1) for index in range(self.frames))
        return self.duration / self.frames

    def of_frame(self, index: int) -> float:
        """Return the time elapsed at a frame, from ``index`` 0 for the start to ``frames`` for the
        end.

        Beyond the end, frames would follow at the ``interval``.
        """
        if not self.listed:
            return self.duration if index == self.frames else self.interval * index
        if index > self.frames:
            return self.duration + self.interval * (index - self.frames)
        return self.elapsed(self.listed[index - 1]) if index else 0.0

    def clock_of_frame(self, index: int) -> float:
        """Return the clock's time at the frame with this `index`, exactly as it was given."""
        if 0 < index <= len(self.listed):
            return self.listed[index - 1]
        return self.end if index == self.frames else self.clock(self.of_frame(index))

    def between(self, first: int, last: int) -> float:
        """Return the time from the frame `first` to the later frame `last`.

        Gaps that are the same whole fraction of the run are equal to the bit, listed or not.
        """
        if not self.listed:
            return self.interval * (last - first)
        gap = self.of_frame(last) - self.of_frame(first)
        even = self.duration / max(round(self.duration / gap), 1)
        return even if abs(gap - even) < _TIME_ROUND_OFF * self.of_frame(last) else gap

    def latest_frame(self, elapsed: float) -> int:
        """Return the index of the last frame by the time `elapsed`, allowing for round-off."""
        elapsed *= 1 + _TIME_ROUND_OFF
        if self.listed and elapsed < self.duration:
            return bisect.bisect(self.listed, elapsed, key=self.elapsed)
        if self.listed:
            return self.frames + math.floor((elapsed - self.duration) / self.interval)
        return math.floor(elapsed / self.interval)


@dataclass(frozen=True, repr=False)
class Scenario:
    """A model with its parameters and, if it is to be simulated, its domain and times.

    ``rdsim.load`` makes one. It never changes, and can be compared, pickled and printed.

    Attributes:
        name: Also that of the output folder.
        description: One line about the model.
        species: In the order of the file, each with its ``name``.
        parameters: The value of each parameter that is one number everywhere and always.
        domain: ``size``, ``cells`` (None if left to rdsim) and ``periodic``, each with x first,
            and the ``georeference`` of its maps. None if the scenario has no domain.
        time: ``start``, ``end``, and the number of ``frames`` after the first. None if it has
            no times.
        solver: The ``[solver]`` table, with None for what is left to rdsim.
        equilibrium: The values near which the reference equilibrium is sought, by species.
        meanings: What species and parameters stand for, by name.
        definitions: The expression tree of every parameter, for rdsim's own use.
        table: The scenario as nested dicts, with ``extends`` and overrides applied.
        kernels: The weight of each as a tree, not yet scaled, for rdsim's own use.
        kernel_edges: "reflect" or "absorb", for each kernel that states its ``edge``.
        events: Each with its ``at`` and ``every``, in the order of the file.
        observables: The formula of each as a tree, by its name, for rdsim's own use.
    """

    name: str
    description: str
    species: tuple[Species, ...]
    parameters: Mapping[str, float]  # those that are one number; the rest vary in space or time
    domain: Domain | None
    time: Time | None
    solver: Solver
    equilibrium: Mapping[str, float]
    meanings: Mapping[str, str]
    definitions: Mapping[str, Tree] = field(compare=False)  # of every parameter
    table: Mapping[str, Any] = field(compare=False)  # the merged TOML that all this came from
    kernels: Mapping[str, Tree] = field(default_factory=dict)
    kernel_edges: Mapping[str, str] = field(default_factory=dict)
    events: tuple[Event, ...] = ()
    observables: Mapping[str, Tree] = field(default_factory=dict)

    @property
    def species_names(self) -> tuple[str, ...]:
        """The names in the order of the file, which is that of every state and matrix."""
        return tuple(species.name for species in self.species)

    @property
    def parameter_leaves(self) -> dict[Tree, float]:
        """``parameters``, keyed as expression trees name them. It is for rdsim's own use."""
        return {("parameter", name): value for name, value in self.parameters.items()}

    @property
    def delays(self) -> dict[Tree, float]:
        """The length of each delay, by its expression tree. It is for rdsim's own use."""
        found = (leaf[2] for s in self.species for leaf in operators_in(s.rate, ("delay",)))
        return {tau: float(compute(tau, self.parameter_leaves)) for tau in found}

    @property
    def origin(self) -> tuple[float, ...]:
        """The x, y and z of the domain's low corner."""
        return self.domain.origin if self.domain else Domain.origin

    def clock(self, elapsed: float) -> float:
        """Convert the time `elapsed` since the start to a reading of the scenario's clock."""
        return self.time.clock(elapsed) if self.time else elapsed

    def expand(self, tree: Tree, free: Collection[str] = ()) -> Tree:
        """Write out in ``tree`` the parameters that vary or that depend on a ``free`` one.

        Every parameter left in the result is then free, or one number whatever the free ones are.
        """
        if not free and len(self.parameters) == len(self.definitions):
            return tree

        def write_out(node: Tree) -> Tree | None:
            if node[0] != "parameter" or node[1] in free:
                return None
            definition = self.expand(self.definitions[node[1]], free)
            follows = any(leaf[0] != "parameter" or leaf[1] in free for leaf in leaves(definition))
            return definition if follows else None

        return rewrite_within(tree, write_out)

    def constant(self, tree: Tree) -> float | None:
        """Return the value of ``tree`` if it is one number everywhere and always."""
        values = self.parameter_leaves
        return float(compute(tree, values)) if leaves(tree) <= values.keys() else None

    def depends_on(self, tree: Tree) -> set[str]:
        """Return the kinds of leaf, other than parameters, that the value of ``tree``
        depends on.
        """
        return {leaf[0] for leaf in all_leaves(self.expand(tree))} - {"parameter"}

    @property
    def kind(self) -> ModelKind:
        """Which theory and which methods apply. It is for rdsim's own use."""
        return ModelKind(self)

    def diffusion_matrix(self) -> NDArray[np.float64]:
        """Return D in u_t = f(u) + D Δu, of shape (species, species). It must not vary in space."""
        matrix = np.zeros((len(self.species),) * 2)
        for row, species in enumerate(self.species):
            for column, entry in species.diffusion.items():
                value = self.constant(entry)
                if value is None:
                    raise InputError(
                        f"species.{species.name}.diffusion varies in space, and linear theory "
                        "needs a constant. Set it to a number to analyse one place."
                    )
                matrix[row, column] = value
        return matrix

    def to_toml(self, without: Collection[str] = ()) -> str:
        """Return a complete scenario file, which extends nothing, ``without`` the top-level keys
        named.

        An array is named by its shape and checksum only; a run's folder keeps its values.
        """
        return toml_text({key: value for key, value in self.table.items() if key not in without})

    def _repr_html_(self) -> str:
        from rdsim.model.scenario.mathml import scenario_html

        return scenario_html(self)

    def __repr__(self) -> str:
        lines = [f"Scenario {self.name}" + (f": {self.description}" if self.description else "")]
        return "\n  ".join([*lines, *model_lines(self)])
