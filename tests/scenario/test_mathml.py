"""Typeset equations say what the user wrote."""

from xml.etree import ElementTree

import numpy as np
import pytest

import rdsim
from rdsim.model.scenario.mathml import equations
from support import model

FORMS = {"mfrac": "[{}]/[{}]", "msup": "{}^[{}]", "msub": "{}_{}", "msqrt": "√[{}]"}


def linear(element):
    parts = [linear(child) for child in element]
    if element.tag in FORMS:
        return FORMS[element.tag].format(*parts)
    return " " if element.tag == "mspace" else (element.text or "") + "".join(parts)


@pytest.mark.parametrize(
    ("reaction", "diffusion", "expected"),
    [
        ("u - (a - u)", 0, "u−(a−u)"),
        ("-(u + a)*u", 0, "−(u+a) u"),
        ("-u*a^2*u - (-u*a) + u*(-a)", 0, "−u a^[2] u−(−u a)+u (−a)"),
        ("(-u)^2 - u^2", 0, "(−u)^[2]−u^[2]"),
        ("(u^a)^2 + (u/a)^2", 0, "(u^[a])^[2]+([u]/[a])^[2]"),
        ("a*2^u*3", 0, "a·2^[u]·3"),
        ("2*(1/3)", 0, "2·[1]/[3]"),
        ("1e-7*u", 0, "1×10^[−7] u"),
        ("1e-7^u", 0, "(1×10^[−7])^[u]"),
        ("beta1*sqrt(u)", "a + 1", "β_1 √[u]+(a+1) Δu"),
        ("u", 1, "u+Δu"),
        ("0", "a", "a Δu"),
        ("0", 0, "0"),
        ("u*(x < 1)", "1 + x", "u (x<1)+∇·((1+x)∇u)"),
    ],
)
def test_brackets_and_signs_keep_the_meaning(reaction, diffusion, expected):
    scenario = rdsim.load(model(reaction, diffusion, parameters={"a": 1, "beta1": 2}))
    assert linear(ElementTree.fromstring(equations(scenario))) == f"[∂u]/[∂t]={expected}"


def test_a_scenario_shows_its_text_as_text_and_its_arrays_by_a_word():
    table = model("K*u", parameters={"K": np.ones((2, 3))})
    page = rdsim.load(table | {"description": "<b>", "meanings": {"K": "<i>"}})._repr_html_()
    assert "<math" in page and "from data" in page and "<b>" not in page and "<i>" not in page
