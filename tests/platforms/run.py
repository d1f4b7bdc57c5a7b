"""Run tests on other platforms, from an x86-64 Debian machine.

python tests/platforms/run.py                          # the quick tests, on every platform
python tests/platforms/run.py windows -- tests/kernels # what follows -- goes to pytest

The machine needs Debian 12 with binutils, and Python 3.11 and 3.13 under pyenv or on the PATH. Each
platform is built on first use from Debian's packages and wheels, in a folder of its own; together
they take some 6 GB. Delete a platform's folder after changing the dependencies. Emulation is slow,
so choose few tests for arm64. The platforms lack the tools for MPI, CUDA, browsers and packaging.
"""

import argparse
import os
import shutil
import subprocess
import sys
from pathlib import Path

import platformdirs
from setups import ROOT, SETUPS

QUICK = ["-m", "not slow"]
TIMEOUT = 3000  # seconds for one test, since emulation is some ten times slower


def prepared(name, folder):
    """The platform's Python, which is built on first use."""
    finished = folder / "finished"
    if not finished.exists() or finished.read_text() != str(ROOT):
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        SETUPS[name](folder)
        finished.write_text(str(ROOT))
    return folder / "bin" / "python"


def outcome(name, folder, selection):
    try:
        python = prepared(name, folder)
    except (OSError, subprocess.CalledProcessError) as error:
        return f"could not be set up: {error}"
    hidden = ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE", "CI")
    env = {key: value for key, value in os.environ.items() if key not in hidden}
    report = folder / "report.xml"
    report.unlink(missing_ok=True)
    options = ["-q", f"--timeout={TIMEOUT}", f"--junitxml={report}"]
    command = [python, "-m", "pytest", *options, *QUICK, *selection]
    # Through pipes, Python under Wine needs no console.
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, cwd=ROOT, env=env, **pipes) as tests:
        while output := tests.stdout.read1():
            sys.stdout.buffer.write(output)
            sys.stdout.flush()
    if not report.exists():  # a crash under Wine can leave the exit status zero
        return "did not finish"
    return "failed" if tests.returncode else "passed"


def main(words):
    split = words.index("--") if "--" in words else len(words)
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("platforms", nargs="*", help=f"any of {', '.join(SETUPS)}; default: all")
    parser.add_argument(
        "--folder",
        type=Path,
        default=platformdirs.user_cache_path("rdsim-platforms"),
        help="where the platforms are kept; delete one there to have it built afresh",
    )
    options = parser.parse_args(words[:split])
    if unknown := set(options.platforms) - set(SETUPS):
        parser.error(f"no platform is called {', '.join(sorted(unknown))}")
    outcomes = {
        name: outcome(name, options.folder.resolve() / name, words[split + 1 :])
        for name in options.platforms or SETUPS
    }
    for name, result in outcomes.items():
        print(f"{name}: {result}")
    return int(set(outcomes.values()) != {"passed"})


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
