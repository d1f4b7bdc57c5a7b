"""Find the derivatives as papers print them among an expression's tokens: Δu, ∇·, u_xx, ∂ₓ."""

import re
import unicodedata
from collections.abc import Callable, Iterator

from rdsim.model.expressions.calculus import AXES
from rdsim.model.expressions.tokens import Cursor, Token
from rdsim_kernels.trees import Tree

PREFIXES = ("Δ", "∇", "∂")
RIGHT_SIDE_ALONE = "give only the right-hand side"
OTHER_DERIVATIVES = (
    "this derivative is not understood. Write laplacian(u), div(u*grad(v)) or ddx(u); or, as "
    "printed, ∇²u, Δu, ∇·(u∇v), u_xx or ∂u/∂x"
)
_DELTAS = "Δ∆𝚫𝛥"
_SUBSCRIPT = re.compile(r"(.*?)(?:_([xyz]+)|(ₓ+))")
_BRACED = re.compile(r"\{([xyz]+)\}")


def with_derivatives(
    tokens: list[Token], text: str, is_declared: Callable[[str], bool]
) -> list[Token]:
    """Return the tokens with new kinds: the ``PREFIXES``, and "subscript" for the axes after a
    term.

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


def printed_derivative(
    cursor: Cursor, sign: Token, read_term: Callable[[], Tree]
) -> tuple[list[str], Tree | None]:
    """Return the operators that a sign and its marks stand for, and the term within, as
    in ∂u/∂x.
    """
    order, operand = _order(cursor), None
    if sign.kind == "∂":
        if cursor.ahead.kind == "subscript":
            axes = cursor.take().text
            axes *= order * _order(cursor)
        else:
            operand = None if cursor.ahead.kind == "/" else read_term()
            axes = _denominator(cursor, sign, order)
        names = [f"dd{axis}" for axis in axes]
    elif sign.kind == "∇" and order == 1:
        names = ["div" if cursor.ahead.kind == "*" and cursor.take() else "grad"]
    elif sign.kind == "∇" and order % 2:
        cursor.fail(sign, OTHER_DERIVATIVES)
    else:
        names = ["laplacian"] * (order // 2 if sign.kind == "∇" else order)
    if operand is None and cursor.ahead.kind not in ("name", "(", "√", *PREFIXES):
        cursor.fail(
            sign,
            f"{sign.text} needs a term right after it. Multiply operators out: (1 + Δ)²u is "
            "u + 2*Δu + Δ²u",
        )
    return names, operand


def _order(cursor: Cursor) -> int:
    """Return the power on a derivative's sign."""
    if cursor.ahead.kind not in ("superscript", "^"):
        return 1
    if cursor.ahead.kind == "^":
        cursor.take()
    if not re.fullmatch("[1-9]", cursor.ahead.text):
        cursor.fail(cursor.ahead, OTHER_DERIVATIVES)
    return int(cursor.take().text)


def _denominator(cursor: Cursor, sign: Token, order: int) -> str:
    """Return the axes in /∂x∂y or /∂x²."""
    axes = ""
    if cursor.ahead.kind == "/":
        cursor.take()
        while len(axes) < order and cursor.ahead.kind == "∂":
            cursor.take()
            if cursor.ahead.text == "t":
                cursor.fail(sign, RIGHT_SIDE_ALONE)
            if cursor.ahead.text not in AXES:
                break
            axes += cursor.take().text * _order(cursor)
    if len(axes) != order:
        cursor.fail(sign, OTHER_DERIVATIVES)
    return axes
