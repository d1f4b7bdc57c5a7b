"""Split an expression into tokens, accepting the spellings of papers and of MATLAB."""

import re
import unicodedata
from typing import NamedTuple, NoReturn

from rdsim.base.errors import InputError

_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻"
_FROM_SUPERSCRIPT = str.maketrans(_SUPERSCRIPTS, "0123456789+-")
_SPELLINGS = {
    "+": "+",
    "-": "- − – ‐ ‑",
    "*": "* .* × · ⋅ ∗ ∙",
    "/": "/ ./ ÷ ∕ ⁄",
    "^": "^ ** .^ ˆ",
    "<": "<",
    ">": ">",
    "<=": "<= ≤",
    ">=": ">= ≥",
    "==": "==",
    "!=": "!= ~= ≠",
    "(": "( [ {",
    ")": ") ] }",
    ",": ",",
    "√": "√",
}
_SIGNS = {spelling: sign for sign, text in _SPELLINGS.items() for spelling in text.split()}
_ANY_SIGN = "|".join(re.escape(sign) for sign in sorted(_SIGNS, key=len, reverse=True))
_TOKEN = re.compile(
    rf"""
      (?P<space>[\s\u200b\u2061\ufeff]+ | \.\.\.(?=\s) | ;\s*\Z)
    | (?P<number>(?:[0-9]+(?:\.(?![*/^])[0-9]*)? | \.[0-9]+)(?:[eE][-+−]?[0-9]+)?)
    | (?P<superscript>[{_SUPERSCRIPTS}]+)
    | (?P<sign>{_ANY_SIGN})
    | (?P<name>[^\W\d][^\W{_SUPERSCRIPTS}ˆ]*)
    | (?P<unknown>.)
    """,
    re.VERBOSE | re.DOTALL,
)


class Token(NamedTuple):
    kind: str  # a sign such as "*", or number, name, superscript, unknown, end
    text: str
    start: int
    stop: int


def tokenize(text: str) -> list[Token]:
    tokens = []
    for match in _TOKEN.finditer(text):
        kind, word = str(match.lastgroup), match.group()
        if kind == "sign":
            kind = _SIGNS[word]
        elif kind == "superscript":
            word = word.translate(_FROM_SUPERSCRIPT)
        elif kind == "number":
            word = word.replace("−", "-")
        if kind != "space":
            tokens.append(Token(kind, word, *match.span()))
    return [*tokens, Token("end", "", len(text), len(text))]


class Cursor:
    """A place among the tokens of the ``text`` that the user gave for ``key``."""

    def __init__(self, text: str, key: str) -> None:
        self.text, self.key = text, key
        self.tokens, self.position = tokenize(text), 0

    @property
    def ahead(self) -> Token:
        return self.tokens[self.position]

    def take(self) -> Token:
        self.position += 1
        return self.tokens[self.position - 1]

    def fail(self, token: Token, cause: str) -> NoReturn:
        first = max(0, token.start - 40)
        shown = "".join(c if c.isprintable() else " " for c in self.text[first : token.start + 40])
        pointer = " " * (token.start - first) + "^"
        stop = "" if cause.endswith((".", "?")) else "."
        raise InputError(f"{self.key}: {cause}{stop}\n    {shown}\n    {pointer}")


def is_name(text: str) -> bool:
    first, *_ = tokenize(text)
    return first.kind == "name" and first.text == text and spelled_out(text).isidentifier()


def spelled_out(name: str) -> str:
    """Return a name with Greek letters in words and subscripts on the line: α₁ gives alpha1."""

    def spell(letter: str) -> str:
        words = unicodedata.name(letter, "").split()
        if len(words) != 4 or words[0] != "GREEK":
            return letter
        word = words[3].lower().replace("lamda", "lambda")
        return word.capitalize() if words[1] == "CAPITAL" else word

    return "".join(map(spell, unicodedata.normalize("NFKC", name)))
