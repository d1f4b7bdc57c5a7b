"""A scenario's equations in MathML, term for term as the user wrote them."""

import math
import numbers
import re
import unicodedata
from collections.abc import Mapping
from html import escape

from rdsim.base.presenting import Table, to_html
from rdsim.model.expressions.names import split_subscript
from rdsim.model.expressions.operators import OPERATORS
from rdsim.model.scenario.building import build
from rdsim.model.scenario.model import AXES, Scenario
from rdsim.model.scenario.printing import timing
from rdsim.model.scenario.terms import Event
from rdsim_kernels.trees import Tree, is_leaf

_SIGNS = {"add": "+", "sub": "−", "lt": "&lt;", "le": "≤", "eq": "=", "ne": "≠"}
_THIN_SPACE = '<mspace width="0.17em"/>'

# How tightly each operation binds. A part that binds less than its place demands gets brackets.
_COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(5)
_BINDING = {
    **dict.fromkeys(("lt", "le", "eq", "ne"), _COMPARISON),
    **dict.fromkeys(("add", "sub", "neg"), _SUM),
    "mul": _PRODUCT,
    **dict.fromkeys(("div", "pow"), _POWER),
}


def scenario_html(scenario: Scenario) -> str:
    """Return the name, the equations and the parameters, as a notebook shows them."""
    title = f"<p><strong>{escape(scenario.name)}</strong> {escape(scenario.description)}</p>"
    return "\n".join([title, equations(scenario), parameter_table(scenario)])


def equations(scenario: Scenario) -> str:
    """Return one ``<math>`` element for each species, kernel and event."""
    is_placed = scenario.domain and (scenario.domain.georeference or any(scenario.origin))
    if is_placed or any(
        "start" in t or "origin" in t for t in map(scenario.table.get, ("time", "domain")) if t
    ):
        scenario = build(dict(scenario.table), as_written=True)
    lines = [_equation(scenario, i) for i in range(len(scenario.species))]
    lines += [_kernel(name, weight) for name, weight in scenario.kernels.items()]
    return "".join(lines + [_event(event, scenario) for event in scenario.events])


def parameter_table(scenario: Scenario, varied: Mapping[str, str] | None = None) -> str:
    """Return an HTML table of the parameters as given, with their meanings; empty if there are
    none.

    ``varied`` has words to show in place of some values.
    """

    def given(name: str) -> str:
        value = (varied or {}).get(name, scenario.table["parameters"][name])
        return str(value) if isinstance(value, str | numbers.Real) else "from data"

    rows = [(name, given(name), scenario.meanings.get(name, "")) for name in scenario.definitions]
    return to_html([Table(("parameter", "value", "meaning"), rows)] if rows else [])


def _equation(scenario: Scenario, index: int) -> str:
    names, species = scenario.species_names, scenario.species[index]
    right = _render(species.rate, names)
    if species.noise:
        factor = _render(species.noise.factor, names, _PRODUCT)
        right += f"<mo>+</mo>{factor}{_THIN_SPACE}{_name('xi_' + species.name)}"
    return _block(f"{_partial(_name(species.name), 't')}<mo>=</mo>{right}")


def _kernel(name: str, weight: Tree) -> str:
    return _block(f"{_name(name)}{_brackets(_name('r'))}<mo>∝</mo>{_render(weight, ())}")


def _event(event: Event, scenario: Scenario) -> str:
    names, when = scenario.species_names, timing(event, scenario)
    changes = (f"{_name(names[i])}<mo>←</mo>{_render(e, names)}" for i, e in event.changes.items())
    return _block(f"{'<mo>,</mo>'.join(changes)}<mtext>&#160;&#160;{when}</mtext>")


def _block(text: str) -> str:
    return f'<math display="block">{text}</math>'


def _partial(numerator: str, by: str) -> str:
    return f"<mfrac><mrow><mo>∂</mo>{numerator}</mrow><mrow><mo>∂</mo>{_name(by)}</mrow></mfrac>"


def _operator(leaf: Tree, names: tuple[str, ...]) -> tuple[str, int]:
    """Return an operator's MathML, and how tightly that binds."""

    def operand(tree: Tree) -> str:
        is_bare = tree[0] in ("species", "parameter", "divergence", "slope")
        return _render(tree, names) if is_bare else _brackets(_render(tree, names))

    match leaf:
        case ("slope", axis, of):
            return f"<msub><mo>∂</mo>{_name(AXES[axis])}</msub>{operand(of)}", _PRODUCT
        case ("divergence", ((("number", 1), of),)):
            return f'<mi mathvariant="normal">Δ</mi>{operand(of)}', _PRODUCT
        case ("divergence", pairs):
            text = ""
            for factor, of in pairs:
                sign, factor = (
                    ("−", factor[1]) if factor[0] == "neg" else ("+" if text else "", factor)
                )
                text += f"<mo>{sign}</mo>" if sign else ""
                text += _render(factor, names, _PRODUCT) * (factor != ("number", 1))
                text += f"<mo>∇</mo>{operand(of)}"
            return f"<mo>∇</mo><mo>·</mo>{_brackets(text)}", _PRODUCT
        case ("near", kernel, of):
            return f"{_name(kernel)}<mo>∗</mo>{operand(of)}", _COMPARISON
        case ("mean", of):
            return f"<mo>⟨</mo>{_render(of, names)}<mo>⟩</mo>", _ATOM
        case ("integral", of):
            return f"<mo>∫</mo>{operand(of)}", _COMPARISON
    earlier = _render(("sub", ("time",), leaf[2]), names)
    return _name(names[leaf[1]]) + _brackets(earlier), _ATOM


def _render(tree: Tree, names: tuple[str, ...], least_binding: int = _COMPARISON) -> str:
    kind, binding = tree[0], _BINDING.get(tree[0], _ATOM)

    def part(position: int, least: int = _COMPARISON) -> str:
        return _render(tree[position], names, least)

    if kind == "number":
        text, binding = _number(tree[1])
    elif kind in OPERATORS:
        text, binding = _operator(tree, names)
    elif is_leaf(tree):
        return _leaf(tree, names)
    elif kind in _SIGNS:
        text = f"{part(1, _SUM)}<mo>{_SIGNS[kind]}</mo>{part(2, binding + 1)}"
    elif kind == "neg":
        text = f"<mo>−</mo>{part(1, _PRODUCT)}"
    elif kind == "mul":
        # Side by side, 3 and 2^u would read as 32^u, and 2 and 1/3 as a mixed fraction.
        second = part(2, _PRODUCT)
        is_numeral = re.sub("<[^>]*>", "", second)[0].isdigit()
        binding = _SUM if _has_leading_minus(tree) else _PRODUCT  # (−u) v is written −u v
        text = part(1, binding) + ("<mo>·</mo>" if is_numeral else _THIN_SPACE) + second
    elif kind == "div":
        text = f"<mfrac>{part(1)}{part(2)}</mfrac>"
    elif kind == "pow":
        text = f"<msup>{part(1, _ATOM)}{part(2)}</msup>"
    elif kind == "sqrt":
        text = f"<msqrt>{part(1)}</msqrt>"
    else:
        text = f"<mi>{kind}</mi>" + _brackets("<mo>,</mo>".join(map(part, range(1, len(tree)))))
    return _brackets(text) if binding < least_binding else f"<mrow>{text}</mrow>"


def _has_leading_minus(tree: Tree) -> bool:
    if tree[0] == "mul":
        return _has_leading_minus(tree[1])
    return bool(tree[0] == "neg" or (tree[0] == "number" and tree[1] < 0))


def _number(value: float) -> tuple[str, int]:
    """Return a number's MathML, and how tightly that binds."""
    if value == math.pi:
        return "<mi>π</mi>", _ATOM
    digits, _, exponent = f"{value:.12g}".partition("e")
    text = f"<mn>{digits}</mn>"
    if exponent:
        text += f"<mo>×</mo><msup><mn>10</mn><mn>{int(exponent)}</mn></msup>"
    return text.replace("-", "−"), _SUM if value < 0 else _PRODUCT if exponent else _ATOM


def _leaf(leaf: Tree, names: tuple[str, ...]) -> str:
    match leaf:
        case ("species", index):
            return _name(names[index])
        case ("parameter", name):
            return _name(name)
        case ("coordinate", axis):
            return _name(AXES[axis])
        case ("coordinate", _, name):
            return _name(name)
        case ("file", file):
            return f"<mtext>{escape(file.path.name)}</mtext>"
    return _name("r" if leaf[0] == "distance" else f"{names[leaf[1]]}_eq" if leaf[1:] else "t")


def _name(name: str) -> str:
    """Write a name, with a Greek letter for one in words, and a subscript for d1 or d_u."""
    stem, subscript = split_subscript(name)
    try:
        case = "CAPITAL" if stem.istitle() else "SMALL"
        stem = unicodedata.lookup(f"GREEK {case} LETTER {stem.upper().replace('LAMBDA', 'LAMDA')}")
    except KeyError:
        stem = escape(stem)
    letter = f"<mi>{stem}</mi>"
    return f"<msub>{letter}<mtext>{escape(subscript)}</mtext></msub>" if subscript else letter


def _brackets(text: str) -> str:
    return f"<mrow><mo>(</mo>{text}<mo>)</mo></mrow>"
