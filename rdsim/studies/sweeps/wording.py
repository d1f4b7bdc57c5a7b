"""A sweep in plain words: what was run, what came out, and how far to trust it."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal

from rdsim.base.presenting import Block, Table, percent
from rdsim.studies.runs import wording
from rdsim.studies.sweeps import statistics
from rdsim.studies.sweeps.jobs import Design, Job
from rdsim.studies.sweeps.statistics import Entry
from rdsim.theory.noise_limits import LIMIT_OPENING

_MOST_PRINTED = 24  # rows of a table in a terminal
_MOST_MESSAGES = 5  # kinds of them
_MOST_VALUES_NAMED = 4  # of a parameter
_NUMBERS = re.compile(r"[-+]?\d[\d.e+-]*")
_OF_THEORY = {True: "agrees", False: "disagrees", None: "no claim"}


def varied(design: Design) -> dict[str, str]:
    """Return the values of each varied parameter, in words."""
    return {
        name: f"{len(values)} values from {min(values):g} to {max(values):g}"
        if len(values) > _MOST_VALUES_NAMED
        else ", ".join(f"{value:g}" for value in values)
        for name, values in design.vary.items()
    }


def ran(design: Design) -> str:
    parts = [f"{name} ({words})" for name, words in varied(design).items()]
    parts += [f"the seed of the noise ({len(design.seeds)} seeds)"] * (len(design.seeds) > 1)
    what = "combination of" if len(parts) > 1 else "value of"
    listed = " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))
    return _runs(len(design.jobs)) + f", one for each {what} {listed}" * bool(parts) + "."


def _runs(count: int) -> str:
    return f"{count} run{'s' * (count != 1)}"


def _finished(runs: Iterable[Entry]) -> list[Entry]:
    return [run for run in runs if run["status"] == "completed"]


def span(values: Iterable[float]) -> str:
    low, *_, high = 2 * sorted(set(values))
    return f"{low:g}" + f" to {high:g}" * (high != low)


def _outcome(run: Entry, design: Design) -> str:
    pattern = run["pattern"]
    if design.scenario.domain or pattern["kind"] == "extinct":
        return wording.kind_in_words(pattern)
    return f"a density that is {wording.course_in_words(pattern)}"


def marked_kind(run: Entry) -> str:
    """Return the name of a run's pattern, with a star if it has not settled."""
    if run["status"] != "completed":
        return "failed"
    return str(run["pattern"]["kind"] + "*" * (not wording.has_settled(run["pattern"])))


def found(design: Design, runs: Sequence[Entry]) -> Iterator[str]:
    """Yield the conclusion, and then how it compares with linear theory."""
    scenario, finished = design.scenario, _finished(runs)
    if not finished:
        yield "No run finished."
        return
    # Runs that differ only in their period are of one kind.
    kinds = Counter(re.sub(r" with period [^)]*", "", _outcome(run, design)) for run in finished)
    shown = "; ".join(f"{kind} in {_runs(count)}" for kind, count in kinds.most_common())
    who = wording.species_in_words(scenario, scenario.species_names[0])
    yield f"At t = {span(run['time'] for run in finished)}, {who} shows {shown}."
    votes = Counter(run["verdict"]["agrees"] for run in finished)
    if votes[True] or votes[False]:
        early = sum(
            run["verdict"]["agrees"] is True and not wording.has_settled(run["pattern"])
            for run in finished
        )
        yield (
            f"Linear theory, which predicts how small disturbances grow, agrees with "
            f"{_runs(votes[True])}"
            + f" (of which {early} may yet change)" * bool(early)
            + f", disagrees with {votes[False]}" * bool(votes[False])
            + f" and makes no claim about {votes[None]}" * bool(votes[None])
            + "."
        )


def judgement(
    design: Design, runs: Sequence[Entry]
) -> tuple[Literal["good", "caution", "bad"], str]:
    """Return how far the sweep can be trusted, as a grade and as a sentence."""
    finished, of_all = _finished(runs), f"of {_runs(len(runs))}"
    if failed := len(runs) - len(finished):
        return "bad", f"Do not rely on all of this sweep: {failed} {of_all} failed."
    if count := sum(run["verdict"]["agrees"] is False for run in finished):
        return "bad", f"Do not rely on it yet: linear theory contradicts {count} {of_all}."
    if count := sum(bool(run["warnings"]) for run in finished):
        return "caution", f"Treat this sweep with caution: {count} {of_all} gave a warning."
    if design.scenario.kind.has_noise:
        return "caution", "Each run is one outcome of a random process; more seeds tell more."
    if count := sum(not wording.has_settled(run["pattern"]) for run in finished):
        return "caution", (
            f"The state is still changing in {count} {of_all}, so it may not be the final one. "
            "Raise time.end to see what it becomes."
        )
    if any(wording.judgement(run, design.scenario)[0] != "good" for run in finished):
        return "caution", "The accuracy of some runs has not been confirmed."
    return "good", "Every run has settled, and its accuracy has been checked."


def trust(design: Design, runs: Sequence[Entry]) -> Iterator[str]:
    """Yield the judgement, the largest errors, and one example of each kind of message."""
    yield judgement(design, runs)[1]
    if errors := [e for run in runs if (e := run.get("error_estimate")) is not None]:
        yield f"The largest estimated error of a last state is {percent(max(errors))}."
    if local := [e for run in runs if (e := (run.get("error_parts") or {}).get("local"))]:
        yield (
            "Where noise or chaos decides the value at each place, only the error over a short "
            f"time can be checked. The largest is {percent(max(local))}."
        )
    kinds: dict[str, list[tuple[Job, str]]] = {}
    for job, run in zip(design.jobs, runs, strict=True):
        for message in filter(None, [run["error"], *run["warnings"]]):
            kinds.setdefault(_NUMBERS.sub("", message), []).append((job, message))
    for (job, message), *others in list(kinds.values())[:_MOST_MESSAGES]:
        place = "".join(f"{name} = {value:g}, " for name, value in job.parameters.items())
        yield f"With {place}seed {job.seed}{f' (and {len(others)} more)' * bool(others)}: {message}"
    if len(kinds) > _MOST_MESSAGES:
        yield f"There are {len(kinds) - _MOST_MESSAGES} other kinds of message in sweep.csv."
    notes = (note for run in runs for note in run.get("notes", ()))
    yield from [note for note in notes if note.startswith(LIMIT_OPENING)][:1]


def table(design: Design, runs: Sequence[Entry], most: int) -> list[Block]:
    """Return a row for each run or, if there are too many, a sentence on where they are."""
    if len(runs) > most:
        return ["Each run has a row in sweep.csv, and an entry in the result's runs."]
    first, rows = design.scenario.species_names[0], []
    for job, run in zip(design.jobs, runs, strict=True):
        pattern, name = run["pattern"] or {}, (run["prediction"] or {}).get("instability")
        has_waves = pattern.get("wavelength") and (run["prediction"] or {}).get("band")
        row = {
            "seed": str(job.seed) * (len(design.seeds) > 1),
            "at the end": marked_kind(run),
            f"mean of {first}": f"{pattern['mean']:.4g}" if pattern else "",
            "wavelength": f"{pattern['wavelength']:.4g}" if has_waves else "",
            "instability": name.title() if name and name != "none" else name or "",
            "theory": _OF_THEORY[run["verdict"]["agrees"]] if run["verdict"] else "",
        }
        rows.append(row)
    header = [key for key in rows[0] if any(row[key] for row in rows)]
    cells = [
        [*(f"{value:.5g}" for value in job.parameters.values()), *map(row.__getitem__, header)]
        for job, row in zip(design.jobs, rows, strict=True)
    ]
    is_marked = any(row["at the end"].endswith("*") for row in rows)
    return [Table([*design.vary, *header], cells), *["* Not yet settled."] * is_marked]


def over_seeds(design: Design, points: Sequence[Entry], most: int) -> Iterable[Block]:
    if len(design.seeds) < 2:
        return []
    if len(points) > most:
        return ["The statistics over the seeds are in statistics.csv, and the result's statistics."]
    return statistics.blocks(points)


def blocks(design: Design, runs: Sequence[Entry], points: Sequence[Entry]) -> Iterator[Block]:
    """Yield what the command line prints."""
    yield "\n".join(found(design, runs))
    yield "\n" + "\n".join(trust(design, runs))
    yield from table(design, runs, _MOST_PRINTED)
    yield from over_seeds(design, points, _MOST_PRINTED // 2)
    yield f"{design.scenario.name}: {ran(design)}"
