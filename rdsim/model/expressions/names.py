"""Write the names of species and parameters as a mathematician would: tau as τ, d1 as d₁."""

import re
import unicodedata

from rdsim.model.expressions.tokens import spelled_out

# The Greek letters that TeX has commands for. The others look like Latin ones.
_SMALL = "αβγδεζηθικλμνξπρστυφχψω"
_CAPITAL = "ΓΔΘΛΞΠΣΥΦΨΩ"
_GREEK = {spelled_out(letter): rf"\{spelled_out(letter)}" for letter in _SMALL + _CAPITAL}
_GREEK |= {"epsilon": r"\varepsilon", "eps": r"\epsilon"}


def split_subscript(name: str) -> tuple[str, str]:
    """Return the stem and the subscript of a name such as d1 or d_u. The second may be empty."""
    split = re.fullmatch(r"(.+?)(?:_(.+)|(\d+))", name)
    return (split[1], split[2] or split[3]) if split else (name, "")


def tex_symbol(name: str) -> str | None:
    """Return a letter with its subscript in TeX, which matplotlib reads too. None for a word."""
    stem, subscript = map(spelled_out, split_subscript(unicodedata.normalize("NFKC", name)))
    if not (stem in _GREEK or re.fullmatch("[A-Za-z]", stem)):
        return None
    parts = subscript.split("_") if subscript else []
    if not all(re.fullmatch("[A-Za-z0-9]+", part) for part in parts):
        return None
    lowered = ",".join(
        _GREEK.get(part, part if len(part) == 1 or part.isdigit() else rf"\mathrm{{{part}}}")
        for part in parts
    )
    return _GREEK.get(stem, stem) + (f"_{{{lowered}}}" if lowered else "")
