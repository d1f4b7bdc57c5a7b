"""``bifurcate`` and its result."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from rdsim.base.errors import InputError
from rdsim.base.files import write_result
from rdsim.base.presenting import Block, Presentable, Table, to_json
from rdsim.base.spreadsheets import write_csv
from rdsim.model.scenario.loading import Source, load
from rdsim.model.scenario.model import Scenario
from rdsim.theory.analysis.writing import heading
from rdsim.theory.dynamics.assembly import check_delays, in_one_parameter, in_two_parameters
from rdsim.theory.dynamics.inputs import check_uniform, intervals
from rdsim.theory.dynamics.records import Point

_DETAILS = ("criticality", "period", "lyapunov", "k2", "to", "frequency")
_FURTHER_DETAILS = ("wavenumber", "drift_speed", "direction", "mode")  # where any point has them


def bifurcate(
    source: Source, vary: Mapping[str, tuple[float, float]], *, cycles: bool = True
) -> "Diagram":
    """The bifurcations of a scenario's kinetics, as in `bifurcate("allee", {"q": (0.2, 0.6)})`.

    Args:
        source: A scenario, a built-in's name, a TOML file or a dict. If the kinetics conserve
            totals, its `initial` gives their values.
        vary: One or two parameters, each with its (low, high). One gives the branches of
            equilibria and cycles, two the curves of bifurcations in their plane.
        cycles: Whether to follow limit cycles, in one parameter.
    """
    scenario = load(source)
    ranges = intervals(vary, list(scenario.parameters), "vary", "a parameter that is one number")
    if len(ranges) not in (1, 2):
        raise InputError(
            f"vary: got {len(ranges)} parameters. Give one or two, as in --vary name=low:high."
        )
    check_uniform(scenario)
    check_delays(scenario, ranges)
    return Diagram(scenario, ranges, cycles)


class Diagram(Presentable):
    """The branches and bifurcations of a scenario's kinetics.

    Attributes:
        scenario: What was studied.
        ranges: The (low, high) of each varied parameter, by name.
        points: The bifurcations, in ascending order of the parameters.
        branches: The curves.
        notes: What could not be finished or confirmed, where and why.
    """

    def __init__(
        self, scenario: Scenario, ranges: dict[str, tuple[float, float]], cycles: bool
    ) -> None:
        self.scenario, self.ranges = scenario, ranges
        one = len(ranges) == 1
        builder = (
            in_one_parameter(scenario, ranges, cycles)
            if one
            else in_two_parameters(scenario, ranges)
        )
        self.points: list[Point] = sorted(
            (point for _, point in builder.located), key=lambda p: tuple(p.parameters.values())
        )
        self.branches, self.notes = builder.branches, builder.notes
        self._sizes = builder.field.scale[: builder.field.n]

    def _write_data(self, stem: Path) -> list[Path]:
        paths: list[Path] = []
        species = self.scenario.species_names
        further = [key for key in _FURTHER_DETAILS if any(key in p.details for p in self.points)]
        paths.append(Path(f"{stem}-points.csv"))
        write_csv(
            paths[-1],
            ["kind", *self.ranges, *species, *_DETAILS, "confirmed", *further],
            (
                [
                    p.kind,
                    *p.parameters.values(),
                    *p.state.values(),
                    *map(p.details.get, _DETAILS),
                    p.confirmed,
                    *(_cell(p.details.get(key)) for key in further),
                ]
                for p in self.points
            ),
        )
        for kind in dict.fromkeys(branch.kind for branch in self.branches):
            tables = [branch.columns() for branch in self.branches if branch.kind == kind]
            paths.append(Path(f"{stem}-{kind}.csv"))
            write_csv(
                paths[-1],
                ["branch", *(name for name, _ in tables[0])],
                (
                    [number, *row]
                    for number, table in enumerate(tables, 1)
                    for row in zip(*(column.tolist() for _, column in table), strict=True)
                ),
            )
        paths.append(Path(f"{stem}.json"))
        write_result(paths[-1], to_json(self.to_dict()).encode())
        return paths

    def to_dict(self) -> dict[str, Any]:
        """Return what `rdsim bifurcate --json` prints."""
        return {
            "scenario": self.scenario.name,
            "vary": {name: list(ends) for name, ends in self.ranges.items()},
            "points": [point.to_dict() for point in self.points],
            "branches": [
                {
                    "kind": branch.kind,
                    "from": {name: float(p[0]) for name, p in branch.parameters.items()},
                    "to": {name: float(p[-1]) for name, p in branch.parameters.items()},
                }
                for branch in self.branches
            ],
            "notes": list(self.notes),
        }

    def _blocks(self) -> Iterable[Block]:
        spans = " and ".join(f"{name} from {a:g} to {b:g}" for name, (a, b) in self.ranges.items())
        kinds = [branch.kind for branch in self.branches]
        counts = ", ".join(f"{kinds.count(kind)} {kind}" for kind in dict.fromkeys(kinds))
        yield f"{self.scenario.name}, {spans}. Curves followed: {counts or 'none'}."
        if self.points:
            header = ("kind", *self.ranges, *self.scenario.species_names, "")
            yield Table(header, [_row(point) for point in self.points])
        else:
            yield f"No {'bifurcation' if len(self.ranges) == 1 else 'codimension-two point'} found."
        yield from self.notes


def _cell(value: Any) -> Any:
    return " ".join(map(str, value)) if isinstance(value, list) else value


def _of_wave(kind: str, details: Mapping[str, Any]) -> Iterator[str]:
    if "mode" in details:
        index = ", ".join(map(str, details["mode"]))
        yield f"mode ({index})" if len(details["mode"]) > 1 else f"mode {index}"
    if kind != "hopf" or details["k2"]:
        yield f"k {details['wavenumber']:.7g}, k2 {details['k2']:.7g}"
    if details.get("frequency"):
        yield f"frequency {details['frequency']:.7g}, period {details['period']:.7g}"
    if details.get("drift_speed"):
        yield f"drift speed {details['drift_speed']:.7g}"
    if "direction" in details:
        yield f"along {heading(details['direction'])}"


def _row(point: Point) -> list[str]:
    details = point.details
    remarks = [details["criticality"]] if "criticality" in details else []
    if "wavenumber" in details:
        remarks += _of_wave(point.kind, details)
    else:
        keys = ("period", "k2", "frequency")
        remarks += [f"{key} {details[key]:.6g}" for key in keys if key in details]
    remarks += [f"to a {details['to']}"] if "to" in details else []
    remarks += [] if point.confirmed else ["unconfirmed"]
    digits = 7 if point.kind.endswith("clinic") else 9
    return [
        point.kind,
        *(f"{value:.{digits}g}" for value in point.parameters.values()),
        *(f"{value:.6g}" for value in point.state.values()),
        ", ".join(remarks),
    ]
