"""The local kinetics."""

import math

from rdsim.discretisation.lowering import Lowering
from rdsim.discretisation.terms import Summand
from rdsim.model.expressions.linear import ZERO, minus, negated, plus
from rdsim.model.expressions.operators import DERIVATIVES
from rdsim.model.scenario.model import Scenario
from rdsim_kernels.trees import Tree, is_leaf, leaves, number, rewrite, subtrees


def summands(lowering: Lowering) -> list[Summand]:
    """Return the part of each source that has no derivative; beside ``SpectralTerms``, the
    kinetics.
    """
    sources = [local_and_rest(lowering.scenario, i)[0] for i in range(lowering.count)]
    if has_spectral_terms(lowering):
        sources = [species.reaction for species in lowering.scenario.species]
    found = [Summand(i, lowering.lower(floored(lowering, s), i)) for i, s in enumerate(sources)]
    lowering.shared["reaction"] = found
    return found


def has_spectral_terms(lowering: Lowering) -> bool:
    kind = lowering.scenario.kind
    return lowering.stencil is None and (kind.has_transport or kind.has_nonlocal)


def local_and_rest(scenario: Scenario, species: int) -> tuple[Tree, Tree]:
    """Return a source's terms without derivatives, and those with them."""

    def split(tree: Tree) -> tuple[Tree, Tree]:
        if all(leaf[0] not in DERIVATIVES for leaf in leaves(scenario.expand(tree))):
            return tree, ZERO
        if tree[0] == "neg":
            local, rest = split(tree[1])
            return negated(local), negated(rest)
        if tree[0] not in ("add", "sub"):
            return ZERO, tree
        local, rest = map(plus if tree[0] == "add" else minus, split(tree[1]), split(tree[2]))
        return local, rest

    return split(scenario.species[species].source)


def floored(lowering: Lowering, tree: Tree) -> Tree:
    """A population under a root counts as zero when just below it: so the root has a value, and a
    deficit cannot grow. Under a power that is whole at present, that floor is minus infinity.
    """
    floors: dict[Tree, Tree] = {
        ("species", j): ("max", lowering.add_scalar(0.0 if is_root else -math.inf), ("species", j))
        for j, is_root in under_roots(lowering.scenario, tree).items()
    }
    return rewrite(tree, floors.get)


def under_roots(scenario: Scenario, reaction: Tree) -> dict[int, bool]:
    """Return the populations under a power that some parameter values make a root, and
    if these do.
    """
    found: dict[int, bool] = {}
    for node in subtrees(reaction):
        if node[0] not in ("sqrt", "pow"):
            continue
        exponent = number(0.5) if node[0] == "sqrt" else node[2]
        value = scenario.constant(exponent)
        is_root = value is None or value % 1 != 0
        for leaf in sorted(leaves(node[1]), key=repr) if is_root or leaves(exponent) else ():
            if leaf[0] == "species" and not scenario.species[leaf[1]].signed:
                found[leaf[1]] = found.get(leaf[1], False) or is_root
    return found


def is_non_lipschitz(scenario: Scenario, species: int) -> bool:
    """Say whether a population's own rate has a part like u^p with p < 1, by which it
    can die out.
    """

    def powers(node: Tree) -> tuple[float, float]:
        """Return the power of u in the leading term as u tends to zero, and the least that is above
        0.
        """
        if is_leaf(node):
            return (1.0, 1.0) if node == ("species", species) else (0.0, math.inf)
        leading, positive = zip(*map(powers, node[1:]), strict=True)
        exponent = scenario.constant(node[2]) if node[0] == "pow" else None
        match node[0]:
            case "mul":
                lead = leading[0] + leading[1]
            case "div":
                lead = leading[0] - leading[1]
            case "pow" | "sqrt":
                lead = leading[0] * (0.5 if exponent is None else exponent)
            case "add" | "sub" | "neg" | "abs" | "sin" | "tan" | "tanh":
                lead = min(leading)
            case _:
                lead = 0.0
        return lead, lead if lead > 0 else min(positive)

    own = scenario.species[species]
    return bool(under_roots(scenario, own.reaction).get(species)) and powers(own.reaction)[1] < 1
