"""The ground within a cell as a few kinds of ground, each with its share of the cell.

The ground of a rate is whatever in it is given in space. Where a rate is a sum of such factors
times functions of the state, the factors' means give its mean. Otherwise, as in u/(K + u), its mean
is taken over the kinds of ground, and their differences are also what averaging leaves out.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from rdsim.discretisation.averages import Nodes, Quadrature
from rdsim.discretisation.boxes import cached_by_tree
from rdsim.model.expressions.linear import ONE, ZERO, negated, plus, times
from rdsim_kernels.trees import Tree, is_leaf, leaves, rewrite

Array = NDArray[np.float64]

KINDS = 4  # of ground in a cell; they are exact for three classes, and for most sets of four
_MOST_PRODUCTS = 32  # into which a rate is multiplied out
_SCALES = 12  # halvings of a cell, down to which the size of its features is measured
_ROUND_OFF = 1e-12  # of a value: a spread below this is none
_FIXED = ("parameter", "coordinate", "file", "equilibrium", "noise")  # leaves that never change


@cached_by_tree
def is_fixed(tree: Tree) -> bool:
    return all(leaf[0] in _FIXED for leaf in leaves(tree))


@cached_by_tree
def is_spatial(tree: Tree) -> bool:
    return any(leaf[0] in ("coordinate", "file") for leaf in leaves(tree))


def replace_ground(tree: Tree, rule: Callable[[Tree], Tree]) -> Tree:
    """Replace the largest parts that are given in space.

    A divisor is taken as its reciprocal, and a condition as the share of ground that meets it.
    """

    def replaced(node: Tree) -> Tree | None:
        if is_fixed(node):
            return rule(node) if is_spatial(node) else node
        if node[0] == "div" and is_fixed(node[2]) and is_spatial(node[2]):
            return ("mul", rewrite(node[1], replaced), rule(("div", ONE, node[2])))
        if node[0] == "where" and is_fixed(node[1]) and is_spatial(node[1]):
            share = rule(("where", node[1], ONE, ZERO))
            on, off = (rewrite(branch, replaced) for branch in node[2:])
            blend = ("add", off, ("mul", share, ("sub", on, off)))
            return ("where", share, ("where", ("lt", share, ONE), blend, on), off)
        return None

    return rewrite(tree, replaced)


@cached_by_tree
def ground_of(tree: Tree) -> tuple[Tree, ...]:
    found: dict[Tree, Tree] = {}
    replace_ground(tree, lambda part: found.setdefault(part, part))
    return tuple(found)


def as_products(tree: Tree, is_uneven: Callable[[Tree], bool]) -> dict[Tree, Tree] | None:
    """Return a tree as a sum of uneven ground times the rest, by the rest; or None if it is not."""
    if not any(map(is_uneven, ground_of(tree))):
        return {tree: ONE}
    if is_fixed(tree):
        return {ONE: tree}
    if is_leaf(tree) or tree[0] not in ("add", "sub", "neg", "mul", "div", "where"):
        return None
    if tree[0] == "where" and not is_fixed(tree[1]):
        return None
    operands = tree[2:] if tree[0] == "where" else tree[1:]
    parts = [as_products(operand, is_uneven) for operand in operands]
    if parts[0] is None or parts[-1] is None:
        return None
    first, last = list(parts[0].items()), list(parts[-1].items())
    match tree[0]:
        case "add":
            pairs = first + last
        case "sub" | "neg":
            pairs = first * (tree[0] == "sub") + [(negated(rest), g) for rest, g in last]
        case "mul":
            pairs = [(times(a, b), times(g, h)) for a, g in first for b, h in last]
        case "div" if len(last) == 1:
            pairs = [(_over(a, last[0][0]), _over(g, last[0][1])) for a, g in first]
        case "where":
            pairs = [(rest, ("where", tree[1], g, ZERO)) for rest, g in first]
            pairs += [(rest, ("where", tree[1], ZERO, g)) for rest, g in last]
        case _:
            return None
    found: dict[Tree, Tree] = {}
    for rest, ground in pairs:
        found[rest] = plus(found.get(rest, ZERO), ground)
    return found if len(found) <= _MOST_PRODUCTS else None


def _over(numerator: Tree, denominator: Tree) -> Tree:
    return numerator if denominator == ONE else ("div", numerator, denominator)


class Mixture(NamedTuple):
    """The kinds of ground in the cells where some trees vary. Arrays end in [cell].

    Attributes:
        cells: The flat indices.
        shares: Of each kind in the cell's own ground, by [kind].
        values: The trees' means over each kind, by [tree, kind].
        places: The centroid of each kind, from the cell's centre, by [axis, kind].
        variances: Of the trees within the cell, by [tree].
        beyond_barrier: How far each mean would move if ground behind a barrier counted, by [tree].
        squared_length: Over the diffusivity, the time in which diffusion evens out the variation.
    """

    cells: NDArray[np.int64]
    shares: Array
    values: Array
    places: Array
    variances: Array
    beyond_barrier: Array
    squared_length: Array

    @property
    def means(self) -> Array:
        return self.mean_of(self.values)

    def of_cells(self, index: Any) -> "Mixture":
        return Mixture._make(array[..., index] for array in self)

    def mean_of(self, values: Array) -> Array:
        """Return the mean over the kinds of values indexed [..., kind, cell]."""
        return np.asarray((self.shares * values).sum(axis=-2))

    def variance_of(self, values: Array) -> Array:
        return self.mean_of((values - self.mean_of(values)[..., None, :]) ** 2)


@np.errstate(all="ignore")
def mixture_of(
    rule: Quadrature,
    counts: Callable[[Nodes], Any] = lambda nodes: 1.0,
    every: int = 1,
    wanted: Callable[[Any, Array], Any] = lambda cells, variances: True,
) -> Mixture:
    """Sort the nodes that ``counts`` picks out, in ``every`` nth tile of a raster.

    A cell is left out if it is not ``wanted``, unless it has other ground behind a barrier.
    """
    batches = itertools.chain(rule.in_pixels(every), rule.in_parts())
    found = [
        m for nodes in batches if (m := _sorted_into_kinds(rule, nodes, counts(nodes), wanted))
    ]
    if not found:
        trees, axes = len(rule.trees), len(rule.shape)
        shapes = [(KINDS,), (trees, KINDS), (axes, KINDS), (trees,), (trees,), ()]
        return Mixture(np.empty(0, int), *(np.empty((*shape, 0)) for shape in shapes))
    whole = Mixture._make(np.concatenate(arrays, axis=-1) for arrays in zip(*found, strict=True))
    # A cell that both a raster and a formula divide comes twice, and the formula's nodes hold.
    last = len(whole.cells) - 1 - np.unique(whole.cells[::-1], return_index=True)[1]
    return whole.of_cells(last)


def _sorted_into_kinds(
    rule: Quadrature, nodes: Nodes, counted: Any, wanted: Callable[[Any, Array], Any]
) -> Mixture | None:
    """Split each cell's nodes twice at the mean of the tree that varies most among them."""
    values, inside = [nodes.of(tree) for tree in rule.trees], rule.weights_at(nodes)
    means = np.array([nodes.mean(v, inside * counted) for v in values])
    beyond = 0 * means if np.all(counted) else [nodes.mean(v, inside) for v in values] - means
    squares = ((v - mean[nodes.owners]) ** 2 for v, mean in zip(values, means, strict=True))
    variances = np.array([nodes.mean(square, inside * counted) for square in squares])
    is_mixed = (variances > (_ROUND_OFF * means) ** 2).any(axis=0) & wanted(nodes.boxes, variances)
    is_mixed |= (np.abs(beyond) > _ROUND_OFF * np.abs(means)).any(axis=0)
    is_mixed &= np.isfinite(means).all(axis=0)
    if not is_mixed.any():
        return None
    weights = nodes.weights * inside * counted * is_mixed[nodes.owners]
    used = (weights > 0) & ~np.isnan(sum(values))

    def at_used(arrays: Sequence[Any]) -> NDArray[Any]:
        return np.array([np.broadcast_to(array, used.shape)[used] for array in arrays])

    cells, means = nodes.boxes[is_mixed], means[:, is_mixed]
    owners = (np.cumsum(is_mixed) - 1)[at_used([nodes.owners])[0]]
    weights = at_used([weights])[0]
    weights /= np.bincount(owners, weights)[owners]
    gaps = at_used(values) - means[:, owners]
    places = at_used(nodes.points) - rule.centres_of(cells)[:, owners]
    variances = variances[:, is_mixed]
    scaled, kinds = np.nan_to_num(gaps / np.sqrt(variances)[:, owners]), owners
    for count in (len(cells), 2 * len(cells)):
        shares = np.bincount(kinds, weights, count)
        left = scaled - (_totals(kinds, weights * scaled, count) / shares)[:, kinds]
        widest = _totals(kinds, weights * left**2, count).argmax(axis=0)
        kinds = 2 * kinds + (left[widest[kinds], np.arange(len(kinds))] > 0)
    shares = np.bincount(kinds, weights, KINDS * len(cells))

    def by_kind(of: Array) -> Array:
        found = np.nan_to_num(_totals(kinds, weights * of, len(shares)) / shares)
        return found.reshape(len(of), len(cells), KINDS).swapaxes(1, 2)

    return Mixture(
        cells,
        np.asarray(shares, float).reshape(-1, KINDS).T,
        means[:, None] + by_kind(gaps),
        by_kind(places),
        variances,
        np.nan_to_num(beyond[:, is_mixed]),
        _squared_lengths(owners, weights, scaled, places, rule.halves, len(cells)),
    )


def _totals(groups: NDArray[np.int64], rows: Array, count: int) -> Array:
    return np.array([np.bincount(groups, row, count) for row in rows], float)


def _squared_lengths(
    owners: NDArray[np.int64],
    weights: Array,
    gaps: Array,
    places: Array,
    halves: Sequence[float],
    count: int,
) -> Array:
    """Return the mean of ℓ²/12d over the scales ℓ of a Haar series, weighted by their variance.

    Diffusion answers a step across a box of width ℓ as if it relaxed at the rate 12 D/ℓ², and
    steps along all d axes at once d times as fast. Steps that alternate from box to box relax four
    times as fast again, so within a cell the rate is taken to be twice that of a lone box.
    """
    scales = int(np.clip(2 - np.log2(np.quantile(weights, 0.01)) / len(halves), 1, _SCALES))
    digits = (places / np.array(halves)[:, None] + 1) * 2 ** (scales - 1)
    keys, digits = owners, digits.astype(int).clip(0, 2**scales - 1)
    for scale, along in itertools.product(reversed(range(scales)), digits):
        keys = 2 * keys + (along >> scale & 1)
    order = np.argsort(keys, kind="stable")
    keys, owners, weights, gaps = keys[order], owners[order], weights[order], gaps[:, order]
    whole = np.bincount(owners, (weights * gaps**2).sum(axis=0), count)
    seen, found, width = np.zeros(count), np.zeros(count), 2 * max(halves)
    for scale in reversed(range(scales)):
        starts = np.flatnonzero(np.diff(keys >> scale * len(halves), prepend=-1))
        sums = np.add.reduceat(weights * gaps, starts, axis=1)
        squares = (sums**2).sum(axis=0) / np.add.reduceat(weights, starts)
        now: Any = np.bincount(owners[starts], squares, count)
        found += (now - seen) * width**2 / (1 if scale == scales - 1 else 2)
        seen, width = now, width / 2
        if len(starts) == len(keys):
            break
    found += (whole - seen).clip(min=0) * width**2 / 2
    return np.where(whole > 0, found / whole, 4 * max(halves) ** 2) / (12 * len(halves))
