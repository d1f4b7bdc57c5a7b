"""Time to a right answer. Compilation and set-up are left out, for every contestant.

    python benchmarks/race.py [--close] [--warm] [ROW ...]

With rows named, the others keep their figures in outputs/benchmarks/races.json.

--close  races only the peers that came within 3 times of the fastest in tuning
--warm   checks each answer and fills the kernel caches, and times nothing
"""

import contextlib
import importlib.util
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import reference
import rows
import standings
from harness import THREADS, Contestant, interleaved, spread
from problems import LARGE, PROBLEMS
from standings import AT_DEFAULTS, BEST, WHOLE

_DEFAULT_ACCURACY = 1e-3
_SLACK_AT_DEFAULTS = 2  # times the accuracy, which rdsim has only estimated
_LONG = 4.0  # seconds: a solution that is not repeated
_SECONDS_EACH, _MOST_ROUNDS = 1.0, 9  # an entry is timed for about so long, and so often at most


class _Entry:
    """A contestant set up with the quickest of its variants, all of whose answers are checked."""

    def __init__(
        self, contestant: Contestant, name: str, allowed: float, variants: list[dict[str, Any]]
    ) -> None:
        self.contestant = contestant
        passed, self.least_error = [], float("inf")
        for settings in variants:
            error = reference.error(name, contestant.prepare(PROBLEMS[name], settings))
            self.least_error = min(self.least_error, error)
            if error <= allowed:
                seconds = contestant.last_seconds
                if seconds < _LONG:  # the first solution may have compiled
                    seconds = contestant.seconds()
                if len(variants) > 1 and seconds < _SECONDS_EACH / 10:
                    seconds = min(seconds, contestant.seconds(), contestant.seconds())
                passed.append((seconds, error, settings))
        self.passed = bool(passed)
        if passed:
            self.seconds, self.error, self.settings = min(passed, key=lambda found: found[0])
            self.rounds = min(_MOST_ROUNDS, max(1, round(_SECONDS_EACH / self.seconds)))
            if self.settings is not variants[-1]:
                contestant.prepare(PROBLEMS[name], self.settings)

    def timer(self) -> float:
        """A long solution is timed once, by the run whose answer was checked."""
        return self.seconds if self.seconds >= _LONG else self.contestant.seconds()


def _with_threads(candidates: list[dict[str, Any]], is_large: bool) -> list[dict[str, Any]]:
    if "threads" not in candidates[0]:
        return candidates
    counts = (THREADS,) if is_large else (1, THREADS)
    return [settings | {"threads": n} for settings in candidates for n in counts]


def _race(
    row: str, contestants: dict[str, Contestant], close: bool, warm: bool
) -> dict[str, dict[str, Any]]:
    name, target = rows.ROWS[row]
    tuned, entries = rows.tuned()[row], {}
    results = {who: tuned.get(who, {"absent": "not entered"}) for who in rows.PEERS}
    results[BEST] = tuned.get("rdsim", {"absent": "not tuned"})

    def enter(who: str, allowed: float, variants: list[dict[str, Any]]) -> None:
        try:
            if who not in contestants:
                threads = 1 if who == "Dedalus" else THREADS  # it warns that more slow it down
                contestants[who] = Contestant(rows.PEERS.get(who, "rdsim"), threads)
            entry = _Entry(contestants[who], name, allowed, variants)
        except RuntimeError as failure:
            results[who] = {"absent": "failed", "failure": str(failure)}
            return
        if entry.passed:
            entries[who] = entry
        else:
            results[who] = {"absent": f"missed: error {entry.least_error:.2g}"}

    fastest = rows.fastest_in_tuning(row)
    for who, found in list(results.items()):
        if "absent" in found:
            continue
        if (
            (close or row in LARGE)
            and who in rows.PEERS
            and found.get("cpu_seconds", 0) > rows.CLOSE * fastest
        ):
            results[who] = {"absent": f"not raced: over {rows.CLOSE} times slower in tuning"}
        elif who == "Dedalus" and not importlib.util.find_spec("dedalus"):
            results[who] = {"absent": "not installed"}
        else:
            enter(who, target, _with_threads(found["candidates"], row in LARGE))
    results[WHOLE] = {"absent": "not raced"} if row in LARGE else results[BEST]
    if BEST in entries and row not in LARGE:
        enter(WHOLE, target, [entries[BEST].settings | {"whole": True}])
    accuracy = {} if target == _DEFAULT_ACCURACY else {"accuracy": target}
    enter(AT_DEFAULTS, _SLACK_AT_DEFAULTS * target, [{"whole": True, **accuracy}])

    timers = {} if warm else {who: entry.timer for who, entry in entries.items()}
    times = interleaved(timers, {who: entries[who].rounds for who in timers})
    print(f"\n{row}")
    for who in results | entries:
        if who in entries:
            entry = entries[who]
            results[who] = {"settings": entry.settings, "error": entry.error, **times.get(who, {})}
            timing = spread(times[who]) if who in times else ""
            print(f"  {who:28}{timing:34}error {entry.error:.1e}  {entry.settings}", flush=True)
        else:
            print(f"  {who:28}{results[who]['absent']} {results[who].get('failure', '')}")
    return results


def run(
    folder: Path, names: Sequence[str] = (), close: bool = False, warm: bool = False
) -> dict[str, Any]:
    """Race the rows named, or all, and write races.json after each, then races.md and races.png."""
    path, results = folder / "races.json", {}
    if names and path.exists():
        results = json.loads(path.read_text())["results"]
    contestants: dict[str, Contestant] = {}
    with contextlib.ExitStack() as stack:
        stack.callback(lambda: [contestant.close() for contestant in contestants.values()])
        for row in names or rows.ROWS:
            results[row] = _race(row, contestants, close, warm)
            results = {name: results[name] for name in rows.ROWS if name in results}
            if not warm:
                path.write_text(json.dumps({"results": results}, indent=1))
    if not warm:
        (folder / "races.md").write_text(text := standings.tables(results))
        print(f"\n{text}")
        standings.draw(results, folder / "races.png")
    return results


def main(words: list[str]) -> None:
    if not set(words) <= {"--close", "--warm", *rows.ROWS}:
        sys.exit(f"{__doc__}\nRows: {' '.join(rows.ROWS)}")
    folder = Path("outputs/benchmarks")
    folder.mkdir(parents=True, exist_ok=True)
    run(
        folder, [word for word in words if word in rows.ROWS], "--close" in words, "--warm" in words
    )


if __name__ == "__main__":
    main(sys.argv[1:])
