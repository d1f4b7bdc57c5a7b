"""`analyze --symbolic`. Formulas are tried at other values than those they were derived at."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rdsim
from rdsim.model.scenario.loading import builtin_names
from rdsim.theory.formulas.derivation import derive
from rdsim.theory.formulas.result import Formulas
from support import shell


def parts_of(theory):
    """Derived in this process, which spares the start of another and knows no time limit."""
    state = theory.reference
    is_smooth = state is not None and state.jacobian is not None
    has_waves = bool(state and state.dispersion)
    return list(derive(theory.scenario, state.state if is_smooth else None, has_waves))


def formulas(source, **changes):
    theory = rdsim.analyze(rdsim.load(source, **changes))
    return Formulas(theory, parts_of(theory))


def value(text, **numbers):
    """Read as a parameter of a scenario file."""
    if isinstance(text, list):
        return np.array([value(entry, **numbers) for entry in text])
    table = {"species": {"other": {"reaction": "0"}}, "parameters": {**numbers, "result": text}}
    return rdsim.load(table).parameters["result"]


def kinetics(parameters, **equations):
    species = {name: {"equation": text} for name, text in equations.items()}
    return {"species": species, "parameters": parameters}


@pytest.fixture(scope="module")
def allee():
    theory = rdsim.analyze("allee")
    return theory, parts_of(theory)


def test_the_allee_model_has_the_formulas_of_its_paper(allee):
    found = Formulas(*allee)
    names = ["alpha", "beta", "gamma", "b", "c", "m", "q", "s", "d1", "d2", "u"]
    values = [1.1, 0.31, 0.29, 0.47, 0.6, 0.63, 0.36, 2.1, 0.011, 1.3, 0.27]
    numbers = dict(zip(names, values, strict=True))
    alpha, beta, gamma, b, c, m, q, s, d1, d2, u = values
    origin, prey, both = found.equilibria
    assert origin["state"] == {"u": "0", "v": "0"} and prey["state"] == {"u": "u", "v": "0"}
    quadratic = [beta, b * beta - alpha, q - b * alpha]
    cubic = [
        m * s * beta,
        c * s + b * m * s * beta - m * s * alpha,
        b * c * s + m * s * q - b * m * s * alpha - c * gamma,
        -b * c * gamma,
    ]
    jacobian = np.array(
        [
            [-beta * u + q * u / (u + b) ** 2, -c * gamma**2 / (s**2 * u)],
            [(s * u - gamma) / (m * u), -gamma * (s * u - gamma) / (s * u)],
        ]
    )
    theta, determinant = -(d1 * jacobian[1, 1] + d2 * jacobian[0, 0]), np.linalg.det(jacobian)
    for text, expected in (
        (prey["equations"], [np.polyval(quadratic, u)]),
        (prey["roots"], np.sort(np.roots(quadratic))),
        (prey["invasion"]["v"], s * u - gamma),
        (both["equations"], [np.polyval(cubic, u)]),
        (both["state"]["v"], (s * u - gamma) / (m * gamma)),
        (found.jacobian, jacobian),
        (found.trace, np.trace(jacobian)),
        (found.determinant, determinant),
        (found.band, np.sort(np.roots([d1 * d2, theta, determinant]))),
        (found.turing_conditions, [1, 1, 1, 1]),
    ):
        assert_allclose(value(text, **numbers), expected, rtol=1e-11, atol=0)
    critical = {entry["parameter"]: entry["value"] for entry in found.thresholds}
    assert critical["d2"] == pytest.approx(0.703462516, abs=1e-9) and found.notes == []


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("general_jacobian", 0),
        ("jacobian", 1),
        ("trace", None),
        ("determinant", None),
        ("characteristic", None),
        ("band", 0),
        ("turing_conditions", 2),
        ("equilibria", "equations"),
        ("equilibria", "roots"),
        ("thresholds", "formula"),
    ],
)
def test_a_formula_that_is_slightly_wrong_is_not_printed(allee, name, key):
    def spoiled(entry):
        return list(map(spoiled, entry)) if isinstance(entry, list) else f"0.0001 + {entry}"

    def changed(content):
        if key is None:
            return spoiled(content)
        content = content.copy()
        content[key] = spoiled(content[key])
        return content

    theory, parts = allee
    parts = [p._replace(content=changed(p.content)) if p.name == name else p for p in parts]
    found = Formulas(theory, parts)
    assert (
        not any(family[key] for family in found[name]) if name == "equilibria" else not found[name]
    )
    assert found.notes


def test_thresholds_in_closed_form():
    cells = {entry["parameter"]: entry for entry in formulas("keller-segel").thresholds}
    assert value(cells["c"]["formula"], D=2, a=0.3) == pytest.approx(2 * (2.3 + 2 * 0.6**0.5))
    table = kinetics(
        {"a": 2, "b": 3, "d1": 1, "d2": 8},
        u="a - (b + 1)*u + u^2*v + d1*laplacian(u)",
        v="b*u - u^2*v + d2*laplacian(v)",
    )
    found = {(e["kind"], e["parameter"]): e["formula"] for e in formulas(table).thresholds}
    assert value(found["hopf", "b"], a=3) == pytest.approx(10)
    assert value(found["turing", "b"], a=3, d1=1, d2=4) == pytest.approx(2.5**2)


def test_an_equation_in_one_exponential_is_solved():
    *_, both = formulas(USERS["Ivlev"]).equilibria
    assert value(both["state"]["u"], a=3, m=0.2) == pytest.approx(-np.log(0.8) / 3)


def test_the_critical_delay_of_hutchinsons_modes():
    delay = formulas("hutchinson").critical_delay
    numbers = {"r": 2.261826, "d": 1, "k": 1}  # mode 1 on (0, π) starts to oscillate at τ = 1
    omega = value(delay["frequency"], **numbers)
    angle = np.arctan2(*value([delay["sine"], delay["cosine"]], omega=omega, **numbers))
    assert (omega, angle / omega) == pytest.approx((2.028758, 1), abs=1e-6)


def test_the_users_names_keep_their_meaning_and_stay_text_in_tex():
    table = kinetics(
        {"λ": 2, "k": 3, "E": 0.5, "half_sat": 1}, S="λ*S*(1 - S/k) - E*S/half_sat + laplacian(S)"
    )
    found = formulas(table | {"description": r"\input{x} 100% & $"})
    assert (found.symbols["growth rate"], found.symbols["wavenumber"]) == ("sigma", "kappa")
    assert value(found.trace, **{"λ": 5, "E": 1, "half_sat": 2}) == pytest.approx(-4.5)
    assert r"\textbackslash{}input\{x\} 100\% \& \$" in found.tex
    assert r"\lambda" in found.tex and r"\textit{half\_sat}" in found.tex


def test_uneven_ground_gets_a_reason():
    table = kinetics({"r": "1 + x"}, u="r*u*(1 - u)") | {"domain": {"size": [1]}}
    result = rdsim.analyze(table, symbolic=True).to_dict()
    assert result["formulas"]["jacobian"] is None
    assert "no formulas, because the reaction of u varies in space" in result["notes"][-1]


def test_the_command_prints_formulas_and_writes_tex(cli):
    outcome = cli("analyze", "logistic", "--symbolic", "--json", "--out", "out")
    found = json.loads(outcome.out)["formulas"]
    assert (found["jacobian"], found["trace"]) == ([["-r"]], "-r")
    assert [family["state"] for family in found["equilibria"]] == [{"N": "0"}, {"N": "K"}]
    assert "N = K" in Path("out/theory.tex").read_text("utf-8")
    assert "formulas" not in rdsim.analyze("logistic").to_dict()


@pytest.mark.slow
def test_sympy_is_stopped_in_time():
    """The determinant of so many coupled species has more terms than could ever be written."""
    names = [f"u{i}" for i in range(12)]
    rates = {u: f"1 - 20*{u}" + "".join(f" + a{u}{w}*{w}" for w in names) for u in names}
    table = kinetics({f"a{u}{w}": 1 for u in names for w in names}, **rates)
    found = rdsim.analyze(table, symbolic=True, time_limit=2).formulas
    assert found.determinant is None and "reached its limit of 2 s" in found.notes[0]


USERS = {
    "food chain": kinetics(
        {"a": 1, "b": 0.2, "c": 1, "m": 0.1},
        u="u*(1 - u) - a*u*v + laplacian(u)",
        v="a*u*v - b*v - c*v*w + laplacian(v)",
        w="c*v*w - m*w + laplacian(w)",
    ),
    "ratio": kinetics(
        {"a": 1.1, "b": 1, "m": 0.5}, u="u*(1 - u) - a*u*v/(u + v)", v="b*u*v/(u + v) - m*v"
    ),
    "Ivlev": kinetics(
        {"a": 2, "m": 0.5}, u="u*(1 - u) - v*(1 - exp(-a*u))", v="v*(1 - exp(-a*u) - m)"
    ),
    "kinks": kinetics({"h": 0.1}, u="u*(1 - u) - min(h, u) - 0.01*abs(u - 2)*u*(u > 0.5)"),
    "two delays": kinetics({"s": 1, "tau": 2}, u="u*(1 - delay(u, s)/2 - delay(u, tau)/2)"),
    "blowflies": kinetics({"p": 9, "d": 1, "tau": 2}, N="p*delay(N*exp(-N), tau) - d*N"),
    "pi": kinetics({"a": 1}, u="a*sin(pi*u) - 0.1*u"),
    "negative": kinetics({"a": -2}, u="u*(1 + a*u) + laplacian(u)"),
}
PRESETS = [name for name in builtin_names() if name.startswith("allee-") or "dimensional" in name]


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [*sorted({*builtin_names()} - {*PRESETS}), "allee-nonlocal", *USERS]
)
def test_every_model_has_formulas_that_hold_at_other_values(name):
    source = USERS.get(name, name)
    found, scenario = formulas(source), rdsim.load(source)
    assert not [note for note in found.notes if "SymPy" in note or "confirm" in note]
    given = {k: x for k, x in scenario.table["parameters"].items() if not isinstance(x, str)}
    moved = rdsim.load(
        source, **{k: x * (1 + 0.001 / i) for i, (k, x) in enumerate(given.items(), 1)}
    )
    state = rdsim.analyze(moved).reference
    numbers = {**moved.parameters, **state.state}
    assert_allclose(value(found.jacobian, **numbers), state.jacobian, rtol=1e-8, atol=1e-12)
    assert found.characteristic and found.equilibria
    assert found.band or any("band" in note for note in found.notes)
    if found.band:
        assert_allclose(value(found.band, **numbers), state.band, rtol=1e-7, atol=0)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
@pytest.mark.parametrize("name", ["keller-segel", "delayed-predator-prey", "nonlocal-fisher"])
def test_the_document_compiles(name, tmp_path):
    (tmp_path / "theory.tex").write_text(formulas(name).tex, "utf-8")
    done = shell("pdflatex", "-halt-on-error", "theory.tex", cwd=tmp_path)
    assert done.returncode == 0, done.stdout
