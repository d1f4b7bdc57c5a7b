"""What noise alone does to a cell in a short time. Each rule keeps the mean exactly."""

from collections.abc import Sequence
from typing import NamedTuple

from rdsim.discretisation.formulas import Formulas, Slots
from rdsim.discretisation.terms.noise import Forcing
from rdsim.model.expressions.derivatives import derivative
from rdsim_kernels.cells import CellKernel, cell, kernel
from rdsim_kernels.chance import SLOTS, draw
from rdsim_kernels.terms import ZERO, Term, Vector, apply, finite, term
from rdsim_kernels.trees import Tree, leaves, rewrite

CORRELATED = "correlated"  # the name of the array of such noise
_STREAMS = 3  # set aside for each species


class RandomNumbers(NamedTuple):
    normal: Term
    uniform: Term


def streams(forcing: Forcing) -> range:
    """Return the streams of the normal fields that correlated noise needs.

    Two of them make a uniform one.
    """
    first = _STREAMS * forcing.species
    return range(first, first + (_STREAMS if forcing.is_demographic else 1))


class NoiseIncrements:
    """Their scalars are ``root``, the root of the time that an increment spans, and ``drawing``."""

    def __init__(self, formulas: Formulas, slots: Slots) -> None:
        self._formulas, self._numbers, used = formulas, {}, 0
        self.root, (self._root,) = slots.take(1)
        self.drawing, _ = slots.take(SLOTS)
        for forcing in formulas.noise:
            own, slot = streams(forcing), self.drawing.start
            if forcing.is_white:
                numbers = RandomNumbers(
                    draw("normal", own[0], slot), draw("uniform", own[0] + 1, slot)
                )
            else:
                first, second, third = (cell(CORRELATED, used + i) for i in range(_STREAMS))
                numbers = RandomNumbers(
                    first, apply("exp", (second * second + third * third) * -0.5)
                )
                used += len(own)
            self._numbers[forcing.species] = numbers

    @property
    def depend_on_order(self) -> bool:
        """Whether one species' noise depends on another that has noise."""
        state, noise = self._formulas.state, self._formulas.noise
        return any(state[b.species] in leaves(a.factor) for a in noise for b in noise if a is not b)

    def first_order(self, values: Vector) -> list[Term]:
        """The factors are those of the state, as in the textbook's Euler-Maruyama scheme."""
        noisy_values = list(values)
        for forcing in self._formulas.noise:
            i, size = forcing.species, forcing.spread * self._root
            if forcing.is_demographic:
                noisy_values[i] = self._demographic(forcing, values, with_skew=False)
            else:
                noisy_values[i] = values[i] + (forcing.factor * size) * self._numbers[i].normal
        return self._within(noisy_values)

    def second_order(self, values: Vector, backwards: bool = False) -> list[Term]:
        """Take one species after another.

        Increments in the two directions by turns keep the order.
        """
        noisy_values = list(values)
        for forcing in self._formulas.noise[:: -1 if backwards else 1]:
            rule = self._demographic if forcing.is_demographic else self._platen
            noisy_values[forcing.species] = rule(forcing, noisy_values)
        return self._within(noisy_values)

    def rate_kernel(self) -> CellKernel | None:
        """Return a kernel for the fastest rate at which multiplicative noise, if any, widens a
        difference.
        """
        formulas, rate = self._formulas, term(0)
        for forcing in formulas.noise:
            own = formulas.state[forcing.species]
            if own in leaves(forcing.factor) and not forcing.is_demographic:
                slope = derivative(forcing.factor, own) * forcing.spread
                rate = apply("max", rate, finite(slope * slope))
        if rate == ZERO:
            return None
        # A kernel must read some field, though the slope may be the same in all cells.
        return kernel([("max", formulas.within(rate)), ("max", formulas.state[0])])

    def _platen(self, forcing: Forcing, values: Vector) -> Term:
        """Return the increment of weak order 2 and strong order 1 (Kloeden and Platen, 1992,
        section 15.1).
        """
        i, size = forcing.species, forcing.spread * self._root
        u, z = values[i], self._numbers[i].normal
        middle = self._factor(forcing, values)
        if self._formulas.state[i] not in leaves(forcing.factor):
            return u + (middle * size) * z
        above, below = (
            self._factor(forcing, [*values[:i], support, *values[i + 1 :]])
            for support in (u + middle * size, u - middle * size)
        )
        return u + (size * 0.25) * (
            (above + below + middle * 2) * z + (above - below) * (z * z - 1)
        )

    def _demographic(self, forcing: Forcing, values: Vector, with_skew: bool = True) -> Term:
        """Never negative, and with the exact mean and variance of Feller's diffusion.

        With ψ the variance over the squared mean, u becomes a quadratic in a normal number while
        ψ ≤ 2; beyond that the cell is emptied, or else gets a multiple of that number's square.
        The idea is that of Andersen's QE scheme (2008). The right skew costs a division.
        """
        u, (z, uniform) = values[forcing.species], self._numbers[forcing.species]
        size = forcing.spread * self._root
        quantum = self._factor(forcing, values) * (size * size)  # ψ u
        # Any share from (1 - √(1 - ψ/2))/ψ, which makes a perfect square, up to 1/2 will do.
        psi = quantum / u
        curve = quantum * (psi * (psi * (3 / 64) + 1 / 32) + 1 / 4 if with_skew else 1 / 2)
        slope = apply("sqrt", apply("abs", quantum * u - curve * curve * 2))
        many = apply("abs", z * (curve * z + slope) + (u - curve))
        survives = apply("lt", uniform * (u + quantum), u * 3)
        few = apply("where", survives, (u + quantum) * (z * z * (1 / 3)), 0)
        noisy_values = apply("where", apply("le", quantum, u * 2), many, few)
        return apply("where", apply("lt", 0, u), noisy_values, u)

    def _factor(self, forcing: Forcing, values: Vector) -> Term:
        replaced: dict[Tree, Tree] = dict(zip(self._formulas.state, values, strict=True))
        return term(rewrite(forcing.factor, replaced.get))

    def _within(self, values: Sequence[Term]) -> list[Term]:
        noisy = self._numbers.keys()
        return [self._formulas.within(u) if i in noisy else u for i, u in enumerate(values)]
