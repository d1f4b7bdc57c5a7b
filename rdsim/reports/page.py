"""The template that all reports share.

A report opens with what was run, what came out and how far to trust it. Its own sections follow,
and it closes with the equations and parameters::

    report(
        f"Sweep of {scenario.name}",
        scenario,
        ran=["Three runs, with s from 2 to 3."],
        facts=scenario_facts(scenario, varied),   # from rdsim.reports.description
        found=[f"All three formed {kind_in_words(pattern)}."],   # rdsim.studies.runs.wording
        trust=["The largest estimated error is 0.02%."],
        tone="caution",
        sections=[section("Atlas", picture(png, "The patterns"))],
        varied={"s": "varied from 2 to 3"},
    )

Everything but `sections` is plain text or a `Table`, and is escaped here. Sections are HTML: build
them from `section`, `picture` and `rdsim.base.presenting.to_html`, which escape their text.
"""

import base64
import hashlib
from collections.abc import Iterable, Mapping
from html import escape
from importlib.resources import files
from typing import Literal

from rdsim.base.presenting import Block, to_html
from rdsim.model.scenario.mathml import equations, parameter_table
from rdsim.model.scenario.model import Scenario

Tone = Literal["good", "caution", "bad"]


def asset(name: str) -> str:
    return (files("rdsim.reports") / name).read_text(encoding="utf-8")


def report(
    title: str,
    scenario: Scenario,
    *,
    ran: Iterable[Block],
    facts: Mapping[str, str],
    found: Iterable[Block],
    trust: Iterable[Block],
    tone: Tone,
    sections: Iterable[str] = (),
    varied: Mapping[str, str] | None = None,
    script: str = "",
) -> str:
    """Return a self-contained page.

    Args:
        title: Its heading. The scenario's description stands below it.
        scenario: Its equations and parameters close the page.
        ran: What was run, in a sentence or two.
        facts: Labelled lines that follow those sentences, usually from `scenario_facts`.
        found: What came out. The first paragraph is the conclusion, and is set in bold.
        trust: How far to trust it. The first paragraph is the judgement, and is set in bold.
        tone: The colour of that judgement. Only a result that has settled and is accurate is
            "good"; "bad" is for one that failed or is known to be wrong.
        sections: The HTML of the body.
        varied: Words to show in place of a parameter's value, such as "varied from 2 to 3".
        script: The only JavaScript that the page may run.
    """
    lines = "".join(f"<dt>{escape(k)}</dt><dd>{escape(text)}</dd>" for k, text in facts.items())
    opening = f"""<div class="opening">
<section id="ran"><h2>What was run</h2>{to_html(ran)}<dl>{lines}</dl></section>
<section id="found" class="notice"><h2>What came out</h2>{to_html(found)}</section>
<section id="trust" class="notice {tone}"><h2>How far to trust it</h2>{to_html(trust)}</section>
</div>"""
    body = [opening, *sections, _model_section(scenario, varied)]
    return _page(title, scenario.description, body, script)


def section(heading: str, *parts: str) -> str:
    """Return a heading and the HTML parts under it, or nothing if they are all empty."""
    return "\n".join([f"<h2>{escape(heading)}</h2>", *parts]) if any(parts) else ""


def picture(png: bytes, caption: str) -> str:
    content, words = base64.b64encode(png).decode(), escape(caption)
    image = f'<img alt="{words}" src="data:image/png;base64,{content}">'
    return f'<figure>{image}<figcaption aria-hidden="true">{words}</figcaption></figure>'


def _page(title: str, description: str, sections: Iterable[str], script: str = "") -> str:
    """Return the policy lets the page load nothing and run no script but its own."""
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; "
    policy += f"script-src 'sha256-{digest}'"
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(title)}</title>\n<style>{asset('page.css')}</style>",
            f'<h1>{escape(title)}</h1>\n<p class="lead">{escape(description)}</p>',
            *sections,
            f"<script>{script}</script>\n</html>\n",
        ]
    )


def _model_section(scenario: Scenario, varied: Mapping[str, str] | None = None) -> str:
    typeset = f'<div class="equations">{equations(scenario)}</div>'
    return section("Equations and parameters", typeset, parameter_table(scenario, varied))
