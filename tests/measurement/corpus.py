"""Simulated fields of known kind. Run this file to print the confusion tables.

python tests/measurement/corpus.py [tuning] [held-out] [fresh]

The rules were made on "tuning", and three were changed after "held-out". Only "fresh" is a test on
which nothing was tuned. The kinds are model-labelled.
"""

import collections
import sys
import tomllib
from pathlib import Path
from unittest import mock

import rdsim
from rdsim.base.errors import collected_warnings
from rdsim.studies.runs.errors import NO_ESTIMATE

SETS = ("tuning", "held-out", "fresh")
# Fixed, so that the fields stay those that were labelled whatever the defaults become.
SOLVER = {"seed": 1, "method": "fd", "scheme": "rkc", "tolerance": 1e-4}


def without_error_estimates():
    """They take several more runs each, and no measurement depends on them."""
    return mock.patch("rdsim.studies.runs.driver.error_entries", return_value=(NO_ESTIMATE, []))


def merged(base, changes):
    if not (isinstance(base, dict) and isinstance(changes, dict)):
        return changes
    return base | {key: merged(base.get(key), value) for key, value in changes.items()}


def fields(name):
    """The name, kind and scenario of each field in a set."""
    text = (Path(__file__).parent / "fields" / f"{name}.toml").read_text(encoding="utf-8")
    for group in tomllib.loads(text).values():
        model = group.pop("model") | {"solver": SOLVER | {"order": 2}}
        for field, changes in group.items():
            yield field, changes.pop("kind"), merged(model, changes)


def classified(name):
    """The label and the measured kind of each field in a set, by name."""
    with collected_warnings(), without_error_estimates():
        return {
            field: (kind, rdsim.simulate(scenario).summary["pattern"]["kind"])
            for field, kind, scenario in fields(name)
        }


def confusion_table(results):
    lines = ["| Label | Fields | Right | Called instead |", "|---|---|---|---|"]
    for label in sorted({label for label, _ in results.values()}):
        calls = collections.Counter(kind for own, kind in results.values() if own == label)
        total, right = calls.total(), calls.pop(label, 0)
        others = ", ".join(f"{count} `{kind}`" for kind, count in calls.most_common())
        lines.append(f"| `{label}` | {total} | {right} | {others} |")
    right = sum(label == kind for label, kind in results.values())
    return "\n".join([*lines, f"| all | {len(results)} | {right} | |"])


if __name__ == "__main__":
    for name in sys.argv[1:] or SETS:
        results = classified(name)
        wrong = [field for field, (label, kind) in results.items() if label != kind]
        print(f"{name}\n\n{confusion_table(results)}\n\nWrong: {', '.join(wrong) or 'none'}\n")
