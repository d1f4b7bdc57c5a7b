"""What it costs to choose and check the settings of a large run, over making that run alone.

python benchmarks/choosing.py [SCENARIO ...]
"""

import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from harness import process

_LARGE = Path(__file__).with_name("large")
_PROBLEMS = ("wide-release", "spiral-chaos", "splitting-spots", "scroll", "wide-stripes")
# With all the settings given, `simulate` makes no estimate until that is read.
_MEASURE = """
import json, sys, time, harness, rdsim
from rdsim.base.errors import collected_warnings
scenario = rdsim.load(sys.argv[1], **json.loads(sys.argv[2]))
with collected_warnings() as warnings:
    start = time.perf_counter()
    run = rdsim.simulate(scenario)
found = {"seconds": time.perf_counter() - start, "bytes": harness.peak_bytes()}
settings = {f"solver.{key}": value for key, value in run.scenario.table["solver"].items()}
settings |= {"domain.cells": run.scenario.domain.cells}
total = float(run.series_table[run.scenario.species_names[0] + "_total"][-1])
print(json.dumps(found | {"settings": settings, "warnings": warnings, "total": total}))
"""


def _measure(path: Path, settings: dict[str, Any]) -> dict[str, Any]:
    command = [sys.executable, "-c", _MEASURE, path, json.dumps(settings)]
    folders = ":".join([str(Path(__file__).parent), *sys.path])
    return json.loads(process(command, PYTHONPATH=folders)[1])


def run(_folder: Path, paths: Sequence[Path] = ()) -> dict[str, Any]:
    results = {}
    for path in paths or [_LARGE / f"{name}.toml" for name in _PROBLEMS]:
        whole = _measure(path, {})
        alone = _measure(path, whole["settings"])
        ratios = {key: whole[key] / alone[key] for key in ("seconds", "bytes")}
        results[path.stem] = {"at defaults": whole, "final run": alone, "ratios": ratios}
        print(
            f"  {path.stem:18}{whole['seconds']:7.2f} s, x{ratios['seconds']:.2f} in time and "
            f"x{ratios['bytes']:.2f} in memory; {whole['settings']['domain.cells']} cells, total "
            f"{whole['total']:.7g}",
            *whole["warnings"],
            flush=True,
        )
    return results


if __name__ == "__main__":
    run(Path(), list(map(Path, sys.argv[1:])))
