"""Find the derivatives as papers print them among an expression's tokens: Δu, ∇·, u_xx, ∂ₓ."""

import re
import unicodedata
from collections.abc import Callable, Iterator

from rdsim.model.expressions.tokens import Token

PREFIXES = ("Δ", "∇", "∂")
_DELTAS = "Δ∆𝚫𝛥"
_SUBSCRIPT = re.compile(r"(.*?)(?:_([xyz]+)|(ₓ+))")
_BRACED = re.compile(r"\{([xyz]+)\}")


def with_derivatives(
    tokens: list[Token], text: str, is_declared: Callable[[str], bool]
) -> list[Token]:
    """The same, with new kinds: the ``PREFIXES``, and "subscript" for the axes after a term.

    A declared name is never taken apart.
    """
    found: list[Token] = []
    for token in tokens:
        if found and token.start < found[-1].stop:
            continue
        braced = _BRACED.match(text, token.stop) if token.text.endswith("_") else None
        if braced:
            token = Token("name", token.text + braced[1], token.start, braced.end())
        if token.kind == "unknown" and token.text in (*PREFIXES, *_DELTAS):
            found.append(token._replace(kind="Δ" if token.text in _DELTAS else token.text))
        elif token.kind == "name" and not is_declared(token.text):
            found += _parts(token, found[-1].kind if found else "", is_declared)
        elif token.text == "." and found and found[-1].kind == "∇":
            found.append(token._replace(kind="*"))
        else:
            found.append(token)
    return found


def _parts(name: Token, follows: str, is_declared: Callable[[str], bool]) -> Iterator[Token]:
    def part(first: int, last: int, kind: str = "name", text: str = "") -> Token:
        stop = name.stop if last == len(word) else name.start + last
        return Token(kind, text or word[first:last], name.start + first, stop)

    def rest(first: int, last: int, follows: str) -> Iterator[Token]:
        if first < last and is_declared(word[first:last]):
            yield part(first, last)
        elif first < last:
            yield from _parts(part(first, last), follows, is_declared)

    word = name.text
    delta = re.search(f"[{_DELTAS}]", word)
    leading = re.match("ₓ+", word) if follows == "∂" else None
    subscript = _SUBSCRIPT.fullmatch(word)
    if delta and not is_declared(delta[0]):
        yield from rest(0, delta.start(), follows)
        yield part(*delta.span(), "Δ")
        yield from rest(delta.end(), len(word), "Δ")
    elif leading:
        yield part(0, leading.end(), "subscript", "x" * leading.end())
        yield from rest(leading.end(), len(word), "subscript")
    elif subscript and (is_declared(subscript[1]) or (not subscript[1] and follows in ")∂")):
        yield from rest(0, subscript.end(1), follows)
        axes = unicodedata.normalize("NFKC", subscript[2] or subscript[3])
        yield part(subscript.end(1), len(word), "subscript", axes)
    else:
        yield name
