"""The kinds of term. Each is a function from a ``Lowering`` to a list of ``Summand``."""

from typing import NamedTuple

from rdsim_kernels.terms import ONE, Term


class Summand(NamedTuple):
    """``factor`` times ``value`` is added to the rate of a species.

    The factor is the same in all cells, so a scheme's step can be folded into it at no cost.
    """

    species: int
    value: Term
    factor: Term = Term(ONE)
    narrow: Term | None = None  # reads next neighbours only, and stands in for it in line solves
