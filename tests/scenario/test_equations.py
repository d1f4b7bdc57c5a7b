"""Equations as printed: what they mean, how they are split, and what is refused."""

import pickle

import pytest
import sympy
from hypothesis import given, settings
from hypothesis import strategies as st

import rdsim
from rdsim.model.expressions.operators import OPERATORS, all_leaves
from rdsim.model.expressions.symbolic import to_sympy
from rdsim.model.scenario.terms import Flux
from rdsim.simulation.planning import make_plan

X, Y = sympy.symbols("x y")
U, V = sympy.sin(X) + X * Y**2 + 3, sympy.cos(X * Y) + 2
PARAMETERS = {"d": 2, "c": 3, "r": 5}


def model(equation, size=(3, 4), **tables):
    species = {"u": {"equation": equation}, "v": {"reaction": "u - v", "diffusion": 10}}
    table = {"species": species, "parameters": PARAMETERS, "domain": {"size": list(size)}}
    return rdsim.load(table | {"kernels": {"near": "r < 0.5"}} | tables)


def meaning(tree):
    """By SymPy's own differentiation, for the fields U and V."""

    def of_leaf(leaf):
        match leaf:
            case ("slope", axis, inner):
                return meaning(inner).diff((X, Y)[axis])
            case ("divergence", pairs):
                parts = ((meaning(a), meaning(e)) for a, e in pairs)
                return sum((a * e.diff(x)).diff(x) for a, e in parts for x in (X, Y))
            case ("species", index):
                return (U, V)[index]
            case ("coordinate", axis):
                return (X, Y)[axis]
        return sympy.Integer(PARAMETERS[leaf[1]])

    class Leaves(dict):
        def __missing__(self, leaf):
            return of_leaf(leaf)

    return to_sympy(tree, Leaves())


def at_a_point(expression):
    return float(sympy.sympify(expression).evalf(subs={X: 0.3, Y: 0.7}))


def sum_of_parts(species):
    linear = [Flux(factor, ("species", j)) for j, factor in species.diffusion.items()]
    return meaning(species.source) + sum(meaning(f.tree) for f in (*linear, *species.fluxes))


def laplacian(e):
    return e.diff(X, 2) + e.diff(Y, 2)


TAXIS = (U * V.diff(X)).diff(X) + (U * V.diff(Y)).diff(Y)


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (
            ["d*laplacian(u)", "dΔu", "d ∆u", "d∇²u", "d*∇^2 u", "∇·(d∇u)", "d*(u_xx + u_yy)"],
            2 * laplacian(U),
        ),
        (["div(u*grad(v))", "∇·(u∇v)", "∇.[u ∇v]", "u*Δv + ∇u·∇v", "(u*v_x)_x + (u*v_y)_y"], TAXIS),
        (["ddx(u)", "u_x", "uₓ", "∂u/∂x", "∂ₓu", "∂_x u", "∂/∂x(u)", "u_{x}"], U.diff(X)),
        (["u_xy", "∂²u/∂x∂y", "ddx(ddy(u))"], U.diff(X, Y)),
        (["u_xx", "∂²u/∂x²", "∂^2 u/∂x^2", "∂_x^2 u"], U.diff(X, 2)),
        (["Δ²u", "∇⁴u", "ΔΔu", "laplacian(laplacian(u))"], laplacian(laplacian(U))),
        (["Δu^2", "Δ(u*u)", "div(2*u*grad(u))"], laplacian(U**2)),
        (
            ["abs(∇u)^2", "(∇u)²", "grad(u)*grad(u)", "u_x^2 + u_y^2"],
            U.diff(X) ** 2 + U.diff(Y) ** 2,
        ),
        (["div((d*grad(u) - u*grad(v))/c)"], (2 * laplacian(U) - TAXIS) / 3),
    ],
)
def test_each_spelling_means_the_same(texts, expected):
    for text in texts:
        species = model(text).species[0]
        assert at_a_point(meaning(species.rate)) == pytest.approx(at_a_point(expected)), text
        assert at_a_point(sum_of_parts(species)) == pytest.approx(at_a_point(expected)), text


def terms(parts):
    return st.one_of(
        st.builds("({} {} {})".format, parts, st.sampled_from("+-*"), parts),
        st.builds("({}/{})".format, parts, st.sampled_from(["c", "v"])),
        st.builds("{}({})".format, st.sampled_from(["ddx", "ddy", "laplacian", "-", "sin"]), parts),
        st.builds("div({}*grad({}) - grad(v))".format, parts, parts),
    )


@settings(max_examples=60)
@given(st.recursive(st.sampled_from(["u", "v", "d", "x", "Δu", "u_x"]), terms, max_leaves=4))
def test_the_parts_add_up_to_the_equation(text):
    try:
        species = model(text).species[0]
    except rdsim.InputError as error:
        assert "4 derivatives" in str(error) or "ill-posed" in str(error)
    else:
        whole = at_a_point(meaning(species.rate))
        assert at_a_point(sum_of_parts(species)) == pytest.approx(whole, abs=1e-9)
        assert not any(leaf[0] in OPERATORS for leaf in all_leaves(species.reaction))


PIECES = [
    *"uvdxt2+-*/^(),.·∇Δ∂²_{} ",
    *("_x", "_xx", "ₓ", "/∂x", "div(", "grad(", "laplacian(", "ddx(", "ddz(", "near(", "mean("),
    *("delay(", "integral(", "abs(", "where(", "∇·(", "u)", ",d)"),
]


@settings(max_examples=1200)
@given(st.lists(st.sampled_from(PIECES), max_size=10).map("".join))
def test_any_equation_loads_and_prints_or_is_refused_by_key(text):
    try:
        scenario = model(text)
    except rdsim.InputError as error:
        assert str(error).startswith("species.")
    else:
        assert "gradient" not in {leaf[0] for leaf in all_leaves(scenario.species[0].rate)}
        assert scenario._repr_html_().count("<math") == 3 and text in repr(scenario)


def test_reaction_and_diffusion_in_one_equation_take_the_released_path():
    apart = rdsim.load("allee", **{"domain.cells": 16})
    texts = [apart.table["species"][name]["reaction"] for name in "uv"]
    changes = {
        "species.u.equation": f"{texts[0]} + d1∇²u",
        "species.v.equation": f"{texts[1]} + d2Δv",
    }
    printed = rdsim.load(apart, **changes)
    assert printed.species == apart.species and printed.kind.why_not_plain is None
    first, second = (make_plan(s, measured=False) for s in (apart, printed))
    assert first.problem.equation(first.choice).formulas is (
        second.problem.equation(second.choice).formulas
    )
    assert (
        rdsim.load(printed, **{"species.u.reaction": texts[0], "species.u.diffusion": "d1"}).species
        == apart.species
    )


@pytest.mark.parametrize(
    ("text", "size", "columns", "fluxes"),
    [
        ("(d*u_xx + u)/c", [3], [0], 0),
        ("d*u_xx + c*u_yy", [3, 4], [], 2),
        ("Δ(d*u + c*v)", [3, 4], [0, 1], 0),
        ("div((1 + x)*grad(u))", [3, 4], [0], 0),
        ("(1 + x)*Δu", [3, 4], [], 0),
        ("Δu - ∇·(u∇v)", [3, 4], [0], 1),
        ("-2*Δu - Δ²u", [3, 4], [], 2),
    ],
)
def test_only_linear_diffusion_is_set_apart(text, size, columns, fluxes):
    species = model(text, size).species[0]
    assert (list(species.diffusion), len(species.fluxes)) == (columns, fluxes)


def test_a_diffusivity_may_depend_on_the_species_and_on_time():
    for factor in ("d*u", "1 + t"):
        entry = {"reaction": "u", "diffusion": factor}
        apart = model("0", species={"u": entry, "v": {"reaction": "u - v", "diffusion": 10}})
        assert apart.species == model(f"u + div(({factor})*grad(u))").species


@pytest.mark.parametrize("name", ["Δ", "Δu", "u_x", "u_xx", "div", "mean", "delay", "laplacian"])
def test_a_declared_name_wins_over_a_derivative(name):
    scenario = model(f"{name} - u", parameters={name: 7})
    assert rdsim.analyze(scenario).reference.state["u"] == 7


def test_in_a_kernel_r_is_the_distance_whatever_else_it_names():
    assert ("distance",) in all_leaves(model("r*near(u)").kernels["near"])


def test_a_delay_reaches_the_species_and_the_time_within():
    scenario = model("delay(w*delay(u, 1)*near(v), d)", parameters={"d": 2, "w": "sin(t)"})
    assert sorted(scenario.delays.values()) == [2, 3]
    assert (
        scenario.species[0].rate
        == model("sin(t - d)*delay(u, 1 + d)*near(delay(v, d))").species[0].rate
    )


def test_a_uniform_state_feels_no_distance_and_no_delay():
    species = model("near(u)*delay(v, 1) + mean(u) - integral(v) + u*u_x + Δ²u").species[0]
    assert at_a_point(meaning(species.reaction)) == pytest.approx(at_a_point(U * V + U - 12 * V))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("grad(u)", "a gradient is a vector"),
        ("exp(∇u)", "a gradient is a vector"),
        ("div(grad(u) + v)", "a gradient is a vector"),
        ("div(c*u)", "ddx(c*u)"),
        ("u_z", "has no z"),
        ("u_t = Δu", "only the right-hand side"),
        ("∂u/∂t = Δu", "only the right-hand side"),
        ("du/dx", "ddx(u)"),
        ("-(1 + Δ)²u", "Multiply operators out"),
        ("Δ³u", "4 derivatives"),
        ("u_xxxxx", "4 derivatives"),
        ("ddx(" * 30 + "u" + ")" * 30, "4 derivatives"),
        ("Δ" * 40 + "u", "32 deep"),
        ("near(" * 7 + "u" + ")" * 7, "6 operators"),
        ("grad(" * 4 + "+".join(["u*v*u*v"] * 30) + ")^2" * 4, "5000 terms"),
        ("-d*Δu", "ill-posed"),
        ("delay(u, -d)", "a delay is -2 with d = 2"),
        ("delay(u, v)", "the same everywhere and always"),
        ("delay(u)", "takes 2"),
        ("far(u)", "[kernels]"),
        ("laplacian(u/(d - 2))", "divides by zero with d = 2"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_equation_is_refused_with_its_fix(text, message):
    with pytest.raises(rdsim.InputError, match=r"^species\.u\.equation: ") as error:
        model(text)
    assert message in str(error.value)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"species.u.diffusion": 1}, "species.u.diffusion: species.u.equation is the whole"),
        ({"species.v.reaction": "laplacian(v)"}, "only in a species' 'equation'"),
        ({"species.v.initial": "near(x)"}, "is a kernel"),
        ({"species.v.initial": "mean(x)"}, "belongs in a reaction"),
        ({"species.v.noise_length": 2}, "no noise to correlate"),
        ({"species.v.noise": "noise"}, "species.v.noise: 'noise' may be used"),
        ({"species.v.noise": 1, "species.v.noise_length": 0}, "above zero"),
        ({"species.u.boundary.left": {"outflow": True, "value": 1}}, "alone"),
        ({"species.u.boundary.left": {"outflow": "yes"}}, "true or false"),
        ({"kernels.near": "1/(1 + r)"}, "kernels.near: "),
        ({"kernels.near": "x < 1"}, "kernels.near: 'x' is a coordinate"),
        ({"kernels.d": "r < 1"}, "Rename the kernel"),
        ({"events": {"at": 1}}, "double brackets"),
        ({"events.0.at": -1}, "before the start"),
        ({"events.0.at": None}, "'at' or 'every' is missing"),
        ({"events.0.set": None}, "'set' is missing"),
        ({"events.0.set.w": 1}, "events.0.set.w: unknown key"),
        ({"events.0.set.u": {"file": "a.npy"}}, "Name the map in [parameters]"),
        ({"events.0.every": 1e-9, "time.end": 1}, "over 1,000,000 events"),
        ({"events.1.at": 1}, "has 1 event(s)"),
    ],
)
def test_bad_keys_of_the_new_terms_are_refused(changes, message):
    scenario = model("Δu", events=[{"at": 1, "set": {"u": "u/2"}}])
    with pytest.raises(rdsim.InputError) as error:
        rdsim.load(scenario, **changes)
    assert message in str(error.value)


def test_an_integral_needs_a_habitat():
    with pytest.raises(rdsim.InputError, match=r"species.u.reaction: .* Give domain.size"):
        rdsim.load({"species": {"u": {"reaction": "1 - integral(u)"}}})


def test_every_term_survives_its_file_and_another_process(tmp_path):
    scenario = rdsim.load(
        model(
            "Δu − ∇·(u∇near(v)) - delay(u, d)", events=[{"at": [1, "d"], "set": {"v": "mean(v)"}}]
        ),
        **{"species.v.noise": "c*v", "events.0.every": 5, "species.u.boundary.top.outflow": True},
    )
    path = tmp_path / "scenario.toml"
    path.write_text(scenario.to_toml(), encoding="utf-8")
    assert rdsim.load(path) == scenario == pickle.loads(pickle.dumps(scenario))
    assert [(event.at, event.every) for event in scenario.events] == [(1, 5), (2, 5)]
    assert rdsim.load(scenario, c=0).species[1].noise is None
