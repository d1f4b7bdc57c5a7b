"""Python's side of the compiled time loop, which is the one loop of every scheme and device.

A scheme describes its work as *tasks*: programs whose scalars follow the loop. The loop comes back
to Python to have a task built, to run one that needs Python (on a GPU, over MPI ranks, with SciPy's
transforms or with a delay), to have the scheme *review* a state that has left the bounds of its
last review, to have it *survey* which tiles are at rest, and to pause for progress and Ctrl-C.
"""

import array
import ctypes
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.lowering import TIME
from rdsim.discretisation.switching import Span
from rdsim.stepping import controller_records as records
from rdsim.stepping.controller_records import Control, Species, TaskRecord
from rdsim.stepping.state import Breakdown, Memory
from rdsim_kernels.cpu import jit, team
from rdsim_kernels.device import Device, Program

Array = NDArray[np.float64]
CODE = "rdsim.stepping.controller_code"
CALL_COST = 500  # of calling one kernel from the loop, however few its cells
PYTHON_COST = 3e4  # of a return to Python
_COST_PER_PAUSE = 4e7  # some 20 ms
_MOST_TASKS = 256  # that are kept
_SAMPLES_PER_PAUSE = 1024


def compile_ahead() -> None:
    """On a machine's first run, have the loop and the thread team compiled in the background."""
    for module in (CODE, team.CODE):
        jit.compile_ahead(module)


class Binding(NamedTuple):
    """A slot of a program's scalars follows a ``source``, with a value for each call.

    The source is the name of an entry in ``Control``; or a name in ``Species`` with the species'
    index; or an array with an index in it.
    """

    kind: int
    slot: int
    source: str | tuple[Any, int]
    values: Sequence[float] | Array = ()


def clock(parts: Sequence[float] | Array) -> Binding:
    """Have each call read the rates at so many steps from the present time."""
    return Binding(records.CLOCK, TIME, "dt", parts)


def times_dt(slot: int, factors: Sequence[float] | Array) -> Binding:
    return Binding(records.SCALED, slot, "dt", factors)


def copies(slots: slice, source: Any) -> list[Binding]:
    """Have some slots follow each species' entry of this name, or the numbers in this array."""
    places = enumerate(range(slots.start, slots.stop))
    return [Binding(records.COPIED, slot, (source, index)) for index, slot in places]


class Task(NamedTuple):
    """``flips`` says whether a step leaves the state in the other of a scheme's two fields."""

    program: Program
    bindings: Sequence[Binding] = ()
    cost: float = 0.0
    flips: bool = True


class Controller:
    """Runs the loop. A scheme sets it up through ``control``, and builds its tasks on demand.

    ``probed`` has the reductions of the last probe. The scheme is asked for a review when one of
    them is no longer between its ``lower`` and ``upper`` bound.
    """

    def __init__(self, device: Device, species: int, variants: int, probed: int) -> None:
        self._device, self.control = device, Control()
        self.species: Any = (Species * species)()  # type: ignore[operator]
        self._address = ctypes.addressof(self.control)  # type: ignore[arg-type]
        self._table = np.zeros((variants, records.TASKS, 2), np.int64)
        self._tasks: dict[tuple[int, int, int], tuple[Task, Any]] = {}
        self.on_return: Callable[[int], None] = lambda turn: None
        self.complete_samples: Callable[[Array], Array] = lambda samples: samples
        self._samples, self.sampled = np.empty((0, 1)), list[Array]()
        watched = np.empty((3, probed))
        self.probed, self.lower, self.upper = watched
        self.lower[:], self.upper[:] = -np.inf, np.inf
        c, first = self.control, watched.ctypes.data
        c.probed_at, c.lower_at, c.upper_at = range(first, first + watched.nbytes, 8 * probed)
        c.species_at, c.species = ctypes.addressof(self.species), species
        c.tasks_at = self._table.ctypes.data
        c.longest = c.longest_for_history = c.longest_forced = c.longest_unreviewed = math.inf
        # Of each sample that a GPU has yet to hand over: its part of ``sampled``, its row in that,
        # and what waits for it.
        self._awaited: list[tuple[int, int, Callable[[], list[float]]]] = []
        c.stable_span = c.stiff_span = c.survey_due = math.inf
        c.active_share = 1.0
        self._make_room(probed)
        self.offer([math.inf], [0])

    def offer(self, spans: Sequence[float], variants: Sequence[int]) -> None:
        """Have each step take the first of these variants whose span is at least its dt ρ."""
        c, self._offers = self.control, (array.array("d", spans), array.array("q", variants))
        (c.spans_at, c.offers), (c.variants_at, _) = (a.buffer_info() for a in self._offers)

    def sample(self, reductions: int) -> None:
        """Have the task OBSERVE, which has so many reductions, run after the steps."""
        self._samples, c = np.empty((_SAMPLES_PER_PAUSE, 1 + reductions)), self.control
        c.samples_at, c.room_for_samples, c.samples = (
            self._samples.ctypes.data,
            len(self._samples),
            0,
        )
        self._table[0, records.OBSERVE] = 0

    def take_samples(self) -> Array:
        """Return a row of the time and the reductions for each sample since the last call."""
        self._collect_samples()
        found, self.sampled = np.concatenate([self._samples[:0], *self.sampled]), []
        return found

    def cross(
        self,
        span: Span,
        memory: Memory,
        build: Callable[[int, int, int], Task],
        steps_per_pause: Callable[[], float],
    ) -> Iterator[int]:
        """Step through a span, and yield PAUSE, REVIEW, SURVEY or RECALL as each is due.

        ``build`` makes the task of a given kind, variant and turn. ``memory`` is up to date at each
        pause and review. The span's end is a pause too.
        """
        c, loop = self.control, jit.entry_function(CODE, 1)
        self._begin(span, memory)
        request = records.PAUSE
        while request != records.DONE:
            if request == records.PAUSE:
                c.pause_at_steps = c.steps + steps_per_pause()
                c.pause_at_cost = c.cost + _COST_PER_PAUSE
            try:
                request = self._device.lead(loop, self._address)
            finally:  # Ctrl-C comes as soon as the loop returns
                self.on_return(c.turn)
            if request == records.BUILD:
                self._add(key := self._key(), build(*key))
            elif request == records.EXECUTE:
                self._execute(self._tasks[self._key()][0].program)
            elif request == records.RECALL:
                yield request
            else:
                self._remember(memory)
                if len(self._awaited) >= _SAMPLES_PER_PAUSE:
                    self._collect_samples()
                if request in (records.BLOWN_UP, records.STALLED):
                    _, _, worst = max((s.ratio, s.speed, i) for i, s in enumerate(self.species))
                    raise Breakdown(c.time, worst, stalled=request == records.STALLED)
                yield request if request in (records.REVIEW, records.SURVEY) else records.PAUSE

    def _execute(self, program: Program) -> None:
        """Run a task. A GPU is waited for only if the next step depends on what it finds."""
        c, submit = self.control, getattr(program, "submit", None)
        if submit and c.task == records.UNMEASURED:
            submit()
        elif submit and c.task == records.OBSERVE:
            self._awaited.append((len(self.sampled), c.samples, submit()))
        else:
            found = program.run()
            self._totals[: len(found)] = array.array("d", found)

    def _collect_samples(self) -> None:
        for part, row, reductions in self._awaited:
            self.sampled[part][row, 1:] = reductions()
        self._awaited.clear()

    def _begin(self, span: Span, memory: Memory) -> None:
        """Set all that the steps depend on, so that they follow from the state and the memory."""
        c = self.control
        c.start, c.duration, c.earliest, c.latest = span
        c.time = c.sampled_time = span.start
        c.remaining = c.remaining_before = span.duration
        c.steps, c.rejected, c.last_dt = memory.steps, memory.rejected, memory.dt
        c.next_dt = memory.next_dt * c.is_adaptive
        c.is_running = c.has_run = c.is_planned = c.has_begun = c.steps_left = c.attempts = 0
        c.needs_restart = c.needs_sample = c.needs_pause = c.unmeasured_left = 0
        c.dt, c.uses = 0.0, 1e18
        for i, species in enumerate(self.species):
            species.speed = memory.speeds[i] if memory.speeds else 0.0
            species.peak, species.ratio = memory.peaks[i] if memory.peaks else 0.0, 0.0

    def _remember(self, memory: Memory) -> None:
        c = self.control
        if c.steps != memory.steps:
            memory.speeds = [species.speed for species in self.species]
            memory.peaks = [species.peak for species in self.species]
        memory.steps, memory.rejected = c.steps, c.rejected
        memory.dt, memory.next_dt = c.last_dt, c.next_dt
        if c.samples:
            self.sampled.append(self.complete_samples(self._samples[: c.samples].copy()))
            c.samples = 0

    def _key(self) -> tuple[int, int, int]:
        c = self.control
        has_variants = c.task in (records.PREPARE, records.STEP, records.UNMEASURED)
        return c.task, c.variant * has_variants, c.turn

    def _add(self, key: tuple[int, int, int], task: Task) -> None:
        if len(self._tasks) > _MOST_TASKS:
            self._tasks.clear()
            self._table[...] = 0
        program, values, words = task.program, array.array("d"), array.array("q")
        for binding in task.bindings:
            assert len(binding.values) in (0, len(program.calls))
            values.extend(binding.values)
        place = values.buffer_info()[0]
        for kind, slot, source, own in task.bindings:
            words.extend((kind, slot, self._address_of(source), place))
            place += 8 * len(own)
        reductions = sum(len(call.kernel.reductions) for call in program.calls)
        self._make_room(reductions)
        scalars = program.scalars
        overhead = CALL_COST * len(scalars) + PYTHON_COST * (not program.native.function)
        entries: Any = (*program.native, reductions, scalars.ctypes.data, *scalars.shape)
        entries += (
            words.buffer_info()[0],
            len(task.bindings),
            task.flips,
            task.cost + overhead,
            overhead,
        )
        record = TaskRecord(*entries)
        self._tasks[key] = task, (record, values, words)
        self._table[key[1], key[0], key[2]] = ctypes.addressof(record)  # type: ignore[arg-type]

    def _address_of(self, source: str | tuple[Any, int]) -> int:
        if isinstance(source, str):
            return int(self._address + getattr(Control, source).offset)
        name, index = source
        if isinstance(name, str):
            return int(ctypes.addressof(self.species[index]) + getattr(Species, name).offset)
        return int(name.buffer_info()[0] + 8 * index)

    def _make_room(self, reductions: int) -> None:
        if not self.control.totals_at or reductions > len(self._totals):
            self._totals: array.array[float] = array.array("d", bytes(8 * reductions))
            self.control.totals_at = self._totals.buffer_info()[0]
