"""Write a run's figure, animation and report. In the report, player.js colours the frames."""

import base64
import json
from html import escape
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rdsim.base.errors import InputError
from rdsim.base.files import check_replaceable, write_result, writing_result
from rdsim.base.presenting import to_html
from rdsim.measurement.oscillation import pictured
from rdsim.measurement.views import views
from rdsim.pictures.animation import FRAMES_IN_PAGE, Layout, fitted_size, write_animation
from rdsim.pictures.colours import LEVEL_OF_BYTE, LEVELS, MISSING, run_limits, to_bytes
from rdsim.pictures.lines import Line
from rdsim.pictures.panels import read_contents, read_occupation, totals
from rdsim.pictures.renderer import Renderer
from rdsim.reports.description import scenario_facts
from rdsim.reports.methods import methods_paragraph
from rdsim.reports.page import asset, picture, report, section
from rdsim.simulation import folder
from rdsim.studies.runs import wording
from rdsim.studies.runs.invasion import is_on_landscape
from rdsim.studies.runs.run import Run

_MOST_ACROSS = 256  # cells of a field
_FIELD = 512  # the side of the canvas of a square field, in pixels
_PROFILE = (800, 480)  # the width and height of that of a line

_SPECTRUM = "The measured spectrum of the fluctuations, over that of linear noise"


def player(run: Run, species: int, colours: NDArray[np.uint8]) -> str:
    frames = run.frames
    picks, scale = (
        pictured(frames, FRAMES_IN_PAGE, run.scenario.kind.has_noise),
        run_limits(frames, species),
    )
    is_line = len(frames.grid.cells) == 1
    if is_line:
        line = Line(frames, species)
        size, place = _PROFILE, f" for x from {line.extent[0]:.4g} to {line.extent[1]:.4g}"
        fields = [line.read(i, size[0])[None] for i in picks]
    else:
        view = views(frames)[0]
        size, place = fitted_size(view.proportion, _FIELD), f", {view.title}" if view.title else ""
        fields = [view.read(frames, i, species, _MOST_ACROSS)[::-1] for i in picks]
    data = {
        "times": [f"{frames.times[i]:.6g}" for i in picks],
        "shape": fields[0].shape,
        "size": size,
        "isLine": is_line,
        "colours": colours[list(LEVEL_OF_BYTE)].tolist(),
        "outsideColour": colours[MISSING].tolist(),
        "missing": _encoded([np.uint8(255) * np.isnan(fields[0])]),
        "frames": _encoded([to_bytes(field, scale) for field in fields]),
    }
    stops = ", ".join(f"rgb({r} {g} {b})" for r, g, b in colours[:LEVELS:5].tolist())
    name = escape(frames.names[species]) + place
    legend = f"""<div class="bar" style="background: linear-gradient(to right, {stops})"></div>
<div class="row"><span>{scale[0]:.4g}</span><span>{name}</span><span>{scale[1]:.4g}</span></div>"""
    if is_line:
        legend = f"<p>{name}. The height runs from {scale[0]:.4g} to {scale[1]:.4g}.</p>"
    return f"""
<canvas id="field"></canvas>
{legend}
<div class="row"><button id="play">Play</button>
<input id="slider" type="range" aria-label="time"
 min="0" max="{len(picks) - 1}" value="{len(picks) - 1}">
<output id="clock"></output></div>
<script id="frames" type="application/json">{json.dumps(data)}</script>"""


def _encoded(fields: list[NDArray[np.uint8]]) -> str:
    return base64.b64encode(b"".join(field.tobytes() for field in fields)).decode()


def run_page(run: Run, player: str, figure: bytes, totals: bytes, spectrum: bytes | None) -> str:
    """Make the page from the player's HTML and the PNG files. Only a run with noise can have a
    spectrum.
    """
    entries, scenario = run.summary, run.scenario
    judgement, *reasons = wording.trust(entries, scenario)
    table = to_html(wording.measurements(entries, scenario))
    quantity = "total over the habitat" if player else "density"
    sections = [
        section("The result", f'<div class="columns"><div>{player}</div><div>{table}</div></div>'),
        picture(figure, "The final state, and two panels that explain it.") if player else "",
        section("Noise", picture(spectrum, _SPECTRUM)) if spectrum else "",
        _invasion_section(run),
        section("Totals", picture(totals, f"Each species' {quantity}, against time.")),
        section("Methods", f'<div id="methods">{to_html([methods_paragraph(run)])}</div>'),
    ]
    return report(
        scenario.name,
        scenario,
        ran=["One simulation. Its equations and parameters are at the end of this page."],
        facts=scenario_facts(scenario),
        found=wording.outcome(entries, scenario),
        trust=[judgement, *filter(None, (entries["error"], *entries["warnings"])), *reasons],
        tone=wording.judgement(entries, scenario)[0],
        sections=sections,
        script=asset("player.js") if player else "",
    )


def _invasion_section(run: Run) -> str:
    """On a landscape the run's own figure shows the invasion."""
    occupation = None if is_on_landscape(run.scenario) else read_occupation(run)
    if occupation is None:
        return ""
    from rdsim.pictures.figures import png_bytes
    from rdsim.pictures.run import invasion_figure

    figure = png_bytes(invasion_figure(occupation, None, "viridis"))
    return section("Invasion", picture(figure, "The time of arrival, and the area occupied."))


def check_animation(kind: str | None) -> None:
    if kind not in (None, "gif", "mp4"):
        raise InputError(
            f"animation format: got '{kind}'. Choose gif or mp4. 'rdsim plot' saves the figures "
            "as PDF or SVG."
        )


def check_pictures(target: Path, animation: str | None) -> None:
    """Refuse a folder in which rendering would replace a file of the user's."""
    folder.adopt_older_run(target)
    names = [folder.FIGURE, folder.REPORT] + (
        [f"{folder.ANIMATION}.{animation}"] if animation else []
    )
    check_replaceable(target / name for name in names)


def render(
    run: Run,
    target: Path,
    animation: str | None,
    species: int = 0,
    cmap: str = "viridis",
    renderer: Renderer | None = None,
) -> list[Path]:
    check_animation(animation)
    check_pictures(target, None if run.frames.is_well_mixed else animation)
    renderer, layout = renderer or Renderer(), Layout(run, species)
    fetch_background = renderer.submit("background", layout, run.scenario.name, cmap)
    figure_arguments = (read_contents(run, species), totals(run), cmap)
    # Each result is fetched before the next request, or two full pipes could wait on each other.
    background = fetch_background()
    fetch_figures = renderer.submit("figures", *figure_arguments)
    paths, has_field = (
        [target / folder.FIGURE, target / folder.REPORT],
        not run.frames.is_well_mixed,
    )
    target.mkdir(parents=True, exist_ok=True)
    try:
        if animation and has_field:
            paths.append(target / f"{folder.ANIMATION}.{animation}")
            with writing_result(paths[-1]) as partial:
                write_animation(partial, layout, background)
    finally:  # a failing encoder costs only the animation
        controls = player(run, species, background.colours) if has_field else ""
        figure, totals_figure = fetch_figures()
        write_result(paths[0], figure)
        page = run_page(run, controls, figure, totals_figure, _noise_picture(run))
        write_result(paths[1], page.encode())
    return paths


def _noise_picture(run: Run) -> bytes | None:
    measured = run.summary.get("noise")
    if not (measured and measured["spectra"] and run.theory.noise):
        return None
    from rdsim.pictures.dispersion import noise_figure
    from rdsim.pictures.figures import png_bytes

    return png_bytes(noise_figure(run.scenario.name, run.theory.noise, measured))
