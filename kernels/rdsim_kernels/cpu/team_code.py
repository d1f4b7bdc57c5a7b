"""What each thread of a team does, without Python. See ``team``."""

from rdsim_kernels.cpu import machine
from rdsim_kernels.cpu.team import (
    DISMISSED,
    FINISHED,
    LINE,
    PHASE,
    PHASE_SIZE,
    RUNNING,
    THREADS,
    TILE_SIZE,
    UNCLAIMED,
    WORD_SIZE,
    Phase,
)
from rdsim_kernels.cpu.tiling import Tile

# Where each entry lies in its record.
_AT = Phase(*range(0, PHASE_SIZE, WORD_SIZE))
_TILE = Tile(*range(0, TILE_SIZE, WORD_SIZE))

_SPINS_BEFORE_YIELD = 256
_SPINS_BEFORE_SLEEP = 20_000


@machine.inlined
def _run_tile(phase: int, index: int, thread: int) -> None:
    records, size = machine.load(phase + _AT.records), machine.load(phase + _AT.record_size)
    calls, reach = machine.load(phase + _AT.calls), machine.load(phase + _AT.reach)
    slabs, block = machine.load(phase + _AT.slabs), machine.load(phase + _AT.block)
    tile = machine.load(phase + _AT.tiles) + index * TILE_SIZE
    low, high = machine.load(tile + _TILE.low), machine.load(tile + _TILE.high)
    low_slope = machine.load(tile + _TILE.low_slope)
    high_slope = machine.load(tile + _TILE.high_slope)
    end = high + (calls - 1) * (reach + high_slope)
    end_of_records = records + machine.load(phase + _AT.strips) * calls * size
    while records < end_of_records:
        is_last = records + calls * size == end_of_records
        pieces = 1 + machine.load(phase + _AT.has_seam) * is_last
        front = low
        while front < end:
            call = 0
            while call < calls:
                first = max(front - call * reach, low + call * low_slope)
                last = min(front + block - call * reach, high + call * high_slope)
                piece = 0
                while piece < pieces:
                    record = records + (piece * calls + call) * size
                    if first < min(last, 0):  # a wedge across the periodic edge
                        machine.invoke(record, first + slabs, thread, min(last, 0) + slabs)
                    if max(first, 0) < last:
                        machine.invoke(record, max(first, 0), thread, last)
                    piece += 1
                call += 1
            front += block
        records += calls * size


@machine.inlined
def _work(board: int, thread: int) -> int:
    """Do tiles until none is unclaimed, and return how many."""
    threads = machine.load(board + THREADS)
    done = turn = 0
    while turn < threads:
        owner = (thread + turn) % threads
        counter = board + UNCLAIMED + owner * LINE
        ticket = machine.add(counter, -1) if machine.load(counter) > 0 else 0
        if ticket > 0:
            # The phase cannot change while this tile is unfinished.
            phase = machine.load(board + PHASE)
            _run_tile(
                phase,
                machine.load(phase + _AT.tile_count) * (owner + 1) // threads - ticket,
                thread,
            )
            done += 1
        else:
            turn += 1
    if done:
        machine.add(board + FINISHED, done)
    return done


@machine.inlined
def _wait(spins: int) -> int:
    if spins % _SPINS_BEFORE_YIELD == _SPINS_BEFORE_YIELD - 1:
        machine.give_way(0)
    machine.pause(0)
    return spins + 1


def entry(board: int, phases: int, count: int) -> int:
    """Lead through ``count`` phases or, if ``phases`` is null, help as thread ``count``."""
    mode = machine.flush_subnormals(0)
    threads = machine.load(board + THREADS)
    spins = 0
    while not phases and not machine.load(board + DISMISSED):
        # Nobody would wake a helper that fell asleep in the middle of a run.
        if spins >= _SPINS_BEFORE_SLEEP and not machine.load(board + RUNNING):
            break
        waiting = machine.load(board + UNCLAIMED + count * LINE) > 0
        spins = 0 if waiting and _work(board, count) else _wait(spins)
    phase = phases
    while phases and phase < phases + count * PHASE_SIZE:
        tiles = machine.load(phase + _AT.tile_count)
        machine.store(board + PHASE, phase)
        machine.store(board + FINISHED, 0)
        owner = 0
        while owner < threads:
            share = tiles * (owner + 1) // threads - tiles * owner // threads
            machine.store(board + UNCLAIMED + owner * LINE, share)
            owner += 1
        _work(board, 0)
        while machine.load(board + FINISHED) < tiles:
            spins = _wait(spins)
        phase += PHASE_SIZE
    return machine.restore_mode(mode)
