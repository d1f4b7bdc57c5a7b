"""The memory that the compiled time loop shares with Python. Names ending in _at are addresses."""

import ctypes
from typing import Any, dataclass_transform

# What the loop asks of Python when it returns.
GO_ON, DONE, PAUSE, BUILD, EXECUTE, REVIEW, RECALL, SURVEY, BLOWN_UP, STALLED = range(10)

# The kinds of task. BEGIN is the first probe of a span, and an UNMEASURED step has no reductions.
BEGIN, PROBE, OBSERVE, PREPARE, STEP, UNMEASURED, RESTART = range(7)
TASKS = 7

# The layouts of a step's reductions: see ``explicit.norm_sums``, ``etdrk4`` and ``euler``.
IN_CELLS, IN_MODES, IN_BATCHES = range(3)

# How a scalar follows the loop: as its source, times or plus a value for each call; or as the time
# at a part of the step for each call.
COPIED, SCALED, SHIFTED, CLOCK = range(4)

DRAW_BITS = 24  # of a random draw's number that one scalar holds


@dataclass_transform()
def _structure(cls: Any) -> Any:
    """Lay out an annotated class as a C structure of 64-bit words, all zero at first."""
    kinds = {int: ctypes.c_int64, float: ctypes.c_double}
    fields = [(name, kinds[kind]) for name, kind in cls.__annotations__.items()]
    return type(cls.__name__, (ctypes.Structure,), {"_fields_": fields, "__doc__": cls.__doc__})


@_structure
class Species:
    """What the loop knows of one species. Sizes are root mean squares."""

    mean: float = 0  # about which the next step sums its squares
    speed: float = 0  # its rate of change in the last step
    peak: float = 0  # its greatest size so far
    turnover: float = 0  # the mean of Σ_j |J_ij u_j|, to which a rate's round-off is tied
    decay: float = 0  # the mean of |J_ii|
    remnant: float = 0  # the part of its peak below which it is not followed
    resting_mean: float = 0  # over the cells that the steps leave out
    resting_spread: float = 0  # their sum of squares about that mean
    # Of the last attempt:
    error: float = 0
    variation: float = 0
    change: float = 0
    size: float = 0
    drift: float = 0  # a lower bound on its speed, should the change not tell
    shift: float = 0  # of its mean
    ratio: float = 0  # its error over what is allowed


@_structure
class TaskRecord:
    """A program, and how its scalars follow the loop. The first seven are a ``Native``."""

    function: int = 0
    board: int = 0
    phases: int = 0
    phase_count: int = 0
    partials_at: int = 0
    slabs: int = 0
    is_maximum_at: int = 0
    reductions: int = 0
    scalars_at: int = 0
    calls: int = 0
    slots: int = 0
    bindings_at: int = 0  # four words each: kind, slot, address of the source and of the values
    bindings: int = 0
    flips: int = 0  # whether it leaves the state in the other of the two fields
    cost: float = 0
    overhead: float = 0  # the part of that which does not grow with the grid


@_structure
class Control:
    """The scheme's settings, and the state of the loop."""

    # The scheme
    layout: int = 0
    fixed_dt: float = 0  # zero if the steps are not given
    is_adaptive: int = 0
    allowed: float = 0  # the relative error estimate of a step
    hysteresis: float = 0  # how many times longer a step must be able to get before it is changed
    change_weight: float = 0  # of a step's change, in the scale of its error
    epsilon: float = 0
    tiny: float = 0  # the least size whose errors can still be squared and told from zero
    at_rest: float = 0  # a species that varies by less than this part of its size is level
    linear_round_off: float = 0  # in the error estimate, over epsilon dt ρ
    quartic_round_off: float = 0  # the same, over epsilon (dt ρ)⁴
    first_span: float = 0  # the first step times the fastest rate
    first_weight: float = 0  # of ρ in that rate
    longest_first: float = 0
    longest_forced: float = 0
    preparation_lasts: float = 0  # for so many steps of one length; zero if there is none
    has_restart: int = 0
    has_unmeasured: int = 0
    has_history: int = 0
    has_reviews: int = 0

    # Its stability. ρ is the spectral radius of what it treats explicitly.
    diffusion_radius: float = 0
    reaction_weight: float = 0  # of the reactions' radius in ρ
    paced: int = 0  # the number of the probe's reductions that concern transport
    stable_span: float = 0  # the greatest dt ρ
    stiff_span: float = 0  # beyond this dt ρ, most of a step's work goes into staying stable
    spans_at: int = 0  # the greatest dt ρ of each variant on offer; the first that fits is taken
    variants_at: int = 0
    offers: int = 0

    # What Python has set at its last review, and what calls for another
    longest: float = 0
    longest_for_history: float = 0
    longest_batch: int = 0
    steps_per_probe: int = 0
    lower_at: int = 0  # bounds on each of the probe's reductions
    upper_at: int = 0
    longest_unreviewed: float = 0

    # What Python has set at its last survey of the tiles at rest
    survey_due: float = 0  # no step goes beyond this time without another
    active_share: float = 0  # of the grid, which the steps compute
    resting_cells: float = 0

    # Tables
    species_at: int = 0
    species: int = 0
    tasks_at: int = 0  # addresses of TaskRecords, indexed [variant, task, turn]
    totals_at: int = 0  # the reductions of the last task
    probed_at: int = 0  # those of the last probe
    samples_at: int = 0
    samples: int = 0
    room_for_samples: int = 0

    # The span that is being crossed
    start: float = 0
    duration: float = 0
    earliest: float = 0
    latest: float = 0
    pause_at_steps: float = 0
    pause_at_cost: float = 0

    # As in ``Memory``
    steps: int = 0
    rejected: int = 0
    last_dt: float = 0
    next_dt: float = 0

    # The state of the loop
    cost: float = 0
    overhead: float = 0
    time: float = 0
    remaining: float = 0
    steps_left: int = 0
    dt: float = 0
    root_dt: float = 0
    low_draw: float = 0  # twice the steps, in two pieces
    high_draw: float = 0
    batch: int = 0
    offer: int = 0
    variant: int = 0
    turn: int = 0  # which of the two fields holds the state
    task: int = 0
    is_running: int = 0  # whether that task has been chosen, and is yet to run
    has_run: int = 0  # whether its reductions are yet to be read
    is_planned: int = 0
    has_begun: int = 0
    needs_probe: int = 0
    needs_restart: int = 0
    needs_sample: int = 0
    needs_pause: int = 0
    prepared_dt: float = 0
    uses: float = 0  # of that preparation
    unmeasured_left: int = 0
    attempts: int = 0
    remaining_before: float = 0  # at the last check for a stall
    probed_step: int = 0
    moved: float = 0  # since the last probe, in units of the size of the species that moves most
    sampled_time: float = 0
    cells: float = 0
    reaction_radius: float = 0
    transport_radius: float = 0
    radius: float = 0
    is_held_back: int = 0  # whether stability, not accuracy, set the last step
