"""The reaction terms f(u; p) and their derivatives, in symbols and in numbers."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy
from numpy.typing import ArrayLike, NDArray
from sympy.printing.numpy import NumPyPrinter

from rdsim.base.errors import InputError, suggest
from rdsim.model.expressions.symbolic import exact, to_sympy
from rdsim.model.scenario.model import Scenario
from rdsim.theory.analysis.conservation import invariants
from rdsim_kernels.trees import Tree

if TYPE_CHECKING:
    from rdsim.theory.analysis.linear_terms import LinearTerms

KINKS = (sympy.Abs, sympy.Min, sympy.Max, sympy.Piecewise, sympy.Heaviside)


class Kinetics:
    """u' = f(u; p), where p holds the ``free`` parameters and all others are exact fractions.

    Symbols are numbered, so no text of the user's reaches generated code. A point is the state
    followed by the free parameters; further axes of a point broadcast.
    """

    def __init__(self, scenario: Scenario, free: Sequence[str] = ()) -> None:
        for name in free:
            if name not in scenario.parameters:
                raise InputError(f"{name}: no such parameter. {suggest(name, scenario.parameters)}")
        self.scenario, self.free = scenario, tuple(free)
        self.state = sympy.symbols(f"u:{len(scenario.species)}", real=True, seq=True)
        self.parameters = tuple(sympy.Symbol(f"p{i}", real=True) for i in range(len(free)))
        self._leaves: dict[Tree, Any] = {
            **{leaf: exact(value) for leaf, value in scenario.parameter_leaves.items()},
            **{("parameter", name): p for name, p in zip(free, self.parameters, strict=True)},
            **{("species", i): symbol for i, symbol in enumerate(self.state)},
        }
        for species in scenario.species:
            if scenario.depends_on(species.reaction) - {"species"}:
                raise InputError(
                    f"species.{species.name}.reaction varies in space or time, so it has no "
                    "uniform equilibria. Set the varying parameters to numbers."
                )
        self.rates = tuple(self.symbolic(species.reaction) for species in scenario.species)
        self._derivatives: dict[int, Callable[[ArrayLike], NDArray[np.float64]]] = {}
        self.linear_terms: LinearTerms | None = None  # kept here by `linear_terms`

    @functools.cached_property
    def invariants(self) -> NDArray[np.float64]:
        """Rows c with c·f(u) = 0 for every state, whatever the free parameters are."""
        return invariants(self.scenario, self.free)

    def symbolic(self, tree: Tree, others: Mapping[Tree, Any] | None = None) -> sympy.Expr:
        """Write an expression of the scenario's species and parameters in this object's symbols."""
        return to_sympy(self.scenario.expand(tree, self.free), {**self._leaves, **(others or {})})

    def numeric(self, expressions: ArrayLike) -> Callable[[ArrayLike], NDArray[np.float64]]:
        """Compile expressions into a function of a point, with NaN or inf for no value."""
        table = np.array(expressions, dtype=object)
        function = sympy.lambdify(
            (*self.state, *self.parameters),
            [sympy.S(entry).xreplace({sympy.zoo: sympy.nan}) for entry in table.flat],
            modules=[{"DiracDelta": lambda x, *_: np.where(x == 0, np.inf, 0.0)}, np],
            printer=_Printer({"fully_qualified_modules": False, "allow_unknown_functions": True}),
            cse=True,
        )

        def evaluate(point: ArrayLike) -> NDArray[np.float64]:
            point = np.asarray(point, dtype=float)
            result = np.empty((table.size, *point.shape[1:]))
            with np.errstate(all="ignore"):
                for i, value in enumerate(function(*point)):
                    result[i] = value
            return result.reshape(table.shape + point.shape[1:])

        return evaluate

    def derivative(self, order: int, point: ArrayLike) -> NDArray[np.float64]:
        """Entry [i, j, k, ...] is f_i differentiated by entries j, k, ... of the point."""
        if order not in self._derivatives:
            variables = (*self.state, *self.parameters)
            differentiate = functools.cache(sympy.diff)
            table = np.empty((len(self.state),) + (len(variables),) * order, dtype=object)
            for i, *by in np.ndindex(table.shape):
                table[(i, *by)] = functools.reduce(
                    differentiate, (variables[j] for j in sorted(by)), self.rates[i]
                )
            self._derivatives[order] = self.numeric(table)
        return self._derivatives[order](point)

    def rate(self, point: ArrayLike) -> NDArray[np.float64]:
        return self.derivative(0, point)

    def jacobian(self, point: ArrayLike) -> NDArray[np.float64]:
        """Return ∂f/∂u."""
        return self.derivative(1, point)[:, : len(self.state)]


class _Printer(NumPyPrinter):
    """Prints min and max so that a number and an array may meet in them."""

    def _print_Min(self, expression: sympy.Expr) -> str:
        return functools.reduce("minimum({}, {})".format, map(self._print, expression.args))

    def _print_Max(self, expression: sympy.Expr) -> str:
        return functools.reduce("maximum({}, {})".format, map(self._print, expression.args))
