"""What a report says in its opening, and how a summary is put in words."""

import copy
import re
from html import unescape

import numpy as np
import pytest

import rdsim
from rdsim.base.presenting import Table, percent
from rdsim.model.scenario.loading import builtin_names
from rdsim.reports.description import scenario_facts
from rdsim.reports.page import picture, report, section
from rdsim.studies.runs import wording
from support import quiet, small_allee


@pytest.fixture(scope="module")
def run():
    return quiet(small_allee(**{"time.end": 200}))


def part(page, name):
    inside = re.search(f'<section id="{name}".*?</section>', page, re.DOTALL)[0]
    return unescape(re.sub("<[^>]*>", " ", inside))


def test_a_runs_report_opens_with_what_was_run_what_came_out_and_how_far_to_trust_it(run, tmp_path):
    run.render(tmp_path, animation=None)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert re.findall("<h2>(.*?)</h2>", page)[:3] == [
        "What was run",
        "What came out",
        "How far to trust it",
    ]
    for fact in ("v (predator density)", "u = u_eq + 0.01*noise", "t = 0 to 200", "zero flux"):
        assert fact in part(page, "ran")
    assert "(not yet settled)" in part(page, "found") and 'class="notice caution"' in page
    assert run.summary["error_note"] in part(page, "trust") and "wavenumber k is 2π" in page
    assert repr(run).startswith("At t = 200, u (prey density) shows")


@pytest.mark.parametrize(
    ("changes", "tone"),
    [
        ({"pattern": {"stationary": False, "regime": "transient"}}, "caution"),
        ({"pattern": {"stationary": False, "regime": "periodic"}}, "good"),
        ({}, "good"),
        ({"warnings": ["The grid is too coarse."]}, "caution"),
        ({"error_estimate": None}, "caution"),
        ({"verdict": {"agrees": False}}, "bad"),
        ({"status": "failed"}, "bad"),
    ],
)
def test_only_a_settled_and_checked_run_is_called_good(run, changes, tone):
    summary = copy.deepcopy(run.summary) | {"error_estimate": 1e-4, "error_parts": None}
    summary["warnings"] = []
    for key, value in ({"pattern": {"stationary": True}} | changes).items():
        summary[key] = summary[key] | value if isinstance(value, dict) else value
    assert wording.judgement(summary, run.scenario)[0] == tone


def test_every_built_in_is_described():
    for name in builtin_names():
        facts = scenario_facts(rdsim.load(name))
        assert {"Species", "Domain", "Start", "Time", "Method"} <= facts.keys(), name


def test_a_description_names_data_and_does_not_pass_off_what_is_varied_as_fixed():
    facts = scenario_facts(rdsim.load("allee"), {"l": "varied from 2 to 4"})
    assert facts["Domain"] == "a rectangle of l*pi × l*pi" and facts["Grid"] == "chosen by rdsim"
    given = rdsim.load("allee-invasion", **{"species.N.initial": np.ones((8, 8))})
    assert scenario_facts(given)["Start"] == "N from an array"


def test_no_text_in_a_report_is_read_as_markup():
    text = "<b id=x>"
    page = report(
        text,
        rdsim.load("allee", **{"description": text, "meanings.s": text}),
        ran=[text],
        facts={text: text},
        found=[Table([text], [[text]])],
        trust=[text],
        tone="good",
        sections=[section(text, picture(b"", text))],
        varied={"s": text},
    )
    assert text not in page and page.count("&lt;b id=x&gt;") == 14


def test_an_error_is_never_printed_as_zero():
    shares = (0.123, 2.44e-4, 1e-6, 1e-9)
    assert [percent(share) for share in shares] == ["12%", "0.024%", "0.0001%", "under 0.0001%"]
