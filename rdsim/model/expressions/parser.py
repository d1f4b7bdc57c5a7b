"""A whitelisting parser from a user's text to a tree. Nothing here can run code."""

import functools
import math
import re
from collections.abc import Callable, Mapping
from typing import NoReturn

from rdsim.base.errors import InputError, suggest
from rdsim.model.expressions.calculus import (
    REMOTE_ARITY,
    Calculus,
    Meaningless,
    check_scalar,
)
from rdsim.model.expressions.limits import Extents
from rdsim.model.expressions.notation import (
    OTHER_DERIVATIVES,
    PREFIXES,
    RIGHT_SIDE_ALONE,
    printed_derivative,
    with_derivatives,
)
from rdsim.model.expressions.numeric import compute
from rdsim.model.expressions.tokens import Cursor, Token, spelled_out
from rdsim_kernels.trees import ELEMENTARY, Tree, number

MAX_LENGTH = 5000
MAX_NESTING = 32
_SYMBOL_LETTERS = 2  # an unknown name this short is a parameter sooner than a misspelt function

_ARITY = dict.fromkeys((*ELEMENTARY, "ln", "heaviside"), 1) | {"min": 2, "max": 2, "where": 3}
_BINARY = {"+": "add", "-": "sub", "*": "mul", "/": "div"}
_COMPARISONS = {"<": "lt", "<=": "le", ">": "lt", ">=": "le", "==": "eq", "!=": "ne"}
_DERIVATIVE = re.compile(
    r"∇|∂|∆|Delta\w*|nabla|grad\w*|div\w*|lap(l\w*)?|diff|del2|d_?d?[xyz]|\w+_[xyz]{1,2}"
)
_NO_DERIVATIVES = (
    "derivatives in space may appear only in a species' 'equation'. Give the whole right-hand "
    "side in that key, in place of reaction and diffusion"
)


def parse(
    text: str, key: str, names: Mapping[str, Tree | str], calculus: Calculus | None = None
) -> Tree:
    """Return the tree of ``text``, which the user gave for ``key``.

    ``names`` maps each known name to its leaf, or to the reason why it may not be used here.
    ``calculus`` has the operators that may be used, by default none.
    """
    if len(text) > MAX_LENGTH:
        raise InputError(
            f"{key}: the expression has {len(text)} characters and the limit is {MAX_LENGTH}. "
            "Move constant parts into [parameters]."
        )
    return _Parser(text, key, names, calculus or Calculus()).whole()


class _Parser(Cursor):
    def __init__(
        self, text: str, key: str, names: Mapping[str, Tree | str], calculus: Calculus
    ) -> None:
        super().__init__(text, key)
        self.names, self.calculus = names, calculus
        self.arity = _ARITY | dict(calculus.functions)
        if calculus.has_derivatives:
            self.tokens = with_derivatives(self.tokens, text, lambda n: self.lookup(n) is not None)
        self.no_derivative = OTHER_DERIVATIVES if calculus.has_derivatives else _NO_DERIVATIVES
        self.nesting, self.extents = 0, Extents()

    def node(self, token: Token, operation: str, *operands: Tree) -> Tree:
        return self.checked(token, lambda: self.calculus.combined(operation, *operands))

    def operator(self, token: Token, name: str, *arguments: Tree) -> Tree:
        return self.checked(token, lambda: self.calculus.applied(name, *arguments))

    def checked(self, token: Token, build: Callable[[], Tree]) -> Tree:
        try:
            tree = build()
        except Meaningless as error:
            self.fail(token, str(error))
        if excess := self.extents.beyond_limits(tree):
            self.fail(token, excess)
        if self.extents.of(tree).is_number and not math.isfinite(compute(tree, {})):
            self.fail(token, "this gives no finite number. Check for overflow or division by zero")
        return tree

    def whole(self) -> Tree:
        tree = self.comparison()
        if self.ahead.kind != "end":
            self.unexpected()
        try:
            check_scalar(tree)
        except Meaningless as error:
            self.fail(self.tokens[0], str(error))
        return tree

    def comparison(self) -> Tree:
        left = self.sum()
        conditions = []
        while self.ahead.kind in _COMPARISONS:
            sign, right = self.take(), self.sum()
            operands = (right, left) if sign.kind.startswith(">") else (left, right)
            conditions.append(self.node(sign, _COMPARISONS[sign.kind], *operands))
            left = right
            if len(conditions) > 2:
                self.fail(sign, "at most two comparisons may be chained. Multiply the others")
        return functools.reduce(lambda a, b: ("mul", a, b), conditions) if conditions else left

    def sum(self) -> Tree:
        tree = self.product()
        while self.ahead.kind in ("+", "-"):
            sign = self.take()
            tree = self.node(sign, _BINARY[sign.kind], tree, self.product())
        return tree

    def product(self) -> Tree:
        tree = self.signed()
        while self.ahead.kind in ("*", "/", *PREFIXES):
            sign = self.ahead if self.ahead.kind in PREFIXES else self.take()  # as in DΔu
            tree = self.node(sign, _BINARY.get(sign.kind, "mul"), tree, self.signed())
        return tree

    def signed(self) -> Tree:
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            self.fail(self.ahead, f"nested more than {MAX_NESTING} deep. Simplify the expression")
        if self.ahead.kind in ("+", "-", "√"):
            sign, tree = self.take(), self.signed()
            if sign.kind != "+":
                tree = self.node(sign, "neg" if sign.kind == "-" else "sqrt", tree)
        elif self.ahead.kind in PREFIXES:
            sign = self.take()
            names, operand = printed_derivative(self, sign, self.power)
            tree = self.operators(sign, names, operand or self.signed())
        else:
            tree = self.power()
        self.nesting -= 1
        return tree

    def operators(self, token: Token, names: list[str], tree: Tree) -> Tree:
        return functools.reduce(lambda inner, name: self.operator(token, name, inner), names, tree)

    def power(self) -> Tree:
        base = self.atom()
        if self.ahead.kind == "subscript":
            token = self.take()
            base = self.operators(token, [f"dd{axis}" for axis in token.text], base)
        if self.ahead.kind == "superscript":
            token = self.take()
            if not re.fullmatch(r"[-+]?\d{1,9}", token.text):
                self.fail(token, "this superscript is not a whole number. Write the power with ^")
            return self.node(token, "pow", base, number(int(token.text)))
        if self.ahead.kind == "^":
            return self.node(self.take(), "pow", base, self.signed())
        return base

    def atom(self) -> Tree:
        token = self.ahead
        if token.kind == "number":
            if not math.isfinite(float(token.text)):
                self.fail(token, "this number is too large. The limit is about 1e308")
            return number(float(self.take().text))
        if token.kind == "name":
            return self.named(self.take())
        if token.kind == "(":
            self.take()
            tree = self.comparison()
            self.close(token)
            return tree
        if token.kind == "unknown":
            self.unexpected()
        self.fail(token, "a number, a name or '(' is missing here")

    def close(self, opening: Token) -> None:
        if self.ahead.kind == "end":
            self.fail(opening, "this bracket is never closed. Add ')'")
        if self.ahead.kind != ")":
            self.unexpected()
        self.take()

    def named(self, token: Token) -> Tree:
        meaning = self.lookup(token.text)
        if isinstance(meaning, str):
            self.fail(token, f"'{token.text}' {meaning}")
        if meaning is not None:
            return meaning
        if token.text in self.arity:
            return self.call(token)
        if token.text in REMOTE_ARITY and self.ahead.kind == "(":
            self.fail(
                token, f"{token.text}(...) belongs in a reaction or an equation. Move it there"
            )
        if re.match(r"(\w+_t|d\w+\s*/\s*dt)\s*=(?!=)", self.text[token.start :]):
            self.fail(token, RIGHT_SIDE_ALONE)
        if _DERIVATIVE.fullmatch(spelled_out(token.text)) or self.is_quotient_of_d(token):
            self.fail(token, self.no_derivative)
        if self.ahead.kind != "(" or token.text.lower() not in _ARITY:
            factors = self.factors(token.text)
            if factors:
                self.fail(token, f"unknown name '{token.text}'. Write {'*'.join(factors)}")
        usable = [name for name, leaf in self.names.items() if not isinstance(leaf, str)]
        if self.ahead.kind == "(":
            kernel = (
                " A weighted mean needs its entry in [kernels]." if "delay" in self.arity else ""
            )
            hint = suggest(token.text, self.arity)
            if len(token.text) <= _SYMBOL_LETTERS or not hint.startswith("Did you mean"):
                factor = (
                    f"If it is a factor, declare it as a parameter and write {token.text}*(...)."
                )
                hint = factor if len(token.text) <= _SYMBOL_LETTERS else f"{factor} {hint}"
            self.fail(token, f"unknown function '{token.text}'. {hint}{kernel}")
        self.fail(
            token,
            f"unknown name '{token.text}', which is not in [parameters]. "
            + suggest(token.text, usable),
        )

    def lookup(self, name: str) -> Tree | str | None:
        if name in self.names:
            return self.names[name]
        spelling = spelled_out(name)
        return next((v for k, v in self.names.items() if spelled_out(k) == spelling), None)

    def is_quotient_of_d(self, token: Token) -> bool:
        return re.match(r"d\w+\s*/\s*d[xyz]\b", self.text[token.start :]) is not None

    def factors(self, word: str) -> list[str]:
        """Return declared names that spell ``word`` when written side by side, if there are any."""
        splits: dict[int, list[str]] = {0: []}
        for stop in range(1, min(len(word), 24) + 1):
            for start in list(splits):
                leaf = self.lookup(word[start:stop])
                if isinstance(leaf, tuple) and leaf[0] in ("species", "parameter"):
                    splits.setdefault(stop, [*splits[start], word[start:stop]])
        return splits.get(len(word), [])

    def call(self, name: Token) -> Tree:
        if self.ahead.kind != "(":
            self.fail(name, f"'{name.text}' is a function. Write {name.text}(...)")
        opening = self.take()
        arguments = [self.comparison()]
        while self.ahead.kind == ",":
            self.take()
            arguments.append(self.comparison())
        self.close(opening)
        if name.text in ("min", "max") and len(arguments) > 2:
            return functools.reduce(lambda a, b: self.node(name, name.text, a, b), arguments)
        if len(arguments) != (arity := self.arity[name.text]):
            self.fail(name, f"{name.text} takes {arity} argument(s), not {len(arguments)}")
        if name.text in self.calculus.functions:
            return self.operator(name, name.text, *arguments)
        return self.node(name, "log" if name.text == "ln" else name.text, *arguments)

    def unexpected(self) -> NoReturn:
        token, before = self.ahead, self.tokens[self.position - 1]
        is_known = token.text in self.arity or self.lookup(token.text) is not None
        if _DERIVATIVE.fullmatch(token.text) and not is_known:
            self.fail(token, self.no_derivative)
        if token.kind in ("number", "name", "(", "√"):
            left, right = self.text[: token.start].rstrip(), self.text[token.start :]
            self.fail(token, f"a multiplication sign is missing. Write {left[-20:]}*{right[:20]}")
        if token.kind == "," and re.match(r",\s*\w+\s*=(?!=)", self.text[token.start :]):
            self.fail(token, "another name is given a value here. Give each on a line of its own")
        if token.kind == "," and before.kind == "number":
            self.fail(token, "a comma is not a decimal mark here. Write 0.5, not 0,5")
        if token.kind == ")":
            self.fail(token, "this bracket was never opened. Remove it or add '('")
        if token.text in ("=", "'", "′"):
            self.fail(token, f"{RIGHT_SIDE_ALONE}, or compare with ==")
        if token.text in ("&", "|"):
            self.fail(token, "use * for 'and', max(a, b) for 'or' and abs(a) for a modulus")
        self.fail(token, f"{token.text!r} has no meaning here. Remove it")
