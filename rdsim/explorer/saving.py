"""Write the present moment as a scenario."""

import itertools
import os
import shlex
import subprocess
from pathlib import Path

from rdsim.explorer.moment import Moment
from rdsim.model.inputs.reading import Inputs
from rdsim.model.scenario.loading import load
from rdsim.simulation.folder import write_scenario


def save(moment: Moment, folder: Path) -> Path:
    """Save into a new subfolder, whose name the page has no part in, and return the file. Returns
    the file.
    """
    scenario = moment.continuation()
    folder.mkdir(parents=True, exist_ok=True)
    for number in itertools.count(1):
        target = folder / f"saved-{number}"
        try:
            target.mkdir()
        except FileExistsError:
            continue
        break
    # Under the model's own name, its run would meet the folder of an earlier one.
    write_scenario(target, load(scenario, name=f"{scenario.name}-{target.name}"), Inputs())
    return target / "scenario.toml"


def continuing_command(path: Path) -> str:
    """Return the command as it would be typed in the folder in which the explorer was started."""
    near = path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path
    join = subprocess.list2cmdline if os.name == "nt" else shlex.join
    return join(["rdsim", "run", near.as_posix()])
