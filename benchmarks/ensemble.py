"""1000 runs on a line by ``ensemble``, against a loop over the last release's ``simulate``.

Both are at their defaults and warm, and each may use all cores. The loop is timed on an evenly
spaced sample of the same draws, and that time is scaled up to all of them. The second part follows
the peak memory as the ensemble grows.
"""

import functools
import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import rdsim
from harness import interleaved, process
from release import PYTHON, ROOT, environment, unpacked_release

DRAWS = {"r": (0.4, 0.8), "D": "lognormal(2, 0.3)"}


def _line(reaction: str, initial: str, size: float, end: float) -> dict[str, Any]:
    return {
        "parameters": {"r": 0.6, "D": 2},
        "species": {"u": {"reaction": reaction, "diffusion": "D", "initial": initial}},
        "domain": {"size": [size]},
        "time": {"end": end},
    }


LINES = {
    "Fisher, from a bump": _line("r*u*(1 - u)", "0.5*exp(-x^2/4)", 100, 20),
    "Fisher, from a step": _line("r*u*(1 - u)", "x < 5", 100, 20),
    "Allee, from a step": _line("r*u*(1 - u)*(u - 0.2)", "x < 10", 100, 60),
    "Fisher, five times as long": _line("r*u*(1 - u)", "x < 5", 400, 100),
}

_LOOP = """
import json, sys, time, rdsim
scenario, draws = rdsim.load(json.loads(sys.argv[1])), json.loads(sys.argv[2])
for rows in (draws[:3], draws):
    start = time.perf_counter()
    runs = [rdsim.simulate(rdsim.load(scenario, **row)) for row in rows]
    seconds = time.perf_counter() - start
print(json.dumps([seconds, [float(run.series["u_total"][-1]) for run in runs]]))
"""
_ENSEMBLE = """
import json, sys, time, rdsim
scenario, draws, runs = map(json.loads, sys.argv[1:])
for count in (min(runs, 100), runs):
    start = time.perf_counter()
    outputs = (result := rdsim.ensemble(scenario, draws, runs=count)).outputs
    seconds = time.perf_counter() - start
peak = 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
print(json.dumps([seconds, peak, result.series.nbytes]))
"""


def _printed(script: str, root: Path, *arguments: Any) -> Any:
    command = [*PYTHON, "-c", script, *map(json.dumps, arguments)]
    return json.loads(process(command, **environment(root))[1])


def _race(line: dict[str, Any], release: Path, runs: int, sample: int, rounds: int) -> Any:
    result, gaps = rdsim.ensemble(line, DRAWS, runs=runs), []
    chosen = np.linspace(0, runs - 1, sample).astype(int)

    def loop() -> float:
        rows = result.draws.iloc[chosen].to_dict("records")
        seconds, totals = _printed(_LOOP, release, line, rows)
        gaps.append(np.abs(result.series["u_total"].values[chosen, -1] / totals - 1).max())
        return float(seconds * runs / sample)

    together = functools.partial(_printed, _ENSEMBLE, ROOT, line, DRAWS, runs)
    found = interleaved({"loop": loop, "ensemble": lambda: together()[0]}, rounds)
    gain = found["loop"]["median"] / found["ensemble"]["median"]
    return found | {"gain": gain, "sampled": sample, "largest gap in the total": max(gaps)}


def run(_: Path, runs: int = 1000, sample: int = 40, rounds: int = 3) -> dict[str, Any]:
    results: dict[str, Any] = {}
    print(f"  {runs} runs; the loop is timed on {sample} of them, and scaled.")
    with tempfile.TemporaryDirectory() as scratch:
        release = unpacked_release(Path(scratch))
        for title, line in LINES.items():
            found = results[title] = _race(line, release, runs, sample, rounds)
            print(
                f"  {title:28}{found['loop']['median']:8.3g} s{found['ensemble']['median']:8.3g} s"
                f"   x{found['gain']:.1f}   totals within {found['largest gap in the total']:.0e}",
                flush=True,
            )
    # With one thread no worker is started, so that one process holds everything.
    line = LINES["Fisher, from a bump"] | {"solver": {"threads": 1}}
    results["memory"] = []
    for count in (runs, 4 * runs, 16 * runs):
        _, peak, series = _printed(_ENSEMBLE, ROOT, line, DRAWS, count)
        results["memory"].append({"runs": count, "peak": peak, "series": series})
        print(
            f"  {count:6} runs: peak {peak / 1e6:.0f} MB, of which {series / 1e6:.0f} MB are their "
            f"series and {(peak - series) / 1e6:.0f} MB all else"
        )
    return results
