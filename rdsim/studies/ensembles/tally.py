"""What is kept of the members: each one's series, and counts in place of their maps."""

import dataclasses
import json
import math
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from rdsim.base.errors import InputError
from rdsim.base.files import replacing
from rdsim.model.trace import columns_of
from rdsim.simulation.assembly import gigabytes
from rdsim.simulation.machine import memory_limit
from rdsim.simulation.problem import simulated_parts
from rdsim.studies.ensembles.draws import Design
from rdsim.studies.ensembles.members import Array
from rdsim.studies.ensembles.planning import EnsemblePlan
from rdsim.studies.ensembles.running import Failed, Finished, mapped_frames

_MOST_BINS = 512  # of arrival times in a cell, which places them to 0.1% of the run
_LEAST_BINS = 32
_MOST_COUNTS = 2**24  # in those bins, for one species
_MEMORY_SHARE = 0.5  # of the machine's, that the series may take


class Tally:
    """Counts are whole numbers, so the order in which batches finish changes nothing.

    Attributes:
        series: Indexed [member, frame, column]. A member that has not finished has NaN.
        presence: The members at or above the level, indexed [species, mapped frame, z, y, x].
        arrivals: Those that first reach it at the start and in each equal part of the run after
            that, indexed [species, bin, cell].
        is_done: Whether each batch has been counted. One whose worker was lost is tried again.
    """

    def __init__(self, design: Design, plan: EnsemblePlan) -> None:
        scenario, count, method = design.members.scenario, len(design.members), plan.method
        self.design, self.plan, self.time = design, plan, simulated_parts(scenario)[1]
        self.columns = columns_of(scenario.species_names, tuple(scenario.observables))[1:]
        shape, cells = (
            (count, self.time.frames + 1, len(self.columns)),
            math.prod(method.choice.cells),
        )
        if 8 * math.prod(shape) > _MEMORY_SHARE * memory_limit():
            raise InputError(
                f"runs: the series of {count} runs need {gigabytes(8 * math.prod(shape))}, which "
                "is over half of this machine's memory. Take fewer runs or time.frames."
            )
        self.series, self.roughness = np.full(shape, np.nan), np.full(count, -np.inf)
        self.step_error = np.zeros(count)
        self.extinct = np.zeros((count, len(scenario.species)), bool)
        self.mapped, species = mapped_frames(self.time, cells), len(method.levels)
        self.presence = np.zeros((species, len(self.mapped), *method.choice.cells[::-1]), np.int32)
        self.habitat = np.zeros(self.presence.shape[2:], bool)  # of any member
        bins = min(max(_MOST_COUNTS // cells, _LEAST_BINS), _MOST_BINS)
        self.arrivals = np.zeros((species, 1 + bins, cells), np.int32)
        self.batches = plan.batches(design.members)
        self.is_done = np.zeros(len(self.batches), bool)
        self.failures: dict[int, Failed] = {}
        self.error: dict[str, Any] | None = None  # of the roughest member, once all are done
        self.is_checked = False

    @property
    def is_finished(self) -> Any:
        return self.roughness > -np.inf

    def add(self, outcomes: Iterable[Finished | Failed]) -> None:
        for outcome in outcomes:
            if isinstance(outcome, Failed):
                self.failures[outcome.index] = outcome
                continue
            members = outcome.indices
            self.series[members] = outcome.series.transpose(2, 0, 1)
            self.extinct[members], self.roughness[members] = outcome.extinct.T, outcome.roughness
            self.step_error[members] = outcome.step_error
            counted = members < self.design.sample.stop
            if len(self.presence) and counted.any():
                self._count(outcome if counted.all() else outcome[counted])

    def _count(self, outcome: Finished) -> None:
        self.presence += outcome.presence.sum(axis=-1, dtype=np.int32)
        self.habitat |= outcome.habitat.any(axis=-1)
        species, bins, cells = self.arrivals.shape
        shares = (
            outcome.arrival.reshape(species, cells, -1) - self.time.start
        ) / self.time.duration
        found = np.nonzero(~np.isnan(shares))
        places = np.ceil(shares[found].clip(0, 1) * (bins - 1)).astype(int)
        flat = np.ravel_multi_index((found[0], places, found[1]), self.arrivals.shape)
        np.add.at(self.arrivals.reshape(-1), flat, np.int32(1))

    @property
    def counted(self) -> int:
        """The members that the maps and the other statistics rest on."""
        return int(self.is_finished[self.design.sample].sum())

    def arrival(self, species: int, share: float) -> Array:
        """Return the time by which each cell is reached in this share of the members, or NaN."""
        counts, wanted = self.arrivals[species], share * self.counted
        totals = counts.cumsum(axis=0, dtype=np.int32)
        first = (totals >= wanted).argmax(axis=0)[None]
        total, own = (np.take_along_axis(table, first, 0)[0] for table in (totals, counts))
        bins = (first[0] - (total - wanted) / np.maximum(own, 1)).clip(0)
        times = self.time.start + self.time.duration * bins / (len(counts) - 1)
        return np.where(total >= wanted, times, np.nan).reshape(self.presence.shape[2:])

    def save(self, path: Path) -> None:
        record = {
            "plan": dataclasses.asdict(self.plan),
            "failures": list(map(dataclasses.astuple, self.failures.values())),
            "error": self.error,
            "is_checked": self.is_checked,
        }
        arrays = {name: x for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        path.parent.mkdir(exist_ok=True)
        with replacing(path) as partial:
            np.savez(partial, record=json.dumps(record), **arrays)  # type: ignore[arg-type]

    @classmethod
    def recalled(cls, design: Design, path: Path) -> "Tally | None":
        try:
            with path.open("rb") as file, np.load(file) as kept:
                record = json.loads(str(kept["record"]))
                tally = cls(design, EnsemblePlan.from_dict(record["plan"]))
                for name, values in vars(tally).items():
                    if isinstance(values, np.ndarray):
                        values[...] = kept[name]
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None
        tally.failures = {entry[0]: Failed(*entry) for entry in record["failures"]}
        tally.error, tally.is_checked = record["error"], record["is_checked"]
        return tally
