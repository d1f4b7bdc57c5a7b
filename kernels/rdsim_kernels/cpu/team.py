"""Threads that work through a list of phases without coming back to Python.

A phase on a small grid lasts some ten microseconds, too short for threads that sleep in between.
Each thread has its own share of a phase's tiles, which keeps their data in its cache, and then
takes what is left of the others'. Nobody waits for a thread that has not started, so a busy
machine slows a run only in proportion, which is not so with numba's ``prange`` barriers.
"""

import contextlib
import ctypes
import functools
import os
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim_kernels.cpu import jit
from rdsim_kernels.cpu.tiling import Tile
from rdsim_kernels.fields import round_up

CODE = "rdsim_kernels.cpu.team_code"


class Phase(NamedTuple):
    """Calls to make on tiles that are independent of each other. See ``tiling``."""

    records: int  # address of the first record; there is one for each strip and call
    record_size: int
    calls: int
    reach: int
    slabs: int
    tiles: int  # address of the first tile
    tile_count: int
    strips: int
    block: int = 1  # the most slabs that a kernel does in one go
    has_seam: int = 0  # whether a further strip's records follow, to be done along with the last


@dataclass(frozen=True)
class PhaseStep:
    """A step of a program. A team runs its ``phase``, and flushes subnormal numbers meanwhile."""

    phase: Phase
    kept: object  # which holds the arrays whose addresses the phase has

    def __call__(self) -> None:
        table = np.array(self.phase, np.int64)
        Team(1).run(table.ctypes.data, 1)


WORD_SIZE = 8
PHASE_SIZE, TILE_SIZE = (WORD_SIZE * len(record._fields) for record in (Phase, Tile))

# The board that the threads share. Each entry has cache lines to itself.
LINE = 128
THREADS, DISMISSED, RUNNING, PHASE, FINISHED, UNCLAIMED = (i * LINE for i in range(6))


def _keep_off_this_core(helper: threading.Thread) -> None:
    """Linux tends to wake a thread on the waker's core, and to leave it there for a long time."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError):  # there may be no other core
            others = os.sched_getaffinity(0) - {_libc().sched_getcpu()}
            os.sched_setaffinity(helper.native_id or 0, others)


@functools.cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)


class Team:
    """The calling thread and ``size - 1`` helpers, which sleep when left idle between runs."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._board = np.zeros((UNCLAIMED + size * LINE) // WORD_SIZE, dtype=np.int64)
        self._board[THREADS // WORD_SIZE] = size
        self.address = self._board.ctypes.data
        self._rooms: dict[int, NDArray[np.uint8]] = {}
        self._alarms = [threading.Event() for _ in range(1, size)]
        self._helpers = [
            threading.Thread(target=self._help, args=(thread, alarm), daemon=True)
            for thread, alarm in enumerate(self._alarms, 1)
        ]
        for helper in self._helpers:
            helper.start()

    def run(self, phases: int, count: int) -> None:
        """Work through ``count`` phases, stored one after another from the address ``phases``."""
        self.lead(jit.entry_function(CODE, 3), self.address, phases, count)

    def lead(self, function: Callable[..., int], *arguments: int) -> int:
        """Call compiled code that hands out phases, with the helpers awake meanwhile."""
        if not self._helpers:
            return function(*arguments)
        self._board[RUNNING // WORD_SIZE] = 1
        try:
            for helper, alarm in zip(self._helpers, self._alarms, strict=True):
                if not alarm.is_set():
                    _keep_off_this_core(helper)
                    alarm.set()
            return function(*arguments)
        finally:
            self._board[RUNNING // WORD_SIZE] = 0

    def room(self, size: int) -> int:
        """Return the address of so many bytes for each thread, which all calls may overwrite."""
        if size not in self._rooms:
            self._rooms[size] = np.zeros(self.size * size + LINE, np.uint8)
        return round_up(self._rooms[size].ctypes.data, LINE)

    def dismiss(self) -> None:
        self._board[DISMISSED // WORD_SIZE] = 1
        for alarm in self._alarms:
            alarm.set()

    def _help(self, thread: int, alarm: threading.Event) -> None:
        while not self._board[DISMISSED // WORD_SIZE]:
            alarm.wait()
            if self._board[DISMISSED // WORD_SIZE]:
                break
            jit.entry_function(CODE, 3)(self.address, 0, thread)
            alarm.clear()
            if self._board[RUNNING // WORD_SIZE]:  # a run began, and took this thread to be awake
                alarm.set()
