"""A wide stencil undershoots beside a jump, so the narrow one serves until the start has smoothed.

The stencil is α narrow + β (wide - narrow), in three phases. At first β is 0. Then it is above 1,
which takes back the narrow one's error, and then α and β are 1. Taking means has spread the start
as diffusion would, and α leaves that much out. For the linear part only the integrals of α and β
count. The reactions also feel that the jump was too wide at first, by an error of third order, so α
leaves out more until that is made up for, and gives it back in the second phase.
"""

from typing import NamedTuple

from rdsim.discretisation.lowering import TIME, Lowering
from rdsim.discretisation.stencils import Stencil
from rdsim.discretisation.terms import Summand
from rdsim.model.expressions.switches import switches
from rdsim_kernels.cells import scalar
from rdsim_kernels.terms import Term, apply


class _Phases(NamedTuple):
    """All are times, in units of h²/D."""

    first: float  # the end of that phase, after which the undershoot is a few millionths of a jump
    second: float
    lag: float  # the diffusion left out of the first
    spread: float  # that which the means stand for
    shortfall: float  # of the integral of β, which cancels the means' fourth cumulant too


_FROM_CELL_MEANS = _Phases(1, 5, 1 / 24, 1 / 24, 0)
# With this lag, u(1 - u) summed over a diffusing step has the right integral over time.
_FROM_SPLINE_MEANS = _Phases(0.3, 1, 0.185, 1 / 8, 1 / 8 + 1 / 80)


def starts_sharp(lowering: Lowering, species: int) -> bool:
    initial, sampler = lowering.scenario.species[species].initial, lowering.sampler
    if initial is None or not sampler.averages or lowering.scenario.kind.has_cross_diffusion:
        return False
    tree = lowering.scenario.expand(initial)
    return bool(switches(tree, "noise") or sampler.unresolved(tree))


def narrow_at_first(
    lowering: Lowering, stencil: Stencil, i: int, diffusivity: float
) -> list[Summand]:
    phases = _FROM_SPLINE_MEANS if lowering.sampler.starts_by_splines(i) else _FROM_CELL_MEANS
    widest, length = max(stencil.spacing), phases.second - phases.first
    ends = [end * widest**2 / (diffusivity or 1.0) for end in (phases.first, phases.second)]
    lowering.switch_times += ends
    is_before = [apply("lt", scalar(TIME), lowering.add_scalar(end)) for end in ends]

    def by_phase(*values: float) -> Term:
        first, second, last = map(lowering.add_scalar, values)
        return apply("where", is_before[0], first, apply("where", is_before[1], second, last))

    def second_phase(h: float) -> tuple[float, float]:
        """α and β along an axis."""
        share = (h / widest) ** 2
        alpha = 1 + share * (phases.lag - phases.spread) / length
        return alpha, (phases.second - share * phases.shortfall) / length

    found, w = [], stencil.weights
    narrow_k2 = Stencil(stencil.spacing).largest_k2
    alpha, beta = second_phase(widest)[0], second_phase(min(stencil.spacing))[1]
    beyond = (alpha - 1) * narrow_k2 + (beta - 1) * (stencil.largest_k2 - narrow_k2)
    lowering.add_stiffness(i, i, diffusivity * beyond)
    for index, (factor, _) in enumerate(stencil.parts(lowering.state[i])):
        h = (w[0] / factor) ** 0.5
        alpha, beta = second_phase(h)
        nearest = (
            1 - (h / widest) ** 2 * phases.lag / phases.first,
            alpha + beta * (w[0] - 1),
            w[0],
        )
        outer = [by_phase(0, beta * weight / nearest[1], weight / w[0]) for weight in w[1:]]
        part = stencil.parts(lowering.state[i], outer)[index][1]
        found.append(Summand(i, part, by_phase(*(diffusivity / h**2 * n for n in nearest))))
    return found
