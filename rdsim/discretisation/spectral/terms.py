"""An equation as the spectral method sees it.

A rate is a sum of *pieces*: chains of constant operators, each acting on a species or on a
*product*. A product is any formula that is worked out cell by cell, from *derived* fields; and
those are sums of pieces in turn. In div(u grad v), the slopes of v are derived fields, u times each
is a product, and the rate has one piece for each.

Between walls a field that is odd, such as a slope, goes to and from space by its mirror modes, and
so has its sign changed in every other cell. Each product is even or odd in those signs, so they
need never be undone.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from rdsim.discretisation.lowering import Lowering
from rdsim.discretisation.spectral.chains import SPATIAL, Axes, Chain, by_chain, is_constant_in
from rdsim.discretisation.terms.reaction import floored, has_spectral_terms
from rdsim.model.expressions.linear import ONE, ZERO, multiples, negated, plus, times
from rdsim.model.expressions.operators import all_leaves, operators_in
from rdsim.model.reflections import parity
from rdsim.model.scenario.model import Scenario
from rdsim_kernels.cells import cell
from rdsim_kernels.terms import Term, term, total
from rdsim_kernels.trees import Tree, leaves, rewrite

DERIVED = "derived"
UNIFORM = -1  # the source of a piece that is a constant: it counts as 1 in every mode
MOST_COUPLED_SPECIES = 3  # the propagators cost memory and time by the square of this
_MOST_CROSS_DIFFUSING = 6
_MOST_MULTIPLICATIONS = 128  # in a product of two propagators, where currents have several axes


class Piece(NamedTuple):
    chain: Chain
    factor: Term  # the same for all modes
    source: int  # the index of a species, or of a product
    is_product: bool = False


class Derived(NamedTuple):
    pieces: tuple[Piece, ...]
    mirrored: Axes  # on its way to space


class Product(NamedTuple):
    value: Term  # it reads the derived fields as the components of the array ``DERIVED``
    mirrored: Axes  # on its way back
    depth: int  # of the products within it

    @property
    def reads(self) -> list[int]:
        return sorted(leaf[2] for leaf in leaves(self.value) if leaf[:2] == ("cell", DERIVED))


@dataclass(frozen=True)
class SpectralTerms:
    """Like ``Formulas``, they hold no value of a parameter."""

    rates: tuple[tuple[Piece, ...], ...]
    products: tuple[Product, ...]
    derived: tuple[Derived, ...]
    symbols: tuple[int | str, ...]  # the axes of first derivatives, and the kernels
    currents: tuple[int, ...]  # the axes along which a piece of a rate may shift a species
    is_dealiased: bool


def may_couple(count: int, i: int, j: int, chain: Chain) -> bool:
    """Say whether the exponential takes the effect of species j on species i."""
    return i == j or count <= (_MOST_CROSS_DIFFUSING if chain.order else MOST_COUPLED_SPECIES)


def spectral_terms(lowering: Lowering) -> SpectralTerms | None:
    """Return None for finite differences, and where the reaction and the diffusion say it all."""
    return _Builder(lowering).terms() if has_spectral_terms(lowering) else None


class _Builder:
    def __init__(self, lowering: Lowering) -> None:
        self.lowering, self.scenario = lowering, lowering.scenario
        self.walls = frozenset(a for a, wraps in enumerate(lowering.grid.periodic) if not wraps)
        self.products: dict[Product, int] = {}
        self.derived: dict[Derived, int] = {}
        self.lowered: dict[Tree, Term] = {}
        self.currents: Axes = frozenset()

    def terms(self) -> SpectralTerms:
        scenario = self.scenario
        rates = tuple(
            tuple(self._pieces(scenario.expand(species.rate), rate_of=i))
            for i, species in enumerate(scenario.species)
        )
        groups = (*rates, *(field.pieces for field in self.derived))
        chains = [piece.chain for pieces in groups for piece in pieces]
        axes = sorted({axis for chain in chains for axis in chain.slopes})
        kernels = sorted({name for chain in chains for name in chain.kernels})
        return SpectralTerms(
            rates,
            tuple(self.products),
            tuple(self.derived),
            (*axes, *kernels),
            tuple(sorted(self.currents)),
            any(can_steepen(scenario, i) for i in range(len(rates))),
        )

    def _pieces(self, tree: Tree, rate_of: int | None = None) -> list[Piece]:
        pieces = []
        for chain, part in by_chain(tree, self.scenario).items():
            linear, rest = _linear_part(part, self.scenario)
            for factor, species in linear:
                if rate_of is None or self._takes_whole(rate_of, species[1], chain):
                    pieces.append(Piece(chain, self.lowering.lower(factor), species[1]))
                else:
                    rest = plus(rest, times(factor, species))
            constant, factor, rest = _up_to_constants(rest, is_constant_in(self.scenario))
            if constant != ZERO and not chain.order:
                size = self.lowering.add_scalar(math.sqrt(self.lowering.grid.count))
                value = self.lowering.lower(constant) * size
                pieces.append(Piece(chain._replace(is_mean=True), value, UNIFORM))
            if rest != ZERO:
                odd = frozenset(axis for axis in self.walls if parity(rest, axis))
                product = self._product(rest, odd if rate_of is None else chain.odd)
                pieces.append(Piece(chain, self.lowering.lower(factor), product, is_product=True))
        return pieces

    def _takes_whole(self, i: int, j: int, chain: Chain) -> bool:
        """A current that the exponential cannot take goes through space, as a product."""
        count, currents = self.lowering.count, self.currents | chain.odd
        work = 4 ** len(currents) * min(count, MOST_COUPLED_SPECIES) ** 3
        if chain.odd and (work > _MOST_MULTIPLICATIONS or not may_couple(count, i, j, chain)):
            return False
        self.currents = currents
        return True

    def _product(self, tree: Tree, mirrored: Axes) -> int:
        def derived(node: Tree) -> Tree | None:
            if node[:2] == ("cell", "state"):
                return self._field(("species", node[2]))
            return self._field(node) if node[0] in SPATIAL else None

        value = self.lowering.lower(rewrite(floored(self.lowering, tree), derived))
        product = Product(term(rewrite(value, derived)), mirrored, 0)
        fields, earlier = list(self.derived), list(self.products)
        inner = [p.source for d in product.reads for p in fields[d].pieces if p.is_product]
        product = product._replace(depth=max((earlier[p].depth + 1 for p in inner), default=0))
        return self.products.setdefault(product, len(self.products))

    def _field(self, leaf: Tree) -> Term:
        """Return one derived field for each way in which its pieces must be mirrored."""
        if leaf not in self.lowered:
            groups: dict[Axes, list[Piece]] = {}
            for piece in self._pieces(leaf):
                given = list(self.products)[piece.source].mirrored if piece.is_product else Axes()
                groups.setdefault(piece.chain.odd ^ given, []).append(piece)
            fields = (Derived(tuple(pieces), axes) for axes, pieces in groups.items())
            places = (self.derived.setdefault(field, len(self.derived)) for field in fields)
            self.lowered[leaf] = total(cell(DERIVED, place) for place in places)
        return self.lowered[leaf]


def _linear_part(tree: Tree, scenario: Scenario) -> tuple[list[tuple[Tree, Tree]], Tree]:
    return multiples(tree, lambda leaf: leaf[0] == "species", is_constant_in(scenario))


def _up_to_constants(tree: Tree, is_constant: Callable[[Tree], bool]) -> tuple[Tree, Tree, Tree]:
    """a, b and e in a + b e. What one species loses and another gains is then transformed once."""
    if is_constant(tree):
        return tree, ONE, ZERO
    if tree[0] == "neg":
        a, b, e = _up_to_constants(tree[1], is_constant)
        return negated(a), negated(b), e
    if tree[0] in ("add", "sub", "mul", "div"):
        (a, b, e), (c, d, f) = (_up_to_constants(part, is_constant) for part in tree[1:])
        if tree[0] == "sub":
            c, d = negated(c), negated(d)
        if tree[0] in ("add", "sub") and ZERO in (e, f):
            return (plus(a, c), d, f) if e == ZERO else (plus(a, c), b, e)
        if tree[0] == "mul" and ZERO in (e, f):
            return (times(a, c), times(a, d), f) if e == ZERO else (times(a, c), times(b, c), e)
        if tree[0] == "mul" and a == c == ZERO:
            return ZERO, times(b, d), times(e, f)
        if tree[0] == "div" and e != ZERO and a == ZERO:
            return (ZERO, ("div", b, c), e) if f == ZERO else (ZERO, b, ("div", e, tree[2]))
    return ZERO, ONE, tree


def is_spread(scenario: Scenario, index: int) -> bool:
    """Say whether a flux of the species follows its own gradient."""
    species = scenario.species[index]
    potentials = (flux.potential for flux in species.fluxes if flux.potential)
    return index in species.diffusion or any(
        ("species", index) in all_leaves(p) for p in potentials
    )


def can_steepen(scenario: Scenario, index: int) -> bool:
    """Say whether a product feeds the shortest waves as fast as any, so that aliases could build
    up.

    So it is with a current that varies, with slopes as factors, and with taxis where nothing
    spreads the species. Where a flux follows a gradient, diffusion outruns its aliases.
    """
    species, is_damped = scenario.species[index], is_spread(scenario, index)
    fluxes = (f.tree for f in species.fluxes if f.potential is None or not is_damped)
    parts = (part for f in fluxes for part in by_chain(scenario.expand(f), scenario).values())
    has_products = any(_linear_part(part, scenario)[1] != ZERO for part in parts)
    return has_products or bool(operators_in(species.source, ("slope",)))
