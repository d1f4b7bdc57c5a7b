"""A reaction that switches at a density acts on the part of a cell that is past the threshold.

Read at the centres alone, such a switch makes fronts slow by an amount of order h. With g the
switch's margin and δg its change across the cell, that part is 1/2 + g/|δg|, between 0 and 1. The
term is what this adds to the reaction at the centre.
"""

from rdsim.discretisation.lowering import Lowering
from rdsim.discretisation.stencils import neighbour
from rdsim.discretisation.terms import Summand
from rdsim.model.expressions.switches import Switch, switches
from rdsim_kernels.terms import ZERO, Term, apply, finite, term, total
from rdsim_kernels.trees import Tree, leaves, rewrite, subtrees


def summands(lowering: Lowering) -> list[Summand]:
    found = []
    for species, reaction, *_ in lowering.shared["reaction"] if lowering.sampler.averages else ():
        parts = {
            switch.node: _part_past(lowering, switch)
            for switch in switches(reaction, "cell")
            if _is_smooth(lowering, switch.margin)
        }
        if parts:
            # A branch that is guarded against 0/0 has no value beyond its threshold.
            found.append(Summand(species, finite(_blended(reaction, parts) - reaction)))
    return found


def _is_smooth(lowering: Lowering, margin: Tree) -> bool:
    """Only species that diffuse have a slope within a cell."""
    used = {leaf[2] for leaf in leaves(margin) if leaf[:2] == ("cell", "state")}
    rows = [species.diffusion for species in lowering.scenario.species]
    diffuse = all(rows[i].get(i, ZERO) != ZERO for i in used)
    return bool(used) and diffuse and not switches(margin, "cell")


def _part_past(lowering: Lowering, switch: Switch) -> Term:
    dimensions, margin = len(lowering.grid.cells), term(switch.margin)

    def beside(axis: int, step: int) -> Term:
        def moved(node: Tree) -> Term | None:
            return neighbour(term(node), dimensions, axis, step) if node[0] == "cell" else None

        there = term(rewrite(margin, moved))
        inside = lowering.inside
        return there if inside is None else apply("where", moved(inside) or 0, there, margin)

    change = total(apply("abs", beside(a, 1) - beside(a, -1)) for a in range(dimensions)) * 0.5
    is_crossed = apply("lt", apply("abs", margin) * 2, change)
    return apply("where", is_crossed, margin / change + 0.5, switch.node)


def _blended(tree: Tree, parts: dict[Tree, Term]) -> Term:
    def rule(node: Tree) -> Tree | None:
        if node[0] != "where" or not parts.keys() & set(subtrees(node[1])):
            return parts.get(node)
        part, a, b = (_blended(operand, parts) for operand in node[1:])
        mixed = apply("where", apply("lt", apply("abs", part - 0.5), 0.5), b + part * (a - b), a)
        return apply("where", part, mixed, b)

    return term(rewrite(tree, rule))
