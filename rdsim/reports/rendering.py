"""Write a run's figure, report and animation."""

from pathlib import Path

import numpy as np

from rdsim.base.errors import InputError
from rdsim.base.files import write_atomically
from rdsim.pictures.animation import write_animation
from rdsim.pictures.layout import Layout
from rdsim.pictures.panels import read_contents, totals
from rdsim.pictures.renderer import Renderer
from rdsim.reports.player import player
from rdsim.reports.run import run_page
from rdsim.simulation import folder
from rdsim.studies.runs import series
from rdsim.studies.runs.run import Run


def check_animation(kind: str | None) -> None:
    if kind not in (None, "gif", "mp4"):
        raise InputError(f"animation format: got '{kind}'. Choose gif or mp4.")


def render(
    run: Run,
    target: Path,
    animation: str | None,
    species: int = 0,
    cmap: str = "viridis",
    renderer: Renderer | None = None,
) -> list[Path]:
    check_animation(animation)
    layout, renderer = Layout(run.frames, species), renderer or Renderer()
    fetch_background = renderer.submit("background", layout, run.scenario.name, cmap)
    figure_arguments = (read_contents(run, species), totals(run), cmap)
    # Each result is fetched before the next request, or two full pipes could wait on each other.
    background = fetch_background()
    fetch_figures = renderer.submit("figures", *figure_arguments)
    paths = [target / folder.FIGURE, target / folder.REPORT]
    target.mkdir(parents=True, exist_ok=True)
    _complete_older_folder(run, target)
    try:
        if animation:
            paths.append(target / f"{folder.ANIMATION}.{animation}")
            write_animation(paths[-1], layout, background)
    finally:  # a failing encoder costs only the animation
        controls = player(run.frames, species, background.colours)
        figure, totals_figure = fetch_figures()
        write_atomically(paths[0], figure)
        page = run_page(run, controls, figure, totals_figure, _noise_picture(run))
        write_atomically(paths[1], page.encode())
    return paths


def _noise_picture(run: Run) -> bytes | None:
    measured = run.summary.get("noise")
    if not (measured and measured["spectra"] and run.theory.noise):
        return None
    from rdsim.pictures.figures import png_bytes
    from rdsim.pictures.noise import noise_figure

    return png_bytes(noise_figure(run.scenario.name, run.theory.noise, measured))


def _complete_older_folder(run: Run, target: Path) -> None:
    """Release 0.1 wrote no series. Another folder gets none, since it may be another run's."""
    if run.folder and target.samefile(run.folder) and not (target / folder.SERIES).exists():
        series.write(target, run.frames, np.transpose(list(run.series_table.values())).tolist())
