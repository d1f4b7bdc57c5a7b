"""Check the ``[observables]`` of a scenario: further numbers to record at each time.

Each becomes a tree whose leaves are parameters, the time, ``("integral", e)`` and
``("point", place, e)``. No ``e`` holds another such leaf, so one pass over the state finds all.
"""

import functools
import itertools
from typing import Any

from rdsim.base.errors import InputError
from rdsim.model.expressions.linear import ONE, negated, plus, times
from rdsim.model.expressions.operators import operators_in
from rdsim.model.expressions.tokens import is_name
from rdsim.model.scenario.model import AXES, Domain
from rdsim.model.scenario.values import STATE, Vocabulary, as_table
from rdsim.model.trace import columns_of
from rdsim_kernels.trees import Tree, is_leaf, leaves, rewrite

MAX_OBSERVABLES = 64
_MAX_POWER = 4  # of a bracket that is multiplied out, which is enough for a kurtosis
_MAX_PRODUCTS = 256  # that it may have then
_SUMS = ("mean", "integral")
_LOCAL = (*STATE, "equilibrium")

# Pairs of a factor that is one number at each time, and one that varies in space.
_Products = list[tuple[Tree, Tree]]


def read_observables(
    value: Any, species: list[str], domain: Domain | None, words: Vocabulary
) -> dict[str, Tree]:
    entries = as_table(value, "observables")
    if len(entries) > MAX_OBSERVABLES:
        raise InputError(
            f"observables: {len(entries)} are given and the limit is {MAX_OBSERVABLES}. Use fewer."
        )
    found = {}
    for name, entry in entries.items():
        key = f"observables.{name}"
        if not is_name(name) or name in (*columns_of(species), *species, *AXES):
            raise InputError(
                f"{key}: this cannot name a column. Use letters, digits and _, and a name that no "
                "species, coordinate or column of the series has."
            )
        read = _at_point if isinstance(entry, dict) else _over_habitat
        found[name] = read(entry, key, domain, words)
    return found


def _at_point(entry: dict[str, Any], key: str, domain: Domain | None, words: Vocabulary) -> Tree:
    if as_table(entry, key, ("of", "at")).keys() != {"of", "at"}:
        raise InputError(f'{key}: give both what and where, as in {{ of = "u", at = [10, 20] }}.')
    if domain is None:
        raise InputError(f"{key}.at: the scenario has no domain. Add one, or give a formula alone.")
    given = entry["at"] if isinstance(entry["at"], list) else [entry["at"]]
    if len(given) != len(domain.size):
        raise InputError(
            f"{key}.at: got {len(given)} coordinates, but domain.size has {len(domain.size)}. "
            "Give one for each axis."
        )
    place = []
    for axis, value, low, length in zip(AXES, given, domain.origin, domain.size, strict=False):
        coordinate = words.real(value, f"{key}.at")
        if abs(coordinate - low - length / 2) > length / 2 * (1 + 1e-9):
            raise InputError(
                f"{key}.at: {axis} = {coordinate:g} is outside the domain. Give {low:g} to "
                f"{low + length:g}."
            )
        place.append(coordinate - low)
    return ("point", tuple(place), words.tree(entry["of"], f"{key}.of", _LOCAL))


def _over_habitat(entry: Any, key: str, domain: Domain | None, words: Vocabulary) -> Tree:
    tree = words.tree(entry, key, (*_LOCAL, *_SUMS))
    outside = (leaf for leaf in leaves(tree) if leaf[0] not in _SUMS)
    if any(words.kinds_of(leaf) - {"time", "equilibrium"} for leaf in outside):
        if domain is not None:
            raise InputError(
                f"{key}: this varies in space, and an observable is one number at each time. Put "
                'it in integral(...) or mean(...), or name a place: { of = "u", at = [10, 20] }.'
            )
        tree = rewrite(tree, lambda node: ("mean", node) if node[0] == "species" else None)
    return _unnested(tree, key)


def _unnested(tree: Tree, key: str) -> Tree:
    """Take inner sums out of outer ones, as mean((u − mean(u))²) = mean(u²) − mean(u)²."""

    def by_integrals(node: Tree) -> Tree | None:
        if node[0] not in _SUMS:
            return None
        parts = [times(outer, ("integral", inner)) for outer, inner in _products(node[1], key)]
        integral = functools.reduce(plus, parts)
        return ("div", integral, ("integral", ONE)) if node[0] == "mean" else integral

    return rewrite(tree, by_integrals)


def _products(tree: Tree, key: str) -> _Products:
    """Write a tree as a sum of products, in which only the first factors hold sums."""
    if not operators_in(tree):
        return [(ONE, tree)]
    if is_leaf(tree) or all(leaf[0] in _SUMS for leaf in leaves(tree)):
        return [(_unnested(tree, key), ONE)]
    operation, parts = tree[0], [_products(operand, key) for operand in tree[1:]]
    if operation in ("add", "sub", "neg"):
        last = parts[-1] if operation == "add" else [(negated(a), b) for a, b in parts[-1]]
        return last if operation == "neg" else parts[0] + last
    if operation == "div" and len(parts[1]) == 1:
        return [(("div", a, parts[1][0][0]), ("div", b, parts[1][0][1])) for a, b in parts[0]]
    if operation == "pow" and tree[2] in [("number", n) for n in range(1, _MAX_POWER + 1)]:
        operation, parts = "mul", parts[:1] * int(tree[2][1])
    found = list(itertools.islice(itertools.product(*parts), _MAX_PRODUCTS + 1))
    if operation != "mul" or len(found) > _MAX_PRODUCTS:
        raise InputError(
            f"{key}: inside a mean or an integral, another one may be added, multiplied or divided "
            "by, as in mean((u - mean(u))^2). Work this one out from run.fields instead."
        )
    return [
        (
            functools.reduce(times, (a for a, _ in pairs)),
            functools.reduce(times, (b for _, b in pairs)),
        )
        for pairs in found
    ]
