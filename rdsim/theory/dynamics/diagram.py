"""``bifurcate`` and its result."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rdsim.base.errors import InputError
from rdsim.base.files import write_result
from rdsim.base.presenting import Block, Presentable, Table, to_json
from rdsim.base.spreadsheets import write_csv
from rdsim.model.scenario.loading import Source, load
from rdsim.model.scenario.model import Scenario
from rdsim.theory.analysis.writing import heading
from rdsim.theory.dynamics.assembly import check_delays, in_one_parameter, in_two_parameters
from rdsim.theory.dynamics.inputs import check_uniform, intervals
from rdsim.theory.dynamics.own_modes import MOST_MODES
from rdsim.theory.dynamics.records import Branch, Point, Regions

_DETAILS = ("criticality", "period", "lyapunov", "k2", "to", "frequency")
# Columns that are written where any point has them.
_FURTHER_DETAILS = (
    *("wavenumber", "drift_speed", "direction", "mode", "domain"),
    *("cubic", "selects", "wavenumbers", "frequencies", "stable"),
)
_MEANINGS = {
    "fold": "two equilibria meet and vanish, so the state can jump",
    "transcritical": "two equilibria exchange stability, as when a species becomes able to invade",
    "pitchfork": "an equilibrium splits into two that mirror each other",
    "hopf": "oscillations begin",
    "turing": "stationary patterns begin",
    "wave": "travelling or standing waves begin",
    "homoclinic": "a cycle runs into a saddle, and ends",
    "heteroclinic": "a cycle runs into several saddles, and ends",
    "cycle-fold": "two cycles meet and vanish",
    "period-doubling": "a cycle begins to alternate between large and small peaks",
    "torus": "a cycle gains a second frequency",
    "cusp": "two folds meet, and a region with two stable states begins",
    "bautin": "a Hopf bifurcation turns from supercritical to subcritical",
    "bogdanov-takens": "a fold and a Hopf bifurcation meet",
    "supercritical": "the new oscillation or pattern grows gradually from zero size",
    "subcritical": "the state jumps, since the new oscillation or pattern is unstable while small",
}
_MOST_ROWS = 24  # of the table, beyond which the onsets of unstable states are only counted
_NEAR_ONSET = 0.5  # of the parameter's value there, beyond which the expansion means nothing


def bifurcate(
    source: Source,
    vary: Mapping[str, tuple[float, float]],
    *,
    cycles: bool = True,
    modes: int | None = None,
) -> "Diagram":
    """Return the bifurcations of a scenario's kinetics, as in `bifurcate("allee", {"q": (0.2,
    0.6)})`.

    Args:
        source: A scenario, a built-in's name, a TOML file or a dict. If the kinetics conserve
            totals, its `initial` gives their values.
        vary: One or two parameters, each with its (low, high). One gives the branches of
            equilibria and cycles, two the curves of bifurcations in their plane.
        cycles: Whether to follow limit cycles, in one parameter.
        modes: How many of the habitat's own longest modes to follow, besides the uniform one.
            Without it, Turing and wave onsets are those of an endless domain.
    """
    if modes is not None and (isinstance(modes, bool) or modes not in range(1, MOST_MODES + 1)):
        raise InputError(f"modes: got {modes!r}. Give a whole number from 1 to {MOST_MODES}.")
    scenario = load(source)
    ranges = intervals(vary, list(scenario.parameters), "vary", "a parameter that is one number")
    if len(ranges) not in (1, 2):
        raise InputError(
            f"vary: got {len(ranges)} parameters. Give one or two, as in --vary name=low:high."
        )
    check_uniform(scenario)
    check_delays(scenario, ranges)
    return Diagram(scenario, ranges, cycles, modes and int(modes))


class Diagram(Presentable):
    """The branches and bifurcations of a scenario's kinetics.

    Attributes:
        scenario: What was studied.
        ranges: The (low, high) of each varied parameter, by name.
        points: The bifurcations, in ascending order of the parameters.
        branches: The curves.
        regions: In two parameters, what is stable where; otherwise None.
        notes: What could not be finished or confirmed, where and why.
    """

    def __init__(
        self,
        scenario: Scenario,
        ranges: dict[str, tuple[float, float]],
        cycles: bool,
        modes: int | None = None,
    ) -> None:
        self.scenario, self.ranges = scenario, ranges
        one = len(ranges) == 1
        builder = (
            in_one_parameter(scenario, ranges, cycles, modes)
            if one
            else in_two_parameters(scenario, ranges, modes)
        )
        self.points: list[Point] = sorted(
            (point for _, point in builder.located), key=lambda p: tuple(p.parameters.values())
        )
        self.branches, self.notes = builder.branches, builder.notes
        self.regions: Regions | None = builder.regions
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
            alike = [branch for branch in self.branches if branch.kind == kind]
            tables = [_table(branch, alike) for branch in alike]
            header = list(dict.fromkeys(name for table in tables for name in table))
            paths.append(Path(f"{stem}-{kind}.csv"))
            write_csv(
                paths[-1],
                ["branch", *(name for name, _ in header)],
                (
                    [number, *row]
                    for number, table in enumerate(tables, 1)
                    for row in itertools.zip_longest(*(table.get(name, ()) for name in header))
                ),
            )
        if regions := self.regions:
            grids = [
                *np.meshgrid(*regions.parameters.values()),
                *regions.states.values(),
                regions.names,
            ]
            paths.append(Path(f"{stem}-regions.csv"))
            rows = zip(*(grid.ravel().tolist() for grid in grids), strict=True)
            write_csv(paths[-1], [*self.ranges, *species, "region"], rows)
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
                    "absent": list(branch.absent),
                    "mode": branch.mode,
                    "domain": branch.domain,
                }
                for branch in self.branches
            ],
            "regions": self.regions
            and {
                "domain": self.regions.domain,
                "shares": self.regions.shares,
                "parameters": {name: p.tolist() for name, p in self.regions.parameters.items()},
                "names": self.regions.names.tolist(),
            },
            "notes": list(self.notes),
        }

    def _blocks(self) -> Iterable[Block]:
        spans = " and ".join(f"{name} from {a:g} to {b:g}" for name, (a, b) in self.ranges.items())
        kinds = [
            f"{branch.kind} without {' and '.join(branch.absent)}"
            if branch.absent and len(self.ranges) > 1
            else branch.kind
            for branch in self.branches
        ]
        counts = ", ".join(f"{kinds.count(kind)} {kind}" for kind in dict.fromkeys(kinds))
        what = "bifurcation" if len(self.ranges) == 1 else "codimension-two point"
        found = f"{len(self.points) or 'no'} {what}{'s' * (len(self.points) != 1)}"
        yield f"For {spans}, rdsim found {found} of {self.scenario.name}."
        yield f"Curves followed: {counts or 'none'}."
        if self.points:
            header = ("kind", *self.ranges, *self.scenario.species_names, "")
            many = len(self.points) > _MOST_ROWS
            shown = [p for p in self.points if p.details.get("stable", True) or not many]
            yield Table(header, [_row(point) for point in shown])
            if hidden := len(self.points) - len(shown):
                yield f"The files hold {hidden} more points, of states that are unstable already."
        met = {point.kind for point in self.points} | set(kinds)
        met |= {point.details.get("criticality", "") for point in self.points}
        yield from (f"{term}: {meaning}." for term, meaning in _MEANINGS.items() if term in met)
        for point in self.points:
            yield from _normal_form_blocks(point)
        if self.regions:
            shares = (f"{name} {share:.1%}" for name, share in self.regions.shares.items())
            yield f"Regions: {', '.join(shares)}."
        yield from self._about_domain()
        yield from self.notes

    def _about_domain(self) -> Iterator[str]:
        domains = {b.domain for b in self.branches} | {p.details.get("domain") for p in self.points}
        domains |= {self.regions.domain} if self.regions else set()
        if "endless" in domains:
            has_modes = self.scenario.domain and not self.scenario.kind.why_no_modes
            advice = " In the habitat they may come later: --modes 6 follows its longest modes."
            what = "Turing and wave onsets" + (", and the regions," if self.regions else "")
            yield f"{what} are those of an endless domain.{advice if has_modes else ''}"
        if "habitat" in domains:
            yield "Onsets with a mode number are those of waves that fit the habitat."


def _table(branch: Branch, alike: list[Branch]) -> dict[tuple[str, int], list[Any]]:
    """Return the columns by name and occurrence, since a species may be named like a flag."""
    columns = [(name, column.tolist()) for name, column in branch.columns()]
    if any(other.mode for other in alike):
        columns.append(("mode", [_cell(branch.mode)] * len(columns[0][1])))
    names = [name for name, _ in columns]
    return {(name, names[:i].count(name)): column for i, (name, column) in enumerate(columns)}


def _normal_form_blocks(point: Point) -> Iterator[Block]:
    place = ", ".join(f"{name} = {value:.7g}" for name, value in point.parameters.items())
    if equations := point.details.get("amplitude_equations"):
        (name,) = point.parameters
        values = (
            f"{key} = {equations[key]:.7g}" for key in ("h", "g1", "g2", "g2r") if key in equations
        )
        onset = point.parameters[name]
        thresholds = (
            f"{what} at {name} = {x:.7g}"
            if abs(x - onset) <= _NEAR_ONSET * (abs(onset) or 1)
            else f"{what} too far from the onset for these equations to say where"
            for what, x in equations["thresholds"].items()
        )
        yield (
            f"Amplitude equations at {place}, for {equations['species']}: {', '.join(values)}, "
            f"dμ/d{name} = {equations['slope']:.7g}. Thresholds: {', '.join(thresholds) or 'none'}."
        )
    if form := point.details.get("normal_form"):
        yield f"Around the {point.kind} point at {place}, anticlockwise:"
        rows = [
            [
                *(
                    "({:.4g}, {:.4g})".format(*np.round(region[end], 9) + 0.0)
                    for end in ("from", "to")
                ),
                ", ".join(region["stable"]) or "nothing small",
                ", ".join(region["unstable"]),
            ]
            for region in form["regions"]
        ]
        yield Table(("from the direction", "to", "stable", "unstable"), rows)


def _cell(value: Any) -> Any:
    if not isinstance(value, list):
        return value
    return ("; " if isinstance(value[0], list) else " ").join(str(_cell(part)) for part in value)


def _mode(label: list[int]) -> str:
    return f"mode {label[0]}" if len(label) == 1 else f"mode {tuple(label)}"


def _of_wave(kind: str, details: Mapping[str, Any]) -> Iterator[str]:
    if "mode" in details:
        yield _mode(details["mode"])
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
    if "h" in details.get("amplitude_equations", ()):  # hexagons jump in, whatever stripes do
        remarks[0] += " as stripes"
    remarks += [f"{details['selects']} waves"] if "selects" in details else []
    if "frequencies" in details:
        waves = (
            map(_mode, details["mode"])
            if "mode" in details
            else (f"k {k:.7g}" for k in details["wavenumbers"])
        )
        frequencies = (f"frequency {f:.7g}" for f in details["frequencies"] if f)
        remarks += [" and ".join(waves), *frequencies]
    elif "wavenumber" in details:
        remarks += _of_wave(point.kind, details)
    else:
        keys = ("period", "k2", "frequency")
        remarks += [f"{key} {details[key]:.6g}" for key in keys if key in details]
    remarks += [f"to a {details['to']}"] if "to" in details else []
    remarks += ["endless domain"] if details.get("domain") == "endless" else []
    remarks += [] if details.get("stable", True) else ["unstable already"]
    remarks += [] if point.confirmed else ["unconfirmed"]
    digits = 7 if point.kind.endswith("clinic") else 9
    return [
        point.kind,
        *(f"{value:.{digits}g}" for value in point.parameters.values()),
        *(f"{value:.6g}" for value in point.state.values()),
        ", ".join(remarks),
    ]
