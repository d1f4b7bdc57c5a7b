"""Check single values of a scenario: tables, choices, expressions and numbers."""

import graphlib
import math
import sys
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from rdsim.base.errors import InputError, suggest
from rdsim.model.expressions.calculus import DERIVATIVE_ARITY, REMOTE_ARITY, Calculus
from rdsim.model.expressions.limits import MAX_DEPTH, MAX_NODES
from rdsim.model.expressions.numeric import compute
from rdsim.model.expressions.operators import all_leaves, operands
from rdsim.model.expressions.parser import parse
from rdsim.model.scenario.datafiles import data_file, is_data
from rdsim.model.scenario.ground import PLACE_NAMES, place_tree
from rdsim.model.scenario.model import AXES, Site
from rdsim_kernels.trees import Tree, leaves, number

_ROUND_OFF = 1e-9  # by which an expression may miss a whole number
_SHOWN_CHARACTERS = 60

SPACE = ("coordinate", "file")
STATE = (*SPACE, "time", "species")
REMOTE = ("near", *REMOTE_ARITY)
_NOT_HERE = {
    "species": "is a species, which this value cannot depend on (x_pos and y_pos are always the "
    "coordinates, and NAME_eq is a species' equilibrium value)",
    "coordinate": "is a coordinate, and this value cannot vary in space",
    "file": "comes from a file, and this value cannot vary in space",
    "time": "is the time, and this value cannot vary in time",
    "noise": "may be used in an initial state only. For noise in time, give the species' noise key",
    "near": "is a kernel, which belongs in a reaction or an equation",
    "equilibrium": "may be used in an initial state or a boundary condition only",
}


def as_table(value: Any, key: str, allowed: Collection[str] | None = None) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{key}: got {_short(value)}, but this must be a table. Write [{key}].")
    for name in value:
        if allowed is not None and name not in allowed:
            full = f"{key}.{name}" if key else name
            raise InputError(f"{full}: unknown key. {suggest(name, allowed)}")
    return value


def as_choice(value: Any, key: str, allowed: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise InputError(f"{key}: {_short(value)} is not known. {suggest(str(value), allowed)}")
    return value


def as_flag(value: Any, key: str) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{key}: got {_short(value)}. Write true or false, without quotes.")
    return value


def as_text(value: Any, key: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"{key}: got {_short(value)}. Write text in quotes.")
    return value


def _short(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= _SHOWN_CHARACTERS else text[:_SHOWN_CHARACTERS] + "..."


class Vocabulary:
    """The names of one scenario, and the reader of values that are written in them."""

    def __init__(
        self,
        species: Sequence[str],
        parameters: Mapping[str, Any],
        axes: int,
        site: Site | None = None,
        kernels: Collection[str] = (),
        offsets: Mapping[Tree, Tree] | None = None,
    ) -> None:
        """``offsets`` has the value of t at the start, and of x, y and z at the low corner."""
        self.axes, self._site, self._kernels = axes, site, tuple(kernels)
        builtin: dict[str, Tree | str] = {
            "pi": number(math.pi),
            "t": ("time",),
            "noise": ("noise",),
        }
        for axis, name in enumerate(AXES):
            missing = f"is not a coordinate of a domain with {axes} dimension(s)"
            builtin[name] = builtin[f"{name}_pos"] = (
                ("coordinate", axis) if axis < axes else missing
            )
        self._offsets = offsets or {}
        self._names = (
            builtin
            | {f"{name}_eq": ("equilibrium", i) for i, name in enumerate(species)}
            | {name: ("species", i) for i, name in enumerate(species)}
            | {name: ("parameter", name) for name in parameters}
        )
        self.definitions = {
            name: self._read(value, f"parameters.{name}", (*SPACE, "time"))
            for name, value in parameters.items()
        }
        self.values: dict[Tree, float] = {}
        self._kinds: dict[str, set[str]] = {}
        self._extents: dict[Tree, tuple[int, int]] = {}
        for name in self._dependency_order():
            tree, key = self.definitions[name], f"parameters.{name}"
            self._extents["parameter", name] = self._extent(tree, key)
            self._kinds[name] = self.kinds_of(tree)
            self._check_finite(tree, key)
            if not self._kinds[name]:
                self.values["parameter", name] = float(compute(tree, self.values))

    def tree(self, value: Any, key: str, may_use: Collection[str] = ()) -> Tree:
        """Return the tree of a value that may depend on parameters and on the given
        kinds of leaf.
        """
        tree = self._read(value, key, may_use)
        for leaf in sorted(leaf for leaf in all_leaves(tree) if leaf[0] == "parameter"):
            forbidden = self._kinds[leaf[1]] - set(may_use)
            if forbidden:
                raise InputError(
                    f"{key}: the parameter '{leaf[1]}' varies in "
                    f"{'time' if 'time' in forbidden else 'space'}, and this value cannot. "
                    "Use a parameter that is one number."
                )
        self._extent(tree, key)
        self._check_finite(tree, key)
        return tree

    def constant(self, tree: Tree) -> float | None:
        return None if self.kinds_of(tree) else float(compute(tree, self.values))

    def vanishes(self, tree: Tree) -> bool:
        """Return whether a tree has a constant factor of zero."""
        factors = {"mul": tree[1:], "div": tree[1:2], "neg": tree[1:], "sqrt": tree[1:]}
        return self.constant(tree) == 0 or any(map(self.vanishes, factors.get(tree[0], ())))

    def given(self, tree: Tree) -> str:
        """Return the values of a tree's parameters, as in " with a = 1", for a message."""
        used = sorted(all_leaves(tree) & self.values.keys())
        return (" with " if used else "") + ", ".join(f"{n[1]} = {self.values[n]:g}" for n in used)

    def real(self, value: Any, key: str) -> float:
        return float(compute(self.tree(value, key), self.values))

    def positive(self, value: Any, key: str) -> float:
        result = self.real(value, key)
        if result <= 0:
            raise InputError(f"{key}: got {result:g}. Give a number above zero.")
        return result

    def whole(self, value: Any, key: str, least: int, most: int) -> int:
        result = value if type(value) is int else self.real(value, key)
        if not least <= result <= most or abs(result - round(result)) > _ROUND_OFF:
            raise InputError(
                f"{key}: got {_short(result)}. Give a whole number from {least} to {most}."
            )
        return round(result)

    def _read(self, value: Any, key: str, may_use: Collection[str]) -> Tree:
        if is_data(value) and "file" in may_use:
            return ("file", data_file(value, key, self._site))
        if isinstance(value, bool) or not isinstance(value, int | float | str):
            also = ', or { file = "..." }' if "file" in may_use else ""
            raise InputError(
                f"{key}: got {_short(value)}. Give a number or an expression in quotes{also}."
            )
        if isinstance(value, str):
            allowed = {"number", "parameter", *may_use}
            names = {name: self._meaning(leaf, allowed) for name, leaf in self._names.items()}
            for name in PLACE_NAMES:
                if name in value and name not in (*names, *self._kernels):
                    is_allowed = "coordinate" in allowed
                    names[name] = self._place(name) if is_allowed else _NOT_HERE["coordinate"]
            if "distance" in may_use:  # whatever else is called r, as a growth rate often is
                names["r"] = ("distance",)
            if "near" not in may_use:
                names |= dict.fromkeys(self._kernels, _NOT_HERE["near"])
            return parse(value, key, names, self._calculus(may_use))
        if not abs(value) <= sys.float_info.max:
            raise InputError(f"{key}: got {_short(value)}. Give a finite number.")
        return number(value)

    def _meaning(self, leaf: Tree | str, allowed: Collection[str]) -> Tree | str:
        """Return the tree that a name stands for, or the reason why it cannot be used here."""
        if isinstance(leaf, str):
            return leaf
        if leaf[0] not in allowed:
            return _NOT_HERE[leaf[0]]
        return ("add", leaf, self._offsets[leaf]) if leaf in self._offsets else leaf

    def _place(self, name: str) -> Tree | str:
        """Until the site is known, a place is a coordinate that keeps its name."""
        if self._site is None:
            return ("coordinate", PLACE_NAMES.index(name) % 2, name)
        return place_tree(name, self._site.extent, self._site.size)

    def _calculus(self, may_use: Collection[str]) -> Calculus:
        functions = {name: arity for name, arity in REMOTE_ARITY.items() if name in may_use}
        if not functions:
            return Calculus()
        kernels = self._kernels if "near" in may_use else ()
        functions |= DERIVATIVE_ARITY if "derivatives" in may_use else {}
        varying = {("parameter", n): tree for n, tree in self.definitions.items() if self._kinds[n]}
        return Calculus(functions | dict.fromkeys(kernels, 1), self.axes, kernels, varying)

    def _dependency_order(self) -> list[str]:
        needs = {
            name: [leaf[1] for leaf in leaves(tree) if leaf[0] == "parameter"]
            for name, tree in self.definitions.items()
        }
        try:
            return list(graphlib.TopologicalSorter(needs).static_order())
        except graphlib.CycleError as error:
            circle = error.args[1]
            raise InputError(
                f"parameters.{circle[0]}: defined in terms of itself ({' -> '.join(circle)}). "
                "Give one of these a number."
            ) from None

    def kinds_of(self, tree: Tree) -> set[str]:
        """Return the kinds of leaf, other than parameters, that its value depends on."""
        kinds = (self._kinds[n[1]] if n[0] == "parameter" else {n[0]} for n in all_leaves(tree))
        return set().union(*kinds)

    def _extent(self, tree: Tree, key: str) -> tuple[int, int]:
        """Nodes and depth once every parameter is written out, which can be exponential."""
        if not operands(tree):
            nodes, depth = self._extents.get(tree, (0, -1)) if tree[0] == "parameter" else (0, -1)
            return nodes + 1, depth + 1
        extents = [self._extent(operand, key) for operand in operands(tree)]
        nodes, depth = 1 + sum(n for n, _ in extents), 1 + max(d for _, d in extents)
        if nodes > MAX_NODES or depth > MAX_DEPTH:
            raise InputError(
                f"{key}: with its parameters written out, this has over {MAX_NODES} terms or over "
                f"{MAX_DEPTH} operations in a chain. Give some of the parameters as numbers."
            )
        return nodes, depth

    def _check_finite(self, tree: Tree, key: str) -> None:
        value = self.constant(tree)
        divisor = self.constant(tree[2]) if tree[0] == "div" else None
        if divisor == 0 or (value is not None and not math.isfinite(value)):
            given = self.given(tree[2] if divisor == 0 else tree)
            raise InputError(
                f"{key}: {'divides by zero' if divisor == 0 else 'gives no finite number'}"
                f"{given}. Change the expression or its parameters."
            )
        if value is None and tree[0] != "where":
            for operand in operands(tree):
                self._check_finite(operand, key)
