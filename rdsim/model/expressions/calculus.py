"""What the operators of an equation mean: vectors, their divergence, and delayed expressions."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field

from rdsim.model.expressions.linear import multiples, plus
from rdsim.model.expressions.operators import all_leaves, laplacian, operators_in, rewrite_within
from rdsim_kernels.trees import Tree, leaves, number, rewrite

AXES = ("x", "y", "z")
DERIVATIVE_ARITY = dict.fromkeys(("laplacian", "div", "grad", "ddx", "ddy", "ddz"), 1)
REMOTE_ARITY = {"mean": 1, "integral": 1, "delay": 2}
_USE_OF_GRADIENTS = (
    "a gradient is a vector. Scale it and add others to it inside div(...), multiply two for "
    "their dot product, or take one part of it by ddx(...)"
)


class Meaningless(Exception):
    """A meaningless operation. The message has cause and fix; the parser adds key and place."""


@dataclass(frozen=True)
class Calculus:
    """The operators that an expression may use.

    Attributes:
        functions: The number of arguments of each, by its name.
        axes: Of the domain.
        kernels: The names among ``functions`` that are weighted means.
        varying: The definitions of the parameters that are not one number.
    """

    functions: Mapping[str, int] = field(default_factory=dict)
    axes: int = len(AXES)
    kernels: tuple[str, ...] = ()
    varying: Mapping[Tree, Tree] = field(default_factory=dict)

    @property
    def has_derivatives(self) -> bool:
        return "grad" in self.functions or "laplacian" in self.functions

    def applied(self, name: str, *arguments: Tree) -> Tree:
        of = arguments[0]
        if name == "div" and name not in self.kernels:
            return _divergence(of)
        check_scalar(*arguments)
        if name in self.kernels:
            return ("near", name, of)
        if name.startswith("dd"):
            return self._slope(name[2], of)
        if name == "delay":
            return self._delayed(of, arguments[1])
        return laplacian(of) if name == "laplacian" else ({"grad": "gradient"}.get(name, name), of)

    def combined(self, operation: str, *operands: Tree) -> Tree:
        """Return an ordinary operation, whose operands may be vectors."""
        vectors = [self.has_derivatives and _is_vector(operand) for operand in operands]
        first, last = operands[0], operands[-1]
        if operation == "mul" and all(vectors):
            return self._dot(first, last)
        if operation == "pow" and last == number(2) and vectors[0]:
            return self._dot(first, first)
        if operation == "abs" and vectors[0]:
            return ("sqrt", self._dot(first, first))
        if operation == "pow" and last == number(2) and first[0] == "sqrt":
            # The square of a gradient's length has a slope where the length itself has none.
            return first[1] if operators_in(first, ("slope",)) else (operation, *operands)
        is_sum = operation in ("add", "sub", "neg") and all(vectors)
        is_scaled = operation == "mul" or (operation == "div" and not vectors[1])
        if any(vectors) and not (is_sum or is_scaled):
            raise Meaningless(_USE_OF_GRADIENTS)
        return (operation, *operands)

    def _slope(self, axis: str, of: Tree) -> Tree:
        if axis not in AXES[: self.axes]:
            raise Meaningless(
                f"a domain with {self.axes} dimension(s) has no {axis} to differentiate along. "
                "Add a length to domain.size, or drop the term"
            )
        return ("slope", AXES.index(axis), of)

    def _dot(self, a: Tree, b: Tree) -> Tree:
        def along(axis: int, vector: Tree) -> Tree:
            return rewrite(vector, lambda n: ("slope", axis, n[1]) if n[0] == "gradient" else None)

        products = [("mul", along(axis, a), along(axis, b)) for axis in range(self.axes)]
        return functools.reduce(plus, products)

    def _delayed(self, tree: Tree, tau: Tree) -> Tree:
        if any(leaf[0] != "parameter" or leaf in self.varying for leaf in all_leaves(tau)):
            raise Meaningless(
                "a delay must be the same everywhere and always. Give a number, or an expression "
                "of parameters that are numbers"
            )

        def earlier(node: Tree) -> Tree | None:
            if node in self.varying:
                return rewrite_within(self.varying[node], earlier)
            if node[0] == "species":
                return ("delay", node[1], tau)
            if node[0] == "delay":
                return ("delay", node[1], plus(node[2], tau))
            return ("sub", node, tau) if node[0] == "time" else None

        return rewrite_within(tree, earlier)


def check_scalar(*trees: Tree) -> None:
    if any(map(_is_vector, trees)):
        raise Meaningless(_USE_OF_GRADIENTS)


def _is_vector(tree: Tree) -> bool:
    return any(leaf[0] == "gradient" for leaf in leaves(tree))


def _divergence(vector: Tree) -> Tree:
    found, _ = multiples(vector, lambda leaf: leaf[0] == "gradient", lambda f: not _is_vector(f))
    if not found:
        raise Meaningless(
            "div needs a gradient inside, as in div(u*grad(v)). For a current, write its parts, "
            "as in ddx(c*u) + ddy(w*u)"
        )
    return ("divergence", tuple((factor, gradient[1]) for factor, gradient in found))
