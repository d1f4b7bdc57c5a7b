import math

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import rdsim
from rdsim.model.expressions.derivatives import derivative
from rdsim.model.expressions.intervals import Interval, bounds
from rdsim.model.expressions.numeric import compute
from rdsim.model.expressions.parser import parse
from rdsim.model.expressions.symbolic import exact, to_sympy
from rdsim_kernels.trees import subtrees

VALUES = {"u": 0.7, "v": 1.3, "alpha": 2.0, "d1": 0.25, "μ": 3.0}
NAMES = {name: ("parameter", name) for name in VALUES}
LEAVES = {NAMES[name]: value for name, value in VALUES.items()}
u, v = 0.7, 1.3


def value(text):
    return float(compute(parse(text, "key", NAMES), LEAVES))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("3/2", 1.5),
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1*u", u / 2),
        ("u - v - 1", u - v - 1),
        ("u/v/2", u / v / 2),
        (".5 + 5. + 1e-1 + 2E−1", 5.8),
        ("u×v − u·u ÷ 2", u * v - u * u / 2),
        ("u.*v./2 + u.^2 + 2.^u;", u * v / 2 + u**2 + 2**u),
        ("u²*v⁻¹", u**2 / v),
        ("α*d₁ + mu + µ", 6.5),
        ("𝑢*[1 − {𝑣}]", u * (1 - v)),
        ("ln(v) + √u", math.log(v) + math.sqrt(u)),
        ("u + ...\r\n\tv\xa0+\n1", u + v + 1),
        ("(0 < u < 1) + (u ≥ v) + (u ~= v) + (u == u)", 3),
        ("where(u > v, 1, 2) + heaviside(0) + min(3, v, u) + max(u, v)", 2.5 + u + v),
    ],
)
def test_equations_as_people_write_them(text, expected):
    assert value(text) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    ("text", "fix", "place"),
    [
        ("1 + 2u", "Write 1 + 2*u", 5),
        ("u(1-u)", "Write u*(1-u)", 1),
        ("(1-u)(u-1)", "Write (1-u)*(u-1)", 5),
        ("1 - uv", "Write u*v", 4),
        ("alpah*u", "Did you mean 'alpha'?", 0),
        ("Exp(u)", "Did you mean 'exp'?", 0),
        ("F(1-u)", "write F*(...)", 0),
        ("0.04, k = 0.06", "a line of its own", 4),
        ("0,5*u", "Write 0.5", 1),
        ("u*(1 - u", "never closed", 2),
        ("u *", "is missing", 3),
        ("1 - u_x", "only in a species' 'equation'", 4),
        ("v*du/dx", "'equation'", 2),
        ("d1*∇u", "'equation'", 3),
        ("d1*Δu", "'equation'", 3),
        ("9^9^9^9", "no finite number", 3),
        ("where(u, 1)", "takes 3", 0),
        ("__import__('os')", "unknown function", 0),
        ("u.real", "no meaning", 1),
    ],
)
def test_a_mistake_is_pointed_at_with_its_fix(text, fix, place):
    with pytest.raises(rdsim.InputError) as error:
        value(text)
    message, shown, pointer = str(error.value).split("\n")
    assert message.startswith("key: ") and fix in message
    assert shown.strip() == text and pointer.index("^") - 4 == place


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        ("(" * 40 + "u" + ")" * 40, "32"),
        ("-" * 40 + "u", "32"),
        ("u" + "+u" * 200, "150"),
        ("u " * 3000, "5000"),
    ],
)
def test_limits_are_stated(text, limit):
    with pytest.raises(rdsim.InputError, match=limit):
        value(text)


@pytest.mark.parametrize(
    "name",
    ["gamma", "beta", "lambda", "E", "I", "N", "S", "Q", "α", "x", "t", "pi", "exp", "noise"],
)
def test_a_declared_name_wins(name):
    as_parameter = {"species": {"w": {"reaction": f"{name} - w"}}, "parameters": {name: 7}}
    assert rdsim.analyze(as_parameter).reference.state == {"w": 7}
    assert rdsim.analyze({"species": {name: {"reaction": f"7 - {name}"}}}).reference.state == {
        name: 7
    }


PIECES = [
    *"uv0129.,e+-*/^()[]<>=!²⁻√×−α_ '\"\\\n;",
    "**",
    ".^",
    "exp",
    "min",
    "where",
    "alpha",
    "1e308",
    "uv",
]


@settings(max_examples=1500)
@given(st.one_of(st.lists(st.sampled_from(PIECES), max_size=14).map("".join), st.text(max_size=12)))
def test_any_text_parses_or_is_refused_by_key(text):
    try:
        tree = parse(text, "key", NAMES)
    except rdsim.InputError as error:
        assert str(error).startswith("key: ")
    else:
        assert np.shape(compute(tree, LEAVES)) == ()


def smooth(parts):
    return st.one_of(
        st.builds("({} {} {})".format, parts, st.sampled_from("+-*"), parts),
        st.builds("{}({})".format, st.sampled_from(["sin", "cos", "tanh", "-"]), parts),
        st.builds("({}/(1 + {}**2))".format, parts, parts),
        st.builds(
            "{}(1 + tanh({})/3)".format,
            st.sampled_from(["exp", "log", "sqrt", "tan", "abs"]),
            parts,
        ),
        st.builds("((2 + sin({}))**cos({}))".format, parts, parts),
        st.builds("{}(sin({}), 2)".format, st.sampled_from(["min", "max"]), parts),
    )


@settings(max_examples=150)
@given(st.recursive(st.sampled_from(["u", "v", "0.5"]), smooth, max_leaves=5))
@example("(2 + sin(u))**cos(u) + sqrt(u)")
def test_python_sympy_and_the_derivative_agree(text):
    def python(u):
        return eval(text, {**vars(math), "u": u, "v": v})

    tree = parse(text, "key", NAMES)
    assert value(text) == pytest.approx(python(u), abs=1e-12)
    assert float(to_sympy(tree, {leaf: exact(x) for leaf, x in LEAVES.items()})) == pytest.approx(
        python(u), abs=1e-12
    )
    slope = (python(u + 1e-6) - python(u - 1e-6)) / 2e-6
    assert compute(derivative(tree, NAMES["u"]), LEAVES) == pytest.approx(slope, abs=1e-7)


def rough(parts):
    signs = st.sampled_from(["+", "-", "*", "/", "<", "<=", ">", "==", "!="])
    functions = st.sampled_from(["sin", "cos", "tanh", "abs", "heaviside", "-", "tan"])
    return st.one_of(
        st.builds("({} {} {})".format, parts, signs, parts),
        st.builds("{}({})".format, functions, parts),
        st.builds("{}(abs({}))".format, st.sampled_from(["log", "sqrt", "exp"]), parts),
        st.builds("({})^({})".format, parts, st.sampled_from([-2, -1, 0, 2, 3])),
        st.builds("(abs({})^{})".format, parts, parts),
        st.builds("{}({}, {})".format, st.sampled_from(["min", "max"]), parts, parts),
        st.builds("where({}, {}, {})".format, parts, parts, parts),
    )


@settings(max_examples=300)
@given(st.recursive(st.sampled_from(["u", "v", "u", "alpha"]), rough, max_leaves=6))
@example("1/u + 1/(-abs(v))")
@example("1/min(u, 0*v)")
def test_bounds_hold_every_value_in_their_box(text):
    tree, rng = parse(text, "key", NAMES), np.random.default_rng(0)
    # Many boxes have an edge on zero or on a whole number, where operations change their rule.
    edges = np.sort(rng.choice([-7, -2, -1, -0.3, 0, 0, 0.1, 1, 2, 2.1, 5], (2, 2, 200)), axis=1)
    shares = np.r_[0, 1, rng.random(28)]
    boxes, points = dict(LEAVES), dict(LEAVES)
    for name, (low, high) in zip("uv", edges, strict=True):
        boxes[NAMES[name]] = Interval(low, high)
        points[NAMES[name]] = np.clip(
            low + rng.permutation(shares)[:, None] * (high - low), low, high
        )
    low, high = bounds(tree, boxes)
    with np.errstate(all="ignore"):
        parts = [compute(part, points) + np.zeros((30, 200)) for part in subtrees(tree)]
        found = compute(tree, points)
        slack = 1e-9 * (1 + np.abs(found))
        holds = (low <= found + slack) & (found - slack <= high)
    assert (holds | ~np.isfinite(parts).all(axis=0)).all()
