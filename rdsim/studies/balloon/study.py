"""``balloon``: check the request, survey the balloon, and write it down."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

from rdsim.base.errors import InputError, collected_warnings
from rdsim.base.files import PathLike
from rdsim.model.scenario.loading import Source, load
from rdsim.model.scenario.model import Scenario
from rdsim.studies.balloon.result import Balloon, Entry
from rdsim.studies.balloon.ring import LONG
from rdsim.studies.balloon.rows import LIMIT, LOST, Stretch
from rdsim.studies.balloon.survey import MOST_ROWS, Survey, chains
from rdsim.studies.runs.run import Run
from rdsim.studies.steady.setting import Axis, Setting, refuse_unsteady
from rdsim.studies.steady.starts import as_run, is_run_folder
from rdsim.theory.dynamics.inputs import intervals


def balloon(
    source: Source | Run,
    vary: Mapping[str, Sequence[float]],
    *,
    run: PathLike | Run | Sequence[PathLike | Run] | None = None,
    wavelengths: Sequence[float] | None = None,
    progress: Callable[[float, float], None] | None = None,
) -> Balloon:
    """Find the Busse balloon: the stable wavelengths of periodic patterns against a parameter.

    The patterns are those on an endless line that are born where the uniform state turns unstable,
    at rest or travelling. After an interrupt the result holds what was found until then.

    Args:
        source: A built-in name, a path, a dict laid out like a file, or a scenario. Its domain
            plays no part. A run, or a run's folder, is also the `run`.
        vary: One parameter and its range, as in `{"s": (1.5, 4)}`.
        run: One run or several, or their folders, whose measured wavelengths are to be compared.
        wavelengths: The shortest and longest to search; by default from a quarter of that which
            grows fastest to six times it.
        progress: Called as `progress(done, total)` with numbers of values of the parameter.
    """
    if run is None and (isinstance(source, Run) or is_run_folder(source)):
        run = source  # type: ignore[assignment]
    scenario = load(source.scenario if isinstance(source, Run) else source)
    axis = Axis.of(scenario, vary)
    refuse_unsteady(scenario, "balloon")
    if reason := scenario.kind.why_no_dispersion:
        raise InputError(
            f"scenario: a balloon needs the same equations all along the line, but {reason}. Set "
            "what varies to a number, or follow the states in this habitat with 'rdsim branches'."
        )
    lengths = None if wavelengths is None else _checked(wavelengths)
    given = run if isinstance(run, list | tuple) else [] if run is None else [run]
    runs, notes = [as_run(entry, "run") for entry in given], list(_unused(scenario))
    survey, is_interrupted = Survey(Setting(scenario, axis), progress or (lambda *_: None)), False
    with collected_warnings():  # they would be of the ring, which is not the user's
        survey.scan_uniform()
        try:
            if survey.patterned:
                lengths = lengths or survey.usual_lengths()
                survey.grow(Axis("wavelength", *lengths, is_logarithmic=True))
        except KeyboardInterrupt:
            is_interrupted = True
    parts = [[(axis.value(share), s) for share, s in chain] for chain in chains(survey.rows)]
    notes += _notes(survey, parts, axis.name)
    notes += ["Interrupted: these are the results so far."] if is_interrupted else []
    regions = [
        [
            _row(axis.name, value, *(end.wavelength for end in stretch.ends))
            for value, stretch in part
        ]
        for part in parts
    ]
    curves = [curve for part in parts for curve in _curves(part, axis.name)]
    ends, band = (axis.low, axis.high), _band(survey, axis)
    result = Balloon(
        axis.name, ends, lengths, curves, regions, band, [], is_interrupted, notes, scenario
    )
    for entry in runs:
        _compare(result, entry)
    return result


def _checked(wavelengths: Any) -> tuple[float, float]:
    low, high = intervals({"range": wavelengths}, ["range"], "wavelengths", "")["range"]
    if low <= 0:
        raise InputError(f"wavelengths: the shortest is {low:g}. Give one above zero.")
    return low, high


def _unused(scenario: Scenario) -> Iterator[str]:
    has_mask = scenario.domain is not None and scenario.domain.mask is not None
    if has_mask or any(species.boundary for species in scenario.species):
        yield "The line is endless, so the scenario's mask and boundary conditions play no part."
    if scenario.domain is not None and scenario.domain.dimensions > 1:
        yield "This is stability on a line. In a plane, stripes may also bend or break up."


def _row(name: str, value: float, shortest: float, longest: float) -> Entry:
    return {"parameters": {name: value}, "shortest": shortest, "longest": longest}


def _curves(part: list[tuple[float, Stretch]], name: str) -> Iterator[Entry]:
    for index, side in enumerate(("short", "long")):
        ends = [(value, stretch.ends[index]) for value, stretch in part]
        for kind, group in itertools.groupby(ends, lambda entry: entry[1].kind):
            points = [
                {"parameters": {name: value}, "wavelength": end.wavelength}
                | {"phase": 0.0 if end.phase == LONG else end.phase, "speed": end.speed}
                for value, end in group
            ]
            if kind not in (LIMIT, LOST):
                yield {"kind": kind, "side": side, "points": points}


def _band(survey: Survey, axis: Axis) -> list[list[Entry]]:
    """The nth band from the shortest goes on for as long as there is one."""
    parts = []
    rows = [(axis.value(share), uniform.bands) for share, uniform in sorted(survey.uniform.items())]
    for n in range(max(len(bands) for _, bands in rows)):
        entries = (
            _row(axis.name, value, *bands[n]) if n < len(bands) else {} for value, bands in rows
        )
        parts += [list(group) for is_there, group in itertools.groupby(entries, bool) if is_there]
    return parts


def _notes(survey: Survey, parts: list[list[tuple[float, Stretch]]], name: str) -> Iterator[str]:
    if not survey.patterned:
        yield (
            "No wave of finite length grows on a uniform state in this range, so there is no "
            "pattern to start from. Widen the range to include the onset of a Turing instability."
        )
    for kind, words in (
        (LIMIT, "Stable patterns reach the limit of the wavelengths for {}. Widen --wavelengths."),
        (
            LOST,
            "The edge is missing for {}, where the stable patterns could not be followed to it.",
        ),
    ):
        values = [v for part in parts for v, s in part if kind in (end.kind for end in s.ends)]
        if values:
            low, high = f"{min(values):.5g}", f"{max(values):.5g}"
            yield words.format(f"{name} = {low}" if low == high else f"{name} from {low} to {high}")
    if survey.is_cut_short:
        yield f"The limit of {MOST_ROWS} values of {name} was reached. Narrow the range."


def _compare(result: Balloon, run: Run) -> None:
    name, own, label = result.parameter, result.scenario.parameters, run.scenario.name
    label = run.folder.name if run.folder else label
    wavelength, value = (
        (run.summary.get("pattern") or {}).get("wavelength"),
        run.scenario.parameters.get(name),
    )
    if wavelength is None or value is None:
        lack = "measured wavelength" if wavelength is None else f"single value of {name}"
        result.notes.append(f"The run {label} has no {lack}, and is not drawn.")
        return
    if not result.range[0] <= value <= result.range[1]:
        result.notes.append(f"The run {label} has {name} = {value:g}, outside the range.")
        return
    expected = load(result.scenario, **{f"parameters.{name}": value}).parameters
    others = [
        key for key in own if run.scenario.parameters.get(key, expected[key]) != expected[key]
    ]
    if others:
        result.notes.append(
            f"The run {label} also differs from the scenario in {', '.join(others)}."
        )
    is_inside = any(low <= wavelength <= high for low, high in result.stable_wavelengths(value))
    result.runs.append(
        {"name": label, "parameters": {name: value}, "wavelength": wavelength, "inside": is_inside}
    )
