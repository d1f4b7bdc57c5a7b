"""Many members as one equation, on a grid with a further axis along which nothing moves.

That axis comes first, so neighbouring members share a vector, or a GPU's warp. A scalar that
differs between them becomes a map. The ordinary kernels, schemes and devices then serve.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.equation import Equation
from rdsim.discretisation.formulas import Formulas, interned
from rdsim.discretisation.sampling import Sampler
from rdsim.model.grid import Grid
from rdsim.model.scenario.model import Scenario
from rdsim.model.scenario.solver import SCHEMES
from rdsim.simulation.assembly import open_device, release
from rdsim.simulation.collapse import gathering
from rdsim.simulation.communicator import Communicator
from rdsim.simulation.problem import Choice
from rdsim.stepping.schemes import scheme_named
from rdsim.stepping.state import Breakdown, Memory
from rdsim.stepping.stepper import Stepper, Steps
from rdsim.studies.ensembles.members import START, Array, Group
from rdsim_kernels.cells import cell, scalar
from rdsim_kernels.fields import places
from rdsim_kernels.terms import Term
from rdsim_kernels.trees import Tree, is_leaf

LEAST_STACK = 8  # members: fewer would not fill a vector
_FAR_APART = 1e30  # the members' spacing, at which the axis adds nothing to a stencil's stiffness


def can_stack(scenario: Scenario, choice: Choice) -> bool:
    """Say whether a step reads nothing but nearby cells of the present state, and an
    axis is free.
    """
    kind = scenario.kind
    return (
        bool(choice.order)
        and len(choice.cells) < 3
        and SCHEMES[choice.scheme].is_local
        and choice.scheme != "imex"  # it solves for diffusion over the whole grid
        and not (kind.has_nonlocal or kind.has_delay or kind.has_events)
        and not (kind.has_cross_diffusion or gathering(scenario))
        and not any(species.noise and species.noise.length for species in scenario.species)
    )


@contextlib.contextmanager
def stack_stepper(group: Group, choice: Choice) -> Iterator[Stepper]:
    """Hold the stepper of a stack, at its start."""
    problem, equation = group.template.problem, stacked(group)
    start = np.broadcast_to(group.numbers[START], (equation.formulas.count, *equation.grid.shape))
    device, _ = open_device(problem, choice.but(cells=equation.grid.cells), Communicator(), 1)
    with contextlib.closing(device):
        steps = Steps(choice.tolerance, choice.dt, problem.time.interval)
        stepper: Stepper = scheme_named(choice.scheme)(equation, steps, device)
        stepper.watch = _refuse_backward if problem.scenario.kind.has_transport else None
        try:
            begin(stepper, start)
            yield stepper
        finally:
            release(stepper)


def begin(stepper: Stepper, start: Array) -> None:
    stepper.space.load([(slice(None), start)])
    stepper.memory = Memory()
    stepper.initialise()
    stepper.check_start()


def _refuse_backward(stepper: Stepper, time: float) -> None:
    """Whether a diffusivity has truly turned negative can only be told of a single member."""
    if stepper.statistics.pace.growth > 0:
        raise Breakdown(time, 0)


@dataclass(frozen=True)
class _StackedSampler(Sampler):
    """It only tells a stepper the shape and the habitat of the stack."""

    habitat: NDArray[np.bool_] | None = None

    @property
    def inside(self) -> NDArray[np.bool_] | None:
        return self.habitat


def stacked(group: Group) -> Equation:
    """Return the equation whose state is indexed [species, y, x, member]."""
    one, count = group.template.equation, len(group.members)
    assert one.stencil is not None
    grid = Grid(
        (count * _FAR_APART, *one.grid.size), (count, *one.grid.cells), (False, *one.grid.periodic)
    )
    scalars = group.all_of("scalar")
    varying = tuple(slot for slot, values in enumerate(scalars) if len(values) > 1)
    maps = [*group.all_of("map"), *(scalars[slot] for slot in varying)]
    marks = np.broadcast_to(group.numbers["observer's map", 0], grid.shape)
    habitat = None if one.sampler.inside is None else marks > 0
    scenario = group.members.unchecked(0, one.scenario)
    stiffest = [rates[np.abs(rates).argmax()] for rates in group.all_of("stiffness")]
    switches = np.unique(np.concatenate(group.all_of("switch")))
    return dataclasses.replace(
        one,
        sampler=_StackedSampler(scenario, grid, one.sampler.inputs, {}, habitat=habitat),
        stencil=dataclasses.replace(one.stencil, spacing=grid.spacing),
        formulas=_stacked_formulas(one.formulas, len(one.grid.cells), varying, len(one.maps)),
        scalars=tuple(float(values[0]) for values in scalars),
        maps=tuple(np.broadcast_to(values, grid.shape) for values in maps),
        stiffest_diffusion=np.reshape(stiffest, one.stiffest_diffusion.shape),
        weights=None,
        timetable=dataclasses.replace(one.timetable, known=tuple(switches[switches > 0].tolist())),
    )


@functools.lru_cache(maxsize=16)
def _stacked_formulas(
    formulas: Formulas, dimensions: int, varying: tuple[int, ...], maps: int
) -> Formulas:
    """Turn every offset by one axis, and read the varying scalars from further maps."""
    as_maps = {scalar(slot): cell("maps", maps + i) for i, slot in enumerate(varying)}
    done: dict[int, Term] = {}  # by identity, since the trees share most of their branches

    def turned(tree: Tree) -> Term:
        if id(tree) in done:
            return done[id(tree)]
        if tree[0] == "cell":
            offset = [0, 0, 0]
            for old, new in zip(places(dimensions), places(dimensions + 1)[1:], strict=True):
                offset[new] = tree[3][old]
            found = Term((*tree[:3], tuple(offset)))
        elif is_leaf(tree):
            found = as_maps.get(Term(tree), Term(tree))
        else:
            found = Term((tree[0], *map(turned, tree[1:])))
        return done.setdefault(id(tree), found)

    def within(part: Any) -> Any:
        """Turn the terms in a tuple of them, or of records that hold them."""
        if not isinstance(part, tuple) or not part:
            return part
        if isinstance(part[0], str):
            return turned(part)
        return getattr(part, "_make", tuple)(map(within, part))

    parts = {f.name: within(getattr(formulas, f.name)) for f in dataclasses.fields(formulas)}
    parts["constants"] = formulas.constants.difference(as_maps)
    return interned(Formulas(**parts))
