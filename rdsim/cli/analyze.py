"""``rdsim analyze``."""

import sys

from rdsim.cli.common import (
    JsonOption,
    OutOption,
    ScenarioArgument,
    SetOption,
    emit,
    load_scenario,
    output_folder,
)


def analyze(
    source: ScenarioArgument,
    assignments: SetOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
) -> None:
    """Find the equilibria, their stability and the band of growing waves, and plot it."""
    from rdsim.api.analysis import Theory

    scenario = load_scenario(source, assignments)
    theory = Theory(scenario)
    emit(theory, as_json)
    if theory.reference and theory.reference.dispersion:
        from rdsim.pictures.figures import save

        path = output_folder(scenario, out) / "dispersion.png"
        save(theory.plot(), path)
        print(f"Wrote {path}", file=sys.stderr)
    if theory.noise:
        from rdsim.pictures.figures import save
        from rdsim.pictures.noise import noise_figure

        path = output_folder(scenario, out) / "noise.png"
        save(noise_figure(scenario.name, theory.noise), path)
        print(f"Wrote {path}", file=sys.stderr)
