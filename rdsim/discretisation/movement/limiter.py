"""A species' density at a face, as seen from one cell.

It is that of the parabola through three cells, which makes a carried flux of third order, within
the bounds of Koren's limiter, which make no new extremum. Those bounds alone would flatten every
smooth peak, so they are widened where the curvature is alike in three cells running. A population
is also kept between zero and twice the cell's own density, so a cell loses in proportion to what
it holds.
"""

from rdsim.discretisation.movement.shifting import size
from rdsim_kernels.terms import Term, apply, term

_SLACK = 0.5  # of the curvature. A parabola needs a third
_ALIKE = 2.0  # curvatures in a higher ratio are those of a front's shoulder, which would overshoot
# Of the density. Round-off in a uniform state must not switch the limiter, or its Jacobian.
_UNSEEN = 1e-10


def _least(a: Term, b: Term) -> Term:
    """One instruction, unlike "min", which passes on a NaN: here the density itself does that."""
    return apply("where", apply("lt", b, a), b, a)


def _most(a: Term, b: Term) -> Term:
    return apply("where", apply("lt", a, b), b, a)


def slack(density: Term, curvatures: list[Term]) -> Term:
    """Return the amount by which the bounds are widened, given the second differences in and beside
    the cell.
    """
    before, here, after = curvatures
    low, high = _least(_least(before, after), here), _most(_most(before, after), here)
    convex, concave = low * _ALIKE - high, low - high * _ALIKE
    return _most(_most(convex, concave) * _SLACK, size(density) * _UNSEEN)


def at_face(density: Term, behind: Term, ahead: Term, room: Term, signed: bool) -> Term:
    """``behind`` and ``ahead`` are the rises into the cell and out of it, towards the face."""
    zero = term(0)
    low, high = _least(_most(behind, ahead), zero) - room, _most(_least(behind, ahead), zero) + room
    if not signed:
        low, high = _most(low, -size(density)), _least(high, size(density))
    # In a tie the first operand gives the slope: so a state of zeros has the parabola's Jacobian.
    return density + _least(_most(ahead * (1 / 3) + behind * (1 / 6), low), high)
