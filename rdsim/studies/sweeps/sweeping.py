"""Run a sweep on an executor, and present what came of it."""

import concurrent.futures
import contextlib
import functools
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from rdsim.base.files import PathLike
from rdsim.base.presenting import Block, Presentable
from rdsim.base.spreadsheets import write_csv
from rdsim.model.scenario.loading import Source, load
from rdsim.model.scenario.model import Scenario
from rdsim.simulation.folder import locked
from rdsim.studies import workers
from rdsim.studies.ensembles.whole_runs import may_stack
from rdsim.studies.sweeps import folder, statistics, wording
from rdsim.studies.sweeps.jobs import (
    Design,
    Job,
    Outcome,
    carry_out,
    carry_out_stack,
    failure,
    is_large,
    planned,
    prepared,
    stacks,
)

_MEASURED = (
    "kind",
    "k2_peak",
    "wavelength",
    "in_band",
    "stationary",
    "count",
    "amplitude",
    "mean",
    "regime",
    "period",
)


class Sweep(Presentable):
    """The runs of a sweep, with the first parameter varying slowest and the seed fastest.

    Attributes:
        runs: Each run's summary, with the keys of ``Run.summary``. A finished one also has
            ``final``: each species' ``total``, ``mean`` and ``max``, and whether it is ``extinct``.
        design: What was asked for: the ``scenario``, the values to ``vary`` and the ``seeds``.
        outcomes: Each run's ``summary``, and a ``thumbnail`` of its first species.
    """

    def __init__(self, design: Design, outcomes: list[Outcome]) -> None:
        self.design, self.outcomes = design, outcomes
        self.runs = [outcome.summary for outcome in outcomes]

    @functools.cached_property
    def statistics(self) -> list[dict[str, Any]]:
        """What the finished runs have in common, for each combination of parameters.

        That is each population's probability of ``extinction``, and the ``means`` of what is
        measured at the end, with their spreads and 95% intervals.
        """
        jobs, count = self.design.jobs, len(self.design.seeds)
        return [
            statistics.over_seeds(
                self.design.scenario, jobs[i].parameters, self.runs[i : i + count]
            )
            for i in range(0, len(jobs), count)
        ]

    def to_dict(self) -> dict[str, Any]:
        """Return what ``--json`` prints: ``vary``, ``seeds``, ``statistics`` and ``runs``."""
        asked = {"vary": dict(self.design.vary), "seeds": self.design.seeds}
        return asked | {"statistics": self.statistics, "runs": self.runs}

    def _blocks(self) -> Iterable[Block]:
        return wording.blocks(self.design, self.runs, self.statistics)


def _records(result: Sweep) -> Iterator[tuple[list[float], dict[str, Any]]]:
    """Yield for each run the values of the varied parameters, and the other columns of its row."""
    for job, run in zip(result.design.jobs, result.runs, strict=True):
        prediction, pattern, verdict = (
            run[key] or {} for key in ("prediction", "pattern", "verdict")
        )
        low, high = prediction.get("band") or (None, None)
        yield (
            list(job.parameters.values()),
            {
                "seed": job.seed,
                "status": run["status"],
                "instability": prediction.get("instability"),
                "band_low": low,
                "band_high": high,
                **{key: pattern.get(key) for key in _MEASURED},
                "outcome": verdict.get("outcome"),
                "time": run["time"],
                "message": " ".join(filter(None, [run["error"], *run["warnings"]])),
                **{
                    f"{name}_{key}": run.get("final", {}).get(name, {}).get(key)
                    for name in result.design.scenario.species_names
                    for key in ("total", "extinct")
                },
                **{
                    f"{name}_last": run.get("observables", {}).get(name)
                    for name in result.design.scenario.observables
                },
            },
        )


def _write_table(result: Sweep, path: Path) -> None:
    records = list(_records(result))
    header = (*result.design.vary, *records[0][1])
    write_csv(
        path / folder.TABLE, header, ([*point, *record.values()] for point, record in records)
    )
    if len(result.design.seeds) > 1:
        write_csv(path / folder.STATISTICS, *statistics.spreadsheet(result.statistics))


def sweep(
    source: Source,
    vary: Mapping[str, Iterable[float]] | None = None,
    *,
    seeds: int | Iterable[int] = 1,
    out: PathLike | None = None,
    executor: concurrent.futures.Executor | None = None,
    overwrite: bool = False,
    progress: Callable[[float, float], None] | None = None,
) -> Sweep:
    """Run every combination of the values of any parameters, with each seed.

    Args:
        source: A scenario, or anything that ``load`` takes.
        vary: The values of each parameter, as in ``{"s": [2, 2.5, 3]}``. By default none varies.
        seeds: The seeds, or how many of them, counting from the scenario's.
        out: A folder for the table, the atlas and the report, in which the same sweep goes on
            from where it stopped. By default nothing is written.
        executor: Where the runs are done; by default in a process for each core.
        overwrite: Whether to start anew in ``out``. Without it, a sweep there of another
            scenario, other values or other data files is refused.
        progress: Called as ``progress(done, total)`` after each run.

    Returns:
        The sweep. A run that fails has the status "failed" in it, and stops no other.
    """
    design = Design.checked(load(source), vary or {}, seeds)
    jobs, path = design.jobs, None if out is None else Path(out)
    done: dict[int, Outcome] = {}
    with locked(path) if path else contextlib.nullcontext():
        scenario, sample = prepared(design)
        if path:
            asked = {"vary": [list(entry) for entry in design.vary.items()], "seeds": design.seeds}
            folder.claim(path, folder.SWEEP, design.scenario, asked, overwrite)
            done = {i: kept for i in range(len(jobs)) if (kept := folder.recall(path, i))}
        is_small, on_disk = any(map(may_stack, sample)), any(map(is_large, sample))
        pending = {i: replace(job, is_large=on_disk) for i, job in enumerate(jobs) if i not in done}
        with contextlib.closing(_outcomes(scenario, pending, is_small, executor)) as outcomes:
            for index, outcome in outcomes:
                done[index] = outcome
                if path:
                    folder.keep(path, index, outcome)
                if progress:
                    progress(len(done), len(jobs))
        result = Sweep(design, [done[i] for i in range(len(jobs))])
        if path:
            _write_table(result, path)
    return result


def _outcomes(
    scenario: Scenario,
    jobs: Mapping[int, Job],
    is_small: bool,
    executor: concurrent.futures.Executor | None,
) -> Generator[tuple[int, Outcome], None, None]:
    """Stacks come first. A run that none has served, for whatever reason, is then made alone."""
    processes, left = 1 if scenario.solver.device == "gpu" else workers.cores(), dict(jobs)
    batches = enumerate(stacks(scenario, jobs) if is_small else [])
    stacked = {number: (scenario, {i: jobs[i] for i in batch}) for number, batch in batches}
    with contextlib.closing(
        workers.carried_out(carry_out_stack, stacked, executor, processes)
    ) as each:
        for _, served in each:
            for index, found in {}.items() if isinstance(served, Exception) else served.items():
                del left[index]
                yield index, found
    alone = {index: (scenario, job) for index, job in planned(scenario, left).items()}
    with contextlib.closing(workers.carried_out(carry_out, alone, executor, processes)) as results:
        for index, outcome in results:
            if isinstance(outcome, Exception):
                outcome = failure(scenario, jobs[index], f"The worker failed: {outcome!r}")
            yield index, outcome
