"""The time loop, which numba compiles: run a step, judge it, and choose the next.

A species' error is measured against its variation over space plus its change in the step, not
against its size. A perturbation of 1e-6 is thus followed as closely as a grown pattern. The step
size follows the elementary controller (Hairer, Nørsett and Wanner, Solving Ordinary Differential
Equations I, section II.4), for an estimate of third order in the step.

The loop keeps all its state in a ``Control``, so it can return to Python with a request at any
point, and go on from there. See ``controller``.
"""

import ctypes
import math
from typing import Any

from rdsim.stepping import controller_records as records
from rdsim.stepping.controller_records import Control, Species, TaskRecord
from rdsim_kernels.cpu.machine import call, inlined, view

SAFETY = 0.8  # of the step that would just meet the tolerance
LEAST_FACTOR = 0.2  # by which one step may shorten the next
GREATEST_FACTOR = 5.0
WORTH_SHORTENING = SAFETY**0.75  # a milder factor would only make a scheme prepare anew
ROUND_OFF = 4.0  # times epsilon and a species' size, in any error estimate
FREE_STEP = 1e-12  # of the span: across a jump in the rates the relative error never shrinks
SHORTEST_STEP = 1e-14  # of the span
STALL_ATTEMPTS = 5000
STALL_PROGRESS = 1e-4  # of the span: too little to cover in so many attempts
TRANSPORT_MARGIN = 1.1  # its share of ρ is a bound, but some steps old
UNMEASURED_STEPS = 10  # in a row, of fixed ones
UNMEASURED_WITH_ROOM = 64  # the same, while the stages would do for much faster reactions

_SPECIES_SIZE = ctypes.sizeof(Species)  # type: ignore[arg-type]
_DRAWS = 2**records.DRAW_BITS
_control, _species, _task = view(Control), view(Species), view(TaskRecord)
_reals, _words = view(float), view("int64")


def entry(address: int) -> int:
    """Go on until Python is needed, and return what for."""
    c = _control(address)
    request = records.GO_ON
    while request == records.GO_ON:
        if not (c.is_running or c.has_run):
            request = _choose_task(c)
            continue
        is_step = c.task == records.PREPARE or c.task == records.STEP
        variant = c.variant if is_step or c.task == records.UNMEASURED else 0
        found = _words(c.tasks_at)[(variant * records.TASKS + c.task) * 2 + c.turn]
        if not found:
            request = records.BUILD
        elif c.is_running:
            c.is_running, c.has_run = 0, 1
            request = _run(c, _task(found))
        else:
            c.has_run = 0
            request = _conclude(c, _task(found))
    return request


@inlined
def _choose_task(c: Any) -> int:
    if c.needs_restart:
        c.needs_restart, c.task = 0, records.RESTART
    elif c.needs_sample:
        c.needs_sample, c.task = 0, records.OBSERVE
    elif not c.has_begun:
        c.has_begun, c.task = 1, records.BEGIN
    elif not c.remaining:
        return records.DONE
    elif c.needs_pause:
        c.needs_pause = 0
        return records.PAUSE
    elif c.needs_probe:
        c.task = records.PROBE
    elif not c.is_planned:
        c.is_planned = 1
        return _plan_step(c)
    elif c.preparation_lasts and (c.dt != c.prepared_dt or c.uses >= c.preparation_lasts):
        c.prepared_dt, c.uses, c.task = c.dt, 0.0, records.PREPARE
    else:
        c.task = records.UNMEASURED if c.unmeasured_left and c.steps_left > 1 else records.STEP
    c.is_running = 1
    return records.GO_ON


@inlined
def _plan_step(c: Any) -> int:
    """Choose equal steps that land on the span's end, and the variant that is stable for them."""
    _set_radius(c)
    wanted = c.longest_forced
    if c.is_adaptive and not c.next_dt:
        fastest = max(c.first_weight * c.radius, c.reaction_radius)
        c.next_dt = min(c.first_span / fastest, c.longest_first)
    if c.is_adaptive or c.fixed_dt:
        wanted = min(wanted, c.fixed_dt or c.next_dt)
    longest = min(c.stable_span / c.radius, c.longest)
    c.is_held_back = longest < wanted or c.last_dt * c.radius > c.stiff_span
    exact = c.remaining / min(wanted, longest, c.longest_for_history) * (1 - 1e-12)
    if not exact < 2.0**62:
        return records.BLOWN_UP
    needed = max(1, math.ceil(exact))
    if needed != c.steps_left:
        c.steps_left, c.dt = needed, c.remaining / needed
    if c.layout == records.IN_BATCHES:
        c.root_dt = math.sqrt(c.dt)
        c.low_draw, c.high_draw = 2 * c.steps % _DRAWS, 2 * c.steps // _DRAWS
        c.variant = c.batch = min(needed, c.longest_batch, (_DRAWS - 2 * c.steps % _DRAWS) // 2)
        if c.time + c.dt == c.time:
            return records.BLOWN_UP
    else:
        offer, span = 0, c.dt * c.radius * (1 - 1e-9)
        while offer < c.offers - 1 and _reals(c.spans_at)[offer] < span:
            offer += 1
        c.offer, c.variant, c.batch = offer, _words(c.variants_at)[offer], 1
    if c.time + c.dt > c.survey_due:
        return records.SURVEY
    return records.RECALL if c.has_history else records.GO_ON


@inlined
def _set_radius(c: Any) -> None:
    c.radius = max(c.diffusion_radius, c.transport_radius) + c.reaction_weight * c.reaction_radius


@inlined
def _run(c: Any, task: Any) -> int:
    """Set the task's scalars, and run it if it needs no Python."""
    scalars, words = _reals(task.scalars_at), _words(task.bindings_at)
    for first in range(0, 4 * task.bindings, 4):
        kind, slot = words[first], words[first + 1]
        source, values = _reals(words[first + 2])[0], _reals(words[first + 3])
        for row in range(task.calls):
            value = source
            if kind == records.SCALED:
                value = source * values[row]
            elif kind == records.SHIFTED:
                value = source + values[row]
            elif kind == records.CLOCK:  # rates are never read beyond a switch
                value = min(max(c.time + source * values[row], c.earliest), c.latest)
            scalars[row * task.slots + slot] = value
    if not task.function:
        return records.EXECUTE
    call(task.function, task.board, task.phases, task.phase_count)
    partials, totals = _reals(task.partials_at), _reals(c.totals_at)
    for column in range(task.reductions):
        total, is_maximum = partials[column], _words(task.is_maximum_at)[column]
        for slab in range(1, task.slabs):
            part = partials[slab * task.reductions + column]
            if not is_maximum:
                total += part
            elif part > total or part != part:
                total = part
        totals[column] = total
    return records.GO_ON


@inlined
def _conclude(c: Any, task: Any) -> int:
    c.cost += task.overhead + (task.cost - task.overhead) * c.active_share
    c.overhead += task.overhead
    if c.task == records.BEGIN or c.task == records.PROBE:
        return _read_probe(c, task.reductions)
    if c.task == records.OBSERVE:
        row = _reals(c.samples_at + 8 * c.samples * (1 + task.reductions))
        row[0] = c.sampled_time = c.time
        for column in range(task.reductions):
            row[1 + column] = _reals(c.totals_at)[column]
        c.samples += 1
        c.needs_pause |= c.samples == c.room_for_samples
    if c.task != records.STEP and c.task != records.UNMEASURED:
        return records.GO_ON
    c.is_planned, c.uses = 0, c.uses + 1
    worst = _error_ratio(c) if c.task == records.STEP else 0.0
    if worst <= 1 or (worst < math.inf and not c.is_adaptive):
        _accept(c, task.flips)
    elif not c.is_adaptive or c.dt < SHORTEST_STEP * c.duration:
        c.time += c.batch * c.dt * (not c.is_adaptive)
        return records.BLOWN_UP
    else:
        c.rejected += 1
        c.needs_probe, c.needs_restart = 1, c.has_restart
    if c.is_adaptive:
        factor = min(max(SAFETY / max(worst, 1e-9) ** (1 / 3), LEAST_FACTOR), GREATEST_FACTOR)
        if factor < WORTH_SHORTENING or c.dt * factor > c.next_dt * c.hysteresis:
            c.next_dt = c.dt * factor
        c.attempts += 1
        if c.attempts % STALL_ATTEMPTS == 0:
            if c.remaining_before - c.remaining < STALL_PROGRESS * c.duration:
                return records.STALLED
            c.remaining_before = c.remaining
    return records.GO_ON


@inlined
def _read_probe(c: Any, reductions: int) -> int:
    """Take up the reductions of a ``statistics.Probe``, and ask for a review if they have moved."""
    totals, n = _reals(c.totals_at), c.species
    c.needs_probe, c.probed_step, c.moved = 0, c.steps, 0.0
    c.transport_radius = TRANSPORT_MARGIN * max(totals[0], totals[1]) if c.paced else 0.0
    c.reaction_radius, c.cells = totals[c.paced], max(totals[c.paced + 1], 1.0)
    _set_radius(c)
    sums = _reals(c.totals_at + 8 * (c.paced + 2))
    for i in range(n):
        s = _species(c.species_at + i * _SPECIES_SIZE)
        s.mean, s.turnover = sums[i] / c.cells, sums[2 * n + i] / c.cells
        s.decay = abs(sums[(3 + i) * n + i]) / c.cells
        if c.layout == records.IN_BATCHES:
            s.peak = max(s.peak, sums[n + i] / c.cells)
    is_due = c.task == records.BEGIN or c.has_history or c.last_dt > c.longest_unreviewed
    for column in range(reductions):
        value = _reals(c.probed_at)[column] = totals[column]
        if not _reals(c.lower_at)[column] <= value <= _reals(c.upper_at)[column]:
            is_due = True
    return records.REVIEW if is_due and (c.has_reviews or c.has_history) else records.GO_ON


@inlined
def _error_ratio(c: Any) -> float:
    """Return the greatest of the species' error estimates over what is allowed."""
    sums, n, largest, worst = _reals(c.totals_at), c.species, 0.0, 0.0
    for i in range(n):
        s = _species(c.species_at + i * _SPECIES_SIZE)
        if c.layout == records.IN_CELLS:
            s.error, s.change = (
                math.sqrt(sums[4 * i] / c.cells),
                math.sqrt(sums[4 * i + 1] / c.cells),
            )
            squares, total = sums[4 * i + 2], sums[4 * i + 3]
            if c.resting_cells:
                offset = s.resting_mean - s.mean
                squares += s.resting_spread + c.resting_cells * offset * offset
                total += c.resting_cells * offset
            s.shift = total / c.cells
            s.variation = math.sqrt(abs(squares / c.cells - s.shift * s.shift))
            s.size = math.hypot(s.variation, s.mean + s.shift)
        elif c.layout == records.IN_MODES:
            s.drift = math.sqrt(sums[i] / c.cells)
            s.error = math.sqrt((sums[n + i] / 9 + sums[2 * n + i]) / c.cells)
            s.variation = math.sqrt(sums[3 * n + i] / c.cells)
            s.change = math.sqrt(sums[4 * n + i] / c.cells)
            s.size = math.sqrt(sums[5 * n + i] / c.cells)
        else:
            s.change = math.sqrt(sums[i] / c.cells)
        largest = max(largest, s.size)
    span = c.dt * c.radius
    gain = ROUND_OFF + c.linear_round_off * span
    if c.quartic_round_off:
        gain += c.quartic_round_off * (span * span) * (span * span)
    free = min(1.0, FREE_STEP * c.duration / c.dt)
    for i in range(n):
        s = _species(c.species_at + i * _SPECIES_SIZE)
        noise = (gain * c.epsilon + free * free) * (s.size + c.epsilon * largest) + c.tiny
        noise += c.epsilon * s.turnover * c.dt / (1 + s.decay * c.dt)
        if max(s.variation, s.change) <= c.at_rest * s.size:
            noise += c.at_rest * gain * s.size
        scale = s.variation + c.change_weight * s.change + s.remnant * s.peak
        is_finite = s.error + scale + s.size + s.drift < math.inf
        s.ratio = s.error / (c.allowed * scale + noise) if is_finite else math.inf
        worst = max(worst, s.ratio)
    return worst


@inlined
def _accept(c: Any, flips: int) -> None:
    c.turn ^= flips
    c.steps, c.steps_left, c.last_dt = c.steps + c.batch, c.steps_left - c.batch, c.dt
    c.remaining = c.steps_left * c.dt
    c.time = c.start + (c.duration - c.remaining)
    if c.task == records.UNMEASURED:
        c.unmeasured_left -= 1
        c.needs_probe = not c.unmeasured_left
    else:
        move = 0.0
        for i in range(c.species):
            s = _species(c.species_at + i * _SPECIES_SIZE)
            s.mean += s.shift
            s.speed, s.peak = max(s.drift, s.change / c.dt), max(s.peak, s.size)
            if c.layout != records.IN_BATCHES:
                move = max(move, s.change / (s.size or 1.0))
        c.moved += move
        c.needs_probe = c.steps - c.probed_step >= c.steps_per_probe or c.moved > 1
        if c.has_unmeasured and not c.needs_probe:
            has_room = c.dt * (c.radius + c.reaction_radius) <= _reals(c.spans_at)[c.offer]
            has_room = has_room and c.layout == records.IN_CELLS  # in modes, L must be renewed
            harmless = min(UNMEASURED_STEPS, (1 - c.moved) / (move or 1e-9))
            c.unmeasured_left = UNMEASURED_WITH_ROOM if has_room else int(harmless)
    # Steps that stability holds far below what accuracy allows need not all be sampled.
    is_due = c.time - c.sampled_time >= c.next_dt / 2 or not c.remaining
    c.needs_sample = is_due and c.room_for_samples > 0
    c.needs_pause = c.steps >= c.pause_at_steps or c.cost >= c.pause_at_cost
