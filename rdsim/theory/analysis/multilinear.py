"""The second and third derivatives of whole right-hand sides, applied to plane waves.

The state u* + Σ εj aj exp(i kj·x + λj t), with εj² = 0, is put into the equations as they are
written. A value is then a *jet*: a coefficient for each subset of the εj, which is a plane wave
with the sums of their kj and λj. On it every operator is a factor. The coefficient of the whole
set is the multilinear form, exact to round-off for any mixture of fluxes, kernels and delays.
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rdsim.theory.analysis.family import Array, Complex, Family, Index
from rdsim_kernels.trees import (
    ARITHMETIC,
    COMPARISONS,
    Operations,
    Tree,
    array_operations,
    evaluate,
)

Jet = Complex  # indexed [subset, wave], where bit j of the subset stands for εj


class PlaneWaves(NamedTuple):
    """Disturbances a exp(i k·x + λt), one to a row."""

    amplitude: Complex  # (waves, species)
    vector: Array  # (waves, dimension)
    root: Complex


def multilinear_form(
    trees: Sequence[Tree],
    values: Mapping[Tree, Any],
    family: Family,
    at: Index,
    waves: Sequence[PlaneWaves],
) -> Complex:
    """Return the form of two or three ``waves``, in shape (waves, species); NaN at a kink.

    ``values`` gives the species, the parameters and the volume, as numbers or by state.
    """
    bits = (np.arange(2 ** len(waves))[:, None] >> np.arange(len(waves))) & 1
    vectors = np.tensordot(bits, [wave.vector for wave in waves], 1)
    roots = bits @ np.array([wave.root for wave in waves])
    lengths, known = np.linalg.norm(vectors, axis=-1), dict[Tree, Jet]()

    def constant(value: Any) -> Jet:
        jet = np.zeros(roots.shape, complex)
        jet[0] = value[at] if np.ndim(value) else value
        return jet

    def slope(jet: Jet, axis: int) -> Jet:
        return np.asarray(1j * vectors[..., axis] * jet)

    def leaf(node: Tree) -> Any:
        if node[0] in ("number", "parameter", "species"):
            jet = constant(node[1] if node[0] == "number" else values[node])
            for j, wave in enumerate(waves if node[0] == "species" else ()):
                jet[1 << j] = wave.amplitude[:, node[1]]
            return jet
        if node[0] == "delay":
            return jet_of(("species", node[1])) * np.exp(-roots * jet_of(node[2])[0])
        if node[0] == "slope":
            return slope(jet_of(node[2]), node[1])
        if node[0] == "divergence":
            return sum(
                slope(_product(jet_of(a), slope(jet_of(potential), axis)), axis)
                for (a, potential), axis in itertools.product(node[1], range(vectors.shape[-1]))
            )
        if node[0] == "near":
            return jet_of(node[2]) * family.kernels[node[1]].transform(at, lengths)
        volume = values[("volume",)] if node[0] == "integral" else 1.0
        return jet_of(node[1]) * (lengths == 0) * volume

    def jet_of(tree: Tree) -> Jet:
        return np.asarray(evaluate(tree, leaf, _OPERATIONS, known))

    with np.errstate(all="ignore"):
        return np.column_stack([jet_of(tree)[-1] for tree in trees])


@functools.cache
def _splittings(subsets: int) -> tuple[Index, Index, Index]:
    """Return each way to part each subset in two, and where each subset's ways begin."""
    pairs = [(whole, part) for whole in range(subsets) for part in range(subsets)]
    whole, part = np.array([pair for pair in pairs if pair[0] & pair[1] == pair[1]]).T
    return part, whole - part, np.searchsorted(whole, np.arange(subsets))


def _product(a: Jet, b: Jet) -> Jet:
    first, second, starts = _splittings(len(a))
    return np.add.reduceat(a[first] * b[second], starts)


def _smooth(derivatives: Callable[[Array], Sequence[Any]]) -> Callable[[Jet], Jet]:
    """Extend a function to jets, by Taylor's formula from its value and three derivatives."""

    def function(jet: Jet) -> Jet:
        value, *slopes = derivatives(jet[0].real)
        change, result = jet.copy(), np.zeros_like(jet)
        change[0], result[0] = 0.0, value
        powers = itertools.accumulate([change] * (len(jet).bit_length() - 1), _product)
        for order, (slope, power) in enumerate(zip(slopes, powers, strict=False), 1):
            # The root of an absent species has no slope, and needs none unless that is disturbed.
            result += np.where(power == 0, 0.0, slope * power / math.factorial(order))
        return result

    return function


def _raised(base: Jet, exponent: Any) -> Jet:
    factors = itertools.accumulate([exponent - j for j in range(3)], np.multiply, initial=1.0)
    return _smooth(
        lambda x: [np.where(c == 0, 0.0, c * x ** (exponent - j)) for j, c in enumerate(factors)]
    )(base)


def _power(base: Jet, exponent: Jet) -> Jet:
    if not exponent[1:].any():
        return _raised(base, exponent[0].real)
    return np.asarray(_OPERATIONS["exp"](_product(exponent, _OPERATIONS["log"](base))))


def _tangent(t: Array, sign: int) -> list[Array]:
    """Return the derivatives of tan (+1) or tanh (−1), from its value."""
    slope = 1 + sign * t**2
    return [t, slope, 2 * sign * t * slope, 2 * sign * slope * (1 + 3 * sign * t**2)]


def _switch(name: str) -> Callable[..., Jet]:
    def function(*jets: Jet) -> Jet:
        result = np.zeros_like(jets[0])
        result[0] = array_operations(np)[name](*(jet[0].real for jet in jets))
        return result

    return function


_absolute = _smooth(lambda x: [np.abs(x), x / np.abs(x), 0.0, 0.0])
_OPERATIONS: Operations = {
    **ARITHMETIC,
    **{name: _switch(name) for name in (*COMPARISONS, "heaviside")},
    "mul": _product,
    "div": lambda a, b: _product(a, _raised(b, -1.0)),
    "pow": _power,
    "sqrt": lambda a: _raised(a, 0.5),
    "exp": _smooth(lambda x: [np.exp(x)] * 4),
    "log": _smooth(lambda x: [np.log(x), 1 / x, -1 / x**2, 2 / x**3]),
    "sin": _smooth(lambda x: [np.sin(x), np.cos(x), -np.sin(x), -np.cos(x)]),
    "cos": _smooth(lambda x: [np.cos(x), -np.sin(x), -np.cos(x), np.sin(x)]),
    "tan": _smooth(lambda x: _tangent(np.tan(x), 1)),
    "tanh": _smooth(lambda x: _tangent(np.tanh(x), -1)),
    "abs": _absolute,
    "min": lambda a, b: np.where(a[0] == b[0], a - _absolute(a - b), np.where(a[0] < b[0], a, b)),
    "max": lambda a, b: np.where(a[0] == b[0], a + _absolute(a - b), np.where(a[0] > b[0], a, b)),
    "where": lambda condition, a, b: np.where(condition[0] != 0, a, b),
}
