"""The report of one run."""

from rdsim.base.presenting import to_html
from rdsim.reports.methods import methods_paragraph
from rdsim.reports.page import asset, model_section, notice, page, picture
from rdsim.studies.runs import summary
from rdsim.studies.runs.run import Run

_SPECTRUM = "The measured spectrum of the fluctuations, over that of linear noise"


def run_page(run: Run, player: str, figure: bytes, totals: bytes, spectrum: bytes | None) -> str:
    """Of the player's HTML and PNG files. Only a run with noise can have a spectrum."""
    entries, scenario = run.summary, run.scenario
    verdict = entries["verdict"]
    details = [block for block in summary.blocks(entries) if block != verdict["text"]]
    sections = [
        notice(verdict["text"], verdict["agrees"]),
        *(notice(text, False) for text in (entries["error"], *entries["warnings"]) if text),
        f'<div class="columns"><div>{player}</div><div>{to_html(details)}</div></div>',
        picture(figure, "The field, and two panels that explain it"),
        *(["<h2>Noise</h2>", picture(spectrum, _SPECTRUM)] if spectrum else []),
        "<h2>Totals</h2>",
        picture(totals, "Each species' total over the habitat, against time"),
        model_section(scenario),
        f'<h2>Methods</h2>\n<div id="methods">{to_html([methods_paragraph(run)])}</div>',
    ]
    return page(scenario.name, scenario.description, sections, asset("player.js"))
