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
from typing import NamedTuple

import numba
import numpy as np

from rdsim_kernels.cpu import machine
from rdsim_kernels.cpu.compiling import compiled


class Phase(NamedTuple):
    """Calls to make on tiles that are independent of each other. See ``tiling``."""

    records: int  # address of the first call's record
    record_size: int
    calls: int
    reach: int
    slabs: int
    tiles: int  # address of the first tile
    tile_count: int


_PHASE_SIZE = 8 * len(Phase._fields)
_TILE_SIZE = 32

# The board that the threads share. Each entry has cache lines to itself.
_LINE = 128
_THREADS, _DISMISSED, _PHASE, _FINISHED, _UNCLAIMED = (i * _LINE for i in range(5))

_SPINS_BEFORE_YIELD = 256
_SPINS_BEFORE_SLEEP = 20_000


@numba.njit
def _run_tile(phase: int, index: int, thread: int) -> None:
    records, size = machine.load(phase), machine.load(phase + 8)
    calls, reach, slabs = (
        machine.load(phase + 16),
        machine.load(phase + 24),
        machine.load(phase + 32),
    )
    tile = machine.load(phase + 40) + index * _TILE_SIZE
    low, high = machine.load(tile), machine.load(tile + 8)
    low_slope, high_slope = machine.load(tile + 16), machine.load(tile + 24)
    front, end = low, high + (calls - 1) * (reach + high_slope)
    while front < end:
        call = 0
        while call < calls:
            slab = front - call * reach
            if low + call * low_slope <= slab < high + call * high_slope:
                machine.invoke(records + call * size, slab + slabs if slab < 0 else slab, thread)
            call += 1
        front += 1


@numba.njit
def _work(board: int, thread: int) -> int:
    """Do tiles until none is unclaimed, and return how many."""
    threads = machine.load(board + _THREADS)
    done = turn = 0
    while turn < threads:
        owner = (thread + turn) % threads
        counter = board + _UNCLAIMED + owner * _LINE
        ticket = machine.add(counter, -1) if machine.load(counter) > 0 else 0
        if ticket > 0:
            # The phase cannot change while this tile is unfinished.
            phase = machine.load(board + _PHASE)
            _run_tile(phase, machine.load(phase + 48) * (owner + 1) // threads - ticket, thread)
            done += 1
        else:
            turn += 1
    if done:
        machine.add(board + _FINISHED, done)
    return done


@numba.njit
def _wait(spins: int) -> int:
    if spins % _SPINS_BEFORE_YIELD == _SPINS_BEFORE_YIELD - 1:
        machine.give_way(0)
    machine.pause(0)
    return spins + 1


@numba.njit
def _take_part(board: int, phases: int, count: int) -> None:
    """Lead through ``count`` phases or, if ``phases`` is null, help as thread ``count``."""
    mode = machine.flush_subnormals(0)
    threads = machine.load(board + _THREADS)
    spins = 0
    while not phases and spins < _SPINS_BEFORE_SLEEP and not machine.load(board + _DISMISSED):
        waiting = machine.load(board + _UNCLAIMED + count * _LINE) > 0
        spins = 0 if waiting and _work(board, count) else _wait(spins)
    phase = phases
    while phases and phase < phases + count * _PHASE_SIZE:
        tiles = machine.load(phase + 48)
        machine.store(board + _PHASE, phase)
        machine.store(board + _FINISHED, 0)
        owner = 0
        while owner < threads:
            share = tiles * (owner + 1) // threads - tiles * owner // threads
            machine.store(board + _UNCLAIMED + owner * _LINE, share)
            owner += 1
        _work(board, 0)
        while machine.load(board + _FINISHED) < tiles:
            spins = _wait(spins)
        phase += _PHASE_SIZE
    machine.restore_mode(mode)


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
    """The calling thread and ``size - 1`` helpers, which sleep when left idle."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._take_part = compiled("team", _take_part).ctypes
        self._board = np.zeros((_UNCLAIMED + size * _LINE) // 8, dtype=np.int64)
        self._board[_THREADS // 8] = size
        self._address = self._board.ctypes.data
        self._alarms = [threading.Event() for _ in range(1, size)]
        self._helpers = [
            threading.Thread(target=self._help, args=(thread, alarm), daemon=True)
            for thread, alarm in enumerate(self._alarms, 1)
        ]
        for helper in self._helpers:
            helper.start()

    def run(self, phases: int, count: int) -> None:
        """Work through ``count`` phases, stored one after another from the address ``phases``."""
        for helper, alarm in zip(self._helpers, self._alarms, strict=True):
            if not alarm.is_set():
                _keep_off_this_core(helper)
                alarm.set()
        self._take_part(self._address, phases, count)

    def dismiss(self) -> None:
        self._board[_DISMISSED // 8] = 1
        for alarm in self._alarms:
            alarm.set()

    def _help(self, thread: int, alarm: threading.Event) -> None:
        while not self._board[_DISMISSED // 8]:
            alarm.wait()
            self._take_part(self._address, 0, thread)
            alarm.clear()
